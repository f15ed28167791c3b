//! One translation: the translator if there is one, the TLB, then the checker.

use super::{Asker, Memory, Private, Route};
use crate::address::{Access, Frame, Page, PhysAddr, VirtAddr};
use crate::cache::{FirstTouch, Side};
use crate::checker::{judge_fault, judge_translation};
use crate::counters::Hardware;
use crate::interpreter::Trap;
use crate::mmu::{Mapping, Remembered, Request, Tlb};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Translated {
    pub address: PhysAddr,
    pub may_hold_code: bool,
    /// Tells apart the names under which the L1D can hold one line. 0 is its physical address.
    pub alias: u32,
    /// Its whole page is RAM that allows the access, so its bytes need no look of their own.
    pub is_plain: bool,
}

/// Where the modelled hardware got a frame.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source {
    /// From this slot of the TLB.
    Tlb(usize, Mapping),
    /// From the unit that a violation calls this.
    Unit(&'static str, Frame),
    /// It has none yet: the L1D is asked by the virtual address.
    Deferred,
}

/// What the modelled hardware made of a translation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decision {
    /// `None` is a fault.
    pub source: Option<Source>,
    pub receipt: u8,
    pub repeatable: bool,
}

impl Decision {
    /// One that may be repeated, and that no mechanism had a part in.
    pub fn plain(source: Option<Source>) -> Self {
        Self { source, receipt: 0, repeatable: true }
    }

    fn slot(&self) -> Option<usize> {
        match self.source {
            Some(Source::Tlb(slot, _)) => Some(slot),
            _ => None,
        }
    }
}

impl Private {
    pub fn tlb(&mut self, side: Side) -> &mut Tlb {
        match side {
            Side::L1i => &mut self.itlb,
            Side::L1d => &mut self.dtlb,
        }
    }

    /// Whether an instruction is being made again after a referral.
    #[inline]
    pub fn has_admitted(&self) -> bool {
        !(self.itlb.admitted.is_empty() && self.dtlb.admitted.is_empty())
    }

    #[inline]
    pub fn forget_admitted(&mut self) {
        self.itlb.admitted.clear();
        self.dtlb.admitted.clear();
    }

    pub(super) fn touch(&mut self, access: Access, what: Remembered) {
        let tick = self.next_tick();
        self.tlb(Side::of(access)).memo.touch(what, tick);
    }
}

impl Memory {
    /// Where the instruction at `pc` is, at no cost and with no effect.
    pub fn fetch_address(&self, core: usize, pc: VirtAddr) -> Option<PhysAddr> {
        if let Some(what) = self.cores[core].itlb.memo.recall(pc, 0, 1, false) {
            return Some(what.apply(pc));
        } else if self.system.is_some() {
            return self.peek_address(core, pc, Side::L1i);
        }
        let mapping = self.truth(core, pc.page())?;
        (mapping.rights.allow(Access::Fetch)).then(|| mapping.frame.base() + pc.offset())
    }

    /// Translates for `asker`, who pays for whatever the hardware does. The result is always the
    /// page table's, so a wrong decision is reported and corrupts nothing.
    #[inline]
    pub fn translate(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
    ) -> Result<Translated, Trap> {
        let core = &mut self.cores[asker.core];
        let (mark, write) = (asker.mark, access == Access::Write);
        let Some(what) = core.tlb(Side::of(access)).memo.recall(address, mark, 1, write) else {
            return self.translate_afresh(asker, address, access);
        };
        if self.config.models && core.regime.is_paged(Side::of(access)) {
            core.touch(access, what);
            match access {
                Access::Fetch => self.count(asker, Hardware::ItlbLookups),
                _ => self.count_translations(asker.site, self.routes.get(what.route.into()), 1),
            }
        }
        Ok(Translated {
            address: what.apply(address),
            may_hold_code: false,
            alias: what.note,
            is_plain: true,
        })
    }

    fn translate_afresh(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
    ) -> Result<Translated, Trap> {
        if self.system.is_some() {
            return self.translate_in_mode(asker, address, access);
        }
        let (page, side) = (address.page(), Side::of(access));
        let truth = self.truth(asker.core, page);
        let allowed = truth.filter(|mapping| mapping.rights.allow(access));
        let mut decision = Decision::plain(None);
        if self.config.models {
            decision = self.decide(asker, page, access);
            decision.repeatable &= match decision.source {
                Some(Source::Deferred) if allowed.is_none() => {
                    self.fault_in_cache(asker, address, access);
                    false
                }
                source => self.judge(asker, address, access, source, truth),
            };
        }
        let frame = allowed.ok_or(Trap::PageFault(address, access))?.frame;
        if self.config.models && self.is_barred(asker.core, side, frame) {
            return Err(Trap::Trespass(page, frame));
        }
        self.arrive(asker, address, access, frame, decision)
    }

    /// Ends a translation that has come to a frame of RAM, and notes whether it may be repeated.
    #[inline]
    pub(super) fn arrive(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
        frame: Frame,
        decision: Decision,
    ) -> Result<Translated, Trap> {
        let (page, side) = (address.page(), Side::of(access));
        self.refer(asker, side, (page, frame), decision.slot())?;
        let physical = frame.base() + address.offset();
        let write = access == Access::Write;
        let may_hold_code = write && self.decoded.contains_key(&frame);
        let mut what = Remembered::new(address, physical, decision.slot());
        if side == Side::L1d && self.routes.fork() {
            let (alias, class) = self.way_in(asker, (page, frame), decision.source);
            let route =
                Route { receipt: decision.receipt, spared_tlb: decision.slot().is_none(), class };
            // A fault that should not have been has no route.
            what.route = decision.source.map_or(0, |_| self.routes.number(route));
            what.note = alias;
        }
        if decision.repeatable && self.config.shortcuts && !may_hold_code {
            self.cores[asker.core].tlb(side).memo.remember(address, asker.mark, write, what);
        }
        Ok(Translated { address: physical, may_hold_code, alias: what.note, is_plain: true })
    }

    /// Shows the checker where a frame came from. Returns whether that was right.
    pub fn judge(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        access: Access,
        source: Option<Source>,
        truth: Option<Mapping>,
    ) -> bool {
        let tlb = if access == Access::Fetch { "I-TLB" } else { "D-TLB" };
        let finding = match source {
            Some(Source::Tlb(_, mapping)) => judge_translation(tlb, access, mapping.frame, truth),
            Some(Source::Unit(unit, frame)) => judge_translation(unit, access, frame, truth),
            Some(Source::Deferred) => None,
            None => judge_fault(access, truth),
        };
        self.accept(asker, address, finding)
    }

    /// Tells a matcher that is on of a page whose R bit is clear.
    fn refer(
        &mut self,
        asker: &Asker,
        side: Side,
        (page, frame): (Page, Frame),
        slot: Option<usize>,
    ) -> Result<(), Trap> {
        let core = &mut self.cores[asker.core];
        let Some(first_touch) = core.matcher(side).map(|matcher| matcher.first_touch()) else {
            return Ok(());
        };
        match first_touch {
            _ if core.tlb(side).is_referred(page, slot) => {}
            FirstTouch::Trap => return Err(Trap::Referral(side, page, frame)),
            FirstTouch::Count(work) => {
                core.tlb(side).refer(page, slot);
                work.into_iter().for_each(|counter| self.count(asker, counter));
            }
        }
        Ok(())
    }

    pub(super) fn decide(&mut self, asker: &Asker, page: Page, access: Access) -> Decision {
        if !self.config.paging().is_canonical(page) {
            return Decision::plain(None);
        } else if access == Access::Fetch {
            return Decision::plain(self.ask_tlb(asker, page, access));
        } else if let Some(decision) = self.decide_in_cache(asker, page, access) {
            return decision;
        }
        let Some(translator) = &self.cores[asker.core].translator else {
            return Decision::plain(self.ask_tlb(asker, page, access));
        };
        let request = Request { mark: asker.mark, page, access };
        let (unit, answer) = (translator.name(), translator.translate(request));
        self.count_receipt(asker.site, answer.receipt, 1);
        let source = answer.frame.map(|frame| Source::Unit(unit, frame));
        let source = source.or_else(|| self.ask_tlb(asker, page, access));
        let mut decision = Decision { source, receipt: answer.receipt, repeatable: true };
        let core = &mut self.cores[asker.core];
        if let (Some(Source::Tlb(_, mapping)), Some(translator)) = (source, &mut core.translator)
            && let Some(counter) = translator.learn(request, mapping)
        {
            core.dtlb.memo.clear();
            decision.repeatable = false;
            self.count(asker, counter);
        }
        decision
    }
}
