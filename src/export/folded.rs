//! Folded stacks, for flame graphs: a line for each chain of functions, and then its weight.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::{energy_of, label};
use crate::RunResult;
use crate::report::{measured, printable};
use crate::result::Collection;

/// A semicolon would begin another frame.
fn frame(name: &str) -> String {
    printable(name).replace(';', ":")
}

/// The weights of a result's stacks. With no calls recorded, each function stands under its file.
fn weights(result: &RunResult, measure: &str) -> BTreeMap<String, f64> {
    let mut weights = BTreeMap::new();
    let mut add = |frames: Vec<&str>, energy: f64, executed: u64| {
        let frames: Vec<_> = frames.into_iter().filter(|it| !it.is_empty()).map(frame).collect();
        let weight = if result.has_models() { energy } else { executed as f64 };
        *weights.entry(frames.join(";")).or_default() += weight;
    };
    for site in result.sites.iter().filter(|site| result.stacks.is_none() || site.is_leakage()) {
        let energy = measured(|part| site.energy_pj(part), measure);
        add(vec![&site.object, &site.function], energy, site.executed);
    }
    if let Some(stacks) = &result.stacks {
        for leaf in &stacks.leaves {
            let callers = stacks.chain(leaf).map(|(_, call)| call.function.as_str());
            let mut frames: Vec<_> = [leaf.function.as_str()].into_iter().chain(callers).collect();
            frames.reverse();
            add(frames, energy_of(result, leaf)(measure), leaf.executed);
        }
    }
    weights
}

/// Weights are whole picojoules of `measure`, or instructions if there were no models.
pub(crate) fn write(all: &Collection, measure: &str, to: &mut dyn Write) -> io::Result<()> {
    for result in &all.results {
        let is_named = all.results.len() > 1 || result.ending != "finished";
        let root = if is_named { frame(&label(result)) + ";" } else { String::new() };
        for (stack, weight) in weights(result, measure) {
            if let weight @ 1.. = weight.round() as u64 {
                writeln!(to, "{root}{stack} {weight}")?;
            }
        }
    }
    Ok(())
}
