//! The kernel keeps the DTT true, and each of its safeguards is needed: with it off, the checker
//! fires. The plans are written by hand, for `pages.c`.

use crate::common::steered::{Case, FIRST_FOUR};
use crate::common::{Folder, Target, build, symbol};

#[test]
fn the_guard_catches_a_stray_access() {
    let (case, script) = (Case::new(FIRST_FOUR, FIRST_FOUR), "write:0:8 a sweep:0:4 sweep:6:1 out");
    let result = case.sound("dtt", script);
    assert_eq!(["dtt.hits", "dtt.fallbacks.stray"].map(|name| result.counter(name)), [800, 200]);
    let address = format!("address {:#x}", symbol(&case.program, "arena") + 6 * 4096);
    let report = [
        "wrong-frame on core 0",
        "in peek (pages.c:",
        &address,
        "the DTT gave frame",
        "(200 times)",
        "mapped rw- to frame",
    ];
    case.unsound("dtt:paper", script, "wrong-frame").said(&report);
    case.unsound("dtt:unguarded", script, "wrong-frame");
    case.sound("dtt:paper --set checker=false", script);
}

#[test]
fn a_shootdown_reaches_the_slots_of_every_core() {
    let case = Case::new(FIRST_FOUR, FIRST_FOUR);
    let here = "write:0:4 a sweep:0:4 drop:2:1 sweep:0:4 out";
    let elsewhere =
        "write:0:4 thread core:1 a sweep:0:4 meet meet sweep:0:4 out ; meet drop:2:1 meet";
    for (design, script) in ["dtt", "dtt:on-demand", "dtt:paper"]
        .into_iter()
        .flat_map(|design| [(design, here), (design, elsewhere)])
    {
        assert!(case.sound(design, script).counter("dtt.shootdowns") > 0, "{design}: {script}");
        case.unsound(&format!("{design} --set dtt.shootdown=false"), script, "wrong-rights")
            .said(&["unmapped from frame"]);
    }
}

#[test]
fn a_protected_page_faults_in_spite_of_its_slot() {
    let (case, script) =
        (Case::new(FIRST_FOUR, FIRST_FOUR), "write:0:4 a sweep:0:4 protect:1:1 sweep:0:4");
    case.run("dtt", script).0.ended_with(139);
    case.unsound("dtt --set dtt.shootdown=false", script, "wrong-rights")
        .said(&["SIGSEGV", "cut to ---"]);
}

#[test]
fn a_thread_that_left_a_core_is_still_shot_down_there() {
    let case = Case::new(FIRST_FOUR, FIRST_FOUR);
    let script = "write:0:4 a sweep:0:4 core:1 drop:2:1 write:9:1 sweep:0:4 core:0 sweep:0:4";
    for design in ["dtt", "dtt:on-demand"] {
        assert_eq!(case.sound(design, script).counter("kernel.migrations"), 2);
    }
    case.unsound("dtt:on-demand --set dtt.shootdown=false", script, "wrong-frame");
}

/// The child's partition leaves slot 3 unused, where its parent had the same page on another frame.
#[test]
fn holes_are_emptied_of_the_last_tasks_frames() {
    let (case, script) = (
        Case::new(FIRST_FOUR, (0, 2, &["0..2"])),
        "write:0:4 a sweep:0:4 out fork write:3:1 b sweep:3:1",
    );
    assert_eq!(case.sound("dtt --cores 1", script).counter("dtt.fallbacks.empty"), 200);
    case.unsound("dtt --cores 1 --set dtt.clear_holes=false", script, "wrong-frame");
}

#[test]
fn a_partition_that_collides_is_refused() {
    let (case, script) =
        (Case::new((0, 2, &["0..2", "4..6"]), FIRST_FOUR), "write:0:6 a sweep:0:2");
    assert_eq!(case.sound("dtt:unguarded", script).counter("dtt.fallbacks.no_partition"), 400);
    case.unsound("dtt:unguarded --set dtt.recheck=false", script, "wrong-frame");
}

#[test]
fn a_heap_that_outgrows_its_bound_loses_its_partition() {
    let case = Case::new((0, 6, &["heap 0..64"]), FIRST_FOUR);
    assert!(case.sound("dtt:unguarded", "a heap:8").counter("dtt.hits") > 790);
    let script = "a heap:8 heap:64";
    assert!(case.sound("dtt:unguarded", script).counter("dtt.fallbacks.no_partition") >= 800);
    case.unsound("dtt:unguarded --set dtt.bounds=false", script, "wrong-rights");
}

#[test]
fn two_hot_spots_of_a_thread_have_different_contexts() {
    let (case, script) =
        (Case::new(FIRST_FOUR, (0, 2, &["4..8"])), "write:0:8 a sweep:0:4 out b sweep:4:4");
    assert_eq!(case.sound("dtt:unguarded:on-demand", script).counter("dtt.fills"), 8);
    case.unsound("dtt:paper:on-demand", script, "wrong-frame");
}

/// Three processes take turns with two context numbers, and the third has its own copy of a page.
#[test]
fn a_context_number_is_emptied_before_it_is_used_again() {
    let case = Case::new(FIRST_FOUR, (4, 2, &["4..8"]));
    let script = "a sweep:0:4 out fork b sweep:4:4 out fork write:0:4 a sweep:0:4";
    let design = "dtt:on-demand --cores 1 --set dtt.context_bits=1";
    assert_eq!(case.sound(design, script).counter("dtt.context_recycles"), 1);
    case.unsound(&format!("{design} --set dtt.contexts=false"), script, "wrong-frame");
}

#[test]
fn shared_code_uses_the_tlb_outside_the_hot_spot_and_in_a_signal_handler() {
    let script = "write:0:8 sweep:4:4 a sweep:0:4 signal:4:4 sweep:0:4 out sweep:4:4";
    assert_eq!(
        Case::new(FIRST_FOUR, FIRST_FOUR).sound("dtt:paper", script).counter("dtt.hits"),
        1600
    );
}

#[test]
fn absent_pages_fall_back_until_they_are_faulted_in() {
    let result = Case::new(FIRST_FOUR, FIRST_FOUR).sound("dtt:paper", "a sweep:0:4");
    assert_eq!(["dtt.fallbacks.empty", "dtt.hits"].map(|name| result.counter(name)), [4, 800]);
}

#[test]
fn hot_spots_that_fit_together_are_loaded_once() {
    let script = "write:0:8 repeat:10 a sweep:0:4 out b sweep:4:4 out";
    let reloads = |offset| {
        Case::new(FIRST_FOUR, (offset, 2, &["4..8"])).sound("dtt", script).counter("dtt.reloads")
    };
    assert_eq!([reloads(4), reloads(0)], [2, 20]);
}

#[test]
fn switches_cost_reloads_or_fills_only_as_each_policy_says() {
    let script = |rounds| {
        format!(
            "write:0:8 thread b repeat:{rounds} sweep:4:4 yield ; a repeat:{rounds} sweep:0:4 yield"
        )
    };
    let [apart, together] = [4, 0].map(|offset| Case::new(FIRST_FOUR, (offset, 2, &["4..8"])));
    let counts = |case: &Case, design, name| {
        [10, 20]
            .map(|rounds| case.sound(&format!("{design} --cores 1"), &script(rounds)).counter(name))
    };
    let writes = counts(&apart, "dtt", "dtt.writes");
    assert_eq!(writes[1] - writes[0], 10 * 2 * 4);
    assert_eq!(counts(&apart, "dtt:on-demand", "dtt.fills"), [8, 8]);
    assert_eq!(counts(&together, "dtt:on-demand", "dtt.fills"), [10 * 2 * 4, 20 * 2 * 4]);
}

#[test]
fn the_tlbs_own_shootdown_and_the_snoop_are_needed_too() {
    let (folder, program) = (Folder::new(), build("pages.c", Target::Glibc, &[]));
    let unmapping = "write:0:4 thread core:1 sweep:0:4 meet meet sweep:0:4 ; meet drop:2:1 meet";
    let (run, result) = folder.measure("", &program, unmapping);
    assert!(run.status == 0 && result.counter("kernel.shootdowns") > 0);
    folder
        .frugal("run -q --set safeguard.shootdown=false", &program, unmapping)
        .ended_with(123)
        .said(&["the D-TLB gave frame"]);
    folder
        .frugal("run -q --set safeguard.snoop=false", "pipeline", "")
        .ended_with(123)
        .said(&["stale-data"]);
}
