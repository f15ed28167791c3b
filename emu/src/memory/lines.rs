//! How lines come into a core's caches, are written, and leave.
//!
//! A core's *outer* cache is the one that the bus probes: its own L2 if it has one, and otherwise
//! its L1D. Instruction caches are never probed.

use super::{Asker, Memory, Private, PrivateL2, cores_in};
use crate::address::PhysAddr;
use crate::cache::{Cache, Side, State};
use crate::checker::{Copy, Holder};
use crate::coherence::tree::Message;
use crate::coherence::{Fill, Name, Protocol, Purpose, Search, Tally};
use crate::counters::{Counter, Hardware::*};

impl Private {
    #[inline]
    pub fn outer(&mut self) -> &mut Cache {
        self.l2.as_mut().unwrap_or(&mut self.l1d)
    }
}

impl Memory {
    /// Where a line of data begins.
    #[inline]
    pub fn address_of(&self, line: u64) -> PhysAddr {
        PhysAddr(line << self.config.l1d.unit_bits)
    }

    /// What the checker calls a slot of an outer cache.
    #[inline]
    pub fn outer_holder(&self, core: usize, slot: usize) -> Holder {
        Holder {
            core,
            slot: slot + if self.config.private_l2 { self.config.l1d.entries() } else { 0 },
        }
    }

    /// One instruction-cache read, which the caller counts. Returns whether it was right.
    pub fn fetch_line(&mut self, asker: &Asker, address: PhysAddr) -> bool {
        let core = asker.core;
        let tick = self.cores[core].next_tick();
        let line = self.cores[core].l1i.line_of(address);
        let slot = match self.look_up(asker, Side::L1i, line) {
            Some(slot) => slot,
            None => self.fill_code(asker, line),
        };
        self.cores[core].l1i.touch(slot, tick);
        let finding = self.versions.judge_code(line, Holder { core, slot });
        let right = self.accept(asker, asker.pc, finding);
        if right && self.config.shortcuts {
            self.cores[core].l1i.allow_repeat(slot, line, 0, false);
        }
        right
    }

    fn fill_code(&mut self, asker: &Asker, line: u64) -> usize {
        let (core, name) = (asker.core, Name { address: asker.pc, ..Name::physical(line) });
        self.count(asker, L1iMisses);
        if self.config.private_l2 {
            self.count(asker, L2Reads);
            self.read_own_l2(asker, name);
        } else if self.config.mesh.is_some() {
            self.pass_over_mesh(asker, name, self.config.l1i.unit(), false);
        } else if self.config.fetches_snoop {
            let wait = self.request(asker, name, Purpose::Fetch).wait;
            self.waited += wait;
            self.tell_search(asker, |search| search.filled(core, line));
        } else {
            let trip = self.send_to_memory(asker, &[Message::Request, Message::Line]);
            let wait = self.access_below(asker, self.cores[core].l1i.address_of(line), None);
            self.waited += trip + wait;
        }
        let slot = self.cores[core].l1i.victim(line);
        self.drop_code(asker, core, slot);
        self.cores[core].l1i.fill(slot, line, State::Shared);
        self.note_fill(core, Side::L1i, slot, line);
        self.versions.fill_code(Holder { core, slot }, line);
        slot
    }

    /// Empties a slot of an instruction cache.
    pub fn drop_code(&mut self, asker: &Asker, core: usize, slot: usize) {
        if let Some(line) =
            self.cores[core].l1i.key(slot).filter(|_| self.config.l1i_makes_requests())
        {
            self.tell_search(asker, |search| search.left(core, line, false));
        }
        self.cores[core].l1i.invalidate(slot);
    }

    #[inline]
    fn tell_search(
        &mut self,
        asker: &Asker,
        tell: impl FnOnce(&mut dyn Search) -> Option<Counter>,
    ) {
        if let Some(work) = self.bus.search.as_deref_mut().and_then(tell) {
            self.count(asker, work);
        }
    }

    /// Makes a new version of `line`. If the protocol wrongly left copies of it, their next use
    /// must reach the checker.
    pub(super) fn renew(&mut self, line: u64) -> Copy {
        self.forbid_line(line, false);
        self.versions.renew(line)
    }

    /// A copy of `line` is being made. Whatever the protocol does, its owner's next store must make
    /// a new version.
    #[inline(always)]
    pub(super) fn before_copy(&mut self, line: u64) {
        self.forbid_line(line, true);
    }

    #[inline(always)]
    fn forbid_line(&mut self, line: u64, only_writes: bool) {
        for core in cores_in(self.presence.of(line)) {
            self.cores[core].l1d.forbid_line(line, only_writes);
        }
    }

    /// Brings a line into the L1D, for a load or for a store.
    #[inline(always)]
    pub(super) fn fill(&mut self, asker: &Asker, name: Name, write: bool) -> usize {
        let (core, Name { key, line, .. }) = (asker.core, name);
        let purpose = self.purpose_of_miss(write && !self.config.write_through);
        let slot = match self.config.private_l2 {
            true => self.fill_from_own_l2(asker, name, purpose, write),
            false => self.fill_outer(asker, name, purpose, write),
        };
        self.presence.filled(key, core, &self.cores);
        self.note_fill(core, Side::L1d, slot, line);
        self.count(asker, L1dFills);
        slot
    }

    /// Under write-update a store first reads its line like a load.
    #[inline]
    pub(super) fn purpose_of_miss(&self, write: bool) -> Purpose {
        if write && self.config.protocol != Protocol::Update { Purpose::Own } else { Purpose::Read }
    }

    /// Brings a line over the bus into the outer cache.
    #[inline(always)]
    pub(super) fn fill_outer(
        &mut self,
        asker: &Asker,
        name: Name,
        purpose: Purpose,
        for_store: bool,
    ) -> usize {
        let core = asker.core;
        self.before_copy(name.line);
        let reply = self.request(asker, name, purpose);
        self.waited += reply.wait;
        let slot = self.cores[core].outer().victim(name.key);
        match self.bus.is_plain {
            true => self.clean(asker, Holder { core, slot }),
            false => self.evict_outer(asker, core, slot),
        };
        let state = if reply.shared { State::Shared } else { State::Exclusive };
        self.cores[core].outer().fill(slot, name.key, state);
        self.versions.fill(self.outer_holder(core, slot), reply.copy);
        if self.bus.is_selective {
            self.announce_fill(asker, name, slot, for_store);
        }
        slot
    }

    #[inline(never)]
    fn announce_fill(&mut self, asker: &Asker, name: Name, slot: usize, for_store: bool) {
        let (core, name) = (asker.core, self.snooped_as(asker.core, name));
        self.tell_search(asker, |search| search.filled(core, name.line));
        let fill = Fill { core, cache: self.cores[core].outer(), slot, name, for_store };
        for filter in &mut self.bus.filters {
            filter.filled(&fill, &mut Tally(&mut self.sites, asker.site));
        }
    }

    /// A store to a line of the outer cache that is not written through. Returns the new version.
    #[inline]
    pub(super) fn store_outer(&mut self, asker: &Asker, name: Name, slot: usize) -> Copy {
        let (core, mut updated) = (asker.core, 0);
        let mut state = State::Modified;
        if self.cores[core].outer().state(slot).is_shared() {
            let updates = self.config.protocol == Protocol::Update;
            self.count(asker, if updates { BusUpdates } else { BusUpgrades });
            let reply =
                self.request(asker, name, if updates { Purpose::Update } else { Purpose::Upgrade });
            self.waited += reply.wait;
            if updates && reply.found != 0 {
                (state, updated) = (State::Owned, reply.found);
            }
        }
        self.cores[core].outer().set_state(slot, state);
        let newest = self.renew(name.line);
        self.versions.fill(self.outer_holder(core, slot), newest);
        if updated != 0 {
            self.update_copies(asker, name, updated, newest);
        }
        newest
    }

    /// Writes the line in a slot of an L1D back if it is dirty, and leaves it there, clean. Returns
    /// whether it was.
    #[inline]
    pub fn clean(&mut self, asker: &Asker, holder: Holder) -> bool {
        let Some(key) = self.cores[holder.core].l1d.dirty_key(holder.slot) else { return false };
        self.count(asker, L1dWritebacks);
        self.before_write_back(asker, holder, key);
        if self.config.private_l2 {
            self.write_to_own_l2(asker, holder, key);
        } else {
            self.send_to_memory(asker, &[Message::Request, Message::Line]);
            self.write_below(asker, holder);
        }
        self.cores[holder.core].l1d.mark_clean(holder.slot);
        true
    }

    /// The same for a slot of the outer cache, whose copy in the L1D is `kept` or not.
    #[inline]
    pub fn clean_outer(&mut self, asker: &Asker, core: usize, slot: usize, kept: bool) -> bool {
        if !self.config.private_l2 {
            return self.clean(asker, Holder { core, slot });
        }
        self.recall_from_l1(asker, core, slot, kept);
        let dirty = self.cores[core].outer().dirty_key(slot).is_some();
        if dirty {
            self.count_in_l2(asker, PrivateL2::Writebacks);
            self.send_to_memory(asker, &[Message::Request, Message::Line]);
            self.write_below(asker, self.outer_holder(core, slot));
            self.cores[core].outer().mark_clean(slot);
        }
        dirty
    }

    /// Takes a line from those of the asker's caches that got it over the bus. Returns how many had it.
    pub fn evict_line(&mut self, asker: &Asker, line: u64) -> u64 {
        let core = asker.core;
        let data = self.cores[core].outer().find(line);
        data.into_iter().for_each(|slot| _ = self.evict_outer(asker, core, slot));
        let code = self.cores[core].l1i.find(line).filter(|_| self.config.l1i_makes_requests());
        if let Some(slot) = code {
            self.drop_code(asker, core, slot);
            // A block that is running in the line must stop, and look it up again.
            self.overwritten.push(self.address_of(line).frame());
        }
        u64::from(data.is_some()) + u64::from(code.is_some())
    }

    /// Empties a slot of the outer cache. Returns whether its line was written back.
    #[inline]
    pub fn evict_outer(&mut self, asker: &Asker, core: usize, slot: usize) -> bool {
        let Some(key) = self.cores[core].outer().key(slot) else { return false };
        if self.config.mesh.is_some() {
            return self.evict_over_mesh(asker, Holder { core, slot });
        }
        let dirty = self.clean_outer(asker, core, slot, false);
        self.cores[core].outer().invalidate(slot);
        self.tell_search(asker, |search| search.left(core, key, dirty));
        dirty
    }
}
