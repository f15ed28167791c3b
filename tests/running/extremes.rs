//! The kernel at its edges: its limits, a host that fails it, and a user who interrupts it.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::common::{Folder, Measured, Run, Target, build, measure};

const ENOMEM: i32 = 12;
const EROFS: i32 = 30;
const SMALL: &str = "run -q --memory 4M --set kernel.swap=4M";
const COMPARE: &str = "compare --with dtt";

fn guest() -> PathBuf {
    build("extremes.c", Target::Glibc, &[])
}

fn dynamic_guest() -> PathBuf {
    build("extremes.c", Target::GlibcDynamic, &[])
}

fn run(options: &str, case: &str) -> Run {
    Folder::new().frugal(options, guest(), case)
}

#[test]
fn the_hosts_library_settings_do_not_change_counts() {
    run("run -q", "host_settings").succeeded();
    let count = |options| measure(options, dynamic_guest(), "nothing").number("instructions");
    assert_eq!(count(""), count("--sandbox"));
}

#[test]
fn a_pass_that_cannot_copy_a_file_ends_the_job() {
    let folder = Folder::new();
    let mut command = folder.frugal_command(COMPARE, guest(), "append");
    Run::of(command.env("TMPDIR", folder.path("missing")), b"").refused(&["TMPDIR", "missing"]);
}

#[test]
fn redirected_output_has_one_size_in_all_passes() {
    let folder = Folder::new();
    let mut command = folder.frugal_command(COMPARE, guest(), "measure_output");
    let ended = command.stdout(File::create(folder.path("file")).unwrap()).output().unwrap();
    assert_eq!(ended.status.code(), Some(0));
    assert!(!String::from_utf8_lossy(&ended.stderr).contains("differs"));
    assert_eq!(folder.read("file"), "hello");
}

#[test]
fn compare_warns_when_the_guests_differ() {
    run("compare --with dtt --set clock=cycles --set dtlb.entries=2", "tell_time")
        .said(&["exit status differs"]);
}

#[test]
fn a_long_chain_of_deaths_ends() {
    run("run -q --fast", "death_chain 3500").succeeded();
}

#[test]
fn only_live_programs_are_charged_for_their_arguments() {
    run(SMALL, "long_arguments 0").succeeded();
    run(SMALL, "long_arguments 1").ended_with(ENOMEM);
}

#[test]
fn aliases_count_as_touched_pages() {
    run(SMALL, "aliases 400").succeeded();
    run(SMALL, "aliases 600").ended_with(137);
}

#[test]
fn timers_that_let_no_instruction_run_are_a_deadlock() {
    run("run -q", "ignored_alarm").ended_with(124);
    run("run -q", "stop_and_go").ended_with(124);
}

#[test]
fn unmapping_frees_page_tables() {
    run(SMALL, "scattered_pages 3000").succeeded();
}

#[test]
fn a_mapping_takes_the_highest_hole_among_many() {
    run("run -q", "many_mappings 60000").succeeded();
}

#[test]
fn a_sandboxed_sysroot_is_writable_only_if_it_is_named() {
    let folder = Folder::new();
    fs::create_dir(folder.path("root")).unwrap();
    for (more, status) in [("", EROFS), ("--dir root", 0)] {
        let options = format!("run -q --sandbox --sysroot root {more} --dir .");
        folder.frugal(&options, guest(), "write_in_sysroot").ended_with(status);
    }
}

#[test]
fn a_write_clears_set_id_bits() {
    let folder = Folder::new();
    let file = folder.write("file", "");
    fs::set_permissions(&file, Permissions::from_mode(0o6755)).unwrap();
    folder.frugal("run -q --sandbox --dir .", guest(), "append").succeeded();
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o7777, 0o755);
}

#[test]
fn an_unnamed_file_has_a_quota_and_can_be_linked_in_every_pass() {
    assert!(!run(COMPARE, "unnamed_file").succeeded().stderr.contains("differs"));
}

#[test]
fn an_interrupted_run_ends_in_good_order() {
    for case in ["dirty_page 0", "dirty_page 1"] {
        let folder = Folder::new();
        let mut command = folder.frugal_command("run -q --json result.json", guest(), case);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let _open_input = child.stdin.take();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let kill = format!("kill -TERM {}", child.id());
        Run::of(Command::new("sh").args(["-c", &kill]), b"").succeeded();
        assert_eq!(child.wait().unwrap().code(), Some(143));
        assert_eq!(folder.read("file"), "precious");
        let result = Measured(serde_json::from_str(&folder.read("result.json")).unwrap());
        assert_eq!(result.text("ending"), "interrupted");
    }
}

#[test]
fn a_program_can_run_and_read_its_own_name() {
    for program in [guest(), dynamic_guest()] {
        Folder::new().frugal("run -q", program, "run_again").succeeded();
    }
}

#[test]
fn nothing_survives_past_the_end_of_a_file() {
    run("run -q", "file_ends").succeeded();
}

#[test]
fn a_childs_peak_memory_is_its_own() {
    run("run -q", "large_child").succeeded();
}
