//! Results in the formats of other programs.

pub(crate) mod callgrind;
pub(crate) mod csv;
pub(crate) mod folded;
pub(crate) mod perfetto;

use frugal_emu::energy::Part;

use crate::RunResult;
use crate::pricing::{Parts, energy_table};
use crate::report::{label, measured};
use crate::result::stacks::Leaf;
use crate::result::{Row, TOTAL};

/// The keys of a table of energies, the total first.
fn energies() -> impl Iterator<Item = &'static str> {
    [TOTAL].into_iter().chain(Part::ALL.map(Part::name))
}

/// Gives each measure of a leaf's energy.
fn energy_of(result: &RunResult, leaf: &Leaf) -> impl Fn(&str) -> f64 {
    let parts: Parts =
        result.prices.apply(leaf.counters.iter().map(|(name, &count)| (name, count)));
    let row: Row<f64> = energy_table(parts, false);
    move |measure| measured(|part| row.get(part).copied().unwrap_or(0.0), measure)
}
