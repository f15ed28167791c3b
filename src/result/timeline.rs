//! A run over time. It holds counts, so that it can be priced again.

use frugal_emu::energy::Part;
pub(crate) use frugal_kernel::timeline::Timeline;

use super::RunResult;
use crate::pricing::Parts;

/// One stretch of a timeline, priced.
pub(crate) struct Stretch {
    pub start: u64,
    pub end: u64,
    pub energy: Parts,
    /// The energy over its length, in the order of [`Part::ALL`].
    pub milliwatts: [f64; Part::ALL.len()],
}

impl RunResult {
    /// The stretches of its timeline. A result that has none, or that has no models, gives none.
    pub(crate) fn stretches(&self) -> Vec<Stretch> {
        let Timeline { start, ends, counted_cycles, counters, .. } = &self.timeline;
        let at = |column: &[u64], index: usize| column.get(index).copied().unwrap_or(0);
        let starts = [start].into_iter().chain(ends);
        let stretch = |(index, (&start, &end)): (usize, (&u64, &u64))| {
            let counts = counters.iter().map(|(name, column)| (name.as_str(), at(column, index)));
            let mut energy = self.prices.apply(counts);
            energy[Part::Leakage as usize] += self.leakage(at(counted_cycles, index));
            // A picojoule a nanosecond is a milliwatt.
            let nanoseconds = self.nanoseconds(end.saturating_sub(start).max(1));
            Stretch { start, end, energy, milliwatts: energy.map(|spent| spent.0 / nanoseconds) }
        };
        starts.zip(ends).enumerate().map(stretch).collect()
    }

    pub(crate) fn nanoseconds(&self, cycles: u64) -> f64 {
        cycles as f64 * 1000.0 / self.setting("frequency_mhz").max(1) as f64
    }
}
