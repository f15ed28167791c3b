//! What any command-line tool should do.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use crate::common::{Folder, Measured, Run, Target, build_text, measure};

const FRUGAL: &str = env!("CARGO_BIN_EXE_frugal");
const COMMANDS: [&str; 14] = [
    "boot",
    "demo",
    "run",
    "compare",
    "plan",
    "rewrite",
    "traffic",
    "annotate",
    "report",
    "check-policy",
    "sweep",
    "list",
    "machine",
    "completions",
];

/// A shell's line, on a terminal of its own.
fn on_terminal(folder: &Folder, line: &str) -> Command {
    let mut command = folder.command("script");
    command.args(["-qec", &format!("stty cols 100 rows 24; exec {line}"), "/dev/null"]);
    command.env("TERM", "xterm").env("SHELL", "/bin/sh").env_remove("NO_COLOR");
    command
}

fn shell(folder: &Folder, name: &str, script: &str) -> String {
    let run = Run::of(folder.command(name).args(["-c", script]).env("HOME", folder.path("")), b"")
        .succeeded();
    assert_eq!(run.stderr, "");
    run.stdout
}

#[test]
fn progress_shows_on_a_terminal_and_ctrl_c_writes_every_output_marked() {
    let (folder, program) =
        (Folder::new(), build_text("spin.c", "int main(void) { for (;;); }", Target::Glibc, &[]));
    let options = "run --json result.json --csv table.csv --folded stacks --callgrind profile";
    let piped =
        folder.frugal_command("run --fast", &program, "").stderr(Stdio::piped()).spawn().unwrap();
    let mut command = on_terminal(&folder, &format!("{FRUGAL} {options} {}", program.display()));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut screen, mut shown) = (child.stdout.take().unwrap(), Vec::new());
    while String::from_utf8_lossy(&shown).matches("million a second").count() < 3 {
        let mut byte = [0];
        screen.read_exact(&mut byte).unwrap();
        shown.extend(byte);
    }
    child.stdin.as_ref().unwrap().write_all(b"\x03").unwrap();
    screen.read_to_end(&mut shown).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    let shown = String::from_utf8_lossy(&shown);
    let (_, last) = shown.rsplit_once("million a second").unwrap();
    assert!(
        last.split("\x1b[2K").nth(1).unwrap().contains("interrupted by signal 2"),
        "the line is wiped: {last}"
    );
    for output in ["result.json", "table.csv", "stacks", "profile"] {
        assert!(folder.read(output).contains("interrupted"), "{output}");
    }

    shell(&folder, "sh", &format!("kill {}", piped.id()));
    assert!(
        !String::from_utf8(piped.wait_with_output().unwrap().stderr).unwrap().contains("a second")
    );
}

#[test]
fn colour_is_for_terminals_and_heeds_no_color() {
    let folder = Folder::new();
    let is_coloured = |command: &mut Command| Run::of(command, b"").stdout.contains("\x1b[");
    for words in ["--help", "run --bogus"] {
        let line = format!("{FRUGAL} {words}");
        assert!(is_coloured(&mut on_terminal(&folder, &line)));
        assert!(!is_coloured(on_terminal(&folder, &line).env("NO_COLOR", "1")));
    }
    assert!(!is_coloured(&mut folder.frugal_command("--help", "", "")));
}

#[test]
fn an_output_is_checked_first_and_replaced_whole() {
    let folder = Folder::new();
    for option in ["json", "html", "callgrind", "csv", "folded", "perfetto", "trace"] {
        for (path, cause) in [
            ("absent/file", "absent/file: cannot be written"),
            (".", "a folder"),
            ("new/", "a folder"),
        ] {
            let run = folder.frugal(&format!("run --{option} {path}"), "fir", "");
            assert_eq!(run.stdout, "", "the guest did not start");
            run.refused(&[cause]);
        }
    }
    folder.frugal("run --json same --csv ./same", "fir", "").refused(&["cannot share one file"]);

    let old = ["table.csv", "trace"].map(|name| folder.write(name, "old"));
    std::fs::set_permissions(&old[0], PermissionsExt::from_mode(0o640)).unwrap();
    let readers = old.each_ref().map(|path| std::fs::File::open(path).unwrap());
    folder.frugal("run --csv table.csv --trace trace", "./absent", "").ended_with(125);
    assert_eq!([folder.read("table.csv"), folder.read("trace")], ["old", "old"]);
    folder.frugal("run --csv table.csv --trace trace", "fir", "").succeeded();
    assert!(
        folder.read("table.csv").starts_with("design,") && folder.read("trace").starts_with('{')
    );
    assert_eq!(readers.map(|file| std::io::read_to_string(file).unwrap()), ["old", "old"]);
    assert_eq!(old[0].metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 2, "no draft is left");
}

#[test]
fn a_closed_pipe_is_quiet() {
    let folder = Folder::new();
    folder.measure("", "fir", "");
    let lines = [
        "list",
        "--help",
        "machine",
        "completions zsh",
        "annotate result.json",
        "report result.json",
        "report result.json --csv /dev/stdout",
        "report result.json --html /dev/stdout",
    ];
    for line in lines {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ended = folder.frugal_command(line, "", "").stdout(writer).output().unwrap();
        assert_eq!((ended.status.code(), &ended.stderr[..]), (Some(0), &b""[..]), "{line}");
    }
}

#[test]
fn shells_complete_commands_options_and_values() {
    let folder = Folder::new();
    for name in ["bash", "fish", "zsh"] {
        folder.write(name, folder.frugal("completions", name, "").succeeded().stdout);
    }
    let bash = "source ./bash; COMP_WORDS=(frugal report --callg); COMP_CWORD=2; _frugal frugal --callg report; echo $COMPREPLY";
    assert_eq!(shell(&folder, "bash", bash), "--callgrind\n");
    let fish = shell(
        &folder,
        "fish",
        "source ./fish; complete -C 'frugal compa'; complete -C 'frugal run --csv-rows fu'",
    );
    assert_eq!(
        fish.lines().map(|line| line.split('\t').next().unwrap()).collect::<Vec<_>>(),
        ["compare", "functions"]
    );
    assert_eq!(
        shell(&folder, "zsh", "autoload compinit; compinit -u; source ./zsh; echo $_comps[frugal]"),
        "_frugal\n"
    );
}

#[test]
fn every_command_has_examples_that_its_grammar_takes() {
    let folder = Folder::new();
    for command in COMMANDS {
        let help = folder.frugal(command, "--help", "").succeeded().stdout;
        let examples: Vec<_> =
            help.lines().filter_map(|line| line.strip_prefix("  frugal ")).collect();
        assert!(examples.iter().any(|line| line.starts_with(command)), "{help}");
        // A file that is not there ends each one early, but only after it has been parsed.
        for line in examples
            .iter()
            .filter(|line| !line.starts_with("demo") && !line.contains("example-kernel"))
        {
            let run =
                folder.frugal(&line.split(" > ").next().unwrap().replace(" fir", " ./fir"), "", "");
            assert!([0, 125].contains(&run.status), "{line}: {run:?}");
        }
    }
}

#[test]
fn a_printed_machine_file_is_that_machine_with_every_setting() {
    let (folder, limit) = (Folder::new(), "--max-instructions 1000");
    let choices = "xscale --with dtt:on-demand --set l1d.size=8KiB --set coherence=moesi";
    let text = folder.frugal("machine", "", choices).succeeded().stdout;
    let expected = folder.measure(&format!("{limit} --machine {choices}"), "fir", "");
    folder.write("machine.toml", &text);
    let (run, result) = folder.measure(&format!("{limit} --machine machine.toml"), "fir", "");
    assert!(result == expected.1 && run.stderr == expected.0.stderr);

    let all_set: String = text
        .lines()
        .map(|line| {
            let setting =
                line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic));
            format!("{}\n", setting.unwrap_or(line))
        })
        .collect();
    folder.write("machine.toml", &all_set);
    assert_eq!(
        folder.measure(&format!("{limit} --machine machine.toml"), "fir", "").1.0["config"],
        result.0["config"]
    );
    let listed = folder.frugal("list settings", "", "").succeeded().stdout.lines().count() - 1;
    assert_eq!(
        all_set.lines().filter(|line| !line.starts_with('#') && line.contains(" = ")).count(),
        listed + 2
    );
}

#[test]
fn files_may_be_saved_as_windows_saves_them() {
    let folder = Folder::new();
    folder.frugal("plan --with dtt -o plan", "fir", "").succeeded();
    folder.write("machine", "with = 'dtt'\n[l1d]\nsize = '8 KiB'\n");
    folder.write(
        "prices",
        "format = 1\nname = 'dear'\nbase = '45nm'\n[events]\n'dtlb.lookups' = { value = 99 }\n",
    );
    let options = "--machine machine --plan plan --prices prices";
    let (clean, texts): (Measured, _) = (
        folder.measure(options, "fir", "").1,
        ["machine", "plan", "prices"].map(|name| (name, folder.read(name))),
    );
    assert_eq!(clean.0["config"], measure("--with dtt --set l1d.size=8192", "fir", "").0["config"]);
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        for (name, text) in &texts {
            folder.write(name, encode(&format!("\u{feff}{}", text.replace('\n', "\r\n"))));
        }
        assert!(folder.measure(options, "fir", "").1 == clean);
    }
}

#[test]
fn a_file_past_its_limit_is_refused_unread() {
    let folder = Folder::new();
    let huge = std::fs::File::options().write(true).open(folder.write("huge", b"\x7fELF")).unwrap();
    huge.set_len(100 << 30).unwrap();
    for option in ["machine", "plan", "prices", "policy"] {
        folder
            .frugal(&format!("run --with dtt --{option} huge"), "fir", "")
            .refused(&["huge", "larger than 64 MiB"]);
    }
    folder.frugal("report huge", "", "").refused(&["larger than 4096 MiB"]);
    folder.frugal("run ./huge", "", "").refused(&["1G"]);
}

#[test]
fn no_output_replaces_an_input_or_what_standard_output_already_holds() {
    let folder = Folder::new();
    let program = build_text("quiet.c", "int main(void) {}", Target::Glibc, &[]);
    std::fs::copy(&program, folder.path("p")).unwrap();
    for (name, text) in [
        ("m.toml", "cores = 1"),
        ("my.rhai", "fn pick_victim(event) { 0 }"),
        ("grid.toml", "format = 1\nprograms = ['./p']"),
    ] {
        std::fs::write(folder.path(name), text).unwrap();
    }
    for words in [
        "run --json p ./p",
        "compare --with dtt --html p ./p",
        "plan --output p ./p",
        "run --machine m.toml --csv m.toml fir",
        "run --policy my.rhai --trace my.rhai fir",
        "sweep --csv p grid.toml",
    ] {
        folder.frugal(words, "", "").refused(&["would be lost"]);
    }
    folder.frugal("run --trace x --json x fir", "", "").refused(&["cannot share"]);
    assert_eq!(std::fs::read(folder.path("p")).unwrap(), std::fs::read(program).unwrap());

    let script = format!(
        "ln -s real link; echo keep > log
         ({FRUGAL} run -q --json link --csv /dev/stdout --csv-rows runs ./p; echo after) >> log
         test -L link && test -s real && cat log"
    );
    let log = shell(&folder, "sh", &script);
    assert!(
        log.starts_with("keep\n") && log.ends_with("\nafter\n") && log.lines().count() == 4,
        "{log}"
    );
}

#[test]
fn a_saved_sweep_shows_as_it_did_and_a_point_can_be_picked() {
    let folder = Folder::new();
    let grid = "format = 1\nprograms = ['fir', './absent']\ndesigns = ['dtt']\n[set]\n'l1d.ways' = [1, 2]\n";
    std::fs::write(folder.path("grid.toml"), grid).unwrap();
    let table = folder.frugal("sweep --json all.json grid.toml", "", "").ended_with(125).stdout;
    assert_eq!(folder.frugal("report all.json", "", "").succeeded().stdout, table);
    let rows = folder.frugal("report all.json --design dtt --point program=fir", "", "").stdout;
    assert_eq!(rows.matches("fir").count(), 4, "{rows}");
    let listing = folder.frugal("annotate all.json --point l1d.ways=1", "", "").succeeded().stdout;
    assert!(listing.lines().next().unwrap().ends_with("l1d.ways=1, dtt"), "{listing}");
    folder.frugal("annotate all.json --point l1d.ways=3", "", "").refused(&["no such point"]);

    folder
        .frugal("run --max-instructions 1000 --no-roi --json cut.json fir", "", "")
        .ended_with(124);
    for command in ["report", "annotate"] {
        let shown = folder.frugal(&format!("{command} cut.json"), "", "").stdout;
        assert!(shown.contains("(stopped at the limit)"), "{shown}");
    }
}
