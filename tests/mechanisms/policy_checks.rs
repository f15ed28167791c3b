//! `frugal check-policy`, on right scripts and on seeded bugs.

use crate::common::{Folder, Run, repository};

/// For the scripts below: the fewest low bits.
const HELPERS: &str = "
    fn separates(tags, mask) { let seen = []; for tag in tags { if (tag & mask) in seen { return false; } seen.push(tag & mask); } true }
    fn fewest(tags) { let mask = 0; while !separates(tags, mask) { mask = mask * 2 + 1; } mask }";

/// Section 3.5 of the paper: the intervals [S mod 2^k, S mod 2^k + L] must not overlap.
const AS_PRINTED: &str = "fn tag_mask(tags, event) {
    let runs = [];
    for tag in tags {
        if runs.len() > 0 && runs[-1][0] + runs[-1][1] == tag { runs[-1][1] += 1; } else { runs.push([tag, 1]); }
    }
    let k = 0;
    while (1 << k) < tags.len() { k += 1; }
    while k < event.tag_bits && overlap(runs, 1 << k) { k += 1; }
    (1 << k) - 1
}
fn overlap(runs, size) {
    for (a, i) in runs { for (b, j) in runs {
        if i < j && a[0] % size <= b[0] % size + b[1] && b[0] % size <= a[0] % size + a[1] { return true; }
    } }
    false
}";

/// Each with a word that its counterexample must have.
const BUGS: [(&str, &str); 10] = [
    (
        "fn init() { this.pages = #{}; }
         fn tag_mask(tags, event) {
             if event.page != () { this.pages[`${event.frame}`] = event.page; }
             let pages = this.pages;
             fewest(tags.map(|tag| pages[`${tag}`]))
         }",
        "touch",
    ),
    (AS_PRINTED, "touch"),
    (
        "fn tag_mask(tags, event) { let mask = 0; while mask + 1 < tags.len() { mask = mask * 2 + 1; } mask }",
        "touch",
    ),
    ("fn tag_mask(tags, event) { fewest(tags) & 0xffff }", "touch"),
    (
        "fn tag_mask(tags, event) { if event.kind == `free` { event.mask / 2 } else { fewest(tags) } }",
        "free",
    ),
    (
        "fn tag_mask(tags, event) { if event.kind == `swap` { event.mask / 2 } else { fewest(tags) } }",
        "swap",
    ),
    (
        "fn tag_mask(tags, event) { if event.kind == `library-unload` { 0 } else { fewest(tags) } }",
        "unload",
    ),
    ("fn tag_mask(tags, event) { if event.cache == `l1d` { fewest(tags) } }", "fetch"),
    (
        "fn init() { this.masks = #{}; }
         fn tag_mask(tags, event) {
             let key = `${event.core} ${event.tid} ${event.cache}`;
             if event.kind != `migration` { this.masks[key] = fewest(tags); }
             if key in this.masks { this.masks[key] } else { 0 }
         }",
        "migrate",
    ),
    (
        "fn init() { this.masks = #{l1i: 0, l1d: 0}; }
         fn tag_mask(tags, event) {
             if event.kind != `switch` { this.masks[event.cache] = fewest(tags); }
             this.masks[event.cache]
         }",
        "switch",
    ),
];

/// The figures in the row of a report that begins with `label`.
fn figures(report: &str, label: &str) -> Vec<f64> {
    let row =
        report.lines().find_map(|line| line.strip_prefix(&format!("  {label}"))).expect(label);
    row.split_whitespace().map(|cell| cell.parse().unwrap()).collect()
}

#[test]
fn the_right_examples_pass_and_rank_as_they_must() {
    let check = |name: &str| {
        let report = Folder::new()
            .frugal("check-policy", repository(&format!("examples/policies/{name}")), "")
            .succeeded()
            .stdout;
        [name, "the paper's algorithm", "the optimum for its tags"]
            .map(|label| figures(&report, label))
    };
    let [scripted, built_in, optimum] = check("paper.rhai");
    assert!(
        scripted[0] == built_in[0]
            && optimum[0] < built_in[0]
            && scripted[1] > 0.0
            && built_in[1] > 0.0
    );
    let [grown, any, allocated] =
        ["grow_only.rhai", "any_bits.rhai", "allocator.rhai"].map(|name| check(name)[0][0]);
    assert!(
        grown > built_in[0] && (optimum[0]..built_in[0]).contains(&any) && allocated < built_in[0]
    );
    check("clean_first.rhai");
}

#[test]
fn each_seeded_bug_is_caught_in_a_few_events() {
    for (bug, word) in BUGS {
        let folder = Folder::new();
        folder.write("bug.rhai", format!("{bug}{HELPERS}"));
        let report = folder.frugal("check-policy bug.rhai", "", "").ended_with(123).stdout;
        assert!(
            report.contains("are equal under mask") && report.contains("wrong-line"),
            "{report}"
        );
        let mut saved: toml::Table = folder.read("bug.failure.toml").parse().unwrap();
        let events = saved["events"].as_array().unwrap().clone();
        assert!(events.len() <= 6 && saved.to_string().contains(word), "{bug}\n{report}");
        let replay = |script: &str| {
            folder.frugal(&format!("check-policy {script} --replay bug.failure.toml"), "", "")
        };
        assert!(report.starts_with(&replay("bug.rhai").ended_with(123).stdout));
        folder.write("right.rhai", format!("fn tag_mask(tags, event) {{ fewest(tags) }}{HELPERS}"));
        replay("right.rhai").succeeded();
        // No event can be left out.
        for gone in 0..events.len() {
            saved["events"] = [&events[..gone], &events[gone + 1..]].concat().into();
            folder.write("bug.failure.toml", saved.to_string());
            replay("bug.rhai").succeeded();
        }
    }
}

#[test]
fn the_printed_overlap_test_accepts_a_run_that_wraps() {
    let folder = Folder::new();
    folder.write("printed.rhai", AS_PRINTED);
    folder.write(
        "wraps.toml",
        "format = 1\nevents = ['touch 0x80107', 'touch 0x80108', 'touch 0x80110']",
    );
    let report = folder
        .frugal("check-policy printed.rhai --replay wraps.toml", "", "")
        .ended_with(123)
        .stdout;
    assert!(report.contains("tags 0x80108 and 0x80110 are equal under mask 0x3"), "{report}");
}

#[test]
fn a_counterexample_keeps_its_machine_and_shows_the_log() {
    let folder = Folder::new();
    folder.write("one.rhai", format!("fn tag_mask(tags, event) {{ if event.added.len() > 1 {{ print(`two at once`); 0 }} else {{ fewest(tags) }} }}{HELPERS}"));
    folder.frugal("check-policy one.rhai --sequences 50", "", "").succeeded();
    let run = folder
        .frugal("check-policy one.rhai --set l1d.ways=8 --seed 7 --save kept.toml", "", "")
        .ended_with(123);
    assert!(
        run.stdout.contains("after 1 event:")
            && run.stdout.contains("two at once")
            && run.stderr.is_empty(),
        "{run:?}"
    );
    folder.frugal("check-policy one.rhai --replay kept.toml", "", "").ended_with(123);
    for (text, why) in [
        ("format = 2", "format 2"),
        ("format = 1\nevents = ['touch 0x10010']", "not in memory"),
        ("format = 1\nevents = []\nset = ['memory=1M']", "2M or more"),
        ("format = 1\nevents = ['touch']", "bad.toml:2"),
        ("format = 1\nevents = []\nset = ['core=1']", "`cores`"),
    ] {
        folder.write("bad.toml", text);
        folder.frugal("check-policy one.rhai --replay bad.toml", "", "").refused(&[why]);
    }
}

#[test]
fn the_tutorials_commands_do_what_it_says() {
    let (page, folder) =
        (std::fs::read_to_string(repository("docs/tutorial.md")).unwrap(), Folder::new());
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_frugal")).parent().unwrap();
    let path = format!("{}:{}", binary.display(), std::env::var("PATH").unwrap());
    let (mut printed, mut commands) = (String::new(), 0);
    for (kind, body) in
        page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
    {
        match kind {
            "rust" => _ = folder.write("mine.rhai", body),
            "text" => assert!(printed.starts_with(body), "{printed}"),
            _ => body.lines().for_each(|line| {
                let status = line
                    .split_once("# exits with ")
                    .map_or(0, |(_, status)| status.parse().unwrap());
                let mut shell = folder.command("sh");
                printed = Run::of(shell.env("PATH", &path).args(["-c", line]), b"")
                    .ended_with(status)
                    .stdout;
                commands += 1;
            }),
        }
    }
    assert!(commands >= 6 && folder.read("all.json").contains("mask_changes"));
}

#[test]
fn a_table_that_is_too_small_is_caught() {
    let folder = Folder::new();
    folder.write(
        "few.rhai",
        format!("fn tag_mask(tags, event) {{ fewest(tags.extract(0, 32)) }}{HELPERS}"),
    );
    assert!(
        folder
            .frugal("check-policy few.rhai", "", "")
            .ended_with(123)
            .stdout
            .contains("after 33 events")
    );
}

#[test]
fn a_hooks_own_error_comes_with_its_sequence() {
    let folder = Folder::new();
    folder.write(
        "own.rhai",
        "fn tag_mask(tags, event) { if event.kind == `swap` { throw `no`; } -1 }",
    );
    for options in ["", "--replay own.failure.toml"] {
        let run =
            folder.frugal(&format!("check-policy own.rhai {options}"), "", "").ended_with(125);
        assert!(
            run.stdout.contains("after 2 events") && run.stderr.contains("own.rhai:1"),
            "{run:?}"
        );
    }
}
