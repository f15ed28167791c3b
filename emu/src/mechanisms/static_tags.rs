//! Tags that are reduced for a set known beforehand. From Peter Petrov and Alex Orailoglu, "Power
//! Efficient Embedded Processor IP's through Application-Specific Tag Compression in Data Caches"
//! and "Energy Frugal Tags in Reprogrammable I-Caches for Application-Specific Embedded Processors".
//!
//! A mask enables the tag bits that tell a loop's tags apart. An encoder can make do with fewer, by
//! giving the tags that still collide codes that no other has. The papers' RT bit is the array's
//! checked bit.
//!
//! A profile proves nothing about other inputs, so we add a table of the planned tags. It is
//! searched once for each TLB entry, which then remembers whether its page is *in the plan*; an
//! access that is not uses whole tags.

use std::collections::BTreeSet;

use super::masked_tags::{MaskedTags, Work, lookup_counters};
use crate::address::Frame;
use crate::cache::{Class, Fare, FirstTouch, Match, Side, TagMatcher};
use crate::config::{Config, Geometry};
use crate::counters::{Counter, Counters};
use crate::energy::{Array, Part::*, Pricer};
use crate::settings::{Setting, Settings};

/// What its settings and counters begin with.
pub const NAME: &str = "static-tags";
/// The conflict sets that the encoder can hold.
pub const MOST_CONFLICTS: usize = 2;

/// The hardware's settings.
pub const SETTINGS: &[Setting] = crate::settings! {
    "static-tags.caches" = "both", Choice(&["both", "l1i", "l1d"]), "The caches whose tags are reduced";
    "static-tags.entries" = "128", Count(2, 1024), "Tags in each cache's table of planned ones";
    "static-tags.guard" = "true", Flag, "An access to a page that is not in that table uses whole tags";
    "static-tags.checked" = "true", Flag, "Lines have an RT bit, and a match without it reads the whole tag";
    "static-tags.recheck_cycles" = "1", Count(0, 100), "Cycles that that takes";
    "static-tags.decode" = "true", Flag, "Snoops find encoded lines through the table";
};

lookup_counters!("static-tags");

/// Both caches' tables are priced as that of the one with the wider tags.
fn table<'a>(pricer: &'a Pricer) -> Array<'a> {
    pricer.cam(pricer.settings().number("static-tags.entries"), widest_tag(pricer))
}

fn widest_tag(pricer: &Pricer) -> u32 {
    let config = pricer.config();
    config.tag_bits(config.l1i).max(config.tag_bits(config.l1d))
}

/// What one core's tables and RT bits leak, in mW.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    let settings = pricer.settings();
    let has_tables = settings.flag("static-tags.guard") || settings.flag("static-tags.decode");
    let tables = super::masked_tags::sides(settings, NAME).len() * usize::from(has_tables);
    super::masked_tags::leakage_mw(pricer, NAME) + table(pricer).leakage_mw() * tables as f64
}

crate::counters! {
    /// The counters of the table and the encoder, for both caches together.
    Event {
        Searches = "static-tags.table_searches", "Searches of the table for a TLB entry's page",
            |p| [(Tags, table(p).energy("lookup_pj"))];
        SnoopSearches = "static-tags.snoop_searches", "Searches of it for a snoop's code",
            |p| [(Snoop, table(p).energy("lookup_pj"))];
        Reads = "static-tags.table_reads", "Reads of it for a dirty encoded line's address",
            |p| [(Tags, table(p).energy("lookup_pj"))];
        Writes = "static-tags.table_writes", "Tags written to it",
            |p| [(Tags, table(p).energy("write_pj"))];
        Encodings = "static-tags.encodings", "Tags that passed through the encoder",
            |p| [(Tags, p.compare(MOST_CONFLICTS as u32 * widest_tag(p)))];
        Conflicts = "static-tags.conflict_encodings", "Those of pages with a tag in a conflict set",
            |p| [(Tags, p.compare(2 * widest_tag(p)))];
    }
}

/// Tags that are equal under the mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Conflict {
    /// What they have under it.
    pub shared: u64,
    /// The two bits that tell them apart.
    pub bits: [u32; 2],
    /// By those bits, what takes the place of `shared`.
    pub codes: [u64; 4],
}

impl Conflict {
    /// Which of the codes is that of `tag`.
    pub fn select(bits: [u32; 2], tag: u64) -> usize {
        (tag >> bits[0] & 1 | (tag >> bits[1] & 1) << 1) as usize
    }
}

/// The mask register and the encoder's.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Scheme {
    /// The tag bits that are compared.
    pub mask: u64,
    /// Up to [`MOST_CONFLICTS`].
    pub conflicts: Vec<Conflict>,
}

impl Scheme {
    fn conflict(&self, tag: u64) -> Option<&Conflict> {
        self.conflicts.iter().find(|conflict| conflict.shared == tag & self.mask)
    }

    /// What is stored and compared for `tag`. Only the bits of the mask count.
    pub fn code(&self, tag: u64) -> u64 {
        self.conflict(tag)
            .map_or(tag, |conflict| conflict.codes[Conflict::select(conflict.bits, tag)])
    }
}

/// One cache's registers, table and tag array.
#[derive(Debug)]
pub struct StaticTags {
    /// `None` turns reduction off.
    pub scheme: Option<Scheme>,
    /// The planned tags.
    pub table: BTreeSet<u64>,
    /// The array.
    pub array: MaskedTags,
    entries: usize,
    geometry: Geometry,
    counters: Counters<Event>,
    guard: bool,
    decode: bool,
}

impl StaticTags {
    /// One that is off.
    pub fn new(
        side: Side,
        config: &Config,
        settings: &Settings,
        (lookups, counters): (Counters<Lookup>, Counters<Event>),
    ) -> Self {
        let counter = |work| lookups.of(Lookup::of(work, side));
        Self {
            scheme: None,
            table: BTreeSet::new(),
            array: MaskedTags::new((NAME, side), config, settings, counter),
            entries: settings.number("static-tags.entries") as usize,
            geometry: config.l1(side),
            counters,
            guard: settings.flag("static-tags.guard"),
            decode: settings.flag("static-tags.decode"),
        }
    }

    /// Adds a tag to the table, if there is room. Returns the counter for that.
    pub fn add_tag(&mut self, tag: u64) -> Option<Counter> {
        (self.table.len() < self.entries).then(|| {
            self.table.insert(tag);
            self.counters.of(Event::Writes)
        })
    }

    /// Whether lines hold codes, from which their tags cannot be told without the table.
    pub fn is_encoding(&self) -> bool {
        self.scheme.as_ref().is_some_and(|scheme| !scheme.conflicts.is_empty())
    }
}

impl TagMatcher for StaticTags {
    fn has_classes(&self) -> bool {
        true
    }

    fn fares(&self) -> Option<[Fare; 2]> {
        let mut usual = self.array.fare(self.scheme.as_ref()?.mask);
        usual.counts.extend(self.is_encoding().then(|| (self.counters.of(Event::Encodings), 1)));
        let mut special = usual.clone();
        special.counts.push((self.counters.of(Event::Conflicts), 1));
        Some([usual, special])
    }

    fn mask(&self) -> Option<u64> {
        self.scheme.as_ref().map(|scheme| scheme.mask)
    }

    fn first_touch(&self) -> FirstTouch {
        FirstTouch::Count(self.guard.then(|| self.counters.of(Event::Searches)))
    }

    fn class(&self, frame: Frame) -> Class {
        let tags = || self.geometry.tags_of(frame);
        match &self.scheme {
            _ if self.guard && !tags().all(|tag| self.table.contains(&tag)) => Class::Whole,
            Some(scheme) if tags().any(|tag| scheme.conflict(tag).is_some()) => Class::Special,
            _ => Class::Usual,
        }
    }

    fn look_up(&mut self, tag: u64, lines: &[(usize, u64)]) -> Match {
        let Some(scheme) = &self.scheme else { return Match::default() };
        self.array.look_up(scheme.mask, tag, scheme.code(tag), lines)
    }

    fn filled(&mut self, slot: usize, tag: Option<u64>) {
        self.array
            .filled(slot, self.scheme.as_ref().zip(tag).map(|(scheme, tag)| scheme.code(tag)));
    }

    fn snoop(&self, slot: Option<usize>) -> Match {
        let mut found = Match { slot, ..Match::default() };
        match (self.is_encoding(), self.decode) {
            (true, true) => found.counts.push((self.counters.of(Event::SnoopSearches), 1)),
            (true, false) => found.slot = slot.filter(|&slot| !self.array.is_checked(slot)),
            (false, _) => {}
        }
        found
    }

    fn write_back(&self, slot: usize) -> Option<Counter> {
        (self.is_encoding() && self.array.is_checked(slot)).then(|| self.counters.of(Event::Reads))
    }
}

impl crate::Machine {
    /// Gives the caches that the settings choose their registers and tables, which are off.
    pub fn install_static_tags(&mut self, settings: &Settings) -> Counters<Event> {
        let (counters, config) = ((self.register(), self.register()), self.config().clone());
        for side in super::masked_tags::sides(settings, NAME) {
            self.install_matchers(side, || StaticTags::new(side, &config, settings, counters));
        }
        counters.1
    }
}
