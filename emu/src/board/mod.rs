//! A board laid out like QEMU's `virt`, for a machine that runs its own firmware and kernel.
//!
//! Devices answer at once. A store to one ends its core's turn, and what it set off is done then.

mod clint;
mod plic;
mod turns;
mod uart;
mod virtio;

use std::collections::BTreeMap;
use std::ops::Range;

pub use clint::TIMEBASE_MHZ;
pub use plic::SOURCES;
pub use turns::Next;
pub use uart::Uart;
pub use virtio::{Disk, SECTOR};

use crate::address::{Access, PAGE_SIZE, PhysAddr, VirtAddr};
use crate::cache::Side;
use crate::checker::Witnesses;
use crate::coherence::Name;
use crate::coherence::tree::Message;
use crate::interpreter::{Done, Trap};
use crate::isa::{Class, Flow, Insn, Port, Reg, execute};
use crate::memory::Asker;
use crate::privileged::{Cause, Csrs, System};
use crate::time::Cycles;
use crate::{Job, Machine};

/// Where the device that turns the power off is.
pub const POWER: Range<u64> = 0x10_0000..0x10_1000;
/// The timers and the software interrupts.
pub const CLINT: Range<u64> = 0x200_0000..0x201_0000;
/// The interrupt controller.
pub const PLIC: Range<u64> = 0xc00_0000..0xc60_0000;
/// The serial port.
pub const UART: Range<u64> = 0x1000_0000..0x1000_0100;
/// Eight virtio slots, a page apart. The disk is in the first.
pub const VIRTIO: Range<u64> = 0x1000_1000..0x1000_9000;
/// The serial port's source at the PLIC.
pub const UART_INTERRUPT: u32 = 10;
/// The disk's.
pub const DISK_INTERRUPT: u32 = 1;

/// What the guest has asked of the power supply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    /// To go off, with this exit code.
    Off(u16),
    /// To reset the machine.
    Reset,
}

pub(crate) struct Board {
    time: clint::Time,
    plic: plic::Plic,
    uart: Uart,
    disk: Option<virtio::Block>,
    power: Option<Power>,
    pub traps: BTreeMap<Cause, u64>,
}

/// The surroundings of a load or a store that goes to a device.
struct Operand {
    loaded: u64,
    stored: u64,
}

impl Port for Operand {
    type Refusal = ();

    fn pc(&self) -> u64 {
        0
    }

    fn next_pc(&self) -> u64 {
        0
    }

    fn load<const N: usize>(&mut self, _: VirtAddr) -> Result<u64, ()> {
        Ok(self.loaded & u64::MAX >> (64 - 8 * N))
    }

    fn store<const N: usize>(&mut self, _: VirtAddr, value: u64) -> Result<(), ()> {
        self.stored = value & u64::MAX >> (64 - 8 * N);
        Ok(())
    }
}

impl Machine {
    /// Gives the machine its modes and its devices. Every core begins at `entry` in M-mode, with its
    /// number in `a0` and `arguments` in `a1` and `a2`. Nothing may have run yet.
    pub fn power_on(&mut self, entry: PhysAddr, arguments: [u64; 2], disk: Option<Box<dyn Disk>>) {
        self.memory.system = Some(self.register());
        self.memory.witnesses = Witnesses::new(self.config());
        self.board = Some(Box::new(Board {
            time: clint::Time::default(),
            plic: plic::Plic::new(self.cores.len()),
            uart: Uart::default(),
            disk: disk.map(virtio::Block::new),
            power: None,
            traps: BTreeMap::new(),
        }));
        for core in 0..self.cores.len() {
            let state = &mut self.cores[core];
            (state.csrs, state.hart.pc) = (Csrs::reset(), VirtAddr(entry.0));
            for (register, value) in (10..).zip([core as u64, arguments[0], arguments[1]]) {
                state.hart.set(Reg::x(register), value);
            }
            self.apply_regime(core);
        }
    }

    pub(crate) fn board(&self) -> &Board {
        self.board.as_ref().expect("the machine has been powered on")
    }

    pub(crate) fn board_mut(&mut self) -> &mut Board {
        self.board.as_mut().expect("the machine has been powered on")
    }

    /// The serial port.
    pub fn uart(&mut self) -> &mut Uart {
        &mut self.board_mut().uart
    }

    /// What has been asked of the power supply, if anything has.
    pub fn power(&self) -> Option<Power> {
        self.board().power
    }

    /// Has a store to these eight bytes of RAM end its core's turn.
    pub fn watch_word(&mut self, address: PhysAddr) {
        self.memory.watched = Some(address);
    }

    /// If there has been such a store since this was last called, whether it reached the last byte.
    pub fn take_watched_store(&mut self) -> Option<bool> {
        self.memory.watched_store.take()
    }

    /// Completes a load or a store that has been translated to where there is no RAM.
    pub(crate) fn perform_on_device(
        &mut self,
        asker: &Asker,
        insn: &Insn,
        length: u64,
        (address, at): (VirtAddr, PhysAddr),
    ) -> Result<Done, Trap> {
        let (core, size) = (asker.core, insn.reach().map_or(1, |(_, size)| size));
        let is_store = insn.kind.class() == Class::Store;
        let fault = Trap::AccessFault(address, if is_store { Access::Write } else { Access::Read });
        // A trial shows whether it is a plain access, and what it stores.
        let mut port = Operand { loaded: 0, stored: 0 };
        let mut trial = self.cores[core].hart.clone();
        if !matches!(execute(&mut trial, insn, &mut port), Flow::Next) || !at.0.is_multiple_of(size)
        {
            return Err(fault);
        }
        port.loaded =
            self.access_device(core, at.0, size, is_store.then_some(port.stored)).ok_or(fault)?;
        let hart = &mut self.cores[core].hart;
        execute(hart, insn, &mut port);
        let next = hart.address((asker.pc + length).0);
        if self.config().models {
            self.memory.count_system(asker, System::DeviceAccesses);
            let trip = self.memory.send_to_memory(asker, &[Message::Request, Message::Word]);
            self.memory.waited += trip + self.memory.config.latency.l2;
            self.settle_wait(asker);
        }
        Ok(Done::before(next))
    }

    /// Reads a register, or writes `stored` to it. `None` if no device takes that.
    fn access_device(
        &mut self,
        core: usize,
        at: u64,
        size: u64,
        stored: Option<u64>,
    ) -> Option<u64> {
        let within = |device: Range<u64>| device.contains(&at).then(|| at - device.start);
        if let Some(offset) = within(CLINT) {
            return self.access_clint(core, offset, size, stored);
        }
        self.memory.attention = true;
        let (board, word) = (self.board_mut(), stored.map(|value| value as u32));
        let value = if let Some(offset) = within(UART) {
            board.uart.access(offset as u8 & 7, stored.map(|value| value as u8)).into()
        } else if let Some(offset) = within(PLIC).filter(|_| size == 4) {
            let value = board.plic.access(offset, word);
            if plic::Plic::is_claim(offset) && value == UART_INTERRUPT {
                board.uart.note_claim();
            }
            value.into()
        } else if let Some(offset) = within(VIRTIO) {
            virtio::access(
                board.disk.as_mut().filter(|_| offset < PAGE_SIZE),
                offset % PAGE_SIZE,
                size,
                word,
            )
        } else {
            let asked =
                word.filter(|_| at == POWER.start).map(|word| (word & 0xffff, (word >> 16) as u16));
            board.power = match asked {
                Some((0x5555, _)) => Some(Power::Off(0)),
                Some((0x3333, code)) => Some(Power::Off(code)),
                Some((0x7777, _)) => Some(Power::Reset),
                _ => board.power,
            };
            within(POWER).map(|_| 0)?
        };
        self.drive_lines();
        Some(value)
    }

    /// Carries the devices' interrupts through the PLIC to the cores.
    fn drive_lines(&mut self) {
        const EXTERNAL: [u64; 2] = [1 << 11, 1 << 9];
        let Some(board) = &mut self.board else { return };
        let disk = board.disk.as_ref().is_some_and(virtio::Block::interrupts);
        board.plic.sense(
            u32::from(board.uart.interrupts()) << UART_INTERRUPT
                | u32::from(disk) << DISK_INTERRUPT,
        );
        for (core, state) in self.cores.iter_mut().enumerate() {
            for (context, bit) in (2 * core..).zip(EXTERNAL) {
                state.csrs.lines =
                    state.csrs.lines & !bit | if board.plic.best(context) == 0 { 0 } else { bit };
            }
        }
    }

    /// Whether all of `size` bytes are RAM.
    pub fn is_ram(&self, start: PhysAddr, size: u64) -> bool {
        let last = start.0.checked_add(size.saturating_sub(1)).map(PhysAddr);
        self.memory.ram.contains(start) && last.is_some_and(|last| self.memory.ram.contains(last))
    }

    /// Where in RAM a core's loads would find `address`, or else its fetches. This has no effect.
    pub fn peek_address(&self, core: usize, address: VirtAddr) -> Option<PhysAddr> {
        [Side::L1d, Side::L1i]
            .into_iter()
            .find_map(|side| self.memory.peek_address(core, address, side))
    }

    /// Passes bytes of RAM by every cache, as a device's DMA does. No core waits.
    fn pass_coherently(&mut self, name: &'static str, start: PhysAddr, size: u64, write: bool) {
        if !self.config().models || size == 0 {
            return;
        }
        let (asker, unit) = (self.asker(Job { core: 0, name }), self.config().l1d.unit());
        for line in start.0 / unit..=(start.0 + size - 1) / unit {
            let bytes = (start.0 + size).min((line + 1) * unit) - start.0.max(line * unit);
            self.memory
                .count_system(&asker, if write { System::DmaWrites } else { System::DmaReads });
            self.memory.access_uncached(&asker, Name::physical(line), bytes, write);
        }
        self.memory.waited = Cycles(0);
    }

    /// Reads RAM by DMA, which the pseudo-site `name` pays for. `None` if it is not all RAM.
    pub fn dma_read(&mut self, name: &'static str, start: PhysAddr, size: u64) -> Option<&[u8]> {
        self.is_ram(start, size).then(|| {
            self.pass_coherently(name, start, size, false);
            self.peek(start, size as usize)
        })
    }

    /// Writes it.
    pub fn dma_write(&mut self, name: &'static str, start: PhysAddr, bytes: &[u8]) -> Option<()> {
        self.is_ram(start, bytes.len() as u64).then(|| {
            self.pass_coherently(name, start, bytes.len() as u64, true);
            self.load(start, bytes);
            self.reservation = None;
        })
    }

    /// Fills RAM at no cost, behind the caches' backs.
    pub fn load(&mut self, mut start: PhysAddr, mut bytes: &[u8]) {
        while let Some(piece) =
            bytes.split_off(..bytes.len().min((PAGE_SIZE - start.offset()) as usize))
            && !piece.is_empty()
        {
            self.poke(start, piece.len()).copy_from_slice(piece);
            start = start + piece.len() as u64;
        }
    }
}
