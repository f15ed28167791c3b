//! The kernel model does what Linux does, and reports what it did.

use std::collections::BTreeSet;
use std::path::Path;

use crate::common::{Folder, Run, Target, Trace, build, build_text, measure, repository};

/// It describes the modelled machine, so the host cannot vouch for it.
const CHECKS_ITSELF: &str = "os/machine_files.c";

fn on_the_host(name: &str) -> String {
    let folder = Folder::new();
    let mut command = folder.oracle(Target::Host, &build(name, Target::Host, &[]));
    Run::of(command.env_clear(), b"").succeeded().stdout
}

fn every_program_agrees_with_the_host(target: Target) {
    let files = std::fs::read_dir(repository("tests/programs/os")).unwrap();
    let names = files.map(|file| format!("os/{}", file.unwrap().file_name().display()));
    let names: BTreeSet<_> = names.filter(|name| name.ends_with(".c")).collect();
    assert!(names.contains("os/fork.c"));
    for name in names {
        let expected = (name != CHECKS_ITSELF).then(|| on_the_host(&name));
        let program = build(&name, target, &[]);
        for machine in ["--cores 1", "--cores 4", "--with dtt"] {
            let run = Folder::new().frugal(&format!("run -q {machine}"), &program, "");
            let case = format!("{name} with {machine}:\n{}{}", run.stdout, run.stderr);
            assert!(run.status == 0 && !run.stdout.is_empty(), "{case}");
            assert!(!run.stderr.contains("not implemented"), "{case}");
            if let Some(expected) = &expected {
                assert_eq!(&run.stdout, expected, "{name} with {machine}");
            }
        }
    }
}

#[test]
fn static_programs_agree_with_the_host() {
    every_program_agrees_with_the_host(Target::Glibc);
}

#[test]
fn dynamic_programs_agree_with_the_host() {
    every_program_agrees_with_the_host(Target::GlibcDynamic);
}

#[test]
fn rv32_programs_agree_with_the_host() {
    every_program_agrees_with_the_host(Target::Musl32);
}

#[test]
fn a_null_store_in_a_pie_is_a_segmentation_fault() {
    const SOURCE: &str = "int *volatile nowhere; int main(void) { *nowhere = 1; }";
    for target in [Target::GlibcDynamic, Target::Musl32] {
        let program = build_text("null.c", SOURCE, target, &["-fPIE", "-pie"]);
        assert_eq!(std::fs::read(&program).unwrap()[16], 3, "it is ET_DYN");
        Folder::new().frugal("run -q", program, "").ended_with(139).said(&["SIGSEGV", "main"]);
    }
}

const COUNT_CORES: &str = r#"
#define _GNU_SOURCE
#include <omp.h>
#include <sched.h>
#include <stdio.h>
#include <unistd.h>
int main(void) {
    cpu_set_t allowed;
    int team = 0;
    sched_getaffinity(0, sizeof allowed, &allowed);
#pragma omp parallel reduction(+ : team)
    team++;
    printf("%d %ld %ld %d %d", CPU_COUNT(&allowed), sysconf(_SC_NPROCESSORS_ONLN),
           sysconf(_SC_NPROCESSORS_CONF), omp_get_num_procs(), team);
}
"#;

#[test]
fn affinity_sysconf_and_openmp_agree_on_the_cores() {
    for target in [Target::Glibc, Target::GlibcDynamic] {
        let program = build_text("cores.c", COUNT_CORES, target, &["-fopenmp"]);
        for cores in ["1", "3", "8", "64"] {
            let run = Folder::new().frugal(&format!("run -q --fast --cores {cores}"), &program, "");
            assert_eq!(run.succeeded().stdout, [cores; 5].join(" "));
        }
    }
}

const INTRODUCE: &str = r#"
#define _GNU_SOURCE
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
int main(int count, char **arguments) {
    char line[32] = "nothing";
    cpu_set_t allowed;
    sched_getaffinity(0, sizeof allowed, &allowed);
    fgets(line, sizeof line, stdin);
    printf("%s read %s on core %d of %d", arguments[1], line, sched_getcpu(), CPU_COUNT(&allowed));
    fprintf(stderr, "<%s>", getenv("WHO"));
    return atoi(arguments[count - 1]);
}
"#;

const WORKLOAD: &str = r#"
[[program]]
path = "introduce"
args = ["the first", "0"]
env = ["WHO=one"]
stdin = "input"
stdout = "first.out"
stderr = "first.err"
cores = [3]

[[program]]
path = "introduce"
args = ["the second", "7"]
env = ["WHO=two"]
cores = [1, 2]
"#;

#[test]
fn each_program_of_a_workload_has_its_own_arguments_streams_and_cores() {
    for (target, machine) in [(Target::GlibcDynamic, ""), (Target::Musl32, "--with dtt")] {
        let folder = Folder::new();
        std::fs::create_dir(folder.path("job")).unwrap();
        let program = build_text("introduce.c", INTRODUCE, target, &[]);
        std::fs::copy(program, folder.path("job/introduce")).unwrap();
        folder.write("job/input", "a file");
        folder.write("job/both.toml", WORKLOAD);
        let (run, result) = folder.measure(&format!("{machine} --workload job/both.toml"), "", "");
        let run = run.ended_with(7).said(&["<two>"]);
        assert_eq!(run.stdout, "the second read nothing on core 1 of 2");
        assert_eq!(folder.read("job/first.out"), "the first read a file on core 3 of 1");
        assert_eq!(folder.read("job/first.err"), "<one>");
        let statuses: Vec<_> =
            result.list("programs").iter().map(|program| program.number("status")).collect();
        assert_eq!(statuses, [0, 7]);
        folder
            .frugal("run --cores 2 --workload job/both.toml", "", "")
            .refused(&["introduce", "none of its cores"]);
    }
}

const EVENTFUL: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
#include "frugal.h"
#include "os/children.h"
#include "team.h"
static volatile char pages[600][PAGE];
static void *stray(void *unused) { pages[1][0] = 1; return unused; }
int main(int count, char **arguments) {
    if (count > 1) return 5;
    dlclose(dlopen("libresolv.so.2", RTLD_NOW));
    frugal_private(pages, 3 * PAGE);
    join_thread(start_thread(stray, 0));
    sched_setaffinity(0, sizeof(long), (cpu_set_t *)&(long){4});
    for (int n = 0; n < 600; n++) pages[n][0] = 1;
    for (int n = 0; n < 300000; n++) pages[n % 8][0]++;
    return IN_CHILD(execl("/proc/self/exe", arguments[0], "again", NULL)) != 5 || close(77) != -1;
}
"#;

#[test]
fn the_trace_has_every_kind_of_event() {
    let (folder, program) =
        (Folder::new(), build_text("eventful.c", EVENTFUL, Target::GlibcDynamic, &[]));
    folder.write("log.rhai", "fn init() { log(`hello`) } fn pick_frame(free, event) {}");
    let (run, result) = folder.measure("--with dtt+dynamic-tags+interval-page-table:eager+shared-pages+log.rhai --set cost.trap=0 --set cost.step=0 --memory 2M --trace trace",
        program,
        "",
    );
    run.succeeded();
    let trace = Trace::read(&folder, "trace");
    let kinds: BTreeSet<_> = trace.0.iter().map(|line| line.text("event")).collect();
    let manual = std::fs::read_to_string(repository("docs/kernel.md")).unwrap();
    let rows = manual
        .split("| `event` |")
        .nth(1)
        .unwrap()
        .lines()
        .skip(2)
        .take_while(|row| !row.is_empty());
    let documented =
        rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    assert_eq!(kinds, documented.collect());
    assert_eq!(kinds.len(), 29);

    for (kind, counter) in [
        ("switch", "kernel.switches"),
        ("migration", "kernel.migrations"),
        ("register", "kernel.register_writes"),
        ("syscall", "kernel.syscalls"),
        ("hot-spot-entered", "kernel.hot_spot_entries"),
    ] {
        assert_eq!(trace.events(kind).count() as u64, result.counter(counter), "{kind}");
    }
    let child = trace.events("fork").next().unwrap().number("child");
    let exit = trace.events("exit").next().unwrap();
    assert_eq!((exit.number("process"), exit.number("status")), (child, 5 << 8));
    assert_eq!(trace.events("exec").last().unwrap().number("process"), child);
    let close = trace.events("syscall").filter(|call| call.text("name") == "close").last().unwrap();
    assert_eq!((&close.0["arguments"][0], &close.0["result"]), (&77.into(), &(-9).into()));
    for core in 0..4 {
        let lines = trace.0.iter().filter(|line| line.number("core") == core);
        assert!(lines.map(|line| line.number("tick")).is_sorted());
    }
}

const SHARE: &str = r#"
#define _GNU_SOURCE
#include <sched.h>
#include <sys/shm.h>
#include "os/children.h"
int main(void) {
    int id = shmget(0x1234, 3 * PAGE, IPC_CREAT | 0600);
    sched_setaffinity(0, sizeof(long), (cpu_set_t *)&(long){4});
    IN_CHILD(printf("%d %lu\n", getpid(), (unsigned long)shmat(id, NULL, SHM_RDONLY)));
    map_pages(9, MAP_PRIVATE);
    printf("%d %lu\n", getpid(), (unsigned long)shmat(id, NULL, 0));
}
"#;

#[test]
fn the_result_says_who_shared_what() {
    for target in [Target::Glibc, Target::Musl32] {
        let (run, result) =
            Folder::new().measure("", build_text("share.c", SHARE, target, &[]), "");
        let [region] = &result.list("shared_regions")[..] else {
            panic!("{}", result.0["shared_regions"]);
        };
        assert!(region.text("name").contains("0x1234"));
        assert_eq!(region.number("bytes"), 3 * 4096);
        let (mut places, mut uses) = (String::new(), Vec::new());
        for mapping in region.list("mappings") {
            places += &format!("{} {}\n", mapping.number("process"), mapping.number("address"));
            uses.push(format!("{} {}", mapping.text("rights"), mapping.0["cores"]));
        }
        assert_eq!(places, run.succeeded().stdout);
        assert_eq!(uses, ["r-- [2]", "rw- [0,2]"]);
    }
}

/// Touches as many pages as its argument says, then forks until it is refused.
const FORK_LOOP: &str = r#"
#include "os/children.h"
int main(int count, char **arguments) {
    int pages = atoi(arguments[count - 1]), children = 0;
    volatile char *memory = map_pages(pages, MAP_PRIVATE);
    for (int n = 0; n < pages; n++) memory[n * PAGE];
    struct gate gate = new_gate();
    for (pid_t child; (child = fork()) != -1; children++)
        if (child == 0) close(gate.ends[1]), _exit(read(gate.ends[0], &child, 1));
    int error = errno;
    close(gate.ends[1]);
    while (wait(NULL) > 0) continue;
    printf("%d %d %d", error, IN_CHILD(_exit(3)), children);
}
"#;

fn fork_loop(target: Target, options: &str, pages: &str) -> Run {
    let program = build_text("fork_loop.c", FORK_LOOP, target, &[]);
    Folder::new().frugal(&format!("run -q {options}"), program, pages).succeeded()
}

#[test]
fn a_fork_loop_gets_eagain_at_the_limit_and_recovers() {
    for target in [Target::Glibc, Target::Musl32] {
        let run = fork_loop(target, "--set kernel.max_threads=50", "1");
        assert_eq!(run.said(&["kernel.max_threads"]).stdout, "11 3 49");
    }
    assert_eq!(fork_loop(Target::Glibc, "--fast", "1").stdout, "11 3 4095");
}

/// Pages that are only read cost the guest nothing to share, but the host keeps a record of each.
#[test]
fn a_fork_loop_of_a_large_process_gets_enomem() {
    let run = fork_loop(Target::Glibc, "--memory 8M --set kernel.swap=0", "2000");
    let children: u32 = run.stdout.strip_prefix("12 3 ").expect(&run.stdout).parse().unwrap();
    assert!((8..=16).contains(&children), "{children}");
}

/// A child fills memory; with an argument, the program itself does.
const HOG: &str = r#"
#include "os/children.h"
static void fill(void) { for (;;) *(char *)map_pages(1, MAP_PRIVATE) = 1; }
int main(int count, char **arguments) {
    if (count > 1) fill();
    printf("%d %d", malloc(64 << 20) == NULL, IN_CHILD(fill()));
    printf(" %d", IN_CHILD(fill()));
}
"#;

#[test]
fn when_memory_and_swap_are_full_the_largest_process_is_killed() {
    for (target, swap) in
        [(Target::Glibc, "2M"), (Target::GlibcDynamic, "0"), (Target::Musl32, "1M")]
    {
        let program = build_text("hog.c", HOG, target, &["-fno-builtin"]);
        let options = format!("run -q --memory 2M --set kernel.swap={swap}");
        let run = Folder::new().frugal(&options, &program, "").succeeded();
        assert_eq!(run.said(&["--memory", "kernel.swap"]).stdout, "1 137 137");
        Folder::new()
            .frugal(&options, &program, "itself")
            .ended_with(137)
            .said(&["SIGKILL", "--memory"]);
    }
}

/// Every child has its own number at one and the same address.
const SAME_ADDRESS: &str = r#"
#include <sched.h>
#include "os/children.h"
static volatile int own;
int main(void) {
    pid_t children[9];
    int wrong = 0;
    for (int n = 0; n < 9; n++)
        children[n] = CHILD(for (int turn = 0; turn < 40; turn++) {
            own = n;
            sched_yield();
            for (int look = 0; look < 500; look++) if (own != n) _exit(1);
        });
    for (int n = 0; n < 9; n++) wrong += end_of(children[n]);
    return wrong;
}
"#;

fn recycles(options: &str, program: &Path) -> u64 {
    measure(options, program, "").counter("kernel.asid_recycles")
}

#[test]
fn address_space_ids_are_recycled_with_no_violation() {
    for target in [Target::Glibc, Target::Musl32] {
        let program = build_text("same_address.c", SAME_ADDRESS, target, &[]);
        assert_eq!(recycles("", &program), 0);
        for machine in ["--cores 1", "--cores 4", "--cores 3 --with dtt"] {
            assert!(recycles(&format!("--set asid_bits=2 {machine}"), &program) > 100, "{machine}");
        }
        Folder::new()
            .frugal("run -q --set asid_bits=2 --set safeguard.shootdown=false", &program, "")
            .ended_with(123)
            .said(&["wrong-frame"]);
    }
}
