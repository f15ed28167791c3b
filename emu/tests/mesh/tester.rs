//! Sixteen cores at random, on a few lines, with tiny caches, directories and buffers, and messages that
//! overtake each other.

use frugal_emu::address::{Access, PAGE_SIZE, Page};
use frugal_emu::cache::{Side, State};
use frugal_emu::protocol::FAULTS;
use frugal_emu::random::Random;
use frugal_emu::{Job, Trap};

use crate::common::{Bench, JOB};
use crate::tiled;

const CORES: usize = 16;
const TINY: &str = "l1d.size=128 l1d.ways=2 l1i.size=64 l1i.ways=1 l2.size=32 l2.ways=1 \
    mesh.directory_entries=2 mesh.directory_ways=2 mesh.home_queue=1 mesh.eviction_buffers=1 \
    mesh.vcs=3 mesh.vc_flits=1 mesh.jitter=40 latency.memory=5 mesh.memory_controllers=2 \
    mesh.route_cycles=0 mesh.vc_cycles=0 mesh.patience=100000";
const PAGE: Page = Page(0x10);

struct Tester {
    bench: Bench,
    random: Random,
    /// By core, the access that it waits to make: its offset in the page, and its kind.
    pending: [Option<(u64, Access)>; CORES],
}

impl Tester {
    fn new(changes: &str, seed: u64) -> Self {
        let mut bench = tiled(&format!("{TINY} seed={seed} {changes}"));
        bench.map(PAGE);
        Self { bench, random: Random::new(seed, 0), pending: [None; CORES] }
    }

    /// Three homes have all the lines, and half of the accesses go to two of those.
    fn offset(&mut self) -> u64 {
        let draw = self.random.draw();
        let line =
            if draw & 1 == 0 { draw >> 1 & 1 } else { (draw >> 8) % 5 * 16 + (draw >> 16) % 3 };
        line * 32 % PAGE_SIZE
    }

    /// Returns whether the core has done one operation.
    fn operate(&mut self, core: usize) -> Result<bool, String> {
        let (job, offset, draw) = (Job { core, ..JOB }, self.offset(), self.random.draw());
        let base = self.bench.frame_of(PAGE).base();
        let machine = &mut self.bench.machine;
        let (offset, access) = match (self.pending[core].take(), draw % 100) {
            (Some(again), _) => again,
            (None, 0..52) => (offset, Access::Read),
            (None, 52..88) => (offset, Access::Write),
            (None, 88..91) => (offset, Access::Fetch),
            (None, other) => {
                match other {
                    91..94 => _ = machine.read(job, base + offset, 8),
                    94..96 => _ = machine.write(job, base + offset, 4),
                    96..98 => _ = machine.write(job, base + offset, 64),
                    // This can find another core in the middle of a miss.
                    _ => {
                        _ = machine.flush(job.on((draw >> 8) as usize % CORES), Side::L1d, |_| true)
                    }
                }
                return Ok(true);
            }
        };
        if machine.touch(job, PAGE.base() + offset, access) == Err(Trap::Wait) {
            self.pending[core] = Some((offset, access));
            return Ok(false);
        }
        machine.idle_until(core, machine.clock(core).now.after(1 + (draw >> 32) % 8));
        let states: Vec<_> =
            (0..CORES).filter_map(|core| machine.line_state(core, base + offset)).collect();
        let is_alone = |state: &State| matches!(state, State::Exclusive | State::Modified);
        let owners = states.iter().filter(|&&state| state != State::Shared).count();
        match owners > 1 || states.len() > 1 && states.iter().any(is_alone) {
            true => Err(format!("one line is held as {states:?}")),
            false => Ok(true),
        }
    }

    /// The checker's first finding, or the mesh's stall.
    fn trouble(&mut self) -> Result<(), String> {
        let violation = self.bench.machine.take_violations().into_iter().next().map(|it| it.detail);
        violation.or(self.bench.machine.stall().map(ToString::to_string)).map_or(Ok(()), Err)
    }

    fn run(&mut self, mut operations: u64) -> Result<(), String> {
        while operations > 0 {
            let machine = &mut self.bench.machine;
            let able = (0..CORES).filter(|core| machine.waiting_cores() >> core & 1 == 0);
            let next = able.map(|core| (machine.clock(core).now.ticks, core)).min();
            if let (false, Some((_, core))) =
                (machine.run_mesh(next.map_or(u64::MAX, |it| it.0)), next)
            {
                operations -= u64::from(self.operate(core)?);
            }
            self.trouble()?;
        }
        // A message that was lost leaves someone waiting, which is a stall.
        self.bench.machine.drain_mesh();
        self.trouble()
    }
}

/// `FRUGAL_SEEDS` lengthens the search.
fn survives(changes: &str, operations: u64) {
    let seeds = std::env::var("FRUGAL_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 1..=seeds {
        let mut tester = Tester::new(changes, seed);
        tester.run(operations).unwrap_or_else(|why| panic!("{changes}, seed {seed}: {why}"));
        let rare =
            ["mesh.directory_recalls", "mesh.queued_requests", "mesh.upgrades", "memory.writes"];
        for counter in rare.into_iter().chain(["mesh.supplied_by_caches"]) {
            assert!(tester.bench.count(counter) > operations / 1000, "{changes}: few {counter}");
        }
    }
}

#[test]
fn a_million_operations_on_a_shared_l2() {
    survives("", 1_000_000);
}

#[test]
fn a_million_operations_on_private_l2s() {
    survives("l2.private=true l2.size=128 l2.ways=2 l1d.size=64 mesh.put_shared=false", 1_000_000);
}

#[test]
fn other_networks_and_homes_keep_it_coherent_too() {
    for changes in [
        "mesh.put_shared=false mesh.multicast=false mesh.routing=yx",
        "mesh.routing=xy-yx mesh.vcs=6 mesh.vc_flits=2 mesh.route_cycles=1 mesh.vc_cycles=2",
        "mesh.planes=2 mesh.split=data mesh.width=6 mesh.plane1.width=10 mesh.plane1.mhz=333",
        "mesh.planes=3 mesh.split=class mesh.vcs=1 mesh.mhz=1250 mesh.plane2.mhz=200",
        "mesh.planes=4 mesh.columns=16 mesh.jitter=300 mesh.home_queue=8",
        "mesh.directory_entries=1 mesh.directory_ways=1 l2.size=128 l2.ways=2 mesh.jitter=0",
        "l2.private=true l2.size=64 l2.ways=1 l1d.write=through",
        "l2.private=true l2.size=128 l2.ways=4 l1d.write=through-allocate l2.replacement=random",
        "clock=instructions",
    ] {
        survives(changes, 20_000);
    }
}

#[test]
fn each_seeded_fault_is_caught() {
    for fault in &FAULTS[1..] {
        let mut tester = Tester::new(&format!("mesh.fault={fault} mesh.jitter=200"), 1);
        assert!(tester.run(200_000).is_err(), "{fault}");
    }
}

#[test]
fn classes_that_share_channels_deadlock_and_the_report_names_packets_and_buffers() {
    let why = Tester::new("safeguard.channels=false mesh.vcs=1", 1).run(200_000).unwrap_err();
    for part in
        ["stopped making progress", "has a full queue", "(response, tile", "VC 0, 1 of 1 flits"]
    {
        assert!(why.contains(part), "{part}: {why}");
    }
}
