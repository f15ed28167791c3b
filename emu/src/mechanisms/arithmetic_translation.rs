//! Translation by addition. From Xiangrong Zhou, "Cross-Layer Customization Platform for Low-Power
//! and Real-Time Embedded Applications", section 3.3.
//!
//! Consecutive pages that lie in consecutive frames are translated by one constant. Each load and
//! store of a hot-spot names its segment, and an adder takes the place of the data TLB.

use crate::config::Config;
use crate::counters::{Counter, Counters};
use crate::energy::{Array, Part::*, Pricer};
use crate::mmu::{Answer, Request, Segment, Translator};
use crate::settings::{Setting, Settings};

/// The hardware's settings.
pub const SETTINGS: &[Setting] = crate::settings! {
    "arithmetic-translation.entries" = "8", Count(2, 64),
        "Segment numbers that an instruction can carry; one of them means the TLB";
    "arithmetic-translation.guard" = "true", Flag,
        "An entry holds its bounds and rights, and any other access falls back to the TLB";
};

/// The segments that a hot-spot can have. Mark 0 names the TLB, and mark `n + 1` segment `n`.
pub fn segments(settings: &Settings) -> usize {
    settings.number("arithmetic-translation.entries") as usize - 1
}

/// The adjustment and V; with a guard, two bounds, R and W.
fn table<'a>(pricer: &'a Pricer) -> Array<'a> {
    let (config, settings) = (pricer.config(), pricer.settings());
    let guard = u32::from(settings.flag("arithmetic-translation.guard"));
    let bits = config.frame_bits() + 1 + guard * (2 * config.paging().page_bits() + 2);
    pricer.sram(segments(settings) as u64, bits)
}

fn map<'a>(pricer: &'a Pricer) -> Array<'a> {
    pricer.marks(segments(pricer.settings()).ilog2() + 1)
}

/// What one core's table leaks, in mW.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    table(pricer).leakage_mw()
        + pricer.leakage_unless_free("arithmetic-translation.map_reads", map(pricer))
}

crate::counters! {
    /// The hardware's counters.
    Event {
        MapReads = "arithmetic-translation.map_reads", "Segment numbers read, for each load and store in a hot-spot",
            |p| [(DataTranslation, map(p).energy("read_pj"))];
        Reads = "arithmetic-translation.reads", "Entries read",
            |p| [(DataTranslation, table(p).energy("read_pj"))];
        Compares = "arithmetic-translation.bound_compares", "Page numbers compared with both bounds",
            |p| [(DataTranslation, p.add(2 * p.config().paging().page_bits()))];
        Additions = "arithmetic-translation.additions", "Translations that the adder made",
            |p| [(DataTranslation, p.add(p.config().frame_bits()))];
        Invalid = "arithmetic-translation.fallbacks.invalid", "Sent to the TLB: the entry is not valid";
        Outside = "arithmetic-translation.fallbacks.bounds", "Sent to the TLB: the page is outside the segment";
        Denied = "arithmetic-translation.fallbacks.rights", "Sent to the TLB: the entry does not allow the access";
        Writes = "arithmetic-translation.writes", "Entries written by the kernel",
            |p| [(DataTranslation, table(p).energy("write_pj"))];
    }
}

/// One core's segment adjustment table. Only the kernel can write it.
#[derive(Debug)]
pub struct Sat {
    guarded: bool,
    frame_bits: u32,
    counters: Counters<Event>,
    /// Marks are ignored while this is clear.
    pub enabled: bool,
    /// The table.
    pub entries: Vec<Option<Segment>>,
}

/// How a translation ended, which is also its receipt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Disabled,
    Unmarked,
    Invalid,
    Outside,
    Denied,
    Added,
}

impl Sat {
    /// An empty, disabled table.
    pub fn new(config: &Config, settings: &Settings, counters: Counters<Event>) -> Self {
        Self {
            guarded: settings.flag("arithmetic-translation.guard"),
            frame_bits: config.frame_bits(),
            counters,
            enabled: false,
            entries: vec![None; segments(settings)],
        }
    }

    /// Writes an entry, if there is one by that number. Returns the counter for that.
    pub fn write_entry(&mut self, index: usize, entry: Option<Segment>) -> Option<Counter> {
        *self.entries.get_mut(index)? = entry;
        Some(self.counters.of(Event::Writes))
    }
}

impl Translator for Sat {
    fn name(&self) -> &'static str {
        "adder"
    }

    fn receipts(&self) -> Vec<Vec<Counter>> {
        use Event::*;
        let read = &[MapReads, Reads, Compares][..2 + usize::from(self.guarded)];
        let early = [vec![], vec![MapReads], vec![MapReads, Reads, Invalid]];
        let late = [Outside, Denied, Additions].map(|end| [read, &[end]].concat());
        early.iter().chain(&late).map(|events| self.counters.all(events)).collect()
    }

    fn translate(&self, Request { mark, page, access }: Request) -> Answer {
        let entry = self.entries.get(usize::from(mark).wrapping_sub(1)).and_then(Option::as_ref);
        let outcome = match entry {
            _ if !self.enabled => Outcome::Disabled,
            _ if mark == 0 => Outcome::Unmarked,
            None => Outcome::Invalid,
            Some(entry) if self.guarded && !entry.pages.contains(&page) => Outcome::Outside,
            Some(entry) if self.guarded && !entry.rights.allow(access) => Outcome::Denied,
            Some(_) => Outcome::Added,
        };
        let added = entry.filter(|_| outcome == Outcome::Added);
        Answer {
            frame: added.map(|entry| entry.frame(page, self.frame_bits)),
            receipt: outcome as u8,
        }
    }
}

impl crate::Machine {
    /// Gives each core an empty table. It must not have run yet.
    pub fn install_segment_tables(&mut self, settings: &Settings) -> Counters<Event> {
        let (counters, config) = (self.register(), self.config().clone());
        self.install_translators(|| Sat::new(&config, settings, counters));
        counters
    }
}
