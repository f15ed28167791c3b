//! Taking exceptions and interrupts, and returning from them.

use std::collections::BTreeMap;
use std::fmt;

use super::csrs::{MIE, MPIE, MPP, MPRV, SIE, SPIE, SPP};
use super::{Mode, System};
use crate::address::{Access, VirtAddr};
use crate::counters::Hardware;
use crate::interpreter::{Progress, Trap};
use crate::isa::{Class, Insn};
use crate::memory::Asker;
use crate::time::Cycles;
use crate::{Job, Machine};

/// Pays for entering the handlers of interrupts.
const INTERRUPTS: &str = "[interrupts]";
/// From the most urgent: external, software and timer, for M-mode and then for S-mode.
const PRIORITIES: [u64; 6] = [11, 3, 7, 9, 1, 5];
/// The first of the two causes for referrals, from the range for custom use.
const REFERRAL: u64 = 24;
/// `slli x0, x0, 0x1f`, `ebreak` and `srai x0, x0, 7`.
const SEMIHOSTING: [u32; 3] = [0x01f0_1013, 0x0010_0073, 0x4070_5013];

/// Why a trap is taken, by its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Cause {
    Exception(u64),
    Interrupt(u64),
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match *self {
            Self::Interrupt(1 | 3) => "software interrupt",
            Self::Interrupt(5 | 7) => "timer interrupt",
            Self::Interrupt(_) => "external interrupt",
            Self::Exception(1) => "fetch access fault",
            Self::Exception(2) => "illegal instruction",
            Self::Exception(3) => "breakpoint",
            Self::Exception(4) => "misaligned load",
            Self::Exception(5) => "load access fault",
            Self::Exception(6) => "misaligned store",
            Self::Exception(7) => "store access fault",
            Self::Exception(8..=11) => "environment call",
            Self::Exception(12) => "fetch page fault",
            Self::Exception(13) => "load page fault",
            Self::Exception(15) => "store page fault",
            Self::Exception(_) => "referral",
        })
    }
}

/// A trap that a core took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Taken {
    /// Why.
    pub cause: Cause,
    /// Where.
    pub pc: VirtAddr,
    /// From which mode.
    pub mode: Mode,
    /// What `mtval` or `stval` was given.
    pub value: u64,
}

impl Machine {
    /// How often each kind of trap has been taken, on all cores, since this was last called.
    pub fn take_traps(&mut self) -> BTreeMap<Cause, u64> {
        self.board.as_mut().map(|board| std::mem::take(&mut board.traps)).unwrap_or_default()
    }

    /// For a core that is [stuck](Trap::Stuck), the trap that led it there.
    pub fn first_trap(&self, core: usize) -> Option<Taken> {
        self.cores[core].csrs.first_trap.map(|(_, taken)| taken)
    }

    /// Has the guest's own handler take what stopped an instruction.
    pub(crate) fn take_exception(&mut self, asker: &Asker, insn: &Insn, trap: Trap) -> Progress {
        let (core, pc) = (asker.core, asker.pc);
        let mode = self.cores[core].csrs.mode;
        let by_access = |codes: [u64; 3], access: Access| codes[access as usize];
        let (code, value) = match trap {
            Trap::Syscall => (8 + mode as u64, 0),
            Trap::Breakpoint => (3, pc.0),
            Trap::Illegal => (2, self.peek_instruction(core, pc).unwrap_or(0).into()),
            Trap::Misaligned(address) => {
                (if insn.kind.class() == Class::Load { 4 } else { 6 }, address.0)
            }
            Trap::AccessFault(address, access) => (by_access([5, 7, 1], access), address.0),
            Trap::PageFault(address, access) => (by_access([13, 15, 12], access), address.0),
            Trap::Referral(side, page, frame) => {
                self.memory.count_system(asker, System::Referrals);
                self.note_referral(core, frame);
                (REFERRAL + side as u64, page.base().0)
            }
            other => return Progress::Trap(other),
        };
        self.memory.count_system(asker, System::Exceptions);
        self.enter_handler(asker, Cause::Exception(code), value);
        let state = &mut self.cores[core];
        // The handler's first instruction would trap in the same way for ever.
        state.csrs.stuck = (state.hart.pc, state.csrs.mode) == (pc, mode);
        state.csrs.stuck = state.csrs.stuck && !state.csrs.has_work(state.clock.now.ticks);
        state.csrs.asleep = state.csrs.stuck;
        if state.csrs.stuck { Progress::Trap(Trap::Stuck) } else { Progress::Boundary }
    }

    /// Whether the `ebreak` at `pc` calls the host. As under QEMU, user programs cannot.
    pub(super) fn is_semihosting(&self, core: usize, pc: VirtAddr) -> bool {
        let around =
            [-4, 0, 4].map(|distance: i64| self.peek_instruction(core, pc + distance as u64));
        self.cores[core].csrs.mode != Mode::User && around == SEMIHOSTING.map(Some)
    }

    /// Takes the most urgent interrupt that is pending and enabled. Returns whether there was one.
    pub(crate) fn take_interrupt(&mut self, core: usize) -> bool {
        let csrs = &self.cores[core].csrs;
        let pending = csrs.pending(self.present(core)) & csrs.enabled;
        let heeds = |mode, bit| csrs.mode < mode || csrs.mode == mode && csrs.status & bit != 0;
        let for_machine = pending & !csrs.interrupts_delegated;
        let chosen = match () {
            _ if for_machine != 0 && heeds(Mode::Machine, MIE) => for_machine,
            _ if heeds(Mode::Supervisor, SIE) => pending & csrs.interrupts_delegated,
            _ => 0,
        };
        let Some(code) = PRIORITIES.into_iter().find(|code| chosen >> code & 1 == 1) else {
            return false;
        };
        let asker = self.asker(Job { core, name: INTERRUPTS });
        self.memory.count_system(&asker, System::Interrupts);
        self.enter_handler(&asker, Cause::Interrupt(code), 0);
        true
    }

    /// That takes as long as a jump does, and retires nothing.
    fn enter_handler(&mut self, asker: &Asker, cause: Cause, value: u64) {
        let (core, bits) = (asker.core, 8 * self.config().xlen.bytes());
        let from = self.locate(core, asker.pc).filter(|_| self.config().stacks);
        *self.board_mut().traps.entry(cause).or_default() += 1;
        let state = &mut self.cores[core];
        let (csrs, pc, retired) = (&mut state.csrs, state.hart.pc, state.clock.retired);
        if csrs.first_trap.is_none_or(|(then, _)| then != retired) {
            csrs.first_trap = Some((retired, Taken { cause, pc, mode: csrs.mode, value }));
        }
        let (code, interrupt, delegated) = match cause {
            Cause::Exception(code) => (code, 0, csrs.exceptions_delegated),
            Cause::Interrupt(code) => (code, 1, csrs.interrupts_delegated),
        };
        let (old, before) = (csrs.status, csrs.mode as u64);
        let handler = if csrs.mode != Mode::Machine && delegated >> code & 1 == 1 {
            csrs.status = old & !(SIE | SPIE | SPP) | (old & SIE) << 4 | before << 8;
            csrs.mode = Mode::Supervisor;
            &mut csrs.supervisor
        } else {
            csrs.status = old & !(MIE | MPIE | MPP) | (old & MIE) << 4 | before << 11;
            csrs.mode = Mode::Machine;
            &mut csrs.machine
        };
        (handler.pc, handler.cause, handler.value) = (pc.0, interrupt << (bits - 1) | code, value);
        let entry = 4 * code * (interrupt & handler.vector);
        state.hart.pc = state.hart.address((handler.vector & !3).wrapping_add(entry));
        state.clock.now = state.clock.now.after(1);
        self.reservation = None;
        self.hold_admitted(core);
        self.apply_regime(core);
        if self.config().models {
            let extra = self.config().latency.taken_branch;
            self.memory.sites.add(asker.site, Hardware::Stalls, (extra + Cycles(1)).0);
            self.delay(core, extra);
        }
        if self.config().stacks {
            self.follow_entry(core, from);
        }
    }

    /// `mret` or `sret`. Returns where it goes.
    pub(super) fn leave_handler(&mut self, core: usize, of: Mode) -> VirtAddr {
        let csrs = &mut self.cores[core].csrs;
        let old = csrs.status;
        let (mode, status, pc) = match of {
            Mode::Machine => {
                (old >> 11, old & !(MIE | MPP) | (old & MPIE) >> 4 | MPIE, csrs.machine.pc)
            }
            _ => (old >> 8 & 1, old & !(SIE | SPP) | (old & SPIE) >> 4 | SPIE, csrs.supervisor.pc),
        };
        csrs.mode = Mode::from_bits(mode);
        csrs.status = if csrs.mode == Mode::Machine { status } else { status & !MPRV };
        self.cores[core].hart.calls.leave_handler();
        self.apply_regime(core);
        VirtAddr(pc)
    }
}
