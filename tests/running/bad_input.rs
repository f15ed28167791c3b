//! Bad files and settings get one clear line; bad guests get what Linux would give them.

use crate::common::{Folder, Target, build_text, repository};

#[test]
fn a_file_that_cannot_run_is_refused_with_the_cause() {
    let (folder, elf) = (Folder::new(), std::fs::read(repository("guest/elf/fir.rv64")).unwrap());
    let patched = |at: usize, byte| [&elf[..at], &[byte], &elf[at + 1..]].concat();
    let cases = [
        (Vec::new(), "not an ELF file"),
        (b"int main() {}\n".to_vec(), "not an ELF file"),
        (elf[..20].to_vec(), "truncated"),
        (elf[..100].to_vec(), "truncated"),
        (elf[..1000].to_vec(), "truncated"),
        (elf[..elf.len() - 1].to_vec(), "truncated"),
        (patched(18, 62), "built for X86_64"),
        (patched(16, 1), "link it first"),
        (b"#!/no/such/shell\n".to_vec(), "/no/such/shell"),
    ];
    for (bytes, cause) in cases {
        folder.write("program", bytes);
        folder.frugal("run", "./program", "").refused(&["./program: ", cause]);
    }
    folder.frugal("run", "./absent", "").refused(&["./absent: "]);
    folder.frugal("run", ".", "").refused(&["folder"]);
    folder.frugal("run", "matmull", "").refused(&["did you mean `matmul`?"]);
}

#[test]
fn a_missing_loader_is_named_with_the_remedy() {
    let program = build_text(
        "empty.c",
        "int main(void) {}",
        Target::GlibcDynamic,
        &["-Wl,-dynamic-linker,/lib/ld-absent.so.1"],
    );
    Folder::new().frugal("run", program, "").refused(&["/lib/ld-absent.so.1", "--sysroot"]);
}

#[test]
fn a_wrong_option_is_refused_with_the_cause() {
    let cases = [
        ("--set l1d.szie=8K", "unknown setting `l1d.szie`; did you mean `l1d.size`?"),
        ("--set l1d.size=lots", "expected 16 to 1M"),
        ("--set l1d.size=24K", "impossible geometry: l1d.size 24K"),
        ("--set l1d.ways=3", "impossible geometry"),
        ("--set l1i.line=48", "not a power of two"),
        ("--set l2.line=16", "shorter than an L1 line"),
        ("--set dtlb.ways=128", "dtlb.entries 64"),
        ("--set l1d.replacement=mru", "lru or fifo or random"),
        ("--cores 0", "1 to 64"),
        ("--cores 65", "1 to 64"),
        ("--memory 1T", "64K to 8G"),
        ("--memory 100001", "4K pages"),
        ("--machine xscael", "did you mean `xscale`?"),
        ("--with ddt", "did you mean `dtt`?"),
        ("--with dtt:fast", "it has guarded, "),
        ("--with dtt:paper:guarded", "contradict each other"),
        ("--with dtt --fast", "needs the models"),
        ("--with dtt --set dtt.entries=100", "not a power of two"),
        ("--with dtt --set dtt.tlb_ways=3", "dtt.tlb_entries 16"),
        ("--with dtt --plan absent.toml", "absent.toml"),
        ("--prices 45mn", "did you mean `45nm`?"),
        ("--roi fir_fitler", "did you mean `fir_filter`?"),
        ("--json absent/result.json", "cannot be written"),
        ("--sysroot absent", "not a folder"),
    ];
    for (options, cause) in cases {
        let run = Folder::new().frugal(&format!("run {options}"), "fir", "");
        assert_eq!(run.stdout, "", "the guest did not start");
        run.refused(&[cause]);
    }
    for line in [
        "run",
        "run --bogus fir",
        "run --set cores fir",
        "compare fir",
        "annotate --sort heat x.json",
        "",
    ] {
        Folder::new().frugal(line, "", "").ended_with(2);
    }
}

#[test]
fn a_wrong_machine_or_price_file_is_refused_with_its_line() {
    let prices = "format = 1\nname = 'x'\nbase = '45nm'\n";
    let cases = [
        (
            "--machine",
            "cores = 2\n[l1d]\nsise = '8K'\n".to_owned(),
            "file.toml:3: unknown setting `l1d.sise`",
        ),
        ("--machine", "\ncores = 1.5".to_owned(), "file.toml:2: `cores` cannot be `1.5`"),
        ("--machine", "[l1d]\nsize = 16K".to_owned(), "file.toml:2: "),
        ("--prices", format!("{prices}colour = 3"), "file.toml:4: unknown field `colour`"),
        (
            "--prices",
            format!("{prices}[events]\n'dtlb.lookup' = {{ value = 1 }}"),
            "did you mean `dtlb.lookups`?",
        ),
        (
            "--prices",
            format!("{prices}[constants]\n'bus.bit' = {{ value = -1 }}"),
            "`bus.bit` is not between",
        ),
        (
            "--prices",
            format!("{prices}[arrays.cam]\naxes = []\nvalues = ['x']\npoints = [[1]]"),
            "array `cam` has no value",
        ),
        (
            "--prices",
            format!("{prices}[events]\n'dtlb.faults' = {{ value = 1 }}"),
            "cannot have a price",
        ),
        ("--prices", "format = 1\nname = 'x'".to_owned(), "cannot price this machine"),
    ];
    for (option, text, cause) in cases {
        let folder = Folder::new();
        folder.write("file.toml", text);
        folder.frugal(&format!("run {option} file.toml"), "fir", "").refused(&[cause]);
    }
}

#[test]
fn a_crash_names_its_signal_function_and_line() {
    let cases = [
        (
            "*(volatile int *)8 = 1;",
            139,
            &["SIGSEGV", "in victim (crash.c:4)", "store at 0x8, which is not mapped"][..],
        ),
        ("*(volatile int *)victim = 1;", 139, &["SIGSEGV", "does not allow"]),
        ("asm(\"unimp\");", 132, &["SIGILL", "in victim (crash.c:4)"]),
        ("asm(\"ebreak\");", 133, &["SIGTRAP", "in victim (crash.c:4)"]),
        ("__sync_fetch_and_add((int *)(cells + 1), 1);", 135, &["SIGBUS", "misaligned atomic"]),
        (
            "((void (*volatile)(void))cells)(); cells[0]++;",
            139,
            &["under a call in victim (crash.c:4)"],
        ),
        ("char big[4096]; victim(big); cells[0] = big[0];", 139, &["SIGSEGV", "in victim"]),
        ("abort();", 134, &["SIGABRT", "under a call in victim (crash.c:4)"]),
    ];
    for (statement, status, phrases) in cases {
        let source = format!(
            "#include <stdlib.h>\nchar cells[16] __attribute__((aligned(8)));\n\
             __attribute__((noipa)) void victim(char *unused) {{\n{statement}\n}}\nint main(void) {{ victim(0); }}"
        );
        for target in [Target::Glibc, Target::GlibcDynamic] {
            let (run, result) =
                Folder::new().measure("", build_text("crash.c", &source, target, &[]), "");
            run.ended_with(status).said(phrases).said(&["at pc 0x"]);
            assert_eq!(result.number("status"), status as u64);
        }
    }
}

#[test]
fn a_deadlock_says_who_waits_for_what() {
    let source = "#include <pthread.h>
        pthread_mutex_t the_lock = PTHREAD_MUTEX_INITIALIZER;
        void *worker(void *unused) { pthread_mutex_lock(&the_lock); return unused; }
        int main(void) { pthread_t t; pthread_mutex_lock(&the_lock); pthread_create(&t, 0, worker, 0); pthread_join(t, 0); }";
    let (run, result) =
        Folder::new().measure("", build_text("deadlock.c", source, Target::Glibc, &[]), "");
    run.ended_with(124).said(&[
        "thread 100 waits for thread 101 to end",
        "thread 101 waits for the futex at 0x",
        "(the_lock)",
        "under a call in worker (deadlock.c:3)",
        "under a call in main (deadlock.c:4)",
    ]);
    assert_eq!(result.text("ending"), "deadlock");
}

#[test]
fn a_timer_that_wakes_no_one_does_not_hide_a_deadlock() {
    let source = "#include <signal.h>\n#include <unistd.h>
        int main(void) { signal(SIGALRM, SIG_IGN); ualarm(10, 10); pause(); }";
    Folder::new()
        .frugal("run -q", build_text("pause.c", source, Target::Glibc, &[]), "")
        .ended_with(124)
        .said(&["waits for"]);
}

#[test]
fn an_unknown_call_gives_enosys_and_one_warning() {
    let source = "#include <errno.h>\n#include <unistd.h>
        int main(void) {
            int wrong = 0, calls[] = {280, 280, 9999, 293, 258};
            for (int n = 0; n < 5; n++) wrong |= syscall(calls[n], 0, 0, 0) != -1 || errno != ENOSYS;
            return wrong;
        }";
    let run = Folder::new()
        .frugal("run -q", build_text("unknown.c", source, Target::Glibc, &[]), "")
        .succeeded();
    assert_eq!(run.said(&["280 (bpf)", "9999"]).stderr.lines().count(), 2);
}
