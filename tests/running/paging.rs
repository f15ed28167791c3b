//! Frames are allocated as each allocator says, reused, and swapped with no effect on a program.

use std::collections::BTreeMap;

use crate::common::{Folder, Run, Target, Trace, build, build_text, measure, symbol};

const CHURN: &str = r#"
#include "os/children.h"
int main(void) {
    for (int round = 0; round < 100000; round++) {
        int pages = 1 + round % 64;
        volatile char *start = map_pages(pages, round % 16 ? MAP_PRIVATE : MAP_SHARED);
        if (start[pages * PAGE - 1]++ != 0 || munmap((char *)start, pages * PAGE) != 0) return 1;
    }
}
"#;

#[test]
fn a_hundred_thousand_mappings_come_and_go_in_16_megabytes() {
    for target in [Target::Glibc, Target::Musl32] {
        let result = measure(
            "--memory 16M --set kernel.swap=0",
            build_text("churn.c", CHURN, target, &[]),
            "",
        );
        assert!(result.counter("kernel.page_faults") > 100_000);
        assert_eq!(result.counter("kernel.evictions"), 0);
        assert!(result.number("peak_memory") < 1 << 20);
    }
}

/// Every allocator, at three sizes of memory, with and without the DTT.
fn output_survives_a_shortage(target: Target, workers: &str) {
    const SOURCE: &str = "paging/working_set.c";
    let (folder, program) = (Folder::new(), build(SOURCE, target, &[]));
    let mut host = folder.oracle(Target::Host, &build(SOURCE, Target::Host, &[]));
    let expected = Run::of(host.arg(workers), b"").succeeded().stdout;
    let (run, roomy) = folder.measure("", &program, workers);
    assert_eq!(run.succeeded().stdout, expected);
    // With loads for nothing, the planner keeps hot-spots that are too short to repay them.
    folder
        .frugal(
            "plan --output plan.toml --set cost.step=0 --set cost.register=0",
            &program,
            workers,
        )
        .succeeded();
    for allocator in ["buddy", "contiguous", "colouring", "scatter"] {
        for percent in [100, 80, 50] {
            for design in ["", "--with dtt --plan plan.toml"] {
                let kilobytes = roomy.number("peak_memory") / 4096 * percent / 100 * 4;
                let options =
                    format!("--memory {kilobytes}K --set kernel.allocator={allocator} {design}");
                let (run, result) = folder.measure(&options, &program, workers);
                assert_eq!(run.succeeded().stdout, expected, "{options}");
                assert_eq!(result.list("violations"), [], "{options}");
                let [outs, ins] =
                    ["kernel.swap_outs", "kernel.swap_ins"].map(|name| result.counter(name));
                assert!(percent == 100 || outs > 0 && ins > 0, "{options}");
                assert!(percent < 100 || outs < 10, "{options}: {outs}");
                assert!(design.is_empty() || result.counter("dtt.hits") > 50_000, "{options}");
                assert!(
                    design.is_empty() || percent > 50 || result.counter("dtt.shootdowns") > 0,
                    "{options}"
                );
            }
        }
    }
}

#[test]
fn one_thread_survives_a_shortage_of_memory() {
    output_survives_a_shortage(Target::GlibcDynamic, "alone");
}

#[test]
fn threads_survive_a_shortage_of_memory() {
    output_survives_a_shortage(Target::Glibc, "threads");
}

#[test]
fn processes_survive_a_shortage_of_memory() {
    output_survives_a_shortage(Target::Glibc, "processes");
}

#[test]
fn rv32_processes_survive_a_shortage_of_memory() {
    output_survives_a_shortage(Target::Musl32, "processes");
}

/// The kernel's own reads and writes of user memory then meet pages that have been evicted.
#[test]
fn system_calls_work_in_a_few_dozen_frames() {
    for name in [
        "os/fork.c",
        "os/exec.c",
        "os/signal_frames.c",
        "os/system_v.c",
        "os/shared_memory.c",
        "os/remapping.c",
    ] {
        let program = build(name, Target::Glibc, &[]);
        let (run, result) = Folder::new().measure("--memory 256K", program, "");
        assert_eq!(run.status, 0, "{name}: {run:?}");
        assert!(result.counter("kernel.evictions") > 0, "{name}");
    }
}

/// Touches an array out of order, between the pages of another mapping.
const SHUFFLED: &str = r#"
#include "os/children.h"
volatile char array[64][PAGE] __attribute__((aligned(PAGE)));
int main(void) {
    volatile char *other = map_pages(64, MAP_PRIVATE);
    for (int n = 0; n < 64; n++) array[(n * 37 + 20) % 64][0] = other[n * PAGE] = 1;
}
"#;

/// The frames of the array's pages, in the order of the pages.
fn frames_of_array(options: &str) -> Vec<u64> {
    let (folder, program) = (Folder::new(), build_text("shuffled.c", SHUFFLED, Target::Glibc, &[]));
    folder.frugal(&format!("run -q --trace trace {options}"), &program, "").succeeded();
    let (trace, first) = (Trace::read(&folder, "trace"), symbol(&program, "array") / 4096);
    let frames: BTreeMap<_, _> = trace
        .events("page-mapped")
        .map(|line| (line.number("page"), line.number("frame")))
        .collect();
    (first..first + 64).map(|page| frames[&page]).collect()
}

fn consecutive_pairs(frames: &[u64]) -> usize {
    frames.windows(2).filter(|pair| pair[0] + 1 == pair[1]).count()
}

#[test]
fn only_the_contiguous_allocator_gives_consecutive_frames() {
    assert_eq!(consecutive_pairs(&frames_of_array("--set kernel.allocator=contiguous")), 63);
    assert_eq!(consecutive_pairs(&frames_of_array("--set kernel.allocator=buddy")), 0);
}

#[test]
fn scattered_frames_follow_the_seed() {
    let [first, again, other] = [1, 1, 2]
        .map(|seed| frames_of_array(&format!("--set kernel.allocator=scatter --set seed={seed}")));
    assert_eq!(first, again);
    assert!(first.iter().zip(&other).all(|(first, other)| first != other));
    assert_eq!(consecutive_pairs(&first), 0);
}
