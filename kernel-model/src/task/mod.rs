//! Threads and processes: their state, their lives, and who runs when.

mod exit;
mod futex;
mod resources;
mod scheduler;
mod start;
mod timers;
mod wait;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use frugal_emu::address::VirtAddr;
use frugal_emu::isa::{Hart, Registers};
use frugal_emu::time::Moment;

pub(crate) use futex::{FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS, FutexKey};
pub(crate) use resources::{Resource, ResourceLimits};
pub(crate) use scheduler::Scheduler;
pub(crate) use timers::{Alarm, AlarmClock, Timers};
pub(crate) use wait::{Channel, Interruption, Wait, Waiters, Woken};

use crate::Kernel;
use crate::event::{Context, SpaceId, Tid};
use crate::files::{Descriptors, WorkingDir};
use crate::loader::Launch;
use crate::signal::{ProcessSignals, ThreadSignals};
use crate::syscall::Request;

/// The guest's user and group id.
pub(crate) const USER: u32 = 1000;
/// The parent of every program that is started, and of every orphan. It has no threads.
pub(crate) const INIT: Tid = Tid(1);

#[derive(Clone, Debug)]
pub(crate) enum State {
    /// Queued, since this moment.
    Ready(Moment),
    Running(usize),
    /// Since this moment.
    Blocked(Wait, Moment),
}

#[derive(Clone)]
pub(crate) struct Thread {
    pub process: Tid,
    pub space: SpaceId,
    /// Out of date while the thread is on a core; see [`Kernel::hart`].
    pub saved: Hart,
    /// The registers that a switch has stored, and that the next is to load.
    pub stored: Registers,
    pub state: State,
    /// Where its stack began.
    pub stack: VirtAddr,
    /// A bit for each core that it may use.
    pub affinity: u64,
    /// Only for the guest to read back: the scheduler has one priority.
    pub nice: u8,
    pub last_core: Option<usize>,
    /// Time spent running.
    pub ticks: u64,
    pub name: Vec<u8>,
    pub descriptors: Rc<RefCell<Descriptors>>,
    pub directory: Rc<RefCell<WorkingDir>>,
    pub signals: ThreadSignals,
    /// A system call that has not finished, and is made again when the thread next runs.
    pub call: Option<Request>,
    /// Zeroed and woken when the thread ends.
    pub clear_on_exit: VirtAddr,
    pub robust_list: VirtAddr,
    pub hot_spot: Option<usize>,
    /// Inside the function of interest: its return address and its caller's stack pointer.
    pub interest: Option<(VirtAddr, u64)>,
}

/// Where a process is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Life {
    Alive,
    Stopped,
    /// It has ended, and its parent has not yet waited for it.
    Zombie,
}

pub(crate) struct Process {
    pub parent: Tid,
    pub group: Tid,
    pub session: Tid,
    pub threads: BTreeSet<Tid>,
    pub life: Life,
    /// A `wait` status that the parent has not yet been given.
    pub news: Option<u32>,
    /// The exit code of its first thread, if that has ended.
    pub exit_code: u8,
    /// Sent to the parent when it ends; 0 for none.
    pub exit_signal: u8,
    /// Its parent sleeps in `vfork` until it ends or runs a new program.
    pub borrows_space: bool,
    /// It has run a program of its own, so its parent may no longer change its group.
    pub has_executed: bool,
    /// It adopts the orphans among its descendants.
    pub adopts: bool,
    /// Sent to it when its parent ends; 0 for none.
    pub orphan_signal: u8,
    /// A library that it has looked for and not yet found.
    pub missing_library: Option<String>,
    /// Which of the programs that were started it is.
    pub started_as: Option<usize>,
    pub launch: Rc<Launch>,
    pub signals: ProcessSignals,
    pub alarms: std::collections::BTreeMap<i32, Alarm>,
    pub limits: ResourceLimits,
    /// Time spent running: by its threads, and by the children that it has waited for.
    pub ticks: u64,
    pub children_ticks: u64,
    /// The most pages held: in the spaces that its threads have left, and by any one child that it
    /// has waited for.
    pub peak_pages: u64,
    pub children_peak_pages: u64,
}

impl Kernel {
    /// A thread that is known to be alive.
    pub(crate) fn thread(&mut self, id: Tid) -> &mut Thread {
        self.threads.get_mut(&id).expect("the thread is alive")
    }

    /// A process that is known to exist.
    pub(crate) fn process(&mut self, id: Tid) -> &mut Process {
        self.processes.get_mut(&id).expect("the process exists")
    }

    /// The most pages that a process has held at once.
    pub(crate) fn peak_pages(&self, id: Tid) -> u64 {
        let process = &self.processes[&id];
        let present = process.threads.first().map(|id| self.vm[self.threads[id].space].peak_pages);
        process.peak_pages.max(present.unwrap_or(0))
    }

    /// A live thread's registers, wherever they are.
    pub(crate) fn hart(&mut self, id: Tid) -> &mut Hart {
        match self.threads[&id].state {
            State::Running(core) => self.chip.machine.hart(core),
            _ => &mut self.thread(id).saved,
        }
    }

    pub(crate) fn context(&self, thread: Tid) -> Context {
        let Thread { space, stack, .. } = self.threads[&thread];
        Context { thread, space, stack }
    }
}
