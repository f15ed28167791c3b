//! What the rest of the memory system asks of the mesh.

use super::errands::Task;
use super::post::Subject;
use super::{Mesh, Tiled};
use crate::address::{Access, PhysAddr, Rights, VirtAddr};
use crate::checker::Holder;
use crate::counters::Hardware::*;
use crate::interpreter::Trap;
use crate::memory::{Asker, LineAccess, Lookup, Memory, Name, Pieces, Span};

/// Errands that have come up, on their way to the agendas.
#[derive(Default)]
pub(crate) struct Errands(pub(super) Vec<(Task, Subject)>);

/// A load or a store that has been translated, and has not had all its lines yet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pending {
    /// What was asked for.
    request: (VirtAddr, u64, Access),
    span: Span,
    /// Up to 8 bytes lie in at most two lines.
    parts: [Option<LineAccess>; 2],
    /// What the tags made of the first of those.
    found: Option<Lookup>,
}

impl Memory {
    /// Runs `work` with the mesh at hand, on a machine that has one.
    #[inline]
    pub(crate) fn with_mesh<R>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut Mesh) -> R,
    ) -> Option<R> {
        let mut mesh = self.mesh.take()?;
        let outcome = work(self, &mut mesh);
        self.file_errands(&mut mesh);
        self.mesh = Some(mesh);
        Some(outcome)
    }

    fn add_errand(&mut self, asker: &Asker, name: Name, bytes: u64, task: Task) {
        let Name { key, line, address, .. } = name;
        self.errands
            .0
            .push((task, Subject { line, key, asker: *asker, address, bytes: bytes as u16 }));
        self.has_errands = true;
    }

    /// A read or a `write` of `size` bytes that no coherent cache keeps.
    pub(in crate::memory) fn pass_over_mesh(
        &mut self,
        asker: &Asker,
        name: Name,
        size: u64,
        write: bool,
    ) {
        self.add_errand(asker, name, size, Task::Pass { write, lines: 1 });
    }

    /// A fetch or a walk reads through a private L2.
    pub(in crate::memory) fn read_own_l2_over_mesh(&mut self, asker: &Asker, name: Name) {
        self.count(asker, L2Accesses);
        self.waited += self.config.latency.l2;
        self.l2_tick += 1;
        match self.cores[asker.core].outer().find(name.key) {
            Some(slot) => self.cores[asker.core].outer().touch(slot, self.l2_tick),
            None => self.add_errand(asker, name, 0, get(false, Rights::NONE, false)),
        }
    }

    /// The kernel empties a slot of a core's outer cache. Returns whether its line was dirty.
    pub(in crate::memory) fn evict_over_mesh(&mut self, asker: &Asker, holder: Holder) -> bool {
        self.with_mesh(|memory, mesh| memory.evict(mesh, asker, holder, false)).unwrap_or(false)
    }

    /// The kernel has emptied slots of the asker's L1D, and waits until their homes know.
    pub(crate) fn end_purge(&mut self, asker: &Asker) {
        self.abandon_miss(asker.core);
        if self.mesh.as_ref().is_some_and(|mesh| !mesh.controllers[asker.core].leaving.is_empty()) {
            self.add_errand(asker, Name::physical(0), 0, Task::Drain);
        }
    }

    /// The kernel changes what a core's L1D may hold. Real hardware would finish its miss first; here
    /// the line is dropped when it comes, and the access is made again.
    pub(crate) fn abandon_miss(&mut self, core: usize) {
        if let Some(mesh) = &mut self.mesh {
            mesh.pending[core] = None;
            if !self.config.private_l2 {
                mesh.abandon(core);
            }
        }
    }

    /// Whether a core has an access to go on with, whose pages the kernel has left as they were. If
    /// not, or if it is not `wanted`, any such access is forgotten.
    pub(crate) fn keep_pending(&mut self, core: usize, wanted: bool) -> bool {
        let pending = self.mesh.as_ref().and_then(|mesh| mesh.pending[core].as_ref());
        let holds = wanted && pending.is_some_and(|pending| self.still_holds(core, pending));
        self.mesh.iter_mut().filter(|_| !holds).for_each(|mesh| mesh.pending[core] = None);
        holds
    }

    /// Ends in [`Trap::Wait`] if a line must come first. Made again, the access goes on where it
    /// stopped.
    #[inline(never)]
    pub(in crate::memory) fn access_over_mesh(
        &mut self,
        asker: &Asker,
        request @ (address, size, access): (VirtAddr, u64, Access),
        reserves: bool,
    ) -> Result<Span, Trap> {
        let before = self.mesh.as_mut().and_then(|mesh| mesh.pending[asker.core].take());
        let mut pending = match before.filter(|pending| pending.request == request) {
            Some(pending) => pending,
            None => {
                let pieces = self.translate_access(asker, address, size, access)?;
                self.plan_access(request, pieces)
            }
        };
        while let Some(part) = pending.parts[0] {
            if self.take_part(asker, part, &mut pending.found, reserves) {
                (pending.parts, pending.found) = ([pending.parts[1], None], None);
            } else if !self.wait_here() {
                self.mesh.iter_mut().for_each(|mesh| mesh.pending[asker.core] = Some(pending));
                return Err(Trap::Wait);
            } else if self.mesh.as_ref().is_some_and(|mesh| mesh.stall.is_some()) {
                break;
            }
        }
        if access == Access::Write {
            let pieces = pending.span.0.into_iter().filter(|&(_, size)| size > 0);
            pieces.for_each(|(address, size)| self.overwrite(address, size as u64));
        }
        Ok(pending.span)
    }

    fn still_holds(&self, core: usize, pending: &Pending) -> bool {
        let ((address, _, access), [(first, head), (second, tail)]) =
            (pending.request, pending.span.0);
        let holds = |address: VirtAddr, at: PhysAddr| {
            let truth = self.truth(core, address.page());
            truth.is_some_and(|it| it.frame == at.frame() && it.rights.allow(access))
        };
        let rest = VirtAddr((address + head as u64).0 & self.config.xlen.mask());
        holds(address, first) && (tail == 0 || holds(rest, second))
    }

    fn plan_access(&self, request: (VirtAddr, u64, Access), pieces: Pieces) -> Pending {
        let (mut parts, mut count) = ([None; 2], 0);
        for (start, place, size) in pieces {
            for part in self.parts_of(start, size, request.2 == Access::Write, place) {
                parts[count] = Some(part);
                count += 1;
            }
        }
        Pending { request, span: Span::of(pieces), parts, found: None }
    }

    /// Makes the part of an access that lies in one line, or else asks for that line. Returns
    /// whether it is made.
    fn take_part(
        &mut self,
        asker: &Asker,
        part: LineAccess,
        earlier: &mut Option<Lookup>,
        reserves: bool,
    ) -> bool {
        let (core, line, exclusive) = (asker.core, part.line, part.write || reserves);
        let mut found = earlier.unwrap_or_else(|| {
            self.count(asker, L1dAccesses);
            let found = self.look_up_data(asker, part);
            self.sites.add(asker.site, L1dMisses, found.slot.is_none().into());
            found
        });
        let is_right =
            |memory: &Self, slot| memory.versions.held(Holder { core, slot }).is_of(line);
        if earlier.is_some() {
            let slot = self.cores[core].l1d.find(found.key).filter(|&slot| is_right(self, slot));
            // A hit whose line has been taken meanwhile is a miss after all.
            self.sites.add(asker.site, L1dMisses, (found.slot.is_some() && slot.is_none()).into());
            found.slot = slot;
        }
        let name = Name { key: found.key, line, region: Some(0), address: part.address };
        let outer = match self.config.private_l2 {
            true => self.cores[core].outer().find(line),
            false => found.slot,
        };
        let is_enough = |slot| !(exclusive && self.cores[core].outer().state(slot).is_shared());
        let is_ready = outer.is_some_and(is_enough)
            || found.slot.is_some_and(|slot| !is_right(self, slot)) && !self.config.write_through;
        if is_ready {
            self.use_line(asker, part, name, found);
            return true;
        }
        self.with_mesh(|memory, mesh| {
            if earlier.replace(found).is_some() {
                memory.count(asker, mesh.counters.of(Tiled::Retries));
            }
            if outer.is_none() {
                memory.make_way(mesh, asker, name.key);
            }
            memory.add_errand(asker, name, 0, get(exclusive, found.rights, found.slot.is_some()));
        });
        false
    }
}

fn get(write: bool, rights: Rights, has_hit: bool) -> Task {
    Task::Get { write, rights, has_hit, is_abandoned: false }
}
