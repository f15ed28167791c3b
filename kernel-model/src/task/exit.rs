//! The ends of threads and processes.

use frugal_emu::Job;

use super::{Channel, INIT, Life, Process};
use crate::Kernel;
use crate::event::{Event, Tid};
use crate::outcome::Crash;
use crate::signal::{SIGCHLD, SIGKILL, Signal, Target};

impl Kernel {
    /// Removes a thread wherever it is, and leaves its process as it is.
    pub(crate) fn remove_thread(&mut self, job: Job, id: Tid) {
        self.deschedule(id);
        // Off its core, so that nothing below takes it for a sleeper or a runner.
        self.thread(id).state = super::State::Ready(self.now(job.core));
        self.release_futexes(job, id);
        self.leave_interest(job.core, id);
        self.emit(job.core, Event::ThreadEnded { thread: id });
        let Some(thread) = self.threads.remove(&id) else {
            return;
        };
        let peak = self.vm[thread.space].peak_pages;
        let process = self.process(thread.process);
        process.threads.remove(&id);
        process.peak_pages = process.peak_pages.max(peak);
        self.vm.shared.owned_by(thread.space, thread.process);
        self.editor(job).leave_space(thread.space);
        self.watches.forget_dead_spaces(&self.vm);
    }

    /// `exit`: the process ends with its last thread, and with its first thread's code.
    pub(crate) fn exit_thread(&mut self, job: Job, id: Tid, code: u8) {
        let process = self.thread(id).process;
        if id == process {
            self.process(process).exit_code = code;
        }
        self.remove_thread(job, id);
        if self.process(process).threads.is_empty() {
            let code = self.process(process).exit_code;
            self.end_process(job, process, u32::from(code) << 8, None);
        }
    }

    /// Ends a process with a `wait` status, and tells its parent.
    pub(crate) fn end_process(&mut self, job: Job, id: Tid, status: u32, crash: Option<Crash>) {
        for thread in self.process(id).threads.clone() {
            self.remove_thread(job, thread);
        }
        self.remove_alarms(id, |_| true);
        self.files.end_process(id);
        self.undo_semaphores(job.core, id);
        self.collect_segments(job);
        self.emit(job.core, Event::Exit { process: id, status });
        self.note_end(id, status);
        let process = self.process(id);
        (process.life, process.news, process.borrows_space) = (Life::Zombie, Some(status), false);
        process.launch = process.launch.without_strings().into();
        if let Some(number) = process.started_as {
            let signal = status as u8 & 0x7f;
            self.exits[number].status =
                Some(if signal == 0 { (status >> 8) as u8 } else { 128 + signal });
            self.exits[number].crash = crash;
        }
        self.wake_all(Channel::Process(id), self.now(job.core));
        let orphans = self.hand_over_children(job.core, id);
        self.announce_end(job.core, id);
        // Last, since a signal may end any number of other processes.
        for (orphan, number) in orphans {
            self.send(job.core, Target::Process(orphan), Signal::from_user(number, id));
        }
    }

    /// Tells a zombie's parent, and removes the zombie if no one will wait for it.
    fn announce_end(&mut self, core: usize, id: Tid) {
        let Some(&Process { parent, exit_signal, news: Some(status), .. }) =
            self.processes.get(&id)
        else {
            return;
        };
        let unwanted =
            |parent: &Process| exit_signal == SIGCHLD && parent.signals.disowns_children();
        if self.processes.get(&parent).is_none_or(unwanted) {
            self.processes.remove(&id);
        }
        self.tell_parent(core, parent, Signal::from_child(exit_signal, id, status));
    }

    /// Gives a process's children to the nearest ancestor that adopts. Returns those that asked
    /// for a signal, with its number.
    fn hand_over_children(&mut self, core: usize, id: Tid) -> Vec<(Tid, u8)> {
        let mut ancestors =
            std::iter::successors(Some(id), |id| Some(self.processes.get(id)?.parent)).skip(1);
        let adopts = |id: &Tid| self.processes.get(id).is_some_and(|process| process.adopts);
        let adopter = ancestors.find(adopts).unwrap_or(INIT);
        let (mut zombies, mut signalled) = (Vec::new(), Vec::new());
        for (&orphan, child) in self.processes.iter_mut().filter(|(_, child)| child.parent == id) {
            (child.parent, child.exit_signal) = (adopter, SIGCHLD);
            match (child.life, child.orphan_signal) {
                (Life::Zombie, _) => zombies.push(orphan),
                (_, 0) => {}
                (_, number) => signalled.push((orphan, number)),
            }
        }
        zombies.into_iter().for_each(|zombie| self.announce_end(core, zombie));
        signalled
    }

    /// Wakes a parent's `wait`, and sends it `signal` unless that is number 0.
    pub(crate) fn tell_parent(&mut self, core: usize, parent: Tid, signal: Signal) {
        self.wake_all(Channel::Children(parent), self.now(core));
        if signal.number != 0 {
            self.send(core, Target::Process(parent), signal);
        }
    }

    /// Memory and swap are full: kills the process that holds most, as Linux does.
    pub(crate) fn kill_for_memory(&mut self, job: Job) {
        let size = |thread: &super::Thread| self.vm[thread.space].touched_pages();
        let Some((&victim, _)) = self.threads.iter().max_by_key(|(_, thread)| size(thread)) else {
            return;
        };
        let cause = "memory and swap are both full; raise --memory or kernel.swap";
        self.warn(format!("a process was killed because {cause}"));
        self.kill(job, victim, SIGKILL, cause.to_owned());
    }
}
