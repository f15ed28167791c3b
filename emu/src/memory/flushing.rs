//! Cleaning and emptying caches on request. A cache scans one set a cycle.

use super::{Asker, Memory};
use crate::cache::Side;
use crate::checker::Holder;
use crate::counters::Hardware::*;
use crate::time::Cycles;

impl Memory {
    /// Writes every dirty line of every L1D back, so that fetches can see it. The caches scan side
    /// by side. On the mesh a fetch from the shared L2 is coherent, and needs none of this.
    pub fn clean_data_caches(&mut self, asker: &Asker) {
        if self.config.mesh.is_some() && !self.config.private_l2 {
            return;
        }
        let geometry = self.config.l1d;
        self.sites.add(asker.site, L1dSetsScanned, (geometry.sets * self.cores.len()) as u64);
        self.waited += Cycles(geometry.sets as u64);
        for core in 0..self.cores.len() {
            for slot in 0..geometry.entries() {
                self.clean(asker, Holder { core, slot });
            }
        }
    }

    /// Writes back and invalidates the lines in the `chosen` slots of one of the asker's L1s.
    /// Returns how many there were.
    pub fn flush(&mut self, asker: &Asker, side: Side, chosen: impl Fn(usize) -> bool) -> u64 {
        let (core, geometry) = (asker.core, self.config.l1(side));
        match side {
            Side::L1i => self.count(asker, L1iFlushes),
            Side::L1d => self.scan(asker, geometry.sets as u64),
        }
        let mut lines = 0;
        for slot in (0..geometry.entries()).filter(|&slot| chosen(slot)) {
            lines += u64::from(self.cores[core].l1(side).key(slot).is_some());
            match side {
                Side::L1i => self.drop_code(asker, core, slot),
                Side::L1d if self.config.private_l2 => {
                    self.clean(asker, Holder { core, slot });
                    self.cores[core].l1d.invalidate(slot);
                }
                Side::L1d => _ = self.evict_outer(asker, core, slot),
            }
        }
        if side == Side::L1d {
            self.end_purge(asker);
        }
        lines
    }

    /// Pays for reading the tags of so many sets of the asker's L1D.
    pub fn scan(&mut self, asker: &Asker, sets: u64) {
        self.sites.add(asker.site, L1dSetsScanned, sets);
        self.waited += Cycles(sets);
    }

    pub fn flush_instruction_cache(&mut self, asker: &Asker, core: usize) {
        self.flush(&Asker { core, ..*asker }, Side::L1i, |_| true);
    }
}
