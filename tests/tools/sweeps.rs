//! A sweep gives what `compare` would, point by point, whatever becomes of the other points.

use std::process::Command;

use serde_json::Value;

use crate::common::{Folder, Run, repository};
use crate::sweeps_support::*;

/// A collection's results, with nothing that says where in a grid they lie.
fn bare_results(collection: &Value) -> Vec<Value> {
    let mut results = collection["results"].as_array().unwrap().clone();
    results.iter_mut().for_each(|it| drop(it.as_object_mut().unwrap().remove("point")));
    results
}

#[test]
fn each_point_is_the_result_that_compare_gives() {
    let folder = grid(
        r#"designs = ["dtt", "partitioned-cache", "hetero-tags+paper.rhai"]
        machine = "arm920t"
        prices = "papers-180nm"
        set.l1d.size = ["4K", 8192]
        [program.mine]
        path = "guest"
        args = ["data"]
        stdin = "input"
        env = ["MORE=700"]
        roi = "work""#,
    );
    folder.write("data", "some data");
    folder.write("input", "some input");
    folder.write("paper.rhai", std::fs::read(repository("examples/policies/paper.rhai")).unwrap());
    // From another folder, since the file's paths and the guest's are relative to the file.
    let elsewhere = Folder::new();
    let run = elsewhere.frugal("sweep --json all.json", folder.path("grid.toml"), "").succeeded();
    let swept = json(&elsewhere, "all.json");

    let (mut expected, mut table) = (Vec::new(), String::new());
    for size in ["4K", "8K"] {
        let options = format!(
            "compare --json one.json --machine arm920t --prices papers-180nm --set l1d.size={size} \
             --env MORE=700 --roi work --with dtt --with partitioned-cache --with hetero-tags+paper.rhai"
        );
        let mut command = folder.frugal_command(&options, "guest", "data");
        table = Run::of(&mut command, b"some input").succeeded().stderr;
        std::fs::remove_file(folder.path("trace")).unwrap();
        expected.extend(bare_results(&json(&folder, "one.json")));
    }
    assert_eq!(expected.len(), 14);
    assert!(bare_results(&swept) == expected);
    let axes = serde_json::json!([["program", "mine"], ["l1d.size", "8K"], ["design", "baseline"]]);
    assert_eq!(swept["results"][7]["point"], axes);

    // `Design against aims-at that-alone net whole-machine`
    let compared = rows(&table).into_iter().find(|row| row.starts_with("dtt baseline")).unwrap();
    let [.., part, alone, _, whole] = compared.split(' ').collect::<Vec<_>>()[..] else { panic!() };
    let row = rows(&run.stdout).into_iter().find(|row| row.starts_with("mine 8K dtt ")).unwrap();
    assert!(row.contains(&format!("J {whole} {part} {alone} ")), "{row}\n{compared}");
}

#[test]
fn designs_that_share_a_profile_get_the_plans_that_they_would_alone() {
    let designs = ["dtt", "static-tags", "shared-pages", "shared-segments"];
    let folder = grid(&format!("programs = 'lu'\ndesigns = {designs:?}\nmax_instructions = 1e6"));
    let run = sweep(&folder, "--json all.json").ended_with(124);
    assert!(run.stdout.contains("stopped at the limit"), "{}", run.stdout);
    let swept = bare_results(&json(&folder, "all.json"));
    for design in designs {
        let options = format!("compare --json one.json --max-instructions 1e6 --with {design}");
        folder.frugal(&options, "lu", "").ended_with(124);
        assert!(
            swept.contains(bare_results(&json(&folder, "one.json")).last().unwrap()),
            "{design}"
        );
    }
}

#[test]
fn cases_vary_settings_together_and_a_clock_can_be_chosen() {
    let folder = grid(
        "programs = 'guest'
        set = { cores = 1, clock = 'cycles', l1d.ways = 2 }
        [[case]]
        name = 'short'
        set = { l1i.line = 16, l1d.line = 16 }
        [[case]]
        name = 'long'
        set = { l1i.line = 64, l1d.line = 64, l1d.ways = [1, 4] }",
    );
    sweep(&folder, "--json all.json").succeeded();
    let swept = json(&folder, "all.json");
    let expected = ["guest short 2 baseline", "guest long 1 baseline", "guest long 4 baseline"];
    assert_eq!(points(&swept, "results"), expected);
    let options = "--cores 1 --set l1i.line=64 --set l1d.line=64 --set l1d.ways=4";
    assert!(bare_results(&swept)[2] == folder.measure(options, "guest", "").1.0);
}

#[test]
fn guests_leave_no_trace_and_do_not_meet() {
    // Each guest fails if it finds the file that it makes.
    let folder = grid("programs = 'guest'\nset.seed = [1, 2, 3, 4, 5, 6]");
    std::fs::create_dir(folder.path("tmp")).unwrap();
    let mut command = folder.frugal_command("sweep --jobs 4", "grid.toml", "");
    let run = Run::of(command.env("TMPDIR", folder.path("tmp")), b"").succeeded();
    assert_eq!(run.stderr, "frugal: points: 6 run\n");
    assert!(!run.stdout.contains("from the guest"));
    assert_eq!(names(&folder, ""), ["grid.points", "grid.toml", "guest", "tmp"]);
    assert_eq!(names(&folder, "tmp"), [""; 0]);
}

#[test]
fn failed_points_show_their_cause_and_are_tried_again() {
    let folder = grid(
        "programs = ['absent', 'crashes', 'needy', 'expected', 'guest']
        [program]
        crashes = { path = 'guest', args = ['crash'] }
        needy = { path = 'guest', args = ['need'] }
        expected = { path = 'guest', args = ['need'], status = 3 }
        [[case]]
        name = 'a'
        [[case]]
        name = 'b'
        programs = 'guest'
        designs = ['dtt+arithmetic-translation', 'hetero-tags']
        [[case]]
        name = 'c'
        programs = 'guest'
        set.l1d.ways = 3",
    );
    let run = sweep(&folder, "--json all.json").ended_with(125).said(&["4 run, 5 failed"]);
    let causes = [
        ("absent a baseline", "no such file or benchmark"),
        ("crashes a baseline", "SIGSEGV"),
        ("needy a baseline", "exited with status 3"),
        ("guest b dtt+arithmetic-translation", "cannot be combined"),
        ("guest c baseline", "impossible geometry"),
    ];
    for (point, cause) in causes {
        let is_it = |row: &String| row.starts_with(point) && row.contains(cause);
        assert!(rows(&run.stdout).iter().any(is_it), "{point}: {}", run.stdout);
    }
    assert_eq!(points(&json(&folder, "all.json"), "failures"), causes.map(|(point, _)| point));

    folder.write("needed", "");
    // The one that was expected to miss the file no longer does.
    sweep(&folder, "").ended_with(125).said(&["1 run, 3 from the store, 5 failed"]);
    let quiet = sweep(&folder, "--quiet").said(&["crashes, a, baseline: ", "SIGSEGV"]);
    assert_eq!(quiet.stdout, "");
}

#[test]
fn a_violation_is_a_result_that_sets_the_status() {
    let folder = grid("programs = 'fir'\ndesigns = 'dynamic-tags:paper'\nset.cores = 1");
    let run = sweep(&folder, "").ended_with(123);
    assert!(rows(&run.stdout)[2].contains("violations: "), "{}", run.stdout);
    sweep(&folder, "").ended_with(123).said(&["points: 2 from the store\n"]);
}

#[test]
fn the_warnings_of_compare_are_given_once() {
    let folder =
        grid("programs = 'guest'\nset = { dtt.tlb_ways = 2, seed = [1, 2] }\nroi = 'abort'");
    let run = sweep(&folder, "").succeeded().said(&[
        "`dtt.tlb_ways` has no effect without its mechanism",
        "guest, seed=1, baseline and 1 more: warning: `abort` was never called",
    ]);
    assert_eq!(run.stderr.matches("warning").count(), 2, "{}", run.stderr);
}

#[test]
fn beyond_its_budget_the_output_has_no_sites_but_the_store_does() {
    let folder = grid("programs = 'guest'\nset.seed = [1, 2, 3]");
    sweep(&folder, "--json whole.json").succeeded();
    let whole = bare_results(&json(&folder, "whole.json"));
    let budget = whole[0]["sites"].as_array().unwrap().len() * 3 / 2;
    sweep(&folder, &format!("--json cut.json --max-sites {budget}")).said(&["of 2 points"]);
    let cut = bare_results(&json(&folder, "cut.json"));
    assert!(cut[0] == whole[0]);
    assert_eq!(cut[2]["sites"], serde_json::json!([]));
    assert_eq!(cut[2]["energy_pj"], whole[2]["energy_pj"]);
    let file = cut[2]["warnings"][0].as_str().unwrap().rsplit(' ').next().unwrap();
    let annotated = folder.frugal("annotate --function work", file, "").succeeded();
    assert!(annotated.stdout.contains("cells[n * 67 % 4096]++"), "{}", annotated.stdout);
}

#[test]
fn the_other_exports_have_every_point() {
    let folder = grid("programs = ['guest', 'absent']\nset.l1d.ways = [1, 2]");
    sweep(&folder, "--csv all.csv --folded all.folded --html all.html").ended_with(125);
    assert!(folder.read("all.html").contains("absent: no such file or benchmark"));
    let mut sheet = csv::Reader::from_path(folder.path("all.csv")).unwrap();
    let heads = sheet.headers().unwrap().clone();
    let axes = ["program", "l1d.ways"].map(|axis| heads.iter().position(|it| it == axis).unwrap());
    let rows =
        sheet.records().map(|row| axes.map(|at| row.as_ref().unwrap()[at].to_owned()).join(" "));
    assert_eq!(rows.collect::<Vec<_>>(), ["guest 1", "guest 2", "absent 1", "absent 2"]);
    assert_eq!(folder.read("all.folded").matches(";main;work ").count(), 2);
}

#[test]
fn what_cannot_be_written_is_refused_before_the_run() {
    let folder = grid("programs = 'guest'");
    sweep(&folder, "--json nowhere/all.json").refused(&["nowhere/all.json: cannot be written"]);
    sweep(&folder, "--csv grid.toml").refused(&["the sweep file would be lost"]);
    sweep(&folder, "--store guest").refused(&["guest: cannot be written", "--store"]);
    assert_eq!(names(&folder, ""), ["grid.toml", "guest"]);
}

#[test]
fn a_closed_pipe_is_quiet_and_loses_nothing() {
    let folder = grid("programs = 'guest'");
    for (options, said) in [("--list", ""), ("--json all.json", "frugal: points: 1 run\n")] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = folder.frugal_command(&format!("sweep {options}"), "grid.toml", "");
        let output = command.stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), said.as_bytes()));
    }
    assert_eq!(points(&json(&folder, "all.json"), "results"), ["guest baseline"]);
}

#[test]
fn a_terminal_gets_progress_with_no_colour_and_names_stay_text() {
    let folder = grid("[program.\"red\\u001b[31m\"]\npath = 'guest'");
    let mut script = Command::new("script");
    script.args(["-qec", "stty cols 80 rows 24; \"$FRUGAL\" sweep grid.toml", "/dev/null"]);
    script.env("FRUGAL", env!("CARGO_BIN_EXE_frugal")).env("TERM", "xterm");
    let shown = Run::of(script.current_dir(folder.path("")), b"").succeeded().stdout;
    assert!(shown.contains("/1 points, ") && shown.contains("red\u{fffd}[31m"), "{shown}");
    let last_letter = |code: &str| code.chars().find(char::is_ascii_alphabetic);
    assert!(shown.split('\x1b').skip(1).all(|code| last_letter(code) != Some('m')), "{shown:?}");
}
