//! Memory that outlives any one mapping: files, and anonymous shared memory.
//!
//! All mappings of a file share one object, so text frames are shared between processes and
//! shared mappings see each other's stores. An object lasts while it has an [`ObjectRef`].

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use frugal_emu::address::{PAGE_SIZE, Page, Rights};

use super::bodies::{BodyId, Whereabouts};
use super::{Area, Editor, Vm};
use crate::event::{Cause, Event, SpaceId};

/// Identifies a file for as long as it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileId(pub u64);

/// A file that can be mapped or executed.
pub(crate) trait Backing: std::any::Any {
    fn id(&self) -> FileId;
    /// Its path as the guest knows it.
    fn path(&self) -> Vec<u8>;
    fn size(&self) -> u64;
    /// Changes whenever the guest writes or truncates it.
    fn version(&self) -> u64;
    /// Reads what there is at `offset`, and leaves the rest of `into` alone.
    fn read_at(&self, offset: u64, into: &mut [u8]);
    /// Writes within the file's size.
    fn write_at(&self, offset: u64, bytes: &[u8]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId(pub u64);

/// What an object is.
pub(crate) struct Identity {
    pub id: ObjectId,
    pub name: String,
    pub file: Option<Rc<dyn Backing>>,
    /// The size of an object that has no file.
    size: u64,
}

impl Identity {
    /// Pages from here on are past its end.
    pub fn pages(&self) -> u64 {
        self.file.as_ref().map_or(self.size, |file| file.size()).div_ceil(PAGE_SIZE)
    }
}

/// Keeps an object alive.
pub(crate) type ObjectRef = Rc<Identity>;

pub(super) struct Object {
    identity: Weak<Identity>,
    pub file: Option<Rc<dyn Backing>>,
    pub bodies: BTreeMap<u64, BodyId>,
}

#[derive(Default)]
pub(super) struct Objects {
    pub all: BTreeMap<ObjectId, Object>,
    by_file: BTreeMap<FileId, ObjectId>,
    next: u64,
}

impl Objects {
    fn create(&mut self, name: String, file: Option<Rc<dyn Backing>>, size: u64) -> ObjectRef {
        self.next += 1;
        let id = ObjectId(self.next);
        let identity = Rc::new(Identity { id, name, file: file.clone(), size });
        let object = Object { identity: Rc::downgrade(&identity), file, bodies: BTreeMap::new() };
        self.all.insert(id, object);
        identity
    }

    fn of_file(&mut self, file: FileId) -> Option<&mut Object> {
        self.all.get_mut(self.by_file.get(&file)?)
    }
}

impl Vm {
    /// `size` bytes of zeros that can be mapped shared.
    pub fn anonymous_object(&mut self, name: &str, size: u64) -> ObjectRef {
        self.objects.create(name.to_owned(), None, size)
    }

    /// The one object of a file.
    pub fn file_object(&mut self, file: Rc<dyn Backing>) -> ObjectRef {
        let id = file.id();
        if let Some(known) = self.objects.of_file(id).and_then(|object| object.identity.upgrade()) {
            return known;
        }
        let name = String::from_utf8_lossy(&file.path()).into_owned();
        let object = self.objects.create(name, Some(file), 0);
        self.objects.by_file.insert(id, object.id);
        object
    }
}

impl Editor<'_> {
    /// The body at page `index` of an object.
    pub(super) fn body_in(&mut self, id: ObjectId, index: u64) -> BodyId {
        let Vm { objects, bodies, .. } = &mut *self.vm;
        let object = objects.all.get_mut(&id).expect("a mapped object is alive");
        *object.bodies.entry(index).or_insert_with(|| bodies.create(Some((id, index))))
    }

    /// The file that a body comes from, and its offset there.
    pub(super) fn origin(&self, body: BodyId) -> Option<(Rc<dyn Backing>, u64)> {
        let (object, index) = self.vm.bodies[body].owner?;
        Some((self.vm.objects.all[&object].file.clone()?, index * PAGE_SIZE))
    }

    /// What a load from each byte of a page would give, whatever its rights. This only looks.
    pub fn peek_page(&self, space: SpaceId, page: Page) -> Option<Vec<u8>> {
        let area = self.vm[space].area(page)?;
        let source = area.object.as_ref().map(|object| (object, area.index(page)));
        let shared = || {
            let (object, index) = source?;
            self.vm.objects.all[&object.id].bodies.get(&index)
        };
        let body = self.vm[space].pages.get(&page).or_else(shared).copied();
        let origin = match body.map(|body| (body, &self.vm.bodies[body].whereabouts)) {
            Some((_, Whereabouts::Resident(frame))) => {
                return Some(self.chip.machine.peek(frame.base(), PAGE_SIZE as usize).to_vec());
            }
            Some((_, Whereabouts::Swapped(bytes))) => return Some(bytes.to_vec()),
            Some((body, Whereabouts::Origin)) => self.origin(body),
            None if source.is_some_and(|(object, index)| index >= object.pages()) => return None,
            None => {
                source.and_then(|(object, index)| Some((object.file.clone()?, index * PAGE_SIZE)))
            }
        };
        let mut bytes = vec![0; PAGE_SIZE as usize];
        origin.inspect(|(file, offset)| file.read_at(*offset, &mut bytes));
        Some(bytes)
    }

    /// Writes a dirty body to its file, if it has one, and makes the next store fault again.
    pub(super) fn write_back(&mut self, body: BodyId) {
        let (Some((file, offset)), Some(frame)) = (self.origin(body), self.vm.bodies[body].frame())
        else {
            return;
        };
        if std::mem::take(&mut self.vm.bodies[body].dirty) {
            let size = file.size().saturating_sub(offset).min(PAGE_SIZE);
            file.write_at(offset, self.chip.machine.read(self.job, frame.base(), size as usize));
            for (space, page) in self.vm.bodies[body].mappers.clone() {
                self.restrict(space, page);
            }
        }
    }

    fn bodies_of(&mut self, file: FileId, pages: std::ops::Range<u64>) -> Vec<(u64, BodyId)> {
        let object = self.vm.objects.of_file(file).filter(|_| !pages.is_empty());
        let held = object.into_iter().flat_map(|object| object.bodies.range(pages.clone()));
        held.map(|(&index, &body)| (index, body)).collect()
    }

    /// Brings `size` bytes of a file up to date with its shared mappings, before they are read.
    pub fn sync_file(&mut self, file: FileId, offset: u64, size: u64) {
        let pages = offset / PAGE_SIZE..offset.saturating_add(size).div_ceil(PAGE_SIZE);
        for (_, body) in self.bodies_of(file, pages) {
            self.write_back(body);
        }
    }

    /// Shows a file's mappings the `bytes` that have been written to it at `offset`.
    pub fn file_written(&mut self, file: FileId, offset: u64, bytes: &[u8]) {
        let end = offset.saturating_add(bytes.len() as u64);
        for (index, body) in self.bodies_of(file, offset / PAGE_SIZE..end.div_ceil(PAGE_SIZE)) {
            if let Some(frame) = self.vm.bodies[body].frame() {
                let (mappers, unmarked) =
                    (self.vm.bodies[body].mappers.clone(), !self.vm.bodies[body].shared);
                for (space, page) in mappers.into_iter().filter(|_| unmarked) {
                    self.because(Cause::KernelWrite, |memory| {
                        memory.announce(space, page, Rights::NONE)
                    });
                }
                let start = offset.max(index * PAGE_SIZE);
                let size = (end - start).min(PAGE_SIZE - start % PAGE_SIZE) as usize;
                let to = self.chip.machine.write(self.job, frame.base() + start % PAGE_SIZE, size);
                to.copy_from_slice(&bytes[(start - offset) as usize..][..size]);
            }
        }
    }

    /// Forgets what a file's mappings have stored in its last page, past its `size`.
    pub fn clear_tail(&mut self, file: FileId, size: u64) {
        let tail = (PAGE_SIZE - size % PAGE_SIZE) % PAGE_SIZE;
        self.file_written(file, size, &[0; PAGE_SIZE as usize][..tail as usize]);
    }

    /// Drops what private mappings hold of a file from its page `first` on.
    fn discard_copies(&mut self, file: FileId, first: u64) {
        let Some(&id) = self.vm.objects.by_file.get(&file) else {
            return;
        };
        let is_copy =
            |area: &&Area| !area.shared && area.object.as_ref().is_some_and(|it| it.id == id);
        let mut beyond = Vec::new();
        for (&space, layout) in &self.vm.spaces {
            for area in layout.areas().filter(is_copy) {
                let start = area.pages.start + first.saturating_sub(area.first_index);
                beyond.push((space, start.min(area.pages.end)..area.pages.end));
            }
        }
        for (space, pages) in beyond {
            self.discard(space, pages);
        }
    }

    /// Takes from a file's mappings all that lay beyond its new `size`.
    pub fn file_truncated(&mut self, file: FileId, size: u64) {
        self.clear_tail(file, size);
        self.discard_copies(file, size.div_ceil(PAGE_SIZE));
        for (index, body) in self.bodies_of(file, size.div_ceil(PAGE_SIZE)..u64::MAX) {
            for (space, page) in self.vm.bodies[body].mappers.clone() {
                self.release_page(space, page);
            }
            if let Some(object) = self.vm.objects.of_file(file) {
                object.bodies.remove(&index);
            }
            self.destroy(body);
        }
    }

    /// Frees the objects that nothing refers to any more.
    pub fn collect_objects(&mut self) {
        let unused =
            self.vm.objects.all.iter().filter(|(_, object)| object.identity.strong_count() == 0);
        for id in unused.map(|(&id, _)| id).collect::<Vec<_>>() {
            for body in self.vm.objects.all[&id].bodies.values().copied().collect::<Vec<_>>() {
                self.write_back(body);
                self.destroy(body);
            }
            self.vm.objects.all.remove(&id);
            self.vm.objects.by_file.retain(|_, object| *object != id);
        }
    }

    /// Frees a body that nothing holds.
    pub(super) fn destroy(&mut self, body: BodyId) {
        if let Whereabouts::Swapped(_) = self.vacate(body) {
            self.vm.swap.used -= 1;
        }
        self.vm.bodies.remove(body);
    }

    /// Sends a body back to its origin, freeing any frame. Returns where it was.
    pub(super) fn vacate(&mut self, body: BodyId) -> Whereabouts {
        let whereabouts = std::mem::take(&mut self.vm.bodies[body].whereabouts);
        if let Whereabouts::Resident(frame) = whereabouts {
            if self.vm.bodies[body].code.take().is_some() {
                self.vm.bodies.stale_code.insert(frame);
                self.chip.machine.label_frame(frame, None);
            }
            self.vm.bodies.set_pin(body, None);
            self.vm.bodies.resident.remove(&frame);
            self.vm.frames.release(frame);
            self.chip.machine.retire_contended_lines(frame);
            self.emit(Event::FrameFreed { frame });
        }
        whereabouts
    }
}
