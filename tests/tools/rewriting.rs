//! `frugal rewrite`, with QEMU as the judge of what it writes.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::common::{Folder, Run, Target, build_text, repository};

pub const BENCHMARKS: [&str; 11] =
    ["adpcm", "dct", "fft", "fir", "lu", "matmul", "mixed", "pipeline", "radix", "sha256", "sor"];

/// What the profile does not reach is left to other arguments.
const WORDS: &str = r#"
#include <math.h>
#include <regex.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static jmp_buf back;
static int order(const void *a, const void *b) { return strcmp(a, b); }

int main(int argc, char **argv) {
    static char words[4000][40];
    int count = atoi(argv[1]);
    regex_t pattern;
    if (regcomp(&pattern, argv[2], REG_EXTENDED)) return 3;
    for (int n = 0; n < count; n++) snprintf(words[n], 40, argv[3], exp(n % 37) * sin(n));
    qsort(words, count, 40, order);
    if (setjmp(back)) return puts("done") < 0;
    for (int n = 0; n < count; n++)
        if (!regexec(&pattern, words[n], 0, 0, 0)) printf("%5d %a\n", n, strtod(words[n], 0));
    longjmp(back, argc);
}
"#;

const THROWING: &str = r#"
#include <iostream>
#include <map>
#include <stdexcept>
#include <string>

int main(int, char **argv) {
    std::map<std::string, long> seen;
    for (long n = 1, last = std::stol(argv[1]); n < last; n++) try {
        seen[std::to_string(n * n % 1009)] += std::stoi(std::string(n % 13, '7'));
    } catch (const std::logic_error &error) {
        seen[error.what()] += n;
    }
    for (auto &[word, sum] : seen) std::cout << word << ' ' << sum << '\n';
}
"#;

/// The integer registers' imbalance before and after, and its bound.
fn imbalances(report: &Run) -> [f64; 3] {
    let line = report.stderr.lines().find(|line| line.starts_with("  imbalance  ")).unwrap();
    let figures = line.split_whitespace().skip(1).map(|word| word.parse().unwrap());
    figures.collect::<Vec<f64>>().try_into().unwrap()
}

/// Profiles on the first of `inputs`, and runs both programs on all.
fn rewrite(options: &str, program: &Path, target: Target, inputs: &[&str]) -> Run {
    let (folder, original) = (Folder::new(), std::fs::read(program).unwrap());
    let report =
        folder.frugal(&format!("rewrite -o new {options}"), program, inputs[0]).succeeded();
    let (new, [before, after, bound]) = (folder.path("new"), imbalances(&report));
    assert!(bound <= after && after < before, "{program:?}: {}", report.stderr);
    assert_eq!(report.stdout, "");
    assert!(std::fs::read(program).unwrap() == original);
    assert_eq!(new.metadata().unwrap().len(), original.len() as u64);
    assert_ne!(new.metadata().unwrap().permissions().mode() & 0o100, 0);
    for input in inputs {
        let [old, new] = [program, &new]
            .map(|it| Run::of(folder.oracle(target, it).args(input.split(' ')), b"").succeeded());
        assert!(!old.stdout.is_empty() && old.stdout == new.stdout, "{program:?} {input}");
    }
    report
}

fn benchmarks(width: &str, target: Target, options: &str) {
    for name in BENCHMARKS {
        rewrite(options, &repository(&format!("guest/elf/{name}.{width}")), target, &["1", "3"]);
    }
}

#[test]
fn rv64_benchmarks_do_the_same_with_less_imbalance() {
    benchmarks("rv64", Target::Bare64, "");
}

#[test]
fn rv32_benchmarks_do_the_same_with_less_imbalance_among_eight_partitions() {
    benchmarks("rv32", Target::Bare32, "--set heat.partitions=8");
}

#[test]
fn a_static_glibc_or_musl_program_does_the_same_on_other_inputs() {
    let inputs = ["300 1.*2 %f", "4000 ^-?(1|23)+[.e] %.17g", "900 [a-f]{2} %#30a", "0 x %e"];
    for target in [Target::Glibc, Target::Musl32] {
        rewrite("", &build_text("words.c", WORDS, target, &[]), target, &inputs)
            .said(&["  main, ", "it makes a call like setjmp"]);
    }
}

#[test]
fn shared_libraries_stay_as_they_are() {
    let (folder, program) =
        (Folder::new(), build_text("words.c", WORDS, Target::GlibcDynamic, &[]));
    let report = folder.frugal("rewrite -o new", &program, "50 1 %f").succeeded();
    let report = report.said(&["link statically", "linkage stubs"]);
    // The table's header has no name, so it would be listed by its address.
    assert!(!report.stderr.contains("\n  0x"), "{}", report.stderr);
    let [old, new] = [program, folder.path("new")].map(|it| {
        Run::of(folder.oracle(Target::GlibcDynamic, &it).args(["90", "2", "%g"]), b"").succeeded()
    });
    assert_eq!(old.stdout, new.stdout);
}

#[test]
fn exceptions_still_find_their_handlers() {
    let program = build_text("throwing.cpp", THROWING, Target::Glibc, &[]);
    rewrite("", &program, Target::Glibc, &["100", "3000"]).said(&["exceptions land in it"]);
}

#[test]
fn the_report_agrees_with_runs_of_both_programs() {
    let folder = Folder::new();
    let [before, after, _] =
        imbalances(&folder.frugal("rewrite -o sha256.rv64", "sha256", "1").succeeded());
    let [old, new] = ["sha256", "./sha256.rv64"].map(|it| folder.measure("", it, "1").1);
    for key in ["instructions", "cycles", "counters", "energy_pj"] {
        assert_eq!(old.0[key], new.0[key], "{key}");
    }
    let figures = [(old, before), (new, after)].map(|(result, reported)| {
        let file = &result.0["registers"][0];
        let accesses = |n: usize| ["reads", "writes"].map(|key| file[key][n].as_f64().unwrap());
        let weights = [0, 8, 16, 24].map(|n| (n..n + 8).flat_map(accesses).sum::<f64>());
        let (total, most) = (weights.iter().sum::<f64>(), weights.into_iter().fold(0.0, f64::max));
        assert!((4.0 * most / total - 1.0 - reported).abs() < 1e-3);
        (total, (0..4).map(|n| file["steady_c"][n].as_f64().unwrap()).fold(0.0, f64::max))
    });
    assert!(figures[0].0 == figures[1].0 && figures[1].1 < figures[0].1, "{figures:?}");
}

#[test]
fn nothing_is_written_if_the_new_program_behaves_otherwise() {
    let text = ".globl _start\n_start: li a5, 999; 1: addi a5, a5, -1; bgez a5, 1b
        li a0, 1; lla a1, _start; li a2, 8; li a3, 0; li a4, 0; li a5, 0; li a7, 64; ecall
        li a0, 0; li a7, 93; ecall; 2: j 2b\n";
    let (folder, program) = (Folder::new(), build_text("own_code.s", text, Target::Bare64, &[]));
    folder.write("old", "kept");
    for output in ["new", "old"] {
        folder
            .frugal(&format!("rewrite -o {output}"), &program, "")
            .refused(&["nothing was written", "writes other output"]);
    }
    assert!(!folder.path("new").exists() && folder.read("old") == "kept");
}

#[test]
fn what_cannot_be_rewritten_is_refused() {
    let (folder, bytes) = (Folder::new(), std::fs::read(repository("guest/elf/fir.rv64")).unwrap());
    std::os::unix::fs::symlink(folder.write("program", &bytes), folder.path("link")).unwrap();
    for output in ["program", "./link"] {
        folder
            .frugal(&format!("rewrite -o {output}"), "./program", "")
            .refused(&["program itself"]);
    }
    assert!(std::fs::read(folder.path("program")).unwrap() == bytes);
    std::fs::set_permissions(folder.path("program"), Permissions::from_mode(0o755)).unwrap();
    folder.write("script", format!("#!{}\n", folder.path("program").display()));
    folder.write("text", "words");
    let crashing =
        build_text("crash.s", ".globl _start\n_start: ld a0, (zero)\n", Target::Bare64, &[]);
    folder.frugal("rewrite -o new", "./script", "").refused(&["a script"]);
    folder.write("embedded", [&bytes[..48], &[bytes[48] | 8], &bytes[49..]].concat());
    folder.frugal("rewrite -o new", "./embedded", "1").refused(&["16 registers"]);
    folder.frugal("rewrite -o new", "./text", "").refused(&["not an ELF"]);
    folder.frugal("rewrite -o new", crashing, "").refused(&["SIGSEGV"]);
    folder.frugal("rewrite -o new --machine low-power", "fir", "").refused(&["no mechanisms"]);
    folder.frugal("rewrite -o absent/new", "fir", "").refused(&["cannot be written"]);
    assert!(!folder.path("new").exists());
}
