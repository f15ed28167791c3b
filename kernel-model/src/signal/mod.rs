//! Signals: who has which pending, and what is done about them.

mod deliver;
mod frame;
mod send;

pub(crate) use deliver::Blow;

use std::collections::VecDeque;

use frugal_emu::address::VirtAddr;
use frugal_emu::isa::Xlen;

pub(crate) use frame::{AlternateStack, SS_DISABLE, SS_ONSTACK};

use crate::event::Tid;
use crate::syscall::Record;
use crate::task::USER;

pub(crate) const SIGILL: u8 = 4;
pub(crate) const SIGTRAP: u8 = 5;
pub(crate) const SIGBUS: u8 = 7;
pub(crate) const SIGKILL: u8 = 9;
pub(crate) const SIGSEGV: u8 = 11;
pub(crate) const SIGPIPE: u8 = 13;
pub(crate) const SIGALRM: u8 = 14;
pub(crate) const SIGCHLD: u8 = 17;
pub(crate) const SIGCONT: u8 = 18;
pub(crate) const SIGSTOP: u8 = 19;
pub(crate) const SIGXFSZ: u8 = 25;
pub(crate) const SIGVTALRM: u8 = 26;
pub(crate) const SIGPROF: u8 = 27;
const SIGRTMIN: u8 = 32;
pub(crate) const LAST_SIGNAL: u8 = 64;

/// A set of signals, with signal `n` in bit `n - 1`.
pub(crate) type Set = u64;

pub(crate) const fn bit(number: u8) -> Set {
    1 << (number - 1)
}

fn numbers_in(set: Set) -> impl Iterator<Item = u8> {
    (0..(Set::BITS - set.leading_zeros()) as u8)
        .map(|place| place + 1)
        .filter(move |&number| set & bit(number) != 0)
}

pub(crate) const UNBLOCKABLE: Set = bit(SIGKILL) | bit(SIGSTOP);
/// SIGSTOP, SIGTSTP, SIGTTIN and SIGTTOU.
const STOPPING: Set = 0xf << (SIGSTOP - 1);
/// SIGCHLD, SIGCONT, SIGURG and SIGWINCH.
const HARMLESS: Set = bit(SIGCHLD) | bit(SIGCONT) | bit(23) | bit(28);

fn name(number: u8) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM \
        STKFLT CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    match NAMES.split_whitespace().nth(usize::from(number) - 1) {
        Some(name) => format!("SIG{name}"),
        None => format!("signal {number}"),
    }
}

/// Whom a signal is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// Any of its threads.
    Process(Tid),
    Thread(Tid),
}

/// The part of a `siginfo_t` that depends on where the signal came from.
#[derive(Clone, Debug)]
pub(crate) enum Origin {
    Sender(Tid),
    Fault(VirtAddr),
    Child(Tid, u32),
    Timer(Expiry),
    /// As the guest wrote it.
    Raw(Vec<u8>),
}

/// What a POSIX timer's signal carries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expiry {
    pub timer: i32,
    pub value: u64,
    /// Further expiries while the signal was pending.
    pub overruns: u64,
}

/// One signal on its way.
#[derive(Clone, Debug)]
pub(crate) struct Signal {
    pub number: u8,
    /// `si_code`.
    pub code: i32,
    pub origin: Origin,
}

pub(crate) const SIGINFO_SIZE: usize = 128;

impl Signal {
    /// As if by `kill`.
    pub fn from_user(number: u8, sender: Tid) -> Self {
        Self { number, code: 0, origin: Origin::Sender(sender) }
    }

    /// The news that `child` has this `wait` status.
    pub fn from_child(number: u8, child: Tid, status: u32) -> Self {
        // CLD_CONTINUED, CLD_STOPPED, CLD_EXITED and CLD_KILLED.
        let (code, detail) = match status & 0xff {
            0xff => (6, SIGCONT.into()),
            0x7f => (5, status >> 8),
            0 => (1, status >> 8),
            signal => (2, signal),
        };
        Self { number, code, origin: Origin::Child(child, detail) }
    }

    /// Its `siginfo_t`.
    pub fn info(&self, xlen: Xlen) -> Vec<u8> {
        let head = Record::new(xlen)
            .int(self.number.into())
            .int(0)
            .int(self.code as u32)
            .align(xlen.bytes());
        let whole = match &self.origin {
            Origin::Sender(process) => head.int(process.0).int(USER),
            Origin::Fault(address) => head.long(address.0),
            Origin::Child(process, status) => head.int(process.0).int(USER).int(*status),
            Origin::Timer(expiry) => head
                .int(expiry.timer as u32)
                .int(expiry.overruns.min(i32::MAX as u64) as u32)
                .long(expiry.value),
            Origin::Raw(bytes) => head.raw(bytes),
        };
        whole.padded(SIGINFO_SIZE)
    }
}

/// What `sigaction` sets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Action {
    /// An address, or 0 for the default, or 1 to ignore.
    pub handler: u64,
    pub flags: u64,
    pub mask: Set,
}

impl Action {
    const IGNORE: u64 = 1;
    const NOCLDSTOP: u64 = 1;
    const NOCLDWAIT: u64 = 2;
    const ONSTACK: u64 = 0x0800_0000;
    const RESTART: u64 = 0x1000_0000;
    const NODEFER: u64 = 0x4000_0000;
    const RESETHAND: u64 = 0x8000_0000;
}

/// Signals that have been sent and not yet taken.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pending(VecDeque<Signal>);

impl Pending {
    /// The most real-time signals that queue.
    const LIMIT: usize = 1024;

    pub fn set(&self) -> Set {
        self.0.iter().fold(0, |set, signal| set | bit(signal.number))
    }

    fn of_timer(&mut self, timer: i32) -> Option<&mut Expiry> {
        self.0.iter_mut().find_map(|signal| match &mut signal.origin {
            Origin::Timer(expiry) if expiry.timer == timer => Some(expiry),
            _ => None,
        })
    }

    /// Ordinary signals do not queue. Returns false if the queue is full.
    fn add(&mut self, signal: Signal) -> bool {
        let repeat = self.set() & bit(signal.number) != 0;
        let (queues, room) = (signal.number >= SIGRTMIN, self.0.len() < Self::LIMIT);
        if !repeat || queues && room {
            self.0.push_back(signal);
        }
        !repeat || !queues || room
    }

    /// The lowest-numbered signal among `wanted`.
    fn take(&mut self, wanted: Set) -> Option<Signal> {
        let candidates =
            self.0.iter().enumerate().filter(|(_, signal)| wanted & bit(signal.number) != 0);
        let (place, _) = candidates.min_by_key(|(_, signal)| signal.number)?;
        self.0.remove(place)
    }

    fn discard(&mut self, unwanted: Set) {
        self.0.retain(|signal| unwanted & bit(signal.number) == 0);
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ThreadSignals {
    pub blocked: Set,
    pub pending: Pending,
    /// While a call waits under a mask of its own, the mask to go back to.
    pub blocked_outside_call: Option<Set>,
    /// What a `sigtimedwait` in progress waits for.
    pub awaited: Set,
    pub alternate_stack: Option<AlternateStack>,
}

#[derive(Clone, Debug)]
pub(crate) struct ProcessSignals {
    actions: [Action; LAST_SIGNAL as usize],
    pub pending: Pending,
}

impl Default for ProcessSignals {
    fn default() -> Self {
        Self { actions: [Action::default(); LAST_SIGNAL as usize], pending: Pending::default() }
    }
}

impl ProcessSignals {
    pub fn action(&self, number: u8) -> Action {
        self.actions[usize::from(number) - 1]
    }

    fn ignores(&self, number: u8) -> bool {
        let handler = self.action(number).handler;
        handler == Action::IGNORE || handler == 0 && HARMLESS & bit(number) != 0
    }

    /// What a child starts with.
    pub fn inherited(&self) -> Self {
        Self { actions: self.actions, pending: Pending::default() }
    }

    /// A new program keeps only which signals are ignored.
    pub fn forget_handlers(&mut self) {
        for action in &mut self.actions {
            *action = Action {
                handler: u64::from(action.handler == Action::IGNORE),
                ..Action::default()
            };
        }
    }

    /// Whether children that end leave no zombies.
    pub fn disowns_children(&self) -> bool {
        let action = self.action(SIGCHLD);
        action.handler == Action::IGNORE || action.flags & Action::NOCLDWAIT != 0
    }
}
