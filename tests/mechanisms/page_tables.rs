//! The three kinds of page table under the kernel. `stress.rs` has the safeguards.

use crate::common::{Folder, Measured, Target, build, build_text, measure};

const TABLES: [&str; 3] = ["", "--with interval-page-table", "--with inverted-page-table"];

fn bytes(result: &Measured) -> u64 {
    result.0["figures"]["page_table.peak_bytes"].as_u64().unwrap()
}

#[test]
fn a_small_program_has_the_sizes_worked_out_by_hand() {
    // Two pages of code, four of data and two of stack.
    let source = ".globl _start\n_start: lla t0, data\nlui t1, 1
        .rept 4\nsw zero, 0(t0)\nadd t0, t0, t1\n.endr
        sub t0, sp, t1\nsw zero, 0(t0)\nj far
        .skip 4096\nfar: li a0, 0\nli a7, 93\necall
        .bss\n.balign 4096\ndata: .skip 4 * 4096";
    for (target, sizes) in
        [(Target::Bare32, [12_288, 36, 2048 * 12]), (Target::Bare64, [20_480, 48, 2048 * 16])]
    {
        let program = build_text("small.S", source, target, &[]);
        let run = |with| {
            bytes(&measure(
                &format!("--memory 8M --set kernel.allocator=contiguous {with}"),
                &program,
                "",
            ))
        };
        assert_eq!(TABLES.map(run), sizes);
    }
}

#[test]
fn all_three_miss_and_fault_alike() {
    let machine = "--set clock=instructions --memory 900K --set dtlb.entries=8 --set kernel.timeslice=9000 --set kernel.asids=4";
    for target in [Target::Glibc, Target::Musl32] {
        let program = build("stress.c", target, &[]);
        let [tree, interval, inverted] =
            TABLES.map(|with| measure(&format!("{machine} {with}"), &program, "5 20"));
        for counter in
            ["itlb.misses", "itlb.faults", "dtlb.misses", "dtlb.faults", "kernel.swap_outs"]
        {
            assert_eq!(
                [interval.counter(counter), inverted.counter(counter)],
                [tree.counter(counter); 2],
                "{counter}"
            );
        }
        let walks: u64 = ["itlb.misses", "itlb.faults", "dtlb.misses", "dtlb.faults"]
            .map(|it| tree.counter(it))
            .iter()
            .sum();
        assert_eq!(interval.counter("interval-page-table.walks"), walks);
        let figure =
            |name: &str| interval.0["figures"][format!("page_table.{name}")].as_u64().unwrap();
        // Two arrays are searched at most.
        assert!(figure("most_probes") <= 2 * (u64::from(figure("longest_array").ilog2()) + 1));
        assert!(figure("walks.1") > 0 && figure("walks.4") > 0);
        assert_eq!(
            [interval.counter("dtlb.walk_reads"), inverted.counter("dtlb.walk_reads")],
            [0, 0]
        );
    }
}

#[test]
fn each_size_follows_its_own_cause() {
    let program = build("pages.c", Target::Glibc, &[]);
    let sizes = |options: &str, script: &str| {
        TABLES
            .map(|with| bytes(&measure(&format!("--memory 8M {options} {with}"), &program, script)))
    };
    let contiguous = "--set kernel.allocator=contiguous";
    let usual = sizes(contiguous, "write:0:100");
    let grows = |other: [u64; 3]| std::array::from_fn::<_, 3, _>(|n| 2 * other[n] > 3 * usual[n]);
    assert_eq!(grows(sizes("--set kernel.allocator=scatter", "write:0:100")), [false, true, false]);
    assert_eq!(grows(sizes(contiguous, "fork fork write:0:100")), [true, true, false]);
    let inverted =
        bytes(&measure("--memory 16M --with inverted-page-table", &program, "write:0:100"));
    assert_eq!(inverted, 2 * usual[2]);
}

#[test]
fn eager_placement_makes_one_interval_of_each_mapping() {
    let entries = |variant| {
        let options =
            format!("--set kernel.allocator=scatter --with interval-page-table:{variant}");
        measure(&options, "matmul", "").0["figures"]["page_table.peak_entries"].as_u64().unwrap()
    };
    assert!(
        entries("eager") <= 6 && entries("paged") > 20,
        "{} {}",
        entries("eager"),
        entries("paged")
    );
}

#[test]
fn a_comparison_has_both_baselines() {
    let run = Folder::new().frugal("compare --with interval-page-table", "fir", "");
    run.succeeded().said(&["inverted-page-table", "page table, bytes"]);
}
