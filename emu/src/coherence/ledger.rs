//! Snoops by the core that received them. Sites have them by the instruction that sent them.

use serde::{Deserialize, Serialize};

use crate::cores_in;

/// What became of the other cores' requests at one core.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoreSnoops {
    /// Its tags were searched.
    pub probes: u64,
    /// They were not.
    pub dropped: u64,
    /// They were, and the line was not there.
    pub in_vain: u64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// Its own requests that probed all the others, which are not entered one by one.
    broadcasts: u64,
    probes: u64,
    found: u64,
    dropped: u64,
}

pub(crate) struct Ledger(Vec<Entry>);

impl Ledger {
    pub fn new(cores: usize) -> Self {
        Self(vec![Entry::default(); cores])
    }

    pub fn clear(&mut self) {
        self.0.fill(Entry::default());
    }

    #[inline]
    pub fn probed_all(&mut self, requester: usize, times: u64) {
        self.0[requester].broadcasts += times;
    }

    #[inline]
    pub fn probed(&mut self, requester: usize, cores: u64, found: u64) {
        match cores.count_ones() as usize + 1 == self.0.len() {
            true => self.probed_all(requester, 1),
            false => cores_in(cores).for_each(|core| self.0[core].probes += 1),
        }
        cores_in(found).for_each(|core| self.0[core].found += 1);
    }

    /// A home has sent `core` a request, for a line that it has `found` or not.
    pub fn forwarded(&mut self, core: usize, found: bool) {
        self.0[core].probes += 1;
        self.0[core].found += u64::from(found);
    }

    pub fn dropped(&mut self, cores: u64) {
        cores_in(cores).for_each(|core| self.0[core].dropped += 1);
    }

    pub fn by_core(&self) -> Vec<CoreSnoops> {
        let broadcasts: u64 = self.0.iter().map(|entry| entry.broadcasts).sum();
        let snoops = |entry: &Entry| {
            let probes = entry.probes + broadcasts - entry.broadcasts;
            CoreSnoops { probes, dropped: entry.dropped, in_vain: probes - entry.found }
        };
        self.0.iter().map(snoops).collect()
    }
}
