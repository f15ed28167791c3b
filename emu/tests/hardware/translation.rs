//! Page tables as the privileged specification defines them, TLBs, and the checker over both.

use crate::common::{Bench, JOB, load, store};
use frugal_emu::Trap;
use frugal_emu::address::{Access, Frame, Page, RAM_BASE, Rights, VirtAddr};
use frugal_emu::isa::{Reg, Xlen};
use frugal_emu::mmu::{PagingMode, Pte, Satp};

const WIDTHS: [Xlen; 2] = [Xlen::Rv32, Xlen::Rv64];

#[test]
fn an_address_splits_into_indexes_as_specified() {
    let table = Frame(0x80000);
    let entries = |mode: PagingMode, address: u64| {
        let entry = |level| mode.entry_address(table, level, VirtAddr(address).page()).offset();
        (0..mode.levels()).rev().map(entry).collect::<Vec<_>>()
    };
    assert_eq!(entries(PagingMode::Sv32, 0x3ff << 22 | 0x155 << 12), [0x3ff * 4, 0x155 * 4]);
    assert_eq!(
        entries(PagingMode::Sv39, 0xff << 30 | 0x101 << 21 | 3 << 12),
        [0xff * 8, 0x101 * 8, 3 * 8]
    );
}

#[test]
fn an_entrys_bits_decide_what_faults() {
    // D A G U X W R V, whether a load works, and whether a store does.
    let cases = [
        (0b1101_0111, true, true),
        (0b0101_0111, true, false),
        (0b1001_0111, false, false),
        (0b1100_0111, false, false),
        (0b1101_0110, false, false),
        (0b1101_0011, true, false),
        (0b1101_0101, false, false),
        (0b1101_1001, false, false),
        (0b0000_0001, false, false),
    ];
    for (xlen, (bits, loads, stores)) in
        WIDTHS.into_iter().flat_map(|xlen| cases.map(|case| (xlen, case)))
    {
        let mut bench = Bench::new(xlen, "");
        let frame = bench.new_frame();
        bench.set_leaf(Page(0x10), Pte(frame.0 << 10 | bits));
        let outcome = |works, access| {
            if works { Trap::Syscall } else { Trap::PageFault(VirtAddr(0x1_0008), access) }
        };
        assert_eq!(bench.run(0, &[load(0x1_0008)]), outcome(loads, Access::Read), "{bits:08b}");
        assert_eq!(bench.run(0, &[store(0x1_0008)]), outcome(stores, Access::Write), "{bits:08b}");
    }
}

#[test]
fn a_superpage_must_be_aligned_and_keeps_the_low_page_bits() {
    for (xlen, pages) in [(Xlen::Rv32, 1024), (Xlen::Rv64, 512)] {
        let mut bench = Bench::new(xlen, "");
        bench.map(Page(pages));
        let (path, frame) = (bench.walk(Page(pages)), RAM_BASE.frame() + 2048);
        bench.machine.write(JOB, (frame + 5).base(), 1)[0] = 77;
        let address = (pages as u32 + 5) << 12;
        bench.write_entry(path[path.len() - 2], Pte::leaf(frame + 1, Rights::READ, false));
        assert!(matches!(bench.run(0, &[load(address)]), Trap::PageFault(..)));
        bench.write_entry(path[path.len() - 2], Pte::leaf(frame, Rights::READ, false));
        assert_eq!(bench.run(0, &[load(address)]), Trap::Syscall);
        assert_eq!(bench.machine.hart(0).get(Reg::x(6)), 77);
    }
}

#[test]
fn an_entry_that_points_outside_ram_is_a_fault() {
    let mut bench = Bench::new(Xlen::Rv64, "memory=1M");
    bench.set_leaf(Page(0x10), Pte::leaf(RAM_BASE.frame() + 256, Rights::READ, false));
    assert!(matches!(bench.run(0, &[load(0x1_0000)]), Trap::PageFault(..)));
}

#[test]
fn a_store_that_faults_on_its_second_page_writes_nothing() {
    let mut bench = Bench::new(Xlen::Rv64, "");
    let end = bench.map(Page(0x10)).base() + 4094;
    bench.machine.write(JOB, end, 2).fill(9);
    assert_eq!(
        bench.run(0, &[store(0x1_0ffe)]),
        Trap::PageFault(VirtAddr(0x1_1000), Access::Write)
    );
    assert_eq!(bench.machine.peek(end, 2), [9, 9]);
}

#[test]
fn entries_of_two_address_spaces_live_side_by_side() {
    let mut bench = Bench::new(Xlen::Rv64, "");
    bench.map(Page(0x10));
    let (root, start) = (bench.root, bench.assemble(&[load(0x1_0000)]));
    for asid in [1, 2, 1, 2] {
        bench.machine.set_satp(0, Satp { root, asid });
        bench.run_from(0, start);
    }
    assert_eq!(bench.count("dtlb.misses"), 2);
    bench.machine.fence_tlbs(JOB, 1, None);
    bench.run_from(0, start);
    assert_eq!(bench.count("dtlb.misses"), 2);
}

#[test]
fn a_stale_entry_is_a_violation_until_it_is_fenced() {
    for xlen in WIDTHS {
        let mut bench = Bench::new(xlen, "");
        bench.map(Page(0x10));
        let start = bench.assemble(&[store(0x1_0000), load(0x1_0000), load(0x1_0004)]);
        bench.run_from(1, start);
        let frame = bench.map(Page(0x10));
        bench.machine.write(JOB, frame.base() + 4, 1)[0] = 42;
        bench.machine.fence_tlbs(JOB, 1, Some(Page(0x10)));
        bench.run_from(1, start);
        assert_eq!(bench.violations(), ["wrong-frame"; 3], "the fence was on another core");
        assert_eq!(
            bench.machine.hart(1).get(Reg::x(6)),
            42,
            "the program still sees the true page"
        );

        bench.machine.fence_tlbs(JOB.on(1), 1, Some(Page(0x10)));
        bench.run_from(1, start);
        assert_eq!(bench.violations(), [""; 0]);
        bench.set_leaf(Page(0x10), Pte::leaf(frame, Rights::READ, true));
        assert!(matches!(bench.run_from(1, start), Trap::PageFault(..)));
        assert_eq!(bench.violations(), ["wrong-rights"]);
    }
}

#[test]
fn without_snooping_a_reader_keeps_a_stale_line() {
    for write in ["back", "through"] {
        for (snoop, expected) in [(true, &[][..]), (false, &["stale-data"; 2])] {
            let mut bench =
                Bench::new(Xlen::Rv64, &format!("safeguard.snoop={snoop} l1d.write={write}"));
            bench.map(Page(0x10));
            let reader = bench.assemble(&[load(0x1_0000), load(0x1_0004)]);
            bench.run_from(0, reader);
            bench.run(1, &[store(0x1_0000)]);
            bench.run_from(0, reader);
            assert_eq!(bench.violations(), expected);
        }
    }
}
