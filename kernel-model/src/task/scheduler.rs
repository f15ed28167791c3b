//! Round robin over one queue. A thread takes an idle core at once, its last one if it can, and
//! otherwise waits for a running thread's time slice to end. There is no periodic tick.

use std::collections::VecDeque;
use std::mem::take;

use frugal_emu::Job;
use frugal_emu::time::Moment;

use super::State;
use crate::Kernel;
use crate::cost::{Work, site};
use crate::event::{Event, Tid};
use crate::run::Slot;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Seat {
    pub thread: Option<Tid>,
    /// When the thread's time slice ends.
    pub slice_end: u64,
    /// The thread's running time has been counted up to this tick.
    counted: u64,
    /// Its turn, if that is to go on once the mesh has answered.
    pub parked: Option<Slot>,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    pub seats: Vec<Seat>,
    /// A bit for each core that has no thread.
    pub idle: u64,
    /// A bit for each core.
    pub all: u64,
    queue: VecDeque<Tid>,
    /// On the mesh, the core whose turn it is.
    pub acting: Option<usize>,
    /// Threads that such a core has made ready. They join the queue once it has waited for the memory
    /// that the kernel used on their behalf.
    woken: Vec<Woken>,
}

#[derive(Clone, Copy, Debug)]
struct Woken {
    thread: Tid,
    by: usize,
    was_held: bool,
}

impl Scheduler {
    pub fn new(cores: usize) -> Self {
        let all = frugal_emu::all_cores(cores);
        let (seats, queue) = (vec![Seat::default(); cores], VecDeque::new());
        Self { seats, idle: all, all, queue, acting: None, woken: Vec::new() }
    }
}

impl Kernel {
    pub(crate) fn now(&self, core: usize) -> Moment {
        self.chip.machine.clock(core).now
    }

    /// Brings the running time of the thread on `core`, and its process's, up to the present.
    pub(crate) fn count_running_time(&mut self, core: usize) {
        let now = self.now(core).ticks;
        let seat = &mut self.scheduler.seats[core];
        if let Some(id) = seat.thread {
            let ticks = now - std::mem::replace(&mut seat.counted, now);
            let thread = self.thread(id);
            thread.ticks += ticks;
            let process = thread.process;
            self.process(process).ticks += ticks;
        }
    }

    /// Queues a thread that is on no core.
    pub(crate) fn make_ready(&mut self, id: Tid, since: Moment) {
        self.thread(id).state = State::Ready(since);
        match self.scheduler.acting {
            Some(by) => self.scheduler.woken.push(Woken { thread: id, by, was_held: false }),
            None => self.scheduler.queue.push_back(id),
        }
    }

    /// Queues the threads whose waker has nothing more to wait for.
    fn queue_woken(&mut self) {
        let (waiting, mut woken) =
            (self.chip.machine.waiting_cores(), take(&mut self.scheduler.woken));
        let is_free = |it: &mut Woken| {
            it.was_held |= waiting >> it.by & 1 != 0;
            waiting >> it.by & 1 == 0
        };
        for Woken { thread, by, was_held } in woken.extract_if(.., is_free) {
            let now = self.now(by);
            if let (State::Ready(since), true) = (&mut self.thread(thread).state, was_held) {
                *since = since.join(now);
            }
            self.scheduler.queue.push_back(thread);
        }
        self.scheduler.woken = woken;
    }

    /// Takes a thread off its core or out of the queue. The caller gives it a new state.
    pub(crate) fn deschedule(&mut self, id: Tid) {
        match self.threads[&id].state {
            State::Running(core) => {
                self.count_running_time(core);
                self.scheduler.seats[core].thread = None;
                self.scheduler.seats[core].parked = None;
                self.scheduler.idle |= 1 << core;
                self.chip.timeline.mark(&self.chip.machine, core, "idle", String::new());
            }
            State::Ready(_) => {
                self.scheduler.queue.retain(|&queued| queued != id);
                self.scheduler.woken.retain(|woken| woken.thread != id);
            }
            State::Blocked(..) => self.stop_waiting(id),
        }
    }

    /// Saves the registers of a thread that goes to sleep, and frees its core.
    pub(crate) fn switch_out(&mut self, core: usize, id: Tid) {
        self.save_for_sleep(core, id);
        self.deschedule(id);
    }

    /// Whether the thread on `core` is to be preempted when its slice is over.
    pub(crate) fn is_wanted(&self, core: usize) -> bool {
        let could_use = |id| self.threads[id].affinity >> core & 1 == 1;
        self.limits.periodic || self.scheduler.queue.iter().any(could_use)
    }

    /// Sends the thread on `core` to the back of the queue, if it may no longer be there or if
    /// its slice is over and another waits.
    pub(crate) fn preempt_if_due(&mut self, core: usize) {
        let Seat { thread: Some(id), slice_end, .. } = self.scheduler.seats[core] else {
            return;
        };
        let banished = self.threads[&id].affinity >> core & 1 == 0;
        let is_due = self.now(core).ticks >= slice_end && self.is_wanted(core);
        if banished || is_due && !self.holds_back_preemption(core) {
            let job = Job { core, name: site::SCHEDULER };
            self.save_for_preemption(core, id);
            self.chip.charge(job, Work::Trap, 1);
            self.chip.charge(job, Work::Preemption, 1);
            self.deschedule(id);
            self.make_ready(id, self.now(core));
        }
    }

    /// Gives idle cores to queued threads.
    pub(crate) fn fill_idle_cores(&mut self) {
        self.scheduler.acting = None;
        if !self.scheduler.woken.is_empty() {
            self.queue_woken();
        }
        let mut place = 0;
        while self.scheduler.idle != 0
            && let Some(&id) = self.scheduler.queue.get(place)
        {
            let thread = &self.threads[&id];
            let usable = self.scheduler.idle & thread.affinity;
            if usable == 0 {
                place += 1;
                continue;
            }
            let last = thread.last_core.filter(|&core| usable >> core & 1 == 1);
            self.scheduler.queue.remove(place);
            self.switch_in(last.unwrap_or(usable.trailing_zeros() as usize), id);
        }
    }

    pub(super) fn switch_in(&mut self, core: usize, id: Tid) {
        let job = Job { core, name: site::SCHEDULER };
        let thread = self.threads.get_mut(&id).expect("a queued thread is alive");
        if let State::Ready(since) = std::mem::replace(&mut thread.state, State::Running(core)) {
            self.chip.machine.idle_until(core, since);
        }
        self.restore(core, id);
        let thread = self.thread(id);
        let (space, hot_spot) = (thread.space, thread.hot_spot);
        if let Some(from) = thread.last_core.replace(core).filter(|&from| from != core) {
            self.chip.charge(job, Work::Migration, 1);
            self.emit(core, Event::Migration { thread: id, from });
        }
        self.chip.charge(job, Work::Switch, 1);
        self.editor(job).activate(space);
        self.emit(core, Event::Switch { to: self.context(id), hot_spot });
        self.scheduler.idle &= !(1 << core);
        let slice_end = self.now(core).ticks.saturating_add(self.limits.timeslice);
        self.scheduler.seats[core] =
            Seat { thread: Some(id), slice_end, counted: self.now(core).ticks, parked: None };
    }
}
