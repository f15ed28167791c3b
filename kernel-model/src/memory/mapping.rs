//! Changes to the layout of address spaces. Callers have checked their arguments.

use std::ops::Range;

use frugal_emu::address::{Access, Page, Rights, VirtAddr};

use super::page_table::PageTable;
use super::{Area, Editor, Fault, Inheritance, Library, Role, Space};
use crate::cost::Work;
use crate::event::{Cause, Event, SpaceId};

pub(super) const EVERYTHING: Range<Page> = Page(0)..Page(u64::MAX);

impl Editor<'_> {
    /// An empty address space with one user.
    pub fn create_space(&mut self) -> Result<SpaceId, Fault> {
        let frames = vec![self.new_table()?];
        self.vm.next_space += 1;
        let id = SpaceId(self.vm.next_space);
        self.vm.spaces.insert(id, Space { users: 1, ..Space::new(PageTable { frames }) });
        Ok(id)
    }

    /// A copy of an address space that shares every page until it is written. The child's page
    /// table starts empty and fills by faults.
    pub fn fork_space(&mut self, parent: SpaceId) -> Result<SpaceId, Fault> {
        let records = |space: &Space| space.pages.len() + space.areas.len();
        let all: usize = self.vm.spaces.values().map(records).sum();
        if all + records(&self.vm[parent]) > self.vm.most_records() {
            return Err(Fault::OutOfMemory);
        }
        let child = self.create_space()?;
        let from = &self.vm[parent];
        let (mut areas, libraries) = (from.areas.clone(), from.libraries.clone());
        areas.retain(|_, area| area.inheritance != Inheritance::Nothing);
        let copied = areas.values().filter(|area| area.inheritance == Inheritance::Contents);
        let pages: Vec<_> = copied
            .flat_map(|area| from.pages.range(area.pages.clone()))
            .map(|(&page, &body)| (page, body))
            .collect();
        let layout = (from.heap.clone(), from.main_stack, from.ceiling);
        self.chip.charge(self.job, Work::Step, (areas.len() + pages.len()) as u64);
        for area in areas.values() {
            self.vm.shared.note(child, area);
        }
        let to = &mut self.vm[child];
        areas.into_values().for_each(|area| to.add_area(area));
        to.libraries = libraries;
        (to.heap, to.main_stack, to.ceiling) = layout;
        self.sweep(Cause::Fork, (parent, EVERYTHING), Rights::READ | Rights::EXECUTE, |memory| {
            for (page, body) in pages {
                memory.hold(child, page, body);
                memory.restrict(parent, page);
            }
        });
        Ok(child)
    }

    /// One thread fewer uses an address space. The last takes it with it.
    pub fn leave_space(&mut self, space: SpaceId) {
        self.vm[space].users -= 1;
        if self.vm[space].users == 0 {
            self.unmap(space, EVERYTHING);
            self.retire_asid(space);
            self.vm.shared.ran_on(space, self.vm[space].cores);
            for frame in
                self.vm.spaces.remove(&space).into_iter().flat_map(|space| space.table.frames)
            {
                self.release_table(frame);
            }
            self.emit(Event::SpaceEnded { space });
        }
    }

    /// Adds an area, in place of whatever was there.
    pub fn map(&mut self, space: SpaceId, mut area: Area) {
        let pages = area.pages.clone();
        self.remove_areas(space, pages.clone());
        area.rights = readable_if_writable(area.rights);
        self.vm.shared.note(space, &area);
        self.vm[space].add_area(area);
        self.vm[space].join(pages.end);
        self.vm[space].join(pages.start);
        self.finish_layout(space);
    }

    pub fn unmap(&mut self, space: SpaceId, pages: Range<Page>) {
        self.remove_areas(space, pages.clone());
        // A space that is ending frees all its tables at once.
        if self.vm[space].users > 0 {
            self.free_tables(space, pages);
        }
        self.finish_layout(space);
    }

    /// Moves the low end of the first stack to `start`. Pages that have been touched stay.
    pub fn resize_stack(&mut self, space: SpaceId, start: Page) {
        let layout = &self.vm[space];
        let Some(stack) = layout.areas().find(|area| area.role == Role::Stack).cloned() else {
            return;
        };
        let low = stack.pages.start;
        if start < low && layout.is_free(start..low) {
            self.map(space, Area { pages: start..low, ..stack });
        } else if start > low {
            let touched = layout.pages.range(low..).next().map(|(&page, _)| page);
            self.unmap(space, low..start.min(touched.unwrap_or(start)).min(stack.pages.end));
        }
    }

    fn finish_layout(&mut self, space: SpaceId) {
        self.collect_objects();
        self.emit(Event::LayoutChanged { space });
    }

    /// Cuts areas at both ends of `pages`, and returns the starts of those between.
    fn isolate(&mut self, space: SpaceId, pages: &Range<Page>) -> Vec<Page> {
        let layout = &mut self.vm[space];
        layout.split(pages.start);
        layout.split(pages.end);
        layout.areas.range(pages.clone()).map(|(&start, _)| start).collect()
    }

    fn held_in(&self, space: SpaceId, pages: Range<Page>) -> Vec<Page> {
        self.vm[space].pages.range(pages).map(|(&page, _)| page).collect()
    }

    fn remove_areas(&mut self, space: SpaceId, pages: Range<Page>) {
        self.discard(space, pages.clone());
        for start in self.isolate(space, &pages) {
            self.vm[space].remove_area(start);
        }
        self.vm[space].libraries.iter_mut().for_each(|library| library.alter(&pages));
        let gone =
            self.vm[space].libraries.extract_if(.., |library| pages.contains(&library.anchor));
        for Library { object, image, .. } in gone.collect::<Vec<_>>() {
            self.emit(Event::LibraryUnloaded { space, object, name: image.name.clone() });
        }
    }

    /// Drops the pages' contents: private ones go back to their file or to zeros.
    pub fn discard(&mut self, space: SpaceId, pages: Range<Page>) {
        let held = self.held_in(space, pages.clone());
        self.sweep(Cause::Unmap, (space, pages), Rights::NONE, |memory| {
            held.into_iter().for_each(|page| memory.release_page(space, page));
        });
    }

    pub fn protect(&mut self, space: SpaceId, pages: Range<Page>, rights: Rights) {
        let (starts, rights) = (self.isolate(space, &pages), readable_if_writable(rights));
        if rights.allow(Access::Write) {
            self.vm[space].libraries.iter_mut().for_each(|library| library.alter(&pages));
        }
        let mut becomes_code = false;
        for (_, area) in self.vm[space].areas.range_mut(pages.clone()) {
            becomes_code |= rights.without(area.rights).allow(Access::Fetch);
            area.rights = rights;
        }
        for start in starts.into_iter().chain([pages.end]) {
            self.vm[space].join(start);
        }
        let held = self.held_in(space, pages.clone());
        if becomes_code && !held.is_empty() {
            self.fence_fetches(self.vm[space].cores);
        }
        self.sweep(Cause::Protect, (space, pages), rights, |memory| {
            held.into_iter().for_each(|page| memory.restrict(space, page));
        });
        self.finish_layout(space);
    }

    pub fn set_inheritance(
        &mut self,
        space: SpaceId,
        pages: Range<Page>,
        inheritance: Inheritance,
    ) {
        let starts = self.isolate(space, &pages);
        for (_, area) in self.vm[space].areas.range_mut(pages.clone()) {
            area.inheritance = inheritance;
        }
        for start in starts.into_iter().chain([pages.end]) {
            self.vm[space].join(start);
        }
        self.finish_layout(space);
    }

    /// Writes the dirty shared pages among `pages` to their files.
    pub fn sync(&mut self, space: SpaceId, pages: Range<Page>) {
        for page in self.held_in(space, pages) {
            self.write_back(self.vm[space].pages[&page]);
        }
    }

    /// Moves `from`, whose pages are all alike, to `to`, which is no shorter and does not overlap it.
    pub fn move_area(&mut self, space: SpaceId, from: Range<Page>, to: Range<Page>) {
        let Some(old) = self.vm[space].area(from.start).cloned() else {
            return;
        };
        let whole = old.pages == from;
        let role = match old.role {
            Role::Map { number, .. } if whole => Role::Map { number, base: to.start },
            _ => self.vm[space].new_map(to.start),
        };
        self.map(
            space,
            Area { pages: to.clone(), first_index: old.index(from.start), role, ..old },
        );
        self.sweep(Cause::Unmap, (space, from.clone()), Rights::NONE, |memory| {
            for page in memory.held_in(space, from.clone()) {
                if let Some(body) = memory.detach(space, page) {
                    memory.hold(space, to.start + (page.0 - from.start.0), body);
                }
            }
        });
        self.unmap(space, from);
    }

    /// Records that an ELF file is mapped, unless that is known.
    pub fn add_library(&mut self, space: SpaceId, library: Library) {
        let known = |other: &Library| (other.object, other.bias) == (library.object, library.bias);
        if !self.vm[space].libraries.iter().any(known) {
            let (object, name, bias) =
                (library.object, library.image.name.clone(), VirtAddr(library.bias));
            self.vm[space].libraries.push(library);
            self.emit(Event::LibraryLoaded { space, object, name, bias });
        }
    }
}

/// RISC-V has no write-only pages.
fn readable_if_writable(rights: Rights) -> Rights {
    if rights.allow(Access::Write) { rights | Rights::READ } else { rights }
}
