//! The built-in benchmarks pass their own checks, and print what they print under QEMU.

use crate::common::{Folder, Run, Target, measure, repository};

#[test]
fn every_benchmark_runs_on_both_widths_with_the_dtt() {
    let folder = Folder::new();
    let listed = folder.frugal("list benchmarks", "", "").succeeded().stdout;
    let names: Vec<_> =
        listed.lines().skip(1).filter_map(|line| line.split_whitespace().next()).collect();
    // The example kernel is there too.
    assert_eq!(2 * (names.len() + 1), std::fs::read_dir(repository("guest/elf")).unwrap().count());
    for name in names {
        for (width, target) in [("rv32", Target::Bare32), ("rv64", Target::Bare64)] {
            let name = format!("{name}.{width}");
            let expected =
                Run::of(&mut folder.oracle(target, &repository("guest/elf").join(&name)), b"")
                    .succeeded();
            let (run, result) = folder.measure("--with dtt", &name, "");
            let run = run.succeeded();
            assert_eq!((run.stdout, run.stderr.as_str()), (expected.stdout, ""), "{name}");
            assert!(result.counter("dtt.hits") > 0, "{name}");
        }
    }
}

#[test]
fn threaded_benchmarks_use_every_core_up_to_64() {
    for (name, cores) in [("fft", 1), ("lu.rv32", 7), ("radix", 64)] {
        let result = measure(&format!("--cores {cores}"), name, "");
        let others = cores - 1;
        assert_eq!(
            result.counter("snoop.probes"),
            result.counter("bus.requests") * others,
            "{name}"
        );
        assert_eq!(result.counter("snoop.invalidations") > 1000, others > 0, "{name}");
    }
}

#[test]
fn more_threads_than_cores_are_preempted_and_migrate() {
    let result = measure("--cores 2 --set kernel.timeslice=5000", "lu", "1 7");
    assert!(result.counter("kernel.preemptions") > 0 && result.counter("kernel.migrations") > 0);
}

/// The sizes are those in Zhou and Petrov's section 8.
#[test]
fn the_presets_have_the_published_geometry() {
    for (machine, size, entries) in [("xscale", 32768, 32), ("arm920t", 16384, 64)] {
        let result = measure(&format!("--machine {machine}"), "fir", "");
        assert_eq!(result.0["config"]["l1d.size"], size);
        assert_eq!(result.0["config"]["dtlb.entries"], entries);
    }
}

/// The one exception is a page of the file that two segments map, at addresses of two colours.
#[test]
fn frames_are_coloured_when_a_way_is_larger_than_a_page() {
    let miscoloured = |allocator| {
        let options = format!("--machine xscale --set kernel.allocator={allocator}");
        measure(&options, "radix", "").counter("kernel.miscoloured_pages")
    };
    assert!(miscoloured("auto") <= 1 && miscoloured("scatter") > 10);
}
