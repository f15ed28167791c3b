//! Prices. The hardware only counts; energy is counts times a table, applied afterwards.

mod grid;
pub mod heat;
mod pricer;
mod table;

use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul};

use serde::{Deserialize, Serialize};

pub use pricer::{Array, Pricer};
pub use table::{PriceError, PriceTable};

/// An amount of energy.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Picojoules(pub f64);

impl Add for Picojoules {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Picojoules {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Mul<f64> for Picojoules {
    type Output = Self;
    fn mul(self, times: f64) -> Self {
        Self(self.0 * times)
    }
}

impl Sum for Picojoules {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self(0.0), Add::add)
    }
}

/// Where on the chip energy is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// Pipelines and register files, stalls included.
    Core,
    /// Instruction TLBs and their walks.
    FetchTranslation,
    /// Data TLBs and their walks, and whatever stands in for them.
    DataTranslation,
    /// The L1 tag arrays, on a core's own accesses.
    Tags,
    /// The L1 data arrays.
    Data,
    /// The arrays that others' requests search, and any filter or directory in front of them.
    Snoop,
    /// The bus, the tree or the mesh.
    Network,
    /// The L2 and DRAM.
    Memory,
    /// The kernel's instructions and its accesses.
    Kernel,
    /// Static power over the length of the run.
    Leakage,
}

impl Part {
    /// Every part, in the order of reports.
    pub const ALL: [Self; 10] = [
        Self::Core,
        Self::FetchTranslation,
        Self::DataTranslation,
        Self::Tags,
        Self::Data,
        Self::Snoop,
        Self::Network,
        Self::Memory,
        Self::Kernel,
        Self::Leakage,
    ];

    /// Its key in a result.
    pub fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::FetchTranslation => "fetch_translation",
            Self::DataTranslation => "data_translation",
            Self::Tags => "tags",
            Self::Data => "data",
            Self::Snoop => "snoop",
            Self::Network => "network",
            Self::Memory => "memory",
            Self::Kernel => "kernel",
            Self::Leakage => "leakage",
        }
    }
}

/// What one event costs each part.
pub type Price = Vec<(Part, Picojoules)>;
