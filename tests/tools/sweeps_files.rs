//! Sweep files, as people write and save them.

use frugal_emu::random::Random;

use crate::common::{Folder, Run, repository, seeds};
use crate::sweeps_support::*;

const SAMPLE: &str = r#"format = 1
programs = ["fir", "mine"]
designs = ["hetero-tags", "dtt:paper"]
machine = "xscale"
max_instructions = 2e3

[set]
l1d.size = ["16K", "32K"]
dtlb = { entries = 32 }

[program.mine]
path = "lu"
args = [1, "2"]
env = ["A=b"]
roi = false

[[case]]
name = "für alle"
prices = ["45nm"]
"#;

fn listed(folder: &Folder, text: impl AsRef<[u8]>) -> String {
    folder.write("grid.toml", text);
    sweep(folder, "--list").succeeded().stdout
}

#[test]
fn a_listing_has_every_point_in_order_and_runs_none() {
    let folder = Folder::new();
    let rows = rows(&listed(&folder, SAMPLE));
    assert_eq!(rows[0], "program case l1d.size prices design state file");
    let mut rows = rows[1..].iter();
    for program in ["fir", "mine"] {
        for size in ["16K", "32K"] {
            for design in ["baseline", "dtlb-16", "hetero-tags", "dtt:paper"] {
                let start = format!("{program} für alle {size} 45nm {design} to run grid.points/");
                assert!(rows.next().unwrap().starts_with(&start), "{start}");
            }
        }
    }
    assert_eq!((rows.next(), names(&folder, "")), (None, vec!["grid.toml".to_owned()]));
}

#[test]
fn encodings_line_ends_and_spellings_of_sizes_give_the_same_points() {
    let folder = Folder::new();
    let (clean, windows) =
        (listed(&folder, SAMPLE), format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n")));
    let wide = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let sizes = ["16384", "\"16KB\"", "'16 KiB'"].map(|it| SAMPLE.replace("\"16K\"", it).into());
    let saved = [windows.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
    for variant in saved.into_iter().chain(sizes) {
        assert_eq!(listed(&folder, variant), clean);
    }
    folder.write("grid.toml", SAMPLE.chars().map(|letter| letter as u8).collect::<Vec<_>>());
    sweep(&folder, "").refused(&["line 18 is not UTF-8"]);
}

#[test]
fn a_mistake_gets_one_line_with_its_cause_and_place() {
    let mistakes = [
        ("format = 1", "", "grid.toml: a sweep file begins with `format = 1`"),
        ("format = 1", "format = 2", ":1: this version reads sweep files of format 1"),
        ("format = 1", "format = '1'", ":1: `format` takes a whole number, with no quotes"),
        ("designs", "desings", ":3: unknown key `desings`; did you mean `designs`?"),
        ("machine = \"xscale\"", "cores = 2", ":4: unknown key `cores`; settings go under [set]"),
        ("xscale", "xscal", ":4: xscal: no such machine or file; did you mean `xscale`?"),
        ("dtt:paper", "dtx", ":3: unknown mechanism `dtx`"),
        ("dtt:paper", "gone.rhai", ":3: gone.rhai: No such file"),
        ("dtt:paper", "hetero-tags", ":3: `designs` has `hetero-tags` twice"),
        ("2e3", "-1", ":5: `max_instructions` takes a whole number"),
        ("l1d.size", "l1d.szie", ":8: unknown setting `l1d.szie`; did you mean `l1d.size`?"),
        ("\"32K\"", "\n\"32Q\"", ":9: `l1d.size` cannot be `32Q`"),
        ("\"32K\"", "16384", ":8: `l1d.size` has `16K` twice"),
        ("\"32K\"", "32K", ":8: string values must be quoted"),
        ("[\"16K\", \"32K\"]", "[]", ":8: `l1d.size` takes at least one value"),
        ("dtlb = { entries = 32 }", "'l1d.size' = 64", ":9: `l1d.size` is given twice"),
        ("dtlb = { entries = 32 }", "plan = 'p'", ":9: `plan` is not a setting; move it above"),
        ("[1, \"2\"]", "\"1 2\"", ":13: `args` takes a list"),
        ("A=b", "A", ":14: `env` takes a list of \"KEY=VALUE\""),
        ("roi = false", "stdn = 'x'", ":15: unknown key `stdn`; did you mean `stdin`?"),
        ("roi = false", "workload = 'w'", ":12: `path` belongs in the workload's own file"),
        ("name = \"für alle\"", "", ":17: each [[case]] needs a `name`"),
        ("45nm", "54nm", ":19: 54nm: no such price table or file"),
        ("prices = [\"45nm\"]", "[[case]]\nname = 'für alle'", ":19: an earlier case has the same"),
    ];
    let folder = Folder::new();
    for (right, wrong, message) in mistakes {
        folder.write("grid.toml", SAMPLE.replace(right, wrong));
        sweep(&folder, "").refused(&[message]);
    }
    write_grid(&folder, "");
    sweep(&folder, "").refused(&["there is no program to run"]);
    assert_eq!(names(&folder, ""), ["grid.toml"]);
    let mut piped = folder.frugal_command("sweep --list", "/dev/stdin", "");
    Run::of(&mut piped, SAMPLE.as_bytes()).refused(&["not a stream"]);
}

#[test]
fn a_grid_may_have_ten_thousand_points_and_no_more() {
    let folder = Folder::new();
    let axis = |key: &str, length: u32| format!("set.{key} = {:?}\n", Vec::from_iter(1..=length));
    let square = format!("programs = 'absent'\n{}{}", axis("seed", 200), axis("cores", 50));
    assert_eq!(rows(&listed(&folder, format!("format = 1\n{square}"))).len(), 1 + 10_000);
    let vast = ["l2", "bus", "memory", "transfer"].map(|key| axis(&format!("latency.{key}"), 999));
    // A design has its baseline, and dtt a rival too.
    let with_rivals = format!("programs = 'fir'\ndesigns = 'dtt'\n{}", axis("seed", 3334));
    for text in [square.replace("50]", "50, 51]"), square + &vast.concat(), with_rivals] {
        write_grid(&folder, &text);
        sweep(&folder, "").refused(&["more than 10000 points"]);
    }
}

/// The sample with a span or two cut, doubled, or replaced by one of `pieces`. Damage to single
/// bytes would seldom get past the TOML parser.
fn garbled(random: &mut Random, pieces: &[&str]) -> Vec<u8> {
    let (mut bytes, mut below) =
        (SAMPLE.as_bytes().to_vec(), |limit| random.draw() as usize % limit);
    for _ in 0..=below(2) {
        let start = below(bytes.len() + 1);
        let span = start..bytes.len().min(start + below(12));
        match below(6) {
            0 => drop(bytes.drain(span)),
            1 => bytes.truncate(start),
            2 => bytes[span].iter_mut().take(1).for_each(|byte| *byte ^= 1 << below(8)),
            3 => drop(bytes.splice(start..start, bytes[span].to_vec())),
            _ => drop(bytes.splice(span, pieces[below(pieces.len())].bytes())),
        }
    }
    bytes
}

#[test]
fn no_damage_to_a_file_makes_the_reader_panic() {
    let pieces = [
        "[",
        "]",
        "{",
        "}",
        "\"",
        "=",
        ".",
        ",",
        "\n",
        "[[case]]\n",
        "[set]\n",
        "[program]\n",
        "[]",
        "{}",
        "-1",
        "1e99",
        "nan",
        "0x10",
        "true",
        "1979-05-27",
        "\\u0000",
        "\\u001b",
        "+",
        ":",
        "\u{feff}",
    ];
    let folder = Folder::new();
    let mut endings = [0, 0];
    for seed in seeds(400) {
        folder.write("grid.toml", garbled(&mut Random::new(seed, 0), &pieces));
        let run = sweep(&folder, "--list");
        assert!(!run.stdout.contains('\x1b') && !run.stderr.contains('\x1b'), "seed {seed}");
        endings[usize::from(run.status != 0)] += 1;
        if run.status != 0 {
            run.refused(&["grid.toml"]);
        }
    }
    assert!(endings.iter().all(|&files| files >= 10), "{endings:?}");
}

#[test]
fn every_sweep_file_of_the_repository_lists_its_points() {
    let papers = std::fs::read_dir(repository("papers")).unwrap().map(|it| it.unwrap().path());
    let mut files: Vec<_> =
        papers.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(files.len() >= 13);
    files.push(repository("examples/sweep.toml"));
    for file in files {
        let run = Folder::new().frugal("sweep --list --store none", &file, "").succeeded();
        assert_eq!(run.stderr, "", "{file:?}");
        // Only what scripts/papers makes may be missing.
        let may_lack = |row: &str| row.contains(" cannot run made/");
        let rows = rows(&run.stdout);
        assert!(rows.len() > 8, "{file:?}");
        assert!(rows[1..].iter().all(|row| row.contains(" to run ") || may_lack(row)), "{rows:#?}");
    }
}
