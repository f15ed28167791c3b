//! What became of the probes, and the lines that cores fought over.

use std::collections::BTreeSet;

use frugal_toolchain::Disassembler;

use super::table::{Table, shortened};
use super::units::{count, share};
use super::{printable, source_line};
use crate::RunResult;
use crate::result::{ContendedLine, LineUser};

const LINES: usize = 5;
/// A line with less than one in this many of the first one's handovers is not shown.
const FAINTEST: u64 = 50;
const USERS: usize = 12;
const LONGEST_NAME: usize = 28;

/// What a report calls each kind of probe, and its counter.
pub(super) const PROBES: [(&str, &str); 4] = [
    ("done", "snoop.probes"),
    ("dropped", "snoop.dropped"),
    ("done in vain", "snoop.probes_in_vain"),
    ("of an ideal filter", "snoop.ideal_probes"),
];

/// The same for the walker's and the kernel's, which an OS-driven filter never drops.
pub(super) const OTHER_PROBES: [(&str, &str); 2] = [
    ("done for walks and the kernel", "snoop.uncached_probes"),
    ("dropped for those", "snoop.uncached_dropped"),
];

/// The hops on a tree, by what their counters begin with.
pub(super) const HOPS: [(&str, &str); 2] =
    [("links", "tree.links."), ("switches", "tree.switches.")];

pub(super) fn hops(result: &RunResult, prefix: &str) -> u64 {
    let chosen = result.counters.iter().filter(|(name, _)| name.starts_with(prefix));
    chosen.fold(0, |sum, (_, &count)| sum.saturating_add(count))
}

/// Nothing, on the mesh and on a machine whose cores made no request of one another.
pub(super) fn probes(result: &RunResult) -> String {
    let all = |rows: &[(&str, &str)]| {
        rows[..2].iter().map(|(_, it)| result.counter(it) as f64).sum::<f64>()
    };
    if all(&PROBES) == 0.0 || result.mesh.is_some() {
        return String::new();
    }
    let mut table = Table::new("<>>");
    table.row(["Snoop probes", "", "share"]);
    for rows in [&PROBES[..], &OTHER_PROBES] {
        for &(name, counter) in rows {
            let probes = result.counter(counter);
            table.row([name.to_owned(), count(probes), share(probes as f64, all(rows))]);
        }
    }
    for (name, prefix) in HOPS.into_iter().filter(|(_, prefix)| hops(result, prefix) > 0) {
        table.row([format!("{name} crossed"), count(hops(result, prefix))]);
    }
    format!("\n{table}")
}

pub(super) fn verdict(line: &ContendedLine) -> &'static str {
    match (line.true_sharing, line.false_sharing) {
        (_, 0) => "true sharing",
        (0, _) => "false sharing",
        (truly, falsely) if truly >= falsely => "mostly true sharing",
        _ => "mostly false sharing",
    }
}

/// Its variables, or else the kind of memory.
pub(super) fn title(line: &ContendedLine) -> String {
    let whole = |user: &LineUser| {
        Some(user.variable.split('+').next()?.to_owned()).filter(|it| !it.is_empty())
    };
    let names: BTreeSet<_> = line.users.iter().filter_map(whole).collect();
    let names: Vec<_> = names.iter().map(|name| shortened(name, LONGEST_NAME)).collect();
    if names.is_empty() { line.region.clone() } else { names.join(", ") }
}

fn users(result: &RunResult, line: &ContendedLine) -> Table {
    let (mut table, disassembler) = (Table::new(">><>>>><<<"), Disassembler::new(result.xlen));
    table.row([
        "core",
        "bytes",
        "variable",
        "loads",
        "stores",
        "takes",
        "handovers",
        "instruction",
        "function",
        "source",
    ]);
    let mut shown: Vec<_> = line.users.iter().take(USERS).collect();
    shown.sort_by_key(|user| (user.bytes, user.core));
    for user in shown {
        let site = result
            .sites
            .iter()
            .find(|site| (&site.object, site.address) == (&user.object, user.address));
        let text =
            site.map_or(String::new(), |site| disassembler.text(site.encoding, site.address));
        let counts = [user.loads, user.stores, user.takes, user.handovers];
        let place = [
            user.core.to_string(),
            format!("{}-{}", user.bytes[0], user.bytes[1].saturating_sub(1)),
            shortened(&user.variable, LONGEST_NAME),
        ];
        let code = [
            format!("{:#x}  {text}", user.address),
            shortened(&user.function, LONGEST_NAME),
            source_line(&user.file, user.line),
        ];
        table.row(place.into_iter().chain(counts.map(count)).chain(code));
    }
    table
}

/// Nothing, unless the run looked for them.
pub(super) fn contended_lines(result: &RunResult) -> String {
    if !result.seeks_contention() {
        return String::new();
    } else if result.contended_lines.is_empty() {
        return "\n  No core had to fetch a line again that another's store had taken.\n"
            .to_owned();
    }
    let handovers = |line: &ContendedLine| line.true_sharing.saturating_add(line.false_sharing);
    let is_shown =
        |line: &&ContendedLine| handovers(line) >= handovers(&result.contended_lines[0]) / FAINTEST;
    let shown: Vec<_> = result.contended_lines.iter().take(LINES).filter(is_shown).collect();
    let mut text = String::new();
    for line in &shown {
        text += &format!(
            "\n  Line {:#x} of process {}, in {}: {}, with {} true and {} false handovers\n{}",
            line.address,
            line.process,
            printable(&title(line)),
            verdict(line),
            count(line.true_sharing),
            count(line.false_sharing),
            users(result, line),
        );
        if line.users.len() > USERS {
            text += "  More instructions use it; the --json result has up to 32.\n";
        }
    }
    if let Some(more @ 1..) = result.contended_lines.len().checked_sub(shown.len()) {
        text += &format!("\n  {more} more contended lines are in the --json result.\n");
    }
    text
}
