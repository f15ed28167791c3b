//! The plain path: one instruction, through the whole model.

use super::{Observation, Observe, Progress, Reservation, Trap};
use crate::Machine;
use crate::address::{Access, PAGE_SIZE, PhysAddr, VirtAddr};
use crate::cache::Side;
use crate::counters::Hardware;
use crate::isa::{self, Class, Flow, Insn, Kind, Port, atomic_result, execute};
use crate::memory::{Asker, Memory, Span};
use crate::sites::Place;
use crate::time::Cycles;

/// Pays for fetches that fault, which have no instruction yet.
const FETCH_FAULTS: Place = Place::Pseudo("[fetch faults]");

/// An instruction that has completed.
pub(crate) struct Done {
    pub next: VirtAddr,
    pub taken: bool,
    pub trap: Option<Trap>,
}

impl Done {
    /// One that does not jump.
    pub fn before(next: VirtAddr) -> Self {
        Self { next, taken: false, trap: None }
    }
}

/// An instruction that has been fetched, and waits for its line.
#[derive(Clone, Copy)]
pub(crate) struct Suspended {
    asker: Asker,
    insn: Insn,
    length: u64,
}

struct Modelled<'a> {
    memory: &'a mut Memory,
    asker: &'a Asker,
    length: u64,
    accessed: Option<VirtAddr>,
    /// It is an LR.
    reserves: bool,
}

impl Modelled<'_> {
    fn reach(&mut self, address: VirtAddr, size: u64, access: Access) -> Result<Span, Trap> {
        self.accessed = Some(address);
        self.memory.access(self.asker, (address, size, access), self.reserves)
    }
}

impl Port for Modelled<'_> {
    type Refusal = Trap;

    fn pc(&self) -> u64 {
        self.asker.pc.0
    }

    fn next_pc(&self) -> u64 {
        (self.asker.pc + self.length).0
    }

    fn load<const N: usize>(&mut self, address: VirtAddr) -> Result<u64, Trap> {
        let span = self.reach(address, N as u64, Access::Read)?;
        Ok(self.memory.read(span))
    }

    fn store<const N: usize>(&mut self, address: VirtAddr, value: u64) -> Result<(), Trap> {
        let span = self.reach(address, N as u64, Access::Write)?;
        self.memory.write(span, value);
        Ok(())
    }
}

impl Machine {
    pub(super) fn step(&mut self, core: usize) -> Progress {
        match self.halt(core) {
            Some(why) => Progress::Trap(Trap::Halt(why)),
            None => self.step_after(core, None),
        }
    }

    /// `looked_up` is the last of the instruction's lines that a block has already looked up.
    pub(super) fn step_after(&mut self, core: usize, looked_up: Option<PhysAddr>) -> Progress {
        let state = &mut self.cores[core];
        let (pc, view) = (state.hart.pc, &self.views[state.view.0]);
        if view.watches.contains(&pc) && !std::mem::replace(&mut state.hart.past_watch, true) {
            return Progress::Trap(Trap::Watch);
        }
        let mark = view.mark(pc);
        let physical = self.memory.fetch_address(core, pc);
        let place =
            physical.map_or(FETCH_FAULTS, |at| Place::Code(self.memory.sites.locate(pc, at)));
        let mut asker =
            Asker { core, site: self.memory.sites.id(place), place, pc, mark: 0, stack: false };
        let bits = match self.fetch(&asker, looked_up) {
            Ok(bits) => bits,
            Err(trap) => {
                self.settle_wait(&asker);
                return self.conclude(&asker, &Insn::bare(Kind::Illegal), 0, Err(trap));
            }
        };
        self.memory.sites.get_mut(asker.site).encoding = bits;
        let (insn, length) =
            (self.decoder.decode(bits, self.memory.config.xlen), isa::length(bits));
        asker.mark = mark * u8::from(self.memory.routes.fork());
        asker.stack = insn.is_based_on_stack();
        if self.memory.system.is_some() {
            return self.step_in_mode(&asker, &insn, bits);
        }
        if self.watches_registers(core) {
            self.judge_registers(&asker, &insn, bits);
        }
        let outcome = self.perform(&asker, &insn, length);
        self.settle_wait(&asker);
        self.conclude(&asker, &insn, length, outcome)
    }

    /// Carries out the instruction that waited. If the kernel has since sent the core elsewhere or
    /// changed the page, it is dropped, and will be fetched again like one that faulted.
    #[inline(never)]
    pub(super) fn resume(&mut self, core: usize) -> Progress {
        let state = &mut self.cores[core];
        let suspended = state.suspended.take().filter(|it| it.asker.pc == state.hart.pc);
        let goes_on = self.memory.keep_pending(core, suspended.is_some());
        let Some(Suspended { asker, insn, length }) = suspended.filter(|_| goes_on) else {
            return Progress::Within;
        };
        let outcome = self.perform(&asker, &insn, length);
        self.settle_wait(&asker);
        self.conclude(&asker, &insn, length, outcome)
    }

    fn fetch(&mut self, asker: &Asker, looked_up: Option<PhysAddr>) -> Result<u32, Trap> {
        let memory = &mut self.memory;
        let first = memory.translate(asker, asker.pc, Access::Fetch)?;
        let low = first.address;
        if !first.is_plain {
            memory.check_bytes(asker.core, (asker.pc, low), 2, Access::Fetch)?;
        }
        let mut bits = memory.ram.number(low, 2) as u32;
        let mut high = None;
        if isa::length(bits) == 4 {
            let rest = self.cores[asker.core].hart.address((asker.pc + 2).0);
            let (address, is_plain) = match low.offset() + 2 {
                PAGE_SIZE => memory
                    .translate(asker, rest, Access::Fetch)
                    .map(|it| (it.address, it.is_plain))?,
                _ => (low + 2, first.is_plain),
            };
            if !is_plain {
                memory.check_bytes(asker.core, (rest, address), 2, Access::Fetch)?;
            }
            bits |= (memory.ram.number(address, 2) as u32) << 16;
            high = Some(address);
        }
        if memory.config.models {
            let line = memory.config.l1i.unit();
            let begins_line = |address: &PhysAddr| address.0.is_multiple_of(line);
            for address in [Some(low), high.filter(begins_line)].into_iter().flatten() {
                memory.count(asker, Hardware::L1iAccesses);
                let fare = memory.cores[asker.core].fare(Side::L1i, address.frame());
                memory.pay_fare(asker.site, fare, 1);
                if looked_up.is_none_or(|done| address.0 / line > done.0 / line) {
                    memory.fetch_line(asker, address);
                }
            }
        }
        Ok(bits)
    }

    /// Carries out an instruction that has been fetched.
    pub(crate) fn perform(
        &mut self,
        asker: &Asker,
        insn: &Insn,
        length: u64,
    ) -> Result<Done, Trap> {
        let (core, pc) = (asker.core, asker.pc);
        let state = &mut self.cores[core];
        let hart = &mut state.hart;
        let (memory, reserves) = (&mut self.memory, insn.kind == Kind::Lr);
        let mut port = Modelled { memory, asker, length, accessed: None, reserves };
        let mut done = Done::before(hart.address((pc + length).0));
        let print = self.footprints.as_ref().map(|all| all.begin(hart, asker.place, pc.0, insn));
        match execute(hart, insn, &mut port) {
            Flow::Next | Flow::NextLine => {}
            Flow::Branch => {
                (done.next, done.taken) = (hart.address((pc + insn.imm as u64).0), true)
            }
            Flow::Jump(address) => {
                (done.next, done.taken) = (address, true);
                if self.observe == Observe::Jumps && !insn.is_return() {
                    self.observations.push(Observation { pc, address, write: false });
                }
            }
            Flow::Refused(trap) => return Err(trap),
            Flow::Machine => match insn.kind {
                Kind::Ecall => done.trap = Some(Trap::Syscall),
                Kind::Mark => done.trap = Some(Trap::Mark(insn.imm)),
                Kind::Ebreak => return Err(Trap::Breakpoint),
                Kind::FenceI if port.memory.config.models => {
                    port.memory.clean_data_caches(asker);
                    port.memory.flush_instruction_cache(asker, core);
                }
                Kind::FenceI => {}
                Kind::ReadCounter => {
                    // `cycle` and `time` both read ticks, so that a guest cannot tell designs
                    // apart when stalls take none.
                    let clock = state.clock;
                    let value = if insn.imm & 2 == 0 { clock.now.ticks } else { clock.retired };
                    hart.set(insn.rd, if insn.imm & 0x80 == 0 { value } else { value >> 32 });
                }
                kind if matches!(kind.class(), Class::Load | Class::Store) => {
                    atomic(hart, insn, &mut port, &mut self.reservation)?;
                }
                _ => return Err(Trap::Illegal),
            },
        }
        if let (Observe::Accesses, Some(address)) = (self.observe, port.accessed) {
            let write = insn.kind.class() == Class::Store;
            self.observations.push(Observation { pc, address, write });
        }
        if let (Some(all), Some(print)) = (&mut self.footprints, print) {
            all.end(print, hart);
        }
        Ok(done)
    }

    /// Retires an instruction that completed outside a block's own counting.
    pub(crate) fn conclude(
        &mut self,
        asker: &Asker,
        insn: &Insn,
        length: u64,
        outcome: Result<Done, Trap>,
    ) -> Progress {
        self.drop_overwritten_code();
        // A device is reached only now that the core's clock is right.
        let outcome = outcome.or_else(|trap| match trap {
            Trap::Device(address, at) => self.perform_on_device(asker, insn, length, (address, at)),
            other => Err(other),
        });
        let done = match outcome {
            Ok(done) => done,
            Err(Trap::Wait) => {
                let suspended = Suspended { asker: *asker, insn: *insn, length };
                self.cores[asker.core].suspended = Some(suspended);
                return Progress::Trap(Trap::Wait);
            }
            Err(trap) if self.memory.system.is_some() => {
                return self.take_exception(asker, insn, trap);
            }
            Err(trap) => return self.trap(asker, trap),
        };
        let extra = self.count_retired(asker.core, asker.site, insn, 1, done.taken.into());
        let state = &mut self.cores[asker.core];
        state.clock.retired += 1;
        state.clock.now = state.clock.now.after(1);
        state.hart.pc = done.next;
        state.hart.past_watch = false;
        self.memory.cores[asker.core].forget_admitted();
        self.delay(asker.core, extra);
        if self.config().stacks {
            self.follow(asker.core, asker.place, insn);
        }
        match done.trap {
            Some(trap) => self.trap(asker, trap),
            None if done.taken || done.next.page() != asker.pc.page() => Progress::Boundary,
            None => Progress::Within,
        }
    }

    fn trap(&mut self, asker: &Asker, trap: Trap) -> Progress {
        if self.config().stacks {
            self.follow_trap(asker.place);
        }
        Progress::Trap(trap)
    }

    /// Moves the cycles that `asker` has waited for memory to its clock.
    #[inline(always)]
    pub(crate) fn settle_wait(&mut self, asker: &Asker) {
        let waited = std::mem::take(&mut self.memory.waited);
        if waited > Cycles(0) {
            self.memory.sites.add(asker.site, Hardware::Stalls, waited.0);
            self.delay(asker.core, waited);
        }
        // An instruction's errands are launched once it has left its block.
        if self.memory.has_errands && matches!(asker.place, Place::Pseudo(_)) {
            self.launch_errands();
        }
    }
}

/// The A extension. A failed SC costs what a store does, and writes nothing.
fn atomic(
    hart: &mut isa::Hart,
    insn: &Insn,
    port: &mut Modelled,
    reservation: &mut Option<Reservation>,
) -> Result<(), Trap> {
    let (address, size) = (hart.address(hart[insn.rs1]), insn.imm as u64);
    if !address.0.is_multiple_of(size) {
        return Err(Trap::Misaligned(address));
    }
    let access = if insn.kind == Kind::Lr { Access::Read } else { Access::Write };
    let span = port.reach(address, size, access)?;
    let extend = |value: u64| {
        if size == 4 { value as i32 as u64 } else { value }
    };
    let (old, operand) = (extend(port.memory.read(span)), extend(hart[insn.rs2]));
    hart[insn.rd] = match insn.kind {
        Kind::Lr => {
            *reservation =
                Some(Reservation { core: port.asker.core, address: span.start(), grace: None });
            old
        }
        Kind::Sc => {
            let held = reservation.take().is_some_and(|held| held.address == span.start());
            if held {
                port.memory.write(span, operand);
            }
            u64::from(!held)
        }
        kind => {
            port.memory.write(span, atomic_result(kind, old, operand));
            old
        }
    };
    Ok(())
}
