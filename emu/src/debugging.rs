//! What a debugger can stop a core for, and look at. None of it costs the machine anything.

use std::any::Any;
use std::ops::Range;

use rustc_hash::FxHashSet;

use crate::Machine;
use crate::address::{Page, VirtAddr};
use crate::cache::Side;
use crate::isa::{self, Class, Kind};
use crate::mmu::{Mapping, Translator};

/// Bytes whose use stops a core, before the instruction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watchpoint {
    /// Their virtual addresses.
    pub bytes: Range<u64>,
    /// Loads stop.
    pub reads: bool,
    /// Stores stop.
    pub writes: bool,
}

/// What a debugger waits for.
#[derive(Clone, Debug, Default)]
pub struct Triggers {
    /// Instructions to stop before.
    pub breakpoints: FxHashSet<VirtAddr>,
    /// While there are any, cores take the plain path.
    pub watchpoints: Vec<Watchpoint>,
    /// Any core stops after an instruction that the checker faults.
    pub violations: bool,
}

/// Why a core stopped for the debugger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// It is at a breakpoint.
    Breakpoint,
    /// Its instruction would use this byte, of the watchpoint with this place in the list.
    Watchpoint(usize, VirtAddr),
    /// It has retired the one instruction that it was to.
    Step,
    /// The checker has findings that have not been taken.
    Violation,
}

#[derive(Default)]
pub(crate) struct Debugging {
    pub triggers: Triggers,
    /// Breakpoints and watchpoints apply to the core that runs.
    armed: bool,
    /// It stops once it has retired more than this.
    step_from: Option<u64>,
}

impl Machine {
    /// Replaces the triggers.
    pub fn set_triggers(&mut self, triggers: &Triggers) {
        if triggers.breakpoints != self.debugging.triggers.breakpoints {
            self.settle_counts();
        }
        self.debugging.triggers.clone_from(triggers);
    }

    /// Says, before `core` runs, whether it has the debugger's program, and whether that is to step.
    pub fn arm(&mut self, core: usize, armed: bool, step: bool) {
        self.debugging.armed = armed;
        self.debugging.step_from = step.then_some(self.cores[core].clock.retired);
    }

    /// Whether a core would stop at once for a breakpoint.
    pub fn is_breakpoint(&self, pc: VirtAddr) -> bool {
        self.debugging.triggers.breakpoints.contains(&pc)
    }

    #[inline]
    pub(crate) fn halts_for_violation(&self) -> bool {
        self.debugging.triggers.violations && !self.memory.violations.is_empty()
    }

    /// Whether the core that runs is to halt after one instruction.
    pub(crate) fn is_stepping(&self) -> bool {
        self.debugging.armed && self.debugging.step_from.is_some()
    }

    /// Whether there is a trigger that blocks would run past.
    #[inline]
    pub(crate) fn debugger_needs_steps(&self) -> bool {
        let Debugging { triggers, armed, step_from } = &self.debugging;
        *armed && (step_from.is_some() || !triggers.watchpoints.is_empty())
            || self.halts_for_violation()
    }

    /// Why the core must not begin its next instruction, if it must not.
    #[inline]
    pub(crate) fn halt(&self, core: usize) -> Option<Halt> {
        let state = &self.cores[core];
        if self.halts_for_violation() {
            Some(Halt::Violation)
        } else if !self.debugging.armed {
            None
        } else if self.debugging.step_from.is_some_and(|from| state.clock.retired > from) {
            Some(Halt::Step)
        } else if self.is_breakpoint(state.hart.pc) {
            Some(Halt::Breakpoint)
        } else {
            self.watchpoint_ahead(core)
        }
    }

    /// An instruction that cannot be fetched yet is looked at again after its fault.
    fn watchpoint_ahead(&self, core: usize) -> Option<Halt> {
        let (hart, watchpoints) = (&self.cores[core].hart, &self.debugging.triggers.watchpoints);
        watchpoints.first()?;
        let insn = isa::decode(self.peek_instruction(core, hart.pc)?, self.config().xlen);
        let (distance, size) = insn.reach()?;
        let start = hart.address(hart[insn.rs1].wrapping_add(distance)).0;
        let writes = insn.kind.class() == Class::Store;
        let reads = !matches!(insn.kind, Kind::Sb | Kind::Sh | Kind::Sw | Kind::Sd | Kind::Sc);
        let index = watchpoints.iter().position(|it| {
            (it.reads && reads || it.writes && writes)
                && start < it.bytes.end
                && it.bytes.start < start.saturating_add(size)
        })?;
        Some(Halt::Watchpoint(index, VirtAddr(start.max(watchpoints[index].bytes.start))))
    }

    /// The valid entries of a core's TLB: each one's address-space id, page and mapping.
    pub fn tlb_entries(&self, core: usize, side: Side) -> Vec<(u16, Page, Mapping)> {
        let private = &self.memory.cores[core];
        [&private.itlb, &private.dtlb][side as usize].entries().collect()
    }

    /// A core's translator, if it is a `T`.
    pub fn peek_translator<T: Translator>(&self, core: usize) -> Option<&T> {
        let translator: &dyn Any = self.memory.cores[core].translator.as_deref()?;
        translator.downcast_ref()
    }

    /// The tag bits that a cache compares for user code; `None` for all of them.
    pub fn tag_mask(&self, core: usize, side: Side) -> Option<u64> {
        self.memory.cores[core].matchers[side as usize]
            .as_deref()?
            .mask()
            .or(self.user_mask(core, side))
    }
}
