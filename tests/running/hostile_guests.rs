//! Nothing that a guest or a file does makes `frugal` panic. The guests here are confined to an
//! empty folder.

use crate::common::{Folder, Run, Target, build_text, mutate, repository, seeds};
use frugal_emu::random::Random;

const CONFINED: &str =
    "run -q --sandbox --dir . --memory 2M --set kernel.swap=2M --set kernel.max_threads=20";

/// A guest may exit with any status, so only the result file or the message shows a clean end.
#[track_caller]
fn ended_cleanly(folder: &Folder, run: &Run, case: &str) {
    let finished = std::fs::remove_file(folder.path("result.json")).is_ok();
    assert!(!run.stderr.contains("panicked") && (finished || run.status == 125), "{case}: {run:?}");
    assert!(!run.stderr.contains("violation:"), "{case}: {}", run.stderr);
}

#[test]
fn damaged_elf_files_are_refused_or_run() {
    for seed in seeds(240) {
        let (folder, mut random) = (Folder::new(), Random::new(seed, 1));
        let elf = std::fs::read(repository(
            ["guest/elf/fft.rv64", "guest/elf/lu.rv32"][seed as usize % 2],
        ))
        .unwrap();
        folder.write(
            "program",
            mutate(&elf, &mut random, if seed % 3 == 0 { usize::MAX } else { 400 }),
        );
        let with = if seed % 5 == 0 { "--with dtt" } else { "" };
        let run = folder.frugal(
            &format!("{CONFINED} {with} --max-instructions 100000 --json result.json"),
            "./program",
            "",
        );
        ended_cleanly(&folder, &run, &format!("seed {seed}"));
    }
}

#[test]
fn damaged_plans_prices_machines_and_results_are_refused_or_read() {
    let folder = Folder::new();
    folder.frugal("plan -o plan.toml", "lu", "").succeeded();
    folder.frugal("run --max-instructions 200 --json saved.json", "lu", "");
    let samples = [
        (folder.path("plan.toml"), "--with dtt --plan"),
        (repository("machines/xscale.toml"), "--machine"),
        (repository("emu/prices/papers-180nm-hetero.toml"), "--prices"),
    ];
    for seed in seeds(120) {
        let (mut random, (sample, option)) = (Random::new(seed, 2), &samples[seed as usize % 3]);
        // Other digits keep a file well formed, and so reach past its parser.
        let mut damage = |path| {
            let text = std::fs::read(path).unwrap();
            let digit = |&byte: &u8| {
                if byte.is_ascii_digit() && random.draw() % 60 == 0 {
                    b'0' + (random.draw() % 10) as u8
                } else {
                    byte
                }
            };
            let other_digits = text.iter().map(digit).collect();
            folder.write(
                "damaged",
                if seed % 2 == 0 { other_digits } else { mutate(&text, &mut random, usize::MAX) },
            );
        };
        damage(sample.clone());
        let run = folder.frugal(
            &format!("run -q --max-instructions 300000 --json result.json {option} damaged"),
            "lu",
            "",
        );
        ended_cleanly(&folder, &run, &format!("seed {seed}"));
        damage(folder.path("saved.json"));
        let run = folder.frugal("annotate damaged", "", "");
        assert!([0, 125].contains(&run.status), "seed {seed}: {run:?}");
    }
}

/// Makes system calls with arguments that are small, huge, or pointers to more of the same.
const RANDOM_CALLS: &str = r#"
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <unistd.h>
static unsigned long long state;
static unsigned long draw(void) { return (state = state * 6364136223846793005ull + 1442695040888963407ull) >> 32; }
static long *scratch;
static long any(void) {
    static const char *const paths[] = {".", "a", "b", "a/b", "", "/dev/zero", "/dev/shm/x", "/proc/self/maps", "/proc/self/fd/4"};
    switch (draw() % 12) {
    case 0: case 1: return 0;
    case 2: case 3: return draw() % 10;
    case 4: return -(long)(draw() % 3);
    case 5: return (1ul << draw() % (8 * sizeof(long))) - draw() % 2;
    case 6: return draw() % 9 * 4096;
    case 7: return (long)paths[draw() % 9];
    case 8: return (long)scratch + draw() % 12 * 4096;
    case 9: return draw() % 2 ? -100 : draw() % 128;
    default: return (long)(scratch + draw() % 64);
    }
}
static void ignore(int number) { (void)number; }
int main(int argc, char **argv) {
    state = atoi(argv[argc - 1]);
    for (int round = 0; round < 40; round++, state = state * 3 + round) {
        if (fork()) continue;
        setsid();
        for (int number = 1; number < 32; number++)
            if (number != SIGSEGV && number != SIGBUS && number != SIGILL)
                sigaction(number, &(struct sigaction){.sa_handler = ignore}, 0);
        setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, 0);
        scratch = mmap(0, 12 * 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        for (int n = 0; n < 64; n++) scratch[n] = any();
        for (int n = 0; n < 1500; n++) {
            long number = draw() % 8 ? draw() % 294 : 403 + draw() % 50;
            if (number != 93 && number != 94 && number != 139 && number != 129)
                syscall(number, any(), any(), any(), any(), any(), any());
        }
        _exit(0);
    }
    return 0;
}
"#;

#[test]
fn random_system_calls_get_answers() {
    let programs = [Target::Glibc, Target::Musl32]
        .map(|target| build_text("calls.c", RANDOM_CALLS, target, &[]));
    for seed in seeds(12) {
        let folder = Folder::new();
        std::fs::create_dir(folder.path("inside")).unwrap();
        let options = format!(
            "{CONFINED} --set kernel.max_threads=80 --max-instructions 1e7 --json ../result.json"
        );
        let mut command =
            folder.frugal_command(&options, &programs[seed as usize % 2], &seed.to_string());
        let run = Run::of(command.current_dir(folder.path("inside")), b"");
        assert!(
            run.stderr.contains("is not implemented"),
            "seed {seed}: the calls were made: {run:?}"
        );
        ended_cleanly(&folder, &run, &format!("seed {seed}"));
    }
}

/// Runs random bytes, and goes on after each fault at the next place.
const RANDOM_CODE: &str = r#"
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>
static unsigned short *code;
static char stack[1 << 16];
static void skip(int number, siginfo_t *info, void *context) {
    static unsigned long next;
    unsigned long *registers = (unsigned long *)&((ucontext_t *)context)->uc_mcontext;
    registers[0] = (unsigned long)(code + (next += 3) % 4096);
    registers[8 + next % 8] = (unsigned long)code + next * 7 % 8192;
}
int main(int argc, char **argv) {
    srand(atoi(argv[argc - 1]));
    code = mmap(0, 8192, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int n = 0; n < 4096; n++) code[n] = rand();
    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, 0);
    for (int number = SIGILL; number <= SIGSEGV; number++)
        sigaction(number, &(struct sigaction){.sa_sigaction = skip, .sa_flags = SA_SIGINFO | SA_ONSTACK}, 0);
    ((void (*)(void))code)();
}
"#;

#[test]
fn random_code_runs_alike_on_both_paths() {
    let programs = [Target::Glibc, Target::Musl32]
        .map(|target| build_text("code.c", RANDOM_CODE, target, &[]));
    for seed in seeds(10) {
        let [fast, plain] = [true, false].map(|shortcuts| {
            let options =
                format!("{} --max-instructions 400000 --set shortcuts={shortcuts}", &CONFINED[7..]);
            Folder::new().measure(&options, &programs[seed as usize % 2], &seed.to_string()).1
        });
        assert!(fast.counter("kernel.signals") > 0, "seed {seed}");
        assert_eq!(
            [&fast.0["counters"], &fast.0["cycles"]],
            [&plain.0["counters"], &plain.0["cycles"]],
            "seed {seed}"
        );
    }
}

#[test]
fn code_at_ever_new_addresses_does_not_make_ever_new_sites() {
    let source = "#include <sys/mman.h>
        int main(void) {
            unsigned short *code = mmap(0, 1 << 18, 7, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            for (int n = 0; n < 1 << 17; n++) code[n] = n == (1 << 17) - 1 ? 0x8082 : 1; /* ret, nop */
            ((void (*)(void))code)();
        }";
    let (run, result) =
        Folder::new().measure("--fast", build_text("generated.c", source, Target::Glibc, &[]), "");
    run.succeeded().said(&["share one site"]);
    let sites = result.list("sites");
    let other = sites.iter().find(|site| site.text("function") == "[memory: other code]").unwrap();
    assert_eq!(other.number("executed"), (1 << 17) - 100_000);
}
