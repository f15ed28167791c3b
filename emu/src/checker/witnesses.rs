//! Which stale translations the manual allows: those that were true when their TLB entry was
//! filled, and that no `sfence.vma` on that core has named since.

use super::Holder;
use crate::address::{Frame, Page};
use crate::cache::Side;
use crate::config::Config;
use crate::mmu::{Fence, Leaf};

#[derive(Clone, Copy, Debug)]
struct Witness {
    /// `None` for a global mapping.
    asid: Option<u16>,
    page: Page,
    /// The pages of its leaf.
    pages: u64,
    frame: Frame,
}

/// By core, side and slot, what the page table said when the slot was filled.
#[derive(Debug, Default)]
pub(crate) struct Witnesses(Vec<[Vec<Option<Witness>>; 2]>);

impl Witnesses {
    pub fn new(config: &Config) -> Self {
        Self(vec![[config.itlb, config.dtlb].map(|tlb| vec![None; tlb.entries()]); config.cores])
    }

    pub fn record(
        &mut self,
        side: Side,
        holder: Holder,
        (asid, page): (u16, Page),
        truth: Option<Leaf>,
    ) {
        self.0[holder.core][side as usize][holder.slot] =
            truth.map(|Leaf { frame, scope, .. }| Witness {
                asid: Some(asid).filter(|_| !scope.global),
                page,
                pages: 1 << scope.order,
                frame,
            });
    }

    /// Whether a slot may give `frame` for a page, whatever the page table says now.
    pub fn vouch(
        &self,
        side: Side,
        holder: Holder,
        (asid, page): (u16, Page),
        frame: Frame,
    ) -> bool {
        self.0[holder.core][side as usize][holder.slot].is_some_and(|it| {
            (it.page, it.frame) == (page, frame) && it.asid.is_none_or(|own| own == asid)
        })
    }

    pub fn fence(&mut self, core: usize, fence: Fence) {
        for slot in self.0[core].iter_mut().flatten() {
            slot.take_if(|it| {
                fence.page.is_none_or(|page| page.0 / it.pages == it.page.0 / it.pages)
                    && (fence.asid.is_none() || fence.asid == it.asid)
            });
        }
    }
}
