//! The memory that a read fills or a write empties.

use std::collections::VecDeque;

use frugal_emu::address::{PAGE_SIZE, VirtAddr};

use crate::errno::*;
use crate::syscall::Call;

/// Linux's `MAX_RW_COUNT` and `UIO_MAXIOV`.
pub(super) const LARGEST_TRANSFER: u64 = 0x7fff_f000;
const MOST_PARTS: u64 = 1024;
/// The most that the host holds of one transfer at a time.
pub(super) const CHUNK: u64 = 256 << 10;

/// Guest memory, used up from the front. A copy stops at the first bad page, and fails only if it
/// has moved nothing.
#[derive(Default)]
pub(super) struct Buffers {
    parts: VecDeque<(VirtAddr, u64)>,
    /// For `sendfile`: the bytes come from here, and the parts are offsets.
    held: Option<Vec<u8>>,
    left: u64,
}

impl Buffers {
    fn add(&mut self, address: VirtAddr, size: u64) {
        let size = size.min(LARGEST_TRANSFER - self.left);
        if size > 0 {
            self.parts.push_back((address, size));
            self.left += size;
        }
    }

    pub fn single(address: VirtAddr, size: i64) -> Result<Self, Errno> {
        let mut buffers = Self::default();
        buffers.add(address, u64::try_from(size).map_err(|_| EFAULT)?);
        Ok(buffers)
    }

    /// From an array of `iovec`.
    pub fn vector(call: &mut Call, array: VirtAddr, count: u64) -> Result<Self, Errno> {
        if count > MOST_PARTS {
            return Err(EINVAL);
        }
        let mut fields = call.fields(array, count * 2 * call.xlen.bytes())?;
        let mut buffers = Self::default();
        for _ in 0..count {
            let (address, size) = (VirtAddr(fields.long()), call.xlen.signed(fields.long()));
            buffers.add(address, u64::try_from(size).map_err(|_| EINVAL)?);
        }
        Ok(buffers)
    }

    pub fn holding(bytes: Vec<u8>) -> Self {
        let mut buffers = Self::default();
        buffers.add(VirtAddr(0), bytes.len() as u64);
        buffers.held = Some(bytes);
        buffers
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    pub fn skip(&mut self, mut size: u64) {
        while size > 0
            && let Some((address, room)) = self.parts.front_mut()
        {
            let step = size.min(*room);
            (*address, *room) = (*address + step, *room - step);
            (self.left, size) = (self.left - step, size - step);
            if *room == 0 {
                self.parts.pop_front();
            }
        }
    }

    /// Calls `copy` for each run within a page, up to `most` bytes in all.
    fn each_run(
        &mut self,
        most: u64,
        mut copy: impl FnMut(VirtAddr, std::ops::Range<usize>) -> Result<(), Errno>,
    ) -> Result<usize, Errno> {
        let mut done = 0;
        while done < most
            && let Some(&(address, room)) = self.parts.front()
        {
            let size = room.min(most - done).min(PAGE_SIZE - address.offset());
            match copy(address, done as usize..(done + size) as usize) {
                Err(errno) if done == 0 => return Err(errno),
                Err(_) => break,
                Ok(()) => done += size,
            }
            self.skip(size);
        }
        Ok(done as usize)
    }

    /// Stores as many of `bytes` as fit, and says how many.
    pub fn put(&mut self, call: &mut Call, bytes: &[u8]) -> Result<usize, Errno> {
        self.each_run(bytes.len() as u64, |address, range| call.write(address, &bytes[range]))
    }

    /// Stores as much of the front of a queue as fits, and takes that much from it.
    pub fn drain(&mut self, call: &mut Call, queue: &mut VecDeque<u8>) -> Result<u64, Errno> {
        let (front, back) = queue.as_slices();
        let mut count = self.put(call, front)?;
        if count == front.len() {
            count += self.put(call, back).unwrap_or(0);
        }
        queue.drain(..count);
        Ok(count as u64)
    }

    /// Loads up to `most` bytes. The caller bounds `most`.
    pub fn take(&mut self, call: &mut Call, most: u64) -> Result<Vec<u8>, Errno> {
        let (mut bytes, space) = (vec![0; most.min(self.left) as usize], call.space);
        let held = self.held.take();
        let count = self.each_run(most, |address, range| match &held {
            Some(held) => {
                let size = range.len();
                bytes[range].copy_from_slice(&held[address.0 as usize..][..size]);
                Ok(())
            }
            None => Ok(call.memory().copy_in(space, address, &mut bytes[range])?),
        });
        self.held = held;
        bytes.truncate(count?);
        if let Some(sink) = &mut call.kernel.transcript {
            sink.write_all(&bytes).map_err(|_| EIO)?;
        }
        Ok(bytes)
    }

    /// Loads exactly `size` bytes.
    pub fn take_all(&mut self, call: &mut Call, size: u64) -> Result<Vec<u8>, Errno> {
        let bytes = self.take(call, size)?;
        (bytes.len() as u64 == size).then_some(bytes).ok_or(EFAULT)
    }
}
