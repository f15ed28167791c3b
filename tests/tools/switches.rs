//! `live-switch` and `mapped-switch`.

use std::path::{Path, PathBuf};

use crate::common::{Folder, Measured, Run, Target, build, measure, repository, symbol};
use crate::liveness::{EXIT, PRODUCT, assemble};
use crate::rewriting::BENCHMARKS;

/// Each instruction takes one cycle, and slices are counted in instructions.
const TICKING: &str = "--set kernel.periodic=true --set clock=instructions --set latency.multiply=1 \
    --set latency.taken_branch=0 --set latency.bus=0 --set latency.l2=0 --set latency.memory=0";

pub fn product() -> PathBuf {
    let text = format!(
        "lla a1, zeros; mv a2, a1; li a3, 4000; add a3, a3, a1; li a0, 0; call f; {EXIT}; {PRODUCT}
         .bss; .balign 4096; zeros: .zero 4096"
    );
    assemble(&text, Target::Bare64)
}

/// Runs with the first point that the planner finds, after `edit`.
pub fn planned(program: &Path, options: &str, edit: impl Fn(&str) -> String) -> (Run, Measured) {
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
fn no_point_lies_between_an_lr_and_its_sc() {
    // The fewest registers are live round the `nop`.
    let text = format!(
        "li t0, 9000; addi a1, sp, -8; mv a2, a1; li a3, 0
         f: add a2, a2, a3; held: lr.d zero, (a2); nop; mv a2, a1; li a3, 0; sc.d zero, a2, (a1)
         free: addi t0, t0, -1; bnez t0, f; li a0, 0; {EXIT}"
    );
    for (text, is_inside) in
        [(text.replace("lr.d", "ld").replace("sc.d zero,", "sd"), true), (text, false)]
    {
        let (folder, program) = (Folder::new(), assemble(&text, Target::Bare64));
        folder.frugal("plan --with live-switch --output plan", &program, "").succeeded();
        let plan: toml::Table = folder.read("plan").parse().unwrap();
        let inside = symbol(&program, "held") + 1..symbol(&program, "free");
        let address = |point: &toml::Value| {
            u64::from_str_radix(&point["at"].as_str().unwrap()[2..], 16).unwrap()
        };
        let mut points = plan["switch_point"].as_array().unwrap().iter().map(address);
        assert_eq!(points.any(|point| inside.contains(&point)), is_inside, "{plan}");
    }
}

/// The paper's lu, in its table 4.2: 20 words are live, and the wait is 24 cycles.
#[test]
fn the_papers_example_has_its_published_response() {
    let kept = (10..23).map(|n| format!("add a0, a0, x{n}")).collect::<Vec<_>>();
    let text = format!(
        "li t0, 400; f: addi t0, t0, -1; fmv.d.x ft0, t0; .rept 46; nop; .endr; bnez t0, f
         {}; mv a0, ra; li a0, 0; {EXIT}",
        kept.join("; ")
    );
    // The loop has 49 instructions, and a slice that begins at its point ends 25 further on.
    let (program, options) = (assemble(&text, Target::Bare64), "--set kernel.timeslice=221");
    let responses = ["live-switch", "mapped-switch"].map(|design| {
        let options = format!("{options} --with {design}:poison --set cost.register=0");
        let (run, result) = planned(&program, &options, str::to_owned);
        run.succeeded();
        let switches = result.counter("kernel.preemptions");
        assert!(switches > 60 && switches == result.counter("switch.matches"));
        // The first slice begins elsewhere.
        let mean = |name| (result.counter(name) as f64 / switches as f64).round();
        ["switch.wait_cycles", "switch.registers_saved", "switch.response_cycles"].map(mean)
    });
    // Eighteen registers, `pc` and `fcsr`; of 128 cycles, those are 50% and 81% less.
    assert_eq!(responses, [[24.0, 20.0, 64.0], [24.0, 0.0, 24.0]]);
    // Our baseline has one word more than the paper's 64.
    let plain = measure(&format!("{TICKING} {options}"), &program, "");
    assert_eq!(plain.counter("switch.response_cycles"), 130 * plain.counter("kernel.preemptions"));
}

#[test]
fn a_block_never_waits_longer_or_keeps_less_than_the_point_at_its_start() {
    let text = format!(
        "li t0, 900; f: mv t1, t0; mv t2, t0; add t0, t1, t2; j 1f
         1: sub t0, t0, t1; mv t1, t0; addi t0, t1, -1; bnez t0, f; li a0, 0; {EXIT}"
    );
    let program = assemble(&text, Target::Bare64);
    let outcomes = (100..108).map(|slice| {
        ["points", "blocks"].map(|variant| {
            // The run ends after the first preemption, which lands at the same place in both.
            let options = format!("--set kernel.timeslice={slice} --max-instructions 150");
            let design = format!("{options} --with live-switch:{variant}:poison");
            let (run, result) = planned(&program, &design, str::to_owned);
            run.ended_with(124);
            assert_eq!(result.counter("switch.matches"), 1);
            ["switch.wait_cycles", "switch.registers_saved"].map(|name| result.counter(name))
        })
    });
    let outcomes: Vec<_> = outcomes.collect();
    assert!(outcomes.iter().all(|[point, block]| block[0] <= point[0] && block[1] > point[1]));
    let waits = |variant: usize| outcomes.iter().filter(|it| it[variant][0] > 0).count();
    assert!(waits(0) == 7 && (1..7).contains(&waits(1)), "{outcomes:?}");
}

#[test]
fn a_mask_that_lacks_a_live_register_gives_a_violation_where_that_is_read() {
    for design in ["live-switch", "live-switch:poison", "mapped-switch"] {
        let options = format!("--with {design} --set kernel.timeslice=100 --max-instructions 2000");
        let (run, result) = planned(&product(), &options, |plan| plan.replace("a2 a3", "a2"));
        let run = run.ended_with(123).said(&["lost-register", "it read a3"]);
        assert!(!run.stderr.contains("address"), "{}", run.stderr);
        assert_eq!(result.list("violations")[0].number("pc"), symbol(&product(), "last"));
    }
    // The `bne` is the seventh instruction after the point.
    for (watch, is_seen) in [(6, false), (7, true)] {
        let options = "--with live-switch:poison --set kernel.timeslice=100 --max-instructions 150";
        let options = format!("{options} --set switch.watch={watch}");
        let (_, result) = planned(&product(), &options, |plan| plan.replace("a2 a3", "a2"));
        assert_eq!(result.list("violations").len(), usize::from(is_seen));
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

/// Checks that a program does what it does under QEMU, with its dead registers poisoned by each
/// design at its timer period.
fn survives(target: Target, program: &Path, arguments: &str, designs: &[(&str, u64)]) {
    let folder = Folder::new();
    let expected = Run::of(folder.oracle(target, program).args(arguments.split_whitespace()), b"");
    folder.frugal("plan --with live-switch --output plan", program, arguments).succeeded();
    for (design, slice) in designs {
        let options =
            format!("--cores 2 --plan plan --with {design} --set kernel.timeslice={slice}");
        let (run, result) = folder.measure(&format!("{TICKING} {options}"), program, arguments);
        assert_eq!(run.ended_with(expected.status).stdout, expected.stdout, "{program:?} {design}");
        assert!(result.counter("kernel.preemptions") > 0);
    }
}

/// Each gets one of the slow designs, and all the quick ones.
fn benchmarks_survive(width: &str, target: Target, first: usize) {
    let slow = [
        ("live-switch:stress", 401),
        ("mapped-switch:blocks:stress", 1777),
        ("live-switch:poison", 30_011),
    ];
    let quick = [
        ("live-switch:blocks:poison --set switch.watch=50", 7919),
        ("mapped-switch:poison --set switch.watch=50", 20_011),
        ("live-switch:poison --set switch.watch=50", 50_021),
    ];
    for (n, name) in BENCHMARKS.into_iter().enumerate() {
        let program = repository(&format!("guest/elf/{name}.{width}"));
        survives(target, &program, "1", &[&[slow[(2 * n + first) % 3]], &quick[..]].concat());
    }
}

#[test]
fn the_rv32_benchmarks_survive_poison_at_four_periods() {
    benchmarks_survive("rv32", Target::Bare32, 0);
}

#[test]
fn the_rv64_benchmarks_survive_poison_at_four_periods() {
    benchmarks_survive("rv64", Target::Bare64, 1);
}

fn survives_stress(source: &str, targets: &[Target]) {
    for &target in targets {
        survives(target, &build(source, target, &[]), "", &[("live-switch:stress", 997)]);
    }
}

#[test]
fn a_maths_library_survives_poison_before_every_instruction() {
    survives_stress("libm.c", &[Target::Glibc, Target::GlibcDynamic, Target::Musl32]);
}

#[test]
fn exceptions_and_threads_survive_poison_before_every_instruction() {
    survives_stress("cxx_threads.cpp", &[Target::Glibc, Target::GlibcDynamic]);
}

#[test]
fn signals_and_long_jumps_survive_poison_before_every_instruction() {
    survives_stress("nonlocal.c", &[Target::Glibc, Target::GlibcDynamic, Target::Musl32]);
}
