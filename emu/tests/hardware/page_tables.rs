//! The interval and inverted walkers read the stored bytes, on examples worked by hand.

use crate::common::{Bench, CODE, JOB, load};
use frugal_emu::Trap;
use frugal_emu::address::{Frame, PAGE_SIZE, Page, PhysAddr};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::interval_page_table::{
    Array, Class, Interval, IntervalWalker, SETTINGS, entry_bytes,
};
use frugal_emu::mechanisms::inverted_page_table::{InvertedWalker, Layout};
use frugal_emu::mmu::{Mapping, Satp, Segment};

/// As first page, pages and first frame.
const DATA: [(u64, u64, u64); 5] = [
    (0x10, 4, 0x80400),
    (0x20, 8, 0x80100),
    (0x40, 1, 0x80410),
    (0x50, 16, 0x80200),
    (0x70, 2, 0x80420),
];

fn poke(bench: &mut Bench, address: PhysAddr, value: u128, size: u64) {
    bench
        .machine
        .write(JOB, address, size as usize)
        .copy_from_slice(&value.to_le_bytes()[..size as usize]);
}

fn store_array(bench: &mut Bench, class: Class, runs: &[(u64, u64, u64)], rights: u64) {
    let config = bench.machine.config().clone();
    let (base, size) = (
        PhysAddr(0x8000_0000 + config.memory + class as u64 * PAGE_SIZE),
        entry_bytes(config.paging()),
    );
    for (n, &(page, count, frame)) in (0..).zip(runs) {
        let first = Mapping::from_flags(Frame(frame), rights);
        let segment = Segment::new(Page(page)..Page(page + count), first, config.frame_bits());
        poke(bench, base + n * size, Interval { segment, shared: false }.encode(&config), size);
    }
    bench.machine.walker::<IntervalWalker>().unwrap().registers[0][class as usize] =
        Array { base, count: runs.len() as u64 };
}

fn with_intervals(xlen: Xlen, changes: &str) -> Bench {
    let mut bench = Bench::with(xlen, SETTINGS, changes);
    let (config, counters) = (bench.machine.config().clone(), bench.machine.register());
    bench
        .machine
        .install_walker(IntervalWalker::new(&config, &bench.settings, counters), 3 * PAGE_SIZE)
        .unwrap();
    bench.assemble(&[]);
    DATA.into_iter().for_each(|(page, count, frame)| bench.map_run(page, frame, count));
    store_array(&mut bench, Class::Data, &DATA, 3);
    let code = bench.frame_of(CODE).0;
    store_array(&mut bench, Class::Code, &[(CODE.0, 1, code)], 7);
    bench
}

/// What a load from `page` adds to `counter`, and whether it faults.
fn probes(bench: &mut Bench, counter: &str, page: u32) -> (u64, bool) {
    let mut trap = Trap::Syscall;
    (
        bench.during([counter], |bench| trap = bench.run(0, &[load(page << 12)]))[0],
        trap != Trap::Syscall,
    )
}

const PROBES: &str = "interval-page-table.data_probes";

#[test]
fn bisection_takes_the_probes_worked_out_by_hand() {
    for xlen in [Xlen::Rv32, Xlen::Rv64] {
        let mut bench = with_intervals(xlen, "interval-page-table.search_all=false");
        let found = [0x40, 0x12, 0x25, 0x71, 0x30].map(|page| probes(&mut bench, PROBES, page));
        assert_eq!(found, [(1, false), (2, false), (3, false), (3, false), (3, true)]);
        assert_eq!((bench.violations(), bench.count("dtlb.walk_reads")), (vec![], 0));
    }
}

#[test]
fn five_intervals_need_three_cycles_at_most_and_three_need_two() {
    for (count, bound) in [(5, 3), (3, 2)] {
        let mut bench = with_intervals(
            Xlen::Rv32,
            "interval-page-table.search_all=false interval-page-table.dedicated=true",
        );
        store_array(&mut bench, Class::Data, &DATA[..count], 3);
        probes(&mut bench, PROBES, 0);
        // These are not mapped, so the walk is all that they wait for, once their code is cached.
        let stalls = [0x8, 0x18, 0x30, 0x48, 0x68, 0x78].map(|page| {
            let start = bench.assemble(&[load(page << 12)]);
            bench.run_from(0, start);
            bench.during(["core.stall_cycles"], |bench| _ = bench.run_from(0, start))[0]
        });
        assert_eq!(stalls.into_iter().max(), Some(bound), "{stalls:?}");
    }
}

#[test]
fn a_corrupt_offset_is_a_violation() {
    let mut bench = with_intervals(Xlen::Rv64, "");
    let mut corrupt = DATA;
    corrupt[1].2 += 1;
    store_array(&mut bench, Class::Data, &corrupt, 3);
    bench.run(0, &[load(0x12000), load(0x25000)]);
    assert_eq!(bench.violations(), ["wrong-frame"]);
}

#[test]
fn a_constant_in_a_page_of_code_is_found_only_by_a_second_search() {
    for all in [true, false] {
        let mut bench =
            with_intervals(Xlen::Rv64, &format!("interval-page-table.search_all={all}"));
        assert_eq!(probes(&mut bench, PROBES, CODE.0 as u32).0, 3 + u64::from(all));
        assert_eq!(bench.violations(), if all { &[][..] } else { &["false-fault"] });
        assert_eq!(bench.count("interval-page-table.second_searches"), u64::from(all));
    }
}

#[test]
fn pages_with_one_hash_are_found_along_their_chain() {
    for xlen in [Xlen::Rv32, Xlen::Rv64] {
        let mut bench = Bench::new(xlen, "memory=8M");
        let (config, counters) = (bench.machine.config().clone(), bench.machine.register());
        let base = bench
            .machine
            .install_walker(InvertedWalker::new(&config, counters), 3 * PAGE_SIZE)
            .unwrap();
        let layout = Layout::new(&config, base);
        bench.machine.walker::<InvertedWalker>().unwrap().layout = layout;
        bench.enter(Satp { root: bench.root, asid: 0 });
        bench.assemble(&[]);
        let pages = [0x10, 0x810, 0x1010].map(Page);
        assert_eq!((layout.chains, pages.map(|page| layout.chain(0, page))), (2048, [16; 3]));
        pages.into_iter().for_each(|page| _ = bench.map(page));
        for (number, page, link) in
            [(1, pages[0], 2), (2, pages[1], 3), (3, pages[2], 0), (4, CODE, 0)]
        {
            let entry = layout.encode(link, 0, page, Mapping::from_flags(bench.frame_of(page), 7));
            poke(&mut bench, layout.entry(number), entry, entry_bytes(config.paging()));
        }
        poke(&mut bench, layout.head(16), 1, 4);
        poke(&mut bench, layout.head(layout.chain(0, CODE)), 4, 4);
        let found = [0x10, 0x810, 0x1010, 0x1810, 0x11]
            .map(|page| probes(&mut bench, "inverted-page-table.data_probes", page));
        assert_eq!(found, [(1, false), (2, false), (3, false), (3, true), (0, true)]);
        assert_eq!(
            (bench.violations(), bench.count("inverted-page-table.data_walks")),
            (vec![], 5)
        );
    }
}
