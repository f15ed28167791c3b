//! A finished point is never run again or lost, and is never taken for another.

use std::io::Read;
use std::os::unix::fs::MetadataExt;

use frugal_emu::random::Random;

use crate::common::{Folder, Run, Target, build_text, mutate, repository};
use crate::sweeps_support::*;

const STALLS: &str = "programs = ['guest', 'stalls', 'last']
    designs = 'hetero-tags'
    [program]
    stalls = { path = 'guest', args = ['stall'] }
    last = { path = 'guest', args = ['last'] }";

/// A sweep of [`STALLS`] that has finished two points and is inside the third.
fn stalled(folder: &Folder) -> Started {
    folder.write("stalling", "");
    std::fs::create_dir(folder.path("tmp")).unwrap();
    let mut command = folder.frugal_command("sweep --jobs 1 --json all.json", "grid.toml", "");
    let started = Started::new(command.env("TMPDIR", folder.path("tmp")));
    // A guest's private files are under TMPDIR for as long as it runs.
    wait_until("it stalled", || stored(folder).len() == 2 && !names(folder, "tmp").is_empty());
    started
}

/// The stored points, with inode numbers that would change if they were written again.
fn stored(folder: &Folder) -> Vec<(String, u64)> {
    let results = names(folder, "grid.points").into_iter().filter(|it| it.ends_with(".json"));
    let paths = results.map(|name| format!("grid.points/{name}"));
    paths.map(|path| (path.clone(), folder.path(&path).metadata().unwrap().ino())).collect()
}

/// Lets the stalled guest through, and checks that the rest is run to the same end as with no stop.
fn resume(folder: &Folder) {
    let before = stored(folder);
    std::fs::remove_file(folder.path("stalling")).unwrap();
    let resumed = sweep(folder, "--json all.json").succeeded().said(&["4 run, 2 from the store"]);
    assert!(before.len() == 2 && before.iter().all(|point| stored(folder).contains(point)));
    let fresh = sweep(folder, "--store fresh --json fresh.json").said(&["points: 6 run\n"]);
    assert_eq!(resumed.stdout, fresh.stdout);
    assert!(folder.read("all.json") == folder.read("fresh.json"));
}

#[test]
fn a_sweep_that_was_killed_goes_on_where_it_was() {
    let folder = grid(STALLS);
    folder.write("all.json", "an earlier result");
    let started = stalled(&folder);
    started.signal("KILL");
    started.finish().ended_with(137);
    assert_eq!(folder.read("all.json"), "an earlier result");
    resume(&folder);
}

#[test]
fn ctrl_c_writes_the_partial_result_and_stores_no_unfinished_point() {
    let folder = grid(STALLS);
    let started = stalled(&folder);
    started.signal("INT");
    let run = started.finish().ended_with(130).said(&["2 run, 4 interrupted"]);
    assert!(rows(&run.stdout).contains(&"stalls baseline - - interrupted".to_owned()));
    let partial = json(&folder, "all.json");
    assert_eq!(points(&partial, "results"), ["guest baseline", "guest hetero-tags"]);
    let errors: Vec<_> =
        partial["failures"].as_array().unwrap().iter().map(|it| &it["error"]).collect();
    assert_eq!(errors, ["interrupted"; 4]);
    assert_eq!(names(&folder, "tmp"), [""; 0]);
    resume(&folder);
}

#[test]
fn a_point_whose_input_changes_under_it_is_not_stored() {
    let folder = grid("designs = 'talks.rhai'\n[program.guest]\nargs = ['data']");
    folder.write("data", "before");
    // The policy prints more than a pipe holds, so its run cannot end until the test reads on.
    let talk = "let line = \"\"; line.pad(999, 'x'); for n in 0..20 { print(line); }";
    folder.write("talks.rhai", format!("fn pick_frame(free, event) {{ {talk} }}"));
    let mut started = Started::new(&mut folder.frugal_command("sweep --jobs 1", "grid.toml", ""));
    let said = started.0.stderr.as_mut().unwrap();
    said.read_exact(&mut [0]).unwrap();
    folder.write("data", "and after");
    assert!(std::io::copy(said, &mut std::io::sink()).unwrap() > 1 << 17);
    let table = rows(&started.finish().ended_with(125).stdout);
    assert_eq!(table[2], "guest talks.rhai - - data: it changed while the sweep ran");
    assert_eq!(stored(&folder).len(), 1);
}

#[test]
fn a_file_that_the_guest_finds_by_itself_decides_its_points_too() {
    let folder = grid("programs = ['reader', 'fir']");
    let source = "#include <stdio.h>\nint main(void) { fopen(\"hidden\", \"r\"); }";
    folder.write(
        "reader",
        std::fs::read(build_text("reader.c", source, Target::Glibc, &[])).unwrap(),
    );
    sweep(&folder, "").succeeded().said(&["points: 2 run\n"]);
    for content in ["now there", "and longer"] {
        folder.write("hidden", content);
        sweep(&folder, "").succeeded().said(&["1 run, 1 from the store"]);
    }
    folder.write("unrelated", "");
    assert!(!sweep(&folder, "--list").succeeded().stdout.contains("to run"));
}

#[test]
fn a_change_reruns_just_the_points_that_it_decides() {
    let text = "designs = 'own.rhai'
        machine = 'machine.toml'
        prices = 'prices.toml'
        plan = 'plan.toml'
        [program]
        one = { path = 'guest', args = ['--in=data'], stdin = 'input', sysroot = 'root' }
        two = { path = 'copy', inputs = ['folder'], env = ['MORE=1'] }";
    let folder = grid(text);
    let append = |name: &str, more: &str| {
        let old = std::fs::read(folder.path(name)).unwrap_or_default();
        folder.write(name, [&old, more.as_bytes()].concat());
    };
    ["root", "folder"].iter().for_each(|name| std::fs::create_dir(folder.path(name)).unwrap());
    ["data", "input", "machine.toml", "root/libc.so"].iter().for_each(|name| append(name, ""));
    folder.write("copy", guest());
    folder.write("own.rhai", std::fs::read(repository("examples/policies/paper.rhai")).unwrap());
    folder.write("prices.toml", "format = 1\nname = 'mine'\nbase = '45nm'\n");
    folder.frugal("plan --output plan.toml --with dynamic-tags", "guest", "").succeeded();
    // Each program has the baseline, the policy, and its rival dynamic-tags.
    sweep(&folder, "").succeeded().said(&["points: 6 run\n"]);
    let to_run = || sweep(&folder, "--list").succeeded().stdout.matches("to run").count();

    folder.write("guest", guest());
    append("machine.toml", "# no setting\n");
    assert_eq!(to_run(), 0);
    let edits = [
        ("MORE=1", "MORE=2", 3),
        ("--in", "--from", 3),
        ("'copy',", "'copy', roi = 'work',", 3),
        ("'copy',", "'copy', max_instructions = 1e9,", 3),
        ("one =", "renamed =", 0),
        ("[program]", "set.l1d.ways = [4, 2]\n[program]", 6),
        ("[program]", "set.dynamic-tags.caches = 'l1d'\n[program]", 4),
        ("'own.rhai'", "['own.rhai', 'hetero-tags']", 2),
    ];
    for (old, new, points) in edits {
        write_grid(&folder, &text.replace(old, new));
        assert_eq!(to_run(), points, "{new}");
    }
    write_grid(&folder, text);
    let changes = [
        ("copy", "\0", 3),
        ("input", "more", 3),
        ("own.rhai", "// more\n", 2),
        ("prices.toml", "# more\n", 6),
        ("plan.toml", "# more\n", 6),
        ("machine.toml", "cores = 2\n", 6),
    ];
    for (name, more, points) in changes {
        let old = std::fs::read(folder.path(name)).unwrap();
        append(name, more);
        assert_eq!(to_run(), points, "{name}");
        folder.write(name, old);
    }
    assert_eq!(to_run(), 0);
    for (name, points) in [("data", 3), ("folder/new", 3), ("root/libc.so", 3)] {
        append(name, "more");
        sweep(&folder, "").succeeded().said(&[&format!("{points} run, 3 from the store")]);
    }

    // Another build of the same version.
    let script = "cp \"$0\" other && echo >>other && ./other sweep --list grid.toml";
    let words = ["-c", script, env!("CARGO_BIN_EXE_frugal")];
    let listed = Run::of(folder.command("sh").args(words), b"").succeeded();
    assert_eq!(listed.stdout.matches("to run").count(), 6);
}

#[test]
fn sweeps_can_share_a_store() {
    let folder = grid("programs = 'guest'\ndesigns = 'dtt'\nset.seed = [1, 2, 3, 4]");
    let start = |name| {
        Started::new(&mut folder.frugal_command(&format!("sweep --json {name}"), "grid.toml", ""))
    };
    let outputs = ["a.json", "b.json", "c.json"];
    for started in outputs.map(start) {
        started.finish().succeeded();
    }
    sweep(&folder, "--store alone --json alone.json").succeeded();
    assert!(outputs.iter().all(|name| folder.read(name) == folder.read("alone.json")));
    assert_eq!(names(&folder, "grid.points"), names(&folder, "alone"));
}

#[test]
fn damaged_points_are_run_again() {
    let seeds: Vec<_> = (0..40).collect();
    let folder = grid(&format!("programs = 'fir'\nmax_instructions = 300\nset.seed = {seeds:?}"));
    sweep(&folder, "--json sound.json").ended_with(124);
    let files = stored(&folder);
    for round in 0..3 {
        let mut damaged = 0;
        for (seed, (name, _)) in (100 * round..).zip(&files) {
            let sound = std::fs::read(folder.path(name)).unwrap();
            let bytes = match seed {
                0 => Vec::new(),
                3 => sound[..sound.len() / 2].to_vec(),
                // Sound, but another point's.
                1 => folder.read(&files[2].0).into(),
                2 => {
                    folder.read(name).replace("\"instructions\":300", "\"instructions\":301").into()
                }
                _ => mutate(&sound, &mut Random::new(seed, 0), usize::MAX),
            };
            assert!(seed > 3 || bytes != sound);
            damaged += usize::from(bytes != sound);
            folder.write(name, bytes);
        }
        sweep(&folder, "--json all.json").ended_with(124).said(&[&format!(": {damaged} run")]);
        assert!(folder.read("all.json") == folder.read("sound.json"));
    }
}
