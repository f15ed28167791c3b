//! What each register was used for, and how warm that makes the register files.
//!
//! Accesses are counted for all cores together. Temperatures are therefore those of a typical busy
//! core: in each stretch of the timeline, the accesses are shared among as many cores as were busy.

use frugal_emu::energy::heat::ThermalModel;
use frugal_emu::isa::Reg;
use frugal_emu::register_file::RegisterAccesses;
use frugal_emu::settings::Settings;
use frugal_toolchain::rewriting::balance::{imbalance, weights};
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

/// The integer or the floating-point registers. A temperature is `None` if leakage runs away, and
/// if the run had no models and so took no time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RegisterFile {
    /// `integer` or `float`.
    pub file: String,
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

fn peak(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

impl RegisterFile {
    pub fn both(
        accesses: &RegisterAccesses,
        timeline: &Timeline,
        settings: &Settings,
    ) -> [Self; 2] {
        let file = |file: &str, register: fn(u32) -> Reg| {
            let (registers, totals) = ((0..32).map(register), accesses.totals());
            let of = |all: &[u64; 64]| registers.clone().map(|reg| all[reg.number()]).collect();
            let totals: Vec<_> = of(&totals);
            let weights = weights(&totals, partitions(settings));
            let mean = totals.iter().sum::<u64>().max(1) as f64 / weights.len() as f64;
            let squares = weights.iter().map(|&weight| (weight as f64 / mean - 1.0).powi(2));
            let variance = squares.sum::<f64>() / weights.len() as f64;
            let counted = Self {
                file: file.to_owned(),
                names: registers.clone().map(|reg| reg.to_string()).collect(),
                reads: of(&accesses.reads),
                writes: of(&accesses.writes),
                imbalance: imbalance(&weights),
                deviation: if weights.iter().any(|&it| it > 0) { variance.sqrt() } else { 0.0 },
                weights,
                ..Self::default()
            };
            if settings.flag("models") { counted.heated(timeline, settings) } else { counted }
        };
        [file("integer", Reg::x), file("float", Reg::f)]
    }

    pub fn steady_peak_c(&self) -> Option<f64> {
        self.steady_c.as_deref().map(peak)
    }

    fn heated(mut self, timeline: &Timeline, settings: &Settings) -> Self {
        let count = self.weights.len();
        let model = ThermalModel::new(settings, self.names.len() / count);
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
            let accesses: Vec<_> =
                self.names.iter().map(|name| at(timeline.register_accesses.get(name))).collect();
            let (weights, length) = (weights(&accesses, count), end.saturating_sub(start));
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
