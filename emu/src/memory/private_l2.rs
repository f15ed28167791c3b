//! An L2 for each core, between its L1s and the bus.
//!
//! It includes the L1D, so only a probe that finds its line there goes on to the L1D. It holds the
//! core's MOESI state; the L1D may store without asking only while that is exclusive or modified.
//! Fetches and page walks read through it.

use super::{Asker, Memory};
use crate::cache::State;
use crate::checker::Holder;
use crate::coherence::{Name, Purpose};
use crate::counters::Hardware::*;
use crate::energy::Part;

crate::counters! {
    /// The counters of a machine with `l2.private`.
    PrivateL2 {
        Fills = "l2.fills", "Lines brought into a private L2 over the bus", |p| [
            (Part::Memory, p.l2().energy("line_write_pj")),
            (Part::Network, p.bus_bytes(p.config().l2.unit())),
        ];
        Writebacks = "l2.writebacks", "Dirty lines that one evicted or cleaned", |p| [
            (Part::Memory, p.l2().energy("line_read_pj")),
            (Part::Network, p.bus_request() + p.bus_bytes(p.config().l2.unit())),
        ];
        Stores = "l2.stores", "Stores that went on to one: written through, or to a shared line",
            |p| [(Part::Memory, p.l2_access(8, true))];
        Updates = "l2.updates", "Its copies that another core's store updated",
            |p| [(Part::Snoop, p.l2().energy("write_pj"))];
        InnerProbes = "l2.inner_probes", "Searches of the L1D for a line that its L2 lost or shared",
            |p| [(Part::Snoop, p.l1d().energy("tag_read_pj"))];
        InnerChanges = "l2.inner_changes", "Lines that those invalidated or made shared",
            |p| [(Part::Snoop, p.l1d().energy("tag_write_pj"))];
    }
}

impl Memory {
    pub fn count_in_l2(&mut self, asker: &Asker, event: PrivateL2) {
        if let Some(counters) = self.l2_counters {
            self.count(asker, counters.of(event));
        }
    }

    /// A fetch or a walk reads a line through the asker's L2.
    pub(super) fn read_own_l2(&mut self, asker: &Asker, name: Name) {
        match self.config.mesh {
            Some(_) => self.read_own_l2_over_mesh(asker, name),
            None => _ = self.reach_own_l2(asker, name, Purpose::Fetch, false),
        }
    }

    /// The slot of the asker's L2 that holds a line, which is brought in if need be.
    #[inline(never)]
    pub(super) fn reach_own_l2(
        &mut self,
        asker: &Asker,
        name: Name,
        purpose: Purpose,
        for_store: bool,
    ) -> usize {
        self.count(asker, L2Accesses);
        self.waited += self.config.latency.l2;
        let slot = self.cores[asker.core].outer().find(name.key).unwrap_or_else(|| {
            self.count(asker, L2Misses);
            self.count_in_l2(asker, PrivateL2::Fills);
            self.fill_outer(asker, name, purpose, for_store)
        });
        self.l2_tick += 1;
        self.cores[asker.core].outer().touch(slot, self.l2_tick);
        slot
    }

    #[inline(never)]
    pub(super) fn fill_from_own_l2(
        &mut self,
        asker: &Asker,
        name: Name,
        purpose: Purpose,
        for_store: bool,
    ) -> usize {
        let (core, outer) = (asker.core, self.reach_own_l2(asker, name, purpose, for_store));
        self.count(asker, L2Reads);
        self.before_copy(name.line);
        let slot = self.cores[core].l1d.victim(name.key);
        self.clean(asker, Holder { core, slot });
        let shared = self.cores[core].outer().state(outer).is_shared();
        self.cores[core].l1d.fill(
            slot,
            name.key,
            if shared { State::Shared } else { State::Exclusive },
        );
        self.versions
            .fill(Holder { core, slot }, self.versions.held(self.outer_holder(core, outer)));
        slot
    }

    /// A store that the L1D cannot keep to itself. `inner` is the slot that it hit there. Only a
    /// request for the line or for the right to write it makes the core wait.
    #[inline(never)]
    pub(super) fn store_in_own_l2(&mut self, asker: &Asker, name: Name, inner: Option<Holder>) {
        self.count_in_l2(asker, PrivateL2::Stores);
        let slot = self.reach_own_l2(asker, name, self.purpose_of_miss(true), true);
        self.waited = self.waited - self.config.latency.l2;
        let newest = self.store_outer(asker, name, slot);
        let Some(holder) = inner else { return };
        let private = &mut self.cores[asker.core];
        let state = match private.outer().state(slot) {
            State::Modified if self.config.write_through => State::Exclusive,
            State::Modified => State::Modified,
            _ => State::Shared,
        };
        private.l1d.set_state(holder.slot, state);
        self.versions.fill(holder, newest);
    }

    /// Takes a dirty line of the L1D, which is kept under `key`.
    pub(super) fn write_to_own_l2(&mut self, asker: &Asker, holder: Holder, key: u64) {
        self.count(asker, L2Accesses);
        self.count(asker, L2Writes);
        let Some(slot) = self.cores[holder.core].outer().find(key) else { return };
        self.cores[holder.core].outer().set_state(slot, State::Modified);
        self.versions.fill(self.outer_holder(holder.core, slot), self.versions.held(holder));
    }

    /// Makes a slot of a private L2 as new as the L1D's copy, which is `kept` as a shared one or lost.
    #[inline]
    pub fn recall_from_l1(&mut self, asker: &Asker, core: usize, slot: usize, kept: bool) {
        let Some(key) = self.cores[core].l2.as_ref().and_then(|l2| l2.key(slot)) else { return };
        self.count_in_l2(asker, PrivateL2::InnerProbes);
        let Some(slot) = self.cores[core].l1d.find(key) else { return };
        self.clean(asker, Holder { core, slot });
        let l1d = &mut self.cores[core].l1d;
        match l1d.state(slot) {
            State::Shared if kept => return,
            _ if kept => l1d.set_state(slot, State::Shared),
            _ => l1d.invalidate(slot),
        }
        self.count_in_l2(asker, PrivateL2::InnerChanges);
    }
}
