//! The adder really supplies the frame, on examples worked by hand.

use crate::common::{Bench, load, store};
use frugal_emu::Trap;
use frugal_emu::address::{Access, Frame, Page, VirtAddr};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::arithmetic_translation::{SETTINGS, Sat};
use frugal_emu::mmu::{Mapping, Segment};

fn bench(changes: &str) -> Bench {
    let mut bench = Bench::with(Xlen::Rv32, SETTINGS, changes);
    let (config, counters) = (bench.machine.config().clone(), bench.machine.register());
    bench.machine.install_translators(|| Sat::new(&config, &bench.settings, counters));
    bench
}

fn table(bench: &mut Bench) -> &mut Sat {
    bench.machine.translator(0).unwrap()
}

/// Maps a segment and gives it the first entry. Returns its adjustment.
fn place(bench: &mut Bench, page: u64, frame: u64, count: u64) -> u64 {
    bench.map_run(page, frame, count);
    let bits = bench.machine.config().frame_bits();
    let entry =
        Segment::new(Page(page)..Page(page + count), Mapping::from_flags(Frame(frame), 3), bits);
    (table(bench).entries[0], table(bench).enabled) = (Some(entry.clone()), true);
    entry.offset
}

fn complaints(bench: &mut Bench) -> Vec<String> {
    bench.machine.take_violations().into_iter().map(|it| it.detail).collect()
}

#[test]
fn a_segment_that_moves_needs_a_new_adjustment() {
    let mut bench = bench("");
    assert_eq!(place(&mut bench, 0x10, 0x80200, 8), 0x801f0);
    bench.run_marked(&[(load(0x15abc), 1)]);
    assert_eq!((complaints(&mut bench), bench.count("dtlb.lookups")), (vec![], 0));
    bench.map_run(0x10, 0x80300, 8);
    bench.run_marked(&[(load(0x15abc), 1)]);
    assert_eq!(
        complaints(&mut bench),
        ["the adder gave frame 0x80205 for a load; the page table has frame 0x80305"]
    );
    assert_eq!(place(&mut bench, 0x10, 0x80300, 8), 0x802f0);
    bench.run_marked(&[(load(0x15abc), 1)]);
    assert!(bench.violations().is_empty());
}

#[test]
fn an_overrun_gets_the_next_frame_unless_it_is_guarded() {
    for guard in [true, false] {
        let mut bench = bench(&format!("arithmetic-translation.guard={guard}"));
        place(&mut bench, 0x10, 0x80200, 8);
        assert_eq!(
            bench.run_marked(&[(load(0x18000), 1)]),
            Trap::PageFault(VirtAddr(0x18000), Access::Read)
        );
        let wrong = "the adder gave frame 0x80208 for a load; the page table has no mapping";
        assert_eq!(complaints(&mut bench), Vec::from_iter((!guard).then_some(wrong)));
        assert_eq!(bench.count("arithmetic-translation.fallbacks.bounds"), u64::from(guard));
        // A frame that does not exist is only another violation.
        bench.run_marked(&[(store(0x7000_0000), 1)]);
        assert_eq!(bench.violations().len(), usize::from(!guard));
    }
}

#[test]
fn a_negative_adjustment_needs_the_whole_width_of_a_frame_number() {
    let mut bench = bench("memory=8G");
    assert_eq!(place(&mut bench, 0xbfffd, 0x80400, 3), 0x3c0403);
    bench.run_marked(&[(load(0xbfff_f000), 1)]);
    assert!(bench.violations().is_empty());
    table(&mut bench).entries[0].as_mut().unwrap().offset = 0xc0403;
    bench.run_marked(&[(load(0xbfff_f000), 1)]);
    assert_eq!(
        complaints(&mut bench),
        ["the adder gave frame 0x180402 for a load; the page table has frame 0x80402"]
    );
}

#[test]
fn a_segment_far_beyond_the_tlbs_reach_takes_one_entry_and_no_miss() {
    let mut bench = bench("");
    place(&mut bench, 0x1000, 0x81000, 500);
    let sweep =
        |mark| (0..1000).map(|n| (load(0x100_0000 + n % 500 * 0x1000), mark)).collect::<Vec<_>>();
    let names = [
        "arithmetic-translation.additions",
        "dtlb.misses",
        "arithmetic-translation.fallbacks.invalid",
    ];
    assert_eq!(bench.during(names, |bench| _ = bench.run_marked(&sweep(1))), [1000, 0, 0]);
    assert_eq!(bench.during(names, |bench| _ = bench.run_marked(&sweep(0))), [0, 1000, 0]);
    assert_eq!(bench.during(names, |bench| _ = bench.run_marked(&sweep(2))), [0, 1000, 1000]);
    assert!(bench.violations().is_empty());
}
