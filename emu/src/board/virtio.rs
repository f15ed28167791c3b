//! A block device on the MMIO transport of "Virtual I/O Device (VIRTIO) Version 1.1", with one split
//! queue. It reaches memory by coherent DMA.

use crate::Machine;
use crate::address::PhysAddr;

/// The unit of a disk's size and addresses.
pub const SECTOR: u64 = 512;
/// The pseudo-site that pays for the disk's DMA.
const DMA: &str = "[disk: dma]";
const LONGEST_QUEUE: u32 = 256;
/// After this many bytes the other requests wait for the next turn, so that the host is heard.
const MOST_AT_ONCE: u64 = 16 << 20;
const PIECE: u64 = 1 << 16;
/// VIRTIO_F_VERSION_1, VIRTIO_BLK_F_FLUSH and VIRTIO_BLK_F_SEG_MAX.
const FEATURES: u64 = 1 << 32 | 1 << 9 | 1 << 2;
// In the status register.
const FEATURES_OK: u32 = 8;
const NEEDS_RESET: u32 = 64;
// A request's status.
const DONE: u8 = 0;
const FAILED: u8 = 1;
const UNSUPPORTED: u8 = 2;

/// What a block device keeps its sectors on. Each method returns whether it succeeded.
pub trait Disk: Send {
    /// Its size.
    fn sectors(&self) -> u64;
    /// Reads within that.
    fn read(&mut self, offset: u64, into: &mut [u8]) -> bool;
    /// Writes within that.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> bool;
    /// Makes the writes so far last.
    fn flush(&mut self) -> bool;
}

/// What a reset clears.
#[derive(Clone, Copy, Default)]
struct Registers {
    status: u32,
    interrupts: u32,
    /// Which half of the device's features is read, and of the driver's written.
    halves: [u32; 2],
    accepted: u64,
    queue: u32,
    length: u32,
    ready: bool,
    /// The descriptor table, the available ring and the used ring.
    areas: [u64; 3],
    /// How many requests have been served, modulo 65,536.
    served: u16,
    notified: bool,
}

pub(super) struct Block {
    disk: Box<dyn Disk>,
    registers: Registers,
}

fn set_half(whole: &mut u64, upper: bool, value: u32) {
    let shift = 32 * u32::from(upper);
    *whole = *whole & !(0xffff_ffff << shift) | u64::from(value) << shift;
}

/// A slot with no device answers with the id 0.
pub(super) fn access(
    block: Option<&mut Block>,
    offset: u64,
    size: u64,
    stored: Option<u32>,
) -> u64 {
    match (offset, block, stored) {
        (0x000, ..) => u32::from_le_bytes(*b"virt").into(),
        (0x004, ..) | (0x008, Some(_), _) => 2,
        // Some drivers for the `virt` board insist on its vendor.
        (0x00c, ..) => u32::from_le_bytes(*b"QEMU").into(),
        (0x100.., Some(block), None) => {
            let fields = u128::from(block.disk.sectors()) | u128::from(LONGEST_QUEUE - 2) << 96;
            fields.checked_shr(8 * (offset - 0x100) as u32).unwrap_or(0) as u64
        }
        (_, Some(block), None) if size == 4 => block.registers.read(offset).into(),
        (_, Some(block), Some(value)) if size == 4 => {
            block.registers.write(offset, value);
            0
        }
        _ => 0,
    }
}

impl Registers {
    fn read(&self, offset: u64) -> u32 {
        match offset {
            0x010 if self.halves[0] < 2 => (FEATURES >> (32 * self.halves[0])) as u32,
            0x034 if self.queue == 0 => LONGEST_QUEUE,
            0x044 if self.queue == 0 => self.ready.into(),
            0x060 => self.interrupts,
            0x070 => self.status,
            _ => 0,
        }
    }

    fn write(&mut self, offset: u64, value: u32) {
        match offset {
            0x014 => self.halves[0] = value,
            0x020 if self.halves[1] < 2 => set_half(&mut self.accepted, self.halves[1] == 1, value),
            0x024 => self.halves[1] = value,
            0x030 => self.queue = value,
            0x050 => self.notified = true,
            0x064 => self.interrupts &= !value,
            0x070 if value == 0 => *self = Self::default(),
            0x070 if self.accepted & !FEATURES != 0 => self.status = value & !FEATURES_OK,
            0x070 => self.status = value,
            _ if self.queue != 0 => {}
            0x038 => self.length = value,
            0x044 => self.ready = value & 1 == 1,
            0x080 | 0x084 | 0x090 | 0x094 | 0x0a0 | 0x0a4 => {
                set_half(&mut self.areas[offset as usize / 16 - 8], offset & 4 != 0, value)
            }
            _ => {}
        }
    }
}

/// Buffers in RAM, taken as one run of bytes.
#[derive(Default)]
struct Buffers(std::collections::VecDeque<(PhysAddr, u64)>);

impl Buffers {
    fn size(&self) -> u64 {
        self.0.iter().map(|(_, size)| size).sum()
    }

    /// Takes up to `most` bytes that lie together, from the front.
    fn take(&mut self, most: u64) -> Option<(PhysAddr, u64)> {
        let (start, size) = self.0.pop_front()?;
        if size > most {
            self.0.push_front((start + most, size - most));
        }
        Some((start, size.min(most)))
    }

    /// Takes the last byte.
    fn take_last(&mut self) -> Option<PhysAddr> {
        let (start, size) = self.0.pop_back()?;
        self.0.extend((size > 1).then_some((start, size - 1)));
        Some(start + (size - 1))
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl Block {
    pub fn new(disk: Box<dyn Disk>) -> Self {
        Self { disk, registers: Registers::default() }
    }

    pub fn interrupts(&self) -> bool {
        self.registers.interrupts != 0
    }

    /// Serves the requests that it has been told of. A driver that breaks the rules must reset it.
    pub fn serve(&mut self, machine: &mut Machine) {
        let Registers { ready, status, .. } = self.registers;
        let is_asked = std::mem::take(&mut self.registers.notified) && ready;
        if is_asked && status & NEEDS_RESET == 0 && self.serve_queue(machine).is_none() {
            self.registers.status |= NEEDS_RESET;
            self.registers.interrupts |= 2;
        }
    }

    fn serve_queue(&mut self, machine: &mut Machine) -> Option<()> {
        let [_, available, used] = self.registers.areas.map(PhysAddr);
        let length =
            u64::from(Some(self.registers.length).filter(|it| (1..=LONGEST_QUEUE).contains(it))?);
        let ring = number(machine.dma_read(DMA, available, 4)?);
        let waiting = ((ring >> 16) as u16).wrapping_sub(self.registers.served);
        let mut moved = 0;
        for _ in 0..Some(waiting).filter(|&it| u64::from(it) <= length)? {
            let place = u64::from(self.registers.served) % length;
            let head = number(machine.dma_read(DMA, available + (4 + 2 * place), 2)?);
            let (readable, writable) = self.chain(machine, head, length)?;
            moved += readable.size() + writable.size();
            let written = self.serve_request(machine, readable, writable)?;
            self.registers.served = self.registers.served.wrapping_add(1);
            machine.dma_write(
                DMA,
                used + (4 + 8 * place),
                &(head | written << 32).to_le_bytes(),
            )?;
            machine.dma_write(DMA, used + 2, &self.registers.served.to_le_bytes())?;
            self.registers.interrupts |= u32::from(ring & 1 == 0);
            if moved > MOST_AT_ONCE {
                (self.registers.notified, machine.memory.attention) = (true, true);
                break;
            }
        }
        Some(())
    }

    /// The buffers that the device may read, and those that it may write.
    fn chain(
        &self,
        machine: &mut Machine,
        mut index: u64,
        length: u64,
    ) -> Option<(Buffers, Buffers)> {
        let mut both = [Buffers::default(), Buffers::default()];
        for _ in 0..length {
            let at =
                PhysAddr(self.registers.areas[0]) + 16 * Some(index).filter(|&it| it < length)?;
            let descriptor = machine.dma_read(DMA, at, 16)?;
            let [start, size, flags, next] =
                [0..8, 8..12, 12..14, 14..16].map(|field| number(&descriptor[field]));
            if size > 0 {
                machine.is_ram(PhysAddr(start), size).then_some(())?;
                both[flags as usize >> 1 & 1].0.push_back((PhysAddr(start), size));
            }
            if flags & 1 == 0 {
                return Some(both.into());
            }
            index = next;
        }
        None
    }

    /// Returns how many bytes it wrote to memory.
    fn serve_request(
        &mut self,
        machine: &mut Machine,
        mut readable: Buffers,
        mut writable: Buffers,
    ) -> Option<u64> {
        let (mut header, answer) = (Vec::new(), writable.take_last()?);
        while header.len() < 16 {
            let (start, size) = readable.take(16 - header.len() as u64)?;
            header.extend(machine.dma_read(DMA, start, size)?);
        }
        let (sector, filled) = (number(&header[8..]), writable.size());
        let (status, written) = match number(&header[..4]) {
            0 => (self.transfer(machine, sector, writable, false), filled),
            1 => (self.transfer(machine, sector, readable, true), 0),
            4 => (if self.disk.flush() { DONE } else { FAILED }, 0),
            _ => (UNSUPPORTED, 0),
        };
        machine.dma_write(DMA, answer, &[status])?;
        Some(written * u64::from(status == DONE) + 1)
    }

    fn transfer(
        &mut self,
        machine: &mut Machine,
        sector: u64,
        mut data: Buffers,
        to_disk: bool,
    ) -> u8 {
        let end = sector.checked_add(data.size() / SECTOR);
        let is_sound = data.size().is_multiple_of(SECTOR) && data.size() <= machine.config().memory;
        if !is_sound || end.is_none_or(|end| end > self.disk.sectors()) {
            return FAILED;
        }
        let mut offset = sector * SECTOR;
        while let Some((start, size)) = data.take(PIECE) {
            let moved = if to_disk {
                machine
                    .dma_read(DMA, start, size)
                    .is_some_and(|bytes| self.disk.write(offset, bytes))
            } else {
                let mut bytes = vec![0; size as usize];
                self.disk.read(offset, &mut bytes)
                    && machine.dma_write(DMA, start, &bytes).is_some()
            };
            if !moved {
                return FAILED;
            }
            offset += size;
        }
        DONE
    }
}
