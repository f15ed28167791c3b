//! `--gdb`, under gdb-multiarch.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};

use crate::common::{Folder, Measured, Run, Target, build, measure, repository, symbol};

fn debugged(target: Target) -> PathBuf {
    let flags: &[_] =
        if target == Target::Musl32 { &["-O0", "-fno-sanitize=all"] } else { &["-O0"] };
    build("debugged.c", target, flags)
}

/// `frugal`, waiting for a debugger.
struct Server {
    folder: Folder,
    child: Child,
    said: BufReader<ChildStderr>,
    address: String,
}

/// What GDB showed, how `frugal` ended, and its result.
struct Session {
    shown: String,
    run: Run,
    result: Measured,
}

impl Server {
    fn new(options: &str, program: impl AsRef<OsStr>, arguments: &str) -> Self {
        Self::of(&format!("run -q --gdb 0 --json result.json {options}"), program, arguments)
    }

    fn of(words: &str, program: impl AsRef<OsStr>, arguments: &str) -> Self {
        let folder = Folder::new();
        let mut command = folder.frugal_command(words, program, arguments);
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut said = BufReader::new(child.stderr.take().unwrap());
        let line = said.by_ref().lines().next().unwrap().unwrap();
        let address = line.split("target remote ").nth(1).expect(&line).to_owned();
        assert!(address.starts_with("127.0.0.1:"));
        Self { folder, child, said, address }
    }

    /// GDB is given no file. Its errors are among its output.
    fn gdb(&self, commands: &str) -> Command {
        let mut gdb = self.folder.command("sh");
        gdb.args([
            "-c",
            "exec gdb-multiarch -nx -batch \"$@\" 2>&1",
            "sh",
            "-iex",
            "set debuginfod enabled off",
        ]);
        let connect = format!("target remote {}", self.address);
        gdb.args(
            [connect.as_str()].into_iter().chain(commands.split("; ")).flat_map(|it| ["-ex", it]),
        );
        gdb
    }

    fn end(mut self, shown: String) -> Session {
        let (mut stdout, mut stderr) = (String::new(), String::new());
        self.child.stdout.take().unwrap().read_to_string(&mut stdout).unwrap();
        self.said.read_to_string(&mut stderr).unwrap();
        let status = self.child.wait().unwrap().code().unwrap();
        let result = Measured(serde_json::from_str(&self.folder.read("result.json")).unwrap());
        Session { shown, run: Run { status, stdout, stdout_bytes: Vec::new(), stderr }, result }
    }

    fn debug(self, commands: &str) -> Session {
        let shown = Run::of(&mut self.gdb(commands), b"").stdout;
        self.end(shown)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

impl Session {
    /// Checks that GDB showed `phrases`, in their order.
    #[track_caller]
    fn showed(self, phrases: &[&str]) -> Self {
        let mut rest = self.shown.as_str();
        for phrase in phrases {
            rest = rest
                .split_once(phrase)
                .unwrap_or_else(|| panic!("no `{phrase}` in:\n{}", self.shown))
                .1;
        }
        self
    }

    /// The words of each line that has as many as `like`, and the same where that has no `_`.
    fn rows(&self, like: &str) -> Vec<Vec<&str>> {
        let like: Vec<_> = like.split(' ').collect();
        let fits = |row: &Vec<&str>| {
            row.len() == like.len() && row.iter().zip(&like).all(|(a, b)| a == b || *b == "_")
        };
        self.shown.lines().map(|line| line.split_whitespace().collect()).filter(fits).collect()
    }
}

fn signal(name: &str, child: &Child) {
    Run::of(Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())]), b"")
        .succeeded();
}

#[test]
fn breakpoints_steps_watchpoints_and_threads_work_on_both_widths() {
    for target in [Target::Glibc, Target::GlibcDynamic, Target::Musl32] {
        let session = Server::new("", debugged(target), "").debug(
            "print untouched[2000]; break add if a == 2; continue; delete; backtrace 2; info threads; next; print scaled; \
             finish; rwatch scale; continue; delete; watch counter if counter == 27; continue; delete; \
             break printf; continue; print *(int *)8; continue",
        );
        let session = session.showed(&[
            "$1 = 77",
            "hit Breakpoint 1, add (a=2, b=2)",
            " in worker (",
            "Thread 1.100 (debugged, ",
            "Thread 1.102 (debugged, on core ",
            "13\t    return a + scaled;",
            "$2 = 3",
            "Value returned is $3 = 5",
            "Value = 1.5",
            "New value = 27",
            "hit Breakpoint 4",
            "Cannot access memory at address 0x8",
            "exited with code 03",
        ]);
        assert_eq!([&session.run.stdout, &session.run.stderr], ["27\n", ""]);
        session.run.ended_with(3);
    }
}

#[test]
fn no_thread_slips_past_a_breakpoint() {
    for options in ["--set quantum=1", "--cores 1 --set kernel.timeslice=100", "--fast"] {
        let session = Server::new(options, debugged(Target::Glibc), "");
        session
            .debug("break add; ignore 1 100; continue; info breakpoints")
            .showed(&["already hit 6 times"]);
    }
}

#[test]
fn a_locked_thread_that_has_no_core_can_be_stepped() {
    for options in ["", "--cores 1"] {
        Server::new(options, debugged(Target::Glibc), "")
            .debug("break add; ignore 1 2; continue; thread 1; set scheduler-locking on; stepi; print 42; continue")
            .showed(&["hit Breakpoint 1", "$1 = 42", "exited with code 03"]);
    }
}

#[test]
fn stopping_and_looking_change_no_count() {
    let options = "--with dtt+dynamic-tags --set quantum=200";
    let session = Server::new(options, "fft.rv32", "").debug(
        "break six_step_fft; continue; continue; delete; stepi 300; thread apply all backtrace; x/2000x $sp-4000; \
         monitor energy; monitor tlb; awatch -location *(int *)&spectrum; continue; delete; continue",
    );
    let (session, alone) = (
        session.showed(&["Breakpoint 1, ", "Value = ", "exited normally"]),
        measure(options, "fft.rv32", ""),
    );
    assert!(session.result == alone);
}

#[test]
fn registers_and_memory_can_be_changed_and_the_result_says_so() {
    for target in [Target::Glibc, Target::Musl32] {
        let session = Server::new("", debugged(target), "").debug(
            "break main; continue; print add(-40, 4.0); set $frm = 2; print $fcsr >> 5; set $frm = 0; \
             set var scale = 10; set var *(char *)main = 0; detach",
        );
        let session = session.showed(&["$1 = -34", "$2 = 2", "Cannot access memory", "detached"]);
        assert_eq!(session.run.ended_with(3).said(&["the debugger changed"]).stdout, "129\n");
    }
}

#[test]
fn a_crash_a_deadlock_and_a_limit_leave_the_threads_to_be_seen() {
    let cases = [
        (
            "",
            "crash",
            &["received signal SIGSEGV", "debugged.c:25", "terminated with signal SIGSEGV"],
            139,
        ),
        ("", "deadlock", &["deadlock: thread 100 waits for", "debugged.c:26", "terminated"], 124),
        ("--max-instructions 1e5", "spin", &["cannot go on", "debugged.c:28", "terminated"], 124),
    ];
    for (options, mode, phrases, status) in cases {
        let session = Server::new(options, debugged(Target::Glibc), mode)
            .debug("continue; backtrace; continue");
        session.showed(phrases).run.ended_with(status);
    }
    let sent = Server::new("", debugged(Target::Glibc), "")
        .debug("break main; continue; signal SIGUSR1; continue");
    sent.showed(&["terminated with signal SIGUSR1"]).run.ended_with(138);
}

#[test]
fn a_running_program_can_be_interrupted_and_killed() {
    let mut server = Server::new("", debugged(Target::Glibc), "spin");
    let gdb =
        server.gdb("continue; print spinning > 0; kill").stdout(Stdio::piped()).spawn().unwrap();
    assert_eq!(server.said.by_ref().lines().next().unwrap().unwrap(), "spinning");
    signal("INT", &gdb);
    let session = server.end(String::from_utf8(gdb.wait_with_output().unwrap().stdout).unwrap());
    session.showed(&["received signal SIGINT", "$1 = 1", "killed]"]).run.ended_with(137);
}

#[test]
fn it_stops_right_after_the_instruction_of_a_violation() {
    let options = "--cores 1 --with dynamic-tags:paper";
    let first = Folder::new().measure(options, "fir", "").1.list("violations").remove(0);
    let session = Server::new(options, "fir", "")
        .debug("continue; monitor counters checker; monitor masks; monitor stop-at-violation off; continue");
    let place =
        format!("violation: {} on core 0 at pc {:#x}", first.text("kind"), first.number("pc"));
    let session = session.showed(&[
        &place,
        "that page, ",
        "SIGTRAP",
        " mask 0x",
        "is off",
        "exited normally",
    ]);
    assert_eq!(session.shown.matches("SIGTRAP").count(), 1);
    assert_eq!(session.rows("checker.violations _"), [["checker.violations", "1"]]);
    session.run.ended_with(123);
}

#[test]
fn the_monitor_shows_the_hardware_and_the_energy_so_far() {
    let (program, options) = (repository("guest/elf/fir.rv64"), "--cores 1 --no-roi --with dtt");
    let session = Server::new(&format!("{options} --max-instructions 1e6"), &program, "")
        .debug("continue; monitor tlb 0; monitor dtt; monitor energy; monitor segments; monitor tbl; monitor tlb 1");
    let session = session.showed(&[
        "core 0: on",
        "1,000,000 instructions",
        "has none",
        "did you mean `tlb`?",
        "0 to 0",
    ]);
    let code = format!("{:#x}", symbol(&program, "fir_filter") >> 12);
    assert_eq!(session.rows(&format!("I _ {code} _ r-x")).len(), 1, "{}", session.shown);
    // A page that both hold has the same frame in both.
    let (tlb, dtt) = (session.rows("D _ _ _ _"), session.rows("_ _ _ _ rw- 0"));
    let both: Vec<_> = tlb
        .iter()
        .flat_map(|a| dtt.iter().filter(|b| a[2] == b[2]).map(|b| (a[3], b[3])))
        .collect();
    assert!(!both.is_empty() && both.iter().all(|(a, b)| a == b), "{}", session.shown);
    let microjoules: f64 = session.rows("total _ µJ 100.0%")[0][1].parse().unwrap();
    assert!((microjoules - session.result.energy("total") / 1e6).abs() < 0.051);
}

#[test]
fn a_debugger_that_talks_nonsense_or_never_comes_loses_no_result() {
    let server = Server::new("", "fir", "");
    TcpStream::connect(&server.address)
        .unwrap()
        .write_all(b"$m0,ffffffffffffffff#00GET / HTTP/1.0\r\n")
        .unwrap();
    server.end(String::new()).run.succeeded().said(&["the debugger is gone"]);

    let server = Server::new("", "fir", "");
    signal("TERM", &server.child);
    assert_eq!(server.end(String::new()).result.text("ending"), "interrupted");

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    Folder::new().frugal(&format!("run --gdb {port}"), "fir", "").refused(&["address in use"]);
}

#[test]
fn a_booted_machine_shows_its_cores_modes_and_csrs() {
    for kernel in ["example-kernel.rv64", "example-kernel.rv32"] {
        let words = "boot -q --gdb 0 --json result.json --cores 2 --with dtt+dynamic-tags --append no-dtt-update --kernel";
        let session = Server::of(words, kernel, "").debug(
            "print $priv; stepi; print/x $pc; break page_in; continue; delete; print $scause; print/x $stval; info threads; \
             watch *(int *)0x40100400; continue; delete; print $priv; continue; monitor dtt; monitor masks; kill",
        );
        let session = session.showed(&[
            "$1 = 3",
            "$2 = 0x80000002",
            "Breakpoint 1, page_in",
            "$3 = 13",
            "$4 = 0x40100000",
            "supervisor mode) ",
            "New value = ",
            "$5 = 0",
            "violation: wrong-frame on core ",
            " in task (task.c:",
            "0x40100 ",
            "l1d mask 0x",
            "killed]",
        ]);
        session.run.ended_with(123);
    }
    let words = "boot -q --gdb 0 --json result.json --cores 2 --kernel";
    let session = Server::of(words, "example-kernel", "")
        .debug("break move_page; ignore 1 99; continue; info breakpoints");
    let session = session.showed(&["exited normally", "already hit 12 times"]);
    assert!(session.result == Folder::new().boot("--cores 2", "example-kernel", b"").1);
}
