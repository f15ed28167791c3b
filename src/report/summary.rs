//! What is shown after a run.

use frugal_emu::energy::Part;
use frugal_toolchain::Disassembler;

use super::snoops::{contended_lines, probes};
use super::table::{Table, shortened};
use super::units::{count, duration, energy, share};
use super::{
    Sum, TLB_LOOKUPS, TLB_MISSES, TRANSLATION, compresses_tags, functions, heading, mean_tag_bits,
    measured, overheads, policy_counters, printable, source_line, subject, table_bytes,
    translated_by, whereabouts,
};
use crate::result::TOTAL;
use crate::{RunResult, Site, Violation};

const LISTED: usize = 5;
const LONGEST_NAME: usize = 36;

/// Each structure with its misses and its accesses.
pub(super) const MISS_RATES: [(&str, &str, &str); 5] = [
    ("I-TLB", "itlb.misses", "itlb.lookups"),
    ("D-TLB", "dtlb.misses", "dtlb.lookups"),
    ("L1I", "l1i.misses", "l1i.accesses"),
    ("L1D", "l1d.misses", "l1d.accesses"),
    ("L2", "l2.misses", "l2.accesses"),
];

pub(crate) fn summary(result: &RunResult) -> String {
    let (subject, instructions) = (subject(result), count(result.instructions));
    if !result.has_models() {
        return format!("\n{subject}, no models: {instructions} instructions\n");
    }
    let megahertz = result.setting("frequency_mhz");
    let translates = measured(|part| result.energy_pj(part), TRANSLATION) > 0.0;
    let measure = if translates || result.boot.is_none() { TRANSLATION } else { TOTAL };
    format!(
        "\n{subject}, {}: {instructions} instructions in {} cycles ({} at {megahertz} MHz)\n\n{}{}\n{}{}{}{}{}\n{}\n{}{}",
        heading(result),
        count(result.cycles),
        duration(result.cycles, megahertz),
        parts(result),
        modes(result),
        rates(result),
        probes(result),
        super::mesh::summary(result),
        upkeep(result),
        super::switches::switches(result),
        dearest_functions(result, measure),
        dearest_instructions(result, measure),
        contended_lines(result),
    )
}

fn parts(result: &RunResult) -> Table {
    let mut table = Table::new("<>>>");
    table.row([
        &format!("Part, at {} prices", result.prices.table),
        "energy",
        "share",
        "per instruction",
    ]);
    for part in Part::ALL.map(Part::name).into_iter().chain([TOTAL]) {
        let spent = result.energy_pj(part);
        let each = if result.instructions == 0 {
            "-".to_owned()
        } else {
            energy(spent / result.instructions as f64)
        };
        table.row([part.to_owned(), energy(spent), share(spent, result.energy_pj(TOTAL)), each]);
    }
    table
}

/// Leakage, DMA and the entries to interrupt handlers belong to no mode.
fn modes(result: &RunResult) -> String {
    let mut table = Table::new("<>>>>");
    table.row(["Mode", "instructions", "energy", "share", "translation"]);
    for (mode, sum) in &result.modes {
        let spent = |part: &str| sum.energy_pj.get(part).copied().unwrap_or(0.0);
        let share = share(spent(TOTAL), result.energy_pj(TOTAL));
        table.row([
            mode.to_string(),
            count(sum.instructions),
            energy(spent(TOTAL)),
            share,
            energy(measured(spent, TRANSLATION)),
        ]);
    }
    if result.modes.is_empty() { String::new() } else { format!("\n{table}") }
}

fn rates(result: &RunResult) -> Table {
    let compressed = |text: String| {
        if compresses_tags(result) { text } else { String::new() }
    };
    let mut table = Table::new("<>>>>");
    table.row(["Structure", "accesses", "misses", "miss rate", &compressed("mean tag".to_owned())]);
    for (name, misses, accesses) in MISS_RATES {
        let cache = Some(name.to_lowercase())
            .filter(|cache| result.tag_widths.contains_key(cache.as_str()));
        let tag = cache.map(|cache| format!("{:.1} bits", mean_tag_bits(result, &cache)));
        let [misses, accesses] = [misses, accesses].map(|counter| result.counter(counter));
        table.row([
            name.to_owned(),
            count(accesses),
            count(misses),
            share(misses as f64, accesses as f64),
            compressed(tag.unwrap_or_default()),
        ]);
    }
    table
}

/// What the mechanisms did, and what that took.
fn upkeep(result: &RunResult) -> String {
    if result.is_plain() {
        return String::new();
    }
    let mut table = Table::new("<<");
    table.row(["Data translated by", &translated_by(result, |name| result.counter(name))]);
    let work = overheads(result).into_iter().filter(|&(_, times)| times > 0);
    table.row([
        "Overheads",
        &work
            .map(|(kind, times)| format!("{} {kind}", count(times)))
            .collect::<Vec<_>>()
            .join(", "),
    ]);
    for counter in policy_counters(result) {
        table.row([counter, &count(result.counter(counter))]);
    }
    if let Some(bytes) = table_bytes(result) {
        table.row(["Page table", &format!("{} bytes at most", count(bytes))]);
    }
    format!("\n{table}")
}

fn dearest_functions(result: &RunResult, measure: &str) -> Table {
    let whole = measured(|part| result.energy_pj(part), measure);
    let mut table = Table::new("<>>>>");
    table.row(["Function", measure, "share", "TLB lookups", "misses"]);
    for sites in functions(result, measure)
        .iter()
        .filter(|sites| Sum(sites).energy(measure) > 0.0)
        .take(LISTED)
    {
        let (sum, name) = (Sum(sites), shortened(&sites[0].function, LONGEST_NAME));
        let spent = sum.energy(measure);
        table.row([
            name,
            energy(spent),
            share(spent, whole),
            count(sum.counters(TLB_LOOKUPS)),
            count(sum.counters(TLB_MISSES)),
        ]);
    }
    table
}

fn dearest_instructions(result: &RunResult, measure: &str) -> Table {
    let spent = |site: &Site| Sum(&[site]).energy(measure);
    let mut sites: Vec<_> = result
        .sites
        .iter()
        .filter(|site| site.is_instruction())
        .map(|site| (spent(site), site))
        .collect();
    sites.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (mut table, disassembler) = (Table::new("<<><<"), Disassembler::new(result.xlen));
    table.row(["Address", "instruction", measure, "function", "source"]);
    for (spent, site) in sites.into_iter().take(LISTED) {
        let (text, function) = (
            disassembler.text(site.encoding, site.address),
            shortened(&site.function, LONGEST_NAME),
        );
        table.row([
            format!("{:#x}", site.address),
            text,
            energy(spent),
            function,
            source_line(&site.file, site.line),
        ]);
    }
    table
}

impl Violation {
    /// Its address, unless it is not about memory.
    pub(super) fn accessed(&self) -> Option<u64> {
        (self.kind != frugal_emu::checker::Kind::LostRegister.name()).then_some(self.address)
    }
}

/// A violation, and then its cause and its history.
pub(crate) fn violation_lines(found: &Violation) -> Vec<String> {
    let address = found.accessed().map(|address| format!(", address {address:#x}"));
    let mut line = format!(
        "violation: {} on core {} at pc {:#x}{}{}: {}",
        found.kind,
        found.core,
        found.pc,
        whereabouts(&found.function, &found.file, found.line),
        address.unwrap_or_default(),
        found.detail,
    );
    if found.count > 1 {
        line += &format!(" ({} times)", count(found.count));
    }
    let mut lines = vec![line];
    lines.extend(found.cause.iter().map(|cause| format!("  the cause, {cause}")));
    lines.extend(found.history.iter().map(|event| format!("  that page, {event}")));
    lines
}

/// Warnings, problems and violations, a line each.
pub(crate) fn notices(result: &RunResult) -> Vec<String> {
    let mut lines: Vec<_> =
        result.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    lines.extend(result.problems.iter().cloned());
    lines.extend(result.violations.iter().take(LISTED).flat_map(violation_lines));
    if let Some(more @ 1..) = result.violations.len().checked_sub(LISTED) {
        lines.push(format!("violations at {more} more instructions are in the --json result"));
    }
    lines.iter().map(|line| printable(line)).collect()
}
