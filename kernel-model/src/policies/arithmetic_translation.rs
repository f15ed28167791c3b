//! Puts a hot-spot's segments in consecutive frames, and keeps the adjustment tables true. From
//! Xiangrong Zhou, "Cross-Layer Customization Platform for Low-Power and Real-Time Embedded
//! Applications", section 3.3.
//!
//! A segment is placed when a thread first enters a hot-spot that has it, and again when it has
//! grown or lost a page. One that cannot be placed has no valid entry, and is paged as usual.

use frugal_emu::Machine;
use frugal_emu::counters::Counters;
use frugal_emu::mechanisms::arithmetic_translation::{self as hardware, Sat};
use frugal_emu::mmu::Segment;
use frugal_emu::settings::{Setting, Settings};
use serde::{Deserialize, Serialize};

use super::segments::{Change, Segments};
use crate::event::{Context, Event, SpaceId, Tid};
use crate::plan::{Address, EntryFault, Plan, Region, Run, unlisted};
use crate::policy::{Os, Policy};

/// The policy's safeguards.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "arithmetic-translation.shootdown" = "true", Flag, "A segment that loses a frame or a right loses its entry on every core";
    "arithmetic-translation.reload" = "true", Flag, "A core that gets another thread has its table rebuilt";
    "arithmetic-translation.bounds" = "true", Flag, "With no guard, a segment whose region has outgrown the plan is not used";
};

frugal_emu::counters! {
    /// The policy's counters.
    Upkeep {
        Placed = "arithmetic-translation.placements", "Segments that were given consecutive frames";
        Unplaced = "arithmetic-translation.failed_placements", "Those that could not be";
        Reloads = "arithmetic-translation.reloads", "Times that a core's table was changed";
        Shootdowns = "arithmetic-translation.shootdowns", "Those for a segment that lost a frame or a right";
    }
}

/// Consecutive pages, and the instructions that stay within them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlannedSegment {
    /// The pages.
    pub run: Run,
    /// The loads and stores.
    pub instructions: Vec<Address>,
}

impl PlannedSegment {
    /// Says what is wrong with one hot-spot's segments, in a plan that lists `objects` ELF files.
    pub fn check(all: &[Self], settings: &Settings, objects: usize) -> Result<(), EntryFault> {
        let most = hardware::segments(settings);
        let too_many =
            || format!("arithmetic-translation.entries allows a hot-spot {most} segments");
        let fault = |(index, segment): (usize, &Self)| {
            Some((
                index,
                (index == most).then(too_many).or(unlisted(&segment.instructions, objects))?,
            ))
        };
        all.iter().enumerate().find_map(fault).map_or(Ok(()), Err)
    }
}

/// What the kernel remembers of one core's table.
#[derive(Clone, Default)]
struct Shadow {
    /// The thread and its hot-spot, while the table is enabled.
    user: Option<(Context, usize)>,
    entries: Vec<Option<Segment>>,
}

/// The policy for arithmetic translation.
pub struct ArithmeticPolicy {
    shootdown: bool,
    reload: bool,
    bounds: bool,
    counters: Counters<hardware::Event>,
    upkeep: Counters<Upkeep>,
    /// By hot-spot.
    planned: Vec<Vec<PlannedSegment>>,
    segments: Segments,
    cores: Vec<Shadow>,
}

impl ArithmeticPolicy {
    /// Gives `machine` its tables. The plan has passed [`PlannedSegment::check`].
    pub fn install(machine: &mut Machine, settings: &Settings, plan: &Plan) -> Self {
        let (counters, upkeep, config) = (
            machine.install_segment_tables(settings),
            machine.register(),
            machine.config().clone(),
        );
        let flag = |name| settings.flag(&format!("arithmetic-translation.{name}"));
        let empty = Shadow { user: None, entries: vec![None; hardware::segments(settings)] };
        Self {
            shootdown: flag("shootdown"),
            reload: flag("reload"),
            bounds: flag("bounds") && !flag("guard"),
            counters,
            upkeep,
            planned: plan.hot_spots.iter().map(|hot_spot| hot_spot.segments.clone()).collect(),
            segments: Segments::new([Upkeep::Placed, Upkeep::Unplaced].map(|it| upkeep.of(it))),
            cores: vec![empty; config.cores],
        }
    }

    fn entry(&mut self, os: &mut Os, thread: Context, run: Run, asks: bool) -> Option<Segment> {
        os.step(1);
        let (planned, present) = os.place(thread, &run)?;
        let (_, extent) = os.region(thread, run.region)?;
        let outgrown = extent.start < planned.start || planned.end < extent.end;
        if self.bounds && outgrown && !matches!(run.region, Region::Image(_)) {
            return None;
        }
        self.segments.get(os, thread.space, (planned, present), asks)
    }

    /// Makes a core's table right for its thread. Returns whether it wrote anything.
    fn program(&mut self, os: &mut Os, core: usize, asks: bool, clears: bool) -> bool {
        let Some((thread, hot_spot)) = self.cores[core].user else { return false };
        let mut wrote = false;
        for index in 0..self.planned[hot_spot].len() {
            let entry = self.entry(os, thread, self.planned[hot_spot][index].run, asks);
            if self.cores[core].entries[index] != entry && (clears || entry.is_some()) {
                os.count(self.counters.of(hardware::Event::Writes), 1);
                os.wrote(core, "arithmetic-translation.entry", index, &entry);
                table(os, core).entries[index] = entry.clone();
                (self.cores[core].entries[index], wrote) = (entry, true);
            }
        }
        os.count(self.upkeep.of(Upkeep::Reloads), wrote.into());
        wrote
    }

    /// A loss rides on the TLB shootdown's interrupt.
    fn program_all(&mut self, os: &mut Os, space: SpaceId, asks: bool, lost: bool) {
        for core in 0..self.cores.len() {
            let own = self.cores[core].user.is_some_and(|(thread, _)| thread.space == space);
            match own && self.program(os, core, asks, self.shootdown) {
                true if lost => os.count(self.upkeep.of(Upkeep::Shootdowns), 1),
                true => os.interrupt(core),
                false => {}
            }
        }
    }

    /// Sets the event's core up for `thread`, in `hot_spot` or in none.
    fn run(&mut self, os: &mut Os, thread: Context, hot_spot: Option<usize>, reloads: bool) {
        let core = os.job.core;
        let user = hot_spot.filter(|&it| !self.planned[it].is_empty()).map(|it| (thread, it));
        self.release(thread.thread);
        self.cores[core].user = user;
        if table(os, core).enabled != user.is_some() {
            table(os, core).enabled = user.is_some();
            os.wrote(core, "arithmetic-translation.enable", 0, user.is_some());
        }
        if reloads {
            self.program(os, core, true, true);
        }
    }

    /// The core that a thread has left is set up anew by its next one.
    fn release(&mut self, thread: Tid) {
        for shadow in &mut self.cores {
            shadow.user.take_if(|(user, _)| user.thread == thread);
        }
    }
}

fn table<'a>(os: &'a mut Os, core: usize) -> &'a mut Sat {
    os.machine.translator(core).expect("the policy installed the tables")
}

impl Policy for ArithmeticPolicy {
    fn site(&self) -> &'static str {
        "[kernel: arithmetic-translation]"
    }

    fn marks(&self, hot_spot: usize) -> Vec<(Address, u8)> {
        let marked = self.planned[hot_spot].iter().zip(1..);
        marked
            .flat_map(|(segment, mark)| segment.instructions.iter().map(move |&at| (at, mark)))
            .collect()
    }

    fn on_event(&mut self, event: &Event, os: &mut Os) {
        match self.segments.follow(os, event) {
            Some(Change::Placed(space)) => self.program_all(os, space, false, false),
            Some(Change::Lost(space)) => self.program_all(os, space, false, true),
            None => {}
        }
        match *event {
            Event::Switch { to, hot_spot } => self.run(os, to, hot_spot, self.reload),
            Event::HotSpotEntered { by, hot_spot } => self.run(os, by, Some(hot_spot), true),
            Event::HotSpotLeft { by, .. } => self.run(os, by, None, false),
            Event::ThreadEnded { thread } => self.release(thread),
            Event::LayoutChanged { space } | Event::LibraryLoaded { space, .. } => {
                self.program_all(os, space, true, false)
            }
            _ => {}
        }
    }
}
