//! `live-switch` and `mapped-switch`.

use std::path::{Path, PathBuf};

use crate::common::{Folder, Measured, Run, Target, build, measure, repository, symbol};
use crate::liveness::{EXIT, PRODUCT, assemble};

/// Each instruction takes one cycle, and slices are counted in instructions.
const TICKING: &str = "--set kernel.periodic=true --set clock=instructions --set latency.multiply=1 \
    --set latency.taken_branch=0 --set latency.bus=0 --set latency.l2=0 --set latency.memory=0";

fn product() -> PathBuf {
    let text = format!(
        "lla a1, zeros; mv a2, a1; li a3, 4000; add a3, a3, a1; li a0, 0; call f; {EXIT}; {PRODUCT}
         .bss; .balign 4096; zeros: .zero 4096"
    );
    assemble(&text, Target::Bare64)
}

/// Runs with the first point that the planner finds, after `edit`.
fn planned(program: &Path, options: &str, edit: impl Fn(&str) -> String) -> (Run, Measured) {
    let folder = Folder::new();
    folder.frugal("plan --with live-switch --output plan", program, "").succeeded();
    let plan = folder.read("plan");
    let parts: Vec<_> = plan.split("[[switch_point]]").take(2).collect();
    folder.write("plan", edit(&parts.join("[[switch_point]]")));
    folder.measure(&format!("{TICKING} --plan plan {options}"), program, "")
}

fn figure(result: &Measured, name: &str) -> u64 {
    result.0["figures"][name].as_u64().unwrap()
}

#[test]
fn the_wait_depends_on_the_instruction_that_the_interrupt_lands_at() {
    // A slice begins at the point, so the interrupt lands before instruction `slice % 7`.
    for (slice, wait) in (105..).zip([0, 6, 5, 4, 3, 2, 1]) {
        let options = format!("--set kernel.timeslice={slice} --with live-switch");
        let (run, result) = planned(&product(), &format!("{options}:poison"), |plan| {
            assert!(plan.contains(&format!("{:#x}", symbol(&product(), "f"))), "{plan}");
            assert!(plan.contains("live = \"ra sp gp tp a0 a1 a2 a3\""), "{plan}");
            plan.to_owned()
        });
        run.succeeded();
        let [matches, waited, saved, response] =
            ["matches", "wait_cycles", "registers_saved", "response_cycles"]
                .map(|name| result.counter(&format!("switch.{name}")));
        assert!(matches > 60 && matches == result.counter("kernel.preemptions"));
        // The first slice begins elsewhere.
        assert!(waited - wait * (matches - 1) <= 6, "{slice}: {waited} in {matches}");
        // Eight registers, and the pc.
        assert_eq!([saved, response], [9 * matches, waited + 18 * matches]);
        assert_eq!(
            figure(&result, "switch.worst_response"),
            figure(&result, "switch.worst_wait") + 18
        );
        assert_eq!(result.counter("switch.registers_cleared"), 23 * matches);

        let (run, block) = planned(&product(), &format!("{options}:blocks"), str::to_owned);
        run.succeeded();
        assert_eq!(block.counter("switch.wait_cycles"), 0);
        assert_eq!(block.counter("switch.registers_saved"), 11 * block.counter("switch.matches"));
    }
    let plain = measure(&format!("{TICKING} --set kernel.timeslice=105"), product(), "");
    assert_eq!(plain.counter("switch.response_cycles"), 64 * plain.counter("kernel.preemptions"));
}

#[test]
fn a_mask_that_lacks_a_live_register_gives_a_violation_where_that_is_read() {
    for design in ["live-switch", "live-switch:poison", "mapped-switch"] {
        let options = format!("--with {design} --set kernel.timeslice=100 --max-instructions 2000");
        let (run, result) = planned(&product(), &options, |plan| plan.replace("a2 a3", "a2"));
        run.ended_with(123).said(&["lost-register", "it read a3"]);
        assert_eq!(result.list("violations")[0].number("pc"), symbol(&product(), "last"));
    }
    let folder = Folder::new();
    folder.frugal("plan --with live-switch --output plan", product(), "").succeeded();
    folder.write("plan", folder.read("plan").replace("a2 a3", "a2 a9"));
    folder.frugal("run --with live-switch --plan plan", product(), "").refused(&["plan:", "`a9`"]);
}

#[test]
fn no_wait_passes_the_limit_and_none_is_made_without_a_point() {
    let (program, options) = (product(), "--with live-switch --set kernel.timeslice=100");
    let at = |label| format!("{:#x}", symbol(&program, label));
    for (limit, wait) in [(0, 2 * 23), (10, 10)] {
        let options = format!("{options} --set switch.limit={limit}");
        let (run, result) =
            planned(&program, &options, |plan| plan.replace(&at("f"), &at("_start")));
        run.succeeded().said(&["no preemption came to a switch point"]);
        let limits = result.counter("switch.limits");
        assert!(limits > 40 && figure(&result, "switch.worst_wait") == wait);
        assert_eq!(
            result.counter("switch.registers_saved"),
            32 * result.counter("kernel.preemptions")
        );
    }
    let (_, result) =
        planned(&program, options, |plan| plan.split("[[switch").next().unwrap().to_owned());
    assert!(result.counter("switch.unarmed") > 60 && result.counter("switch.wait_cycles") == 0);
}

#[test]
fn code_that_has_been_writable_loses_its_points() {
    let protect = |rights| {
        format!(
            "lla a0, f; srli a0, a0, 12; slli a0, a0, 12; li a1, 4096; li a2, {rights}; li a7, 226; ecall"
        )
    };
    for (rights, is_armed) in [(5, true), (7, false)] {
        let text = format!(
            "{}; {}; li t0, 5000; f: addi t0, t0, -1; bnez t0, f; {EXIT}",
            protect(rights),
            protect(5)
        );
        let options = format!("{TICKING} --with live-switch --set kernel.timeslice=100");
        let result = measure(&options, assemble(&text, Target::Bare64), "");
        assert_eq!(
            [result.counter("switch.matches") > 0, result.counter("switch.unarmed") == 0],
            [is_armed; 2]
        );
    }
}

#[test]
fn the_pool_moves_no_register_until_it_overflows_or_a_thread_moves() {
    // The loop's eight registers lie in four pages of four, and 25% of 64 registers is four pages.
    for (pool, words) in [(25, 0), (19, 2), (0, 9)] {
        let options = format!(
            "--with mapped-switch:poison --set kernel.timeslice=100 --set mapped-switch.pool={pool}"
        );
        let (run, result) = planned(&product(), &options, str::to_owned);
        run.succeeded();
        assert!(result.counter("switch.matches") > 60);
        assert_eq!(
            result.counter("switch.registers_saved"),
            words * result.counter("switch.matches")
        );
    }
    let options = "--with mapped-switch --set kernel.timeslice=5000 --cores";
    assert_eq!(
        measure(&format!("{options} 1"), "radix", "1 3").counter("mapped-switch.pages_spilled"),
        0
    );
    assert!(
        measure(&format!("{options} 2"), "radix", "1 3").counter("mapped-switch.pages_spilled") > 0
    );
    let options = format!("{options} 2 --set safeguard.spill=false --max-instructions 1e7");
    Folder::new().measure(&options, "radix", "1 3").0.ended_with(123).said(&["lost-register"]);
}

#[test]
fn both_paths_count_alike_and_the_reports_show_the_response() {
    let options = "--with live-switch --cores 1 --set kernel.timeslice=3000";
    let [fast, plain] = ["true", "false"]
        .map(|it| measure(&format!("{options} --set shortcuts={it}"), "lu", "1 2"));
    assert!(fast.0["counters"] == plain.0["counters"] && fast.counter("switch.matches") > 0);
    let words = format!("compare --with mapped-switch {options}");
    Folder::new().frugal(&words, "lu", "1 2").succeeded().said(&[
        "mean response",
        "worst wait",
        "registers saved",
    ]);
    Folder::new()
        .frugal("run --with live-switch", "fir", "1")
        .succeeded()
        .said(&["no thread was preempted"]);
}

/// Checks that a program does what it does under QEMU, with its dead registers poisoned.
fn survives(target: Target, program: &Path, arguments: &str, (design, slice): (&str, u64)) {
    let folder = Folder::new();
    let expected = Run::of(folder.oracle(target, program).args(arguments.split_whitespace()), b"");
    let options = format!("{TICKING} --cores 2 --with {design} --set kernel.timeslice={slice}");
    let (run, result) = folder.measure(&options, program, arguments);
    assert_eq!(run.ended_with(expected.status).stdout, expected.stdout, "{program:?} {design}");
    assert!(result.counter("kernel.preemptions") > 0);
}

#[test]
fn the_benchmarks_survive_poison() {
    let designs = [
        ("live-switch:stress", 401),
        ("mapped-switch:blocks:stress", 1777),
        ("live-switch:poison", 30_011),
    ];
    let files = std::fs::read_dir(repository("guest/elf")).unwrap();
    let mut programs: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    programs.sort();
    for (program, design) in programs.into_iter().zip(designs.into_iter().cycle()) {
        let target =
            if program.extension().unwrap() == "rv32" { Target::Bare32 } else { Target::Bare64 };
        if program.file_stem().unwrap() != "example-kernel" {
            survives(target, &program, "1", design);
        }
    }
}

#[test]
fn libraries_signals_exceptions_and_threads_survive_poison_before_every_instruction() {
    let all = [Target::Glibc, Target::GlibcDynamic, Target::Musl32];
    for (source, targets) in
        [("libm.c", &all[..]), ("nonlocal.c", &all), ("cxx_threads.cpp", &all[..2])]
    {
        for &target in targets {
            survives(target, &build(source, target, &[]), "", ("live-switch:stress", 997));
        }
    }
}
