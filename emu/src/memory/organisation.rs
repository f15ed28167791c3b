//! The seam for mechanisms that change what the L1D keeps its lines under.
//!
//! Such a mechanism has a say at every step from translation to snoop, and its steps use the rest
//! of the memory system, so it is a case of an enum and not a trait. This file is the only place
//! where the rest calls it.

use super::{Asker, Decision, LineAccess, Lookup, Memory, Name, Source};
use crate::address::{Access, Frame, PAGE_SIZE, Page, VirtAddr};
use crate::cache::{Class, Side};
use crate::checker::{Copy, Holder};
use crate::mechanisms::hetero_tags::HeteroTags;
use crate::mechanisms::partitioned_cache::Partitions;

/// How one core's L1D names its lines. All cores have the same kind.
pub(crate) enum Organisation {
    /// By physical address.
    Plain,
    /// Private lines by virtual address.
    Heterogeneous(Box<HeteroTags>),
    /// By physical address, within the instruction's partition.
    Partitioned(Box<Partitions>),
}

use Organisation::*;

impl Memory {
    /// The translation of a load or store, if the cache takes that over.
    pub(super) fn decide_in_cache(
        &mut self,
        asker: &Asker,
        page: Page,
        access: Access,
    ) -> Option<Decision> {
        matches!(self.cores[asker.core].organisation, Heterogeneous(_))
            .then(|| self.decide_by_window(asker, page, access))
    }

    /// An access whose translation was [deferred](Source::Deferred), and that must fault.
    pub(super) fn fault_in_cache(&mut self, asker: &Asker, address: VirtAddr, access: Access) {
        self.fault_virtually(asker, address, access);
    }

    /// The alias of a page's lines, and the fare of the lookups that may be repeated.
    pub(super) fn way_in(
        &mut self,
        asker: &Asker,
        (page, frame): (Page, Frame),
        source: Option<Source>,
    ) -> (u32, Class) {
        let core = &mut self.cores[asker.core];
        match &core.organisation {
            Plain => (0, core.class(Side::L1d, frame)),
            Heterogeneous(tags) => (tags.alias(page, source), Class::Usual),
            Partitioned(partitions) => partitions.way_in(asker.mark),
        }
    }

    /// Searches the tags, and pays for that.
    #[inline(always)]
    pub(super) fn look_up_data(&mut self, asker: &Asker, access: LineAccess) -> Lookup {
        match self.cores[asker.core].organisation {
            Plain => Lookup::new(access.line, self.look_up_physically(asker, access.line)),
            Heterogeneous(_) => self.look_up_either_way(asker, access),
            Partitioned(_) => self.look_up_in_partition(asker, access),
        }
    }

    #[inline]
    pub(super) fn after_fill(&mut self, asker: &Asker, line: u64) {
        let core = &mut *self.cores[asker.core];
        if let Partitioned(partitions) = &mut core.organisation {
            partitions.filled(asker.mark, line, &mut core.l1d);
        }
    }

    /// A store has been written through, and has made `newest`.
    #[inline]
    pub(super) fn after_store(&mut self, asker: &Asker, access: LineAccess, newest: Copy) {
        if let Partitioned(_) = self.cores[asker.core].organisation {
            self.store_across_partitions(asker, access, newest);
        }
    }

    /// Finds the address of the dirty line that is kept under `key`.
    #[inline]
    pub(super) fn before_write_back(&mut self, asker: &Asker, holder: Holder, key: u64) {
        let core = &mut self.cores[holder.core];
        if let Heterogeneous(_) = core.organisation {
            self.translate_victim(asker, holder, key);
        } else if let Some(work) = core.matcher(Side::L1d).and_then(|it| it.write_back(holder.slot))
        {
            self.count(asker, work);
        }
    }

    /// What the other cores hear of a request.
    #[inline]
    pub fn put_on_bus(&mut self, asker: &Asker, name: Name) -> Name {
        match self.cores[asker.core].organisation {
            Heterogeneous(_) => self.send_name(asker, name),
            Plain | Partitioned(_) => self.snooped_as(asker.core, name),
        }
    }

    /// The name by which a snoop finds a line that `core` keeps under `name`.
    #[inline]
    pub(super) fn snooped_as(&self, core: usize, name: Name) -> Name {
        match self.cores[core].organisation {
            Partitioned(_) => Name { key: name.line, ..name },
            Plain | Heterogeneous(_) => name,
        }
    }

    /// The slots of an L1D that hold a line, at no cost and with no effect.
    pub fn l1_slots(&self, core: usize, name: Name) -> impl Iterator<Item = usize> {
        let private = &*self.cores[core];
        let (own, partitions) = match &private.organisation {
            Partitioned(partitions) => (None, Some(partitions)),
            Plain | Heterogeneous(_) => (Some(name.key), None),
        };
        let keys = partitions.into_iter().flat_map(move |partitions| partitions.keys(name.line));
        keys.chain(own).filter_map(|key| private.l1d.find(key))
    }

    /// The slots of an outer cache that hold lines of `frame`, which is also known as the `pages`
    /// of some processes.
    pub fn slots_of_frame(&self, core: usize, frame: Frame, pages: &[(u16, Page)]) -> Vec<usize> {
        let (size, private) = (self.config.l1d.unit(), &self.cores[core]);
        let aliases = if matches!(private.organisation, Heterogeneous(_)) { pages } else { &[] };
        let mut slots = Vec::new();
        for offset in (0..PAGE_SIZE).step_by(size as usize) {
            let name = Name::physical((frame.base().0 + offset) / size);
            match &private.l2 {
                Some(l2) => slots.extend(l2.find(name.key)),
                None => slots.extend(self.l1_slots(core, name)),
            }
            let keys =
                aliases.iter().map(|&(pid, page)| self.virtual_key(pid, page.base() + offset));
            slots.extend(keys.filter_map(|key| private.l1d.find(key)));
        }
        slots
    }

    /// What the kernel's access to `line` is snooped as, if it comes through a user's page.
    pub fn kernel_name(&mut self, asker: &Asker, line: u64, through: Option<(u16, Page)>) -> Name {
        match (&self.cores[asker.core].organisation, through) {
            (Heterogeneous(_), Some((asid, page))) => self.name_for_kernel(asker, line, asid, page),
            _ => Name::physical(line),
        }
    }

    /// The slots in which a snoop finds `line`, if the cache of `core` is partitioned.
    #[inline]
    pub fn probe_partitions(
        &mut self,
        asker: &Asker,
        core: usize,
        line: u64,
        invalidates: bool,
    ) -> Option<Vec<usize>> {
        matches!(self.cores[core].organisation, Partitioned(_))
            .then(|| self.snoop_partitions(asker, core, line, invalidates))
    }

    /// The core has changed its address space, or has had a TLB fence.
    pub fn translations_changed(&mut self, core: usize, switched: bool) {
        let core = &mut *self.cores[core];
        if let Heterogeneous(tags) = &mut core.organisation {
            tags.clear_latch();
            // An alias tells pages apart, but not address spaces.
            if switched {
                core.l1d.forbid_all();
            }
        }
    }
}
