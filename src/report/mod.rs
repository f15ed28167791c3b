//! Results as text.

pub(crate) mod annotation;
pub(crate) mod catalogue;
pub(crate) mod comparison;
pub(crate) mod machine_file;
pub(crate) mod mesh;
pub(crate) mod page;
pub(crate) mod rewriting;
mod snoops;
mod source;
pub(crate) mod summary;
pub(crate) mod sweep;
mod switches;
pub(crate) mod table;
pub(crate) mod units;

use std::collections::BTreeMap;

use frugal_emu::energy::Part;
use frugal_kernel::outcome::TABLE_BYTES;

use crate::mechanisms::{MECHANISMS, Mechanism, Overhead, Shortcut};
use crate::result::TOTAL;
use crate::{RunResult, Site};

/// Both translation parts together. Reports offer it beside the parts themselves.
pub(crate) const TRANSLATION: &str = "translation";

/// Every energy that a report can be sorted by.
pub(crate) fn measures() -> Vec<&'static str> {
    [TRANSLATION, TOTAL].into_iter().chain(Part::ALL.map(Part::name)).collect()
}

/// Text from a guest's files, with nothing in it that a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    text.replace('\t', "    ").replace(char::is_control, "\u{fffd}")
}

/// ` in main (main.c:12)`, or as much of that as is known.
pub(crate) fn whereabouts(function: &str, file: &str, line: u32) -> String {
    match (function, file) {
        ("", _) => String::new(),
        (_, "") => format!(" in {function}"),
        _ => format!(" in {function} ({})", source_line(file, line)),
    }
}

/// `main.c:12`, or nothing.
fn source_line(file: &str, line: u32) -> String {
    match file.rsplit('/').next() {
        Some("") | None => String::new(),
        Some(name) => format!("{name}:{line}"),
    }
}

/// Some sites, taken together.
#[derive(Clone, Copy)]
pub(crate) struct Sum<'a>(pub &'a [&'a Site]);

impl Sum<'_> {
    pub fn of(self, count: impl Fn(&Site) -> u64) -> u64 {
        self.0.iter().fold(0, |sum, site| sum.saturating_add(count(site)))
    }

    pub fn counters(self, names: &[&str]) -> u64 {
        names.iter().fold(0, |sum, name| sum.saturating_add(self.of(|site| site.counter(name))))
    }

    pub fn energy(self, measure: &str) -> f64 {
        self.0.iter().map(|site| measured(|part| site.energy_pj(part), measure)).sum()
    }
}

/// One of the [`measures`], from the energies of the parts.
pub(crate) fn measured(energy: impl Fn(&str) -> f64, measure: &str) -> f64 {
    match measure {
        TRANSLATION => energy(Part::FetchTranslation.name()) + energy(Part::DataTranslation.name()),
        part => energy(part),
    }
}

const TLB_LOOKUPS: &[&str] = &["itlb.lookups", "dtlb.lookups"];
const TLB_MISSES: &[&str] = &["itlb.misses", "dtlb.misses"];

/// The sites of each function and pseudo-site, the dearest in `measure` first.
pub(crate) fn functions<'a>(result: &'a RunResult, measure: &str) -> Vec<Vec<&'a Site>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for site in &result.sites {
        groups.entry((&site.object, &site.function, site.function_address)).or_default().push(site);
    }
    let mut groups: Vec<_> = groups
        .into_values()
        .map(|sites| (Sum(&sites).energy(measure), Sum(&sites).of(|site| site.executed), sites))
        .collect();
    groups.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
    groups.into_iter().map(|(.., sites)| sites).collect()
}

/// The mechanisms that a result was made with.
fn mechanisms(result: &RunResult) -> impl Iterator<Item = &'static dyn Mechanism> {
    let is_on = |known: &&dyn Mechanism| {
        result.mechanisms.iter().any(|it| it.split(':').next() == Some(known.name()))
    };
    MECHANISMS.iter().copied().filter(is_on)
}

/// What translated the loads and stores that `count` has the counters of: each way, and how many.
fn translations(result: &RunResult, count: impl Fn(&str) -> u64) -> Vec<(&'static str, u64)> {
    let taken = |way: &Shortcut| {
        way.less.iter().fold(count(way.counter), |left, &less| left.saturating_sub(count(less)))
    };
    let ways = mechanisms(result).flat_map(Mechanism::shortcuts);
    let mut ways: Vec<_> = ways.map(|way| (way.name, taken(way))).collect();
    let all = count("core.loads").saturating_add(count("core.stores"));
    ways.push(("TLB", ways.iter().fold(all, |left, &(_, taken)| left.saturating_sub(taken))));
    ways
}

/// `adder 98.0%, TLB 2.0%`, or only `adder`; nothing if there was no load or store.
fn translated_by(result: &RunResult, count: impl Fn(&str) -> u64) -> String {
    let mut ways = translations(result, count);
    ways.retain(|&(_, taken)| taken > 0 && result.has_models());
    ways.sort_by_key(|&(_, taken)| std::cmp::Reverse(taken));
    let all: f64 = ways.iter().map(|&(_, taken)| taken as f64).sum();
    match ways[..] {
        [(only, _)] => only.to_owned(),
        _ => {
            let shares = ways
                .iter()
                .map(|&(way, taken)| format!("{way} {}", units::share(taken as f64, all)));
            shares.collect::<Vec<_>>().join(", ")
        }
    }
}

/// The work that mechanisms add, by kind, with the kernel's own traps.
fn overheads(result: &RunResult) -> [(&'static str, u64); 4] {
    let sum = |kind| {
        let starts =
            || mechanisms(result).flat_map(Mechanism::overheads).filter(|(own, _)| *own == kind);
        let counters = result
            .counters
            .iter()
            .filter(|(name, _)| starts().any(|(_, start)| name.starts_with(start)));
        counters.fold(0, |sum: u64, (_, &count)| sum.saturating_add(count))
    };
    [
        ("traps", result.counter("kernel.traps")),
        ("purges", sum(Overhead::Purges)),
        ("reloads", sum(Overhead::Reloads)),
        ("rechecks", sum(Overhead::Rechecks)),
    ]
}

/// The counters that a policy made for itself.
fn policy_counters(result: &RunResult) -> impl Iterator<Item = &str> {
    result.counters.keys().map(AsRef::as_ref).filter(|name: &&str| name.starts_with("policy."))
}

/// The page table's size, if it is not the usual tree.
fn table_bytes(result: &RunResult) -> Option<u64> {
    result
        .figures
        .get(TABLE_BYTES)
        .copied()
        .filter(|_| result.figures.contains_key("page_table.most_probes"))
}

/// The tag bits that a lookup in `cache` compared, on average.
fn mean_tag_bits(result: &RunResult, cache: &str) -> f64 {
    let widths = || {
        result
            .tag_widths
            .get(cache)
            .into_iter()
            .flatten()
            .map(|(&bits, &lookups)| (f64::from(bits), lookups as f64))
    };
    widths().map(|(bits, lookups)| bits * lookups).sum::<f64>()
        / widths().map(|(_, lookups)| lookups).sum::<f64>().max(1.0)
}

/// Whether some lookups compared less than whole tags.
fn compresses_tags(result: &RunResult) -> bool {
    let count = |cache, what| result.counter(&format!("{cache}.{what}"));
    result
        .tag_widths
        .keys()
        .any(|cache| count(cache, "whole_tag_lookups") < count(cache, "accesses"))
}

/// `fft.rv64 on 4 RV64 cores`
pub(crate) fn subject(result: &RunResult) -> String {
    let names: Vec<_> = result.programs.iter().map(|program| printable(&program.name)).collect();
    let (cores, bits) = (result.setting("cores"), 8 * result.xlen.bytes());
    let within = result
        .region_of_interest
        .as_ref()
        .map_or(String::new(), |region| format!(", within {}", printable(region)));
    let after = [("instructions", "fast-forwarded"), ("warm_up", "to warm up")]
        .into_iter()
        .filter_map(|(key, what)| {
            let number = result.setting(&format!("fast_forward.{key}"));
            (number > 0).then(|| format!(", after {} instructions {what}", units::count(number)))
        });
    let within: String = [within].into_iter().chain(after).collect();
    format!(
        "{} on {cores} RV{bits} core{}{within}",
        names.join(" + "),
        if cores == 1 { "" } else { "s" }
    )
}

/// What tells a result from the others of its file. A run that did not finish says so.
pub(crate) fn label(result: &RunResult) -> String {
    let values: Vec<_> = result.point.iter().map(|(_, value)| value.as_str()).collect();
    let name = if values.is_empty() { result.design.clone() } else { values.join(" ") };
    printable(&match result.ending.as_str() {
        "finished" => name,
        ending => format!("{name} ({ending})"),
    })
}

/// Its design, its place in a sweep, and whatever makes its figures doubtful.
pub(crate) fn heading(result: &RunResult) -> String {
    let axes = result.point.iter().filter(|(axis, _)| !matches!(&axis[..], "program" | "design"));
    let words = axes.map(|(axis, value)| format!("{axis}={value}")).chain([result.design.clone()]);
    let ending = match result.ending.as_str() {
        "interrupted" => " (interrupted)",
        "limit" => " (stopped at the limit)",
        _ => "",
    };
    let violated = if result.violation_count > Some(0) { " (with violations)" } else { "" };
    printable(&format!("{}{ending}{violated}", words.collect::<Vec<_>>().join(", ")))
}
