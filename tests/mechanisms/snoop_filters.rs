//! The snoop filters under the kernel, and the reports on probes and contended lines.

use std::path::PathBuf;

use crate::common::{Folder, Measured, Target, build, measure, symbol};

const OS_DRIVEN: [&str; 2] = ["shared-pages", "shared-segments"];

fn guest() -> PathBuf {
    build("sharing.c", Target::Glibc, &[])
}

fn dropped(result: &Measured) -> f64 {
    let [done, dropped] = ["snoop.probes", "snoop.dropped"].map(|name| result.counter(name));
    assert_eq!(done + dropped, 3 * result.counter("bus.requests"));
    dropped as f64 / (done + dropped) as f64
}

/// The kinds of violation, of which a run that has any must say so by its status.
fn violations(options: &str, scene: &str) -> Vec<String> {
    let (run, result) = Folder::new().measure(options, guest(), scene);
    let kinds: Vec<_> =
        result.list("violations").iter().map(|it| it.text("kind").to_owned()).collect();
    run.ended_with(if kinds.is_empty() { 0 } else { 123 });
    kinds
}

#[test]
fn most_probes_among_four_processes_are_dropped_with_no_hints() {
    let cases = [
        ("shared-pages:no-profile", 0.8),
        ("shared-segments:no-profile", 0.8),
        ("hetero-tags+shared-pages:no-profile", 0.8),
        ("low-power", 0.8),
        ("stream-registers", 0.5),
        ("region-coherence", 0.5),
    ];
    for (design, least) in cases {
        let share = dropped(&measure(&format!("--with {design}"), guest(), "processes"));
        assert!(share >= least, "{design} drops {share}");
    }
}

#[test]
fn independent_programs_probe_nothing_and_miss_as_the_baseline_does() {
    let folder = Folder::new();
    let program =
        |(core, name)| format!("[[program]]\npath = '{name}'\nargs = ['1']\ncores = [{core}]\n");
    folder.write(
        "four.toml",
        (0..).zip(["fir", "sha256", "dct", "adpcm"]).map(program).collect::<String>(),
    );
    let run = |with| {
        folder.measure(&format!("--set clock=instructions {with} --workload four.toml"), "", "").1
    };
    let plain = run("");
    for with in ["--with shared-pages", "--with shared-segments --set shared-segments.arenas=false"]
    {
        let result = run(with);
        assert_eq!(
            [result.counter("snoop.probes"), result.counter("snoop.dropped")],
            [0, plain.counter("snoop.probes")]
        );
        for name in ["l1d.misses", "bus.requests", "l2.accesses", "dtlb.misses"] {
            assert_eq!(result.counter(name), plain.counter(name), "{name}");
        }
    }
}

#[test]
fn within_one_process_only_a_profile_or_hints_let_probes_be_dropped() {
    let plain = measure("", guest(), "threads");
    for filter in OS_DRIVEN {
        let run = |variant, scene| measure(&format!("--with {filter}{variant}"), guest(), scene);
        let unaided = run(":no-profile", "threads");
        assert!(dropped(&unaided) < 0.05 && unaided.energy("snoop") > plain.energy("snoop"));
        assert!(dropped(&run("", "threads")) > 0.9);
        for scene in ["threads private", "threads pairs"] {
            let hinted = run(":no-profile:trusted", scene);
            assert!(dropped(&hinted) > 0.9 && hinted.counter("sharing.hint_calls") >= 4);
        }
    }
    assert!(
        dropped(&measure(
            "--with shared-pages:no-profile",
            build("sharing.c", Target::Musl32, &[]),
            "threads pairs"
        )) > 0.9
    );
}

#[test]
fn a_wrong_hint_or_plan_costs_traps_if_guarded_and_is_a_violation_if_trusted() {
    for filter in OS_DRIVEN {
        let guarded = measure(&format!("--with {filter}:no-profile"), guest(), "threads wrong");
        assert_eq!(guarded.counter("sharing.guard_traps"), 4);
        assert_eq!(
            violations(&format!("--with {filter}:no-profile:trusted"), "threads wrong")[0],
            "missed-snoop"
        );

        let folder = Folder::new();
        folder
            .frugal(&format!("plan -o plan --with {filter}"), guest(), "threads")
            .succeeded()
            .said(&["pages that not every"]);
        let run = |variant| {
            folder.measure(
                &format!("--plan plan --with {filter}{variant}"),
                guest(),
                "threads strays",
            )
        };
        let (guarded, result) = run("");
        guarded.succeeded();
        assert!(result.counter("sharing.guard_traps") >= 4 && dropped(&result) > 0.9);
        run(":trusted").0.ended_with(123).said(&[
            "missed-snoop",
            "did not probe core",
            "sharing.c:",
        ]);
    }
}

#[test]
fn a_plan_names_each_threads_pages_and_a_bad_one_is_refused_with_its_line() {
    let folder = Folder::new();
    folder.frugal("plan -o plan --with shared-pages", guest(), "threads").succeeded();
    let (text, first) = (folder.read("plan"), symbol(&guest(), "slices") / 4096);
    let plan: toml::Table = text.parse().unwrap();
    for thread in 1..4 {
        let entries = plan["sharing"].as_array().unwrap().iter();
        let own: Vec<_> = entries.filter(|entry| entry["threads"] == vec![thread].into()).collect();
        let start = first + 16 * thread as u64;
        assert!(
            own[0]["runs"]
                .as_array()
                .unwrap()
                .contains(&format!("image {start}..{}", start + 16).into())
        );
    }
    let line = format!("plan:{}", text.lines().count() + 1);
    for (entry, why) in [
        ("threads = [63]\nruns = []", "0 to 62"),
        ("threads = []\nruns = []", "0 to 62"),
        ("program = 9\nthreads = [1]\nruns = []", "does not list"),
        ("threads = [1]\nruns = ['stack 0..1']", "main-stack"),
    ] {
        folder.write("plan", format!("{text}[[sharing]]\n{entry}\n"));
        folder
            .frugal("run --plan plan --with shared-pages", guest(), "threads")
            .refused(&[&line, why]);
    }
}

#[test]
fn the_checker_fires_without_each_safeguard() {
    let cases = [
        ("sharing.sticky", "switches"),
        ("sharing.purge.migration", "migrates 4"),
        ("sharing.purge.frame", "forks"),
        ("sharing.kernel_probes", "reuses"),
    ];
    for (filter, (safeguard, scene)) in
        OS_DRIVEN.into_iter().flat_map(|filter| cases.map(|case| (filter, case)))
    {
        let with = format!("--with {filter}:no-profile --set shared-segments.arenas=false");
        let found = violations(&format!("{with} --set {safeguard}=false"), scene);
        assert!(found.contains(&"missed-snoop".to_owned()), "{filter} without {safeguard}");
    }
    assert_ne!(
        violations("--with shared-pages:no-profile --set shared-pages.shootdown=false", "threads"),
        [""; 0]
    );
}

#[test]
fn every_scene_is_sound_on_every_kind_of_cache() {
    let scenes = [
        "switches",
        "migrates 12",
        "forks",
        "reuses",
        "regions check",
        "threads wrong",
        "nonsense",
    ];
    let machines = [
        "",
        "--with hetero-tags",
        "--with hetero-tags --set l1d.size=256K --set coherence=moesi",
        "--set l2.private=true --set coherence=moesi",
        "--set l1d.write=through --set kernel.allocator=scatter",
    ];
    for (filter, machine) in
        OS_DRIVEN.into_iter().flat_map(|filter| machines.map(|machine| (filter, machine)))
    {
        for scene in scenes {
            assert_eq!(
                violations(&format!("--with {filter}:no-profile {machine}"), scene),
                [""; 0],
                "{filter} {machine} {scene}"
            );
        }
    }
}

#[test]
fn running_out_of_ids_or_segments_costs_probes_and_nothing_else() {
    let run = |filter: &str, setting: &str| {
        let result = measure(
            &format!(
                "--set clock=instructions --with {filter}:no-profile --set {filter}.{setting}"
            ),
            guest(),
            "regions",
        );
        (result.counter("snoop.probes"), result.counter("sharing.merges"))
    };
    let [one, three, seven, fifteen] =
        [1, 2, 3, 4].map(|bits| run("shared-pages", &format!("id_bits={bits}")));
    assert!(
        one.0 > three.0 && three.0 > seven.0 && seven.0 > fifteen.0,
        "{one:?} {three:?} {seven:?} {fifteen:?}"
    );
    assert!(seven.1 > 0 && fifteen.1 == 0);
    let [one, many] =
        [1, 16].map(|segments| run("shared-segments", &format!("segments={segments}")));
    assert!(one.0 > many.0 && one.1 > 0 && many.0 == fifteen.0, "{one:?} {many:?} {fifteen:?}");
}

#[test]
fn the_kernels_work_grows_only_in_step_with_the_regions() {
    for filter in OS_DRIVEN {
        let steps = |regions| {
            let result = measure(
                &format!("--with {filter}:no-profile"),
                guest(),
                &format!("crowd {regions}"),
            );
            result
                .list("sites")
                .iter()
                .find(|site| site.text("function") == "[kernel: snoop filter]")
                .unwrap()
                .counter("kernel.steps")
        };
        assert!(steps(1000) < 5 * steps(250), "{filter}");
    }
}

#[test]
fn migration_brings_purges_that_can_cost_more_than_the_filter_saves() {
    let run = |with, moves| {
        measure(&format!("--set clock=instructions {with}"), guest(), &format!("migrates {moves}"))
    };
    let [still, some, many] = [0, 4, 12].map(|moves| run("--with shared-pages", moves));
    assert_eq!([&still, &some, &many].map(|it| it.counter("sharing.purges.migration")), [0, 4, 11]);
    assert!(
        still.counter("l1d.misses") < some.counter("l1d.misses")
            && some.counter("l1d.misses") < many.counter("l1d.misses")
    );
    assert!(many.energy("total") > run("", 12).energy("total"));
}

#[test]
fn contended_lines_tell_true_sharing_from_false() {
    for machine in ["", "--set coherence=update", "--set l2.private=true", "--with hetero-tags"] {
        let result = measure(&format!("--contention {machine}"), guest(), "contends");
        let line = |name| {
            let found = result
                .list("contended_lines")
                .into_iter()
                .find(|line| line.number("address") == symbol(&guest(), name));
            let line = found.expect(name);
            assert!(line.list("users").iter().all(|user| user.text("variable").starts_with(name)));
            [line.number("true_sharing"), line.number("false_sharing")]
        };
        // Each of 200 turns but the first two finds that the other thread has taken the line.
        assert_eq!([line("m"), line("message")], [[0, 198], [99, 0]], "{machine}");
    }
    // As a mangled type, that name would be `unsigned long`.
    let said =
        ["in m: false sharing", "in message: true sharing", "m+1", "take_turns", "sharing.c:"];
    Folder::new().frugal("run --contention", guest(), "contends").succeeded().said(&said);
}

#[test]
fn looking_for_contention_changes_no_count_and_needs_no_hit_path() {
    let [plain, quick, slow] = ["", "--contention", "--contention --set shortcuts=false"]
        .map(|options| measure(options, "pipeline", "1"));
    assert!(plain.0["sites"] == quick.0["sites"] && plain.list("contended_lines").is_empty());
    assert!(
        quick.0["contended_lines"] == slow.0["contended_lines"]
            && !quick.list("contended_lines").is_empty()
    );
}

#[test]
fn probes_are_charged_to_the_instruction_that_caused_them() {
    let result = measure("--with stream-registers", guest(), "contends");
    let probes = |list: Vec<Measured>, of: fn(&Measured) -> u64| list.iter().map(of).sum::<u64>();
    assert_eq!(
        probes(result.list("snoops_by_core"), |core| core.number("probes")),
        result.counter("snoop.probes")
    );
    assert_eq!(
        probes(result.list("snoops_by_core"), |core| core.number("dropped")),
        result.counter("snoop.dropped")
    );
    // The store to the message takes it from the reader in all rounds but the first.
    let is_it = |site: &&Measured| {
        site.text("file").ends_with("sharing.c") && site.counter("snoop.invalidations") == 99
    };
    let sites = result.list("sites");
    let store = sites.iter().find(is_it).expect("the store");
    assert!(store.counter("snoop.ideal_probes") >= 99 && store.energy("snoop") > 0.0);
}

#[test]
fn reports_set_the_probes_beside_the_ideal_and_a_mechanism_beside_its_own_bus() {
    let folder = Folder::new();
    let run = folder.frugal("run --with directory", guest(), "contends").succeeded();
    run.said(&[
        "dropped",
        "done in vain",
        "of an ideal filter",
        "for walks and the kernel",
        "links crossed",
    ]);
    let designs = "compare --with serial-snooping --with supplier-prediction:paper --with region-coherence:paper";
    let run = folder.frugal(designs, guest(), "contends").succeeded();
    assert!(!run.stderr.contains("warning"), "{}", run.stderr);
    run.said(&["probes done in vain", " tree ", " tree-early ", " snoop-fetches-moesi "]);
}

#[test]
fn what_cannot_be_built_is_refused_with_the_reason() {
    for (options, why) in [
        ("--with shared-pages --set coherence=update", "data lines"),
        ("--with hetero-tags --set l2.private=true", "physical addresses"),
        ("--with region-coherence --set region-coherence.region=96", "power of two"),
        ("--with region-coherence --set region-coherence.entries=12", "4 ways"),
        ("--with stream-registers:registers:snoop-caches", "drops nothing"),
        ("--set l2.private=true --set l2.line=64", "l2.line to equal l1d.line"),
        ("--set l2.private=true --set l2.size=64M", "lines in all"),
        ("--with directory --set l1i.line=64", "l1i.line to equal"),
    ] {
        Folder::new().frugal(&format!("run {options}"), "fir", "").refused(&[why]);
    }
}
