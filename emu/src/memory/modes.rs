//! Translation under a guest's own kernel: modes, bare addresses, protection, and page tables that
//! change with no one told.
//!
//! A TLB entry that the manual allows to be stale is used as it is.

use super::translation::Translated;
use super::walking::TlbCounters;
use super::{Asker, Decision, Memory, Name, Source};
use crate::address::{Access, Frame, PAGE_SIZE, Page, PhysAddr, Rights, VirtAddr};
use crate::cache::Side;
use crate::checker::Holder;
use crate::interpreter::Trap;
use crate::mmu::{Fence, Leaf, Mapping, Remembered, Scope, find_leaf};
use crate::privileged::{Mode, Regime, System};

impl Regime {
    /// What an entry lets the accesses of one side do.
    fn view(self, side: Side, mapping: Mapping, scope: Scope) -> Mapping {
        let (mut rights, is_user) = (mapping.rights, self.mode(side) == Mode::User);
        if self.mxr && rights.allow(Access::Fetch) {
            rights = rights | Rights::READ;
        }
        let trespasses = is_user == scope.supervisor && (is_user || !self.sum || side == Side::L1i);
        Mapping { rights: if trespasses { Rights::NONE } else { rights }, ..mapping }
    }
}

impl Memory {
    pub fn count_system(&mut self, asker: &Asker, event: System) {
        if let Some(counters) = self.system {
            self.count(asker, counters.of(event));
        }
    }

    /// Where the page table has `page` now, at no cost and with no effect.
    fn leaf(&self, core: usize, page: Page) -> Option<Leaf> {
        find_leaf(self.config.paging(), self.cores[core].satp.root, page, |at| self.entry_at(at))
    }

    /// Where in RAM an access would go, whatever its rights. This has no effect.
    pub fn peek_address(&self, core: usize, address: VirtAddr, side: Side) -> Option<PhysAddr> {
        let (private, page) = (&self.cores[core], address.page());
        let tlb = [&private.itlb, &private.dtlb][side as usize];
        let held = || {
            tlb.find_any(private.satp.asid, page)
                .filter(|_| self.config.paging().is_canonical(page))
        };
        let frame = match private.regime.is_paged(side) {
            true => {
                held().map(|(_, it)| it.frame).or_else(|| Some(self.leaf(core, page)?.frame))?
            }
            false => Frame(page.0),
        };
        Some(frame.base() + address.offset()).filter(|&at| self.ram.contains(at))
    }

    /// The hardware's walk, which sets A and D. It is paid for only if it is `counted`.
    fn walk_in_mode(
        &mut self,
        asker: &Asker,
        page: Page,
        access: Access,
        counted: bool,
    ) -> Option<Leaf> {
        let (core, paging, side) = (asker.core, self.config.paging(), Side::of(access));
        let size = paging.entry_bytes();
        let reach = |memory: &mut Self, at: PhysAddr, access| {
            let allowed = memory.cores[core].pmp.allows(Mode::Supervisor, at.0, size, access);
            let entry = memory.entry_at(at).filter(|_| allowed);
            memory.walk_was_denied = entry.is_none();
            entry
        };
        let old = find_leaf(paging, self.cores[core].satp.root, page, |at| {
            let entry = reach(self, at, Access::Read)?;
            if counted {
                self.count(asker, TlbCounters::of(access).walk_reads);
                self.read_table(asker, at, size);
            }
            Some(entry)
        })?;
        let new = Leaf { entry: old.entry.used(access == Access::Write), ..old };
        if !self.cores[core].regime.view(side, new.mapping(), new.scope).rights.allow(access) {
            return None;
        } else if new.entry != old.entry {
            reach(self, new.address, Access::Write)?;
            self.overwrite(new.address, size);
            self.ram
                .bytes_mut(new.address, size as usize)
                .copy_from_slice(&new.entry.0.to_le_bytes()[..size as usize]);
            if counted {
                self.count_system(asker, System::EntryUpdates);
                let line = self.cores[core].l1d.line_of(new.address);
                self.access_uncached(asker, Name::physical(line), size, true);
            }
        }
        Some(new)
    }

    /// An entry that forbids the access is walked again before any fault.
    pub(super) fn ask_tlb_in_mode(
        &mut self,
        asker: &Asker,
        page: Page,
        access: Access,
    ) -> Option<Source> {
        let (core, counters, side) = (asker.core, TlbCounters::of(access), Side::of(access));
        self.count(asker, counters.lookups);
        let (regime, asid) = (self.cores[core].regime, self.cores[core].satp.asid);
        let tlb = self.cores[core].tlb(side);
        let found = tlb
            .find_any(asid, page)
            .map(|(slot, it)| (slot, regime.view(side, it, tlb.scopes[slot])));
        let (slot, mapping) = match found {
            Some((slot, mapping)) if mapping.rights.allow(access) => (slot, mapping),
            _ => {
                found.inspect(|&(slot, _)| tlb.drop_slot(slot));
                let Some(leaf) = self.walk_in_mode(asker, page, access, true) else {
                    self.count(asker, counters.faults);
                    return None;
                };
                self.count(asker, counters.misses);
                let tlb = self.cores[core].tlb(side);
                // The page may now be global, and what was remembered of it came from no such entry.
                tlb.memo.forget(page);
                let slot = tlb.fill(asid, page, leaf.mapping(), leaf.scope);
                let truth = self.leaf(core, page);
                self.witnesses.record(side, Holder { core, slot }, (asid, page), truth);
                (slot, regime.view(side, leaf.mapping(), leaf.scope))
            }
        };
        self.cores[core]
            .touch(access, Remembered::new(page.base(), mapping.frame.base(), Some(slot)));
        Some(Source::Tlb(slot, mapping))
    }

    /// The frame that an access goes to; `None` is a fault. A wrong decision is reported, and the
    /// page table's frame is used in its place.
    fn frame_in_mode(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
        decision: &mut Decision,
    ) -> Option<Frame> {
        let (core, page, side) = (asker.core, address.page(), Side::of(access));
        let (regime, asid) = (self.cores[core].regime, self.cores[core].satp.asid);
        if !regime.is_paged(side) {
            decision.source = Some(Source::Unit("core", Frame(page.0)));
            return Some(Frame(page.0));
        } else if self.config.models {
            *decision = self.decide(asker, page, access);
            match decision.source {
                Some(Source::Tlb(slot, it))
                    if self.witnesses.vouch(
                        side,
                        Holder { core, slot },
                        (asid, page),
                        it.frame,
                    ) =>
                {
                    return Some(it.frame);
                }
                None if self.walk_was_denied => return None,
                source => {
                    let truth =
                        self.leaf(core, page).map(|it| regime.view(side, it.mapping(), it.scope));
                    decision.repeatable &= self.judge(asker, address, access, source, truth);
                    if let (Some(Source::Unit(_, frame)), true) = (source, decision.repeatable) {
                        return Some(frame);
                    }
                }
            }
        }
        Some(self.walk_in_mode(asker, page, access, false)?.frame)
    }

    pub(super) fn translate_in_mode(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
    ) -> Result<Translated, Trap> {
        let mut decision = Decision::plain(None);
        self.walk_was_denied = false;
        let frame = match self.frame_in_mode(asker, address, access, &mut decision) {
            Some(frame) => frame,
            None if self.walk_was_denied => return Err(Trap::AccessFault(address, access)),
            None => return Err(Trap::PageFault(address, access)),
        };
        let (private, start) = (&self.cores[asker.core], frame.base());
        let mode = private.regime.mode(Side::of(access));
        let is_watched =
            access == Access::Write && self.watched.is_some_and(|it| it.frame() == frame);
        let is_plain = private.pmp.allows(mode, start.0, PAGE_SIZE, access) && !is_watched;
        if !self.ram.contains(start) {
            return Ok(Translated {
                address: start + address.offset(),
                may_hold_code: false,
                alias: 0,
                is_plain: false,
            });
        }
        decision.repeatable &= is_plain;
        Ok(Translated { is_plain, ..self.arrive(asker, address, access, frame, decision)? })
    }

    /// Checks the bytes of an access to a page that is not plain.
    #[cold]
    pub fn check_bytes(
        &mut self,
        core: usize,
        (address, at): (VirtAddr, PhysAddr),
        size: u64,
        access: Access,
    ) -> Result<(), Trap> {
        let private = &self.cores[core];
        let allowed = private.pmp.allows(private.regime.mode(Side::of(access)), at.0, size, access);
        match (allowed, self.ram.contains(at)) {
            (true, true) => {
                let reaches = |word: PhysAddr| word.0 < at.0 + size && at.0 < word.0 + 8;
                if access == Access::Write && self.watched.is_some_and(reaches) {
                    let is_last = self.watched.is_some_and(|word| at.0 + size >= word.0 + 8);
                    self.watched_store = self.watched_store.max(Some(is_last));
                    self.attention = true;
                }
                Ok(())
            }
            (true, false) if access != Access::Fetch => Err(Trap::Device(address, at)),
            _ => Err(Trap::AccessFault(address, access)),
        }
    }

    /// `sfence.vma`
    pub fn fence(&mut self, core: usize, fence: Fence) {
        self.witnesses.fence(core, fence);
        for side in Side::ALL {
            let tlb = self.cores[core].tlb(side);
            if self.config.fences {
                tlb.obey(fence);
            }
            tlb.revoke(fence.page);
            tlb.memo.clear();
        }
    }
}
