//! What each core waits for. It has one request out at a time, and its clock gains each one's time.
//!
//! An instruction waits for its own line before it has any effect. A fetch, a walk and the kernel's
//! work cannot be held up in the middle, so they go on, and the core waits for them afterwards.

use std::collections::VecDeque;

use super::post::{Due, Subject};
use super::{Mesh, Tiled};
use crate::address::Rights;
use crate::cores_in;
use crate::counters::Hardware;
use crate::memory::Memory;
use crate::protocol::{Destination, Kind, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Task {
    /// A line for the outer cache, for an access that `has_hit` if it wants only to upgrade. One that
    /// `is_abandoned` leaves again as soon as it has come.
    Get { write: bool, rights: Rights, has_hit: bool, is_abandoned: bool },
    /// So many lines in a row, past the caches.
    Pass { write: bool, lines: u32 },
    /// Every evicted line to reach its home.
    Drain,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Errand {
    pub task: Task,
    pub subject: Subject,
    /// The core's tick when it came up, less what the core had gained by then.
    pub base: u64,
}

/// How far a core's first errand has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    /// It has none, or has not been given the time.
    #[default]
    Idle,
    Booked,
    /// It waits for evicted lines to reach their homes.
    Held,
    Asked,
}

#[derive(Default)]
pub(super) struct Agenda {
    pub errands: VecDeque<Errand>,
    /// How many of them have a `base`.
    dated: usize,
    pub stage: Stage,
    /// When the first began.
    pub began: u64,
    /// All that its clock has gained by waiting, and the part that the clock does not show yet.
    gained: u64,
    pub unsettled: u64,
    /// Cycles that it has slept through with errands out, and so need not wait again.
    pub slept: u64,
}

impl Mesh {
    /// Dates each core's new errands by its present `tick`, and starts the first.
    pub(super) fn launch(&mut self, tick: impl Fn(usize) -> u64) {
        for core in cores_in(std::mem::take(&mut self.undated)) {
            let agenda = &mut self.agendas[core];
            let base = (tick(core) + agenda.unsettled).wrapping_sub(agenda.gained);
            agenda.errands.range_mut(agenda.dated..).for_each(|errand| errand.base = base);
            agenda.dated = agenda.errands.len();
            self.book_errand(core);
        }
    }

    fn book_errand(&mut self, core: usize) {
        let agenda = &mut self.agendas[core];
        if let (Stage::Idle, Some(first)) = (agenda.stage, agenda.errands.front()) {
            // One that came up while another was being run has no date.
            let wanted = if agenda.dated > 0 { first.base.wrapping_add(agenda.gained) } else { 0 };
            agenda.began = if self.overlaps { wanted.max(self.post.now) } else { self.post.now };
            agenda.stage = Stage::Booked;
            self.post.book(agenda.began, Due::Errand(core as u8));
        }
    }

    /// The kernel is changing a core's L1D, so what that has asked for must not stay in it.
    pub(super) fn abandon(&mut self, core: usize) {
        for errand in &mut self.agendas[core].errands {
            if let Task::Get { is_abandoned, .. } = &mut errand.task {
                *is_abandoned = true;
            }
        }
    }
}

impl Memory {
    /// Moves the errands that have come up to their cores' agendas.
    pub(super) fn file_errands(&mut self, mesh: &mut Mesh) {
        for (task, subject) in self.errands.0.drain(..) {
            let agenda = &mut mesh.agendas[subject.asker.core];
            mesh.waiting |= 1 << subject.asker.core;
            mesh.undated |= 1 << subject.asker.core;
            let is_new =
                agenda.errands.len() > agenda.dated.max((agenda.stage != Stage::Idle).into());
            if let Some(last) = agenda.errands.back_mut().filter(|_| is_new)
                && let Task::Pass { write, lines } = &mut last.task
                && task == (Task::Pass { write: *write, lines: 1 })
                && (last.subject.line + u64::from(*lines), last.subject.key + u64::from(*lines))
                    == (subject.line, subject.key)
                && (last.subject.bytes, last.subject.asker.site)
                    == (subject.bytes, subject.asker.site)
            {
                *lines += 1;
            } else {
                agenda.errands.push_back(Errand { task, subject, base: 0 });
            }
        }
    }

    /// Makes the request of a core's first errand, unless that must wait for evictions.
    pub(super) fn start_errand(&mut self, mesh: &mut Mesh, core: usize) {
        let Some(&Errand { task, subject, .. }) = mesh.agendas[core].errands.front() else {
            return;
        };
        if matches!(task, Task::Get { .. })
            && self.slot_of(core, subject.key, subject.line).is_none()
        {
            self.make_way(mesh, &subject.asker, subject.key);
        }
        let leaving = &mesh.controllers[core].leaving;
        let is_held = match task {
            Task::Get { .. } => {
                leaving.len() > mesh.design.eviction_buffers
                    || leaving.iter().any(|it| it.subject.line == subject.line)
            }
            Task::Pass { .. } => false,
            Task::Drain => !leaving.is_empty(),
        };
        let is_over = match task {
            _ if is_held => false,
            Task::Get { write, .. } => self.ask_for(mesh, &subject, write),
            Task::Pass { write, .. } => {
                let kind = match write {
                    false => Kind::Read,
                    true if u64::from(subject.bytes) < self.config.l1d.unit() => Kind::Patch,
                    true => Kind::Write,
                };
                mesh.send(core, 0, &subject, (Destination::Home, Message::new(kind, core as u8)));
                false
            }
            Task::Drain => true,
        };
        mesh.send_evictions(core);
        if is_over {
            self.finish_errand(mesh, core);
        } else {
            mesh.agendas[core].stage = if is_held { Stage::Held } else { Stage::Asked };
        }
    }

    /// An evicted line has reached its home.
    pub(super) fn resume_errand(&mut self, mesh: &mut Mesh, core: usize) {
        if mesh.agendas[core].stage == Stage::Held {
            self.start_errand(mesh, core);
        }
    }

    /// A core's first errand has its answer.
    pub(super) fn finish_errand(&mut self, mesh: &mut Mesh, core: usize) {
        self.file_errands(mesh);
        let agenda = &mut mesh.agendas[core];
        let Some(Errand { task, subject, .. }) = agenda.errands.front_mut() else { return };
        let (asker, cycles) = (subject.asker, mesh.post.now - agenda.began);
        if agenda.stage == Stage::Asked {
            self.count(&asker, mesh.counters.of(Tiled::Misses));
            self.sites.add(asker.site, mesh.counters.of(Tiled::MissCycles), cycles);
            if asker.is_counted() {
                mesh.miss_latency.add(cycles);
            }
        }
        if let Task::Pass { lines: lines @ 2.., .. } = task {
            (*lines, subject.line, subject.key) = (*lines - 1, subject.line + 1, subject.key + 1);
        } else {
            agenda.errands.pop_front();
            agenda.dated = agenda.dated.saturating_sub(1);
        }
        // What a matcher or a walker took while this was being served comes on top.
        let cycles = cycles + std::mem::take(&mut self.waited).0;
        self.sites.add(asker.site, Hardware::Stalls, cycles);
        let gain = cycles.saturating_sub(agenda.slept);
        agenda.slept -= cycles - gain;
        (agenda.gained, agenda.unsettled) =
            (agenda.gained.wrapping_add(gain), agenda.unsettled + gain);
        agenda.stage = Stage::Idle;
        mesh.unsettled |= 1 << core;
        if agenda.errands.is_empty() {
            agenda.slept = 0;
            mesh.waiting &= !(1 << core);
        }
        mesh.book_errand(core);
    }
}
