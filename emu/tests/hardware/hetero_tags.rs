//! Virtual and physical tags side by side, on examples worked by hand.

use crate::common::{Bench, JOB, Touch, load, store};
use frugal_emu::Trap;
use frugal_emu::address::{Access, Frame, Page, PhysAddr, Rights, VirtAddr};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::hetero_tags::{SETTINGS, Window};
use frugal_emu::mmu::{Mapping, Pte, Satp, Segment};
use frugal_emu::random::Random;

const FIRST: Satp = Satp { root: Frame(0x80000), asid: 1 };

/// The paper's window, and pages 0x100 to 0x13f on the frames from 0x80200.
fn bench(changes: &str) -> Bench {
    let mut bench = Bench::with(Xlen::Rv32, SETTINGS, &format!("cores=1 {changes}"));
    bench.machine.install_hetero_tags(&bench.settings);
    for core in 0..bench.machine.config().cores {
        bench.machine.hetero_tags(core).window =
            Window { pages: Page(0xc0000)..Page(0x100000), slots: Page(0xe0000), slot_bits: 14 };
    }
    bench.map_run(0x100, 0x80200, 0x40);
    bench.run(0, &[]);
    bench
}

/// Maps the two-page buffer on frame 0x80123 at `page`, and returns its SOT entry's offset.
fn attach(bench: &mut Bench, page: u64) -> u64 {
    bench.map_run(page, 0x80123, 2);
    let entry =
        Segment::new(Page(page)..Page(page + 2), Mapping::from_flags(Frame(0x80123), 3), 20);
    let tags = bench.machine.hetero_tags(0);
    tags.sot[tags.window.slot(Page(page)).unwrap()] = Some(entry.clone());
    entry.offset
}

fn lookups(bench: &mut Bench, core: usize, touches: &[Touch]) -> u64 {
    bench.during(["dtlb.lookups"], |bench| assert_eq!(bench.run(core, touches), Trap::Syscall))[0]
}

#[test]
fn two_mappings_of_a_buffer_meet_in_one_line_with_no_tlb() {
    let mut bench = bench("l1d.size=16K l1d.ways=1");
    assert_eq!(attach(&mut bench, 0xe4000), 0x9c123);
    assert_eq!(lookups(&mut bench, 0, &[store(0xe400_1234)]), 0);
    bench.new_space(2);
    assert_eq!(attach(&mut bench, 0xe8002), 0x98121);
    assert!(bench.machine.hetero_tags(0).sot[1..3].iter().all(Option::is_some));
    assert_eq!(lookups(&mut bench, 0, &[load(0xe800_3234)]), 0);
    assert_eq!([bench.count("l1d.misses"), bench.count("hetero-tags.additions")], [1, 2]);
    // It lies in set 17, by its frame, and not in set 145, by its page.
    bench.map_run(0x100, 0x80200, 4);
    for (set, misses) in [(145, 1), (17, 2)] {
        let touches = [load(0x10_0000 + 32 * set), load(0xe800_3234)];
        assert_eq!(bench.during(["l1d.misses"], |bench| _ = bench.run(0, &touches)), [misses]);
    }
    assert!(bench.violations().is_empty());
}

#[test]
fn an_overrun_reaches_another_frame_unless_the_entry_has_a_length() {
    for bounds in [true, false] {
        let mut bench = bench(&format!("hetero-tags.bounds={bounds}"));
        attach(&mut bench, 0xe4000);
        assert_eq!(
            bench.run(0, &[load(0xe400_2000)]),
            Trap::PageFault(VirtAddr(0xe400_2000), Access::Read)
        );
        let found: Vec<_> =
            bench.machine.take_violations().into_iter().map(|it| it.detail).collect();
        assert_eq!(found.iter().any(|detail| detail.contains("SOT gave frame 0x80125")), !bounds);
        assert_eq!(
            [found.len() as u64, bench.count("dtlb.faults")],
            [!bounds, bounds].map(u64::from)
        );
    }
}

#[test]
fn write_back_translates_a_miss_and_a_dirty_victim() {
    let mut bench = bench("l1d.size=4K l1d.ways=1");
    let touches = [store(0x10_0040), load(0x10_0040), load(0x10_1040)];
    assert_eq!(touches.map(|touch| lookups(&mut bench, 0, &[touch])), [1, 0, 2]);
}

#[test]
fn write_through_translates_each_store_unless_the_latch_has_its_page() {
    for (latch, expected) in [(false, 4), (true, 3)] {
        for base in [0x10_0000, 0xc010_0000] {
            let mut bench = bench(&format!("l1d.write=through hetero-tags.latch={latch}"));
            bench.map_run(0xc0100, 0x80300, 2);
            let [p, q] = [base, base + 0x1000];
            bench.run(0, &[load(p), load(q)]);
            assert_eq!(lookups(&mut bench, 0, &[p, p, q, p].map(store)), expected);
            assert_eq!(bench.count("l1d.misses"), 2);
        }
    }
}

#[test]
fn the_latch_must_be_emptied_at_a_switch() {
    for clears in [true, false] {
        let mut bench = bench(&format!("l1d.write=through hetero-tags.clear_latch={clears}"));
        bench.run(0, &[store(0x10_0000)]);
        bench.new_space(2);
        bench.map_run(0x100, 0x80300, 1);
        bench.run(0, &[store(0x10_0000)]);
        assert_eq!(bench.violations(), if clears { &[][..] } else { &["wrong-frame"] });
    }
}

#[test]
fn tlb_lookups_are_shared_accesses_and_misses_and_dirty_victims() {
    let mut totals = Vec::new();
    for size in [16, 2] {
        let mut bench = bench(&format!("l1d.size={size}K l1d.ways=1 hetero-tags.shared=tlb"));
        bench.map_run(0xe4000, 0x80300, 4);
        // A direct-mapped cache, by hand: each set's address, and whether that is dirty.
        let (mut random, mut sets) = (Random::new(1, 0), vec![(0, false); size * 32]);
        let (mut touches, mut expected) = (Vec::new(), 0);
        for _ in 0..3000 {
            let (shared, write) = (random.draw() % 8 == 0, random.draw() % 3 == 0);
            let address =
                if shared { 0xe400_0000 } else { 0x10_0000 } + (random.draw() % 400 * 32) as u32;
            let set = &mut sets[address as usize / 32 % (size * 32)];
            expected += u64::from(shared || set.0 != address);
            if set.0 != address {
                expected += u64::from(set.1 && set.0 < 0xc000_0000);
                *set = (address, false);
            }
            set.1 |= write;
            touches.push(Touch { address, write });
        }
        assert_eq!(lookups(&mut bench, 0, &touches), expected);
        let causes = ["shared", "misses", "write_backs"]
            .map(|it| bench.count(&format!("hetero-tags.tlb.{it}")));
        assert_eq!((causes.iter().sum::<u64>(), bench.violations()), (expected, vec![]));
        totals.push(expected);
    }
    assert!(totals[1] > 2 * totals[0], "{totals:?}");
}

#[test]
fn a_store_to_a_line_that_a_load_brought_in_asks_whether_the_page_is_dirty() {
    let mut bench = bench("");
    let leaf = |dirty| Pte::leaf(Frame(0x80200), Rights::from_bits(3), dirty);
    bench.set_leaf(Page(0x100), leaf(false));
    let trap = bench.run(0, &[load(0x10_0000), store(0x10_0000), store(0x10_0004)]);
    assert_eq!(trap, Trap::PageFault(VirtAddr(0x10_0000), Access::Write));
    bench.set_leaf(Page(0x100), leaf(true));
    assert_eq!(bench.machine.run(0, u64::MAX, u64::MAX), Some(Trap::Syscall));
    assert_eq!(
        ["hetero-tags.tlb.rechecks", "dtlb.lookups", "l1d.misses"].map(|it| bench.count(it)),
        [2, 3, 1]
    );
}

#[test]
fn two_processes_at_one_address_keep_their_own_lines() {
    let mut bench = bench("");
    bench.run(0, &[store(0x10_0000); 3]);
    let second = bench.new_space(2);
    bench.map_run(0x100, 0x80300, 1);
    for satp in [second, FIRST, second] {
        bench.enter(satp);
        bench.run(0, &[load(0x10_0000), store(0x10_0000)]);
    }
    assert_eq!((bench.count("l1d.misses"), bench.violations()), (2, vec![]));
}

#[test]
fn a_dirty_victim_is_translated_for_its_own_process() {
    for own in [true, false] {
        let mut bench =
            bench(&format!("l1d.ways=1 l1d.size=4K dtlb.entries=1 hetero-tags.victim_pids={own}"));
        bench.run(0, &[store(0x10_0000)]);
        bench.new_space(2);
        bench.map_run(0x100, 0x80300, 2);
        bench.run(0, &[load(0x10_1000)]);
        assert_eq!(bench.violations(), if own { &[][..] } else { &["wrong-frame"] });
        assert_eq!(bench.count("dtlb.misses"), 3);
    }
}

#[test]
fn threads_invalidate_each_others_virtual_lines_only_if_the_bus_carries_names() {
    for names in [true, false] {
        let mut bench = bench(&format!("cores=2 hetero-tags.snoop_names={names}"));
        (0..2).for_each(|core| _ = bench.run(core, &[load(0x10_0000)]));
        // The line is held shared, so the bus needs its physical address.
        assert_eq!(lookups(&mut bench, 0, &[store(0x10_0000)]), u64::from(names));
        bench.run(1, &[load(0x10_0000)]);
        assert_eq!(bench.violations(), if names { &[][..] } else { &["stale-data"] });
        assert_eq!(bench.count("snoop.invalidations"), u64::from(names));
    }
}

#[test]
fn a_store_after_a_fork_faults_only_if_the_parent_was_purged() {
    for purges in [true, false] {
        let mut bench = bench("");
        bench.run(0, &[store(0x10_0000), load(0x10_1000)]);
        if purges {
            bench.machine.purge(JOB, 1, Page(0x100)..Page(0x101), Rights::READ);
        }
        bench.set_leaf(Page(0x100), Pte::leaf(Frame(0x80200), Rights::READ, true));
        bench.machine.fence_tlbs(JOB, 1, None);
        bench.run(0, &[store(0x10_0000)]);
        assert_eq!(bench.violations(), if purges { &[][..] } else { &["wrong-rights"] });
        // The child reads what the parent stored before the fork.
        bench.new_space(2);
        bench.set_leaf(Page(0x100), Pte::leaf(Frame(0x80200), Rights::READ, true));
        bench.run(0, &[load(0x10_0000)]);
        assert_eq!(bench.violations(), if purges { &[][..] } else { &["stale-data"] });
        let purged =
            ["hetero-tags.purged_lines", "hetero-tags.purged_dirty_lines", "l1d.sets_scanned"];
        assert_eq!(purged.map(|it| bench.count(it)), [1, 1, 128].map(|it| it * u64::from(purges)));
    }
}

#[test]
fn the_kernel_reaches_a_private_line_only_by_its_virtual_name() {
    for through in [Some((1, Page(0x100))), None] {
        let mut bench = bench("");
        bench.run(0, &[store(0x10_0040)]);
        bench.machine.read_through(JOB, through, PhysAddr(0x8020_0040), 4);
        assert_eq!(bench.violations(), if through.is_some() { &[][..] } else { &["stale-data"] });
    }
}

#[test]
fn a_marked_page_outside_the_window_is_looked_up_again_physically() {
    for marks in [true, false] {
        let mut bench = bench(&format!("hetero-tags.marks={marks}"));
        for page in [0x100, 0x110] {
            bench.set_leaf(
                Page(page),
                Pte::leaf(Frame(0x80200), Rights::from_bits(3), true).marked(true),
            );
        }
        bench.run(0, &[store(0x10_0000), load(0x11_0000), load(0x11_0000)]);
        assert_eq!(bench.violations(), if marks { &[][..] } else { &["stale-data"; 2] });
        assert_eq!(bench.count("hetero-tags.retries"), 3 * u64::from(marks));
    }
}

#[test]
fn frames_of_another_colour_collide_unless_the_index_waits_for_the_tlb() {
    for waits in [true, false] {
        let mut bench = bench(&format!("l1d.ways=1 hetero-tags.colours={waits}"));
        // Both pages have colour 0, and both frames the same tag.
        bench.map_run(0xc0000, 0x80300, 1);
        bench.map_run(0xc0004, 0x80301, 1);
        bench.run(0, &[load(0xc000_0000), load(0xc000_4000), load(0xc000_4000)]);
        assert_eq!(bench.violations(), if waits { &[][..] } else { &["wrong-line"; 2] });
        assert_eq!(bench.count("hetero-tags.serialised"), 2 * u64::from(waits));
    }
}
