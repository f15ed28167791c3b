//! The temperature of a register file: a row of equal partitions on a common sink, each a thermal
//! resistance and a capacity. Zhou, "Cross-Layer Customization Platform for Low-Power and Real-Time
//! Embedded Applications", equations 5.1 to 5.3, with a conductance between neighbours added.
//!
//! Temperatures are in degrees Celsius, powers in watts and times in seconds.

use std::f64::consts::PI;

use crate::settings::{Setting, Settings};

/// The paper gives none of these constants.
pub const SETTINGS: &[Setting] = crate::settings! {
    "heat.by_core" = "false", Flag, "Also count each core's own registers, with context switches and spare pages; no other count depends on it";
    "heat.partitions" = "4", Choice(&["4", "8"]), "Groups of adjacent registers in each register file";
    "heat.access_fj" = "2000", Count(0, 1_000_000), "Energy to read or write a register, for its temperature only; assumed";
    "heat.ambient_c" = "45", Count(0, 150), "Temperature around the register file; assumed";
    "heat.register_k_per_w" = "8000", Count(1, 100_000_000), "Thermal resistance from one register's area to the sink; assumed";
    "heat.sink_k_per_w" = "10", Count(0, 1_000_000), "Thermal resistance from the sink to its surroundings; assumed";
    "heat.lateral_uw_per_k" = "0", Count(0, 1_000_000), "Thermal conductance between adjacent partitions; 0 is the paper's equation";
    "heat.time_constant_us" = "1000", Count(1, 100_000_000), "A partition's thermal resistance times its capacity; assumed";
    "heat.leakage_nw" = "2000", Count(0, 1_000_000_000), "What one register leaks at the ambient temperature; assumed";
    "heat.leakage_doubling_k" = "25", Count(1, 1000), "The rise in temperature that doubles it; assumed";
};

/// Leakage that has not settled after so many rounds is taken to run away.
const MOST_ROUNDS: usize = 1000;
const SETTLED: f64 = 1e-9;

/// The constants of one register file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ThermalModel {
    /// The temperature around it.
    pub ambient: f64,
    /// From one partition to the sink, in K/W.
    pub resistance: f64,
    /// From the sink to its surroundings, in K/W.
    pub sink_resistance: f64,
    /// Between adjacent partitions, in W/K.
    pub conductance: f64,
    /// A partition's resistance times its capacity.
    pub time_constant: f64,
    /// What one partition leaks at the ambient temperature.
    pub leakage: f64,
    /// The rise that doubles it.
    pub doubling: f64,
}

impl ThermalModel {
    /// For partitions of so many registers.
    pub fn new(settings: &Settings, registers: usize) -> Self {
        let number = |key| settings.number(key) as f64;
        Self {
            ambient: number("heat.ambient_c"),
            resistance: number("heat.register_k_per_w") / registers as f64,
            sink_resistance: number("heat.sink_k_per_w"),
            conductance: number("heat.lateral_uw_per_k") * 1e-6,
            time_constant: number("heat.time_constant_us") * 1e-6,
            leakage: number("heat.leakage_nw") * 1e-9 * registers as f64,
            doubling: number("heat.leakage_doubling_k"),
        }
    }

    /// What a partition leaks at a temperature.
    pub fn leakage_at(&self, temperature: f64) -> f64 {
        self.leakage * ((temperature - self.ambient) / self.doubling).exp2()
    }

    /// Where partitions settle whose accesses take these powers. `None` if leakage runs away.
    pub fn steady(&self, powers: &[f64]) -> Option<Vec<f64>> {
        let mut now = vec![self.ambient; powers.len()];
        for _ in 0..MOST_ROUNDS {
            let whole: Vec<_> =
                powers.iter().zip(&now).map(|(power, &at)| power + self.leakage_at(at)).collect();
            let sink = self.ambient + self.sink_resistance * whole.iter().sum::<f64>();
            let rises = self.by_mode(&whole, |rate| self.resistance / rate);
            let next: Vec<_> = rises.into_iter().map(|rise| sink + rise).collect();
            if !next.iter().all(|it| it.is_finite()) {
                return None;
            } else if next.iter().zip(&now).all(|(next, now)| (next - now).abs() < SETTLED) {
                return Some(next);
            }
            now = next;
        }
        None
    }

    /// The temperatures some time after `now`, on the way to `steady`.
    pub fn approach(&self, now: &[f64], steady: &[f64], time: f64) -> Vec<f64> {
        let gaps: Vec<_> = now.iter().zip(steady).map(|(now, steady)| now - steady).collect();
        let gaps = self.by_mode(&gaps, |rate| (-rate * time / self.time_constant).exp());
        gaps.iter().zip(steady).map(|(gap, steady)| steady + gap).collect()
    }

    /// Heat along a row is a sum of cosines that do not mix. This scales each by a function of how
    /// much faster it fades than a lone partition's heat does.
    fn by_mode(&self, values: &[f64], scale: impl Fn(f64) -> f64) -> Vec<f64> {
        if self.conductance == 0.0 {
            return values.iter().map(|value| value * scale(1.0)).collect();
        }
        let (count, mut sums) = (values.len() as f64, vec![0.0; values.len()]);
        for mode in 0..values.len() {
            let angle = PI * mode as f64 / count;
            let shape = |place: usize| (angle * (place as f64 + 0.5)).cos();
            let norm = if mode == 0 { count } else { count / 2.0 };
            let part: f64 = values.iter().enumerate().map(|(at, value)| value * shape(at)).sum();
            let rate = 1.0 + self.resistance * self.conductance * (2.0 - 2.0 * angle.cos());
            let part = part / norm * scale(rate);
            sums.iter_mut().enumerate().for_each(|(at, sum)| *sum += part * shape(at));
        }
        sums
    }
}
