//! What the kernel has to say when a run is over.

use std::collections::BTreeMap;
use std::sync::Arc;

use frugal_emu::address::VirtAddr;
use frugal_emu::checker::Violation;
use frugal_emu::sites::Location;
use frugal_emu::time::Cycles;
use serde::{Deserialize, Serialize};

use crate::event::Tid;
use crate::image::Image;
use crate::timeline::Timeline;

/// Why the run ended.
#[derive(Clone, Debug)]
pub enum Ending {
    /// Every program that was started has ended.
    Finished,
    /// The limit on instructions was reached.
    Limit,
    /// The host sent the job this signal.
    Interrupted(u8),
    /// These threads are all that is left, and none can ever wake.
    Deadlock(Vec<Sleeper>),
    /// The mesh, or a machine that runs its own kernel, can do no more, for this reason.
    Stuck(String),
}

/// An instruction of the guest.
#[derive(Clone, Debug)]
pub struct Spot {
    /// Its virtual address.
    pub pc: VirtAddr,
    /// Its ELF file and its address there, if it lies in one.
    pub location: Option<Location>,
    /// The calls that may have led to it, innermost first.
    pub callers: Vec<Caller>,
}

/// A call whose return address is in `ra` or on the stack.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The call.
    pub at: Location,
    /// Its target, if it is direct.
    pub callee: Option<Location>,
}

/// A blocked thread.
#[derive(Clone, Debug)]
pub struct Sleeper {
    /// The thread.
    pub thread: Tid,
    /// Its system call.
    pub at: Spot,
    /// What it waits for, in words.
    pub waits_for: String,
    /// The futex word, if it waits on one that lies in an ELF file.
    pub word: Option<Location>,
}

/// Where a signal killed a process.
#[derive(Clone, Debug)]
pub struct Crash {
    /// The thread that took the signal.
    pub thread: Tid,
    /// The signal's name.
    pub signal: String,
    /// What caused it, in words; empty if it was simply sent.
    pub cause: String,
    /// The instruction.
    pub at: Spot,
}

/// How one of the programs that were started ended.
#[derive(Clone, Debug, Default)]
pub struct Exit {
    /// As a shell gives it: the exit code, or 128 plus the signal. `None` if it had not ended.
    pub status: Option<u8>,
    /// The signal that killed it.
    pub crash: Option<Crash>,
}

/// The first of the checker's findings of one kind at one instruction.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The first.
    pub violation: Violation,
    /// How many there were.
    pub times: u64,
    /// The last kernel events on the page before the first, oldest first.
    pub history: Vec<String>,
    /// The decision of a user's algorithm that made it possible, if there is one.
    pub cause: Option<String>,
}

impl Finding {
    /// Counts a violation with the finding that it is like. Returns whether it needs one of its own,
    /// and there is room for that.
    pub fn is_new(all: &mut [Self], violation: &Violation) -> bool {
        const MOST: usize = 100;
        let is_like = |it: &&mut Self| {
            (it.violation.kind, it.violation.place) == (violation.kind, violation.place)
        };
        all.iter_mut().find(is_like).map(|known| known.times += 1).is_none() && all.len() < MOST
    }
}

/// A file or a piece of memory that was mapped shared.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SharedRegion {
    /// Its path, or its kind.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// Its mappings.
    pub mappings: Vec<SharedMapping>,
}

/// One mapping of a [`SharedRegion`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedMapping {
    /// The process.
    pub process: u32,
    /// Where it had the region.
    pub address: u64,
    /// How much of it.
    pub bytes: u64,
    /// As `rw-`, when it was mapped.
    pub rights: String,
    /// The cores that ran the process.
    pub cores: Vec<usize>,
}

/// The figure for the most bytes that page tables took at once.
pub const TABLE_BYTES: &str = "page_table.peak_bytes";

/// A finished run. Its counts are in the machine.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// Why it ended.
    pub ending: Ending,
    /// One for each program that was started.
    pub exits: Vec<Exit>,
    /// The length of the region of interest.
    pub cycles: Cycles,
    /// Whether a region of interest narrowed the counts, and how often it was entered.
    pub interest_entries: Option<u64>,
    /// The checker's findings, up to a limit.
    pub findings: Vec<Finding>,
    /// How many violations there were, in the region of interest or not.
    pub violations: u64,
    /// The ELF files by number; `None` for one that only the plan knew.
    pub images: Vec<Option<Arc<Image>>>,
    /// The shared mappings.
    pub shared_regions: Vec<SharedRegion>,
    /// The most physical memory that was in use at once, in bytes.
    pub peak_memory: u64,
    /// Peaks and histograms, over the whole run.
    pub figures: BTreeMap<String, u64>,
    /// The tag masks over time, up to a limit.
    pub mask_changes: Vec<crate::MaskChange>,
    /// The counts over time; empty with no models.
    pub timeline: Timeline,
    /// The counters that hooks made.
    pub policy_counters: BTreeMap<String, u64>,
    /// What the user should know, each said once.
    pub warnings: Vec<String>,
}
