//! The direct translation table takes its own decisions.

use std::sync::Arc;

use crate::common::{Bench, Touch, load, store};
use frugal_emu::View;
use frugal_emu::address::{Page, Rights};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::dtt::{Design, Dtt, Slot, Window};
use frugal_emu::mmu::Mapping;

const WINDOW: Window = Window { offset: 0x20, mask: 0x0f };

fn table(bench: &mut Bench) -> &mut Dtt {
    bench.machine.translator(0).unwrap()
}

/// The dissertation's Figure 3.7: runs of 9, 5 and 2 pages in one partition of 16 slots.
fn loaded(guarded: bool, changes: &str) -> Bench {
    let mut bench = Bench::new(Xlen::Rv64, changes);
    let (design, counters) =
        (Design { entries: 256, guarded, context_bits: None }, bench.machine.register());
    bench.machine.install_translators(|| Dtt::new(design, counters));
    for page in (0x100..=0x108).chain(0x209..=0x20d).chain(0x30e..=0x30f).map(Page) {
        let mapping = Mapping { frame: bench.map(page), rights: Rights::READ, shared: false };
        table(&mut bench).slots[WINDOW.slot(page)] = Some(Slot { page, mapping, context: 0 });
    }
    table(&mut bench).pit[0] = Some(WINDOW);
    table(&mut bench).enabled = true;
    bench
}

/// Runs each touch with its mark.
fn run(bench: &mut Bench, touches: &[(u8, Touch)]) {
    let start = bench.assemble(&touches.iter().map(|&(_, touch)| touch).collect::<Vec<_>>());
    let marks = touches.iter().zip(0..).map(|(&(mark, _), n)| (start + (8 * n + 4), mark));
    let view = bench.machine.add_view(View { marks: Arc::new(marks.collect()), ..View::default() });
    bench.machine.set_view(0, view);
    bench.run_from(0, start);
}

#[test]
fn the_low_bits_of_the_page_pick_the_slot() {
    assert_eq!([0x20b, 0x30f, 0x10b].map(|page| WINDOW.slot(Page(page))), [0x2b, 0x2f, 0x2b]);
    let mut bench = loaded(false, "");
    run(&mut bench, &[(1, load(0x20_b000)), (1, load(0x30_f000)), (1, load(0x30_f004))]);
    assert_eq!(["dtt.hits", "dtlb.lookups"].map(|name| bench.count(name)), [3, 0]);
    assert_eq!(bench.violations(), [""; 0]);
}

#[test]
fn a_stray_page_is_a_violation_unguarded_and_a_fallback_guarded() {
    for (guarded, violations, fallbacks) in [(false, &["wrong-frame"][..], 0), (true, &[], 1)] {
        let mut bench = loaded(guarded, "");
        bench.map(Page(0x10b));
        run(&mut bench, &[(1, load(0x10_b000))]);
        assert_eq!(bench.violations(), violations);
        assert_eq!(
            ["dtt.fallbacks.stray", "dtlb.lookups", "dtt.guard_compares"]
                .map(|name| bench.count(name)),
            [fallbacks; 3]
        );
    }
}

#[test]
fn the_frame_comes_from_the_slot() {
    let mut bench = loaded(true, "");
    run(&mut bench, &[(1, load(0x10_0000))]);
    table(&mut bench).slots[0x20].as_mut().unwrap().mapping.frame.0 ^= 1;
    run(&mut bench, &[(1, load(0x10_0000)), (1, load(0x10_1000))]);
    assert_eq!(bench.violations(), ["wrong-frame"]);
}

#[test]
fn each_reason_to_fall_back_is_counted() {
    let mut bench = loaded(true, "");
    table(&mut bench).slots[0x21] = None;
    run(
        &mut bench,
        &[(0, load(0x10_0000)), (2, load(0x10_0000)), (1, load(0x10_1000)), (1, store(0x10_0000))],
    );
    table(&mut bench).enabled = false;
    run(&mut bench, &[(1, load(0x10_0000))]);
    let names = ["dtlb.lookups", "dtt.map_reads", "dtt.pit_reads", "dtt.reads", "dtt.hits"];
    assert_eq!(names.map(|name| bench.count(name)), [5, 4, 3, 2, 0]);
    assert_eq!(
        ["no_partition", "empty", "rights"].map(|why| bench.count(&format!("dtt.fallbacks.{why}"))),
        [1; 3]
    );
}

#[test]
fn an_access_across_pages_translates_both() {
    let mut bench = loaded(true, "");
    run(&mut bench, &[(1, load(0x10_0ffe))]);
    assert_eq!(["dtt.hits", "dtlb.lookups"].map(|name| bench.count(name)), [2, 0]);
}

/// A is the older of two entries. Hits in the table on A must not save it from eviction by C.
#[test]
fn a_hit_leaves_the_tlbs_contents_and_order_alone() {
    let mut bench = loaded(true, "dtlb.entries=2");
    let [a, b, c, d] = [0x10_0000, 0x10_1000, 0x10_2000, 0x10_3000].map(load);
    run(&mut bench, &[(0, a), (0, b), (1, a), (1, a), (1, d), (0, c), (0, b)]);
    assert_eq!(bench.count("dtlb.misses"), 3);
    run(&mut bench, &[(0, a)]);
    assert_eq!(bench.count("dtlb.misses"), 4);
}
