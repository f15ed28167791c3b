//! Fast-forwarding and warming up. The guest's counts are worked out by hand.

use std::path::PathBuf;

use crate::common::{Folder, Target, build_text, measure};

/// One instruction, then four sweeps of 64 lines, each of 3 + 64 * 4 + 2 instructions. The mark comes
/// after the first sweep, and 3 instructions end the program.
fn sweeps(marked: bool) -> PathBuf {
    let sweep = "lla a1, lines; li a2, 64; 1: lw a3, (a1); addi a1, a1, 32; addi a2, a2, -1; bnez a2, 1b; nop;";
    let mark = if marked { "slti x0, x0, 1;" } else { "nop;" };
    let source = format!(
        ".globl _start\n_start: nop; {sweep} {mark} .rept 3; {sweep} nop; .endr; li a0, 0; li a7, 93; ecall
        .bss\n.balign 4096\nlines: .space 2048\n"
    );
    build_text("sweeps.S", &source, Target::Bare64, &[])
}

const SWEEP: u64 = 3 + 64 * 4 + 2;

#[test]
fn the_models_start_cold_and_a_warm_up_fills_them() {
    let counts = |options: String| {
        let result = measure(&options, sweeps(false), "");
        let counts = ["core.loads", "l1d.misses", "dtlb.misses"].map(|name| result.counter(name));
        (result.number("instructions"), counts)
    };
    let first = 1 + SWEEP;
    assert_eq!(counts(String::new()), (first + 3 * SWEEP + 3, [256, 64, 1]));
    assert_eq!(counts(format!("--fast-forward {first}")), (3 * SWEEP + 3, [192, 64, 1]));
    assert_eq!(counts(format!("--warm-up {first}")), (3 * SWEEP + 3, [192, 0, 0]));
    // Half of the lines are warm.
    let half = 3 + 32 * 4;
    assert_eq!(
        counts(format!("--fast-forward {first} --warm-up {half}")),
        (3 * SWEEP + 3 - half, [160, 32, 0])
    );
}

#[test]
fn the_region_of_interest_can_end_it() {
    let [whole, cold, warm] =
        ["", "--fast-forward roi", &format!("--fast-forward roi --warm-up {SWEEP}")]
            .map(|options| measure(options, sweeps(true), ""));
    assert_eq!([&whole, &cold, &warm].map(|it| it.counter("l1d.misses")), [0, 64, 0]);
    assert_eq!([&whole, &cold, &warm].map(|it| it.counter("core.loads")), [192, 192, 128]);
    for result in [&whole, &cold, &warm] {
        let busy = result.number("instructions") + result.counter("core.stall_cycles");
        assert!((busy..busy + 20_000).contains(&result.number("cycles")));
    }
}

#[test]
fn a_run_that_ends_first_counts_nothing_and_says_so() {
    for (options, why) in [
        ("--fast-forward 1e6", "being fast-forwarded"),
        ("--fast-forward roi", "no region of interest"),
        ("--warm-up 1e6", "warm-up"),
    ] {
        let (run, result) = Folder::new().measure(options, sweeps(false), "");
        run.succeeded().said(&["nothing was counted", why]);
        assert_eq!((result.number("instructions"), result.energy("total")), (0, 0.0));
    }
    Folder::new().frugal("run --fast-forward soon", "fir", "").ended_with(2).said(&["`roi`"]);
}

#[test]
fn every_mechanism_takes_over_in_mid_run_on_both_paths() {
    for design in [
        "dtt+dynamic-tags+tag-allocator",
        "arithmetic-translation+interval-page-table",
        "low-power+inverted-page-table",
        "partitioned-cache+static-tags",
        "static-tags:encoder",
    ] {
        let [quick, plain] = [true, false].map(|shortcuts| {
            let options = format!(
                "--with {design} --fast-forward 4e5 --warm-up 1e5 --set shortcuts={shortcuts}"
            );
            measure(&options, "fft", "1")
        });
        assert_eq!(quick.0["sites"], plain.0["sites"], "{design}");
        assert!(
            quick.number("violation_count") == 0 && quick.counter("l1d.misses") > 0,
            "{design}"
        );
    }
}
