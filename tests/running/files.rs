//! What a guest sees of the host: its files, the sysroot, the sandbox, the standard streams, and
//! extra passes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, UNIX_EPOCH};

use crate::common::{Folder, Measured, Run, Target, build};

const OK: &str = "ok";
const ENOENT: &str = "errno=2";
const EACCES: &str = "errno=13";
const EFAULT: &str = "errno=14";
const EXDEV: &str = "errno=18";
const EFBIG: &str = "errno=27";
const ENOSPC: &str = "errno=28";
const EROFS: &str = "errno=30";
const EAFNOSUPPORT: &str = "errno=97";
/// Extra passes run one after another to profile, and then beside the visible one.
const COMPARE: &str = "compare --with dtt --json all.json";

fn guest() -> PathBuf {
    build("file_steps.c", Target::Glibc, &[])
}

/// A folder with these files, each holding its own text.
fn folder_with(files: &[(&str, &str)]) -> Folder {
    let folder = Folder::new();
    for (name, text) in files {
        fs::create_dir_all(folder.path(name).parent().unwrap()).unwrap();
        folder.write(name, text);
    }
    folder
}

/// Takes the steps of `file_steps.c`, and checks the result of each.
#[track_caller]
fn check_steps(folder: &Folder, options: &str, input: &[u8], steps: &[(&str, &str)]) -> Run {
    let mut command = folder.frugal_command(options, guest(), "");
    let run = Run::of(command.args(steps.iter().map(|step| step.0)), input).succeeded();
    let found: Vec<_> = steps.iter().map(|step| step.0).zip(run.stdout.lines()).collect();
    assert_eq!(found, steps);
    assert_eq!(run.stdout.lines().count(), steps.len(), "{}", run.stdout);
    run
}

/// Checks that every pass of a comparison printed the same, by its count of instructions.
#[track_caller]
fn check_passes_agree(folder: &Folder) {
    let all = Measured(serde_json::from_str(&folder.read("all.json")).unwrap());
    let counts: Vec<_> =
        (all.list("results").iter()).map(|result| result.number("instructions")).collect();
    assert!(counts.len() > 1 && counts.iter().all(|&count| count == counts[0]), "{counts:?}");
}

/// Each name below `root`, with its mode and its text or target.
fn picture(root: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let (name, found) = (entry.file_name(), entry.metadata().unwrap());
        let inside = match fs::read_link(entry.path()) {
            Ok(target) => vec![target.display().to_string()],
            _ if found.is_dir() => picture(&entry.path()),
            _ => vec![fs::read_to_string(entry.path()).unwrap()],
        };
        lines.push(format!("{name:?} {:o} {inside:?}", found.mode()));
    }
    lines.sort();
    lines
}

#[test]
fn absolute_paths_are_tried_under_the_sysroot_first() {
    let folder = folder_with(&[("root/etc/passwd", "ours"), ("host", "theirs")]);
    symlink("/etc/passwd", folder.path("root/etc/link")).unwrap();
    symlink(folder.path("host"), folder.path("root/outward")).unwrap();
    let on_host = |verb, name| format!("{verb}:{}", folder.path(name).display());
    let steps = [
        ("cat:/etc/passwd", "ours"),
        ("cat:/etc/link", "ours"),
        ("cat:root/etc/link", "ours"),
        ("cat:/../../etc/passwd", "ours"),
        ("cat:/outward", ENOENT),
        (&on_host("cat", "host"), "theirs"),
        (&on_host("mkdir", "made"), OK),
        ("cd:/etc", OK),
        ("pwd", "/etc"),
        ("ls:../proc/self/task", "100"),
    ];
    check_steps(&folder, "run -q --sysroot root", b"", &steps);
    assert!(folder.path("made").is_dir());
}

#[test]
fn a_sandbox_shows_only_the_sysroot_and_the_named_folders() {
    let folder = folder_with(&[("root/data", "fixed"), ("work/own", "own"), ("secret", "secret")]);
    symlink("../secret", folder.path("work/near")).unwrap();
    symlink(folder.path("secret"), folder.path("work/far")).unwrap();
    symlink("work", folder.path("alias")).unwrap();
    let steps = [
        ("cat:alias/own", "own"),
        ("put:work/new:text", OK),
        ("ls:.", "alias,root,work"),
        ("cat:secret", ENOENT),
        ("cat:work/../secret", ENOENT),
        ("cat:work/near", ENOENT),
        ("cat:work/far", ENOENT),
        ("cat:/proc/self/cwd/secret", ENOENT),
        ("symlink:..:work/up", OK),
        ("cat:work/up/secret", ENOENT),
        ("put:work/up/secret:lost", EROFS),
        ("mv:work/own:escaped", EROFS),
        ("mv:work:moved", EROFS),
        ("cat:/data", "fixed"),
        ("add:/data:more", EROFS),
        ("cut:/data:0", EROFS),
        ("store:/data:x", EROFS),
        ("rm:/data", EROFS),
        ("chmod:/data:777", EROFS),
        ("touch:/data", EROFS),
        ("ln:/data:work/data", EXDEV),
        ("chmod:work/new:4755", OK),
    ];
    check_steps(&folder, "run -q --sysroot root --sandbox --dir alias", b"", &steps);
    let texts = ["secret", "root/data", "work/new"].map(|name| folder.read(name));
    assert_eq!(texts, ["secret", "fixed", "text"]);
    assert_eq!(folder.path("work/new").metadata().unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn a_sandboxed_interpreter_can_read_its_script() {
    let folder = folder_with(&[("root/.keep", ""), ("beside", "hidden")]);
    fs::copy(guest(), folder.path("root/steps")).unwrap();
    folder.write("script", "#!/steps cat:script\n");
    let run = folder.frugal("run -q --sysroot root --sandbox", "./script", "cat:beside");
    // The script's own path, which comes between, is no step.
    assert_eq!(run.succeeded().stdout, "#!/steps cat:script\n\nerrno=22\nerrno=2\n");
}

#[test]
fn a_folder_that_cannot_be_granted_is_named() {
    let folder = folder_with(&[("file", "")]);
    let refusal = |option| folder.frugal(&format!("run --sandbox {option}"), guest(), "");
    refusal("--dir absent").refused(&["absent"]);
    refusal("--dir file").refused(&["file", "folder"]);
    refusal("--dir /proc").refused(&["/proc"]);
}

#[test]
fn links_lead_to_the_modelled_machine_and_never_to_the_hosts() {
    let folder = Folder::new();
    symlink("/proc", folder.path("processes")).unwrap();
    symlink("../".repeat(30) + "sys", folder.path("system")).unwrap();
    symlink("/dev", folder.path("devices")).unwrap();
    Run::of(folder.command("mkfifo").arg("fifo"), b"").succeeded();
    let steps = [
        ("ls:processes/self/task", "100"),
        ("stat:processes/self/mem", ENOENT),
        ("ls:system", "devices"),
        (
            "ls:system/devices/system/cpu",
            "cpu0,cpu1,cpu2,kernel_max,offline,online,possible,present",
        ),
        ("ls:devices", "fd,full,null,random,shm,stderr,stdin,stdout,tty,urandom,zero"),
        ("ls:devices/shm", OK),
        ("mkdir:devices/new", EACCES),
        ("cat:fifo", OK),
        ("socket", EAFNOSUPPORT),
    ];
    assert_eq!(check_steps(&folder, "run -q --cores 3", b"", &steps).stderr, "");
    let cache = "cat:/sys/devices/system/cpu/cpu0/cache/index0/size";
    let run = folder.frugal("run -q --set l1d.size=8K", guest(), cache);
    assert_eq!(run.stdout, "8K\n\n");
}

#[test]
fn the_guest_is_an_ordinary_user_with_bounded_files() {
    let steps = [
        ("put:file:text", OK),
        ("cut:file:2000000000000", EFBIG),
        ("chmod:file:200", OK),
        ("cat:file", EACCES),
        ("put:/dev/shm/large:", OK),
        ("cut:/dev/shm/large:2000000000", OK),
        ("put:/dev/shm/other:", OK),
        ("cut:/dev/shm/other:2000000000", ENOSPC),
        ("rm:/dev/shm/large", OK),
        ("cut:/dev/shm/other:2000000000", OK),
        ("mv:file:/dev/shm/file", EXDEV),
    ];
    check_steps(&Folder::new(), "run -q", b"", &steps);
}

#[test]
fn what_stat_tells_does_not_depend_on_the_host_folder() {
    for place in ["a", "a/much/deeper/folder"] {
        let folder = folder_with(&[(&format!("{place}/old"), "text")]);
        let old = File::open(folder.path(place).join("old")).unwrap();
        old.set_modified(UNIX_EPOCH + Duration::from_secs(1234)).unwrap();
        old.set_permissions(PermissionsExt::from_mode(0o640)).unwrap();
        let steps = "put:z: put:b: stat:old stat:z ls:.";
        let mut command = folder.frugal_command("run -q --set kernel.epoch=5000", guest(), steps);
        let run = Run::of(command.current_dir(folder.path(place)), b"").succeeded();
        let lines: Vec<_> = run.stdout.lines().skip(2).collect();
        let expected = [
            "mode=100640,links=1,user=1000,size=4,time=1234,inode=1004",
            "mode=100644,links=1,user=1000,size=0,time=5000,inode=1005",
            "b,old,z",
        ];
        assert_eq!(lines, expected);
    }
}

#[test]
fn reads_of_standard_input_are_whole_however_it_arrives() {
    let folder = Folder::new();
    let mut command = folder.frugal_command(COMPARE, guest(), "misread reads:1000");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let mut pipe = child.stdin.take().unwrap();
    for _ in 0..25 {
        pipe.write_all(&[2; 100]).unwrap();
        std::thread::sleep(Duration::from_millis(20));
    }
    drop(pipe);
    let printed = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(printed, format!("{EFAULT}\n1000,1000,500,sum=5000\n"));
    check_passes_agree(&folder);
}

#[test]
fn input_that_the_guest_does_not_ask_for_is_left_alone() {
    let (folder, (mut reader, mut writer)) = (Folder::new(), std::io::pipe().unwrap());
    writer.write_all(b"first second").unwrap();
    // The writer stays open, so a run that waited for the end of its input would never finish.
    let mut command = folder.frugal_command(COMPARE, guest(), "read:5");
    let output = command.stdin(reader.try_clone().unwrap()).output().unwrap();
    assert_eq!(output.stdout, b"first\n");
    drop(writer);
    let mut rest = String::new();
    reader.read_to_string(&mut rest).unwrap();
    assert_eq!(rest, " second");
}

#[test]
fn a_closed_output_is_a_broken_pipe() {
    let (folder, (_, writer)) = (Folder::new(), std::io::pipe().unwrap());
    let mut command = folder.frugal_command("run -q", guest(), "pwd");
    let output = command.stdout(writer).output().unwrap();
    assert_eq!(output.status.code(), Some(128 + 13), "{output:?}");
}

/// `script` gives the run a terminal, and `stty` then shows what was left of its settings.
#[test]
fn a_terminal_gives_lines_and_is_left_as_it_was() {
    let (folder, frugal) = (Folder::new(), env!("CARGO_BIN_EXE_frugal"));
    let steps = format!("'{}' silence read:99 read:99", guest().display());
    let line = format!("'{frugal}' {COMPARE} {steps} 2>/dev/null && stty -a");
    let mut command = folder.command("script");
    let run = Run::of(command.args(["-qec", &line, "/dev/null"]), b"one\ntwo\n").succeeded();
    let shown = run.stdout.replace('\r', "");
    assert!(shown.contains("/dev/tty,echo=0\none\n\ntwo\n\n"), "{shown}");
    assert!(shown.contains(" echo "), "{shown}");
    check_passes_agree(&folder);
}

#[test]
fn a_comparison_reads_a_pipe_and_appends_once() {
    let folder = folder_with(&[("log", "old,")]);
    let steps = [("save:log", "new"), ("cat:log", "old,new")];
    check_steps(&folder, COMPARE, b"new", &steps);
    assert_eq!(folder.read("log"), "old,new");
    check_passes_agree(&folder);
}

const CHANGES: &str = "add:w/a:+ cat:w/twin mv:w/tree:w/moved cat:w/tree/leaf cat:w/moved/leaf \
    put:w/moved/deep/new:made mkdir:w/tree ls:w/tree store:w/moved/leaf:LE ln:w/moved/leaf:w/second \
    rm:w/moved/leaf cat:w/second ls:w/moved rm:w/moved/deep cut:w/b:2 cut:w/b:3 add:w/b:z \
    mv:w/a:w/c cat:w/a cat:w/c rm:w/twin put:w/twin:fresh cat:w/c symlink:moved/deep:w/link \
    ls:w/link chmod:w/b:600 rm:w/link/old ls:w/link ls:w";

fn files_to_change() -> Folder {
    let folder = folder_with(&[
        ("w/a", "a"),
        ("w/b", "bbbb"),
        ("w/c", "c"),
        ("w/tree/leaf", "leaf"),
        ("w/tree/deep/old", "old"),
        ("tmp/.keep", ""),
    ]);
    fs::hard_link(folder.path("w/a"), folder.path("w/twin")).unwrap();
    folder
}

#[test]
fn every_pass_sees_its_changes_and_the_host_gets_them_once() {
    let (native, folder) = (files_to_change(), files_to_change());
    let mut oracle = native.oracle(Target::Host, &build("file_steps.c", Target::Host, &[]));
    let expected = Run::of(oracle.args(CHANGES.split_whitespace()), b"").succeeded();
    let steps = format!("{CHANGES} stat:w/c stat:w/b stat:w/moved stat:w/tree");
    let run = folder.frugal(COMPARE, guest(), &steps).succeeded();
    assert_eq!(run.stdout.lines().count(), expected.stdout.lines().count() + 4);
    for (expected, found) in expected.stdout.lines().zip(run.stdout.lines()) {
        let mut names: Vec<_> = expected.split(',').collect();
        names.sort_unstable();
        assert_eq!(found, names.join(","));
    }
    assert_eq!(picture(&folder.path("w")), picture(&native.path("w")));
    check_passes_agree(&folder);
}

#[test]
fn profiling_changes_nothing() {
    let folder = files_to_change();
    let before = [picture(&folder.path("w")), picture(&folder.path("tmp"))];
    let mut command = folder.frugal_command("plan --output plan", guest(), CHANGES);
    let run = Run::of(command.env("TMPDIR", folder.path("tmp")), b"").succeeded();
    assert_eq!(run.stdout, "");
    assert_eq!([picture(&folder.path("w")), picture(&folder.path("tmp"))], before);
}

#[test]
fn a_workloads_streams_are_files_even_in_a_sandbox() {
    let folder = folder_with(&[("in", "input"), ("out", "to be replaced")]);
    let workload = format!(
        "[[program]]\npath = {:?}\nargs = ['read:9', 'note:aside,', 'ls:.']\n\
         stdin = 'in'\nstdout = 'out'\nstderr = 'out'\n\
         [[program]]\npath = {0:?}\nargs = ['put:in:x']\nstdout = 'new'\n",
        guest()
    );
    folder.write("workload.toml", workload);
    let options = format!("{COMPARE} --sandbox --workload workload.toml");
    assert_eq!(folder.frugal(&options, "", "").succeeded().stdout, "");
    assert_eq!(folder.read("out"), "input\naside,ok\nin,new,out\n");
    assert_eq!(folder.read("new"), format!("{EROFS}\n"));
    check_passes_agree(&folder);
}
