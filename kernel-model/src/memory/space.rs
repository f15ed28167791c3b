//! An address space's layout: its areas, its libraries, and the regions that plans name.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use frugal_emu::address::{Access, PAGE_BITS, Page, Rights, VirtAddr};
use frugal_emu::sites::Location;

use super::ObjectRef;
use super::bodies::BodyId;
use super::page_table::PageTable;
use super::vacancies::{Holes, MapNumbers};
use crate::image::Image;
use crate::plan::Region;

/// Nothing is placed below this unless it asks to be, so that null pointers fault.
const LOWEST_CHOSEN: Page = Page(0x10);

/// What an area is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Mapped by the loader.
    Image,
    Heap,
    Stack,
    /// Part of the `mmap` with this number, which began at `base`.
    Map {
        number: u32,
        base: Page,
    },
}

/// What a child gets of an area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inheritance {
    Contents,
    Zeros,
    Nothing,
}

/// Pages with the same rights and source.
#[derive(Clone)]
pub(crate) struct Area {
    pub pages: Range<Page>,
    pub rights: Rights,
    /// Stores reach the object and are seen by its other mappers.
    pub shared: bool,
    /// `mprotect` may add writing.
    pub may_write: bool,
    /// `None` is private zeros.
    pub object: Option<ObjectRef>,
    /// The object's page at the start of the area.
    pub first_index: u64,
    pub role: Role,
    pub inheritance: Inheritance,
}

impl Area {
    pub fn anonymous(pages: Range<Page>, rights: Rights, role: Role) -> Self {
        Self {
            pages,
            rights,
            shared: false,
            may_write: true,
            object: None,
            first_index: 0,
            role,
            inheritance: Inheritance::Contents,
        }
    }

    pub fn bytes(&self) -> u64 {
        (self.pages.end.0 - self.pages.start.0) << PAGE_BITS
    }

    /// The number of the object that it maps shared.
    pub fn shared_object(&self) -> Option<u64> {
        self.object.as_ref().filter(|_| self.shared).map(|object| object.id.0)
    }

    /// The object's page at `page`.
    pub fn index(&self, page: Page) -> u64 {
        self.first_index.saturating_add(page.0 - self.pages.start.0)
    }

    /// Whether Linux, which has no roles, would make one area of the two.
    fn continues_into(&self, next: &Self) -> bool {
        let source = |area: &Self| {
            (area.object.as_ref()).map(|object| (object.id, area.index(next.pages.start)))
        };
        self.pages.end == next.pages.start
            && (self.rights, self.shared, self.may_write, self.inheritance)
                == (next.rights, next.shared, next.may_write, next.inheritance)
            && source(self) == source(next)
    }
}

/// An ELF file that is mapped, the program among them.
#[derive(Clone, Debug)]
pub(crate) struct Library {
    pub object: u32,
    pub image: Arc<Image>,
    /// What is added to the file's own addresses.
    pub bias: u64,
    /// A page of its code; it is unloaded when that is unmapped.
    pub anchor: Page,
    /// Some of its code has been writable or unmapped, and so may no longer be the file's.
    pub altered: bool,
}

impl Library {
    /// Takes note that what is in `pages` may change.
    pub fn alter(&mut self, pages: &Range<Page>) {
        let page = |address: u64| VirtAddr(address.wrapping_add(self.bias)).page();
        let mut code = self.image.segments.iter().filter(|it| it.rights.allow(Access::Fetch));
        self.altered |= code.any(|it| {
            page(it.address) < pages.end && pages.start <= page(it.address + it.size - 1)
        });
    }

    pub fn pages(&self) -> Range<Page> {
        let span = self.image.span();
        let page = |address: u64| VirtAddr(address.wrapping_add(self.bias)).page();
        page(span.start)..page(span.end)
    }
}

pub(crate) struct Space {
    pub table: PageTable,
    /// By first page.
    pub(super) areas: BTreeMap<Page, Area>,
    pub(super) holes: Holes,
    pub(super) numbers: MapNumbers,
    pub(super) pages: BTreeMap<Page, BodyId>,
    /// The most that [`Self::touched_pages`] has been.
    pub peak_pages: u64,
    pub libraries: Vec<Library>,
    /// From its start to the break.
    pub heap: Range<VirtAddr>,
    /// Where the first thread's stack began.
    pub main_stack: VirtAddr,
    /// Mappings are placed downward from here.
    pub ceiling: Page,
    /// Threads that use it.
    pub users: usize,
    /// A bit for each core that has run it.
    pub cores: u64,
    pub asid: Option<u16>,
}

impl Space {
    pub(super) fn new(table: PageTable) -> Self {
        Self {
            table,
            areas: BTreeMap::new(),
            holes: Holes::default(),
            numbers: MapNumbers::default(),
            pages: BTreeMap::new(),
            peak_pages: 0,
            libraries: Vec::new(),
            heap: VirtAddr(0)..VirtAddr(0),
            main_stack: VirtAddr(0),
            ceiling: LOWEST_CHOSEN,
            users: 0,
            cores: 0,
            asid: None,
        }
    }

    pub fn area(&self, page: Page) -> Option<&Area> {
        let (_, area) = self.areas.range(..=page).next_back()?;
        area.pages.contains(&page).then_some(area)
    }

    /// Every area, from the lowest.
    pub fn areas(&self) -> impl ExactSizeIterator<Item = &Area> {
        self.areas.values()
    }

    /// The areas that overlap `pages`.
    pub fn areas_in(&self, pages: Range<Page>) -> impl Iterator<Item = &Area> {
        let start = self.area(pages.start).map_or(pages.start, |area| area.pages.start);
        let end = if pages.is_empty() { start } else { pages.end };
        self.areas.range(start..end).map(|(_, area)| area)
    }

    pub fn is_free(&self, pages: Range<Page>) -> bool {
        self.areas_in(pages).next().is_none()
    }

    pub fn is_mapped(&self, pages: Range<Page>) -> bool {
        let join = |reached, area: &Area| (area.pages.start <= reached).then_some(area.pages.end);
        self.areas_in(pages.clone()).try_fold(pages.start, join).is_some_and(|end| end >= pages.end)
    }

    /// Whether `pages` are mapped, and all alike.
    pub fn is_uniform(&self, pages: Range<Page>) -> bool {
        let mut pairs = self.areas_in(pages.clone()).zip(self.areas_in(pages.clone()).skip(1));
        self.is_mapped(pages) && pairs.all(|(low, high)| low.continues_into(high))
    }

    /// Pages that have been touched, whether resident or not.
    pub fn touched_pages(&self) -> u64 {
        self.pages.len() as u64
    }

    /// The highest place for `count` pages below the ceiling.
    pub fn find_room(&self, count: u64) -> Option<Page> {
        self.find_room_in(LOWEST_CHOSEN..self.ceiling, count)
    }

    /// The highest place for `count` pages within `bounds`.
    pub(super) fn find_room_in(&self, bounds: Range<Page>, count: u64) -> Option<Page> {
        let top = match bounds.end.0.saturating_sub(self.end_below(bounds.end).0) >= count {
            true => bounds.end,
            false => self.holes.highest(count, bounds.end)?,
        };
        top.0.checked_sub(count).map(Page).filter(|&start| start >= bounds.start)
    }

    /// The role for a new `mmap` at `base`.
    pub fn new_map(&self, base: Page) -> Role {
        let number = self.numbers.lowest_free();
        Role::Map { number, base }
    }

    /// The end of the last area that starts below `page`, or else the start of memory.
    fn end_below(&self, page: Page) -> Page {
        let below = self.areas.range(..page).next_back();
        below.map_or(Page(0), |(_, area)| area.pages.end)
    }

    /// Adds an area whose pages are free.
    pub(super) fn add_area(&mut self, area: Area) {
        let Range { start, end } = area.pages;
        let low = self.end_below(start);
        if let Some((&high, _)) = self.areas.range(end..).next() {
            self.holes.remove(low..high);
            self.holes.add(end..high);
        }
        self.holes.add(low..start);
        self.numbers.add(&area);
        self.areas.insert(start, area);
    }

    pub(super) fn remove_area(&mut self, start: Page) {
        let Some(area) = self.areas.remove(&start) else {
            return;
        };
        let (low, end) = (self.end_below(start), area.pages.end);
        self.holes.remove(low..start);
        if let Some((&high, _)) = self.areas.range(end..).next() {
            self.holes.remove(end..high);
            self.holes.add(low..high);
        }
        self.numbers.remove(&area);
    }

    /// Makes `page` the start of an area, if it is in one.
    pub(super) fn split(&mut self, page: Page) {
        if let Some((_, low)) = self.areas.range_mut(..page).next_back()
            && low.pages.end > page
        {
            let high =
                Area { pages: page..low.pages.end, first_index: low.index(page), ..low.clone() };
            low.pages.end = page;
            self.numbers.add(&high);
            self.areas.insert(page, high);
        }
    }

    /// Joins the area that starts at `page` to the one below, if nothing tells them apart.
    pub(super) fn join(&mut self, page: Page) {
        let mut pair = self.areas.range_mut(..=page).rev().map(|(_, area)| area);
        if let (Some(high), Some(low)) = (pair.next(), pair.next())
            && high.pages.start == page
            && low.role == high.role
            && low.continues_into(high)
        {
            low.pages.end = high.pages.end;
            self.numbers.remove(high);
            self.areas.remove(&page);
        }
    }

    fn library(&self, page: Page) -> Option<&Library> {
        self.libraries.iter().find(|library| library.pages().contains(&page))
    }

    /// The ELF file at `address`, and its own address for it.
    pub fn locate(&self, address: VirtAddr) -> Option<Location> {
        let library = self.library(address.page())?;
        Some(Location {
            object: Some(library.object),
            address: address.0.wrapping_sub(library.bias),
        })
    }

    /// The area in which a stack that began at `top` lies, if it has one to itself.
    fn stack_area(&self, top: VirtAddr) -> Option<(Page, &Area)> {
        let page = VirtAddr(top.0.wrapping_sub(1)).page();
        let area = self.area(page).filter(|_| self.library(page).is_none())?;
        matches!(area.role, Role::Stack | Role::Map { .. }).then_some((page, area))
    }

    /// The region of `page`, for the thread whose stack began at `stack`.
    pub fn region_of(&self, stack: VirtAddr, page: Page) -> Option<Region> {
        if self.stack_area(stack).is_some_and(|(_, area)| area.pages.contains(&page)) {
            return Some(Region::Stack);
        } else if let Some(library) = self.library(page) {
            return Some(Region::Image(library.object));
        }
        match self.area(page)?.role {
            Role::Image => None,
            Role::Heap => Some(Region::Heap),
            Role::Stack => Some(Region::MainStack),
            Role::Map { number, .. } => Some(Region::Map(number)),
        }
    }

    /// A page as every thread can name it: its region, and its distance from that region's base.
    pub fn name_page(&self, page: Page) -> Option<(Region, i64)> {
        let region = self.region_of(VirtAddr(0), page)?;
        let base = match self.area(page)?.role {
            Role::Map { base, .. } if matches!(region, Region::Map(_)) => base,
            _ => self.region(VirtAddr(0), region)?.0,
        };
        Some((region, page.0.wrapping_sub(base.0) as i64))
    }

    /// The pages among `pages` that have been touched.
    pub fn touched(&self, pages: Range<Page>) -> impl Iterator<Item = Page> {
        self.pages.range(pages).map(|(&page, _)| page)
    }

    /// A region's base and extent. A stack extends as far as it has been touched.
    pub fn region(&self, stack: VirtAddr, region: Region) -> Option<(Page, Range<Page>)> {
        match region {
            Region::Image(object) => {
                let library = self.libraries.iter().find(|library| library.object == object)?;
                Some((Page((library.bias as i64 >> PAGE_BITS) as u64), library.pages()))
            }
            Region::Heap => {
                let base = self.heap.start.page();
                Some((base, base..self.heap.end.page_above()))
            }
            Region::MainStack => self.region(self.main_stack, Region::Stack),
            Region::Stack => {
                let (base, area) = self.stack_area(stack)?;
                let touched =
                    || self.pages.range(area.pages.clone()).map(|(&page, _)| page).chain([base]);
                let (low, high) = (touched().next()?.min(base), touched().rev().take(2).max()?);
                Some((base, low..high + 1))
            }
            Region::Map(wanted) => {
                let part = |area: &Area| match area.role {
                    Role::Map { base, .. } if area.rights != Rights::NONE => {
                        Some((base, area.pages.clone()))
                    }
                    _ => None,
                };
                self.numbers
                    .starts(wanted)
                    .filter_map(|start| part(&self.areas[start]))
                    .reduce(|low, high| (low.0, low.1.start..high.1.end))
            }
        }
    }
}
