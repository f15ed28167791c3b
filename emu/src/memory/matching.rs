//! One tag lookup in an L1 cache, by whole tags or by a matcher, and what it costs.

use std::collections::BTreeMap;

use super::{Asker, Memory, Private};
use crate::address::Frame;
use crate::cache::{Cache, Class, Fare, Match, Side, TagMatcher};
use crate::config::Config;
use crate::counters::Hardware;
use crate::sites::SiteId;

/// A [`Fare`] of one machine. A side's own number is the fare of its whole tags.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FareId(u16);

impl FareId {
    pub fn whole(side: Side) -> Self {
        Self(side as u16)
    }
}

/// The fares that are in force in one cache, by [`Class`].
pub(crate) type FareIds = [FareId; Class::ALL.len()];

/// Every fare that has been in force, with how often it was paid.
#[derive(Debug)]
pub(crate) struct Fares(Vec<(Fare, u64)>);

impl Fares {
    pub fn new(config: &Config) -> Self {
        let whole = |(side, counter): (Side, Hardware)| {
            let width = config.l1_tag_bits(side);
            (Fare { side, width, counts: vec![(counter.into(), 1)] }, 0)
        };
        Self(
            [(Side::L1i, Hardware::L1iWholeTags), (Side::L1d, Hardware::L1dWholeTags)]
                .map(whole)
                .into(),
        )
    }

    pub fn id(&mut self, fare: Fare) -> FareId {
        let known = self.0.iter().position(|(known, _)| *known == fare);
        FareId(known.unwrap_or_else(|| {
            self.0.push((fare, 0));
            self.0.len() - 1
        }) as u16)
    }

    pub fn clear(&mut self) {
        self.0.iter_mut().for_each(|(_, paid)| *paid = 0);
    }

    /// Lookups, by cache and by the tag bits that they compared.
    pub fn by_width(&self) -> BTreeMap<Side, BTreeMap<u32, u64>> {
        let mut lookups: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for (fare, paid) in self.0.iter().filter(|(_, paid)| *paid > 0) {
            *lookups.entry(fare.side).or_default().entry(fare.width).or_default() += paid;
        }
        lookups
    }
}

impl Private {
    pub fn l1(&mut self, side: Side) -> &mut Cache {
        match side {
            Side::L1i => &mut self.l1i,
            Side::L1d => &mut self.l1d,
        }
    }

    /// A cache's matcher, if it is on.
    #[inline]
    pub fn matcher(&mut self, side: Side) -> Option<&mut dyn TagMatcher> {
        self.matchers[side as usize].as_deref_mut().filter(|_| self.matching[side as usize])
    }

    #[inline]
    pub fn class(&mut self, side: Side, frame: Frame) -> Class {
        self.matcher(side).map_or(Class::Usual, |matcher| matcher.class(frame))
    }

    /// What a lookup in `frame` costs.
    #[inline]
    pub fn fare(&mut self, side: Side, frame: Frame) -> FareId {
        self.fares[side as usize][self.class(side, frame) as usize]
    }

    /// Whether the matcher decides the lookups of `line`.
    #[inline]
    fn matches(&mut self, side: Side, line: u64) -> bool {
        let frame = self.l1(side).address_of(line).frame();
        self.matching[side as usize] && self.class(side, frame) != Class::Whole
    }
}

impl Memory {
    #[inline(always)]
    pub fn pay_fare(&mut self, site: SiteId, fare: FareId, times: u64) {
        let (fare, paid) = &mut self.fares.0[usize::from(fare.0)];
        *paid += times * u64::from(site != SiteId::DISCARD);
        for &(counter, each) in &fare.counts {
            self.sites.add(site, counter, each * times);
        }
    }

    /// The slot that the hardware takes to hold `line`. The caller pays the fare.
    #[inline(always)]
    pub(super) fn look_up(&mut self, asker: &Asker, side: Side, line: u64) -> Option<usize> {
        let core = &mut self.cores[asker.core];
        if !core.matches(side, line) {
            return core.l1(side).find(line);
        }
        let (tag, lines) = core.l1(side).tags_beside(line);
        let found = core.matcher(side)?.look_up(tag, &lines);
        self.settle_match(asker, found)
    }

    /// The slot of the L1D of `core` in which a snoop finds `key`.
    #[inline]
    pub fn snoop_tags(&mut self, asker: &Asker, core: usize, key: u64) -> Option<usize> {
        let slot = self.cores[core].l1d.find(key);
        let Some(matcher) = self.cores[core].matcher(Side::L1d) else { return slot };
        let found = matcher.snoop(slot);
        self.settle_match(asker, found)
    }

    fn settle_match(&mut self, asker: &Asker, found: Match) -> Option<usize> {
        for (counter, events) in found.counts {
            self.sites.add(asker.site, counter, events);
        }
        self.waited += found.wait;
        found.slot
    }

    /// Tells a cache's matcher of a fill, which may change its answer for any line of the set.
    #[inline(always)]
    pub(super) fn note_fill(&mut self, core: usize, side: Side, slot: usize, line: u64) {
        let core = &mut self.cores[core];
        if core.matchers[side as usize].is_some() {
            let tag = core.matches(side, line).then(|| core.l1(side).tag_of(line));
            core.matchers[side as usize].iter_mut().for_each(|matcher| matcher.filled(slot, tag));
            core.l1(side).forbid_set(slot);
        }
    }

    /// A matcher's registers have been written.
    pub fn matcher_changed(&mut self, core: usize, side: Side) {
        let matcher = self.cores[core].matchers[side as usize].as_ref();
        let fares = matcher.and_then(|matcher| matcher.fares());
        self.cores[core].matching[side as usize] = fares.is_some();
        self.set_fares(core, side, fares);
    }

    /// Puts the usual and the special fare in force, or else that of whole tags.
    pub fn set_fares(&mut self, core: usize, side: Side, fares: Option<[Fare; 2]>) {
        if side == Side::L1d {
            self.abandon_miss(core);
        }
        let (core, whole) = (&mut self.cores[core], FareId::whole(side));
        let [usual, special] =
            fares.map_or([whole; 2], |fares| fares.map(|fare| self.fares.id(fare)));
        core.fares[side as usize] = [usual, special, whole];
        core.l1(side).forbid_all();
        core.itlb.memo.clear();
        core.dtlb.memo.clear();
    }
}
