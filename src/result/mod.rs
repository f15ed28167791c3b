//! The result of a run: one JSON document, from which every report is made.
//!
//! A field that is added later must have a default, so that older results still open.

mod collection;
pub(crate) mod registers;
pub(crate) mod stacks;
pub(crate) mod timeline;

use std::borrow::Cow;
use std::collections::BTreeMap;

use frugal_emu::coherence::CoreSnoops;
use frugal_emu::isa::Xlen;
use frugal_emu::mesh::MeshUse;
use frugal_emu::settings::Value;
use frugal_kernel::outcome::SharedRegion;
use frugal_kernel::plan::Plan;
use serde::{Deserialize, Serialize};

use crate::policy::MaskChange;
pub(crate) use collection::{Collection, Failure, Point};
use registers::RegisterFile;
use stacks::Stacks;
use timeline::Timeline;

pub(crate) const FORMAT: u32 = 1;
/// The key of the sum in a table of energies.
pub(crate) const TOTAL: &str = "total";
/// The pseudo-site that has the static power.
pub(crate) const LEAKAGE: &str = "[leakage]";

/// Numbers by name. A name that is missing stands for zero.
pub(crate) type Table<T> = BTreeMap<Cow<'static, str>, T>;

/// A [`Table`] in less room, since every site has two. It is in the order of its names.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "Table<T>")]
pub(crate) struct Row<T>(Box<[(Cow<'static, str>, T)]>);

impl<T> Row<T> {
    pub fn get(&self, name: &str) -> Option<&T> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), value))
    }
}

impl<T> FromIterator<(Cow<'static, str>, T)> for Row<T> {
    fn from_iter<I: IntoIterator<Item = (Cow<'static, str>, T)>>(entries: I) -> Self {
        let mut entries: Box<[_]> = entries.into_iter().collect();
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Self(entries)
    }
}

impl<T> From<Table<T>> for Row<T> {
    fn from(table: Table<T>) -> Self {
        table.into_iter().collect()
    }
}

impl<T: Serialize> Serialize for Row<T> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// An instruction, or a named piece of work that belongs to none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Site {
    /// The ELF file's name; `[memory]` for code in no file, and empty for a pseudo-site.
    pub object: String,
    /// The file's own address.
    pub address: u64,
    /// The function, or the pseudo-site's name in brackets.
    pub function: String,
    /// The source file, if known.
    pub file: String,
    /// The line in it, or 0.
    pub line: u32,
    /// Times that it retired.
    pub executed: u64,
    /// Under `frugal boot`, the privilege mode that it ran in.
    #[serde(skip_serializing_if = "str::is_empty")]
    pub(crate) mode: Cow<'static, str>,
    pub(crate) function_address: u64,
    pub(crate) encoding: u32,
    pub(crate) counters: Row<u64>,
    pub(crate) energy_pj: Row<f64>,
}

/// Wrong decisions of one kind at one instruction.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Violation {
    /// `wrong-frame`, `wrong-rights`, `wrong-line`, `stale-data`, `false-fault`, `missed-snoop`,
    /// `lost-register` or `protocol-error`.
    pub kind: String,
    /// How many there were. The other fields describe the first.
    pub count: u64,
    /// The core.
    pub core: usize,
    /// The instruction's virtual address.
    pub pc: u64,
    /// Its function.
    pub function: String,
    /// Its source file, if known.
    pub file: String,
    /// The line in it, or 0.
    pub line: u32,
    /// The virtual address accessed.
    pub address: u64,
    /// What was decided and what was true.
    pub detail: String,
    /// The last kernel events on that page, oldest first.
    pub history: Vec<String>,
    /// The event after which a policy's mask has been wrong, if that is the cause.
    pub cause: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ProgramRecord {
    pub name: String,
    pub sha256: String,
    pub arguments: Vec<String>,
    pub environment: Vec<String>,
    pub status: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ObjectRecord {
    pub name: String,
    pub sha256: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PolicyRecord {
    pub name: String,
    /// A script's text.
    pub source: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PriceRecord {
    pub table: String,
    pub leakage_mw: f64,
    /// By counter, and then by part.
    pub event_pj: Table<Table<f64>>,
}

/// What a machine was booted from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct BootRecord {
    /// By their options' names.
    pub files: Table<ObjectRecord>,
    pub append: String,
}

/// What the instructions of one privilege mode came to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ModeRecord {
    pub instructions: u64,
    pub energy_pj: Table<f64>,
}

/// The sums of the sites that have a mode.
pub(crate) fn by_mode(sites: &[Site]) -> Table<ModeRecord> {
    let mut modes = Table::<ModeRecord>::new();
    for site in sites.iter().filter(|site| !site.mode.is_empty()) {
        let sum = modes.entry(site.mode.clone()).or_default();
        sum.instructions = sum.instructions.saturating_add(site.executed);
        for (part, energy) in &site.energy_pj.0 {
            *sum.energy_pj.entry(part.clone()).or_default() += energy;
        }
    }
    modes
}

/// A cache line that cores fought over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ContendedLine {
    pub process: u32,
    pub address: u64,
    /// The file, the shared memory, or the region as a plan names it.
    pub region: String,
    pub true_sharing: u64,
    pub false_sharing: u64,
    pub users: Vec<LineUser>,
}

/// What one instruction did to such a line on one core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LineUser {
    pub core: usize,
    pub object: String,
    pub address: u64,
    pub function: String,
    pub file: String,
    pub line: u32,
    /// Where in the line it began, and the byte after its last.
    pub bytes: [u64; 2],
    /// The symbol of the first.
    pub variable: String,
    pub loads: u64,
    pub stores: u64,
    pub takes: u64,
    pub handovers: u64,
}

/// Everything that is known of a run. It serialises to the documented JSON result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunResult {
    pub(crate) format: u32,
    /// The version of `frugal` that made it.
    pub version: String,
    /// `baseline`, or the mechanisms.
    pub design: String,
    /// The status with which `frugal run` exits.
    pub status: u8,
    /// `finished`, `limit`, `deadlock` or `interrupted`.
    pub ending: String,
    /// Instructions retired, on all cores.
    pub instructions: u64,
    /// The length of the run.
    pub cycles: u64,
    pub(crate) counters: Table<u64>,
    pub(crate) energy_pj: Table<f64>,
    /// The checker's findings.
    pub violations: Vec<Violation>,
    /// How many violations there were, listed or not; `None` if the checker was off.
    pub violation_count: Option<u64>,
    /// Crashes, deadlocks and limits, in words.
    pub problems: Vec<String>,
    /// What else its reader should know.
    pub warnings: Vec<String>,
    pub(crate) xlen: Xlen,
    pub(crate) programs: Vec<ProgramRecord>,
    pub(crate) objects: Vec<ObjectRecord>,
    pub(crate) terminals: [bool; 3],
    pub(crate) max_instructions: Option<u64>,
    pub(crate) region_of_interest: Option<String>,
    pub(crate) mechanisms: Vec<String>,
    pub(crate) config: Table<Value>,
    pub(crate) prices: PriceRecord,
    pub(crate) plan: Option<Plan>,
    pub(crate) policy: Option<PolicyRecord>,
    /// Each change of a cache's tag mask, up to 10,000.
    pub mask_changes: Vec<MaskChange>,
    /// L1 lookups, by cache and by the tag bits that they compared.
    pub(crate) tag_widths: Table<BTreeMap<u32, u64>>,
    /// Peaks and histograms, over the whole run.
    pub(crate) figures: BTreeMap<String, u64>,
    pub(crate) peak_memory: u64,
    pub(crate) shared_regions: Vec<SharedRegion>,
    pub(crate) snoops_by_core: Vec<CoreSnoops>,
    pub(crate) contended_lines: Vec<ContendedLine>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) point: Point,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) boot: Option<BootRecord>,
    #[serde(default, skip_serializing_if = "Table::is_empty")]
    pub(crate) modes: Table<ModeRecord>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) registers: Vec<RegisterFile>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) mesh: Option<MeshUse>,
    #[serde(default)]
    pub(crate) timeline: Timeline,
    #[serde(default)]
    pub(crate) stacks: Option<Stacks>,
    /// Instructions by file and address, then the pseudo-sites.
    pub sites: Vec<Site>,
}

macro_rules! figures {
    ($($type:ty),*) => {$(
        impl $type {
            /// A counter, such as `dtlb.misses`; 0 if there is none by that name.
            pub fn counter(&self, name: &str) -> u64 {
                self.counters.get(name).copied().unwrap_or(0)
            }

            /// The energy of a part, such as `data_translation`, or the `total`, in picojoules.
            pub fn energy_pj(&self, part: &str) -> f64 {
                self.energy_pj.get(part).copied().unwrap_or(0.0)
            }
        }
    )*};
}

figures!(Site, RunResult);

impl Site {
    pub(crate) fn is_instruction(&self) -> bool {
        !self.object.is_empty()
    }

    pub(crate) fn is_leakage(&self) -> bool {
        !self.is_instruction() && self.function == LEAKAGE
    }
}

impl RunResult {
    /// Whether it has neither mechanisms nor a policy.
    pub(crate) fn is_plain(&self) -> bool {
        self.mechanisms.is_empty() && self.policy.is_none()
    }

    pub(crate) fn has_models(&self) -> bool {
        self.config.get("models") != Some(&Value::Flag(false))
    }

    pub(crate) fn seeks_contention(&self) -> bool {
        self.config.get("contention") == Some(&Value::Flag(true))
    }

    /// A count or a size among the settings; 0 if there is none by that name.
    pub(crate) fn setting(&self, key: &str) -> u64 {
        match self.config.get(key) {
            Some(&Value::Number(number)) => number,
            _ => 0,
        }
    }
}
