//! Single requests on a 4x4 mesh, against arithmetic by hand.
//!
//! A packet through `n` routers takes `5n + 2` cycles, and 2 more with a line. A home takes 2, or 8 for
//! its bank, and a cache 1. A request that has waited is served in the cycle after the message that
//! frees it.

use frugal_emu::address::{Access, Page, PhysAddr};
use frugal_emu::cache::State::{self, *};
use frugal_emu::{Job, Trap};

use crate::common::{Bench, JOB};
use crate::tiled;

const PAGE: Page = Page(0x10);
const MESSAGES: [&str; 3] = ["mesh.requests", "mesh.forwards", "mesh.responses"];

/// Every core has the page in its TLB, and the mesh is quiet.
fn bench(changes: &str) -> Bench {
    let mut bench = tiled(changes);
    bench.map(PAGE);
    (0..16).for_each(|core| _ = access(&mut bench, core, 127, Access::Read));
    bench
}

/// Line `n` of the page has its home in tile `n % 16`.
fn address(bench: &Bench, line: u64) -> PhysAddr {
    bench.frame_of(PAGE).base() + 32 * line
}

/// Starts the `accesses` in one cycle. Returns how long each core waited.
fn together(bench: &mut Bench, accesses: &[(usize, u64, Access)]) -> Vec<u64> {
    let machine = &mut bench.machine;
    machine.drain_mesh();
    let start = machine.latest().after(1000);
    let mut left = accesses.to_vec();
    accesses.iter().for_each(|&(core, ..)| machine.idle_until(core, start));
    while !left.is_empty() {
        left.retain(|&(core, line, access)| {
            machine.waiting_cores() >> core & 1 != 0
                || machine.touch(Job { core, ..JOB }, PAGE.base() + 32 * line, access)
                    == Err(Trap::Wait)
        });
        machine.run_mesh(u64::MAX);
    }
    machine.drain_mesh();
    assert_eq!((machine.take_violations(), machine.stall()), (vec![], None));
    accesses.iter().map(|&(core, ..)| machine.clock(core).now.ticks - start.ticks).collect()
}

fn access(bench: &mut Bench, core: usize, line: u64, access: Access) -> u64 {
    together(bench, &[(core, line, access)])[0]
}

fn holders(bench: &Bench, line: u64) -> Vec<(usize, State)> {
    let state = |core| Some((core, bench.machine.line_state(core, address(bench, line))?));
    (0..16).filter_map(state).collect()
}

/// Leaves a line in its home's bank, and in no cache.
fn bank(bench: &mut Bench, line: u64) {
    bench.machine.write(JOB, address(bench, line), 32);
    bench.machine.drain_mesh();
}

#[test]
fn a_miss_waits_for_the_trip_to_the_home_and_back() {
    let mut bench = bench("");
    [15, 16].into_iter().for_each(|line| bank(&mut bench, line));
    let counts =
        bench.during(MESSAGES, |bench| assert_eq!(access(bench, 0, 15, Access::Read), 37 + 8 + 39));
    assert_eq!((counts, holders(&bench, 15)), ([1, 0, 2], vec![(0, Exclusive)]));
    assert_eq!(access(&mut bench, 0, 15, Access::Write), 0);
    // A message that stays in its tile takes one cycle.
    assert_eq!(access(&mut bench, 0, 16, Access::Read), 1 + 8 + 1);
}

#[test]
fn a_line_that_is_not_on_the_chip_comes_through_its_home() {
    for (changes, home) in [("", 8), ("l2.private=true", 2 + 8)] {
        let mut bench = bench(&format!("mesh.memory_controllers=1 {changes}"));
        // The one controller is at tile 15: three routers from tile 13, which is two from tile 12.
        assert_eq!(bench.machine.mesh_use().unwrap().memory_controllers, [15]);
        assert_eq!(access(&mut bench, 12, 13, Access::Read), 12 + 2 + 17 + 50 + 19 + 1 + home + 14);
    }
}

#[test]
fn an_owner_supplies_its_dirty_line_and_keeps_it() {
    let mut bench = bench("");
    access(&mut bench, 10, 3, Access::Write);
    let counts = bench.during(["memory.writes", "l2.writes", "snoop.supplies"], |bench| {
        assert_eq!(access(bench, 5, 3, Access::Read), 22 + 2 + 22 + 1 + 19);
    });
    assert_eq!((counts, holders(&bench, 3)), ([0, 0, 1], vec![(5, Shared), (10, Owned)]));
}

#[test]
fn a_store_waits_for_the_furthest_sharer_whose_invalidation_is_one_packet() {
    // From home 0, tiles 3, 12 and 15 are 9 links by a tree and 12 apart. The upgrade, the grant and
    // the unblock take 1 each, and the acknowledgements to tile 1 take 2, 4 and 5.
    for (multicast, links) in [(true, 9), (false, 12)] {
        let mut bench = bench(&format!("mesh.multicast={multicast}"));
        [3, 12, 15, 1].into_iter().for_each(|core| _ = access(&mut bench, core, 0, Access::Read));
        let mut wait = 0;
        let names = ["mesh.plane0.links", "snoop.invalidations", "mesh.upgrades"];
        let counts = bench.during(names, |bench| wait = access(bench, 1, 0, Access::Write));
        assert_eq!((counts, holders(&bench, 0)), ([links + 3 + 11, 3, 1], vec![(1, Modified)]));
        assert!(if multicast { wait == 12 + 2 + 37 + 1 + 32 } else { wait > 84 }, "{wait}");
    }
}

#[test]
fn requests_for_one_line_wait_for_each_other_and_those_for_others_do_not() {
    let waits = |line| {
        let mut bench = bench("");
        [5, 21].into_iter().for_each(|line| bank(&mut bench, line));
        together(&mut bench, &[(4, 5, Access::Write), (7, line, Access::Write)])
    };
    assert_eq!(waits(21), [12 + 8 + 14, 17 + 8 + 19]);
    // The second is forwarded to the first's cache once that has told the home.
    assert_eq!(waits(5), [34, 34 + 1 + 12 + 1 + 2 + 12 + 1 + 24]);
}

#[test]
fn a_memory_controller_takes_one_line_at_a_time() {
    let slowest = |interval| {
        let mut bench =
            bench(&format!("mesh.memory_controllers=1 mesh.memory_interval={interval}"));
        let accesses: Vec<_> = (0..16).map(|core| (core, core as u64, Access::Read)).collect();
        together(&mut bench, &accesses).into_iter().max().unwrap()
    };
    assert_eq!(slowest(200) - slowest(100), 15 * 100);
}

#[test]
fn a_full_directory_takes_its_oldest_line_from_the_caches() {
    let mut bench = bench("mesh.directory_entries=2 mesh.directory_ways=2");
    access(&mut bench, 1, 0, Access::Write);
    access(&mut bench, 2, 16, Access::Read);
    let counts = bench.during(["mesh.directory_recalls", "l2.writes"], |bench| {
        _ = access(bench, 3, 32, Access::Read)
    });
    assert_eq!(counts, [1, 1]);
    assert_eq!(
        [0, 16, 32].map(|line| holders(&bench, line)),
        [vec![], vec![(2, Exclusive)], vec![(3, Exclusive)]]
    );
}

#[test]
fn a_copy_that_was_dropped_in_silence_is_invalidated_in_vain() {
    for (put_shared, expected) in [(true, [1, 0]), (false, [0, 1])] {
        let mut bench = bench(&format!("l1d.size=1K l1d.ways=1 mesh.put_shared={put_shared}"));
        [1, 2].into_iter().for_each(|core| _ = access(&mut bench, core, 0, Access::Read));
        let counts = bench.during(["mesh.evictions", "snoop.probes_in_vain"], |bench| {
            access(bench, 1, 32, Access::Read);
            access(bench, 2, 0, Access::Write);
        });
        assert_eq!(counts, expected);
    }
}

#[test]
fn the_kernel_waits_for_each_line_in_turn_and_takes_it_from_the_caches() {
    let mut bench = bench("");
    access(&mut bench, 9, 2, Access::Write);
    let start = bench.machine.latest().after(1000);
    bench.machine.idle_until(0, start);
    bench.machine.write(JOB, address(&bench, 1), 64);
    bench.machine.drain_mesh();
    let (first, second) = (14 + 2 + 12, 19 + 2 + 22 + 1 + 24 + 1 + 2 + 17);
    assert_eq!(bench.machine.clock(0).now.ticks - start.ticks, first + second);
    assert_eq!((holders(&bench, 2), bench.violations()), (vec![], vec![]));
}
