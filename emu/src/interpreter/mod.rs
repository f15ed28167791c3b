//! Runs a core.
//!
//! There are two paths, which give identical counts. The plain one ([`step`]) fetches, decodes and
//! counts one instruction at a time. The fast one ([`replay`]) runs decoded blocks for as long as
//! every access repeats a hit, and counts only how often each block is left at each exit.
//!
//! A core's turn may end only at a *boundary*: after a taken branch, or on entering another page.
//! That is a fact about the program, not about blocks, so both paths interleave cores alike.

mod blocks;
mod handlers;
mod replay;
mod shapes;
mod step;
mod tally;
mod view;

pub(crate) use blocks::Code;
pub(crate) use step::{Done, Suspended};
pub use view::{View, ViewId};

use crate::Machine;
use crate::address::{Access, Frame, PAGE_SIZE, Page, PhysAddr, VirtAddr};
use crate::cache::Side;
use crate::debugging::Halt;
use crate::isa::Kind;
use crate::memory::Asker;
use crate::sites::Place;
use blocks::{Fares, Notes, Sight};
use replay::{Position, Stop};

/// Why a core stopped before its turn was over. `pc` is the instruction's own unless noted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    /// `ecall`, which has retired.
    Syscall,
    /// A marking HINT with this immediate, which has retired.
    Mark(i32),
    /// The instruction is watched in the core's [`View`]. It runs when the core next does.
    Watch,
    /// `ebreak`.
    Breakpoint,
    /// An illegal instruction.
    Illegal,
    /// An atomic access to a misaligned address.
    Misaligned(VirtAddr),
    /// The page table forbids this access.
    PageFault(VirtAddr, Access),
    /// A cache's matcher is on, and the R bit for this page and frame is clear. The access goes on
    /// after [`Machine::admit`].
    Referral(Side, Page, Frame),
    /// The table of an OS-driven snoop filter does not admit this core to the frame.
    Trespass(Page, Frame),
    /// No memory is there, or its protection forbids the access. This and the next go only to a
    /// guest's own handlers.
    AccessFault(VirtAddr, Access),
    /// The access is to a device, or to nothing.
    Device(VirtAddr, PhysAddr),
    /// `wfi`, which has retired.
    Asleep,
    /// A call of the host, which has retired.
    Semihosting,
    /// A guest's handler traps to itself at its first instruction, so the core has gone to sleep.
    Stuck,
    /// A debugger's trigger. The instruction has had no effect.
    Halt(Halt),
    /// The core has asked the mesh for something, and cannot run until it is no longer
    /// [waiting](Machine::waiting_cores). If that is for the instruction's own data, it has had no effect.
    Wait,
}

/// What a profiler wants to be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Observe {
    /// Nothing.
    #[default]
    Nothing,
    /// Each indirect jump that is not a return.
    Jumps,
    /// Each load and store.
    Accesses,
}

/// One observed instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observation {
    /// Its address.
    pub pc: VirtAddr,
    /// The jump's target, or the first byte accessed.
    pub address: VirtAddr,
    /// It is a store.
    pub write: bool,
}

/// Where running has got to.
pub(crate) enum Progress {
    Within,
    Boundary,
    Trap(Trap),
}

/// The most instructions between two boundaries.
const LONGEST_STRETCH: u64 = PAGE_SIZE / 2;
/// This bounds the stack in a build whose handlers call each other instead of jumping.
const LONGEST_REPLAY: u64 = if cfg!(optimised) { 4096 } else { 256 };
/// The manual guarantees progress to an LR/SC loop of up to 16 instructions.
const RESERVATION_GRACE: u8 = 16;

/// The machine's one LR reservation. One is enough: it ends when another core runs, so no other
/// core's store can slip between an LR and an SC that succeeds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reservation {
    core: usize,
    address: PhysAddr,
    /// Instructions left, once the core's turn is over and it runs on only to reach the SC.
    grace: Option<u8>,
}

impl Machine {
    /// Runs `core` until it traps, until the first boundary at or after tick `until`, or until it
    /// has retired `most` more instructions.
    ///
    /// Calling again with the same `until` after a watch, a mark, a referral, a trespass, a halt or a wait
    /// continues the turn exactly as if there had been no trap.
    pub fn run(&mut self, core: usize, until: u64, most: u64) -> Option<Trap> {
        self.reservation.take_if(|held| held.core != core);
        self.drop_overwritten_code();
        if self.config().stacks {
            self.take_up_chain(core);
        }
        let last = self.cores[core].clock.retired.saturating_add(most);
        loop {
            if self.waiting_cores() >> core & 1 != 0 && !self.is_stepping() {
                // Another core's turn would end a reservation, so a fetch is waited for after the SC.
                let Some(held) = &mut self.reservation else { return Some(Trap::Wait) };
                held.grace.get_or_insert(RESERVATION_GRACE);
            }
            let clock = self.cores[core].clock;
            let left = last - clock.retired;
            let grace = self.reservation.and_then(|held| held.grace);
            if left == 0 || grace == Some(0) {
                self.reservation.iter_mut().for_each(|held| held.grace = None);
                return None;
            }
            let until = if self.memory.attention { 0 } else { until };
            let blocks = self.config().shortcuts && grace.is_none() && left > 2 * LONGEST_STRETCH;
            let repeating =
                self.cores[core].hart.past_watch || self.memory.cores[core].has_admitted();
            let is_watched = self.debugger_needs_steps() || self.watches_registers(core);
            let progress = match blocks && !repeating && !is_watched {
                _ if self.cores[core].suspended.is_some() => self.resume(core),
                true => {
                    let ticks = LONGEST_REPLAY.min(left - 2 * LONGEST_STRETCH);
                    let safe = clock.now.ticks.saturating_add(ticks);
                    self.run_blocks(core, until.min(safe))
                }
                false => self.step(core),
            };
            if self.memory.has_errands {
                self.launch_errands();
            }
            let over = self.cores[core].clock.now.ticks >= until || self.memory.attention;
            match (progress, grace, &mut self.reservation) {
                (
                    Progress::Trap(
                        trap @ (Trap::Watch
                        | Trap::Mark(_)
                        | Trap::Referral(..)
                        | Trap::Trespass(..)
                        | Trap::Halt(_)),
                    ),
                    ..,
                ) => {
                    return Some(trap);
                }
                (Progress::Trap(trap), ..) => {
                    self.reservation = None;
                    return Some(trap);
                }
                (_, Some(left), Some(held)) if held.grace.is_some() => held.grace = Some(left - 1),
                (_, Some(_), _) => return None,
                (Progress::Boundary, None, Some(held)) if over => {
                    held.grace = Some(RESERVATION_GRACE);
                }
                (Progress::Boundary, None, None) if over => return None,
                _ => {}
            }
        }
    }

    /// Runs from the hart's `pc` for as long as blocks lead to one another.
    fn run_blocks(&mut self, core: usize, until: u64) -> Progress {
        let Some(mut at) = self.enter_block(core) else {
            return self.step(core);
        };
        loop {
            match self.replay(core, &mut at, until) {
                Stop::Boundary => return Progress::Boundary,
                Stop::Within => return Progress::Within,
                Stop::Step => return self.step(core),
                Stop::Slow => {
                    if let Some(progress) = self.run_slow_op(core, &at) {
                        return progress;
                    }
                    at.index += 1;
                }
            }
        }
    }

    /// Finds or decodes the block at the hart's `pc`, if its fetch repeats a translation.
    fn enter_block(&mut self, core: usize) -> Option<Position> {
        if self.code.is_wasteful() {
            self.settle_counts();
        }
        let pc = self.cores[core].hart.pc;
        let mut what = self.memory.cores[core].itlb.memo.recall(pc, 0, 2, false)?;
        let (base, view) = (pc.page().base(), self.cores[core].view);
        let (physical, private) = (what.apply(base), &mut self.memory.cores[core]);
        let fares = Fares {
            fetch: private.fare(Side::L1i, physical.frame()),
            data: private.fares[Side::L1d as usize],
            paged: private.regime.paged,
        };
        let (mode, floats_freely) = (private.regime.mode(Side::L1i), private.regime.floats_freely);
        if what.note == 0 {
            let owner = self.owner_of_blocks(core);
            let (counting, chain) = (self.memory.sites.counting, self.memory.sites.chain);
            let sight =
                Sight { page: pc.page(), owner, view, counting, chain, fares, mode, floats_freely };
            what.note = self.code.page(physical.frame(), sight);
            self.memory.cores[core].itlb.memo.remember(pc, 0, false, what);
        }
        let index = match self.code.block(what.note, pc.offset()) {
            0 => {
                let breakpoints = &self.debugging.triggers.breakpoints;
                let (view, owner) = (&self.views[view.0], self.owner_of_blocks(core));
                let seen = (Notes { view, breakpoints, floats_freely, owner }, self.mode());
                self.code.decode(&mut self.memory, seen, fares, what, pc)
            }
            index => index,
        };
        if self.code.ops[index].insn.kind == Kind::NextLine {
            let private = &mut self.memory.cores[core];
            let tick = private.next_tick();
            private.itlb.memo.touch(what, tick);
        }
        Some(Position { index, page: what.note, base, physical })
    }

    /// Takes the op at `at` through the whole model. `None` means that its block goes on.
    fn run_slow_op(&mut self, core: usize, at: &Position) -> Option<Progress> {
        let (op, detail) = (&self.code.ops[at.index], &self.code.details[at.index]);
        let (insn, length, offset) = (op.insn, u64::from(op.length), u64::from(op.offset));
        let asker = Asker {
            core,
            site: detail.site,
            place: Place::Code(detail.location),
            pc: at.base + offset,
            mark: op.mark,
            stack: insn.is_based_on_stack(),
        };
        if insn.kind == Kind::NextLine {
            let address = at.physical + insn.imm as u64;
            let right = self.memory.fetch_line(&asker, address);
            self.settle_wait(&asker);
            if right && !self.memory.has_errands {
                return None;
            }
            // A wrong hit is not repeated: each instruction in the line must be judged. And the
            // mesh needs the core's clock, which is right only outside a block.
            self.leave_before(core, at.index, asker.pc);
            return Some(self.step_after(core, Some(address)));
        }
        let outcome = self.perform(&asker, &insn, length);
        self.settle_wait(&asker);
        let is_quiet = self.memory.overwritten.is_empty()
            && !(self.memory.attention || self.memory.has_errands);
        if outcome.is_ok() && is_quiet && !self.halts_for_violation() {
            self.code.ops[at.index].count_one();
            return None;
        }
        self.leave_before(core, at.index, asker.pc);
        self.count_fetches(at.index, 1);
        Some(self.conclude(&asker, &insn, length, outcome))
    }

    /// Forgets the blocks of every frame whose code has been written.
    fn drop_overwritten_code(&mut self) {
        while let Some(frame) = self.memory.overwritten.pop() {
            self.code.drop_frame(frame);
            self.memory.forget_fetches();
        }
    }
}
