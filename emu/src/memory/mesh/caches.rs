//! The controller of a core's outer cache: its one miss, its evicted lines, and its answers to others.
//! The protocol's table decides; this file keeps the cache's arrays in step with it, and counts.

use std::collections::VecDeque;

use super::errands::{Errand, Task};
use super::post::{Letter, Subject};
use super::{Mesh, Tiled};
use crate::address::VirtAddr;
use crate::cache::{self, Side};
use crate::checker::{self, Copy, Holder};
use crate::counters::Hardware::*;
use crate::memory::{Asker, Memory, Name, PrivateL2};
use crate::network::Class;
use crate::protocol::cache::{Action, Event, Line, State};
use crate::protocol::{Destination, Kind, Message};

/// A line that has left the array, until its home has answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leaving {
    pub subject: Subject,
    pub line: Line,
    /// Its `Put`, until a buffer is free for it.
    unsent: Option<(Destination, Message)>,
}

#[derive(Default)]
pub(super) struct Controller {
    /// The line that it has asked for. One that is being upgraded is in the array too.
    pub miss: Option<(Subject, Line)>,
    /// Oldest first.
    pub leaving: VecDeque<Leaving>,
}

/// Where a controller has a line's state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Miss,
    Leaving(usize),
    Array,
}

/// What the array shows of a state.
fn in_array(state: State) -> Option<cache::State> {
    match state {
        State::S | State::SM_AD => Some(cache::State::Shared),
        State::E => Some(cache::State::Exclusive),
        State::O | State::OM_AD => Some(cache::State::Owned),
        State::M => Some(cache::State::Modified),
        _ => None,
    }
}

impl Memory {
    /// The slot of a core's outer cache that has a line under its name.
    #[inline]
    pub(super) fn slot_of(&mut self, core: usize, key: u64, line: u64) -> Option<usize> {
        let slot = self.cores[core].outer().find(key);
        slot.filter(|&slot| self.versions.held(self.outer_holder(core, slot)).is_of(line))
    }

    fn line_in(&mut self, core: usize, slot: usize) -> Line {
        let state = match self.cores[core].outer().state(slot) {
            cache::State::Shared => State::S,
            cache::State::Exclusive => State::E,
            cache::State::Owned => State::O,
            cache::State::Modified => State::M,
        };
        Line {
            state,
            owed: 0,
            version: self.versions.held(self.outer_holder(core, slot)).version(),
        }
    }

    /// Asks for a line that an errand needs. Returns whether the cache has it already.
    pub(super) fn ask_for(&mut self, mesh: &mut Mesh, subject: &Subject, write: bool) -> bool {
        let (Subject { key, line, asker, .. }, core) = (subject, subject.asker.core);
        let slot = self.slot_of(core, *key, *line);
        let mut held = slot.map_or(Line::ABSENT, |slot| self.line_in(core, slot));
        let (mut step, event) = (mesh.take_step(), if write { Event::Store } else { Event::Load });
        if let Err(undefined) = held.take(&mesh.protocol.cache, core as u8, event, &mut step) {
            self.report_undefined(subject, format!("in cache {core}"), undefined);
        }
        let has_it = step.did(Action::Finish);
        if !has_it {
            mesh.controllers[core].miss = Some((*subject, held));
            mesh.send_all(core, 0, subject, &step);
            if slot.is_some() {
                self.count(asker, mesh.counters.of(Tiled::Upgrades));
            }
        }
        mesh.step = step;
        has_it
    }

    /// Empties a slot of an outer cache. Returns whether its line was dirty. A line that `is_late`
    /// has just come, so its address is at hand.
    pub(super) fn evict(
        &mut self,
        mesh: &mut Mesh,
        asker: &Asker,
        Holder { core, slot }: Holder,
        is_late: bool,
    ) -> bool {
        let Some(key) = self.cores[core].outer().key(slot) else { return false };
        let number = self.versions.held(self.outer_holder(core, slot)).line();
        let subject = Subject { line: number, key, asker: *asker, address: VirtAddr(0), bytes: 0 };
        if mesh.controllers[core].miss.is_some_and(|(miss, _)| miss.is_named(&subject)) {
            mesh.abandon(core);
            return false;
        }
        self.recall_from_l1(asker, core, slot, false);
        let (mut line, mut step) = (self.line_in(core, slot), mesh.take_step());
        let event = if mesh.design.put_shared { Event::Replace } else { Event::Drop };
        if let Err(undefined) = line.take(&mesh.protocol.cache, core as u8, event, &mut step) {
            self.report_undefined(&subject, format!("in cache {core}"), undefined);
        }
        let (unsent, is_dirty) = (step.sent.first().copied(), step.did(Action::SendPutM));
        mesh.step = step;
        match (is_dirty, self.config.private_l2) {
            (true, true) => self.count_in_l2(asker, PrivateL2::Writebacks),
            (true, false) => self.count(asker, L1dWritebacks),
            (false, _) => {}
        }
        if unsent.is_some() {
            self.count(asker, mesh.counters.of(Tiled::Puts));
            mesh.controllers[core].leaving.push_back(Leaving { subject, line, unsent });
            if !self.config.private_l2 && !is_late {
                // The home is found by the line's address, clean or not.
                self.before_write_back(asker, Holder { core, slot }, key);
            }
        }
        self.cores[core].outer().invalidate(slot);
        is_dirty
    }

    /// Frees a slot for a line that a core's outer cache does not have.
    pub(super) fn make_way(&mut self, mesh: &mut Mesh, asker: &Asker, key: u64) -> usize {
        let outer = self.cores[asker.core].outer();
        // A lookup by part of the tag can miss a line that is there.
        let slot = outer.find(key).unwrap_or_else(|| outer.victim(key));
        self.evict(mesh, asker, Holder { core: asker.core, slot }, false);
        slot
    }

    /// A message has come to the cache of `core`.
    pub(super) fn receive_in_cache(&mut self, mesh: &mut Mesh, core: usize, letter: &Letter) {
        let (Letter { message, subject, .. }, asker) = (letter, &letter.subject.asker);
        if matches!(message.kind, Kind::Copy | Kind::WriteAck) {
            return self.finish_errand(mesh, core);
        }
        let is_forward = message.kind.class() == Class::Forward;
        let slot = match message.kind {
            Kind::PutAck => None,
            _ => self.slot_of(core, subject.key, subject.line),
        };
        if is_forward {
            self.probe_for(core, letter, slot);
        }
        let controller = &mesh.controllers[core];
        let left = || controller.leaving.iter().position(|it| it.subject.is_named(subject));
        let (place, before) = match (controller.miss.filter(|it| it.0.is_named(subject)), left()) {
            (Some((_, line)), _) => (Place::Miss, line),
            (None, Some(index)) => (Place::Leaving(index), controller.leaving[index].line),
            _ => (Place::Array, slot.map_or(Line::ABSENT, |slot| self.line_in(core, slot))),
        };
        let (mut line, mut step) = (before, mesh.take_step());
        if let Err(undefined) = line.receive(&mesh.protocol.cache, *message, &mut step) {
            self.report_undefined(subject, format!("in cache {core}"), undefined);
        }
        let mut delay = mesh.design.cache_cycles;
        if step.sent.iter().any(|(_, it)| it.kind.has_line() || it.kind == Kind::Copy) {
            self.count(asker, Supplies);
            // Its next store must make a new version.
            self.cores[core].l1d.forbid_line(subject.line, true);
            delay = delay.max(if self.config.private_l2 { self.config.latency.l2.0 } else { 0 });
        }
        step.sent.iter().for_each(|&(_, message)| self.judge_copy(subject, message));
        mesh.send_all(core, delay, subject, &step);
        let is_finished = step.did(Action::Finish);
        mesh.step = step;
        if let Some(slot) = slot.filter(|_| is_forward && line.state != before.state) {
            self.change_for(core, letter, slot, in_array(line.state));
        }
        let controller = &mut mesh.controllers[core];
        match place {
            Place::Miss if is_finished => {
                controller.miss = None;
                self.take_in(mesh, core, slot, line);
                self.finish_errand(mesh, core);
            }
            Place::Miss => controller.miss.iter_mut().for_each(|miss| miss.1 = line),
            Place::Leaving(index) if line.state.is_leaving() => {
                controller.leaving[index].line = line
            }
            Place::Leaving(index) => {
                controller.leaving.remove(index);
                mesh.send_evictions(core);
                self.resume_errand(mesh, core);
            }
            Place::Array => {}
        }
    }

    /// Searches a cache's tags for a forward. `slot` is where the line truly is.
    fn probe_for(&mut self, core: usize, letter: &Letter, slot: Option<usize>) {
        let Subject { asker, key, line, .. } = &letter.subject;
        self.count(asker, Probes);
        self.count(asker, if slot.is_some() { SnoopHits } else { VainProbes });
        if asker.is_counted() {
            self.bus.ledger.forwarded(core, slot.is_some());
        }
        if let Some(slot) = slot.filter(|_| self.config.private_l2) {
            let kept = matches!(letter.message.kind, Kind::FwdGetS | Kind::FwdRead);
            self.recall_from_l1(asker, core, slot, kept);
        } else if !self.config.private_l2
            && self.snoop_tags(asker, core, *key).is_none()
            && slot.is_some()
        {
            let line = self.address_of(*line);
            let detail = format!("a request for line {line} did not find it in core {core}");
            self.accept(asker, VirtAddr(0), Some((checker::Kind::MissedSnoop, detail)));
        }
    }

    /// A forward has left a line in another `state`, or taken it away.
    fn change_for(
        &mut self,
        core: usize,
        letter: &Letter,
        slot: usize,
        state: Option<cache::State>,
    ) {
        let Subject { asker, key, line, .. } = &letter.subject;
        self.count(asker, if state.is_some() { Downgrades } else { Invalidations });
        match state {
            Some(state) => self.cores[core].outer().set_state(slot, state),
            None => self.cores[core].outer().invalidate(slot),
        }
        if let Some(contention) = &mut self.bus.contention
            && matches!(letter.message.kind, Kind::Inv | Kind::FwdGetM)
        {
            let address = letter.subject.address;
            contention.lost(
                asker,
                Name { key: *key, line: *line, region: None, address },
                1 << core,
            );
        }
    }

    /// Puts the line of a miss that is over into the array, in `slot` if it is there still.
    fn take_in(&mut self, mesh: &mut Mesh, core: usize, slot: Option<usize>, line: Line) {
        let Some(&Errand { subject, task, .. }) = mesh.agendas[core].errands.front() else {
            return;
        };
        let (Task::Get { rights, has_hit, is_abandoned, .. }, asker) = (task, &subject.asker)
        else {
            return;
        };
        let state = in_array(line.state).unwrap_or(cache::State::Shared);
        let slot = slot.unwrap_or_else(|| {
            let slot = self.make_way(mesh, asker, subject.key);
            self.cores[core].outer().fill(slot, subject.key, state);
            if self.config.private_l2 {
                self.count(asker, L2Misses);
                self.count_in_l2(asker, PrivateL2::Fills);
                self.l2_tick += 1;
                self.cores[core].outer().touch(slot, self.l2_tick);
            } else {
                self.count(asker, L1dFills);
                // An upgrade that has lost its copy on the way is a miss after all.
                self.sites.add(asker.site, L1dMisses, has_hit.into());
                *self.cores[core].l1d.rights(slot) = rights;
                self.presence.filled(subject.key, core, &self.cores);
                self.note_fill(core, Side::L1d, slot, subject.line);
                let tick = self.cores[core].next_tick();
                self.cores[core].l1d.touch(slot, tick);
            }
            slot
        });
        self.cores[core].outer().set_state(slot, state);
        self.versions.fill(self.outer_holder(core, slot), Copy::new(subject.line, line.version));
        if is_abandoned {
            self.evict(mesh, asker, Holder { core, slot }, true);
        }
        mesh.send_evictions(core);
    }
}

impl Mesh {
    /// Sends the `Put` of each evicted line that has a buffer.
    #[inline]
    pub(super) fn send_evictions(&mut self, core: usize) {
        for index in 0..self.design.eviction_buffers.min(self.controllers[core].leaving.len()) {
            let leaving = &mut self.controllers[core].leaving[index];
            if let Some(put) = leaving.unsent.take() {
                let subject = leaving.subject;
                self.send(core, 0, &subject, put);
            }
        }
    }
}
