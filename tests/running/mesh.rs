//! Programs on the mesh.

use crate::common::{Folder, Measured, Run, Target, assert_near, build, measure, repository};

#[test]
fn threaded_benchmarks_print_what_they_print_under_qemu() {
    let folder = Folder::new();
    for (name, arguments) in [("fft", "1"), ("lu", "1"), ("radix", "1"), ("pipeline", "1")] {
        for (tiles, width, target) in [(16, "rv64", Target::Bare64), (64, "rv32", Target::Bare32)] {
            let name = format!("{name}.{width}");
            let mut qemu = folder.oracle(target, &repository("guest/elf").join(&name));
            let expected = Run::of(qemu.arg(arguments), b"").succeeded().stdout;
            let (run, result) =
                folder.measure(&format!("--machine mesh-{tiles}"), &name, arguments);
            let run = run.succeeded();
            assert_eq!((run.stdout, run.stderr.as_str()), (expected, ""), "{name}");
            assert!(result.counter("mesh.supplied_by_caches") > 100, "{name}");
        }
    }
}

#[test]
fn atomics_locks_and_signals_work_while_cores_wait() {
    let folder = Folder::new();
    for (name, target, options) in [
        ("atomics.c", Target::Glibc, "--machine mesh-36 --set quantum=1"),
        (
            "atomics.c",
            Target::Musl32,
            "--machine mesh-16 --set l1i.size=32 --set l1i.ways=1 --cores 4",
        ),
        ("pthreads.c", Target::Glibc, "--machine mesh-16 --set kernel.timeslice=2000 --cores 3"),
    ] {
        let program = build(name, target, &[]);
        let expected = Run::of(&mut folder.oracle(target, &program), b"");
        let run = folder.frugal(&format!("run -q {options}"), program, "").succeeded();
        assert_eq!(run.stdout, expected.succeeded().stdout, "{name} {options}");
    }
}

#[test]
fn the_kernel_can_act_while_a_core_waits_and_its_copies_take_their_time() {
    for (name, options, expected) in [
        ("os/exec_by_thread.c", "", Some("read 5: hello\n")),
        ("os/slow_write.c", "", Some("after the copy\n")),
        // An id comes back to a core with its old root, after another core had it with another.
        ("os/exec.c", "--with hetero-tags", None),
    ] {
        let program = build(name, Target::Glibc, &[]);
        let run = Folder::new().frugal(&format!("run -q --machine mesh-16 {options}"), program, "");
        let printed = run.succeeded().stdout;
        assert!(expected.is_none_or(|expected| printed == expected), "{name}: {printed}");
    }
}

#[test]
fn every_line_that_is_brought_in_was_a_miss() {
    for options in ["", "--set l2.private=true"] {
        let result = measure(
            &format!("--machine mesh-16 {options}"),
            build("atomics.c", Target::Glibc, &[]),
            "",
        );
        assert!(result.counter("mesh.upgrades") > 1000);
        assert!(
            result.counter("l1d.fills").abs_diff(result.counter("l1d.misses"))
                <= result.counter("mesh.lines_lost")
        );
    }
}

#[test]
fn a_lone_core_s_cycles_are_its_instructions_and_its_stalls_on_either_clock() {
    for clock in ["cycles", "instructions"] {
        let result =
            measure(&format!("--machine mesh-16 --no-roi --set clock={clock}"), "fir", "1");
        let busy = result.number("instructions") + result.counter("kernel.instructions");
        assert_eq!(result.number("cycles"), busy + result.counter("core.stall_cycles"), "{clock}");
        assert!(result.counter("core.stall_cycles") > result.counter("mesh.miss_cycles"));
    }
}

#[test]
fn contention_lengthens_misses_and_the_run_unless_each_request_has_the_mesh_to_itself() {
    let run = |options: &str| {
        let result =
            measure(&format!("--machine mesh-16 --set mesh.width=2 {options}"), "fft", "1");
        let mean = result.counter("mesh.miss_cycles") as f64 / result.counter("mesh.misses") as f64;
        (mean, result.number("cycles"))
    };
    // A second plane shortens no trip. It can only relieve the first.
    let [one, two] = ["", "--set mesh.planes=2"].map(run);
    assert!(one.0 > 1.05 * two.0 && one.1 > two.1, "{one:?} {two:?}");
    let alone = run("--set clock=instructions");
    assert!(one.0 > 1.1 * alone.0, "{one:?} {alone:?}");
}

#[test]
fn the_network_s_energy_is_its_events_and_goes_to_the_instructions_that_miss() {
    let options = "--machine mesh-16 --set mesh.planes=2 --set mesh.split=data --set mesh.width=8 \
        --set mesh.plane1.width=16";
    let result = measure(options, "fft", "1");
    let prices = &result.0["prices"]["event_pj"];
    let price = |name: &str| prices[name]["network"].as_f64().unwrap();
    // A flit has 7 bits beside it, with its credit. The crossbar's wires are half as long at 64 bits.
    assert_near(price("mesh.plane0.links"), 71.0 * 0.09, "a narrow link");
    assert_near(price("mesh.plane1.crossbars"), 128.0 * 0.032, "a wide crossbar");
    assert_near(price("mesh.plane0.crossbars"), 64.0 * 0.016, "a narrow one");
    let mut priced = 0.0;
    for (plane, used) in Measured(result.0["mesh"].clone()).list("planes").iter().enumerate() {
        let name = |event| format!("mesh.plane{plane}.{event}");
        let flits: u64 = used.list("links").iter().map(|link| link.number("flits")).sum();
        assert!(flits > 1000 && flits == result.counter(&name("links")));
        for event in ["buffer_writes", "buffer_reads", "crossbars", "links", "arbitrations"] {
            priced += price(&name(event)) * result.counter(&name(event)) as f64;
        }
    }
    assert_near(result.energy("network"), priced, "the whole network");
    let sites = result.list("sites");
    assert_near(sites.iter().map(|site| site.energy("network")).sum(), priced, "the sites");
    for site in sites.iter().filter(|site| site.number("executed") > 0) {
        assert!(site.energy("network") == 0.0 || site.counter("mesh.misses") > 0, "{site:?}");
    }
}

#[test]
fn a_saved_result_gives_the_same_report_and_can_be_priced_again() {
    let folder = Folder::new();
    let options = "run --machine mesh-36 --set mesh.planes=2 --max-instructions 300000";
    let first = folder.frugal(&format!("{options} --json a.json"), "lu", "");
    let shown = folder.frugal("report a.json", "", "").stdout;
    assert!(
        shown.contains("Links of the 6x6 mesh") && first.stderr.contains(shown.trim()),
        "{shown}"
    );
    folder.frugal(&format!("{options} --prices papers-180nm --json b.json"), "lu", "");
    folder.frugal("report a.json --prices papers-180nm --json c.json", "", "");
    let [b, c] = ["b.json", "c.json"]
        .map(|it| serde_json::from_str::<serde_json::Value>(&folder.read(it)).unwrap());
    assert_eq!((&b["energy_pj"], &b["mesh"]), (&c["energy_pj"], &c["mesh"]));
}

#[test]
fn a_comparison_keeps_the_clock_on_which_requests_meet() {
    let run = Folder::new().frugal("compare --machine mesh-16 --with hetero-tags", "fft", "1");
    run.succeeded().said(&["clock = cycles", "mean miss, cycles", "flits over links"]);
}

#[test]
fn a_wrong_table_is_a_violation_or_a_stall_with_its_cause() {
    let folder = Folder::new();
    let run = folder.frugal("run --machine mesh-16 --set mesh.fault=kept-copy", "lu", "1");
    run.ended_with(123).said(&["violation: stale-data"]);
    let (run, result) = folder.measure("--machine mesh-16 --set mesh.fault=no-unblock", "lu", "1");
    run.ended_with(124).said(&[
        "stopped making progress",
        "in state Busy",
        "has waited since cycle",
    ]);
    assert_eq!(result.text("ending"), "deadlock");
}

#[test]
fn a_network_that_stops_is_reported_with_its_packets_and_buffers() {
    let options = "--machine mesh-16 --set safeguard.channels=false --set mesh.vcs=1 \
        --set mesh.vc_flits=1 --set mesh.home_queue=1";
    let (run, result) = Folder::new().measure(options, "fft", "1");
    run.ended_with(124).said(&[
        "has a full queue",
        "(response, tile",
        "VC 0, 1 of 1 flits",
        "waits for",
    ]);
    assert!(!Measured(result.0["mesh"]["stall"].clone()).list("buffers").is_empty());
}

#[test]
fn what_a_mesh_cannot_do_is_refused() {
    for (options, why) in [
        ("--set mesh.vcs=2", "could deadlock: mesh.vcs is 2 and must be at least 3"),
        ("--set mesh.routing=xy-yx", "could deadlock: mesh.vcs is 4 and must be at least 6"),
        ("--set mesh.columns=5", "16 cores do not fill rows"),
        ("--set mesh.split=data", "needs mesh.planes = 2"),
        ("--set mesh.directory_entries=24", "a power of two of sets"),
        ("--set coherence=update", "must be moesi"),
        ("--set l1d.write=through", "needs l2.private"),
        ("--set l2.line=64", "the mesh needs l2.line to equal l1d.line"),
        ("--set l2.size=64M", "lines in all"),
    ] {
        Folder::new()
            .frugal(&format!("run --machine mesh-16 {options}"), "fir", "")
            .refused(&[why]);
    }
    let folder = Folder::new();
    folder
        .frugal("boot --machine mesh-16 --kernel example-kernel", "", "")
        .refused(&["the mesh needs"]);
    let run = folder.frugal("run -q --set mesh.vcs=8 --max-instructions 10", "fir", "");
    run.said(&["`mesh.vcs` has no effect without a mesh"]);
    let options = "run -q --machine mesh-16 --set latency.bus=1 --set mesh.plane1.mhz=9 --max-instructions 10";
    folder.frugal(options, "fir", "").said(&["`latency.bus` has no effect", "mesh.planes = 1"]);
}
