//! Loads, stores, snoops, write-backs and purges in a cache with both kinds of tag.

use std::ops::Range;

use super::{Design, Event, HeteroTags};
use crate::address::{Access, PAGE_BITS, PAGE_SIZE, Page, Rights, VirtAddr};
use crate::cache::Side;
use crate::checker::{Holder, Kind, judge_translation};
use crate::counters::{Counter, Counters};
use crate::memory::{
    Asker, Decision, FareId, LineAccess, Lookup, Memory, Name, Organisation, Source,
};
use crate::mmu::{Mapping, PagingMode, Satp};
use crate::time::Cycles;
use crate::{Job, Machine};

/// A virtual key is this bit, a process id, and the number of a virtual line.
const VIRTUAL_KEY: u64 = 1 << 63;
const PID_SHIFT: u32 = 40;
const ADDRESS_BITS: u32 = 39;
/// A private page's alias is this bit and its number.
const VIRTUAL_ALIAS: u32 = 1 << (ADDRESS_BITS - PAGE_BITS);
/// The alias of a page in the window whose frame has another colour.
const MISCOLOURED: u32 = 1;
const DATA_RIGHTS: Rights = Rights::from_bits(3);

pub(crate) fn is_virtual(key: u64) -> bool {
    key & VIRTUAL_KEY != 0
}

/// How an access began, which is also its receipt. A store that may use the latch pays for its
/// TLB lookup apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Virtual,
    Added,
    Tlb,
    Fallback,
    Latch,
    FallbackToLatch,
}

pub(super) fn receipts(design: Design, counters: Counters<Event>) -> Vec<Vec<Counter>> {
    use Event::*;
    let read = &[Physical, SotReads, BoundCompares][..2 + usize::from(design.bounds)];
    let after_read = |events: &[Event]| counters.all(&[read, events].concat());
    vec![
        counters.all(&[Virtual]),
        after_read(&[Additions]),
        counters.all(&[Physical, ForShared]),
        after_read(&[Fallbacks, ForShared]),
        counters.all(&[Physical]),
        after_read(&[Fallbacks]),
    ]
}

impl HeteroTags {
    pub(crate) fn alias(&self, page: Page, source: Option<Source>) -> u32 {
        match source {
            Some(Source::Deferred) => VIRTUAL_ALIAS | (page.0 as u32 % VIRTUAL_ALIAS),
            Some(Source::Tlb(_, mapping)) if self.is_miscoloured(page, mapping.frame) => {
                MISCOLOURED
            }
            _ => 0,
        }
    }
}

impl Memory {
    pub(super) fn hetero_tags(&mut self, core: usize) -> &mut HeteroTags {
        match &mut self.cores[core].organisation {
            Organisation::Heterogeneous(tags) => tags,
            _ => unreachable!("heterogeneous tags have been installed"),
        }
    }

    fn note(&mut self, asker: &Asker, event: Event) {
        let counter = self.hetero_tags(asker.core).counters.of(event);
        self.count(asker, counter);
    }

    pub(crate) fn virtual_key(&self, pid: u16, address: VirtAddr) -> u64 {
        let line = (address.0 % (1 << ADDRESS_BITS)) >> self.config.l1d.unit_bits;
        VIRTUAL_KEY | u64::from(pid) << PID_SHIFT | line
    }

    /// The process and the address that a key names, if it is a virtual one.
    fn named_by(&self, key: u64) -> Option<(u16, VirtAddr)> {
        let address = (key % (1 << PID_SHIFT)) << self.config.l1d.unit_bits;
        let unused = if self.config.paging() == PagingMode::Sv39 { 64 - ADDRESS_BITS } else { 0 };
        let address = VirtAddr(((address << unused) as i64 >> unused) as u64);
        is_virtual(key).then_some(((key >> PID_SHIFT) as u16, address))
    }

    /// The final address alone says which way an access goes.
    pub(crate) fn decide_by_window(
        &mut self,
        asker: &Asker,
        page: Page,
        access: Access,
    ) -> Decision {
        let tags = self.hetero_tags(asker.core);
        let slot = tags.window.slot(page).filter(|_| tags.design.adder);
        let entry = slot.and_then(|slot| tags.sot[slot].as_ref()).filter(|entry| {
            entry.rights.allow(access) && (!tags.design.bounds || entry.pages.contains(&page))
        });
        let added = entry.map(|entry| Source::Unit("SOT", entry.frame(page, tags.frame_bits)));
        let latched = tags.design.latch && access == Access::Write;
        let (start, source) = match (added, slot.is_some(), latched) {
            _ if !tags.window.pages.contains(&page) => (Start::Virtual, Some(Source::Deferred)),
            (Some(_), ..) => (Start::Added, added),
            (None, false, false) => (Start::Tlb, self.ask_tlb(asker, page, access)),
            (None, true, false) => (Start::Fallback, self.ask_tlb(asker, page, access)),
            (None, fell_back, true) => {
                let start = if fell_back { Start::FallbackToLatch } else { Start::Latch };
                let found = self.ask_latch_or_tlb(asker, page, access, Event::ForShared);
                (start, found.map(|(source, _)| source))
            }
        };
        self.count_receipt(asker.site, start as u8, 1);
        let repeatable = !matches!(start, Start::Latch | Start::FallbackToLatch);
        Decision { source, receipt: start as u8, repeatable }
    }

    /// The latch is loaded only by a store that was allowed.
    fn ask_latch_or_tlb(
        &mut self,
        asker: &Asker,
        page: Page,
        access: Access,
        cause: Event,
    ) -> Option<(Source, Mapping)> {
        let tags = self.hetero_tags(asker.core);
        let (latched, held) = (tags.design.latch && access == Access::Write, tags.latch);
        if latched {
            self.note(asker, Event::LatchCompares);
        }
        if let Some((_, mapping)) = held.filter(|&(held, _)| latched && held == page) {
            self.note(asker, Event::LatchHits);
            if cause != Event::ForShared {
                self.note(asker, Event::PrivateLatchHits);
            }
            return Some((Source::Unit("page latch", mapping.frame), mapping));
        }
        self.note(asker, cause);
        let source @ Source::Tlb(_, mapping) = self.ask_tlb(asker, page, access)? else {
            return None;
        };
        if latched {
            self.hetero_tags(asker.core).latch = Some((page, mapping));
        }
        Some((source, mapping))
    }

    /// The slot that a private access hits, and why it needs a translation, if it does.
    fn search_virtually(
        &mut self,
        asker: &Asker,
        key: u64,
        access: Access,
    ) -> (Option<usize>, Option<Event>) {
        let (l1d, write) = (&mut self.cores[asker.core].l1d, access == Access::Write);
        let slot = l1d.find(key);
        let cause = match slot {
            _ if write && self.config.write_through => Some(Event::ForStore),
            None => Some(Event::ForMiss),
            Some(slot) if !l1d.rights(slot).allow(access) => Some(Event::ForRecheck),
            Some(slot) if write && l1d.state(slot).is_shared() => Some(Event::ForUpgrade),
            Some(_) => None,
        };
        (slot, cause)
    }

    /// Translates after the tags have been read, with the checker watching.
    fn translate_late(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
        cause: Event,
    ) -> Option<Mapping> {
        let (source, mapping) = self.ask_latch_or_tlb(asker, address.page(), access, cause).unzip();
        self.judge(asker, address, access, source, self.truth(asker.core, address.page()));
        mapping
    }

    /// A private access that the page table forbids. Only a line that should have been purged
    /// lets it through.
    pub(crate) fn fault_virtually(&mut self, asker: &Asker, address: VirtAddr, access: Access) {
        self.note(asker, Event::Faults);
        let key = self.virtual_key(self.cores[asker.core].satp.asid, address);
        match self.search_virtually(asker, key, access) {
            (_, Some(cause)) => _ = self.translate_late(asker, address, access, cause),
            (slot, None) => {
                let holder = Holder { core: asker.core, slot: slot.unwrap_or_default() };
                let frame = self.cores[asker.core]
                    .l1d
                    .address_of(self.versions.held(holder).line())
                    .frame();
                let truth = self.truth(asker.core, address.page());
                self.accept(
                    asker,
                    address,
                    judge_translation("L1D's virtual line", access, frame, truth),
                );
            }
        }
    }

    pub(crate) fn look_up_either_way(&mut self, asker: &Asker, part: LineAccess) -> Lookup {
        let (core, LineAccess { address, line, .. }) = (asker.core, part);
        if part.alias < VIRTUAL_ALIAS {
            return self.look_up_in_window(asker, part);
        }
        self.pay_fare(asker.site, FareId::whole(Side::L1d), 1);
        let key = self.virtual_key(self.cores[core].satp.asid, address);
        let access = if part.write { Access::Write } else { Access::Read };
        let (slot, cause) = self.search_virtually(asker, key, access);
        let Some(cause) = cause else { return Lookup::new(key, slot) };
        let mapping = self.translate_late(asker, address, access, cause).unwrap_or_default();
        if mapping.shared && self.hetero_tags(core).design.marks {
            self.note(asker, Event::Retries);
            self.waited += Cycles(1);
            return Lookup {
                repeatable: false,
                ..Lookup::new(line, self.cores[core].l1d.find(line))
            };
        }
        let rights = mapping.rights.within(DATA_RIGHTS);
        if let Some(slot) = slot.filter(|_| cause == Event::ForRecheck) {
            *self.cores[core].l1d.rights(slot) = rights;
        }
        Lookup { rights, repeatable: rights.allow(access), ..Lookup::new(key, slot) }
    }

    fn look_up_in_window(&mut self, asker: &Asker, part: LineAccess) -> Lookup {
        let (tags, mut key) = (self.hetero_tags(asker.core), part.line);
        let (colours, takes_frames_colour) = (tags.colours, tags.design.colours);
        if part.alias == MISCOLOURED && takes_frames_colour {
            self.note(asker, Event::Serialised);
            self.waited += Cycles(1);
        } else if part.alias == MISCOLOURED {
            let index = (colours * PAGE_SIZE - 1) >> self.config.l1d.unit_bits;
            key = key & !index | part.address.0 >> self.config.l1d.unit_bits & index;
        }
        Lookup {
            repeatable: part.alias == 0,
            ..Lookup::new(key, self.look_up_physically(asker, key))
        }
    }

    /// The walk allocates in no L1, so it cannot evict another dirty line.
    pub(crate) fn translate_victim(&mut self, asker: &Asker, holder: Holder, key: u64) {
        let Some((pid, address)) = self.named_by(key) else { return };
        let asker = &Asker { core: holder.core, stack: false, ..*asker };
        let mut satp = self.cores[holder.core].satp;
        if self.hetero_tags(holder.core).design.victim_pids {
            satp = Satp { asid: pid, root: self.roots.get(&pid).copied().unwrap_or(satp.root) };
        }
        self.note(asker, Event::ForWriteBack);
        let given = match self.ask_tlb_in(satp, asker, address.page(), Access::Read) {
            Some(Source::Tlb(_, mapping)) => Some(mapping.frame),
            _ => None,
        };
        let own = self.cores[holder.core].l1d.address_of(self.versions.held(holder).line()).frame();
        let finding = (given != Some(own)).then(|| {
            let given = given.map_or("no frame".to_owned(), |frame| format!("frame {frame}"));
            (Kind::WrongFrame, format!("an evicted line of frame {own} was sent to {given}"))
        });
        self.accept(asker, address, finding);
    }

    pub(crate) fn send_name(&mut self, asker: &Asker, name: Name) -> Name {
        if !is_virtual(name.key) {
            self.note(asker, Event::PhysicalSnoops);
        } else if !self.hetero_tags(asker.core).design.snoop_names {
            return Name { key: name.line, ..name };
        } else {
            self.note(asker, Event::VirtualSnoops);
        }
        name
    }

    pub(crate) fn name_for_kernel(
        &mut self,
        asker: &Asker,
        line: u64,
        pid: u16,
        page: Page,
    ) -> Name {
        let tags = self.hetero_tags(asker.core);
        if !tags.design.kernel_names || tags.window.pages.contains(&page) {
            return Name::physical(line);
        }
        self.note(asker, Event::VirtualSnoops);
        let offset = self.cores[asker.core].l1d.address_of(line).offset();
        Name { key: self.virtual_key(pid, page.base() + offset), ..Name::physical(line) }
    }
}

impl Machine {
    /// On the job's core, writes back and invalidates each virtual line of process `pid` in `pages`
    /// that allows more than `kept`. Their page-table entries must still be valid.
    pub fn purge(&mut self, job: Job, pid: u16, pages: Range<Page>, kept: Rights) {
        let (asker, core, geometry) = (self.asker(job), job.core, self.config().l1d);
        let memory = &mut self.memory;
        let lines =
            pages.end.0.saturating_sub(pages.start.0).saturating_mul(PAGE_SIZE / geometry.unit());
        memory.scan(&asker, lines.min(geometry.sets as u64));
        memory.hetero_tags(core).clear_latch();
        for slot in 0..geometry.entries() {
            let name = memory.cores[core].l1d.key(slot).and_then(|key| memory.named_by(key));
            if name.is_some_and(|(owner, address)| owner == pid && pages.contains(&address.page()))
                && memory.cores[core].l1d.rights(slot).without(kept) != Rights::NONE
            {
                if memory.evict_outer(&asker, core, slot) {
                    memory.note(&asker, Event::PurgedDirty);
                }
                memory.note(&asker, Event::Purged);
            }
        }
        memory.end_purge(&asker);
        self.settle_wait(&asker);
    }
}
