//! What each register was used for, and how warm that makes the register files.
//!
//! The accesses of all cores together give the temperatures of a typical busy core: in each stretch
//! of the timeline, they are shared among as many cores as were busy. A core's own need no sharing.

use std::ops::Range;

use frugal_emu::energy::heat::ThermalModel;
use frugal_emu::register_file::{CoreAccesses, FIRST_SPARE, RegisterAccesses, place_name};
use frugal_emu::settings::Settings;
use frugal_emu::sites::Sites;
use frugal_kernel::timeline::Columns;
use frugal_toolchain::rewriting::balance::imbalance;
use serde::{Deserialize, Serialize};

use super::timeline::Timeline;

/// The counters whose sum is the cycles for which cores were busy.
const BUSY: [&str; 10] = [
    "core.integer",
    "core.multiplies",
    "core.divides",
    "core.floats",
    "core.float_divides",
    "core.branches",
    "core.loads",
    "core.stores",
    "core.stall_cycles",
    "kernel.instructions",
];

/// The integer, the floating-point or the spare registers. A temperature is `None` if leakage runs
/// away, and if the run had no models and so took no time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RegisterFile {
    /// `integer`, `float` or `pool`.
    pub file: String,
    /// `None` is all cores together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub core: Option<usize>,
    /// By register, as are the reads and the writes.
    pub names: Vec<String>,
    pub reads: Vec<u64>,
    pub writes: Vec<u64>,
    /// Accesses by partition.
    pub weights: Vec<u64>,
    pub imbalance: f64,
    /// The standard deviation of the weights, over their mean.
    pub deviation: f64,
    /// By partition, if the run's mean power went on for ever.
    pub steady_c: Option<Vec<f64>>,
    /// What the file leaks at those temperatures.
    pub leakage_mw: Option<f64>,
    /// The most that a partition reaches in this run, from the ambient temperature.
    pub transient_peak_c: Option<f64>,
    /// The hottest partition at the end of the run.
    pub transient_end_c: Option<f64>,
    pub worst_window: Window,
    /// Leakage runs away at the mean power, or at that of some stretch.
    pub runaway: bool,
}

/// The stretch of the timeline in which one partition takes the most power.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Window {
    pub start: u64,
    pub end: u64,
    pub imbalance: f64,
    /// The hottest partition, if that stretch went on for ever.
    pub steady_peak_c: Option<f64>,
}

pub(crate) fn partitions(settings: &Settings) -> usize {
    if settings.word("heat.partitions") == "8" { 8 } else { 4 }
}

fn partition_size(settings: &Settings) -> usize {
    32 / partitions(settings)
}

/// The last partition of a pool may be short.
fn by_partition(accesses: impl Iterator<Item = u64>, settings: &Settings) -> Vec<u64> {
    let accesses: Vec<_> = accesses.collect();
    accesses.chunks(partition_size(settings)).map(|part| part.iter().sum()).collect()
}

fn peak(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

/// The registers of a core, or those of all cores by their names.
struct Counted<'a> {
    core: Option<usize>,
    /// By place, as are the writes.
    reads: &'a [u64],
    writes: &'a [u64],
    /// Both together, in each stretch.
    stretches: Option<&'a Columns>,
}

impl RegisterFile {
    /// The integer and the floating-point registers of all cores, and then each file that was used
    /// on a core, if cores were counted apart.
    pub fn all(sites: &Sites, timeline: &Timeline, settings: &Settings) -> Vec<Self> {
        let files = |counted: Counted| {
            let spare = FIRST_SPARE..counted.reads.len();
            let kinds = [("integer", 0..32), ("float", 32..FIRST_SPARE), ("pool", spare)];
            let is_listed = |it: &Self| match it.core {
                Some(_) => it.weights.iter().any(|&weight| weight > 0),
                None => !it.names.is_empty(),
            };
            let files = kinds.map(|(kind, places)| Self::new(kind, places, &counted, settings));
            let heat = |file: Self| match settings.flag("models") {
                true => file.heated(counted.stretches, timeline, settings),
                false => file,
            };
            files.into_iter().filter(is_listed).map(heat).collect::<Vec<_>>()
        };
        let RegisterAccesses { reads, writes } = sites.registers();
        let stretches = Some(&timeline.register_accesses);
        let mut all = files(Counted { core: None, reads, writes, stretches });
        for (core, CoreAccesses { reads, writes, .. }) in
            sites.registers_by_core().iter().enumerate()
        {
            let stretches = timeline.register_accesses_by_core.get(core);
            all.extend(files(Counted { core: Some(core), reads, writes, stretches }));
        }
        all
    }

    fn new(kind: &str, places: Range<usize>, counted: &Counted, settings: &Settings) -> Self {
        let [reads, writes] = [counted.reads, counted.writes].map(|it| it[places.clone()].to_vec());
        let weights = by_partition(reads.iter().zip(&writes).map(|(a, b)| a + b), settings);
        let mean = weights.iter().sum::<u64>().max(1) as f64 / weights.len() as f64;
        let squares = weights.iter().map(|&weight| (weight as f64 / mean - 1.0).powi(2));
        let variance = squares.sum::<f64>() / weights.len() as f64;
        Self {
            file: kind.to_owned(),
            core: counted.core,
            names: places.map(place_name).collect(),
            reads,
            writes,
            imbalance: imbalance(&weights),
            deviation: if weights.iter().any(|&it| it > 0) { variance.sqrt() } else { 0.0 },
            weights,
            ..Self::default()
        }
    }

    pub fn steady_peak_c(&self) -> Option<f64> {
        self.steady_c.as_deref().map(peak)
    }

    fn heated(
        mut self,
        stretches: Option<&Columns>,
        timeline: &Timeline,
        settings: &Settings,
    ) -> Self {
        let count = self.weights.len();
        let model = ThermalModel::new(settings, partition_size(settings));
        let seconds = |cycles: u64| cycles as f64 * 1e-6 / settings.number("frequency_mhz") as f64;
        let joules = settings.number("heat.access_fj") as f64 * 1e-15;
        let watts = |weights: &[u64], cycles: u64| -> Vec<f64> {
            weights.iter().map(|&weight| weight as f64 * joules / seconds(cycles.max(1))).collect()
        };
        let mut now = Some(vec![model.ambient; count]);
        let (mut start, mut hottest, mut most_power, mut cycles) =
            (timeline.start, model.ambient, -1.0, 0);
        for (index, &end) in timeline.ends.iter().enumerate() {
            let at = |column: Option<&Vec<u64>>| column.map_or(0, |column| column[index]);
            let busy = BUSY.iter().map(|&name| at(timeline.counters.get(name))).sum::<u64>();
            let busy = if self.core.is_some() { 0 } else { busy };
            let accesses = self.names.iter().map(|name| at(stretches.and_then(|it| it.get(name))));
            let (weights, length) = (by_partition(accesses, settings), end.saturating_sub(start));
            let powers = watts(&weights, length.max(busy));
            let steady = model.steady(&powers);
            if peak(&powers) > most_power {
                let (imbalance, steady_peak_c) = (imbalance(&weights), steady.as_deref().map(peak));
                self.worst_window = Window { start, end, imbalance, steady_peak_c };
                most_power = peak(&powers);
            }
            now = now.zip(steady).map(|(now, to)| model.approach(&now, &to, seconds(length)));
            hottest = hottest.max(now.as_deref().map_or(0.0, peak));
            cycles += timeline.counted_cycles[index].max(busy);
            start = end;
        }
        self.transient_end_c = now.as_deref().map(peak);
        self.transient_peak_c = now.map(|_| hottest);
        self.steady_c = model.steady(&watts(&self.weights, cycles));
        let leaked = |all: &Vec<f64>| all.iter().map(|&at| 1e3 * model.leakage_at(at)).sum();
        self.leakage_mw = self.steady_c.as_ref().map(leaked);
        self.runaway = self.steady_c.is_none() || self.transient_peak_c.is_none();
        self
    }
}
