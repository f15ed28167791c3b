//! Acting on signals, when their thread is about to run.

use frugal_emu::Job;
use frugal_emu::address::VirtAddr;

use super::{Action, Origin, SIGSEGV, STOPPING, Signal, bit, name};
use crate::Kernel;
use crate::cost::{Work, site};
use crate::event::Tid;
use crate::outcome::Crash;
use crate::task::Life;

/// A signal that ends a process.
pub(crate) struct Blow {
    pub job: Job,
    pub thread: Tid,
    pub number: u8,
    pub cause: String,
}

impl Kernel {
    /// Whether a thread has a signal to act on.
    pub(crate) fn has_signal(&self, id: Tid) -> bool {
        self.deliverable(id) != 0
    }

    /// Acts on one signal of the thread on `core`, if it has one.
    pub(crate) fn deliver_signal(&mut self, core: usize, id: Tid) {
        let (job, process) = (Job { core, name: site::SIGNALS }, self.thread(id).process);
        let Some(signal) = self.take_signal(id, self.deliverable(id)) else {
            return;
        };
        let signals = &self.process(process).signals;
        match signals.action(signal.number).handler {
            _ if signals.ignores(signal.number) => {}
            0 if STOPPING & bit(signal.number) != 0 => {
                self.set_life(core, process, Life::Stopped, u32::from(signal.number) << 8 | 0x7f);
            }
            0 => self.kill(job, id, signal.number, String::new()),
            _ => self.start_handler(job, id, &signal),
        }
    }

    /// A signal for what the thread on `core` has just done. It cannot be blocked or ignored.
    pub(crate) fn raise(
        &mut self,
        core: usize,
        id: Tid,
        (number, code): (u8, i32),
        address: VirtAddr,
        cause: String,
    ) {
        let (job, process) = (Job { core, name: site::SIGNALS }, self.thread(id).process);
        let handled = self.process(process).signals.action(number).handler > Action::IGNORE;
        match handled && self.thread(id).signals.blocked & bit(number) == 0 {
            true => self.start_handler(
                job,
                id,
                &Signal { number, code, origin: Origin::Fault(address) },
            ),
            false => self.kill(job, id, number, cause),
        }
    }

    fn start_handler(&mut self, job: Job, id: Tid, signal: &Signal) {
        let (process, number) = (self.thread(id).process, signal.number);
        let action = self.process(process).signals.action(number);
        self.chip.charge(job, Work::Signal, 1);
        self.abandon_call(id, action.flags & Action::RESTART != 0);
        let hart = self.hart(id);
        // The frame gets zeros for what a switch has not kept.
        std::mem::take(&mut hart.lost).registers.iter().for_each(|reg| hart[reg] = 0);
        let from = hart.pc;
        if self.push_frame(job, id, signal, action).is_err() {
            let cause = format!("no room on the stack for the handler of {}", name(number));
            return self.kill(job, id, SIGSEGV, cause);
        }
        self.chip.machine.follow_handler(job.core, from);
        self.move_to_hot_spot(job.core, id, None);
        let own = if action.flags & Action::NODEFER == 0 { bit(number) } else { 0 };
        self.thread(id).signals.blocked |= action.mask | own;
        if action.flags & Action::RESETHAND != 0 {
            self.process(process).signals.actions[usize::from(number) - 1].handler = 0;
        }
    }

    /// Ends the process of a thread with a signal.
    pub(crate) fn kill(&mut self, job: Job, id: Tid, number: u8, cause: String) {
        if !self.hold_back(Blow { job, thread: id, number, cause: cause.clone() }) {
            self.strike(Blow { job, thread: id, number, cause });
        }
    }

    /// The same, whatever a debugger says.
    pub(crate) fn strike(&mut self, Blow { job, thread: id, number, cause }: Blow) {
        let hart = self.hart(id).clone();
        let crash =
            Crash { thread: id, signal: name(number), cause, at: self.spot(id, &hart, hart.pc) };
        let process = self.thread(id).process;
        self.end_process(job, process, number.into(), Some(crash));
    }
}
