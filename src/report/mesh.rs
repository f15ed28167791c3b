//! How a mesh was used, by a program or by synthetic traffic.

use frugal_emu::network::{Histogram, LinkLoad, Usage};

use super::table::Table;
use super::units::{count, energy, share};
use crate::RunResult;
use crate::traffic::TrafficResult;

/// A name, a value and how that is shown.
type Figure = (&'static str, fn(&RunResult) -> f64, fn(f64) -> String);

/// What a comparison shows of each design's mesh.
pub(super) const FIGURES: [Figure; 4] = [
    ("flits over links", |result| planes(result, "links") as f64, |it| count(it as u64)),
    (
        "directory recalls",
        |result| result.counter("mesh.directory_recalls") as f64,
        |it| count(it as u64),
    ),
    ("mean packet, cycles", |result| mean(result, |mesh| &mesh.packet_latency), tenths),
    ("mean miss, cycles", |result| mean(result, |mesh| &mesh.miss_latency), tenths),
];

fn tenths(value: f64) -> String {
    format!("{value:.1}")
}

fn mean(result: &RunResult, of: fn(&frugal_emu::mesh::MeshUse) -> &Histogram) -> f64 {
    result.mesh.as_ref().map_or(0.0, |mesh| of(mesh).mean())
}

/// One counter of the planes, over all of them.
fn planes(result: &RunResult, counter: &str) -> u64 {
    let is_it =
        |name: &str| name.starts_with("mesh.plane") && name.ends_with(&format!(".{counter}"));
    let counts = result.counters.iter().filter(|(name, _)| is_it(name));
    counts.fold(0, |sum, (_, &count)| sum.saturating_add(count))
}

fn latencies(rows: &[(&str, &Histogram)]) -> Table {
    let mut table = Table::new("<>>>>>");
    table.row(["Latency, in cycles", "count", "mean", "median", "99%", "worst"]);
    for (name, all) in rows.iter().filter(|(_, all)| all.count() > 0) {
        let marks = [all.percentile(50), all.percentile(99), all.worst()].map(count);
        table.row(
            [name.to_string(), count(all.count()), tenths(all.mean())].into_iter().chain(marks),
        );
    }
    table
}

/// How busy each plane's links were in so many of the cores' `cycles`, at `megahertz`.
fn loads(usage: &Usage, cycles: u64, megahertz: u64) -> Table {
    let mut table = Table::new("<>>><");
    let heading = format!("Links of the {}x{} mesh", usage.columns, usage.rows);
    table.row([&heading, "flits", "mean load", "busiest", ""]);
    for (index, plane) in usage.planes.iter().enumerate() {
        let cycles = cycles as f64 * plane.mhz as f64 / megahertz.max(1) as f64;
        let flits = plane.links.iter().fold(0, |sum: u64, link| sum.saturating_add(link.flits));
        let busiest = plane.links.iter().rev().max_by_key(|link| link.flits).filter(|_| flits > 0);
        table.row([
            format!("plane {index}, {} bits at {} MHz", plane.flit_bits, plane.mhz),
            count(flits),
            share(flits as f64, cycles * plane.links.len() as f64),
            busiest.map(|link| share(link.flits as f64, cycles)).unwrap_or_default(),
            busiest
                .map(|LinkLoad { from, to, .. }| format!("tile {from} to {to}"))
                .unwrap_or_default(),
        ]);
    }
    table
}

/// Nothing, on a machine with no mesh.
pub(super) fn summary(result: &RunResult) -> String {
    let Some(mesh) = &result.mesh else { return String::new() };
    let mut homes = Table::new("<>>");
    let requests = result.counter("mesh.requests");
    homes.row(["Requests to homes", &count(requests), "share"]);
    for (name, counter) in [
        ("evictions", "mesh.evictions"),
        ("forwarded to an owner", "mesh.supplied_by_caches"),
        ("that had to wait", "mesh.queued_requests"),
        ("that recalled an entry", "mesh.directory_recalls"),
    ] {
        let some = result.counter(counter);
        homes.row([name.to_owned(), count(some), share(some as f64, requests as f64)]);
    }
    format!(
        "\n{homes}\n{}\n{}",
        latencies(&[("packets", &mesh.packet_latency), ("misses", &mesh.miss_latency)]),
        loads(&mesh.network, result.cycles, result.setting("frequency_mhz")),
    )
}

/// What `frugal traffic` shows.
pub(crate) fn traffic(result: &TrafficResult) -> String {
    let mut rates = Table::new("<><");
    let unit = "flits for each tile and cycle";
    rates.row(["offered", &format!("{:.4}", result.offered_rate), unit]);
    rates.row(["accepted", &format!("{:.4}", result.accepted_rate), unit]);
    if let Some(each) = result.energy_per_flit_pj {
        rates.row(["energy", &energy(each), &format!("a flit, at {} prices", result.prices.table)]);
    }
    let verdict = match result.saturated {
        true => {
            "\nThe mesh is saturated: some sources fall ever further behind, so the latency grows with --cycles.\n"
        }
        false => "",
    };
    format!(
        "{} traffic of {}-flit packets, measured over {} cycles\n\n{rates}\n{}\n{}{verdict}",
        result.pattern,
        result.flits,
        count(result.cycles),
        latencies(&[("packets", &result.latency)]),
        loads(&result.mesh, result.cycles, result.megahertz),
    )
}
