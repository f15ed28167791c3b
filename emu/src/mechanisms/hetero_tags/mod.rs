//! Virtual and physical tags side by side. From Xiangrong Zhou and Peter Petrov, "Heterogeneously
//! Tagged Caches for Low-Power Embedded Systems with Virtual Memory Support".
//!
//! Private data has no synonyms, so the L1D keeps it under its process and its virtual address, and
//! a hit needs no translation. Shared buffers lie in a *window* of the address space and have
//! physical tags. For a contiguous one, the synonym offset table (SOT) and an adder replace the TLB.
//!
//! The invariant is that a frame that can be written is cached under one name, on all cores. A
//! process's id is its address-space id.

mod access;

pub(crate) use access::is_virtual;

use std::ops::Range;

use crate::Machine;
use crate::address::{Frame, PAGE_SIZE, Page};
use crate::config::Config;
use crate::counters::Counters;
use crate::energy::{Array, Part::*, Pricer};
use crate::memory::Organisation;
use crate::mmu::{Mapping, Segment};
use crate::settings::{Setting, Settings};

/// Entries in the SOT.
pub const SLOTS: usize = 8;
/// The mode bit and two bits of rights, beside a process id.
const LINE_BITS: u32 = 3;
/// An entry's first and last page within its slot; assumed.
const BOUND_BITS: u32 = 14;

/// The hardware's settings. All from `snoop_names` on are safeguards.
pub const SETTINGS: &[Setting] = crate::settings! {
    "hetero-tags.shared" = "adder", Choice(&["adder", "tlb"]), "What translates shared buffers";
    "hetero-tags.pid_bits" = "4", Count(1, 16), "Width of a line's process id; at least enough for the cores, at most asid_bits";
    "hetero-tags.latch" = "true", Flag, "With write-through, a store to the last store's page skips the TLB";
    "hetero-tags.snoop_names" = "true", Flag, "A bus request carries the virtual name of its line";
    "hetero-tags.kernel_names" = "true", Flag, "So does the kernel's access to a user's page";
    "hetero-tags.marks" = "true", Flag, "A page that is marked shared is looked up physically, also outside the window";
    "hetero-tags.victim_pids" = "true", Flag, "A dirty line is translated for its own process, not the running one";
    "hetero-tags.bounds" = "true", Flag, "An SOT entry holds its buffer's length";
    "hetero-tags.colours" = "true", Flag, "A physical lookup takes its index from the frame, not from the page";
    "hetero-tags.clear_latch" = "true", Flag, "A switch, a fence and a purge empty the latch";
};

/// The width of a process id. Each core needs one of its own.
pub fn pid_bits(settings: &Settings) -> u32 {
    let for_cores = settings.number("cores").next_power_of_two().ilog2();
    (settings.number("hetero-tags.pid_bits") as u32)
        .max(for_cores)
        .min(settings.number("asid_bits") as u32)
}

fn table<'a>(pricer: &'a Pricer) -> Array<'a> {
    let config = pricer.config();
    let bounds = 2 * BOUND_BITS * u32::from(pricer.settings().flag("hetero-tags.bounds"));
    pricer.sram(SLOTS as u64, config.frame_bits() + config.colours().ilog2() + 3 + bounds)
}

/// What one core's SOT leaks, in mW. The wider tags leak as part of the L1D.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    match pricer.settings().word("hetero-tags.shared") {
        "adder" => table(pricer).leakage_mw(),
        _ => 0.0,
    }
}

crate::counters! {
    /// The hardware's counters.
    Event {
        Virtual = "hetero-tags.virtual", "Loads and stores that went to the cache untranslated";
        Physical = "hetero-tags.physical", "Those in the window, which were translated first";
        ForShared = "hetero-tags.tlb.shared", "TLB lookups for the window";
        ForMiss = "hetero-tags.tlb.misses", "TLB lookups after a virtual miss";
        ForStore = "hetero-tags.tlb.stores", "TLB lookups for stores that are written through";
        ForUpgrade = "hetero-tags.tlb.upgrades", "TLB lookups for stores to lines that are held shared";
        ForRecheck = "hetero-tags.tlb.rechecks", "TLB lookups for stores to lines whose rights forbid them",
            |p| [(Tags, p.l1d().energy("tag_write_pj"))];
        ForWriteBack = "hetero-tags.tlb.write_backs", "TLB lookups for dirty virtual lines, and on the mesh for any whose eviction is reported";
        SotReads = "hetero-tags.sot_reads", "SOT entries read",
            |p| [(DataTranslation, table(p).energy("read_pj"))];
        BoundCompares = "hetero-tags.bound_compares", "Pages compared with an entry's bounds",
            |p| [(DataTranslation, p.add(2 * BOUND_BITS))];
        Additions = "hetero-tags.additions", "Translations that the adders made, of the frame and of the colour",
            |p| [(DataTranslation, p.add(p.config().frame_bits() + p.config().colours().ilog2()))];
        Fallbacks = "hetero-tags.sot_fallbacks", "Sent to the TLB: no valid entry, or outside its bounds or rights";
        SotWrites = "hetero-tags.sot_writes", "SOT entries written by the kernel",
            |p| [(DataTranslation, table(p).energy("write_pj"))];
        LatchCompares = "hetero-tags.latch_compares", "Stores that were compared with the page latch",
            |p| [(DataTranslation, p.compare(p.config().paging().page_bits()))];
        LatchHits = "hetero-tags.latch_hits", "Those that it translated";
        PrivateLatchHits = "hetero-tags.private_latch_hits", "Those among them that were outside the window";
        Retries = "hetero-tags.retries", "Lookups made again physically, for a marked page outside the window",
            |p| [(Tags, p.l1d().energy("tag_read_pj"))];
        Faults = "hetero-tags.faulting_lookups", "Virtual lookups for accesses that then faulted",
            |p| [(Tags, p.l1d().energy("tag_read_pj"))];
        Serialised = "hetero-tags.serialised", "Lookups that waited for the TLB, since page and frame differ in colour";
        VirtualSnoops = "hetero-tags.snoops.virtual", "Bus requests and kernel accesses that carried a virtual name",
            |p| [(Network, p.broadcast_bit() * f64::from(1 + pid_bits(p.settings()) + p.config().paging().page_bits()))];
        PhysicalSnoops = "hetero-tags.snoops.physical", "Bus requests that carried only the mode bit",
            |p| [(Network, p.broadcast_bit())];
        Purged = "hetero-tags.purged_lines", "Lines that purges invalidated",
            |p| [(Kernel, p.l1d().energy("tag_write_pj"))];
        PurgedDirty = "hetero-tags.purged_dirty_lines", "Those that were written back first";
    }
}

/// The registers that say where shared buffers lie.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Window {
    /// The pages that have physical tags.
    pub pages: Range<Page>,
    /// The first of those that the SOT serves.
    pub slots: Page,
    /// log2 of the pages that an entry serves.
    pub slot_bits: u32,
}

impl Window {
    /// The pages that an SOT entry serves.
    pub fn pages_of(&self, slot: usize) -> Range<Page> {
        let start = self.slots + ((slot as u64) << self.slot_bits);
        start..self.pages.end.min(start + (1 << self.slot_bits))
    }

    /// The SOT entry that serves `page`.
    pub fn slot(&self, page: Page) -> Option<usize> {
        let slot = page.0.checked_sub(self.slots.0)? >> self.slot_bits;
        (self.pages.contains(&page) && slot < SLOTS as u64).then_some(slot as usize)
    }
}

/// The flags among [`SETTINGS`].
#[derive(Clone, Copy, Debug)]
struct Design {
    adder: bool,
    latch: bool,
    snoop_names: bool,
    kernel_names: bool,
    marks: bool,
    victim_pids: bool,
    bounds: bool,
    colours: bool,
    clear_latch: bool,
}

/// One core's registers.
#[derive(Debug)]
pub struct HeteroTags {
    design: Design,
    counters: Counters<Event>,
    frame_bits: u32,
    /// How many colours the L1D has.
    colours: u64,
    /// The window.
    pub window: Window,
    /// The SOT.
    pub sot: [Option<Segment>; SLOTS],
    /// The physical page latch: the last store's page.
    latch: Option<(Page, Mapping)>,
}

impl HeteroTags {
    pub(crate) fn clear_latch(&mut self) {
        self.latch.take_if(|_| self.design.clear_latch);
    }

    fn is_miscoloured(&self, page: Page, frame: Frame) -> bool {
        !(page.0 ^ frame.0).is_multiple_of(self.colours)
    }
}

/// What a line of the L1D needs beyond a physical tag.
pub fn extra_tag_bits(config: &Config, settings: &Settings) -> u32 {
    config.paging().page_bits().saturating_sub(config.frame_bits()) + pid_bits(settings) + LINE_BITS
}

impl Machine {
    /// Gives each L1D both kinds of tag, and an empty window. It must not have run yet.
    pub fn install_hetero_tags(&mut self, settings: &Settings) -> Counters<Event> {
        let (counters, config) = (self.register(), self.config().clone());
        let flag = |name| settings.flag(&format!("hetero-tags.{name}"));
        let design = Design {
            adder: settings.word("hetero-tags.shared") == "adder",
            latch: flag("latch") && config.write_through,
            snoop_names: flag("snoop_names"),
            kernel_names: flag("kernel_names"),
            marks: flag("marks"),
            victim_pids: flag("victim_pids"),
            bounds: flag("bounds"),
            colours: flag("colours"),
            clear_latch: flag("clear_latch"),
        };
        self.memory.routes.receipts = access::receipts(design, counters);
        self.organise(extra_tag_bits(&config, settings), || {
            Organisation::Heterogeneous(Box::new(HeteroTags {
                design,
                counters,
                frame_bits: config.frame_bits(),
                colours: (config.l1d.way_size() / PAGE_SIZE).max(1),
                window: Window::default(),
                sot: Default::default(),
                latch: None,
            }))
        });
        counters
    }

    /// A core's registers, so that they can be written. They must have been installed.
    pub fn hetero_tags(&mut self, core: usize) -> &mut HeteroTags {
        self.memory.cores[core].dtlb.memo.clear();
        self.memory.hetero_tags(core)
    }
}
