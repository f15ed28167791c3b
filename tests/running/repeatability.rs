//! Nothing but the program, its input and the design decides a count.

use std::ffi::OsStr;

use crate::common::{Folder, Measured, Target, build};

fn assert_same_counts(a: &Measured, b: &Measured, case: &str) {
    for key in ["counters", "cycles", "instructions", "violations", "status", "tag_widths"] {
        assert_eq!(a.0[key], b.0[key], "{key}: {case}");
    }
    for (a, b) in a.list("sites").iter().zip(b.list("sites")) {
        assert_eq!(*a, b, "{case}");
    }
}

fn both_paths_agree(options: &str, program: impl AsRef<OsStr>, arguments: &str) {
    let run = |shortcuts| {
        let options = format!("{options} --max-instructions 2500000 --set shortcuts={shortcuts}");
        Folder::new().measure(&options, &program, arguments).1
    };
    let (fast, plain) = (run(true), run(false));
    assert!(plain.number("instructions") > 10_000);
    assert_same_counts(&fast, &plain, &format!("{options} {:?}", program.as_ref()));
}

const TINY: &str = "--set l1i.size=256 --set l1i.line=16 --set l1d.size=1K --set l2.size=4K --set itlb.entries=2 \
                    --set dtlb.entries=4 --set quantum=37 --set kernel.timeslice=3000";

#[test]
fn the_fast_and_the_plain_path_count_alike_on_benchmarks() {
    both_paths_agree("", "mixed", "");
    both_paths_agree("--fast", "pipeline", "");
    both_paths_agree("--with dtt+dynamic-tags --set cost.trap=0 --set cost.step=0", "lu", "");
    both_paths_agree(
        &format!("{TINY} --with dynamic-tags --set cost.trap=0 --set cost.step=0"),
        "dct.rv32",
        "",
    );
    both_paths_agree("--with dtt", "fft.rv32", "");
    both_paths_agree("--with dtt:on-demand --cores 2 --set clock=instructions", "pipeline", "");
    both_paths_agree(
        &format!("{TINY} --set l1d.replacement=random --set dtlb.replacement=fifo"),
        "radix",
        "1 6",
    );
    both_paths_agree("--set l1d.write=through --roi six_step_fft", "fft", "");
}

#[test]
fn the_fast_and_the_plain_path_count_alike_on_awkward_programs() {
    for name in ["selfmod.c", "atomics.c", "memory.c", "pthreads.c"] {
        both_paths_agree(TINY, build(name, Target::Glibc, &[]), "");
        both_paths_agree(
            "--with dtt --cores 3 --memory 256K",
            build(name, Target::Musl32, &[]),
            "",
        );
    }
}

#[test]
fn the_fast_and_the_plain_path_count_alike_on_the_mesh() {
    let tiny = "--machine mesh-16 --set l1i.size=128 --set l1d.size=1K --set l2.size=4K --set dtlb.entries=4";
    both_paths_agree("--machine mesh-16 --set mesh.jitter=9", "radix", "");
    both_paths_agree(tiny, build("atomics.c", Target::Glibc, &[]), "");
    both_paths_agree(
        &format!("{tiny} --set l2.private=true"),
        build("selfmod.c", Target::Musl32, &[]),
        "",
    );
}

#[test]
fn the_fast_and_the_plain_path_find_the_same_violations() {
    both_paths_agree("--set safeguard.snoop=false", "pipeline", "");
    both_paths_agree("--with dynamic-tags:paper --set l1i.size=512 --set cost.trap=0", "mixed", "");
    both_paths_agree(
        "--set safeguard.shootdown=false --memory 256K",
        build("memory.c", Target::Glibc, &[]),
        "",
    );
}

#[test]
fn the_host_folder_and_environment_change_nothing() {
    let program = std::fs::read(build("pthreads.c", Target::Glibc, &[])).unwrap();
    let run = |folder_name: &str, padding: usize| {
        let folder = Folder::new();
        std::fs::create_dir(folder.path(folder_name)).unwrap();
        let path = folder.write(&format!("{folder_name}/program"), &program);
        let mut command = folder.frugal_command("run --with dtt --json ../result.json", path, "");
        command.current_dir(folder.path(folder_name)).env("PADDING", "x".repeat(padding));
        crate::common::Run::of(&mut command, b"").succeeded();
        folder.read("result.json")
    };
    assert!(run("a", 1) == run("a-folder-with-a-much-longer-name-than-the-other", 999));
}

#[test]
fn compared_designs_see_the_very_same_execution() {
    let folder = Folder::new();
    folder
        .frugal(
            "compare --with dtt --with dtt:on-demand --json all.json",
            build("atomics.c", Target::Glibc, &[]),
            "",
        )
        .succeeded();
    let results = Measured(serde_json::from_str(&folder.read("all.json")).unwrap()).list("results");
    let executed = |result: &Measured| {
        let sites = result.list("sites").into_iter().filter(|site| site.number("executed") > 0);
        sites.map(|site| (site.number("address"), site.number("executed"))).collect::<Vec<_>>()
    };
    assert_eq!(
        results.iter().map(|result| result.text("design")).collect::<Vec<_>>(),
        ["baseline", "dtlb-16", "dtt", "dtt:on-demand"]
    );
    assert!(
        results[2].counter("kernel.hot_spot_entries") > 0
            && results[2].number("cycles") != results[0].number("cycles")
    );
    assert!(results.iter().all(|result| executed(result) == executed(&results[0])));
}

#[test]
fn a_result_holds_all_that_is_needed_to_run_it_again() {
    let folder = Folder::new();
    let (_, first) = folder.measure(
        "--machine xscale --cores 2 --set l1d.replacement=random --set seed=5 --with dtt:on-demand",
        "lu",
        "",
    );
    let settings = first.0["config"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(key, value)| format!("{key} = {value}\n"));
    folder.write(
        "again.toml",
        format!("with = {}\n{}", first.0["mechanisms"], settings.collect::<String>()),
    );
    assert_eq!(
        folder
            .measure("--machine again.toml", first.0["programs"][0]["name"].as_str().unwrap(), "")
            .1,
        first
    );
}
