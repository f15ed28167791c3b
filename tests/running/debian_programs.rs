//! Debian's own riscv64 programs give the very bytes that they give under QEMU.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::common::{Folder, Measured, Run, repository};
use frugal_emu::random::Random;

static SYSROOT: LazyLock<PathBuf> = LazyLock::new(|| {
    let printed = Run::of(Command::new(repository("scripts/install-tools")).arg("--sysroot"), b"");
    let folder = PathBuf::from(printed.succeeded().stdout.trim());
    assert!(
        folder.join("packages").exists(),
        "scripts/install-tools has not fetched Debian's programs"
    );
    folder
});

/// Checks that `line` prints `expected`, plain, with the DTT and on the low-power machine.
#[track_caller]
fn prints(folder: &Folder, line: &str, input: &[u8], expected: &[u8]) {
    for design in ["", "--with dtt", "--machine low-power"] {
        let mut command =
            folder.frugal_command(&format!("run -q {design} --sysroot"), &*SYSROOT, line);
        let run = Run::of(&mut command, input).succeeded();
        assert!(run.stdout_bytes == expected, "{line} {design}:\n{:.2000}", run.stdout);
        assert!(!run.stderr.contains("not implemented"), "{}", run.stderr);
    }
}

/// Returns what they both print.
#[track_caller]
fn agrees_with_qemu(line: &str, input: &[u8]) -> Vec<u8> {
    let (folder, (program, arguments)) = (Folder::new(), line.split_once(' ').unwrap());
    let mut qemu = folder.command("qemu-riscv64");
    qemu.env("LC_ALL", "C").arg("-L").arg(&*SYSROOT).arg(SYSROOT.join("usr/bin").join(program));
    let expected = Run::of(qemu.args(arguments.split(' ')), input).succeeded().stdout_bytes;
    assert!(expected.len() > 30, "{line}");
    prints(&folder, line, input, &expected);
    expected
}

/// A rising tone with some noise, in 16-bit samples.
fn sound(samples: u32) -> Vec<u8> {
    let mut random = Random::new(1, 0);
    let sample = |n| {
        let time = f64::from(n);
        (9000.0 * (time * (0.05 + time * 1e-5)).sin()) as i16 + (random.draw() % 600) as i16
    };
    (0..samples).map(sample).flat_map(i16::to_le_bytes).collect()
}

/// Gradients and a chequerboard, as a PPM file.
fn picture() -> Vec<u8> {
    let pixel = |n: u32| {
        let (x, y) = (n % 160, n / 160);
        [x + y, x * y / 64, (x / 11 + y / 7) % 2 * 200].map(|level| level as u8)
    };
    b"P6 160 120 255\n".iter().copied().chain((0..160 * 120).flat_map(pixel)).collect()
}

fn text(lines: usize) -> Vec<u8> {
    const WORDS: [&str; 7] = ["page", "frame", "tag", "snoop", "core", "line", "slot"];
    let mut random = Random::new(2, 0);
    let line = |_| format!("{} {}\n", WORDS[random.draw() as usize % 7], random.draw() % 1000);
    (0..lines).map(line).collect::<String>().into()
}

#[test]
fn poison_in_dead_registers_changes_no_output() {
    let runs = [
        ("toast -l -c", sound(1600), "live-switch:stress", 503),
        ("cjpeg -optimize", picture(), "mapped-switch:stress", 2003),
        ("lame --quiet -r -m m -s 22.05 - -", sound(100), "live-switch:blocks:poison", 10_007),
        (
            "lua5.4 -",
            b"print(pcall(error, ('ab'):rep(99):gsub('b', string.upper)))".into(),
            "live-switch:stress",
            307,
        ),
        ("pigz -p4 -b32 -n -3", text(6000), "mapped-switch:poison", 1009),
        ("busybox sort", text(300), "live-switch:stress", 101),
    ];
    for (line, input, design, slice) in runs {
        let folder = Folder::new();
        let frugal = |words: &str| {
            let words = format!("{words} --sysroot");
            Run::of(&mut folder.frugal_command(&words, &*SYSROOT, line), &input).succeeded()
        };
        let expected = frugal("run -q --fast").stdout_bytes;
        assert!(expected.len() > 30, "{line}");
        frugal("plan --with live-switch --cores 2 --output plan");
        let quick = [
            ("live-switch:blocks:poison --set switch.watch=50", 3001),
            ("mapped-switch:poison --set switch.watch=50", 7919),
        ];
        for (design, slice) in [(design, slice)].into_iter().chain(quick) {
            let timer = format!("--set kernel.periodic=true --set kernel.timeslice={slice}");
            let run = frugal(&format!("run -q --plan plan --with {design} --cores 2 {timer}"));
            assert!(run.stdout_bytes == expected, "{line}: {design}");
            assert!(!run.stderr.contains("preempt"), "{line}: {design}: {}", run.stderr);
        }
    }
}

#[test]
fn each_mechanism_pays_on_toast_with_no_hints() {
    let targets = [
        ("hetero-tags", "data_translation", 0.8),
        ("dtt", "data_translation", 0.3),
        ("arithmetic-translation", "data_translation", 0.3),
        ("dynamic-tags", "tags", 0.3),
        ("static-tags", "tags", 0.3),
    ];
    let (folder, with) =
        (Folder::new(), targets.map(|(name, ..)| format!("--with {name}")).join(" "));
    let mut command = folder.frugal_command(
        &format!("compare --json all {with} --sysroot"),
        &*SYSROOT,
        "toast -l -c",
    );
    Run::of(&mut command, &sound(40_000)).succeeded();
    let results = Measured(serde_json::from_str(&folder.read("all")).unwrap()).list("results");
    for (name, part, least) in targets {
        let own = results.iter().find(|result| result.text("design") == name).unwrap();
        let net = (results[0].energy("total") - own.energy("total")) / results[0].energy(part);
        assert!(net >= least, "{name} saves {net} of {part}");
    }
}

#[test]
fn the_scripted_paper_algorithm_gives_the_built_in_masks() {
    let folder = Folder::new();
    std::fs::copy(repository("examples/policies/paper.rhai"), folder.path("paper.rhai")).unwrap();
    let runs = [
        ("toast -l -c", sound(8000), "--set kernel.allocator=scatter"),
        ("cjpeg -quality 80", picture(), "--memory 240K"),
        ("pigz -p4 -b 32", text(12_000), "--cores 2 --set l1d.ways=8 --set kernel.timeslice=50000"),
    ];
    let (mut events, mut removals) = (std::collections::BTreeSet::new(), 0);
    for (line, input, machine) in runs {
        let options =
            format!("compare --json all --policy paper.rhai --set cost.trap=0 {machine} --sysroot");
        Run::of(&mut folder.frugal_command(&options, &*SYSROOT, line), &input).succeeded();
        let results = Measured(serde_json::from_str(&folder.read("all")).unwrap()).list("results");
        let [built_in, scripted] = [1, 2].map(|n| results[n].list("mask_changes"));
        assert_eq!(
            [results[1].text("design"), results[2].text("design")],
            ["dynamic-tags", "paper.rhai"]
        );
        assert!(built_in == scripted && built_in.len() > 10, "{line}");
        assert_eq!(results[1].0["tag_widths"], results[2].0["tag_widths"]);
        removals += results[2].counter("dynamic-tags.removals");
        events.extend(built_in.iter().map(|change| change.text("event").to_owned()));
    }
    assert!(
        ["enter", "first-touch", "migration", "switch", "leave"]
            .iter()
            .all(|&kind| events.contains(kind)),
        "{events:?}"
    );
    assert!(removals > 10);
}

#[test]
fn toast_encodes_and_decodes_speech() {
    let encoded = agrees_with_qemu("toast -l -c", &sound(8000));
    assert_eq!(agrees_with_qemu("toast -d -l -c", &encoded).len(), 2 * 8000);
}

#[test]
fn cjpeg_and_djpeg_convert_a_picture() {
    let encoded = agrees_with_qemu("cjpeg -optimize -progressive", &picture());
    assert!(agrees_with_qemu("djpeg -dct float", &encoded).starts_with(b"P6\n160 120\n"));
}

#[test]
fn lame_encodes_music() {
    agrees_with_qemu("lame --quiet -r -m m -s 22.05 - -", &sound(6000));
}

#[test]
fn lua_runs_a_script() {
    const SCRIPT: &str = r#"
        local squares = coroutine.wrap(function() for n = 1, 3000 do coroutine.yield(n * n % 1009) end end)
        local all = {}
        for square in squares do all[#all + 1] = ("%04d"):format(square) end
        table.sort(all)
        print(#all, all[1500], (table.concat(all):gsub("0+", "")):sub(-40), math.exp(1), pcall(error, "caught"))
        local file = io.tmpfile()
        file:write("kept in a file"):seek("set")
        print(file:read("a"))
    "#;
    agrees_with_qemu("lua5.4 -", SCRIPT.as_bytes());
}

#[test]
fn pigz_compresses_on_four_threads() {
    let packed = agrees_with_qemu("pigz -p4 -b32 -n -3", &text(20_000));
    assert_eq!(agrees_with_qemu("pigz -p4 -d", &packed), text(20_000));
}

#[test]
fn pigz_gives_the_same_bytes_on_16_and_64_tiles_of_a_mesh() {
    let (folder, input) = (Folder::new(), text(20_000));
    let mut qemu = folder.command("qemu-riscv64");
    qemu.arg("-L")
        .arg(&*SYSROOT)
        .arg(SYSROOT.join("usr/bin/pigz"))
        .args(["-p16", "-b32", "-n", "-1"]);
    let expected = Run::of(&mut qemu, &input).succeeded().stdout_bytes;
    for machine in ["mesh-16 --with hetero-tags", "mesh-64 --set l2.private=true"] {
        let options = format!("run -q --machine {machine} --sysroot");
        let mut command = folder.frugal_command(&options, &*SYSROOT, "pigz -p16 -b32 -n -1");
        assert!(Run::of(&mut command, &input).succeeded().stdout_bytes == expected, "{machine}");
    }
}

#[test]
fn busybox_works_on_text() {
    for applet in ["sort -k2n", "sha256sum", "bzip2", r"sed s/\(.*\)e/\1\1/"] {
        agrees_with_qemu(&format!("busybox {applet}"), &text(1000));
    }
}

/// Debian's busybox comes with no links to its applets, so the script begins by making them.
const SHELL_SCRIPT: &str = r#"
/bin/busybox mkdir applets; /bin/busybox --install -s applets; PATH=$PWD/applets
seq 1 200 | grep 7 | sort -rn | head -n 3 | tr '\n' ' '; echo
place=outside; (place=inside; cd /; echo "$place $PWD"); echo $place
echo "sum $(seq 10 | (total=0; while read n; do total=$((total + n)); done; echo $total))"
mkdir made && for n in 1 2 3; do (echo "job $n" > made/$n) & done; wait; cat made/*
cat <<END | sed 's/here/there/'
from here
END
yes | head -n 2
(exit 3); echo "status $?"
absent 2>/dev/null; echo "absent $?"
sleep 1000 & kill $!; wait $! 2>/dev/null; echo "killed $?"
trap 'echo trapped' USR1; kill -USR1 $$
echo 'echo "script got $1"' > inner; sh inner it
tar c made | gzip | gunzip | tar t | wc -l; rm -r made inner applets
"#;

#[test]
fn a_shell_script_runs_pipelines_subshells_and_jobs() {
    const EXPECTED: &str = "197 187 179 \ninside /\noutside\nsum 55\njob 1\njob 2\njob 3\nfrom there\ny\ny\n\
        status 3\nabsent 127\nkilled 143\ntrapped\nscript got it\n4\n";
    let folder = Folder::new();
    folder.write("script", SHELL_SCRIPT);
    prints(&folder, "busybox sh script", b"", EXPECTED.as_bytes());
}
