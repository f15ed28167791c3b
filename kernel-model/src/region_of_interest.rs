//! The region of interest. While it is open every core counts; while it is closed none does.
//! Watching for it costs the modelled machine nothing.

use std::collections::BTreeMap;

use frugal_emu::Machine;
use frugal_emu::address::VirtAddr;
use frugal_emu::isa::Reg;
use frugal_emu::time::{Cycles, Moment};

use crate::Kernel;
use crate::event::Tid;
use crate::image::Image;

/// The immediates of the marks in `frugal.h`.
const BEGIN: i32 = 1;
const END: i32 = 2;

/// Gives the addresses of a function in an ELF file.
pub type FindFunction = Box<dyn Fn(&Image) -> Vec<u64>>;

/// What is counted.
#[derive(Default)]
pub enum Interest {
    /// What lies between the program's marks; everything, if it passes none.
    #[default]
    Marks,
    /// Everything.
    Everything,
    /// The time during which any thread is inside a function.
    Function(FindFunction),
}

#[derive(Default)]
pub(crate) struct RegionOfInterest {
    interest: Interest,
    functions: BTreeMap<u32, Vec<u64>>,
    /// Threads inside the function, or marks begun and not ended.
    depth: u64,
    /// `None` while everything counts.
    pub entries: Option<u64>,
    /// When the counts were last discarded.
    pub origin: Cycles,
    opened: Cycles,
    closed: Cycles,
    total: Cycles,
}

/// When stalls take no ticks, each core's cycles run ahead of its ticks by its own stalls.
fn largest_lead(machine: &Machine) -> Cycles {
    let clocks = (0..machine.config().cores).map(|core| machine.clock(core).now);
    clocks.map(|now| now.cycles - Cycles(now.ticks)).max().unwrap_or_default()
}

/// The present on `core`, in cycles that every core agrees on.
fn common_cycles(machine: &Machine, core: usize) -> Cycles {
    Cycles(machine.clock(core).now.ticks) + largest_lead(machine)
}

/// Gives every core the largest lead, so that stalls before the region hide none inside it. No
/// guest can notice.
fn level_leads(machine: &mut Machine) {
    let lead = largest_lead(machine);
    for core in 0..machine.config().cores {
        let ticks = machine.clock(core).now.ticks;
        machine.idle_until(core, Moment { ticks, cycles: Cycles(ticks) + lead });
    }
}

impl RegionOfInterest {
    pub fn new(interest: Interest, machine: &mut Machine) -> Self {
        let mut region = Self { interest, ..Self::default() };
        if region.follows_a_function() {
            region.entries = Some(0);
            machine.set_counting(false);
        }
        region
    }

    pub fn follows_a_function(&self) -> bool {
        matches!(self.interest, Interest::Function(_))
    }

    pub fn functions_in(&mut self, object: u32, image: &Image) -> &[u64] {
        let Interest::Function(find) = &self.interest else {
            return &[];
        };
        self.functions.entry(object).or_insert_with(|| find(image))
    }

    fn enter(&mut self, machine: &mut Machine, core: usize) {
        self.depth += 1;
        if self.depth == 1 {
            self.entries = Some(self.entries.unwrap_or(0) + 1);
            if self.entries == Some(1) {
                level_leads(machine);
            }
            // Cores' clocks differ, and no stretch of time may be counted twice.
            self.opened = common_cycles(machine, core).max(self.closed);
            machine.set_counting(true);
        }
    }

    fn leave(&mut self, machine: &mut Machine, core: usize) {
        if self.depth == 1 {
            self.closed = common_cycles(machine, core).max(self.opened);
            self.total += self.closed - self.opened;
            machine.set_counting(false);
        }
        self.depth = self.depth.saturating_sub(1);
    }

    /// Whether a mark or a function has opened it.
    pub fn is_open(&self) -> bool {
        self.depth > 0
    }

    /// Discards all that has been counted so far.
    pub fn restart(&mut self, machine: &mut Machine, core: usize) {
        machine.clear_counts();
        level_leads(machine);
        let now = common_cycles(machine, core);
        (self.origin, self.opened, self.closed, self.total) = (now, now, now, Cycles(0));
    }

    /// A core has passed a marking HINT.
    pub fn mark(&mut self, machine: &mut Machine, core: usize, mark: i32) {
        match (&self.interest, mark) {
            (Interest::Marks, BEGIN) => {
                if self.entries.is_none() {
                    machine.clear_counts();
                    self.origin = common_cycles(machine, core);
                }
                self.enter(machine, core);
            }
            (Interest::Marks, END) => self.leave(machine, core),
            _ => {}
        }
    }

    /// How long it was open, in a run that lasted until `end`.
    pub fn cycles(&self, end: Cycles) -> Cycles {
        match self.entries.is_none() || self.depth > 0 {
            true => self.total + (end - self.opened),
            false => self.total,
        }
    }
}

impl Kernel {
    /// The thread on `core` is at a watched instruction, which may be the function's first.
    pub(crate) fn cross_interest(&mut self, core: usize, id: Tid, at_function: bool) {
        let hart = self.chip.machine.hart(core);
        let (pc, pointer, caller) = (hart.pc, hart.get(Reg::SP), VirtAddr(hart.get(Reg::RA)));
        // A deeper call from the same place returns with a lower stack pointer.
        if self.thread(id).interest.is_some_and(|(back, level)| pc == back && pointer >= level) {
            self.leave_interest(core, id);
        }
        if at_function && self.thread(id).interest.is_none() {
            self.thread(id).interest = Some((caller, pointer));
            self.interest.enter(&mut self.chip.machine, core);
        }
    }

    pub(crate) fn leave_interest(&mut self, core: usize, id: Tid) {
        if self.thread(id).interest.take().is_some() {
            self.interest.leave(&mut self.chip.machine, core);
        }
    }
}
