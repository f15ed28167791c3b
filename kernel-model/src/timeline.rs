//! A run over time, in a bounded number of stretches.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A number for each stretch, by name.
pub type Columns = BTreeMap<String, Vec<u64>>;

/// What was counted in each stretch of a run. Times are in cycles since the machine started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeline {
    /// When the first stretch begins.
    pub start: u64,
    /// When each ends, and the next begins. Their lengths differ.
    pub ends: Vec<u64>,
    /// How long the region of interest was open in each.
    pub counted_cycles: Vec<u64>,
    /// The counters that are not zero throughout.
    pub counters: Columns,
    /// For `l1i` and `l1d`, the lookups.
    pub tag_lookups: Columns,
    /// The tag bits that those compared, together.
    pub tag_bits: Columns,
    /// The kernel's events, by kind.
    pub events: Columns,
    /// The first of the events that say what runs where.
    pub milestones: Vec<Milestone>,
    /// How many more of those there were.
    pub milestones_left_out: u64,
}

/// Something that happened on a core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Milestone {
    /// The core's time.
    pub cycle: u64,
    /// The core.
    pub core: usize,
    /// `switch`, `idle`, `hot-spot-entered`, `hot-spot-left`, `exec`, `fork`, `exit`,
    /// `thread-started`, `thread-ended`, `library-loaded`, `library-unloaded` or `violation`.
    pub event: String,
    /// What it concerns, in words: `thread 101`, a hot-spot, a file, or a kind of violation.
    pub subject: String,
}
