//! How many of something took each number of cycles.

use serde::{Deserialize, Serialize};

/// Values of up to this many bits have a bin each. Larger ones are rounded down to so many.
const EXACT_BITS: u32 = 8;
const HALF: u64 = 1 << (EXACT_BITS - 1);

/// Latencies, exact up to 255 cycles and within 1% beyond. The mean and the worst are exact.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Histogram {
    bins: Vec<u64>,
    total: u64,
    worst: u64,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    total_cycles: u64,
    worst: u64,
    /// Pairs of cycles and a count, by rising cycles.
    counts: Vec<(u64, u64)>,
}

impl From<Histogram> for Stored {
    fn from(it: Histogram) -> Self {
        Self { total_cycles: it.total, worst: it.worst, counts: it.counts().collect() }
    }
}

impl From<Stored> for Histogram {
    fn from(stored: Stored) -> Self {
        let mut histogram = Self { bins: vec![], total: stored.total_cycles, worst: stored.worst };
        stored.counts.into_iter().for_each(|(cycles, count)| histogram.bin(cycles, count));
        histogram
    }
}

impl Histogram {
    #[inline]
    fn bin(&mut self, cycles: u64, count: u64) {
        let shift = (u64::BITS - cycles.leading_zeros()).saturating_sub(EXACT_BITS);
        let index = (u64::from(shift) * HALF + (cycles >> shift)) as usize;
        if index >= self.bins.len() {
            self.bins.resize(index + 1, 0);
        }
        self.bins[index] = self.bins[index].saturating_add(count);
    }

    /// Notes one that took so many `cycles`.
    #[inline]
    pub fn add(&mut self, cycles: u64) {
        self.bin(cycles, 1);
        self.total = self.total.saturating_add(cycles);
        self.worst = self.worst.max(cycles);
    }

    /// Each bin that is not empty: its least cycles, and its count.
    pub fn counts(&self) -> impl Iterator<Item = (u64, u64)> {
        let least = |index: u64| {
            let shift = (index / HALF).saturating_sub(1);
            (index - shift * HALF) << shift
        };
        (0..).map(least).zip(self.bins.iter().copied()).filter(|&(_, count)| count > 0)
    }

    /// How many it has.
    pub fn count(&self) -> u64 {
        self.bins.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }

    /// Their mean, or zero.
    pub fn mean(&self) -> f64 {
        self.total as f64 / self.count().max(1) as f64
    }

    /// The longest.
    pub fn worst(&self) -> u64 {
        self.worst
    }

    /// The least bin that, with those below it, has so many `percent` of all.
    pub fn percentile(&self, percent: u64) -> u64 {
        let mut left = (u128::from(self.count()) * u128::from(percent)).div_ceil(100) as u64;
        let reaches = |&(_, count): &(u64, u64)| {
            left = left.saturating_sub(count);
            left == 0
        };
        self.counts().find(reaches).map_or(0, |(cycles, _)| cycles)
    }
}
