//! Callgrind files, CSV and folded stacks, read by callgrind_annotate, pandas and flamegraph.pl.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::common::{Folder, Measured, Run, Target, assert_near, build, build_text, tool};

const FLAMEGRAPH: &str = "/usr/share/perl5/Devel/NYTProf/flamegraph.pl";

fn calls(target: Target) -> PathBuf {
    build("calls.c", target, &["-fno-optimize-sibling-calls"])
}

fn sum(result: &Measured, function: &str, figure: impl Fn(&Measured) -> f64) -> f64 {
    result.list("sites").iter().filter(|site| site.text("function") == function).map(figure).sum()
}

fn executed(result: &Measured, function: &str) -> f64 {
    sum(result, function, |site| site.number("executed") as f64)
}

fn stacks(folder: &Folder) -> BTreeMap<String, f64> {
    let entry = |line: &str| {
        let (stack, weight) = line.rsplit_once(' ').unwrap();
        (stack.to_owned(), weight.parse().unwrap())
    };
    folder.read("stacks").lines().map(entry).collect()
}

/// What callgrind_annotate shows of one event. It must have no complaint.
fn annotated(folder: &Folder, event: &str, options: &str) -> String {
    let mut command = folder.command("callgrind_annotate");
    command.args(["--threshold=100", &format!("--show={event}"), &format!("--sort={event}")]);
    let run = Run::of(command.args(options.split_whitespace()).arg("profile"), b"").succeeded();
    assert_eq!(run.stderr, "");
    run.stdout
}

#[track_caller]
fn cost(listing: &str, key: &str) -> f64 {
    let line = listing
        .lines()
        .find(|line| line.contains(key))
        .unwrap_or_else(|| panic!("{key}: {listing}"));
    line.split_whitespace().next().unwrap().replace(',', "").parse().unwrap()
}

/// The value of a Python expression, in which `table` is a CSV file as pandas reads it.
fn pandas(folder: &Folder, expression: &str) -> Value {
    let script = format!(
        "import json, pandas\ntable = pandas.read_csv('table.csv')\nprint(json.dumps({expression}, default=int))"
    );
    let run = Run::of(folder.command(tool("python")).args(["-W", "error", "-c", &script]), b"");
    serde_json::from_str(&run.succeeded().stdout).unwrap()
}

#[test]
fn callgrind_annotate_finds_the_functions_lines_and_calls() {
    let folder = Folder::new();
    let (_, result) = folder.measure("--stacks --callgrind profile", calls(Target::Glibc), "");
    let own = annotated(&folder, "Ir", "--auto=yes");
    assert_eq!(cost(&own, "PROGRAM TOTALS"), result.number("instructions") as f64);
    assert_eq!(cost(&own, "calls.c:leaf"), executed(&result, "leaf"));
    let on_line =
        |site: &Measured| (site.number("executed") * u64::from(site.number("line") == 13)) as f64;
    assert_eq!(cost(&own, "sink = n;"), sum(&result, "leaf", on_line));
    assert!(own.contains("calls.c:leaf (30x)") && own.contains("calls.c:heavy (1x)"), "{own}");

    let inclusive = annotated(&folder, "Ir", "--inclusive=yes --auto=no");
    let under_heavy = executed(&result, "heavy") + executed(&result, "leaf") * 30.0 / 55.0;
    assert_eq!(cost(&inclusive, "calls.c:heavy"), under_heavy);

    let energy = annotated(&folder, "DataTranslation", "--auto=no");
    let spent = sum(&result, "leaf", |site| site.energy("data_translation"));
    assert!((cost(&energy, "calls.c:leaf") - 1000.0 * spent).abs() < 10.0, "{energy}");
}

#[test]
fn each_chain_of_calls_has_its_own_share_on_both_widths() {
    for target in [Target::Glibc, Target::GlibcDynamic, Target::Musl32] {
        let folder = Folder::new();
        let (_, result) = folder.measure("--fast --folded stacks", calls(target), "");
        let (stacks, each) = (stacks(&folder), executed(&result, "leaf") / 55.0);
        let under = |end: &str| stacks.iter().find(|(stack, _)| stack.ends_with(end)).expect(end);
        for (end, times) in [
            (";main;light;leaf", 10.0),
            (";main;heavy;leaf", 30.0),
            (";main;after_jump;leaf", 5.0),
            (";handler;in_handler;leaf", 5.0),
            (";thread;in_thread;leaf", 5.0),
        ] {
            assert_eq!(*under(end).1, times * each, "{end} for {target:?}");
        }
        assert!(
            under("in_handler;leaf").0.contains(";main;")
                && !under("in_thread;leaf").0.contains("main")
        );
        assert!(
            stacks.keys().all(|stack| stack.matches(";deep").count() <= 3),
            "recursion is folded"
        );
        assert_eq!(stacks.values().sum::<f64>(), result.number("instructions") as f64);
    }
}

#[test]
fn following_calls_changes_no_count() {
    let cases = [
        ("--with dtt+dynamic-tags", "lu".into()),
        ("--with low-power", calls(Target::GlibcDynamic)),
    ];
    for (options, program) in cases {
        let [plain, followed, stepped] =
            ["", "--stacks", "--stacks --set shortcuts=false"].map(|more| {
                Folder::new()
                    .measure(&format!("{options} {more} --max-instructions 2e6"), &program, "")
                    .1
            });
        for key in ["cycles", "sites", "timeline"] {
            assert!(
                plain.0[key] == followed.0[key] && plain.0[key] == stepped.0[key],
                "{key}: {options}"
            );
        }
        assert!(plain.0["stacks"].is_null() && followed.0["stacks"] == stepped.0["stacks"]);
    }
}

#[test]
fn a_flame_graph_has_all_the_energy_with_the_kernels_under_its_cause() {
    let folder = Folder::new();
    let (_, result) = folder.measure("--folded stacks", calls(Target::Glibc), "");
    let (all, total) = (stacks(&folder), result.energy("total"));
    assert!((all.values().sum::<f64>() - total).abs() < all.len() as f64);
    assert!(all.keys().any(
        |stack| stack.contains("pthread_create") && stack.ends_with(";[kernel: system calls]")
    ));
    let run = Run::of(folder.command("perl").args([FLAMEGRAPH, "--countname=pJ", "stacks"]), b"")
        .succeeded();
    let shown = run.stdout.split("<title>all (").nth(1).unwrap().split(' ').next().unwrap();
    assert_eq!(shown.replace(',', "").parse::<f64>().unwrap(), all.values().sum::<f64>());
    assert!(run.stderr.is_empty() && run.stdout.contains("<title>heavy ("));

    folder.frugal("report result.json --folded stacks --weight tags", "", "").succeeded();
    assert!(
        (stacks(&folder).values().sum::<f64>() - result.energy("tags")).abs() < all.len() as f64
    );
    folder.measure("", calls(Target::Glibc), "");
    folder.frugal("report result.json --folded stacks", "", "").succeeded().said(&["--stacks"]);
    assert_eq!(
        stacks(&folder)["calls;leaf"],
        sum(&result, "leaf", |site| site.energy("total")).round()
    );
}

#[test]
fn pandas_gets_the_figures_of_each_design_with_their_types() {
    let folder = Folder::new();
    folder
        .frugal("compare --with hetero-tags --json all.json --csv table.csv", "fir", "")
        .succeeded();
    let all = Measured(serde_json::from_str(&folder.read("all.json")).unwrap()).list("results");
    for (rows, executed) in
        [("sites", "executed"), ("functions", "executed"), ("runs", "instructions")]
    {
        if rows != "sites" {
            folder
                .frugal(&format!("report all.json --csv table.csv --csv-rows {rows}"), "", "")
                .succeeded();
        }
        let columns =
            format!("table.groupby('design')[['total_pj', 'dtlb.lookups', '{executed}']]");
        let read = pandas(
            &folder,
            &format!("[{columns}.sum().to_dict('index'), str(table['leakage_pj'].dtype)]"),
        );
        assert_eq!(read[1], "float64");
        for result in &all {
            let sums = &read[0][result.text("design")];
            assert_near(sums["total_pj"].as_f64().unwrap(), result.energy("total"), rows);
            assert_eq!(
                [&sums["dtlb.lookups"], &sums[executed]],
                [result.counter("dtlb.lookups"), result.number("instructions")]
            );
        }
    }
}

#[test]
fn names_are_demangled_and_stay_text() {
    let names = [
        ("_ZN5outer5inner3runEid", "outer::inner::run(int, double)"),
        ("_ZN4core3fmt5write17h0123456789abcdefE", "core::fmt::write"),
        ("_RNvNtCs1234_7mycrate3foo3bar", "mycrate::foo::bar"),
        ("=cmd|' /C calc'!A0", "=cmd|' /C calc'!A0"),
        ("(7) a;b,c\u{1b}[2J", "(7) a;b,c\u{fffd}[2J"),
    ];
    let calls: String = names.iter().map(|(name, _)| format!("call \"{name}\"\n")).collect();
    let bodies: String = names.iter().map(|(name, _)| format!("\"{name}\": nop\nret\n")).collect();
    let source = format!(".globl _start\n_start: {calls}li a7, 93\necall\n{bodies}");
    let folder = Folder::new();
    let options = "run --json result.json --callgrind profile --csv table.csv --folded stacks";
    let run =
        folder.frugal(options, build_text("names.s", &source, Target::Bare64, &[]), "").succeeded();
    let listing = folder.frugal("annotate result.json --top 0", "", "").succeeded().stdout;
    let (profile, stacks) = (annotated(&folder, "Ir", "--auto=no"), stacks(&folder));
    let cells = pandas(&folder, "list(table['function'].unique())");
    for (_, name) in names {
        assert!(listing.contains(name), "{name}");
        assert_eq!(cost(&profile, &format!(":{name} [")), 2.0);
        assert!(stacks.contains_key(&format!("_start;{}", name.replace(';', ":"))), "{name}");
        let cell = if name.starts_with('=') { format!("'{name}") } else { name.to_owned() };
        assert!(cells.as_array().unwrap().contains(&json!(cell)), "{name}: {cells}");
    }
    assert!(![run.stderr, listing, profile].concat().contains('\u{1b}'));
}
