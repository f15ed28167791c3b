//! Finds and loads the scheme for a hot-spot's planned pages. From Peter Petrov and Alex Orailoglu,
//! "Power Efficient Embedded Processor IP's through Application-Specific Tag Compression in Data
//! Caches" and "Energy Frugal Tags in Reprogrammable I-Caches for Application-Specific Embedded
//! Processors".
//!
//! The papers solve at link time. Our tags are physical, so the kernel pins the planned pages when
//! a thread first enters, solves for their real tags, and solves again whenever one moves.
//!
//! The invariant is that a line whose RT bit is set has a tag of the table, under its scheme.

mod solve;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use frugal_emu::Machine;
use frugal_emu::address::{Frame, Page};
use frugal_emu::cache::Side;
use frugal_emu::counters::Counters;
use frugal_emu::mechanisms::masked_tags::sides;
use frugal_emu::mechanisms::static_tags::{self as hardware, NAME, Scheme, StaticTags};
use frugal_emu::settings::{Setting, Settings};

pub use solve::Solver;

use crate::cost::Work;
use crate::event::{Context, Event, Placement, Tid};
use crate::plan::{Footprint, HotSpot, Plan};
use crate::policy::{Os, Pin, Policy};

/// Solutions that are kept, for other threads and for pages that move back.
const MOST_SOLUTIONS: usize = 256;

/// The policy's settings. The last two are safeguards.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "static-tags.solver" = "gtr", Choice(&["btr", "utr", "gtr", "encoder"]), "Which tag bits may be chosen";
    "static-tags.search" = "100000", Count(0, 10_000_000), "Steps that a search for fewer bits may take, unless the plan allows fewer";
    "static-tags.borders" = "rt", Choice(&["rt", "flush"]),
        "Lines stay when a hot-spot is entered and left, or the whole cache is flushed";
    "static-tags.solve_again" = "true", Flag, "A planned page that gets another frame brings a new solution";
    "static-tags.clear_on_change" = "true", Flag, "Reduced lines are cleared or flushed before their scheme changes, at a switch too";
};

frugal_emu::counters! {
    /// The policy's counters, for both caches together.
    Upkeep {
        Solved = "static-tags.solutions", "Sets of tags that were solved for";
        Steps = "static-tags.solver_steps", "Steps that that took";
        Loads = "static-tags.reloads", "Times that a cache was given another set";
        Flushes = "static-tags.flushes", "Times that a cache, or its reduced lines, were flushed";
        Flushed = "static-tags.flushed_lines", "Lines lost to that";
    }
}

#[derive(Debug, PartialEq, Eq)]
struct Solution {
    tags: BTreeSet<u64>,
    scheme: Scheme,
}

/// A hot-spot's pages in one cache, where they lie for one thread.
#[derive(Default)]
struct Placed {
    runs: Vec<Range<Page>>,
    frames: BTreeMap<Page, Frame>,
    /// `None` while it is to be found again.
    solution: Option<Rc<Solution>>,
}

/// What the kernel remembers of one cache.
#[derive(Clone, Default)]
struct Shadow {
    loaded: Option<Rc<Solution>>,
    on: bool,
}

#[derive(Clone, Default)]
struct Core {
    /// The thread that it runs in a hot-spot.
    user: Option<(Tid, usize)>,
    /// That has just entered, and was not switched in.
    at_border: bool,
    /// By side.
    caches: [Shadow; 2],
}

/// The policy for static tags.
pub struct StaticTagsPolicy {
    sides: Vec<Side>,
    solver: Solver,
    /// By hot-spot and side.
    search: Vec<[u64; 2]>,
    entries: usize,
    guard: bool,
    flushes: bool,
    solve_again: bool,
    clear_on_change: bool,
    counters: Counters<hardware::Event>,
    upkeep: Counters<Upkeep>,
    /// By hot-spot.
    planned: Vec<Footprint>,
    /// By thread and hot-spot, and then by side.
    placed: BTreeMap<(Tid, usize), (Context, [Placed; 2])>,
    solutions: BTreeMap<Vec<u64>, Rc<Solution>>,
    cores: Vec<Core>,
    /// The kind of the last event that called for another scheme.
    cause: &'static str,
}

fn cache<T>(os: &mut Os, core: usize, side: Side, write: impl FnOnce(&mut StaticTags) -> T) -> T {
    os.machine.with_matcher(core, side, write).expect("the policy installed the registers")
}

impl StaticTagsPolicy {
    /// Gives `machine` its registers.
    pub fn install(machine: &mut Machine, settings: &Settings, plan: &Plan) -> Self {
        let (counters, config) = (machine.install_static_tags(settings), machine.config().clone());
        let most = settings.number("static-tags.search");
        let budgets =
            |it: &HotSpot| it.static_tags_search.unwrap_or([most; 2]).map(|steps| steps.min(most));
        Self {
            sides: sides(settings, NAME),
            solver: match settings.word("static-tags.solver") {
                "btr" => Solver::Btr,
                "utr" => Solver::Utr,
                "gtr" => Solver::Gtr,
                _ => Solver::Encoder,
            },
            search: plan.hot_spots.iter().map(budgets).collect(),
            entries: settings.number("static-tags.entries") as usize,
            guard: settings.flag("static-tags.guard"),
            flushes: settings.word("static-tags.borders") == "flush",
            solve_again: settings.flag("static-tags.solve_again"),
            clear_on_change: settings.flag("static-tags.clear_on_change"),
            counters,
            upkeep: machine.register(),
            planned: plan.hot_spots.iter().map(|hot_spot| hot_spot.static_tags.clone()).collect(),
            placed: BTreeMap::new(),
            solutions: BTreeMap::new(),
            cause: "",
            cores: vec![Default::default(); config.cores],
        }
    }

    /// Finds where a hot-spot's runs lie now, and has those pinned that are new.
    fn place(&mut self, os: &mut Os, thread: Context, hot_spot: usize) {
        let key = (thread.thread, hot_spot);
        let (_, caches) = self.placed.entry(key).or_insert_with(|| (thread, Default::default()));
        for &side in &self.sides {
            let planned = self.planned[hot_spot].on(side);
            os.step(planned.len() as u64);
            let mut left = self.entries as u64 * os.machine.config().colours();
            let present =
                planned.iter().filter_map(|run| os.place(thread, run)).map(|(_, pages)| {
                    let count = left.min(pages.end.0 - pages.start.0);
                    left -= count;
                    pages.start..pages.start + count
                });
            let (runs, own) =
                (present.filter(|run| !run.is_empty()).collect(), &mut caches[side as usize]);
            let old: Vec<_> = std::mem::replace(&mut own.runs, runs);
            own.solution.take_if(|_| old != own.runs);
            for pages in own.runs.iter().filter(|&run| !old.contains(run)) {
                os.pin(Pin { space: thread.space, pages: pages.clone(), room: None });
            }
        }
    }

    fn solution(&mut self, os: &mut Os, key: (Tid, usize), side: Side) -> Option<Rc<Solution>> {
        let (thread, caches) = self.placed.get_mut(&key)?;
        let own = &mut caches[side as usize];
        if own.solution.is_none() {
            let pages = own.runs.iter().flat_map(|run| run.start.0..run.end.0).map(Page);
            os.step(pages.clone().count() as u64);
            let mapped: Vec<_> = pages
                .filter_map(|page| Some((page, os.mapping(thread.space, page)?.frame)))
                .collect();
            let (geometry, mut tags) = (os.machine.config().l1(side), BTreeSet::new());
            for (_, frame) in &mapped {
                let new: Vec<_> =
                    geometry.tags_of(*frame).filter(|tag| !tags.contains(tag)).collect();
                if tags.len() + new.len() <= self.entries {
                    tags.extend(new);
                }
            }
            if self.solutions.len() == MOST_SOLUTIONS {
                self.solutions.clear();
            }
            let solved =
                self.solutions.entry(tags.iter().copied().collect()).or_insert_with_key(|sorted| {
                    let (scheme, steps) =
                        self.solver.solve(sorted, self.search[key.1][side as usize]);
                    os.step(steps);
                    os.count(self.upkeep.of(Upkeep::Solved), (!tags.is_empty()).into());
                    os.count(self.upkeep.of(Upkeep::Steps), steps);
                    Rc::new(Solution { tags, scheme })
                });
            (own.frames, own.solution) = (mapped.into_iter().collect(), Some(solved.clone()));
        }
        own.solution.clone().filter(|solution| !solution.tags.is_empty())
    }

    /// Flushes every line, or the reduced ones.
    fn flush(&self, os: &mut Os, core: usize, side: Side, all: bool) {
        let slots = 0..os.machine.config().l1(side).entries();
        let reduced: Vec<_> =
            cache(os, core, side, |tags| slots.map(|slot| tags.array.is_checked(slot)).collect());
        let lines = os.machine.flush(os.job.on(core), side, |slot| all || reduced[slot]);
        os.count(self.upkeep.of(Upkeep::Flushes), 1);
        os.count(self.upkeep.of(Upkeep::Flushed), lines);
        os.wrote(core, "static-tags.flush", side as usize, all);
    }

    /// Codes mean nothing without their scheme, so encoded lines cannot stay.
    fn turn_off(&mut self, os: &mut Os, core: usize, side: Side, at_border: bool) {
        if !std::mem::take(&mut self.cores[core].caches[side as usize].on) {
            return;
        }
        let encoding = cache(os, core, side, |tags| tags.is_encoding());
        if (self.flushes || encoding) && (at_border || self.clear_on_change) {
            self.flush(os, core, side, self.flushes);
        }
        cache(os, core, side, |tags| tags.scheme = None);
        os.wrote(core, "static-tags.scheme", side as usize, None::<Scheme>);
        os.note_mask((core, side), None, if at_border { "leave" } else { self.cause }, None);
    }

    fn turn_on(
        &mut self,
        os: &mut Os,
        core: usize,
        side: Side,
        new: Rc<Solution>,
        at_border: bool,
    ) {
        if self.flushes && (at_border || self.clear_on_change) {
            self.flush(os, core, side, true);
        }
        let old = self.cores[core].caches[side as usize].loaded.replace(new.clone());
        if old.as_ref() != Some(&new) {
            os.count(self.upkeep.of(Upkeep::Loads), 1);
            if self.clear_on_change
                && let Some(counter) = cache(os, core, side, |tags| tags.array.clear_checked())
            {
                os.count(counter, 1);
                os.wrote(core, "static-tags.rt", side as usize, false);
            }
            if self.guard || !new.scheme.conflicts.is_empty() {
                cache(os, core, side, |tags| tags.table.clone_from(&new.tags));
                os.count(self.counters.of(hardware::Event::Writes), new.tags.len() as u64);
                (0..)
                    .zip(&new.tags)
                    .for_each(|(n, tag)| os.wrote(core, "static-tags.table", n, tag));
                os.machine.clear_referrals(core, side);
            }
        }
        cache(os, core, side, |tags| tags.scheme = Some(new.scheme.clone()));
        os.wrote(core, "static-tags.scheme", side as usize, &new.scheme);
        os.note_mask((core, side), Some(new.scheme.mask), self.cause, None);
        os.charge_on(core, Work::RegisterWrite, 2 * new.scheme.conflicts.len() as u64);
        self.cores[core].caches[side as usize].on = true;
    }

    /// Gives each cache of a core the solution for its thread, once the pages have been pinned.
    fn program(&mut self, os: &mut Os, core: usize) {
        let Some(key) = self.cores[core].user.filter(|_| !os.is_pinning()) else { return };
        let (at_border, mut reached) = (std::mem::take(&mut self.cores[core].at_border), false);
        for side in self.sides.clone() {
            let solution = self.solution(os, key, side);
            let Shadow { loaded, on } = self.cores[core].caches[side as usize].clone();
            if loaded.filter(|_| on) != solution {
                if !std::mem::replace(&mut reached, true) {
                    os.interrupt(core);
                }
                self.turn_off(os, core, side, false);

                solution.into_iter().for_each(|new| self.turn_on(os, core, side, new, at_border));
            }
        }
    }

    /// Sets the event's core up for `thread`, in `hot_spot` or in none.
    fn run(&mut self, os: &mut Os, thread: Context, hot_spot: Option<usize>, at_border: bool) {
        let (core, hot_spot) = (os.job.core, hot_spot.filter(|&it| !self.planned[it].is_empty()));
        let user = hot_spot.map(|hot_spot| (thread.thread, hot_spot));
        if user.is_some() && self.cores[core].user == user {
            return;
        }
        self.cause = if at_border { "enter" } else { "switch" };
        self.release(thread.thread);
        self.sides.clone().into_iter().for_each(|side| self.turn_off(os, core, side, at_border));
        (self.cores[core].user, self.cores[core].at_border) = (user, at_border);
        if let Some(hot_spot) = hot_spot {
            self.place(os, thread, hot_spot);
            self.program(os, core);
        }
    }

    /// The core that a thread has left is set up anew by its next one.
    fn release(&mut self, thread: Tid) {
        for core in &mut self.cores {
            core.user.take_if(|(user, _)| *user == thread);
        }
    }

    /// A page that has only lost its frame needs nothing: a tag too many does no harm.
    fn follow(&mut self, at: Placement) {
        let own = self.placed.values_mut().filter(|(thread, _)| thread.space == at.space);
        for placed in own.flat_map(|(_, caches)| caches) {
            if placed.frames.get(&at.page) != Some(&at.frame)
                && placed.runs.iter().any(|run| run.contains(&at.page))
            {
                (placed.solution, self.cause) = (None, "allocation");
            }
        }
    }
}

impl Policy for StaticTagsPolicy {
    fn site(&self) -> &'static str {
        "[kernel: static-tags]"
    }

    fn on_event(&mut self, event: &Event, os: &mut Os) {
        match *event {
            Event::Switch { to, hot_spot } => self.run(os, to, hot_spot, false),
            Event::HotSpotEntered { by, hot_spot } => self.run(os, by, Some(hot_spot), true),
            Event::HotSpotLeft { by, .. } => self.run(os, by, None, true),
            Event::ThreadEnded { thread } => {
                self.release(thread);
                self.placed.retain(|&(own, _), _| own != thread);
            }
            Event::LayoutChanged { space } | Event::LibraryLoaded { space, .. } => {
                let users = self.cores.iter().filter_map(|core| core.user);
                let users: Vec<_> = users.map(|key| (self.placed[&key].0, key.1)).collect();
                for (thread, hot_spot) in users.into_iter().filter(|(it, _)| it.space == space) {
                    self.place(os, thread, hot_spot);
                }
            }
            Event::PageMapped { at, .. } if self.solve_again => self.follow(at),
            _ => {}
        }
    }

    fn on_settle(&mut self, os: &mut Os) {
        (0..self.cores.len()).for_each(|core| self.program(os, core));
    }
}
