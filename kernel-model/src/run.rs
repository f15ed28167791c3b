//! The run itself: the core that is furthest behind has a turn, and the kernel takes its trap.

use frugal_emu::address::{Access, VirtAddr};
use frugal_emu::time::Cycles;
use frugal_emu::{Job, Trap};

use crate::Kernel;
use crate::cost::{Work, site};
use crate::debugging::Stop;
use crate::event::{Event, Placement, Tid};
use crate::kernel::StartError;
use crate::memory::{Fault, cores_in};
use crate::outcome::{Ending, Outcome};
use crate::policy::Turn;
use crate::signal::{SIGBUS, SIGILL, SIGSEGV, SIGTRAP};
use crate::task::{Channel, Interruption, Life, Wait};

/// A core that has the machine to itself stops this often, to bound the machine's logs.
const LONGEST_TURN: u64 = 50_000;
/// Timers can stop and continue sleeping processes for ever. After this many jumps to a timer with
/// no instruction between, that is taken for a deadlock.
const MOST_VAIN_JUMPS: u32 = 100_000;
/// Turns and timers between two pauses.
const STRIDE: u32 = 256;

/// Why [`Kernel::advance`] came back.
#[derive(Clone, Debug)]
pub enum Pause {
    /// Only to let its caller look about.
    Busy,
    /// For the debugger.
    Stopped(Stop),
    /// The run is over, and is to be [finished](Kernel::finish).
    Ended(Ending),
}

/// A core's turn with a thread.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub core: usize,
    pub thread: Tid,
    pub process: Tid,
    pub until: u64,
    /// It goes an instruction at a time, up to a preemption.
    pub is_last: bool,
}

/// How far a run has come.
#[derive(Default)]
pub(crate) struct Course {
    /// Instructions that may still run.
    left: u64,
    jumps: u32,
    left_at_jump: u64,
    /// A turn that the debugger has broken into.
    pub broken: Option<Slot>,
}

impl Kernel {
    /// Loads the programs and runs them, for `most` instructions at most.
    pub fn run(&mut self, most: u64) -> Result<Outcome, StartError> {
        self.start(most)?;
        self.run_on()
    }

    /// Only loads them.
    pub fn start(&mut self, most: u64) -> Result<(), StartError> {
        self.chip.machine.overlap_waits();
        self.lead_in.begin(&mut self.chip.machine);
        self.course = Course { left: most, left_at_jump: most, ..Course::default() };
        let mut programs = std::mem::take(&mut self.prepared).into_iter().enumerate();
        programs.try_for_each(|(number, program)| self.start_program(number, program))
    }

    /// Runs to the end.
    pub fn run_on(&mut self) -> Result<Outcome, StartError> {
        loop {
            let before = self.course.left;
            match self.advance() {
                Pause::Ended(ending) => return self.finish(ending),
                _ => self.files.report_progress(before - self.course.left),
            }
        }
    }

    /// Runs for a while.
    pub fn advance(&mut self) -> Pause {
        for _ in 0..STRIDE {
            if let Some(stop) = self.take_stop() {
                return Pause::Stopped(stop);
            } else if self.failure().is_some() {
                return Pause::Ended(Ending::Limit);
            } else if let Some(signal) = self.files.interruption() {
                return Pause::Ended(Ending::Interrupted(signal));
            } else if let Some(slot) = self.course.broken.take() {
                self.fill_turn(slot);
            } else if let Some(ending) = self.schedule() {
                return Pause::Ended(ending);
            }
        }
        Pause::Busy
    }

    /// Lets whatever is due first happen: an answer of the mesh, a timer, or a turn.
    fn schedule(&mut self) -> Option<Ending> {
        self.fill_idle_cores();
        let waiting = self.chip.machine.waiting_cores();
        let busy = self.cores_let_run(self.scheduler.all & !self.scheduler.idle) & !waiting;
        let next = cores_in(busy).map(|core| (self.now(core).ticks, core)).min();
        let tick = next.map(|(tick, _)| tick).or((waiting != 0).then_some(self.timers.next()));
        if let Some(tick) = tick.filter(|_| self.config().mesh.is_some()) {
            let has_stopped = self.chip.machine.run_mesh(tick.min(self.timers.next()));
            self.record_violations(None);
            if has_stopped {
                return self.chip.machine.stall().map(|stall| Ending::Stuck(stall.to_string()));
            }
        }
        let tick = tick.or_else(|| {
            let Course { left, jumps, left_at_jump, .. } = &mut self.course;
            *jumps = if std::mem::replace(left_at_jump, *left) == *left { *jumps + 1 } else { 0 };
            self.next_waking_timer().filter(|_| self.course.jumps < MOST_VAIN_JUMPS)
        });
        match (next, tick) {
            (_, Some(tick)) if self.timers.next() <= tick => {
                if next.is_none() {
                    // The work before a long sleep must not be spread over it.
                    let latest = self.chip.machine.latest();
                    self.sample_if_due(latest.after(tick.saturating_sub(latest.ticks)).cycles);
                }
                let core = next.map_or(0, |(_, core)| core);
                self.fire_timers(core, tick);
                self.wake_for_files(core);
            }
            (Some(_), _) if self.course.left == 0 => return Some(Ending::Limit),
            (Some((_, core)), _) => self.take_turn(core),
            _ if self.exits.iter().all(|exit| exit.status.is_some()) => {
                return Some(Ending::Finished);
            }
            _ => return Some(Ending::Deadlock(self.sleepers_for_good())),
        }
        None
    }

    /// Why the job cannot go on, if it cannot.
    pub(crate) fn failure(&self) -> Option<&String> {
        self.files.failure().or(self.chip.journal.failure.as_ref())
    }

    fn sample_if_due(&mut self, now: Cycles) {
        if self.config().models && self.chip.timeline.is_due(&self.chip.machine, now) {
            self.chip.timeline.sample(&mut self.chip.machine, &self.interest);
        }
    }

    /// For how long counts have been kept so far.
    pub fn counted_cycles(&self) -> Cycles {
        self.interest.cycles(self.chip.machine.latest().cycles)
    }

    /// Wakes those who wait on files that have changed, by a call or by the end of their user.
    fn wake_for_files(&mut self, core: usize) {
        for channel in self.files.take_wakeups() {
            self.wake_all(channel, self.now(core));
        }
    }

    fn take_turn(&mut self, core: usize) {
        let Some(thread) = self.scheduler.seats[core].thread else {
            return;
        };
        self.sample_if_due(self.now(core).cycles);
        self.scheduler.acting = self.config().mesh.is_some().then_some(core);
        if let Some(slot) = self.scheduler.seats[core].parked.take() {
            return self.fill_turn(slot);
        }
        let slot =
            Slot { core, thread, process: self.threads[&thread].process, until: 0, is_last: false };
        self.begin_deferral(core);
        if !self.resume(core, thread) {
            return self.end_turn(slot);
        }
        let alone = (self.scheduler.all & !self.scheduler.idle).count_ones() == 1;
        let length = if alone { LONGEST_TURN } else { self.config().quantum };
        let slice_end =
            if self.is_wanted(core) { self.scheduler.seats[core].slice_end } else { u64::MAX };
        let now = self.now(core).ticks;
        let approach = self.approach(slice_end);
        self.fill_turn(match approach.is_some_and(|tick| now >= tick) {
            true => Slot { until: u64::MAX, is_last: true, ..slot },
            false => Slot {
                until: (now + length).min(approach.unwrap_or(slice_end)).min(self.timers.next()),
                ..slot
            },
        });
    }

    fn fill_turn(&mut self, slot: Slot) {
        while !(slot.is_last && self.is_time_to_switch(slot.core, slot.thread))
            && self.run_thread(slot)
        {
            if self.is_stopping() {
                self.course.broken = Some(slot);
                return;
            }
        }
        match self.scheduler.seats[slot.core].parked {
            Some(_) => self.chip.machine.end_trap(),
            None => self.end_turn(slot),
        }
    }

    pub(crate) fn end_turn(&mut self, Slot { core, thread, process, .. }: Slot) {
        self.chip.machine.end_trap();
        self.count_running_time(core);
        if self.processes.contains_key(&process) {
            self.pass_signals_on(core, process);
            self.fire_running_alarms(core, process);
        }
        self.preempt_if_due(core);
        self.wake_for_files(core);
        self.look_for_stop(thread, process);
    }

    /// Does what the kernel owes a thread before it runs. Returns whether it can run now.
    fn resume(&mut self, core: usize, id: Tid) -> bool {
        while self.scheduler.seats[core].thread == Some(id) && !self.is_stopping() {
            let thread = &self.threads[&id];
            let process = thread.process;
            if self.processes[&process].life == Life::Stopped {
                let wait = Wait::on([Channel::Process(process)], "SIGCONT");
                self.block(core, id, wait.interrupted(Interruption::Never));
            } else if thread
                .call
                .as_ref()
                .is_some_and(|call| call.interrupted.is_none() || !self.has_signal(id))
            {
                // Like a call that never slept, it ends the turn, so that what it woke can start.
                self.continue_call(core, id);
                return false;
            } else if self.has_signal(id) {
                self.deliver_signal(core, id);
            } else if let Some(mask) = self.thread(id).signals.blocked_outside_call.take() {
                self.thread(id).signals.blocked = mask;
            } else {
                return true;
            }
        }
        false
    }

    /// Runs up to the next trap, and takes it. Returns whether the turn goes on.
    fn run_thread(&mut self, slot: Slot) -> bool {
        let Slot { core, thread: id, until, is_last, .. } = slot;
        self.lead_in.advance(&mut self.chip.machine, &mut self.interest, core);
        while let Some((job, pin)) = self.chip.pins.pop_front() {
            self.editor(job).pin(pin);
        }
        self.refresh_view(core, id);
        self.arm(core, id);
        let (before, most) =
            (self.chip.machine.clock(core).retired, self.lead_in.left().min(self.course.left));
        let most = if is_last { most.min(1) } else { most };
        self.analyse_new_images();
        let trap = self.chip.machine.run(core, until, most);
        let retired = self.chip.machine.clock(core).retired - before;
        self.course.left -= retired;
        self.lead_in.retire(retired);
        self.record_violations(Some(id));
        self.note_retired(id, retired);
        self.note_progress(core, retired, trap);
        if self.config().contention {
            self.name_contended_lines(id);
        }
        if !self.chip.policies.is_empty() {
            let uneventful = retired < most && matches!(trap, None | Some(Trap::PageFault(..)));
            let turn =
                Turn { thread: self.context(id), hot_spot: self.threads[&id].hot_spot, uneventful };
            self.chip.each_policy(&self.vm, core, |policy, os| policy.on_turn(turn, os));
        }
        let pc = self.chip.machine.hart(core).pc;
        // The codes are ILL_ILLOPC, TRAP_BRKPT and BUS_ADRALN.
        let (signal, address, cause) = match trap {
            None => return retired == most && self.course.left > 0 && self.now(core).ticks < until,
            Some(Trap::Wait) => {
                self.scheduler.seats[core].parked = Some(slot);
                return false;
            }
            Some(Trap::Halt(why)) => {
                self.take_halt(id, why);
                return true;
            }
            Some(Trap::Watch) => {
                self.take_watch(core, id);
                return true;
            }
            Some(Trap::Mark(mark)) => {
                self.interest.mark(&mut self.chip.machine, core, mark);
                self.take_hint(core, id, mark);
                return true;
            }
            Some(Trap::Referral(cache, page, frame)) => {
                let by = self.context(id);
                let at = Placement { space: by.space, page, frame };
                self.emit(core, Event::FirstTouch { by, at, cache });
                self.chip.machine.admit(core, cache, page);
                return true;
            }
            Some(Trap::Trespass(page, frame)) => {
                let by = self.context(id);
                self.emit(
                    core,
                    Event::Trespass { by, at: Placement { space: by.space, page, frame } },
                );
                return true;
            }
            Some(Trap::Syscall) => {
                self.begin_call(core, id);
                return false;
            }
            Some(Trap::PageFault(address, access)) => {
                return self.take_page_fault(core, id, address, access);
            }
            Some(
                Trap::AccessFault(..)
                | Trap::Device(..)
                | Trap::Asleep
                | Trap::Semihosting
                | Trap::Stuck,
            ) => {
                unreachable!("only a machine that runs its own kernel has these")
            }
            Some(Trap::Illegal) => (SIGILL, pc, "illegal instruction".to_owned()),
            Some(Trap::Breakpoint) => (SIGTRAP, pc, "ebreak".to_owned()),
            Some(Trap::Misaligned(address)) => {
                (SIGBUS, address, format!("misaligned atomic access to {address}"))
            }
        };
        self.chip.charge(Job { core, name: site::SIGNALS }, Work::Trap, 1);
        self.raise(core, id, (signal, 1), address, cause);
        false
    }

    /// The turn goes on after a fault that is mended, so that no other core can take the page
    /// away again before it is used.
    fn take_page_fault(&mut self, core: usize, id: Tid, address: VirtAddr, access: Access) -> bool {
        let (job, space) = (Job { core, name: site::FAULTS }, self.thread(id).space);
        self.chip.charge(job, Work::Trap, 1);
        let Err(fault) = self.editor(job).fault(space, address, access) else {
            return true;
        };
        // The codes are SEGV_MAPERR, SEGV_ACCERR and BUS_ADRERR.
        let (signal, why) = match fault {
            Fault::Unmapped => ((SIGSEGV, 1), "which is not mapped"),
            Fault::Forbidden => ((SIGSEGV, 2), "which its page does not allow"),
            Fault::PastEnd => ((SIGBUS, 2), "which is past the end of its file"),
            Fault::OutOfMemory => {
                self.kill_for_memory(job);
                return false;
            }
        };
        self.raise(core, id, signal, address, format!("{access} at {address}, {why}"));
        false
    }
}
