//! Ordinary Linux programs print what they print under QEMU.

use crate::common::{Folder, Run, Target, build};

const INPUT: &[u8] = b"some standard input\nin two lines\n";
const MACHINES: [&str; 5] =
    ["--cores 1", "--cores 2", "--cores 4", "--fast", "--with dtt --cores 3"];

fn agrees_with_qemu(name: &str, target: Target, flags: &[&str]) {
    let program = build(name, target, flags);
    let folder = Folder::new();
    let expected = Run::of(&mut folder.oracle(target, &program), INPUT).succeeded();
    assert!(!expected.stdout.is_empty());
    for machine in MACHINES {
        let folder = Folder::new();
        let run = Run::of(
            &mut folder.frugal_command(&format!("run --quiet {machine}"), &program, ""),
            INPUT,
        )
        .succeeded();
        assert_eq!(run.stdout, expected.stdout, "{name} for {target:?} with {machine}");
        let noise =
            run.stderr.lines().filter(|line| !line.contains("no hot-spot")).collect::<Vec<_>>();
        assert_eq!(noise, [""; 0], "{name} for {target:?} with {machine}");
    }
}

macro_rules! on_both_widths {
    ($($test:ident: $source:literal,)*) => {$(
        #[test]
        fn $test() {
            agrees_with_qemu($source, Target::Glibc, &[]);
            agrees_with_qemu($source, Target::Musl32, &[]);
        }
    )*};
}

on_both_widths! {
    pthreads_synchronise: "pthreads.c",
    eight_threads_pass_a_spin_barrier: "spin_barrier.c",
    contended_atomics_lose_no_update: "atomics.c",
    mappings_split_and_fill_with_zeros: "memory.c",
    modified_code_runs_as_modified: "selfmod.c",
    files_and_standard_input_work: "files.c",
    clocks_advance_and_sleeps_last: "clocks.c",
    libm_is_exact_in_every_rounding_mode: "libm.c",
}

#[test]
fn cxx_threads_and_exceptions_work() {
    agrees_with_qemu("cxx_threads.cpp", Target::Glibc, &[]);
    agrees_with_qemu("cxx_threads.cpp", Target::GlibcDynamic, &[]);
}

#[test]
fn openmp_works() {
    agrees_with_qemu("openmp.c", Target::Glibc, &["-fopenmp"]);
    agrees_with_qemu("openmp.c", Target::GlibcDynamic, &["-fopenmp"]);
}

/// Debian's RV64 glibc has no start file for a static PIE, so this one is musl's.
#[test]
fn a_static_pie_relocates_itself() {
    let program = build("pthreads.c", Target::Musl32, &["-fPIE", "-pie"]);
    assert_eq!(std::fs::read(program).unwrap()[16], 3, "the file is ET_DYN");
    agrees_with_qemu("pthreads.c", Target::Musl32, &["-fPIE", "-pie"]);
}

/// QEMU has no robust lists, so the host is the oracle.
#[test]
fn a_robust_mutex_outlives_its_owner() {
    let folder = Folder::new();
    let expected =
        Run::of(&mut folder.oracle(Target::Host, &build("robust.c", Target::Host, &[])), b"")
            .succeeded();
    for target in [Target::Glibc, Target::Musl32] {
        assert_eq!(
            folder.frugal("run -q", build("robust.c", target, &[]), "").succeeded().stdout,
            expected.stdout
        );
    }
}

/// With a turn of one tick and a slice of a hundred, cores and threads change inside every LR/SC loop.
#[test]
fn atomics_survive_the_shortest_turns() {
    let (folder, program) = (Folder::new(), build("atomics.c", Target::Glibc, &[]));
    let expected = Run::of(&mut folder.oracle(Target::Glibc, &program), b"").succeeded();
    let options =
        "run -q --cores 3 --set quantum=1 --set kernel.timeslice=100 --set clock=instructions";
    assert_eq!(folder.frugal(options, &program, "").succeeded().stdout, expected.stdout);
}
