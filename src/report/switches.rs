//! What preemptions took.

use frugal_kernel::switching::{WORST_RESPONSE, WORST_WAIT};

use super::mechanisms;
use super::table::Table;
use super::units::count;
use crate::RunResult;

pub(super) fn defers_switches(result: &RunResult) -> bool {
    mechanisms(result).any(|mechanism| mechanism.takes_switch_points())
}

/// Figures by name. Times are in cycles.
pub(super) fn figures(result: &RunResult) -> [(&'static str, f64); 8] {
    let counter = |name| result.counter(name) as f64;
    let mean = |name| counter(name) / counter("kernel.preemptions").max(1.0);
    let worst = |name| result.figures.get(name).copied().unwrap_or(0) as f64;
    [
        ("preemptions", counter("kernel.preemptions")),
        ("at a switch point", counter("switch.matches")),
        ("at the limit", counter("switch.limits")),
        ("registers saved", counter("switch.registers_saved")),
        ("mean wait", mean("switch.wait_cycles")),
        ("worst wait", worst(WORST_WAIT)),
        ("mean response", mean("switch.response_cycles")),
        ("worst response", worst(WORST_RESPONSE)),
    ]
}

/// Whole, or to a tenth.
pub(super) fn show(figure: f64) -> String {
    if figure.fract() == 0.0 { count(figure as u64) } else { format!("{figure:.1}") }
}

pub(super) fn switches(result: &RunResult) -> String {
    let mut table = Table::new("<>");
    table.row(["Switches, with times in cycles", ""]);
    for (name, figure) in figures(result) {
        table.row([name, &show(figure)]);
    }
    if defers_switches(result) { format!("\n{table}") } else { String::new() }
}
