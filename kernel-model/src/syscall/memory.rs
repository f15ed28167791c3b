//! `brk`, `mmap` and their relatives.

use std::ops::Range;

use frugal_emu::address::{Access, PAGE_SIZE, Page, Rights, VirtAddr};
use frugal_emu::isa::Xlen;

use super::{Call, Entry, Reply, calls};
use crate::errno::*;
use crate::memory::{Area, Inheritance, Library, ObjectRef, Role, user_limit, window};
use crate::task::Resource;

pub(super) const CALLS: &[Entry] = calls![
    214 => brk,
    215 => munmap,
    216 => mremap,
    222 => mmap,
    226 => mprotect,
    227 => msync,
    228 => lock,
    229 => lock,
    230 => lock_all,
    231 => lock_all,
    232 => mincore,
    233 => madvise,
    259 => flush_icache,
    283 => membarrier,
    284 => lock,
];

const MAP_SHARED: u32 = 1;
const MAP_PRIVATE: u32 = 2;
const MAP_TYPE: u32 = 0xf;
const MAP_FIXED: u32 = 0x10;
const MAP_ANONYMOUS: u32 = 0x20;
const MAP_NORESERVE: u32 = 0x4000;
const MAP_POPULATE: u32 = 0x8000;
const MAP_HUGETLB: u32 = 0x4_0000;
const MAP_FIXED_NOREPLACE: u32 = 0x10_0000;
/// Linux's default `vm.max_map_count` and `vm.mmap_min_addr`.
const MOST_AREAS: usize = 65530;
const LOWEST_FIXED: Page = Page(1);

impl Call<'_> {
    /// The pages of `size` bytes from an aligned `start`, which must lie in user memory.
    fn pages(&self, start: VirtAddr, size: u64, outside: Errno) -> Result<Range<Page>, Errno> {
        let end = start.0.checked_add(size).filter(|&end| end <= user_limit(self.xlen).0);
        match start.offset() {
            0 => Ok(start.page()..VirtAddr(end.ok_or(outside)?).page_above()),
            _ => Err(EINVAL),
        }
    }

    fn mapped_pages(&self, start: VirtAddr, size: u64) -> Result<Range<Page>, Errno> {
        let pages = self.pages(start, size, ENOMEM)?;
        self.kernel.vm[self.space].is_mapped(pages.clone()).then_some(pages).ok_or(ENOMEM)
    }

    /// Linux's heuristic: refuse only what could never fit.
    pub fn could_hold(&self, size: u64) -> bool {
        let usage = self.kernel.vm.usage();
        size.div_ceil(PAGE_SIZE) <= usage.frames + usage.swap
    }

    /// Whether a limit allows `size` bytes besides the areas that count towards it.
    fn is_within(&self, resource: Resource, size: u64, counts: fn(&&Area) -> bool) -> bool {
        let limit = self.kernel.processes[&self.pid].limits.soft(resource);
        let areas = self.kernel.vm[self.space].areas().filter(counts);
        limit == u64::MAX || areas.map(Area::bytes).fold(size, u64::saturating_add) <= limit
    }

    /// Refuses `size` more bytes of address space beyond `RLIMIT_AS`, or one area too many.
    fn check_growth(&self, size: u64) -> Result<(), Errno> {
        let has_room = self.kernel.vm[self.space].areas().len() < MOST_AREAS;
        (has_room && self.is_within(Resource::AddressSpace, size, |area| area.role != Role::Stack))
            .then_some(())
            .ok_or(ENOMEM)
    }

    /// Whether `RLIMIT_DATA` allows `size` more bytes that are private and writable.
    fn may_add_data(&self, size: u64) -> bool {
        self.is_within(Resource::Data, size, |area| {
            !area.shared && area.rights.allow(Access::Write) && area.role != Role::Stack
        })
    }

    /// Free pages for `size` bytes: at `hint` if there is room there. A shared mapping gives the
    /// page of its object that it starts with.
    pub fn room_for(
        &mut self,
        hint: VirtAddr,
        size: u64,
        shared: Option<u64>,
    ) -> Result<Range<Page>, Errno> {
        self.check_growth(size)?;
        let layout = &self.kernel.vm[self.space];
        let hinted = self.pages(hint.page().base(), size, ENOMEM).ok();
        let hinted =
            hinted.filter(|pages| pages.start >= Page(0x10) && layout.is_free(pages.clone()));
        let count = size.div_ceil(PAGE_SIZE);
        hinted
            .or_else(|| layout.find_shared_room(self.kernel.config(), shared?, count))
            .or_else(|| layout.find_room(count).map(|start| start..start + count))
            .ok_or(ENOMEM)
    }

    /// The pages for a mapping that must be at `start`.
    pub fn fixed_room(&mut self, start: VirtAddr, size: u64) -> Result<Range<Page>, Errno> {
        self.check_growth(0)?;
        Some(self.pages(start, size, ENOMEM)?)
            .filter(|pages| pages.start >= LOWEST_FIXED)
            .ok_or(EPERM)
    }
}

fn brk(call: &mut Call, wanted: VirtAddr) -> Reply {
    let (space, heap) = (call.space, call.kernel.vm[call.space].heap.clone());
    let (old, new) = (heap.end.page_above(), wanted.page_above());
    let fits = |call: &mut Call| {
        let layout = &call.kernel.vm[space];
        new < layout.ceiling
            && layout.is_free(old..new + 1)
            && call.could_hold(wanted.0 - heap.end.0)
            && call.may_add_data(wanted.0 - heap.end.0)
            && call.check_growth(wanted.0 - heap.end.0).is_ok()
    };
    if wanted < heap.start || new > old && !fits(call) {
        return Ok(heap.end.0);
    }
    call.kernel.vm[space].heap.end = wanted;
    if new > old {
        call.memory().map(space, Area::anonymous(old..new, Rights::WRITE, Role::Heap));
    } else if new < old {
        call.memory().unmap(space, new..old);
    }
    Ok(wanted.0)
}

fn mmap(
    call: &mut Call,
    start: VirtAddr,
    size: u64,
    protection: u32,
    flags: u32,
    fd: i32,
    offset: u64,
) -> Reply {
    // RV32 has `mmap2`, whose offset is in pages.
    let offset = if call.xlen == Xlen::Rv32 { offset * PAGE_SIZE } else { offset };
    let (space, rights) = (call.space, Rights::from_bits(protection.into()));
    let shared = flags & MAP_TYPE != MAP_PRIVATE;
    if size == 0
        || !offset.is_multiple_of(PAGE_SIZE)
        || !(MAP_SHARED..=3).contains(&(flags & MAP_TYPE))
    {
        return Err(EINVAL.into());
    }
    let (file, writable) = match flags & MAP_ANONYMOUS {
        0 => call.thread().descriptors.borrow().mappable(fd)?,
        _ => (None, true),
    };
    let (writes, may_write) = (rights.allow(Access::Write), writable || !shared);
    let needs_memory = if shared { file.is_none() } else { writes };
    if writes && !may_write {
        return Err(EACCES.into());
    } else if file.is_some() && offset.checked_add(size).is_none_or(|end| end > i64::MAX as u64) {
        return Err(EOVERFLOW.into());
    } else if flags & MAP_HUGETLB != 0
        || writes && !shared && flags & MAP_FIXED == 0 && !call.may_add_data(size)
        || needs_memory && flags & MAP_NORESERVE == 0 && !call.could_hold(size)
    {
        return Err(ENOMEM.into());
    }
    let pages = match flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) {
        0 => call.room_for(start, size, shared.then_some(offset / PAGE_SIZE))?,
        _ => call.fixed_room(start, size)?,
    };
    if flags & MAP_FIXED_NOREPLACE != 0 && !call.kernel.vm[space].is_free(pages.clone()) {
        return Err(EEXIST.into());
    }
    let vm = &mut call.kernel.vm;
    let (object, first_index) = match file {
        Some(file) => (Some(vm.file_object(file)), offset / PAGE_SIZE),
        None => (shared.then(|| vm.anonymous_object("anonymous", size)), 0),
    };
    let role = vm[space].new_map(pages.start);
    let area = Area {
        shared,
        may_write,
        object: object.clone(),
        first_index,
        ..Area::anonymous(pages.clone(), rights, role)
    };
    call.memory().map(space, area);
    if let Some(object) = object.filter(|_| rights.allow(Access::Fetch)) {
        recognise_library(call, &object, pages.start, offset);
    }
    if flags & MAP_POPULATE != 0 {
        let access = if writes && !shared { Access::Write } else { Access::Read };
        populate(call, pages.clone(), access).ok();
    }
    Ok(pages.start.base().0)
}

fn populate(call: &mut Call, pages: Range<Page>, access: Access) -> Result<(), Errno> {
    let space = call.space;
    for page in (pages.start.0..pages.end.0).map(Page) {
        call.memory().resolve(space, page.base(), access)?;
    }
    Ok(())
}

/// An executable mapping of an ELF file's code is a library being loaded.
fn recognise_library(call: &mut Call, object: &ObjectRef, start: Page, offset: u64) -> Option<()> {
    let image = call.kernel.images.read(object.file.as_deref()?).ok()?;
    let page_of = |offset: u64| offset / PAGE_SIZE * PAGE_SIZE;
    let mut segments =
        image.segments.iter().filter(|segment| page_of(segment.file.start) == offset);
    let segment = segments.find(|segment| segment.rights.allow(Access::Fetch))?;
    let bias = start.base().0.wrapping_sub(page_of(segment.address));
    let (space, object) = (call.space, call.kernel.images.number(&image));
    call.memory()
        .add_library(space, Library { object, image, bias, anchor: start, altered: false });
    Some(())
}

fn munmap(call: &mut Call, start: VirtAddr, size: u64) -> Reply {
    let (space, pages) = (call.space, call.pages(start, size, EINVAL)?);
    if size == 0 {
        return Err(EINVAL.into());
    }
    call.memory().unmap(space, pages);
    Ok(0)
}

fn mprotect(call: &mut Call, start: VirtAddr, size: u64, protection: u32) -> Reply {
    const GROWS_DOWN: u32 = 0x0100_0000;
    if protection & !(0xf | GROWS_DOWN) != 0 {
        return Err(EINVAL.into());
    }
    let (space, rights, mut pages) =
        (call.space, Rights::from_bits(protection.into()), call.mapped_pages(start, size)?);
    call.check_growth(0)?;
    let layout = &call.kernel.vm[space];
    if rights.allow(Access::Write) && layout.areas_in(pages.clone()).any(|area| !area.may_write) {
        return Err(EACCES.into());
    } else if protection & GROWS_DOWN != 0 {
        pages.start = layout
            .area(pages.start)
            .filter(|area| area.role == Role::Stack)
            .ok_or(EINVAL)?
            .pages
            .start;
    }
    if !pages.is_empty() {
        call.memory().protect(space, pages, rights);
    }
    Ok(0)
}

fn mremap(
    call: &mut Call,
    start: VirtAddr,
    old_size: u64,
    new_size: u64,
    flags: u32,
    target: VirtAddr,
) -> Reply {
    const MAY_MOVE: u32 = 1;
    const FIXED: u32 = 2;
    let (space, old) = (call.space, call.pages(start, old_size, EFAULT)?);
    if new_size == 0 || new_size > user_limit(call.xlen).0 || !matches!(flags, 0 | MAY_MOVE | 3) {
        return Err(EINVAL.into());
    }
    let area = call.kernel.vm[space].area(old.start).ok_or(EFAULT)?.clone();
    let end = old.start + new_size.div_ceil(PAGE_SIZE);
    if end <= old.end && flags & FIXED == 0 {
        call.memory().unmap(space, end..old.end);
        return Ok(start.0);
    }
    let kept = old.start..old.end.min(end);
    let growth = new_size.saturating_sub(old_size);
    if !call.kernel.vm[space].is_uniform(kept.clone()) {
        return Err(EFAULT.into());
    } else if old.is_empty() && !area.shared {
        return Err(EINVAL.into());
    } else if area.rights.allow(Access::Write)
        && !area.shared
        && !(call.could_hold(growth) && call.may_add_data(growth))
    {
        return Err(ENOMEM.into());
    }
    call.check_growth(growth)?;
    let layout = &call.kernel.vm[space];
    let window = window(call.xlen).pages;
    let ceiling = if window.contains(&old.start) { window.end } else { layout.ceiling };
    if flags & FIXED == 0 && end <= ceiling && layout.is_free(old.end..end) {
        call.memory()
            .map(space, Area { pages: old.end..end, first_index: area.index(old.end), ..area });
        return Ok(start.0);
    }
    let new = match flags {
        0 => return Err(ENOMEM.into()),
        MAY_MOVE => {
            call.room_for(VirtAddr(0), new_size, area.shared.then(|| area.index(old.start)))?
        }
        _ => call.fixed_room(target, new_size)?,
    };
    if new.start < old.end && old.start < new.end {
        return Err(EINVAL.into());
    }
    let mut memory = call.memory();
    memory.unmap(space, kept.end..old.end);
    memory.move_area(space, kept, new.clone());
    Ok(new.start.base().0)
}

fn msync(call: &mut Call, start: VirtAddr, size: u64, flags: u32) -> Reply {
    // MS_ASYNC and MS_SYNC exclude each other.
    if flags > 7 || flags & 5 == 5 {
        return Err(EINVAL.into());
    }
    let (space, pages) = (call.space, call.mapped_pages(start, size)?);
    call.memory().sync(space, pages);
    Ok(0)
}

fn madvise(call: &mut Call, start: VirtAddr, size: u64, advice: u32) -> Reply {
    const DONT_NEED: u32 = 4;
    const DONT_FORK: u32 = 10;
    const DO_FORK: u32 = 11;
    const WIPE_ON_FORK: u32 = 18;
    const KEEP_ON_FORK: u32 = 19;
    const POPULATE_READ: u32 = 22;
    const POPULATE_WRITE: u32 = 23;
    let (space, pages) = (call.space, call.mapped_pages(start, size)?);
    let is_anonymous =
        call.kernel.vm[space].areas_in(pages.clone()).all(|area| area.object.is_none());
    let mut inherit = |inheritance| {
        call.check_growth(0)
            .map(|()| call.memory().set_inheritance(space, pages.clone(), inheritance))
    };
    match advice {
        DONT_FORK => inherit(Inheritance::Nothing)?,
        WIPE_ON_FORK if is_anonymous => inherit(Inheritance::Zeros)?,
        DO_FORK | KEEP_ON_FORK => inherit(Inheritance::Contents)?,
        DONT_NEED => call.memory().discard(space, pages),
        POPULATE_READ => populate(call, pages, Access::Read)?,
        POPULATE_WRITE => populate(call, pages, Access::Write)?,
        // Hints about access, MADV_FREE, merging, huge pages, core dumps and cold pages may all
        // be ignored. The rest change what a program sees, so they are refused.
        0..=3 | 8 | 12..=17 | 20 | 21 => {}
        _ => return Err(EINVAL.into()),
    }
    Ok(0)
}

fn mincore(call: &mut Call, start: VirtAddr, size: u64, vector: VirtAddr) -> Reply {
    let (space, pages) = (call.space, call.mapped_pages(start, size)?);
    let resident: Vec<u8> = (pages.start.0..pages.end.0)
        .map(|page| call.kernel.vm.frame_of(space, Page(page)).is_some().into())
        .collect();
    call.write(vector, &resident)?;
    Ok(0)
}

/// Locking is accepted and has no effect: a locked page may still be evicted.
fn lock(call: &mut Call, start: VirtAddr, size: u64) -> Reply {
    call.mapped_pages(start.page().base(), size.saturating_add(start.offset()))?;
    Ok(0)
}

fn lock_all(_: &mut Call) -> Reply {
    Ok(0)
}

fn flush_icache(call: &mut Call, _start: VirtAddr, _end: VirtAddr, flags: u64) -> Reply {
    let cores = match flags {
        0 => call.kernel.vm[call.space].cores,
        1 => 1 << call.job.core,
        _ => return Err(EINVAL.into()),
    };
    call.memory().fence_fetches(cores);
    Ok(0)
}

/// Memory is sequentially consistent, so every barrier has already happened.
fn membarrier(_: &mut Call, command: u32) -> Reply {
    const SUPPORTED: u32 = 0x1f;
    match command {
        0 => Ok(SUPPORTED.into()),
        _ if command.is_power_of_two() && command & SUPPORTED != 0 => Ok(0),
        _ => Err(EINVAL.into()),
    }
}
