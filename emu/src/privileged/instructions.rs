//! The instructions whose meaning depends on the privileged state. None is ever in a block.

use super::csrs::{FS, TSR, TVM, TW};
use super::{Mode, System};
use crate::Machine;
use crate::address::VirtAddr;
use crate::counters::Hardware;
use crate::interpreter::{Done, Progress, Trap};
use crate::isa::{self, Insn, Kind, Reg};
use crate::memory::Asker;
use crate::mmu::Fence;

const SYSTEM: u32 = 0x73;
const SRET: u32 = 0x1020_0073;
const MRET: u32 = 0x3020_0073;
const WFI: u32 = 0x1050_0073;
/// `sfence.vma`, under the mask of its fixed bits.
const SFENCE: (u32, u32) = (0x1200_0073, 0xfe00_7fff);

impl Machine {
    /// Carries out and retires an instruction that has been fetched, on a machine with modes.
    pub(crate) fn step_in_mode(&mut self, asker: &Asker, insn: &Insn, bits: u32) -> Progress {
        let (core, length) = (asker.core, isa::length(bits));
        let is_system =
            bits & 0x7f == SYSTEM && matches!(insn.kind, Kind::Illegal | Kind::ReadCounter);
        let next = self.cores[core].hart.address((asker.pc + length).0);
        let outcome = match insn.kind {
            _ if is_system => self.perform_system(asker, bits, next),
            Kind::Ecall => Err(Trap::Syscall),
            Kind::Ebreak if self.is_semihosting(core, asker.pc) => {
                Ok(Done { trap: Some(Trap::Semihosting), ..Done::before(next) })
            }
            _ if insn.uses_floats() => self.perform_float(asker, insn, length),
            _ => self.perform(asker, insn, length),
        };
        self.settle_wait(asker);
        let retired = outcome.is_ok();
        let progress = self.conclude(asker, insn, length, outcome);
        if !(is_system && retired) {
            return progress;
        }
        // The manual has interrupts looked at right after a write to a CSR or a return.
        if matches!(progress, Progress::Trap(_)) {
            progress
        } else if self.take_interrupt(core) {
            Progress::Boundary
        } else {
            self.release_admitted(core);
            progress
        }
    }

    fn perform_float(&mut self, asker: &Asker, insn: &Insn, length: u64) -> Result<Done, Trap> {
        let state = &self.cores[asker.core];
        if state.csrs.status & FS == 0 {
            return Err(Trap::Illegal);
        }
        let flags = state.hart.fcsr;
        let outcome = self.perform(asker, insn, length);
        let state = &mut self.cores[asker.core];
        let completes = matches!(outcome, Ok(_) | Err(Trap::Device(..)));
        if completes && (insn.rd.is_float() || state.hart.fcsr != flags) {
            state.csrs.status |= FS;
            self.apply_regime(asker.core);
        }
        outcome
    }

    fn perform_system(&mut self, asker: &Asker, bits: u32, next: VirtAddr) -> Result<Done, Trap> {
        let (core, state) = (asker.core, &self.cores[asker.core]);
        let (mode, status) = (state.csrs.mode, state.csrs.status);
        let may =
            |trap_bit| mode == Mode::Machine || mode == Mode::Supervisor && status & trap_bit == 0;
        let operand = |at: u32| {
            Some(Reg::x(bits >> at)).filter(|&it| it != Reg::ZERO).map(|it| state.hart.get(it))
        };
        let mut done = Done::before(next);
        match bits {
            MRET if mode == Mode::Machine => {
                (done.next, done.taken) = (self.leave_handler(core, Mode::Machine), true)
            }
            SRET if may(TSR) => {
                (done.next, done.taken) = (self.leave_handler(core, Mode::Supervisor), true)
            }
            WFI if may(TW) && state.csrs.has_work(self.present(core)) => {}
            WFI if may(TW) => {
                self.memory.count_system(asker, System::Waits);
                self.cores[core].csrs.asleep = true;
                done.trap = Some(Trap::Asleep);
            }
            _ if bits & SFENCE.1 == SFENCE.0 && may(TVM) => {
                let ids = 1
                    << self.config().asid_bits.min(if self.config().xlen.bytes() == 4 {
                        9
                    } else {
                        16
                    });
                let (page, asid) = (
                    operand(15).map(|it| VirtAddr(it).page()),
                    operand(20).map(|it| (it % ids) as u16),
                );
                self.memory.sites.add(
                    asker.site,
                    Hardware::TlbFences,
                    self.memory.config.models.into(),
                );
                self.memory.fence(core, Fence { page, asid });
            }
            _ if bits >> 12 & 3 != 0 => self.access_csr(asker, bits).ok_or(Trap::Illegal)?,
            _ => return Err(Trap::Illegal),
        }
        Ok(done)
    }

    fn access_csr(&mut self, asker: &Asker, bits: u32) -> Option<()> {
        let (core, number, source) = (asker.core, (bits >> 20) as u16, bits >> 15 & 31);
        let (hart, csrs) = (&self.cores[core].hart, &self.cores[core].csrs);
        let operand = if bits >> 14 & 1 == 1 { source.into() } else { hart.get(Reg::x(source)) };
        let (operation, mode) = (bits >> 12 & 3, csrs.mode);
        let writes = operation == 1 || source != 0;
        let is_let = |counter: u16, by: Mode| {
            let handler = if by == Mode::Machine { &csrs.machine } else { &csrs.supervisor };
            mode >= by || handler.counters >> counter & 1 == 1
        };
        let allowed = match number {
            _ if (mode as u16) < number >> 8 & 3 || writes && number >> 10 == 3 => false,
            0xc00..=0xcff => {
                is_let(number & 31, Mode::Machine) && is_let(number & 31, Mode::Supervisor)
            }
            0x14d | 0x15d => mode == Mode::Machine || csrs.has_sstc() && is_let(1, Mode::Machine),
            0x180 => mode == Mode::Machine || csrs.status & TVM == 0,
            _ => true,
        };
        let old = self.read_csr(core, number).filter(|_| allowed)?;
        // What the PLIC drives is seen in `mip`, but is no part of what is set or cleared.
        let base = if number == 0x344 { csrs.raised } else { old };
        let new = [operand, base | operand, base & !operand][operation as usize - 1];
        self.memory.count_system(asker, System::CsrAccesses);
        match number {
            0xc01 | 0xc81 => self.note_time_read(core),
            0x5c0..=0x5ff if writes => self.write_low_power(asker, number, new),
            _ if writes => self.write_csr(core, number, new),
            _ => {}
        }
        if Reg::x(bits >> 7) != Reg::ZERO {
            self.cores[core].hart.set(Reg::x(bits >> 7), old);
        }
        Some(())
    }

    /// The bits of the instruction at `pc`, if they can be fetched now. This has no effect.
    pub fn peek_instruction(&self, core: usize, pc: VirtAddr) -> Option<u32> {
        let parcel = |pc: VirtAddr| {
            let address =
                self.memory.fetch_address(core, self.cores[core].hart.address(pc.0 & !1))?;
            Some(self.memory.ram.number(address, 2) as u32)
        };
        let low = parcel(pc)?;
        Some(if isa::length(low) == 4 { parcel(pc + 2)? << 16 | low } else { low })
    }
}
