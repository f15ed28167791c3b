//! A guest's own kernel, driving the mechanisms.

use crate::common::{Folder, Measured};
use crate::{WIDTHS, firmware};

const KERNELS: [&str; 2] = ["example-kernel.rv64", "example-kernel.rv32"];

/// What guest/kernel/task.c computes, summed over the cores.
fn checksum(cores: u32) -> String {
    let task = |id: u32| {
        let (mut samples, mut state) = ([0u32; 7 * 1024], id + 1);
        for n in (0..48).flat_map(|_| 0..7 * 1024) {
            state = state.wrapping_mul(5).wrapping_add(samples[n] >> 3).wrapping_add(n as u32);
            samples[n] = state;
        }
        state
    };
    format!("example-kernel: checksum {:08x}\n", (0..cores).map(task).fold(0, u32::wrapping_add))
}

#[test]
fn the_example_kernel_saves_tag_and_translation_energy_with_no_violation() {
    for kernel in KERNELS {
        let (run, all) =
            Folder::new().boot("--cores 4 --compare --with dtt+dynamic-tags", kernel, b"");
        assert_eq!(run.succeeded().stdout, checksum(4));
        let results = all.list("results");
        let (baseline, own) = (&results[0], &results[2]);
        assert_eq!((own.text("design"), own.number("violation_count")), ("dtt+dynamic-tags", 0));
        for part in ["data_translation", "tags", "total"] {
            assert!(own.energy(part) < baseline.energy(part), "{part}");
        }
        // Each task loads and stores each sample in each round. A load that is referred is made
        // again, as are all referrals but those of fetches.
        let accesses = 4 * 2 * 48 * 7 * 1024;
        assert_eq!(own.counter("dtt.hits"), accesses + own.counter("hart.referrals") - 4);
        // Seven pages come in, and six move.
        assert_eq!(own.counter("dtt.writes"), 4 * (7 + 6));
        assert!(
            own.0["modes"]["supervisor"]["instructions"].as_u64()
                > baseline.0["modes"]["supervisor"]["instructions"].as_u64()
        );
    }
}

#[test]
fn it_gives_a_violation_when_an_update_is_left_out() {
    for kernel in KERNELS {
        for (word, kind) in [("no-tag-update", "wrong-line"), ("no-dtt-update", "wrong-frame")] {
            let options =
                format!("--cores 2 --with dtt+dynamic-tags --append {word} --max-instructions 2e6");
            let (run, result) = Folder::new().boot(&options, kernel, b"");
            run.ended_with(123).said(&[kind, " in task (task.c:"]);
            assert!(result.list("violations").iter().all(|it| it.text("kind") == kind));
        }
    }
}

#[test]
fn it_is_sound_on_other_machines_and_on_both_paths() {
    let machines = [
        "--with dtt:on-demand+dynamic-tags --set itlb.entries=1 --set dtt.tlb_entries=1 --set l1d.size=2K",
        "--with dynamic-tags --set l1d.size=128K --set l1d.ways=2 --set dtlb.entries=2 --stacks",
        "--with dtt+stream-registers",
        "--with serial-snooping",
        "--with region-coherence --set l2.private=true",
        "--with directory",
        "--with supplier-prediction",
    ];
    for options in machines {
        let (run, _) = Folder::new().boot(&format!("--cores 2 {options}"), KERNELS[1], b"");
        assert!(!run.stderr.contains("did nothing"));
        assert_eq!(run.succeeded().stdout, checksum(2), "{options}");
    }
    let [fast, plain] = [true, false].map(|shortcuts| {
        let options = format!("--cores 3 --with dtt+dynamic-tags --max-instructions 2500000 --set shortcuts={shortcuts}");
        Folder::new().boot(&options, KERNELS[0], b"").1
    });
    assert!(fast.0["sites"] == plain.0["sites"] && fast.0["cycles"] == plain.0["cycles"]);
}

#[test]
fn segments_and_static_tags_are_open_to_a_guest_too() {
    let cases = [
        (
            "arithmetic-translation",
            "segments",
            "2 300",
            "arithmetic-translation.additions",
            "wrong-frame",
        ),
        ("static-tags", "tags", "48 300", "static-tags.l1d.lookups", "wrong-line"),
    ];
    for (target, (mechanism, choice, output, counter, kind)) in
        WIDTHS.into_iter().flat_map(|it| cases.map(|case| (it, case)))
    {
        let boot = |prefix: &str| {
            Folder::new().boot(
                &format!("--with {mechanism} --append {prefix}{choice}"),
                firmware("translation", target),
                b"",
            )
        };
        let (run, result): (_, Measured) = boot("");
        assert_eq!((run.succeeded().stdout.as_str(), result.counter(counter)), (output, 200));
        assert_eq!(boot("wrong-").0.ended_with(123).said(&[kind]).stdout, output);
    }
}

#[test]
fn a_mechanism_with_no_driver_is_refused_with_the_reason() {
    let (folder, plain) = (Folder::new(), firmware("hosted", WIDTHS[0]));
    for mechanism in
        ["hetero-tags", "partitioned-cache", "shared-pages", "interval-page-table", "low-power"]
    {
        folder
            .frugal(&format!("boot --with {mechanism} --kernel"), KERNELS[0], "")
            .refused(&["needs the kernel model", "no guest can drive it: "]);
    }
    folder
        .frugal("boot --with static-tags --kernel", KERNELS[0], "")
        .refused(&["`static-tags`", "FRUGAL_DRIVES"]);
    folder.frugal("boot --with dtt --kernel", &plain, "").refused(&["no image has a driver"]);
    folder
        .boot("--with dtt --has-drivers", &plain, b"")
        .0
        .ended_with(42)
        .said(&["`dtt` did nothing"]);
}
