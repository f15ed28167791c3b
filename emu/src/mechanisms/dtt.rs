//! The direct translation table, from Xiangrong Zhou, "Cross-Layer Customization Platform for
//! Low-Power and Real-Time Embedded Applications", section 3.1.
//!
//! Each load and store of a hot-spot names a partition of pages whose low bits all differ. Those
//! bits index a table of frames that has no tags, and the data TLB is not consulted.

use crate::address::Page;
use crate::config::Config;
use crate::counters::{Counter, Counters};
use crate::energy::{Array, Part::*, Pricer};
use crate::mmu::{Answer, Mapping, Request, Translator};
use crate::settings::{Setting, SettingError, Settings};

/// Partitions that a hot-spot can have. Mark 0 names the TLB, and mark `n + 1` partition `n`.
pub const PARTITIONS: usize = (1 << ID_BITS) - 1;
const ID_BITS: u32 = 3;
/// Slots in a bank.
pub const BANK: usize = 32;

/// The DTT's settings.
pub const SETTINGS: &[Setting] = crate::settings! {
    "dtt.entries" = "256", Count(32, 4096), "Slots in each core's table; a power of two";
    "dtt.tlb_entries" = "16", Count(1, 4096), "Entries of the data TLB beside it, in place of dtlb.entries";
    "dtt.tlb_ways" = "0", Count(0, 4096), "Ways of that TLB, in place of dtlb.ways";
    "dtt.switch" = "reload", Choice(&["reload", "on-demand"]),
        "Rewrite the table at a context switch, or tag the slots and let the TLB fill them";
    "dtt.context_bits" = "6", Count(1, 16), "Width of that tag";
    "dtt.guard" = "true", Flag, "A slot holds its page number, and a stray access falls back to the TLB";
};

/// The shape of the table.
#[derive(Clone, Copy, Debug)]
pub struct Design {
    /// Slots.
    pub entries: usize,
    /// Slots hold their page number, which every access compares.
    pub guarded: bool,
    /// The width of a slot's context number, if slots are filled on demand.
    pub context_bits: Option<u32>,
}

impl Design {
    /// Checks `settings`, which include [`SETTINGS`].
    pub fn new(settings: &Settings) -> Result<Self, SettingError> {
        let design = Self::unchecked(settings);
        if !design.entries.is_power_of_two() {
            let why = format!("dtt.entries is {}, which is not a power of two", design.entries);
            return Err(SettingError::Geometry(why));
        }
        if design.context_bits.is_some_and(|bits| 1 << bits < settings.number("cores")) {
            let why = "dtt.context_bits gives fewer contexts than there are cores".to_owned();
            return Err(SettingError::Geometry(why));
        }
        Ok(design)
    }

    fn unchecked(settings: &Settings) -> Self {
        let on_demand = settings.word("dtt.switch") == "on-demand";
        Self {
            entries: settings.number("dtt.entries") as usize,
            guarded: settings.flag("dtt.guard"),
            context_bits: on_demand.then(|| settings.number("dtt.context_bits") as u32),
        }
    }

    /// The events of reading a slot.
    fn reading(self) -> Vec<Event> {
        let mut events = vec![Event::MapReads, Event::PitReads, Event::Reads];
        events.extend(self.guarded.then_some(Event::GuardCompares));
        events.extend(self.context_bits.map(|_| Event::ContextCompares));
        events
    }

    /// The frame, V, R and W, and whatever is compared.
    fn slot_bits(self, config: &Config) -> u32 {
        let guard = if self.guarded { config.paging().page_bits() } else { 0 };
        config.frame_bits() + 3 + guard + self.context_bits.unwrap_or(0)
    }
}

fn table<'a>(pricer: &'a Pricer) -> Array<'a> {
    let design = Design::unchecked(pricer.settings());
    pricer.sram(design.entries as u64, design.slot_bits(pricer.config()))
}

/// An offset, a mask and a valid bit for each partition.
fn pit<'a>(pricer: &'a Pricer) -> Array<'a> {
    pricer.sram(1 << ID_BITS, 2 * pricer.settings().number("dtt.entries").ilog2() + 1)
}

fn map<'a>(pricer: &'a Pricer) -> Array<'a> {
    pricer.marks(ID_BITS)
}

/// What one core's DTT leaks, in mW. Every bank is taken to be powered.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    table(pricer).leakage_mw()
        + pricer.leakage_unless_free("dtt.pit_reads", pit(pricer))
        + pricer.leakage_unless_free("dtt.map_reads", map(pricer))
}

crate::counters! {
    /// The DTT's counters.
    Event {
        MapReads = "dtt.map_reads", "Partition ids read, for each load and store in a hot-spot",
            |p| [(DataTranslation, map(p).energy("read_pj"))];
        PitReads = "dtt.pit_reads", "Partition table reads",
            |p| [(DataTranslation, pit(p).energy("read_pj"))];
        Reads = "dtt.reads", "Slots read", |p| [(DataTranslation, table(p).energy("read_pj"))];
        GuardCompares = "dtt.guard_compares", "Page numbers compared",
            |p| [(DataTranslation, p.compare(p.config().paging().page_bits()))];
        ContextCompares = "dtt.context_compares", "Context numbers compared",
            |p| [(DataTranslation, p.compare(p.settings().number("dtt.context_bits") as u32))];
        Hits = "dtt.hits", "Translations that the table supplied";
        NoPartition = "dtt.fallbacks.no_partition", "Sent to the TLB: the partition is not valid";
        Empty = "dtt.fallbacks.empty", "Sent to the TLB: the slot is empty or another context's";
        Stray = "dtt.fallbacks.stray", "Sent to the TLB: the slot holds another page";
        Denied = "dtt.fallbacks.rights", "Sent to the TLB: the slot does not allow the access";
        Fills = "dtt.fills", "Slots filled from the TLB on demand",
            |p| [(DataTranslation, table(p).energy("write_pj"))];
        Writes = "dtt.writes", "Slots written by the kernel",
            |p| [(DataTranslation, table(p).energy("write_pj"))];
        PitWrites = "dtt.pit_writes", "Partition table entries written by the kernel",
            |p| [(DataTranslation, pit(p).energy("write_pj"))];
    }
}

/// A partition's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Window {
    /// Its first slot, a multiple of `mask + 1`.
    pub offset: usize,
    /// The page-number bits that index it.
    pub mask: usize,
}

impl Window {
    /// The slot for `page`.
    pub fn slot(self, page: Page) -> usize {
        self.offset | (page.0 as usize & self.mask)
    }
}

/// A valid slot. Only a guarded table has `page`, and only an on-demand one `context`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Slot {
    /// The page that it translates.
    pub page: Page,
    /// The frame and the rights.
    pub mapping: Mapping,
    /// Whose it is.
    pub context: u16,
}

/// One core's table and registers.
#[derive(Debug)]
pub struct Dtt {
    design: Design,
    counters: Counters<Event>,
    /// Marks are ignored while this is clear.
    pub enabled: bool,
    /// The running context's number.
    pub context: u16,
    /// The partition identification table.
    pub pit: [Option<Window>; PARTITIONS],
    /// The table.
    pub slots: Vec<Option<Slot>>,
}

/// How a translation ended, which is also its receipt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Disabled,
    Unmarked,
    NoPartition,
    Empty,
    Stray,
    Denied,
    Hit,
}

impl Dtt {
    /// An empty, disabled table.
    pub fn new(design: Design, counters: Counters<Event>) -> Self {
        Self {
            design,
            counters,
            enabled: false,
            context: 0,
            pit: [None; PARTITIONS],
            slots: vec![None; design.entries],
        }
    }

    /// Writes a slot, if there is one by that number. Returns the counter for that.
    pub fn write_slot(&mut self, index: usize, slot: Option<Slot>) -> Option<Counter> {
        *self.slots.get_mut(index)? = slot;
        Some(self.counters.of(Event::Writes))
    }

    /// The same for a partition.
    pub fn write_window(&mut self, index: usize, window: Option<Window>) -> Option<Counter> {
        *self.pit.get_mut(index)? = window;
        Some(self.counters.of(Event::PitWrites))
    }

    /// The register keeps only the bits that slots have.
    pub fn set_context(&mut self, number: u64) {
        self.context = (number % (1 << self.design.context_bits.unwrap_or(0))) as u16;
    }

    /// The outcome, and the index of the slot that was read.
    fn look_up(&self, request: Request) -> (Outcome, usize) {
        let window = match (self.enabled, usize::from(request.mark)) {
            (false, _) => return (Outcome::Disabled, 0),
            (true, 0) => return (Outcome::Unmarked, 0),
            (true, mark) => self.pit.get(mark - 1).copied().flatten(),
        };
        let Some(window) = window else {
            return (Outcome::NoPartition, 0);
        };
        let index = window.slot(request.page) % self.design.entries;
        let ours = |slot: &Slot| self.design.context_bits.is_none() || slot.context == self.context;
        let outcome = match self.slots[index].filter(ours) {
            None => Outcome::Empty,
            Some(slot) if self.design.guarded && slot.page != request.page => Outcome::Stray,
            Some(slot) if !slot.mapping.rights.allow(request.access) => Outcome::Denied,
            Some(_) => Outcome::Hit,
        };
        (outcome, index)
    }
}

impl Translator for Dtt {
    fn name(&self) -> &'static str {
        "DTT"
    }

    fn receipts(&self) -> Vec<Vec<Counter>> {
        use Event::*;
        let read = self.design.reading();
        let early = [vec![], vec![MapReads], vec![MapReads, PitReads, NoPartition]];
        let late = [Empty, Stray, Denied, Hits].map(|end| [&read[..], &[end]].concat());
        early.iter().chain(&late).map(|events| self.counters.all(events)).collect()
    }

    fn translate(&self, request: Request) -> Answer {
        let (outcome, index) = self.look_up(request);
        let hit = self.slots[index].filter(|_| outcome == Outcome::Hit);
        Answer { frame: hit.map(|slot| slot.mapping.frame), receipt: outcome as u8 }
    }

    fn learn(&mut self, request: Request, mapping: Mapping) -> Option<Counter> {
        self.design.context_bits?;
        let (Outcome::Empty | Outcome::Stray | Outcome::Denied, index) = self.look_up(request)
        else {
            return None;
        };
        self.slots[index] = Some(Slot { page: request.page, mapping, context: self.context });
        Some(self.counters.of(Event::Fills))
    }
}

impl crate::Machine {
    /// Gives each core an empty table. It must not have run yet.
    pub fn install_dtt(&mut self, design: Design) -> Counters<Event> {
        let counters = self.register();
        self.install_translators(|| Dtt::new(design, counters));
        counters
    }
}
