//! The protocol has signal numbers of its own.

use gdbstub::common::Signal;

pub(crate) const SIGKILL: u8 = 9;

/// For Linux's 1 to 32. The protocol has no SIGSTKFLT.
#[rustfmt::skip]
const STANDARD: [Signal; 32] = [
    Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGILL, Signal::SIGTRAP, Signal::SIGABRT,
    Signal::SIGBUS, Signal::SIGFPE, Signal::SIGKILL, Signal::SIGUSR1, Signal::SIGSEGV, Signal::SIGUSR2,
    Signal::SIGPIPE, Signal::SIGALRM, Signal::SIGTERM, Signal::UNKNOWN, Signal::SIGCHLD, Signal::SIGCONT,
    Signal::SIGSTOP, Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU, Signal::SIGURG, Signal::SIGXCPU,
    Signal::SIGXFSZ, Signal::SIGVTALRM, Signal::SIGPROF, Signal::SIGWINCH, Signal::SIGIO, Signal::SIGPWR,
    Signal::SIGSYS, Signal::SIG32,
];

pub(super) fn to_gdb(number: u8) -> Signal {
    match number {
        1..=32 => STANDARD[usize::from(number) - 1],
        33..=63 => Signal(Signal::SIG33.0 + number - 33),
        _ => Signal::SIG64,
    }
}

pub(super) fn from_gdb(signal: Signal) -> Option<u8> {
    (1..=64).find(|&number| to_gdb(number) == signal)
}
