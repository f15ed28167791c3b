//! On random traces, the machine counts what a naive model of the same hardware counts.

use std::collections::BTreeMap;

use crate::common::{Bench, Touch};
use frugal_emu::Trap;
use frugal_emu::address::{Page, VirtAddr};
use frugal_emu::cache::Replacement;
use frugal_emu::config::{Config, Geometry};
use frugal_emu::isa::Xlen;
use frugal_emu::random::Random;

/// Each set is a list, with the next victim first. A line's state is `M`, `E` or `S`.
struct Naive {
    geometry: Geometry,
    sets: Vec<Vec<(u64, char)>>,
}

impl Naive {
    fn new(geometry: Geometry) -> Self {
        Self { geometry, sets: vec![Vec::new(); geometry.sets] }
    }

    fn set(&mut self, address: u64) -> (&mut Vec<(u64, char)>, u64) {
        let key = address / self.geometry.unit();
        (&mut self.sets[key as usize % self.geometry.sets], key)
    }

    fn state(&mut self, address: u64) -> Option<&mut char> {
        let (set, key) = self.set(address);
        set.iter_mut().find(|line| line.0 == key).map(|line| &mut line.1)
    }

    fn remove(&mut self, address: u64) {
        let (set, key) = self.set(address);
        set.retain(|line| line.0 != key);
    }

    fn hit(&mut self, address: u64) -> bool {
        let Some(&mut state) = self.state(address) else {
            return false;
        };
        if self.geometry.replacement == Replacement::Lru {
            self.remove(address);
            self.insert(address, state);
        }
        true
    }

    /// Returns the address of a dirty victim.
    fn insert(&mut self, address: u64, state: char) -> Option<u64> {
        let (ways, unit) = (self.geometry.ways, self.geometry.unit());
        let (set, key) = self.set(address);
        set.push((key, state));
        (set.len() > ways)
            .then(|| set.remove(0))
            .filter(|victim| victim.1 == 'M')
            .map(|victim| victim.0 * unit)
    }
}

struct Model {
    config: Config,
    /// For each core: I-TLB, D-TLB, L1I, L1D.
    cores: Vec<[Naive; 4]>,
    l2: Naive,
    counts: BTreeMap<String, u64>,
}

impl Model {
    fn count(&mut self, name: &str) {
        *self.counts.entry(name.to_owned()).or_default() += 1;
    }

    fn l2(&mut self, address: u64, written: u64) {
        self.count("l2.accesses");
        if !self.l2.hit(address) {
            self.count("l2.misses");
            if self.l2.insert(address, 'E').is_some() {
                self.count("memory.writes");
            }
            if written != self.config.l2.unit() {
                self.count("memory.reads");
            }
        }
        if written > 0 {
            *self.l2.state(address).unwrap() = 'M';
        }
    }

    /// Returns whether any other cache had the line, and whether one had it dirty.
    fn snoop(
        &mut self,
        except: Option<usize>,
        address: u64,
        invalidate: bool,
        write_back: bool,
    ) -> (bool, bool) {
        let (mut shared, mut dirty) = (false, false);
        for other in (0..self.cores.len()).filter(|&other| Some(other) != except) {
            self.count(if except.is_some() { "snoop.probes" } else { "snoop.uncached_probes" });
            let Some(state) = self.cores[other][3].state(address) else {
                continue;
            };
            shared = true;
            if std::mem::replace(state, 'S') == 'M' {
                dirty = true;
                self.count("snoop.supplies");
                if write_back {
                    self.l2(address, self.config.l1d.unit());
                }
            }
            if invalidate {
                self.count("snoop.invalidations");
                self.cores[other][3].remove(address);
            }
        }
        (shared, dirty)
    }

    fn translate(&mut self, bench: &Bench, core: usize, tlb: usize, address: VirtAddr) -> u64 {
        let name = ["itlb", "dtlb"][tlb];
        self.count(&format!("{name}.lookups"));
        if !self.cores[core][tlb].hit(address.0) {
            self.count(&format!("{name}.misses"));
            for entry in bench.walk(address.page()) {
                self.count(&format!("{name}.walk_reads"));
                self.snoop(None, entry.0, false, true);
                self.l2(entry.0, 0);
            }
            self.cores[core][tlb].insert(address.0, 'E');
        }
        (bench.frame_of(address.page()).base() + address.offset()).0
    }

    fn fetch(&mut self, bench: &Bench, core: usize, pc: VirtAddr) {
        let address = self.translate(bench, core, 0, pc);
        self.count("l1i.accesses");
        if !self.cores[core][2].hit(address) {
            self.count("l1i.misses");
            self.cores[core][2].insert(address, 'S');
            self.l2(address, 0);
        }
    }

    fn touch(&mut self, bench: &Bench, core: usize, touch: Touch) {
        let ends = [0, 3].map(|byte| VirtAddr(u64::from(touch.address) + byte));
        let first = self.translate(bench, core, 1, ends[0]);
        let last = if ends[0].page() == ends[1].page() {
            first + 3
        } else {
            self.translate(bench, core, 1, ends[1])
        };
        self.line(core, first, touch.write);
        if first / self.config.l1d.unit() != last / self.config.l1d.unit() {
            self.line(core, last, touch.write);
        }
    }

    fn line(&mut self, core: usize, address: u64, write: bool) {
        self.count("l1d.accesses");
        let hit = self.cores[core][3].hit(address);
        if !hit {
            self.count("l1d.misses");
        }
        if write && self.config.write_through {
            self.snoop(Some(core), address, true, true);
            return self.l2(address, 4);
        } else if !hit {
            let (shared, dirty) = self.snoop(Some(core), address, write, !write);
            if !dirty {
                self.l2(address, 0);
            }
            if let Some(victim) =
                self.cores[core][3].insert(address, if shared && !write { 'S' } else { 'E' })
            {
                self.count("l1d.writebacks");
                self.l2(victim, self.config.l1d.unit());
            }
        }
        if write && std::mem::replace(self.cores[core][3].state(address).unwrap(), 'M') == 'S' {
            self.count("bus.upgrades");
            self.snoop(Some(core), address, true, false);
        }
    }
}

fn random_machine(random: &mut Random) -> String {
    let mut pick = |choices: &[u64]| choices[random.draw() as usize % choices.len()];
    let mut text = format!("cores={} l2.line={}", pick(&[1, 2, 3, 5]), pick(&[64, 128]));
    text += [" l1d.write=back", " l1d.write=through"][pick(&[0, 0, 1]) as usize];
    for part in ["itlb", "dtlb", "l1i", "l1d", "l2"] {
        let (ways, sets, line) = (pick(&[1, 2, 3, 4]), pick(&[1, 2, 8]), pick(&[16, 32, 64]));
        text += &format!(
            " {part}.ways={ways} {part}.replacement={}",
            ["lru", "fifo"][pick(&[0, 0, 1]) as usize]
        );
        text += &match part {
            "l2" => format!(" l2.size={}", ways * sets * 512),
            "l1i" | "l1d" => format!(" {part}.line={line} {part}.size={}", ways * sets * line),
            _ => format!(" {part}.entries={}", ways * sets),
        };
    }
    text
}

/// Mostly near the last address, so that there are hits to get wrong.
fn random_touches(random: &mut Random, pages: u32) -> Vec<Touch> {
    let mut address = 0;
    let touch = |_| {
        let dice = random.draw() as u32;
        address = match dice % 8 {
            0 => (dice >> 8) % pages * 4096 + (dice >> 16) % 4 * 64,
            1 => (dice >> 8) % pages * 4096 + 4090 + (dice >> 16) % 6,
            2 => (address + (dice >> 8) % 40) % (pages * 4096),
            _ => address & !3,
        };
        Touch { address: 0x1_0000 + address, write: dice >> 30 == 0 }
    };
    (0..90).map(touch).collect()
}

#[test]
fn counts_equal_a_naive_models_on_random_traces() {
    let mut seen = BTreeMap::new();
    for seed in 0..160 {
        let mut random = Random::new(seed, 0);
        let changes = format!("{} shortcuts={}", random_machine(&mut random), seed % 4 != 0);
        let mut bench = Bench::new([Xlen::Rv32, Xlen::Rv64][seed as usize % 3 % 2], &changes);
        let pages = 2 + random.draw() as u32 % 12;
        (0..=pages).for_each(|page| _ = bench.map(Page(0x10 + u64::from(page))));
        let traces: Vec<_> = (0..16).map(|_| random_touches(&mut random, pages)).collect();
        let starts: Vec<_> = traces.iter().map(|trace| bench.assemble(trace)).collect();

        let config = bench.machine.config().clone();
        let core = |_| [config.itlb, config.dtlb, config.l1i, config.l1d].map(Naive::new);
        let (cores, l2) = ((0..config.cores).map(core).collect(), Naive::new(config.l2));
        let mut model = Model { config: config.clone(), cores, l2, counts: BTreeMap::new() };
        for &(address, size) in &bench.writes {
            model.snoop(None, address.0, true, true);
            model.l2(address.0, size);
        }
        for _ in 0..60 {
            let (core, trace) =
                (random.draw() as usize % config.cores, random.draw() as usize % traces.len());
            assert_eq!(bench.run_from(core, starts[trace]), Trap::Syscall);
            let mut fetches = (0..).map(|n| starts[trace] + 4 * n);
            for &touch in &traces[trace] {
                fetches.by_ref().take(2).for_each(|pc| model.fetch(&bench, core, pc));
                model.touch(&bench, core, touch);
            }
            fetches.take(1).for_each(|pc| model.fetch(&bench, core, pc));
        }
        seen.extend(model.counts.keys().map(|name| (name.clone(), 0)));
        for (name, expected) in
            seen.clone().into_iter().chain(model.counts).collect::<BTreeMap<_, _>>()
        {
            assert_eq!(bench.count(&name), expected, "{name} with seed {seed}: {changes}");
        }
        assert_eq!(bench.violations(), [""; 0], "seed {seed}");
    }
    assert_eq!(seen.len(), 20, "the traces reach every counter of the model: {seen:?}");
}

/// Nine lines in turn through eight ways: LRU and FIFO always miss, and random replacement does not.
#[test]
fn random_replacement_follows_its_seed() {
    let misses = |changes: &str| {
        let mut bench = Bench::new(Xlen::Rv64, &format!("l1d.size=256 l1d.ways=8 {changes}"));
        bench.map(Page(0x10));
        bench.run(
            0,
            &(0..450).map(|n| crate::common::load(0x1_0000 + n % 9 * 32)).collect::<Vec<_>>(),
        );
        bench.count("l1d.misses")
    };
    assert_eq!([misses("l1d.replacement=lru"), misses("l1d.replacement=fifo")], [450, 450]);
    let random = [1, 1, 2].map(|seed| misses(&format!("l1d.replacement=random seed={seed}")));
    assert!(random[0] == random[1] && random[0] != random[2] && random[0] < 200, "{random:?}");
}
