//! Stopping the first program for a debugger. The whole machine stops with it, in mid-turn, and
//! later goes on as if it had not.

use std::sync::Arc;

use frugal_emu::Job;
use frugal_emu::address::{PAGE_SIZE, VirtAddr};
use frugal_emu::debugging::{Halt, Triggers};
use frugal_emu::isa::{Hart, Reg};

use crate::Kernel;
use crate::cost::site;
use crate::event::Tid;
use crate::image::Image;
use crate::memory::cores_in;
use crate::outcome::Finding;
use crate::signal::{Blow, SIGKILL, Signal, Target};
use crate::task::{INIT, State};

/// The warning in a result that is not the program's own.
pub const MEDDLING: &str =
    "the debugger changed the program's course, so this run cannot be repeated";

/// Why the machine stopped.
#[derive(Clone, Debug)]
pub enum Stop {
    /// A thread has met a trigger, or has made its step.
    Halted(Tid, Halt),
    /// The checker has a finding of a new kind, or at a new instruction. The thread is the one that
    /// caused it, if that is one of the program's.
    Violation(Tid, Box<Finding>),
    /// A thread is about to die of this signal.
    Dying(Tid, u8),
    /// The program has ended, with this `wait` status.
    Gone(u32),
}

/// How the machine is to go on.
#[derive(Clone, Debug, Default)]
pub struct Orders {
    /// Threads that stop after one instruction.
    pub steps: Vec<Tid>,
    /// If given, the program's other threads stand still for as long as one of these has a core,
    /// and pass their breakpoints otherwise.
    pub only: Option<Vec<Tid>>,
    /// Signals to send. One that a thread is dying of is dropped unless it is here.
    pub signals: Vec<(Tid, u8)>,
}

pub(crate) struct Debugger {
    process: Tid,
    orders: Orders,
    violations: bool,
    stop: Option<Stop>,
    held: Option<Blow>,
}

impl Kernel {
    /// Takes hold of the first program, once it has been [loaded](Self::start).
    pub fn attach(&mut self) {
        let first = self.processes.iter().find(|(_, process)| process.started_as == Some(0));
        self.debugger = first.map(|(&process, _)| Debugger {
            process,
            orders: Orders::default(),
            violations: false,
            stop: None,
            held: None,
        });
    }

    /// Lets go of it.
    pub fn detach(&mut self) {
        if let Some(debugger) = self.debugger.take() {
            self.chip.machine.set_triggers(&Triggers::default());
            self.chip.machine.arm(0, false, false);
            debugger.held.into_iter().for_each(|blow| self.strike(blow));
        }
    }

    /// Says how the machine is to go on at the next [`Self::advance`].
    pub fn order(&mut self, triggers: &Triggers, mut orders: Orders) {
        let Some(debugger) = &mut self.debugger else { return };
        self.chip.machine.set_triggers(triggers);
        let (mut signals, held) = (std::mem::take(&mut orders.signals), debugger.held.take());
        let waits = |thread| orders.only.as_ref().is_some_and(|only| !only.contains(&thread));
        // A signal is acted on only when a turn begins.
        let cut = self.course.broken.take_if(|slot| waits(slot.thread) || !signals.is_empty());
        (debugger.orders, debugger.violations) = (orders, triggers.violations);
        cut.into_iter().for_each(|slot| self.end_turn(slot));
        if let Some(blow) = held.filter(|blow| signals.contains(&(blow.thread, blow.number))) {
            signals.clear();
            self.strike(blow);
        }
        for (thread, number) in signals {
            self.send(0, Target::Thread(thread), Signal::from_user(number, INIT));
            self.note_meddling();
        }
    }

    /// The program's threads, each with a few words on it.
    pub fn debugged_threads(&self) -> Vec<(Tid, String)> {
        let ids = self.debugger.iter().flat_map(|it| self.processes.get(&it.process));
        let describe = |&id: &Tid| {
            let thread = &self.threads[&id];
            let state = match &thread.state {
                State::Running(core) => format!("on core {core}"),
                State::Ready(_) => "waiting for a core".to_owned(),
                State::Blocked(wait, _) => format!("waiting for {}", wait.what),
            };
            (id, format!("{}, {state}", String::from_utf8_lossy(&thread.name)))
        };
        ids.flat_map(|process| &process.threads).map(describe).collect()
    }

    /// A thread's registers, if it is alive.
    pub fn registers(&mut self, id: Tid) -> Option<&mut Hart> {
        self.threads.contains_key(&id).then(|| self.hart(id))
    }

    /// Reads a thread's memory with no effect, as far as it is mapped. Returns how far that is.
    pub fn peek(&mut self, id: Tid, from: VirtAddr, into: &mut [u8]) -> usize {
        let Some(space) = self.threads.get(&id).map(|thread| thread.space) else { return 0 };
        let (memory, mut done) = (self.editor(Job { core: 0, name: site::DEBUGGER }), 0);
        while done < into.len()
            && let Some(at) = from.0.checked_add(done as u64).map(VirtAddr)
            && let Some(page) = memory.peek_page(space, at.page())
        {
            let size = (into.len() - done).min((PAGE_SIZE - at.offset()) as usize);
            into[done..][..size].copy_from_slice(&page[at.offset() as usize..][..size]);
            done += size;
        }
        done
    }

    /// Writes it as a system call would. Returns whether that was allowed.
    pub fn poke(&mut self, id: Tid, to: VirtAddr, bytes: &[u8]) -> bool {
        let Some(thread) = self.threads.get(&id) else { return false };
        let (space, core) = (thread.space, thread.last_core.unwrap_or(0));
        self.note_meddling();
        self.editor(Job { core, name: site::DEBUGGER }).copy_out(space, to, bytes).is_ok()
    }

    /// Has the result say that it is not the program's own.
    pub fn note_meddling(&mut self) {
        self.warn(MEDDLING.to_owned());
    }

    /// The auxiliary vector of a thread that has not run yet.
    pub fn auxiliary_vector(&mut self, id: Tid) -> Vec<u8> {
        let size = self.config().xlen.bytes() as usize;
        let top = self.hart(id).get(Reg::SP);
        let mut words = (1..).map_while(|n| {
            let mut word = vec![0; size];
            (self.peek(id, VirtAddr(top + n * size as u64), &mut word) == size).then_some(word)
        });
        let is_null = |word: &Vec<u8>| word.iter().all(|&byte| byte == 0);
        // The arguments' pointers, and then the environment's.
        (0..2).for_each(|_| _ = words.find(is_null));
        let entries = std::iter::from_fn(|| Some([words.next()?, words.next()?]));
        let entries = entries.take_while(|[key, _]| !is_null(key));
        entries.flatten().flatten().chain(vec![0; 2 * size]).collect()
    }

    /// The ELF files that have been loaded so far, by number.
    pub fn images(&self) -> Vec<Option<Arc<Image>>> {
        self.images.numbered.iter().map(|(_, image)| image.clone()).collect()
    }

    /// The ELF files that a thread has mapped, its program first.
    pub fn images_of(&self, id: Tid) -> Vec<Arc<Image>> {
        let Some(thread) = self.threads.get(&id) else { return Vec::new() };
        let program = self.processes[&thread.process].launch.program.image.clone();
        let libraries = self.vm[thread.space].libraries.iter().map(|it| it.image.clone());
        [program].into_iter().chain(libraries).collect()
    }

    /// The checker's findings so far.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.debugger.as_ref().is_some_and(|debugger| debugger.stop.is_some())
    }

    pub(crate) fn take_stop(&mut self) -> Option<Stop> {
        let stop = self.debugger.as_mut()?.stop.take()?;
        // A step may have been the thread's last.
        let (Stop::Halted(id, _) | Stop::Violation(id, _) | Stop::Dying(id, _)) = stop else {
            return Some(stop);
        };
        match (stop, self.threads.contains_key(&id), self.debugged_threads().first()) {
            (stop, true, _) => Some(stop),
            (Stop::Violation(_, finding), _, Some(&(other, _))) => {
                Some(Stop::Violation(other, finding))
            }
            _ => None,
        }
    }

    /// Those of the `busy` cores that may have the next turn.
    pub(crate) fn cores_let_run(&self, busy: u64) -> u64 {
        let Some(Debugger { process, orders: Orders { only: Some(only), .. }, .. }) =
            &self.debugger
        else {
            return busy;
        };
        let cores = |chosen: &dyn Fn(Tid) -> bool| {
            let has = |&core: &usize| self.scheduler.seats[core].thread.is_some_and(chosen);
            cores_in(busy).filter(has).fold(0, |cores, core| cores | 1 << core)
        };
        match cores(&|id| only.contains(&id)) {
            0 => busy,
            let_run => let_run | cores(&|id| self.threads[&id].process != *process),
        }
    }

    pub(crate) fn arm(&mut self, core: usize, id: Tid) {
        if let Some(debugger) = &self.debugger {
            // GDB cannot take a stop of a thread that it believes to stand still.
            let is_let_run = debugger.orders.only.as_ref().is_none_or(|only| only.contains(&id));
            let armed = self.threads[&id].process == debugger.process && is_let_run;
            self.chip.machine.arm(core, armed, debugger.orders.steps.contains(&id));
        }
    }

    pub(crate) fn note_retired(&mut self, id: Tid, retired: u64) {
        if retired > 0 && self.debugger.as_ref().is_some_and(|it| it.orders.steps.contains(&id)) {
            self.take_halt(id, Halt::Step);
        }
    }

    pub(crate) fn take_halt(&mut self, id: Tid, why: Halt) {
        if let Some(debugger) = self.debugger.as_mut().filter(|_| why != Halt::Violation) {
            debugger.stop.get_or_insert(Stop::Halted(id, why));
        }
    }

    /// The last of the findings is new.
    pub(crate) fn stop_for_finding(&mut self, running: Option<Tid>) {
        let threads = self.debugged_threads();
        let own = threads.iter().find(|(id, _)| Some(*id) == running).or(threads.first());
        if let (Some(debugger), Some(&(id, _)), Some(finding)) =
            (self.debugger.as_mut().filter(|it| it.violations), own, self.findings.last())
        {
            debugger.stop.get_or_insert(Stop::Violation(id, Box::new(finding.clone())));
        }
    }

    /// Returns whether the debugger is to see the thread before it dies.
    pub(crate) fn hold_back(&mut self, blow: Blow) -> bool {
        let process = self.threads[&blow.thread].process;
        let asked = self.debugger.as_mut().filter(|it| it.process == process);
        let Some(debugger) = asked.filter(|_| blow.number != SIGKILL) else { return false };
        debugger.stop = Some(Stop::Dying(blow.thread, blow.number));
        debugger.held = Some(blow);
        true
    }

    /// A thread's turn is over.
    pub(crate) fn look_for_stop(&mut self, id: Tid, process: Tid) {
        let Some(debugger) = self.debugger.as_ref().filter(|it| it.process == process) else {
            return;
        };
        // While a debugger steps over a breakpoint, that is out of place, and others would miss it.
        let is_awake = |thread: &crate::task::Thread| thread.call.is_none();
        let is_locked = debugger.orders.only.as_ref().is_some_and(|only| only.contains(&id));
        if is_locked && self.threads.get(&id).is_some_and(is_awake) {
            let pc = self.hart(id).pc;
            if self.chip.machine.is_breakpoint(pc) {
                self.take_halt(id, Halt::Breakpoint);
            }
        }
    }

    /// A process has ended.
    pub(crate) fn note_end(&mut self, process: Tid, status: u32) {
        if let Some(debugger) = self.debugger.as_mut().filter(|it| it.process == process) {
            (debugger.stop, debugger.held) = (Some(Stop::Gone(status)), None);
        }
    }
}
