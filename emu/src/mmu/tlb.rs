//! A TLB of 4 KiB entries tagged with an address-space id.

use rustc_hash::FxHashSet;

use super::{Fence, Mapping, Memo, Scope};
use crate::address::{PAGE_BITS, Page};
use crate::cache::Sets;
use crate::config::Geometry;
use crate::random::Random;

/// Wide enough for Sv39. Only canonical addresses get this far, so no page bit is lost.
const ASID_SHIFT: u32 = 32;
/// Stands for the id of a global entry.
const GLOBAL: u64 = 1 << (ASID_SHIFT + u16::BITS);

#[derive(Debug)]
pub(crate) struct Tlb {
    sets: Sets,
    mappings: Vec<Mapping>,
    /// By slot. Each page of a superpage takes an entry of its own.
    pub scopes: Vec<Scope>,
    /// Translations that may be repeated, and when each entry was last used.
    pub memo: Memo,
    /// By slot, the R bit: the OS has been told of an access through this entry.
    referred: Vec<bool>,
    /// Pages whose R bit is set in a translator's slot instead, where a slot holds one page.
    referred_elsewhere: FxHashSet<Page>,
    /// Pages that the OS has admitted for the present instruction. It may need more than the TLB
    /// can hold at once, and must not trap for ever.
    pub admitted: Vec<Page>,
}

fn key(asid: u16, page: Page) -> u64 {
    u64::from(asid) << ASID_SHIFT | u64::from(page.0 as u32)
}

/// Bit 31 of a canonical page number is a copy of the bits that the key left out.
fn page_of(key: u64) -> Page {
    Page((key as i32 as u64) << PAGE_BITS >> PAGE_BITS)
}

impl Tlb {
    pub fn new(geometry: Geometry, random: Random) -> Self {
        Self {
            sets: Sets::new(geometry, random),
            mappings: vec![Mapping::default(); geometry.entries()],
            scopes: vec![Scope::default(); geometry.entries()],
            memo: Memo::new(),
            referred: vec![false; geometry.entries()],
            referred_elsewhere: FxHashSet::default(),
            admitted: Vec::new(),
        }
    }

    pub fn find(&self, asid: u16, page: Page) -> Option<(usize, Mapping)> {
        let slot = self.sets.find(key(asid, page))?;
        Some((slot, self.mappings[slot]))
    }

    pub fn entries(&self) -> impl Iterator<Item = (u16, Page, Mapping)> {
        self.mappings.iter().enumerate().filter_map(|(slot, &mapping)| {
            self.sets.key(slot).map(|key| ((key >> ASID_SHIFT) as u16, page_of(key), mapping))
        })
    }

    /// The same, among the global entries too.
    pub fn find_any(&self, asid: u16, page: Page) -> Option<(usize, Mapping)> {
        let slot = self.sets.find(GLOBAL | key(0, page));
        slot.map(|slot| (slot, self.mappings[slot])).or_else(|| self.find(asid, page))
    }

    pub fn fill(&mut self, asid: u16, page: Page, mapping: Mapping, scope: Scope) -> usize {
        let key = if scope.global { GLOBAL | key(0, page) } else { key(asid, page) };
        let slot = self.sets.victim(key, |slot| self.memo.last_use(slot));
        self.drop_slot(slot);
        self.sets.fill(slot, key);
        (self.mappings[slot], self.scopes[slot], self.referred[slot]) = (mapping, scope, false);
        slot
    }

    /// A guest's `sfence.vma`, which must find every entry that came from one superpage.
    pub fn obey(&mut self, Fence { page, asid }: Fence) {
        for slot in 0..self.mappings.len() {
            let Some(key) = self.sets.key(slot) else { continue };
            let order = self.scopes[slot].order;
            if page.is_none_or(|page| (page.0 ^ page_of(key).0) >> order == 0)
                && asid.is_none_or(|asid| key >> ASID_SHIFT == u64::from(asid))
            {
                self.drop_slot(slot);
            }
        }
    }

    pub fn drop_slot(&mut self, slot: usize) {
        if let Some(key) = self.sets.key(slot) {
            self.memo.forget(page_of(key));
            self.sets.empty(slot);
        }
    }

    /// Whether an access to `page`, through `slot` or through a translator, needs no referral.
    pub fn is_referred(&mut self, page: Page, slot: Option<usize>) -> bool {
        if self.admitted.contains(&page) {
            self.refer(page, slot);
        }
        slot.map_or_else(|| self.referred_elsewhere.contains(&page), |slot| self.referred[slot])
    }

    /// Sets the R bit.
    pub fn refer(&mut self, page: Page, slot: Option<usize>) {
        match slot {
            Some(slot) => self.referred[slot] = true,
            None => _ = self.referred_elsewhere.insert(page),
        }
    }

    /// Forgets what was referred of a page that has changed, or of every page.
    pub fn revoke(&mut self, page: Option<Page>) {
        self.admitted.retain(|&other| page.is_some_and(|page| page != other));
        match page {
            Some(page) => _ = self.referred_elsewhere.remove(&page),
            None => self.referred_elsewhere.clear(),
        }
    }

    pub fn clear_referrals(&mut self) {
        self.revoke(None);
        self.referred.fill(false);
        self.memo.clear();
    }

    /// `sfence.vma`: drops the entry for one page of an address space, or all of its entries.
    pub fn fence(&mut self, asid: u16, page: Option<Page>) {
        match page {
            Some(page) => {
                if let Some((slot, _)) = self.find(asid, page) {
                    self.drop_slot(slot);
                }
            }
            None => {
                for slot in 0..self.mappings.len() {
                    if self.sets.key(slot).is_some_and(|key| key >> ASID_SHIFT == u64::from(asid)) {
                        self.drop_slot(slot);
                    }
                }
            }
        }
    }
}
