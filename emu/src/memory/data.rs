//! A load or a store in the L1 data cache.

use super::translation::Translated;
use super::{Asker, Memory, Name};
use crate::address::{Rights, VirtAddr};
use crate::cache::{Side, State};
use crate::checker::{Holder, Words};
use crate::coherence::tree::Message;
use crate::coherence::{Protocol, Purpose};
use crate::counters::Hardware::*;

/// The part of an access that lies in one line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LineAccess {
    /// Its first byte.
    pub address: VirtAddr,
    /// The line that it truly lies in.
    pub line: u64,
    /// In bytes.
    pub size: u64,
    pub words: Words,
    pub write: bool,
    pub alias: u32,
}

/// What the tag array made of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lookup {
    /// What the line is kept under.
    pub key: u64,
    /// The slot that hits.
    pub slot: Option<usize>,
    /// What a line that is filled will allow.
    pub rights: Rights,
    /// Once the line is there, the same access needs no more than its route pays for.
    pub repeatable: bool,
}

impl Lookup {
    /// One that may be repeated.
    pub fn new(key: u64, slot: Option<usize>) -> Self {
        Self { key, slot, rights: Rights::NONE, repeatable: true }
    }
}

impl Memory {
    /// The lines of `size` bytes of one page.
    #[inline(always)]
    pub(super) fn parts_of(
        &self,
        start: VirtAddr,
        size: u64,
        write: bool,
        place: Translated,
    ) -> impl Iterator<Item = LineAccess> + use<> {
        let (unit_bits, unit, mut done) = (self.config.l1d.unit_bits, self.config.l1d.unit(), 0);
        std::iter::from_fn(move || {
            let (address, offset) = (start + done, (start.0 + done) & (unit - 1));
            let bytes = Some((size - done).min(unit - offset)).filter(|&bytes| bytes > 0)?;
            let words = Words::MAX << (offset / 4) & Words::MAX >> (63 - (offset + bytes - 1) / 4);
            let line = (place.address + done).0 >> unit_bits;
            done += bytes;
            Some(LineAccess { address, line, size: bytes, words, write, alias: place.alias })
        })
    }

    #[inline(never)]
    pub(super) fn access_line(&mut self, asker: &Asker, access: LineAccess) {
        self.count(asker, L1dAccesses);
        let mut found = self.look_up_data(asker, access);
        let LineAccess { line, address, .. } = access;
        let mut name = Name { key: found.key, line, region: Some(0), address };
        if self.frame_table.is_some() {
            name.region = Some(self.region_for(asker, access, &mut found));
        }
        if found.slot.is_none() {
            self.count(asker, L1dMisses);
        }
        self.use_line(asker, access, name, found);
    }

    /// All that follows the lookup. On the mesh, the outer cache has by now what the access needs.
    #[inline(always)]
    pub(super) fn use_line(
        &mut self,
        asker: &Asker,
        access: LineAccess,
        name: Name,
        mut found: Lookup,
    ) {
        let (core, LineAccess { line, write, .. }) = (asker.core, access);
        if found.slot.is_none() && (!write || self.config.write_allocate) {
            let slot = self.fill(asker, name, write);
            *self.cores[core].l1d.rights(slot) = found.rights;
            self.after_fill(asker, line);
            found.slot = Some(slot);
        }
        let holder = found.slot.map(|slot| Holder { core, slot });
        let goes_to_bus = write && self.config.write_through && !self.config.private_l2;
        let updated = if goes_to_bus { self.announce_store(asker, name) } else { 0 };
        let used = match holder {
            Some(holder) => self.versions.held(holder),
            None if self.config.private_l2 => self.versions.newest(line),
            None => self.versions.below(line),
        };
        let finding = self.versions.judge_data(line, used, if write { 0 } else { access.words });
        let mut right = self.accept(asker, access.address, finding);
        // A false hit is reported and goes no further, so that one fault gives one violation.
        let own = holder.filter(|_| used.is_of(line));
        if goes_to_bus {
            self.write_through(asker, (access, name), own, updated);
        } else if write && self.config.write_through {
            self.store_in_own_l2(asker, name, own);
        } else if let Some(holder) = own.filter(|_| write) {
            self.write_in_place(asker, name, holder);
        }
        if let Some(contention) = &mut self.bus.contention {
            right &= !contention.access(asker, access, self.config.l1d.unit());
        }
        let Some(slot) = found.slot else { return };
        self.count(asker, if write { L1dWrites } else { L1dReads });
        let tick = self.cores[core].next_tick();
        let l1d = &mut self.cores[core].l1d;
        l1d.touch(slot, tick);
        if right && used.is_whole() && found.repeatable && self.config.shortcuts {
            l1d.allow_repeat(slot, line, access.alias, write && l1d.state(slot) == State::Modified);
            self.presence.add(line, core);
        }
    }

    /// A lookup by the line's own number.
    #[inline(always)]
    pub fn look_up_physically(&mut self, asker: &Asker, line: u64) -> Option<usize> {
        let core = &mut self.cores[asker.core];
        let fare = core.fare(Side::L1d, core.l1d.address_of(line).frame());
        self.pay_fare(asker.site, fare, 1);
        self.look_up(asker, Side::L1d, line)
    }

    fn write_in_place(&mut self, asker: &Asker, name: Name, holder: Holder) {
        let l1d = &mut self.cores[holder.core].l1d;
        if !self.config.private_l2 {
            self.store_outer(asker, name, holder.slot);
        } else if l1d.state(holder.slot).is_shared() {
            self.store_in_own_l2(asker, name, Some(holder));
        } else {
            l1d.set_state(holder.slot, State::Modified);
            let newest = self.renew(name.line);
            self.versions.fill(holder, newest);
        }
    }

    /// Tells the other caches of a store that is written through. Returns those to be updated.
    fn announce_store(&mut self, asker: &Asker, name: Name) -> u64 {
        if self.config.protocol == Protocol::Update {
            return self.request(asker, name, Purpose::Update).found;
        }
        self.request(asker, name, Purpose::Store);
        self.send_to_memory(asker, &[Message::Word]);
        0
    }

    /// `own` is the slot that the store hit.
    fn write_through(
        &mut self,
        asker: &Asker,
        (access, name): (LineAccess, Name),
        own: Option<Holder>,
        updated: u64,
    ) {
        self.count(asker, BusWords);
        self.access_below(asker, self.address_of(access.line), Some(8));
        let newest = self.renew(access.line);
        self.versions.write_back(newest);
        if let Some(holder) = own {
            self.versions
                .fill(holder, self.versions.held(holder).after(newest, access.words, true));
        }
        self.update_copies(asker, name, updated, newest);
        self.after_store(asker, access, newest);
    }
}
