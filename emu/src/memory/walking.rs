//! A TLB lookup, and the walk that follows a miss.

use super::{Asker, Memory, Name, Source};
use crate::address::{Access, Page, PhysAddr};
use crate::cache::Side;
use crate::counters::Hardware::{self, *};
use crate::mmu::{Mapping, Pte, Remembered, Satp, Scope, Walk, walk};

pub(super) struct TlbCounters {
    pub lookups: Hardware,
    pub misses: Hardware,
    pub faults: Hardware,
    pub walk_reads: Hardware,
}

impl TlbCounters {
    pub fn of(access: Access) -> Self {
        let [lookups, misses, faults, walk_reads] = match Side::of(access) {
            Side::L1i => [ItlbLookups, ItlbMisses, ItlbFaults, ItlbWalkReads],
            Side::L1d => [DtlbLookups, DtlbMisses, DtlbFaults, DtlbWalkReads],
        };
        Self { lookups, misses, faults, walk_reads }
    }
}

impl Memory {
    pub(super) fn entry_at(&self, address: PhysAddr) -> Option<Pte> {
        let size = self.config.paging().entry_bytes();
        self.ram.contains(address).then(|| Pte(self.ram.number(address, size)))
    }

    /// What the page table says now, at no cost and with no effect.
    pub fn truth(&self, core: usize, page: Page) -> Option<Mapping> {
        let root = self.cores[core].satp.root;
        walk(self.config.paging(), root, page, |address| self.entry_at(address))
            .filter(|mapping| self.ram.contains(mapping.frame.base()))
    }

    /// Looks a page of the asker's address space up. `None` is a fault.
    pub fn ask_tlb(&mut self, asker: &Asker, page: Page, access: Access) -> Option<Source> {
        match self.system {
            Some(_) => self.ask_tlb_in_mode(asker, page, access),
            None => self.ask_tlb_in(self.cores[asker.core].satp, asker, page, access),
        }
    }

    /// An entry that forbids the access is dropped and walked again before any fault, so the OS
    /// need not shoot down entries when it only adds rights.
    pub fn ask_tlb_in(
        &mut self,
        satp: Satp,
        asker: &Asker,
        page: Page,
        access: Access,
    ) -> Option<Source> {
        let (counters, side) = (TlbCounters::of(access), Side::of(access));
        self.count(asker, counters.lookups);
        let tlb = self.cores[asker.core].tlb(side);
        let (slot, mapping) = match tlb.find(satp.asid, page) {
            Some((slot, mapping)) if mapping.rights.allow(access) => (slot, mapping),
            found => {
                if let Some((slot, _)) = found {
                    tlb.drop_slot(slot);
                }
                let mapping = self.walk(satp, asker, page, access);
                let Some(mapping) = mapping.filter(|mapping| mapping.rights.allow(access)) else {
                    self.count(asker, counters.faults);
                    return None;
                };
                self.count(asker, counters.misses);
                let slot = self.cores[asker.core].tlb(side).fill(
                    satp.asid,
                    page,
                    mapping,
                    Scope::default(),
                );
                self.read_frame_table(asker, side, slot, mapping.frame);
                (slot, mapping)
            }
        };
        let used = Remembered::new(page.base(), mapping.frame.base(), Some(slot));
        self.cores[asker.core].touch(access, used);
        Some(Source::Tlb(slot, mapping))
    }

    fn walk(&mut self, satp: Satp, asker: &Asker, page: Page, access: Access) -> Option<Mapping> {
        let (core, paging, ram) = (asker.core, self.config.paging(), &self.ram);
        let Some(walker) = &mut self.walker else {
            return walk(paging, satp.root, page, |address| {
                let entry = self.entry_at(address)?;
                self.count(asker, TlbCounters::of(access).walk_reads);
                self.read_table(asker, address, paging.entry_bytes());
                Some(entry)
            });
        };
        let (asid, foreign) = (satp.asid, satp != self.cores[core].satp);
        let request = Walk { core, asid, foreign, page, access, stack: asker.stack };
        let walked = walker.walk(request, &|address, size| ram.wide_number(address, size));
        for (address, size) in walked.reads {
            self.read_table(asker, address, size);
        }
        for (counter, events) in walked.counts {
            self.sites.add(asker.site, counter, events);
        }
        self.waited += walked.wait;
        walked.mapping
    }

    pub(super) fn read_table(&mut self, asker: &Asker, address: PhysAddr, size: u64) {
        let l1d = &self.cores[asker.core].l1d;
        for line in l1d.line_of(address)..=l1d.line_of(address + (size - 1)) {
            if self.config.private_l2 {
                self.read_own_l2(asker, Name::physical(line));
            } else {
                self.access_uncached(asker, Name::physical(line), size, false);
            }
        }
    }
}
