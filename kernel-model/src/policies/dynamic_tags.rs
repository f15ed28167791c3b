//! Keeps each cache's tag mask as narrow as its thread's hot-spot allows. From Peter Petrov, Daniel
//! Tracy and Alex Orailoglu, "Energy-Efficient Physically Tagged Caches for Embedded Processors
//! with Virtual Memory", sections 3.4 and 3.5.
//!
//! A hot-spot starts with no tags. The first access through each TLB entry traps, and its page's
//! tags are admitted; a page that loses its frame takes its tags away again.
//!
//! The invariant is that a line whose checked bit is set has an admitted tag. Changing the mask
//! keeps it. A removal, a new hot-spot and a context switch would not, so they clear the bits.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::Machine;
use frugal_emu::address::{Access, Frame, Page};
use frugal_emu::cache::Side;
use frugal_emu::counters::Counters;
use frugal_emu::mechanisms::dynamic_tags::{DynamicTags, NAME};
use frugal_emu::mechanisms::masked_tags::sides;
use frugal_emu::settings::{Setting, Settings};

use crate::cost::Work;
use crate::event::{Context, Event, Placement, SpaceId, Tid};
use crate::hooks::{Account, Decision, Hook, TagEvent, TagEventKind, TagMask, Tags};
use crate::plan::{HotSpot, Plan};
use crate::policy::{Os, Policy};

/// The policy's settings. The last two are safeguards.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "dynamic-tags.eager" = "false", Flag, "Admit a page when it is given a frame, as well as when it is touched";
    "dynamic-tags.shrink" = "true", Flag, "A page that is freed, swapped out or unloaded takes its tags away";
    "dynamic-tags.clear_on_removal" = "true", Flag, "Checked bits are cleared when a tag is taken away";
    "dynamic-tags.clear_on_switch" = "true", Flag, "R and checked bits are cleared when a core gets another thread";
};

frugal_emu::counters! {
    /// The policy's counters, for both caches together.
    Upkeep {
        FirstTraps = "dynamic-tags.first_traps", "Traps on a page that had not been admitted";
        RepeatTraps = "dynamic-tags.repeat_traps", "Traps on one that had, and whose R bit had been lost";
        Raised = "dynamic-tags.raised", "Times that a mask was widened";
        Lowered = "dynamic-tags.lowered", "Times that one was narrowed";
        Removals = "dynamic-tags.removals", "Tags taken away";
    }
}

/// The paper's algorithm: the fewest low bits.
pub struct LowBits;

impl TagMask for LowBits {
    fn tag_mask(&mut self, tags: &Tags, event: &TagEvent, account: &mut Account) -> Decision {
        let change = u64::from(tags.width().abs_diff(event.mask.count_ones()));
        if !event.added.is_empty() {
            // One pass over the runs finds those that collide; each further bit rechecks only those.
            account.steps(tags.runs() + change);
        } else if !event.removed.is_empty() {
            // Each narrower width is tried on all the runs, up to the first that fails.
            account.steps(tags.runs() * (change + 1));
        }
        Ok(Some((1 << tags.width()) - 1))
    }
}

/// What a thread has admitted to one cache since it entered its hot-spot.
#[derive(Default)]
struct Admitted {
    pages: BTreeMap<Page, Frame>,
    tags: Tags,
    mask: u64,
}

/// A thread that is in a hot-spot.
struct Visit {
    space: SpaceId,
    hot_spot: usize,
    /// The core that it has just left.
    migrated_from: Option<usize>,
    /// By side.
    admitted: [Admitted; 2],
}

/// The policy for dynamic tags.
pub struct DynamicTagsPolicy {
    /// In the place of [`LowBits`].
    pub(crate) hook: Option<Hook<dyn TagMask>>,
    sides: Vec<Side>,
    eager: bool,
    shrink: bool,
    clear_on_removal: bool,
    clear_on_switch: bool,

    upkeep: Counters<Upkeep>,
    /// By hot-spot, the caches for which the plan wants it.
    wanted: Vec<Vec<Side>>,
    visits: BTreeMap<Tid, Visit>,
    /// By core, the thread whose masks it holds; `None` while they are off.
    holders: Vec<Option<Tid>>,
}

impl DynamicTagsPolicy {
    /// Gives `machine` its registers.
    pub fn install(machine: &mut Machine, settings: &Settings, plan: &Plan) -> Self {
        machine.install_dynamic_tags(settings);
        let (sides, config) = (sides(settings, NAME), machine.config().clone());
        let flag = |name| settings.flag(&format!("dynamic-tags.{name}"));
        let wanted = |hot_spot: &HotSpot| {
            sides.iter().copied().filter(|side| hot_spot.dynamic_tags.contains(side)).collect()
        };
        let wanted = plan.hot_spots.iter().map(wanted).collect();
        Self {
            hook: None,
            sides,
            eager: flag("eager"),
            shrink: flag("shrink"),
            clear_on_removal: flag("clear_on_removal"),
            clear_on_switch: flag("clear_on_switch"),
            upkeep: machine.register(),
            wanted,
            visits: BTreeMap::new(),
            holders: vec![None; config.cores],
        }
    }

    fn count(&self, os: &mut Os, event: Upkeep) {
        os.count(self.upkeep.of(event), 1);
    }

    /// The visit whose mask a cache holds.
    fn visit_on(&self, core: usize, side: Side) -> Option<&Visit> {
        let visit = self.visits.get(&self.holders[core]?)?;
        self.wanted[visit.hot_spot].contains(&side).then_some(visit)
    }

    /// Writes the mask of the thread that `core` holds, or turns the mask off.
    fn write_mask(&self, os: &mut Os, core: usize, side: Side, cause: &str, at: Option<Placement>) {
        let visit = self.visit_on(core, side);
        let mask = visit.map(|visit| visit.admitted[side as usize].mask);
        os.machine.with_matcher(core, side, |tags: &mut DynamicTags| tags.mask = mask);
        os.wrote(core, "dynamic-tags.mask", side as usize, mask);
        os.note_mask((core, side), mask, cause, at);
    }

    /// Asks the algorithm for a thread's mask. Returns whether that has changed.
    fn decide(&mut self, os: &mut Os, thread: Tid, side: Side, event: TagEvent) -> bool {
        let Some(visit) = self.visits.get_mut(&thread) else { return false };
        let (own, core) = (&mut visit.admitted[side as usize], os.job.core);
        let event = TagEvent {
            cache: side.name(),
            thread: thread.0,
            hot_spot: visit.hot_spot,
            core,
            tick: os.machine.clock(core).now.ticks,
            mask: own.mask,
            tag_bits: os.machine.config().l1_tag_bits(side),
            ..event
        };
        let answer = os.ask(|_, account| match &mut self.hook {
            Some(hook) => hook.algorithm.tag_mask(&own.tags, &event, account),
            None => LowBits.tag_mask(&own.tags, &event, account),
        });
        own.mask = answer.map_or(own.mask, |mask| mask % (1 << event.tag_bits));
        if let Some(hook) = &self.hook {
            blame(os, (thread, side), &hook.origin, &event, own);
        }
        let (old, new) = (event.mask.count_ones(), own.mask.count_ones());
        os.count(self.upkeep.of(Upkeep::Raised), (new > old).into());
        os.count(self.upkeep.of(Upkeep::Lowered), (new < old).into());
        own.mask != event.mask
    }

    /// The same, and writes a new mask to the thread's core, which it returns.
    fn update(
        &mut self,
        os: &mut Os,
        (thread, side): (Tid, Side),
        event: TagEvent,
        at: Option<Placement>,
    ) -> Option<usize> {
        let (cause, (page, frame)) =
            (event.kind.name(), at.map(|at| (at.page.0, at.frame.0)).unzip());
        let changed = self.decide(os, thread, side, TagEvent { page, frame, ..event });
        let core = self.core_of(thread).filter(|_| changed)?;
        self.write_mask(os, core, side, cause, at);
        Some(core)
    }

    fn clear_checked(&self, os: &mut Os, core: usize, side: Side) {
        let clear = |tags: &mut DynamicTags| tags.array.clear_checked();
        if let Some(counter) = os.machine.with_matcher(core, side, clear).flatten() {
            os.count(counter, 1);
            os.wrote(core, "dynamic-tags.checked", side as usize, false);
        }
    }

    /// Gives the event's core the masks of `thread`, or none if it is in no hot-spot.
    fn run(&mut self, os: &mut Os, thread: Tid, kind: Option<TagEventKind>) {
        let (core, holder) = (os.job.core, self.visits.contains_key(&thread).then_some(thread));
        let from = self.visits.get_mut(&thread).and_then(|visit| visit.migrated_from.take());
        let kind = from.map(|_| TagEventKind::Migration).or(kind);
        self.release(thread);
        self.holders[core] = holder;
        for side in self.sides.clone() {
            let is_on = self.visit_on(core, side).is_some();
            if let Some(kind) = kind.filter(|_| is_on) {
                if kind == TagEventKind::Enter || self.clear_on_switch {
                    os.machine.clear_referrals(core, side);
                    os.wrote(core, "dynamic-tags.referred", side as usize, false);
                    self.clear_checked(os, core, side);
                }
                self.decide(os, thread, side, TagEvent { kind, from, ..TagEvent::default() });
            }
            if is_on || os.machine.is_matching(core, side) {
                self.write_mask(os, core, side, kind.map_or("leave", TagEventKind::name), None);
            }
        }
    }

    fn end_visit(&mut self, os: &mut Os, thread: Tid) {
        self.visits.remove(&thread);
        os.journal.blame.retain(|&(own, _), _| own != thread);
    }

    /// The core that the thread has left is idle, and is set up anew by its next thread.
    fn release(&mut self, thread: Tid) {
        if let Some(core) = self.core_of(thread) {
            self.holders[core] = None;
        }
    }

    fn core_of(&self, thread: Tid) -> Option<usize> {
        self.holders.iter().position(|&holder| holder == Some(thread))
    }

    /// Returns whether the page is new.
    fn admit(
        &mut self,
        os: &mut Os,
        (thread, side): (Tid, Side),
        kind: TagEventKind,
        at: Placement,
    ) -> bool {
        let Some(visit) = self.visits.get_mut(&thread) else { return false };
        let own = &mut visit.admitted[side as usize];
        os.step(1);
        if own.pages.insert(at.page, at.frame) == Some(at.frame) {
            return false;
        }
        let added = os
            .machine
            .config()
            .l1(side)
            .tags_of(at.frame)
            .filter(|&tag| own.tags.insert(tag))
            .collect();
        let event = TagEvent { kind, added, ..TagEvent::default() };
        self.update(os, (thread, side), event, Some(at))
            .into_iter()
            .for_each(|core| os.interrupt(core));
        true
    }

    /// Returns the core that had to be written to, if any.
    fn remove(
        &mut self,
        os: &mut Os,
        (thread, side): (Tid, Side),
        kind: TagEventKind,
        at: Placement,
    ) -> Option<usize> {
        let own = &mut self.visits.get_mut(&thread)?.admitted[side as usize];
        let frame = own.pages.remove(&at.page).filter(|_| self.shrink)?;
        let removed: Vec<_> = os
            .machine
            .config()
            .l1(side)
            .tags_of(frame)
            .filter(|&tag| own.tags.remove(tag))
            .collect();
        os.step(1);
        os.count(self.upkeep.of(Upkeep::Removals), removed.len() as u64);
        let losing = self.core_of(thread).filter(|_| !removed.is_empty());
        if let Some(core) = losing.filter(|_| self.clear_on_removal) {
            self.clear_checked(os, core, side);
        }
        let event = TagEvent { kind, removed, ..TagEvent::default() };
        self.update(os, (thread, side), event, Some(at)).or(losing)
    }

    /// Tells the algorithm of an event that changes no tags.
    fn tell(
        &mut self,
        os: &mut Os,
        visitors: Vec<(Tid, Side)>,
        event: TagEvent,
        at: Option<Placement>,
    ) {
        for visitor in visitors {
            self.update(os, visitor, event.clone(), at)
                .into_iter()
                .for_each(|core| os.interrupt(core));
        }
    }

    /// Each cache of each thread that is in a hot-spot in `space`.
    fn visitors(&self, space: SpaceId) -> Vec<(Tid, Side)> {
        let threads = self.visits.iter().filter(|(_, visit)| visit.space == space);
        threads
            .flat_map(|(&thread, visit)| {
                self.wanted[visit.hot_spot].iter().map(move |&side| (thread, side))
            })
            .collect()
    }
}

/// Keeps, for the checker's report, the event since which a mask has been wrong.
fn blame(os: &mut Os, visitor: (Tid, Side), origin: &str, event: &TagEvent, own: &Admitted) {
    let Some((one, other)) = own.tags.equal_under(own.mask) else {
        os.journal.blame.remove(&visitor);
        return;
    };
    let page = event
        .page
        .zip(event.frame)
        .map(|(page, frame)| format!(" of page {page:#x} on frame {frame:#x}"));
    let (TagEvent { tick, core, cache, .. }, kind, mask) = (event, event.kind.name(), own.mask);
    let text = format!(
        "tick {tick}, core {core}: after the {kind}{}, {origin} left the {cache} with mask {mask:#x}, \
         under which tags {one:#x} and {other:#x} are equal; no mask has been right since",
        page.unwrap_or_default()
    );
    os.journal.first_blame.get_or_insert_with(|| text.clone());
    os.journal.blame.entry(visitor).or_insert(text);
}

impl Policy for DynamicTagsPolicy {
    fn site(&self) -> &'static str {
        "[kernel: dynamic-tags]"
    }

    fn on_event(&mut self, event: &Event, os: &mut Os) {
        match *event {
            Event::HotSpotEntered { by: Context { thread, space, .. }, hot_spot }
                if !self.wanted[hot_spot].is_empty() =>
            {
                let admitted = Default::default();
                self.visits
                    .insert(thread, Visit { space, hot_spot, migrated_from: None, admitted });
                self.run(os, thread, Some(TagEventKind::Enter));
            }
            Event::HotSpotLeft { by, .. } => {
                self.end_visit(os, by.thread);
                self.run(os, by.thread, None);
            }
            Event::ThreadEnded { thread } => {
                self.end_visit(os, thread);
                self.release(thread);
            }
            Event::Migration { thread, from } => {
                self.visits.entry(thread).and_modify(|visit| visit.migrated_from = Some(from));
            }
            // A core that has only been idle since the thread left it is as the thread left it.
            Event::Switch { to, .. } if self.holders[os.job.core] == Some(to.thread) => {}
            Event::Switch { to, .. } => self.run(os, to.thread, Some(TagEventKind::Switch)),
            Event::FirstTouch { by, at, cache } => {
                os.charge_on(os.job.core, Work::Trap, 1);
                let new = self.admit(os, (by.thread, cache), TagEventKind::FirstTouch, at);
                self.count(os, if new { Upkeep::FirstTraps } else { Upkeep::RepeatTraps });
            }
            Event::PageMapped { at, rights } => {
                let (kind, own) = (
                    TagEventKind::Allocation,
                    if rights.allow(Access::Fetch) { Side::L1i } else { Side::L1d },
                );
                let mut visitors = self.visitors(at.space);
                visitors.retain(|&(_, side)| side == own);
                if self.eager {
                    visitors.into_iter().for_each(|visitor| _ = self.admit(os, visitor, kind, at));
                } else {
                    visitors.retain(|&(thread, _)| self.holders[os.job.core] == Some(thread));
                    self.tell(os, visitors, TagEvent { kind, ..TagEvent::default() }, Some(at));
                }
            }
            Event::PageUnmapped { at } | Event::PageSwapped { at } => {
                let swapped = matches!(event, Event::PageSwapped { .. });
                let kind = if swapped { TagEventKind::Swap } else { TagEventKind::Free };
                let visitors = self.visitors(at.space).into_iter();
                let cores: BTreeSet<_> =
                    visitors.filter_map(|visitor| self.remove(os, visitor, kind, at)).collect();
                // An unmapping has a shootdown to ride on. An evicted page's entries went earlier.
                cores.into_iter().filter(|_| swapped).for_each(|core| os.interrupt(core));
            }
            Event::LibraryLoaded { space, ref name, .. }
            | Event::LibraryUnloaded { space, ref name, .. } => {
                let loaded = matches!(event, Event::LibraryLoaded { .. });
                let kind =
                    if loaded { TagEventKind::LibraryLoad } else { TagEventKind::LibraryUnload };
                let event = TagEvent { kind, library: Some(name.clone()), ..TagEvent::default() };
                self.tell(os, self.visitors(space), event, None);
            }
            _ => {}
        }
    }
}
