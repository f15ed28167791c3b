//! What lies beyond the bus: the shared L2 and DRAM, or DRAM alone if the L2s are private.
//!
//! The shared L2 allocates on every miss, and neither includes nor excludes the L1s. Write-backs and
//! written-through stores drain from a buffer and stall no one.

use super::{Asker, Memory};
use crate::address::{PhysAddr, VirtAddr};
use crate::cache::State;
use crate::checker::Holder;
use crate::coherence::tree::Message;
use crate::coherence::{Name, Purpose};
use crate::counters::Hardware::*;
use crate::time::Cycles;

impl Memory {
    /// Reads a line for a cache. Returns the time until it is there.
    #[inline]
    pub fn read_below(&mut self, asker: &Asker, line: u64) -> Cycles {
        if !self.config.private_l2 {
            self.count(asker, L2Reads);
        }
        self.access_below(asker, self.address_of(line), None)
    }

    /// Writes a cache's line back. The data goes where it truly belongs, whatever address the
    /// hardware made for it.
    pub fn write_below(&mut self, asker: &Asker, holder: Holder) {
        let copy = self.versions.held(holder);
        self.before_copy(copy.line());
        if !self.config.private_l2 {
            self.count(asker, L2Writes);
        }
        self.access_below(asker, self.address_of(copy.line()), Some(self.config.l1d.unit()));
        self.versions.write_back(copy);
    }

    /// A read or a `write` of `size` bytes by the walker or the kernel. It is offered to every
    /// core's cache, the asker's too, and allocates in none.
    pub fn access_uncached(&mut self, asker: &Asker, mut name: Name, size: u64, write: bool) {
        if self.config.mesh.is_some() {
            return self.pass_over_mesh(asker, name, size, write);
        }
        let (line, purpose) = (name.line, if write { Purpose::Poke } else { Purpose::Peek });
        name.region = self.kernel_region(line);
        let snoops = self.request(asker, name, purpose).wait;
        self.send_to_memory(asker, &[if size <= 8 { Message::Word } else { Message::Line }]);
        let wait = self.access_below(asker, self.address_of(line), write.then_some(size));
        self.waited += snoops + wait;
        if write {
            let copy = self.renew(line);
            self.versions.write_back(copy);
        } else {
            let copy = self.versions.below(line);
            let finding = self.versions.judge_data(line, copy, 0);
            self.accept(asker, VirtAddr(0), finding);
        }
    }

    /// Reads at `address`, or writes `written` bytes. Returns the time until it answers.
    pub(super) fn access_below(
        &mut self,
        asker: &Asker,
        address: PhysAddr,
        written: Option<u64>,
    ) -> Cycles {
        let Some(l2) = &mut self.l2 else {
            self.count(asker, if written.is_some() { MemoryWrites } else { MemoryReads });
            return self.config.latency.memory;
        };
        let mut count = |counter| self.sites.add(asker.site, counter, 1);
        count(L2Accesses);
        let (line, mut wait) = (l2.line_of(address), self.config.latency.l2);
        let slot = l2.find(line).unwrap_or_else(|| {
            count(L2Misses);
            let slot = l2.victim(line);
            if l2.dirty_key(slot).is_some() {
                count(MemoryWrites);
            }
            if written != Some(self.config.l2.unit()) {
                count(MemoryReads);
                wait += self.config.latency.memory;
            }
            l2.fill(slot, line, State::Exclusive);
            slot
        });
        self.l2_tick += 1;
        l2.touch(slot, self.l2_tick);
        if written.is_some() {
            l2.set_state(slot, State::Modified);
        }
        wait
    }
}
