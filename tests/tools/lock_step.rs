//! `frugal rewrite` compares both programs instruction by instruction.

use std::path::Path;

use crate::common::{Folder, Run, Target, build_text, symbol};
use crate::liveness::{EXIT, assemble};

/// 81,921 instructions on a counter that is renamed, since its partition is the hot one.
const COUNTING: &str = ".option norvc; lui a5, 10; own: addi a5, a5, -1; bnez a5, own";

fn rewrite(program: &Path) -> Run {
    let folder = Folder::new();
    let run = folder.frugal("rewrite -o new", program, "");
    assert_eq!(folder.path("new").exists(), run.status == 0);
    run
}

#[test]
fn every_instruction_is_compared() {
    for target in [Target::Bare32, Target::Bare64] {
        let program = assemble(&format!("{COUNTING}; li a0, 0; {EXIT}"), target);
        rewrite(&program).succeeded().said(&["81,929 instructions did the same in lock step"]);
    }
}

#[test]
fn a_value_that_changes_no_output_and_no_count_is_found_where_it_appears() {
    for target in [Target::Bare32, Target::Bare64] {
        let text = format!("{COUNTING}; lla t0, own; peek: lw t0, (t0); li a0, 0; {EXIT}");
        let program = assemble(&text, target);
        let place = format!("gets another result at {:#x}", symbol(&program, "peek"));
        rewrite(&program).refused(&["nothing was written", &place, "after 81,923 that did"]);
        let run = Folder::new().frugal("rewrite -o new --no-lock-step", &program, "");
        run.succeeded().said(&["a second run did the same"]);
    }
}

#[test]
fn an_unset_argument_that_is_stored_and_loaded_is_no_difference() {
    // The direct caller of `g` needs `a5` kept, which says nothing of what `f` leaves there.
    for leave in ["ret", "j g"] {
        let text = format!(
            "call g; sd a5, -8(sp); lla t1, f; jalr t1; sd a5, -8(sp); ld a4, -8(sp); li a0, 0; {EXIT}
             .type g, @function; g: ret
             .type f, @function; f: {}; {leave}",
            COUNTING.replace("bnez", "bgez")
        );
        let run = rewrite(&assemble(&text, Target::Bare64)).succeeded().said(&["in lock step"]);
        assert!(!run.stderr.contains("warning") && !run.stderr.contains("100.0% pinned"));
    }
}

/// `f` is called through a pointer, so it may change every temporary, and is given some.
#[test]
fn a_caller_that_relies_on_temporaries_across_a_call_is_warned_of_or_refused() {
    const BUSY: &str =
        ".option norvc; li a5, 1000; li a4, 0; 1: addi a4, a4, 1; addi a5, a5, -1; bnez a5, 1b";
    let program = |afterwards: &str| {
        let each =
            |line: &str| format!(".irp r, t0, t1, t2, t3, t4, t5, t6, a6, a7; {line}; .endr");
        let text = format!(
            "{}; lla a1, f; jalr a1; {}; li a0, 0; {EXIT}; .type f, @function; f: {BUSY}; ret",
            each("mv \\r, sp"),
            each(afterwards)
        );
        assemble(&text, Target::Bare64)
    };
    rewrite(&program("add s1, s1, \\r")).succeeded().said(&["warning", "computes with a register"]);
    rewrite(&program("sd zero, -8(\\r)")).refused(&["nothing was written"]);
}

/// The handler reads `a5` of the code that it interrupted, and then does `THEN` with its low bits.
const INTERRUPTED: &str = r#"
#include <signal.h>
#include <sys/time.h>
#include <ucontext.h>

static volatile char cells[32] __attribute__((aligned(32)));
static volatile long seen;

static void handle(int signal, siginfo_t *info, void *context) {
    seen = ((ucontext_t *)context)->uc_mcontext.__gregs[15] & 31;
    THEN;
}

__attribute__((noipa)) static void spin(void) {
    __asm__ volatile(".option push; .option norvc; li a5, 9600007; 1: addi a5, a5, -32; bgez a5, 1b;"
                     ".option pop" ::: "a5");
}

int main(void) {
    sigaction(SIGALRM, &(struct sigaction){.sa_sigaction = handle, .sa_flags = SA_SIGINFO}, 0);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 300}}, 0);
    void (*volatile run)(void) = spin;
    run();
}
"#;

#[test]
fn after_a_signal_handler_values_may_differ_and_addresses_may_not() {
    let program = |then: &str| {
        build_text("interrupted.c", &INTERRUPTED.replace("THEN", then), Target::Glibc, &[])
    };
    rewrite(&program("")).succeeded().said(&["values could not be compared"]);
    rewrite(&program("cells[seen] = 1")).refused(&["uses another memory address", "in handle"]);
}
