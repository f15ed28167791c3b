//! Designs side by side, each against the first.

use std::collections::BTreeSet;

use frugal_emu::energy::Part;
use frugal_kernel::outcome::TABLE_BYTES;

use super::snoops::{HOPS, OTHER_PROBES, PROBES, contended_lines, hops};
use super::summary::MISS_RATES;
use super::table::Table;
use super::units::{change, count, energy};
use super::{
    compresses_tags, mean_tag_bits, mechanisms, overheads, policy_counters, subject, switches,
    table_bytes, translations,
};
use crate::RunResult;
use crate::result::TOTAL;

pub(crate) fn comparison(results: &[RunResult]) -> String {
    let Some(first) = results.first() else {
        return String::new();
    };
    let mut table = Table::new(format!("<{}", "><".repeat(results.len())));
    table.row(
        [""].into_iter().chain(results.iter().flat_map(|result| [result.design.as_str(), ""])),
    );
    let row = |table: &mut Table,
               name: &str,
               value: &dyn Fn(&RunResult) -> f64,
               show: fn(f64) -> String| {
        let cells = results
            .iter()
            .flat_map(|result| [show(value(result)), change(value(first), value(result))]);
        table.row([name.to_owned()].into_iter().chain(cells));
    };
    let whole = |value: f64| count(value as u64);
    for part in Part::ALL.map(Part::name).into_iter().chain([TOTAL]) {
        row(&mut table, part, &|result| result.energy_pj(part), energy);
    }
    for mode in first.modes.keys() {
        let spent = |result: &RunResult| Some(*result.modes.get(mode)?.energy_pj.get(TOTAL)?);
        row(&mut table, &format!("in {mode} mode"), &|result| spent(result).unwrap_or(0.0), energy);
    }
    table.gap();
    row(&mut table, "instructions", &|result| result.instructions as f64, whole);
    row(&mut table, "cycles", &|result| result.cycles as f64, whole);
    let ways = |result: &RunResult| translations(result, |name| result.counter(name));
    let names: BTreeSet<_> = results
        .iter()
        .flat_map(ways)
        .filter(|&(way, taken)| way != "TLB" && taken > 0)
        .map(|(way, _)| way)
        .collect();

    for name in names {
        let taken = |result: &RunResult| {
            ways(result).iter().find(|(way, _)| *way == name).map_or(0, |way| way.1) as f64
        };
        row(
            &mut table,
            &format!("translated by {name}").replace("translated by none", "not translated"),
            &taken,
            whole,
        );
    }
    for counter in ["dtlb.lookups"].into_iter().chain(MISS_RATES.map(|(_, misses, _)| misses)) {
        row(&mut table, counter, &|result| result.counter(counter) as f64, whole);
    }
    let is_snooped = first.counter("snoop.probes") > 0 && first.mesh.is_none();
    for (name, counter) in PROBES.into_iter().chain(OTHER_PROBES).filter(|_| is_snooped) {
        row(&mut table, &format!("probes {name}"), &|result| result.counter(counter) as f64, whole);
    }
    for (name, prefix) in HOPS {
        if results.iter().any(|result| hops(result, prefix) > 0) {
            row(
                &mut table,
                &format!("{name} crossed"),
                &|result| hops(result, prefix) as f64,
                whole,
            );
        }
    }
    for (name, value, show) in super::mesh::FIGURES.into_iter().filter(|_| first.mesh.is_some()) {
        row(&mut table, name, &value, show);
    }
    for (index, (kind, _)) in overheads(first).into_iter().enumerate() {
        if results.iter().any(|result| overheads(result)[index].1 > 0) {
            row(&mut table, kind, &|result| overheads(result)[index].1 as f64, whole);
        }
    }
    if results.iter().any(switches::defers_switches) {
        for (index, (name, _)) in switches::figures(first).into_iter().enumerate() {
            row(&mut table, name, &|result| switches::figures(result)[index].1, switches::show);
        }
    }
    for counter in results.iter().flat_map(policy_counters).collect::<BTreeSet<_>>() {
        row(&mut table, counter, &|result| result.counter(counter) as f64, whole);
    }
    if results.iter().any(|result| result.policy.is_some()) {
        for counter in ["kernel.instructions", "kernel.evictions"] {
            row(&mut table, counter, &|result| result.counter(counter) as f64, whole);
        }
    }
    if results.iter().any(|result| table_bytes(result).is_some()) {
        row(
            &mut table,
            "page table, bytes",
            &|result| result.figures.get(TABLE_BYTES).copied().unwrap_or(0) as f64,
            whole,
        );
    }
    for cache in first.tag_widths.keys().filter(|_| results.iter().any(compresses_tags)) {
        row(
            &mut table,
            &format!("{cache} mean tag"),
            &|result| mean_tag_bits(result, cache),
            |bits| format!("{bits:.1} bits"),
        );
    }
    let violations = |result: &RunResult| {
        [result.violation_count.map_or("not checked".to_owned(), count), String::new()]
    };
    table.row(["violations".to_owned()].into_iter().chain(results.iter().flat_map(violations)));
    let clock = first.config.get("clock").map(ToString::to_string).unwrap_or_default();
    format!(
        "\n{}, at {} prices, with clock = {clock}\n\n{table}{}{}",
        subject(first),
        first.prices.table,
        savings(results),
        contended_lines(first),
    )
}

/// Each design with mechanisms against the first, and against any other that is the same machine
/// without them: a mechanism that changes a TLB or a cache should not get the credit for that.
pub(super) fn matches(results: &[RunResult]) -> Vec<(&RunResult, &RunResult)> {
    let is_plain = |other: &RunResult, own: &RunResult| {
        other.is_plain()
            && other.config.iter().all(|(key, value)| own.config.get(key) == Some(value))
    };
    let designs = results[1..].iter().filter(|result| !result.is_plain());
    let against = designs.flat_map(|own| {
        let rivals = results[1..].iter().filter(move |other| is_plain(other, own));
        results[..1].iter().chain(rivals).map(move |other| (own, other))
    });
    against.collect()
}

pub(super) const SAVING_HEADS: [&str; 6] =
    ["Design", "against", "aims at", "that alone", "net of all overheads", "whole machine"];

/// One of the [`matches`], under the [`SAVING_HEADS`]: the change in the parts that the mechanisms
/// aim at, the change on the whole machine as a share of the same parts, and that change as a
/// share of the whole.
pub(super) fn saving(own: &RunResult, other: &RunResult) -> [String; 6] {
    let aimed = |part: &Part| mechanisms(own).any(|mechanism| mechanism.parts().contains(part));
    let parts: Vec<_> = Part::ALL.into_iter().filter(aimed).map(Part::name).collect();
    let [old, new] =
        [other, own].map(|it| parts.iter().map(|part| it.energy_pj(part)).sum::<f64>());
    let [before, after] = [other, own].map(|it| it.energy_pj(TOTAL));
    [
        own.design.clone(),
        other.design.clone(),
        parts.join(" + "),
        change(old, new),
        change(old, old + after - before),
        change(before, after),
    ]
}

/// A sentence, if `own` spends more than `other` by enough to show in the table.
pub(super) fn loss(own: &RunResult, other: &RunResult) -> Option<String> {
    (own.energy_pj(TOTAL) > 1.00005 * other.energy_pj(TOTAL)).then(|| {
        format!("{} loses: the whole machine spends more than {} does.", own.design, other.design)
    })
}

fn savings(results: &[RunResult]) -> String {
    let (mut table, mut verdicts) = (Table::new("<<<>>>"), String::new());
    table.row(SAVING_HEADS);
    let matches = matches(results);
    for &(own, other) in &matches {
        table.row(saving(own, other));
        verdicts.extend(loss(own, other).map(|sentence| sentence + "\n"));
    }
    match (matches.is_empty(), verdicts.is_empty()) {
        (true, _) => String::new(),
        (_, true) => format!("\n{table}"),
        (_, false) => format!("\n{table}\n{verdicts}"),
    }
}

/// Why the designs may not be comparable, a line for each reason.
pub(crate) fn caveats(results: &[RunResult]) -> Vec<String> {
    let Some((first, others)) = results.split_first() else {
        return Vec::new();
    };
    let diverged = others.iter().filter_map(|result| divergence(first, result));
    diverged.chain(others.iter().filter_map(|result| moved_faults(first, result))).collect()
}

/// Designs can be compared only on the same work.
fn divergence(first: &RunResult, result: &RunResult) -> Option<String> {
    /// A store-conditional that fails under one design may succeed under another.
    const ONE_IN: u64 = 10_000;
    let statuses =
        |result: &RunResult| -> Vec<_> { result.programs.iter().map(|it| it.status).collect() };
    let in_step = |result: &RunResult| {
        let clock = result.config.get("clock");
        result.region_of_interest.is_none()
            && clock.is_some_and(|it| serde_json::json!(it) == "instructions")
    };
    let what = if statuses(result) != statuses(first) {
        "exit status"
    } else if in_step(first)
        && in_step(result)
        && result.instructions.abs_diff(first.instructions) > first.instructions / ONE_IN
    {
        "count of instructions"
    } else {
        return None;
    };
    Some(format!(
        "the guest's {what} differs between {} and {}, so they did not do the same work",
        first.design, result.design
    ))
}

/// Pages that are pinned before a region of interest take no faults in it, which looks like a saving.
fn moved_faults(first: &RunResult, result: &RunResult) -> Option<String> {
    let faults = |result: &RunResult| result.counters.get("kernel.page_faults").copied();
    let (old, new) = faults(first).zip(faults(result))?;
    (result.region_of_interest.is_some() && new < old).then(|| {
        format!(
            "the region of interest has {old} page faults under {} and {new} under {}; \
             those that only moved out of it are no saving",
            first.design, result.design
        )
    })
}
