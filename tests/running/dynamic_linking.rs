//! Programs run under their own dynamic loader, and the kernel knows their libraries.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::common::{Folder, Measured, Run, Target, Trace, build, build_text, repository, symbol};

const LIBRARY: &str = "libwalk.so";
const FINDS_LIBRARY: &str = "--env LD_LIBRARY_PATH=.";
/// Loads and stores of the library's table in one call of `walk(1000)`.
const ROUNDS_BY_PAGES: u64 = 1000 * 24;

fn library() -> PathBuf {
    build("linking/walk.c", Target::GlibcDynamic, &["-shared", "-fPIC", "-Wl,-soname,libwalk.so"])
}

fn folder_with_library() -> Folder {
    let folder = Folder::new();
    std::fs::copy(library(), folder.path(LIBRARY)).unwrap();
    folder
}

/// Uses the library, and then starts itself afresh to use it again.
fn linked_program() -> PathBuf {
    const SOURCE: &str = r#"
#include "os/children.h"
int walk(int rounds);
int main(int count, char **arguments) {
    if (walk(1000) != 1000 * 300) return 1;
    return count > 1 ? 0 : IN_CHILD(execl("/proc/self/exe", arguments[0], "again", NULL); _exit(1));
}
"#;
    build_text("linked.c", SOURCE, Target::GlibcDynamic, &[library().to_str().unwrap()])
}

fn sites_in_library(result: &Measured) -> Vec<Measured> {
    let sites = result.list("sites").into_iter();
    sites.filter(|site| site.0["object"] == LIBRARY).collect()
}

/// Checks that the library's loop has its name and line, and ran `calls` times over.
#[track_caller]
fn assert_loop_is_named(result: &Measured, calls: u64) {
    let source = std::fs::read_to_string(repository("tests/programs/linking/walk.c")).unwrap();
    let line =
        source.lines().position(|line| line.contains("the busiest line")).unwrap() as u64 + 1;
    let is_it = |site: &Measured| {
        (site.text("function"), site.number("line"), site.number("executed"))
            == ("walk", line, calls * ROUNDS_BY_PAGES)
            && site.text("file").ends_with("linking/walk.c")
    };
    let sites = sites_in_library(result);
    assert!(sites.iter().any(is_it), "{sites:?}");
}

#[track_caller]
fn assert_table_serves_the_loop(result: &Measured, calls: u64) {
    let hits: u64 = sites_in_library(result).iter().map(|site| site.counter("dtt.hits")).sum();
    assert!(hits * 100 > 99 * 2 * calls * ROUNDS_BY_PAGES, "{hits}");
}

#[test]
fn the_auxiliary_vector_describes_the_program_and_its_loader() {
    for flags in [["-fPIE", "-pie"], ["-fno-pie", "-no-pie"]] {
        let (folder, program) =
            (Folder::new(), build("linking/auxiliary.c", Target::GlibcDynamic, &flags));
        let expected = Run::of(&mut folder.oracle(Target::GlibcDynamic, &program), b"").succeeded();
        assert_eq!(folder.frugal("run -q", program, "").succeeded().stdout, expected.stdout);
    }
}

#[test]
fn a_library_is_followed_through_dlopen_and_dlclose() {
    let (folder, program) =
        (folder_with_library(), build("linking/plugins.c", Target::GlibcDynamic, &[]));
    let (run, result) = folder.measure("--with dtt --trace trace", program, "");
    assert_eq!(run.succeeded().stderr, "");
    let trace = Trace::read(&folder, "trace");
    let events: Vec<_> = trace.0.iter().filter(|line| line.0["name"] == LIBRARY).collect();
    let kinds: Vec<_> = events.iter().map(|line| line.text("event")).collect();
    assert_eq!(kinds, ["library-loaded", "library-unloaded"].repeat(2));
    assert_ne!(events[0].number("bias"), events[2].number("bias"));
    assert_loop_is_named(&result, 2);
    assert_table_serves_the_loop(&result, 2);
}

#[test]
fn sites_in_a_library_have_its_symbols_and_lines() {
    let (run, result) = folder_with_library().measure(FINDS_LIBRARY, linked_program(), "");
    run.succeeded();
    assert_loop_is_named(&result, 2);
    let entry = symbol(&library(), "walk");
    let first = sites_in_library(&result).into_iter().find(|site| site.number("address") == entry);
    assert_eq!(first.unwrap().number("executed"), 2);
    let objects = result.list("objects");
    let names: Vec<_> = objects.iter().map(|object| object.text("name")).collect();
    assert_eq!(names, ["linked", "ld-linux-riscv64-lp64d.so.1", LIBRARY, "libc.so.6"]);
}

#[test]
fn a_loop_in_a_library_is_a_hot_spot_in_every_process() {
    let (run, result) =
        folder_with_library().measure(&format!("{FINDS_LIBRARY} --with dtt"), linked_program(), "");
    run.succeeded();
    assert_table_serves_the_loop(&result, 2);
}

#[test]
fn processes_share_the_frames_of_a_librarys_code_but_not_of_its_data() {
    let folder = folder_with_library();
    folder
        .frugal(&format!("run -q {FINDS_LIBRARY} --trace trace"), linked_program(), "")
        .succeeded();
    let trace = Trace::read(&folder, "trace");
    let loads = trace.events("library-loaded").filter(|load| load.text("name") == LIBRARY);
    let biases: BTreeMap<_, _> =
        loads.map(|load| (load.number("space"), load.number("bias"))).collect();
    let frames = |address: u64| -> Vec<u64> {
        let frame = |(&space, &bias): (&u64, &u64)| {
            let is_it = |line: &&Measured| {
                (line.number("space"), line.number("page")) == (space, (bias + address) / 4096)
            };
            trace.events("page-mapped").filter(is_it).last().unwrap().number("frame")
        };
        biases.iter().map(frame).collect()
    };
    let [code, data] = ["walk", "table"].map(|name| frames(symbol(&library(), name)));
    assert_eq!(code, [code[0]; 2]);
    assert_ne!(data[0], data[1]);
}

#[test]
fn a_missing_library_is_named_with_the_remedy() {
    let (run, result) = Folder::new().measure("", linked_program(), "");
    run.ended_with(127).said(&["needs libwalk.so", "--sysroot", "LD_LIBRARY_PATH"]);
    assert!(result.0["warnings"].to_string().contains(LIBRARY));
}

#[test]
fn a_program_that_exits_as_a_loader_would_is_not_taken_for_one() {
    const SOURCE: &str = "#include <dlfcn.h>\nint main(void) { return dlopen(\"libabsent.so\", RTLD_NOW) ? 0 : 127; }";
    let program = build_text("gives_up.c", SOURCE, Target::GlibcDynamic, &[]);
    assert_eq!(Folder::new().frugal("run -q", program, "").ended_with(127).stderr, "");
}

#[test]
fn rv32_programs_link_dynamically_too() {
    let folder = Folder::new();
    std::fs::create_dir_all(folder.path("root/lib")).unwrap();
    for (source, flags) in [
        ("loader32.c", "-shared -o root/lib/loader32"),
        ("walk.c", "-shared -o libwalk.so"),
        ("user32.c", "-pie -o user32 -L. -lwalk -Wl,-dynamic-linker,/lib/loader32"),
    ] {
        let mut compiler = folder.command("riscv64-linux-gnu-gcc");
        compiler.args("-march=rv32gc -mabi=ilp32d -O2 -g -fPIC -ffreestanding -nostdlib -mno-relax -Wl,--hash-style=sysv".split(' '));
        compiler.arg(repository("tests/programs/linking").join(source));
        Run::of(compiler.args(flags.split(' ')), b"").succeeded();
    }
    Run::of(folder.command("qemu-riscv32").args(["-L", "root", "user32"]), b"").ended_with(42);
    let (run, result) = folder.measure("--sysroot root --with dtt", "./user32", "");
    run.ended_with(42);
    assert_loop_is_named(&result, 1);
    assert_table_serves_the_loop(&result, 1);
}
