//! Every mechanism, alone and in pairs, under a guest that keeps changing its mappings.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::common::{Folder, Measured, Run, Target, build};

/// Hot-spots for every loop that the guest spends time in, whether they pay or not.
const FREE: &str = "--set cost.trap=0 --set cost.step=0 --set cost.register=0 --set cost.fault=0";
/// Machines that swap, preempt and recycle process ids.
const BUSY: &str = "--cores 2 --memory 900K --set kernel.timeslice=30000 --set kernel.asids=2";
const AWKWARD: &str = "--cores 3 --memory 2M --set kernel.timeslice=9000 --set kernel.asids=3 \
    --set kernel.allocator=scatter --set l1d.ways=1 --set l1i.size=2K --set dtlb.entries=8 --set quantum=97";
const THROUGH: &str = "--set l1d.write=through --set kernel.allocator=contiguous";

const SOUND_VARIANTS: [&str; 17] = [
    "dtt:on-demand",
    "arithmetic-translation:sat-4",
    "hetero-tags:tlb",
    "hetero-tags:no-latch",
    "dynamic-tags:grow-only",
    "static-tags:btr",
    "static-tags:utr:flush",
    "static-tags:encoder",
    "static-tags:encoder:flush",
    "interval-page-table:eager",
    "interval-page-table:three-classes:dedicated",
    "partitioned-cache:window",
    "shared-pages:no-profile+stream-registers:hamming+serial-snooping:sssfst",
    "shared-segments+region-coherence:paper:skip-tags:direct-loads",
    "hetero-tags+shared-segments+stream-registers+supplier-prediction:both",
    "dtt+shared-pages+directory",
    "hetero-tags+static-tags:encoder+tag-allocator+interval-page-table:eager",
];

/// The guest, with a plan that gives every mechanism work.
struct Stress {
    program: PathBuf,
    arguments: String,
    /// What the host's Linux makes of the same source.
    expected: String,
    plan: String,
}

fn library(target: Target) -> String {
    build("stress_library.c", target, &["-shared", "-fPIC"]).display().to_string()
}

/// No partition pays for so many switches, so each segment's instructions are given one.
fn add_partitions(plan: &str) -> String {
    let mut plan: toml::Table = plan.parse().unwrap();
    for hot_spot in plan["hot_spot"].as_array_mut().unwrap() {
        let segments = hot_spot.get("arithmetic-translation").and_then(toml::Value::as_array);
        let slices = (0..).zip(segments.into_iter().flatten()).map(|(n, segment)| {
            let (offset, trailing) = (256 + 16 * n, segment["instructions"].clone());
            toml::toml! { offset = offset lines = 16 trailing = trailing }
        });
        let slices: Vec<_> =
            [toml::toml! { offset = 0 lines = 256 }].into_iter().chain(slices).collect();
        hot_spot.as_table_mut().unwrap().insert("partitioned-cache".to_owned(), slices.into());
    }
    plan.to_string()
}

impl Stress {
    /// The plan is made with another seed than is run.
    fn new(target: Target, seed: u32, rounds: u32) -> Self {
        let (folder, program) = (Folder::new(), build("stress.c", target, &[]));
        let arguments = |seed, host: bool| match target {
            Target::GlibcDynamic => {
                format!("{seed} {rounds} {}", library(if host { Target::Host } else { target }))
            }
            _ => format!("{seed} {rounds}"),
        };
        let mut oracle = folder.oracle(Target::Host, &build("stress.c", Target::Host, &[]));
        let expected =
            Run::of(oracle.args(arguments(seed, true).split(' ')), b"").succeeded().stdout;
        folder
            .frugal(&format!("plan --output plan {FREE}"), &program, &arguments(0, false))
            .succeeded();
        Self {
            program,
            arguments: arguments(seed, false),
            expected,
            plan: add_partitions(&folder.read("plan")),
        }
    }

    fn run(&self, options: &str, design: &str) -> (Run, Measured) {
        let folder = Folder::new();
        folder.write("plan", &self.plan);
        let plan = if takes_plan(design) { "--plan plan" } else { "" };
        let (run, result) = folder.measure(
            &format!("{plan} {options} --with {design}"),
            &self.program,
            &self.arguments,
        );
        assert_eq!(run.stdout, self.expected, "{options} --with {design}: {}", run.stderr);
        (run, result)
    }

    /// Every mechanism in `design` must have had work, or there would be a warning.
    #[track_caller]
    fn sound(&self, options: &str, design: &str) -> Measured {
        let (run, result) = self.run(options, design);
        let idle = run.stderr.contains("nothing");
        assert!(run.status == 0 && !idle, "{options} --with {design}: {}", run.stderr);
        result
    }
}

fn takes_plan(design: &str) -> bool {
    let planned = ["dtt", "arithmetic", "ic-tags", "partitioned", "shared-", "low-power"];
    design
        .split('+')
        .any(|name| !name.contains("no-profile") && planned.iter().any(|it| name.contains(it)))
}

static RV64: LazyLock<Stress> = LazyLock::new(|| Stress::new(Target::GlibcDynamic, 1, 24));
/// Shorter, for the tests that make many runs or slow ones.
static BRIEF64: LazyLock<Stress> = LazyLock::new(|| Stress::new(Target::GlibcDynamic, 1, 8));
static BRIEF32: LazyLock<Stress> = LazyLock::new(|| Stress::new(Target::Musl32, 2, 8));

/// The first word of each line of a list that `keep` accepts.
fn listed(topic: &str, keep: impl Fn(&str) -> bool) -> Vec<String> {
    let text = Folder::new().frugal(&format!("list {topic}"), Path::new(""), "").succeeded().stdout;
    let lines = text.lines().skip(1).filter(|line| keep(line));
    lines.filter_map(|line| line.split_whitespace().next().map(str::to_owned)).collect()
}

fn mechanisms() -> Vec<String> {
    listed("mechanisms", |_| true).into_iter().filter(|name| !name.contains(':')).collect()
}

/// The allocator cannot be had alone.
fn runnable(design: String) -> String {
    let lacks_tags = design.contains("tag-allocator") && !design.contains("ic-tags");
    if lacks_tags { design + "+static-tags" } else { design }
}

fn singles() -> impl Iterator<Item = String> {
    mechanisms().into_iter().map(runnable).chain(SOUND_VARIANTS.map(str::to_owned))
}

#[test]
fn every_mechanism_survives_swapping_and_migration() {
    for design in singles() {
        let result = RV64.sound(BUSY, &design);
        for counter in [
            "swap_outs",
            "migrations",
            "preemptions",
            "copies_on_write",
            "signals",
            "asid_recycles",
        ] {
            assert!(result.counter(&format!("kernel.{counter}")) > 0, "{design}: no {counter}");
        }
    }
}

#[test]
fn every_mechanism_survives_odd_machines_on_rv32() {
    for design in singles() {
        BRIEF32.sound(AWKWARD, &design);
        BRIEF32.sound(THROUGH, &design);
    }
}

/// Checks every other pair, from the first or the second.
fn half_of_the_pairs(half: usize, stress: &Stress, machine: &str) {
    let (names, refused) = (mechanisms(), listed("pairs", |line| line.contains("Refused")));
    assert!(names.len() == 18 && !refused.is_empty());
    for (n, one) in names.iter().enumerate() {
        for other in names.iter().skip(n + 1 + half).step_by(2) {
            let pair = format!("{one}+{other}");
            if refused.contains(&pair) {
                let run =
                    Folder::new().frugal(&format!("run --with {other} --with {one}"), "fir", "");
                run.refused(&[one, other, "cannot be combined: "]);
            } else {
                stress.sound(machine, &runnable(pair));
            }
        }
    }
}

#[test]
fn every_other_pair_is_sound_on_rv32_or_is_refused_as_the_list_says() {
    half_of_the_pairs(0, &BRIEF32, AWKWARD);
}

#[test]
fn every_remaining_pair_is_sound_on_rv64_or_is_refused_as_the_list_says() {
    half_of_the_pairs(1, &BRIEF64, BUSY);
    RV64.sound(
        &format!("{BUSY} --set dynamic-tags.caches=l1i --set static-tags.caches=l1d"),
        "dynamic-tags+static-tags",
    );
}

#[test]
fn the_hit_path_changes_no_count_under_any_mechanism() {
    let unsound = [
        "hetero-tags:paper",
        "static-tags:paper",
        "arithmetic-translation:paper",
        "partitioned-cache:paper",
        "shared-pages:paper",
        "stream-registers:paper",
    ];
    for (n, design) in singles().chain(unsound.map(str::to_owned)).enumerate() {
        let (stress, options) = [(&BRIEF32, AWKWARD), (&BRIEF64, BUSY), (&BRIEF32, THROUGH)][n % 3];
        let [fast, plain] = [true, false]
            .map(|on| stress.run(&format!("{options} --set shortcuts={on}"), &design).1);
        for key in ["counters", "cycles", "tag_widths", "violations", "sites"] {
            let differs = |(name, count): &(&String, &serde_json::Value)| {
                plain.0["counters"][name] != **count
            };
            let counters: Vec<_> =
                fast.0["counters"].as_object().unwrap().iter().filter(differs).collect();
            assert!(
                fast.0[key] == plain.0[key],
                "{design} on {options}: {key} differ: {counters:?}"
            );
        }
    }
}

#[test]
fn every_protocol_and_private_l2s_survive_on_both_paths() {
    let private = "--set l2.private=true --set l2.size=8K";
    let cases = [
        ("--set coherence=moesi", "hetero-tags+shared-pages"),
        ("--set coherence=update", "hetero-tags+shared-segments+stream-registers"),
        ("--set coherence=update --set interconnect=tree", "partitioned-cache+stream-registers"),
        ("--set coherence=update --set l1d.write=through", "directory"),
        ("--set bus.snoop_fetches=true --set region-coherence.entries=16", "region-coherence"),
        (&format!("{private} --set coherence=moesi"), "shared-pages+dtt+serial-snooping"),
        (&format!("{private} --set coherence=update"), "dynamic-tags+region-coherence"),
        // These have as many counters as any machine can.
        (
            &format!(
                "{private} --set interconnect=tree --set dynamic-tags.caches=l1i --set static-tags.caches=l1d"
            ),
            "dtt+dynamic-tags+static-tags+tag-allocator+interval-page-table+shared-pages+stream-registers+region-coherence",
        ),
        (&format!("{private} --set l1d.write=through"), "shared-segments+supplier-prediction:stl"),
    ];
    for (n, (options, design)) in cases.into_iter().enumerate() {
        let (stress, machine) = [(&BRIEF32, AWKWARD), (&BRIEF64, BUSY)][n % 2];
        let [fast, plain] = [true, false]
            .map(|on| stress.sound(&format!("{machine} {options} --set shortcuts={on}"), design));
        assert!(fast.0["sites"] == plain.0["sites"], "{options} --with {design}");
    }
}

#[test]
fn every_mechanism_survives_on_the_mesh_or_is_refused_for_a_reason() {
    const MESH: &str =
        "--set interconnect=mesh --set mesh.jitter=20 --set mesh.directory_entries=256";
    let is_of_the_bus = |name: &str| {
        ["shared-", "stream", "region", "serial", "supplier", "directory", "partitioned"]
            .iter()
            .any(|word| name.contains(word))
    };
    let variants =
        ["dtt:on-demand+static-tags:encoder:flush", "hetero-tags:tlb"].map(str::to_owned);
    for (n, design) in mechanisms().into_iter().map(runnable).chain(variants).enumerate() {
        if is_of_the_bus(&design) {
            let run =
                Folder::new().frugal(&format!("run --machine mesh-16 --with {design}"), "fir", "");
            run.refused(&["cannot be on the mesh: "]);
        } else {
            let (stress, machine) = [(&BRIEF32, AWKWARD), (&BRIEF64, BUSY)][n % 2];
            stress.sound(&format!("{machine} {MESH}"), &design);
        }
    }
}

#[test]
fn the_guest_survives_on_16_and_64_tiles() {
    for (stress, machine, design) in [
        (&BRIEF64, "mesh-16", "hetero-tags+static-tags"),
        (&BRIEF32, "mesh-16 --set l2.private=true --set l2.size=8K --set l1d.write=through", "dtt"),
        (&BRIEF32, "mesh-64 --memory 2M", "hetero-tags+inverted-page-table"),
        // This has as many counters as a mesh can.
        (
            &BRIEF64,
            "mesh-64 --set l2.private=true --set mesh.planes=4 --set dynamic-tags.caches=l1i --set static-tags.caches=l1d",
            "dtt+dynamic-tags+static-tags+tag-allocator+interval-page-table",
        ),
    ] {
        stress.sound(&format!("--machine {machine}"), design);
    }
    let (run, _) =
        BRIEF64.run("--machine mesh-16 --set hetero-tags.purge.unmap=false", "hetero-tags");
    run.ended_with(123);
}

#[test]
fn the_checker_fires_without_each_safeguard() {
    let recycling = "--cores 1 --set hetero-tags.pid_bits=1 --set kernel.timeslice=9000";
    let cases = [
        ("hetero-tags", "", "purge.unmap", "wrong-rights"),
        ("hetero-tags", "", "purge.protect", "wrong-rights"),
        ("hetero-tags", "", "purge.fork", "wrong-rights"),
        ("hetero-tags", "", "purge.copy", "wrong-line"),
        ("hetero-tags", BUSY, "purge.reclaim", "wrong-rights"),
        ("hetero-tags", recycling, "purge.recycle", "wrong-line"),
        ("hetero-tags", "--set l1d.size=256K", "purge.kernel_write", "stale-data"),
        ("hetero-tags", "", "kernel_names", "stale-data"),
        ("hetero-tags", "", "snoop_names", "stale-data"),
        ("hetero-tags", "", "marks", "stale-data"),
        ("hetero-tags", "--cores 1", "victim_pids", "wrong-frame"),
        ("hetero-tags", "", "shootdown", "wrong-rights"),
        ("hetero-tags", THROUGH, "clear_latch", "wrong-rights"),
        ("arithmetic-translation", "", "shootdown", "wrong-rights"),
        ("arithmetic-translation", "--cores 1", "reload", "wrong-frame"),
        ("static-tags", "", "guard", "wrong-line"),
        ("static-tags", "", "checked", "wrong-line"),
        ("static-tags", "--cores 1", "clear_on_change", "wrong-line"),
        ("interval-page-table", "", "search_all", "false-fault"),
        ("interval-page-table", "--cores 8", "reload", "false-fault"),
    ];
    let mut silent = Vec::new();
    for (design, options, safeguard, kind) in cases {
        let (run, result) =
            RV64.run(&format!("{options} --set {design}.{safeguard}=false"), design);
        let kinds: Vec<_> =
            result.list("violations").iter().map(|it| it.text("kind").to_owned()).collect();
        if run.status != 123 || !kinds.iter().any(|found| found == kind) {
            silent.push((design, safeguard, kinds.first().cloned()));
        }
        if !["", BUSY].contains(&options) {
            RV64.sound(options, design);
        }
    }
    assert_eq!(silent, []);
    mechanisms().into_iter().map(runnable).for_each(|design| _ = BRIEF64.sound("", &design));
}

#[test]
fn more_seeds_find_nothing_either() {
    let seeds = std::env::var("FRUGAL_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 3..3 + seeds {
        let stress = Stress::new(Target::GlibcDynamic, seed, 24);
        let machine = [AWKWARD, BUSY, THROUGH][seed as usize % 3];
        for design in [
            "low-power",
            "hetero-tags+shared-pages+stream-registers+serial-snooping",
            "arithmetic-translation+static-tags:encoder+interval-page-table:eager",
            "partitioned-cache:window+dynamic-tags+inverted-page-table",
        ] {
            // With some seeds memory is too short for a segment, so a mechanism may be idle here.
            stress.run(&format!("{machine} --set seed={seed}"), design).0.succeeded();
        }
    }
}
