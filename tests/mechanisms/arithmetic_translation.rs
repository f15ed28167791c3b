//! Arithmetic translation, from the plan to the checker. `stress.rs` has more safeguards.

use crate::common::steered::{Case, FIRST_FOUR};
use crate::common::{Measured, Target, build_text, measure};

const SAT: &str = "arithmetic-translation";

fn count(result: &Measured, what: &str) -> u64 {
    result.counter(&format!("{SAT}.{what}"))
}

#[test]
fn pages_that_were_touched_before_are_moved_together() {
    let case = Case::new(FIRST_FOUR, FIRST_FOUR);
    let result =
        case.sound(&format!("{SAT} --set kernel.allocator=scatter"), "write:1:2 a sweep:0:4 out");
    assert_eq!([count(&result, "additions"), result.counter("kernel.pages_moved")], [800, 2]);
}

#[test]
fn an_access_outside_the_segment_falls_back_only_if_it_is_guarded() {
    let (case, script) = (Case::new(FIRST_FOUR, FIRST_FOUR), "write:4:1 a sweep:0:5 out");
    let result = case.sound(SAT, script);
    assert_eq!([count(&result, "additions"), count(&result, "fallbacks.bounds")], [800, 200]);
    for variant in ["unguarded", "paper"] {
        case.sound(&format!("{SAT}:{variant}"), "a sweep:0:4 out");
        case.unsound(&format!("{SAT}:{variant}"), script, "wrong-frame");
    }
}

#[test]
fn a_segment_that_loses_a_page_loses_its_entry() {
    let (case, script) =
        (Case::new(FIRST_FOUR, FIRST_FOUR), "a sweep:0:4 drop:2:1 sweep:0:4 out a sweep:0:4 out");
    let result = case.sound(SAT, script);
    // One load faults, and is made again.
    assert_eq!(
        ["additions", "fallbacks.invalid", "placements"].map(|it| count(&result, it)),
        [1600, 801, 2]
    );
    case.unsound(&format!("{SAT}:paper"), script, "wrong-rights");
}

#[test]
fn a_heap_stays_one_segment_as_it_grows_within_the_plan() {
    let case = Case::new((0, 8, &["heap 0..128"]), FIRST_FOUR);
    let result = case.sound(SAT, "a heap:8 heap:8 heap:8 out");
    assert_eq!([count(&result, "additions"), count(&result, "failed_placements")], [2400, 0]);
    let (unguarded, outgrown) = (format!("{SAT}:unguarded"), "a heap:8 heap:300 out");
    assert_eq!(count(&case.sound(&unguarded, outgrown), "additions"), 800);
    case.unsound(&format!("{unguarded} --set {SAT}.bounds=false"), outgrown, "wrong-rights");
}

#[test]
fn fragmented_or_short_memory_lowers_the_coverage_and_nothing_else() {
    let case = Case::new((0, 6, &["0..64"]), FIRST_FOUR);
    let added = ["", "--set kernel.fragmentation=50", "--memory 400K"].map(|memory| {
        let result = case.sound(&format!("{SAT} {memory}"), "a write:0:64 sweep:0:64 out");
        [count(&result, "additions"), count(&result, "failed_placements")]
    });
    assert_eq!(added, [[12_800, 0], [0, 1], [0, 1]]);
}

#[test]
fn more_entries_help_only_a_hot_spot_with_more_than_three_segments() {
    let source = "#include <stdlib.h>\n#include <sys/mman.h>
        #define NEW mmap(0, 4096, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
        int main(int argc, char **argv) {
            volatile int *a = NEW, *b = NEW, *c = NEW, *d = NEW, *e = NEW;
            for (int n = 0; n < 200000; n++) {
                *a, *a, *a, *a, *a, *b, *b, *b, *b, *c, *c, *c;
                if (argc > 1) *d, *d, *e;
            }
        }";
    let program = build_text("segments.c", source, Target::Glibc, &[]);
    let added = |arguments| {
        ["sat-4", "sat-8"].map(|size| {
            count(&measure(&format!("--with {SAT}:{size}"), &program, arguments), "additions")
                / 200_000
        })
    };
    assert_eq!([added(""), added("five")], [[12, 12], [12, 15]]);
}
