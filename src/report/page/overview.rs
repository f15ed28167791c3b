//! What the page holds of every run, and the choice of those that it holds in full.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::energy::Part;
use serde::Serialize;
use serde_json::{Value, json};

use super::code::Code;
use super::excerpts::{Excerpt, Excerpts};
use super::{clipped, detail};
use crate::RunResult;
use crate::report::comparison::{SAVING_HEADS, caveats, loss, matches, saving};
use crate::report::units::count;
use crate::report::{TRANSLATION, measured, measures, subject};
use crate::result::{Collection, Point};

const MOST_RUNS: usize = 10_000;
const MOST_DETAILED: usize = 100;
/// Sites, times the runs that have them.
const MOST_SITES: usize = 500_000;
/// Over all runs.
const MOST_MILESTONES: usize = 100_000;
const MOST_NOTICES: usize = 20;

#[derive(Serialize)]
pub(super) struct Page {
    version: &'static str,
    is_sweep: bool,
    /// The order of every list of energies.
    measures: Vec<&'static str>,
    parts: Vec<&'static str>,
    translation: &'static str,
    runs: Vec<Run>,
    failures: Vec<Value>,
    /// For each program.
    code: Vec<Code>,
    sources: Vec<Excerpt>,
    savings: Option<Value>,
    caveats: Vec<String>,
    left_out: Vec<String>,
}

#[derive(Serialize)]
struct Run {
    design: String,
    point: Point,
    subject: String,
    /// Runs of one program have the same number.
    program: usize,
    /// Its place among the runs of that program's [`Code`].
    column: Option<usize>,
    ending: String,
    has_models: bool,
    instructions: u64,
    cycles: u64,
    nanoseconds: f64,
    energy: Vec<f64>,
    prices: String,
    violation_count: Option<u64>,
    problems: Vec<String>,
    warnings: Vec<String>,
    detail: Option<Value>,
}

impl Page {
    pub fn of(collection: &Collection) -> Self {
        let mut left_out = Vec::new();
        let results = first(&collection.results, "runs", &mut left_out);
        let failures = first(&collection.failures, "failed points", &mut left_out);
        let programs = by_program(results);
        let detailed = choose(results, &programs);
        if detailed.len() < results.len() {
            left_out.push(format!(
                "Of {} runs, {} are here in full. The others have only their totals.",
                count(results.len() as u64),
                detailed.len()
            ));
        }

        let mut runs: Vec<_> = results.iter().map(Run::of).collect();
        for &index in &detailed {
            runs[index].detail =
                Some(detail::of(&results[index], MOST_MILESTONES / detailed.len()));
        }
        let has_code =
            |index: &usize| detailed.contains(index) && !results[*index].sites.is_empty();
        let most_sites = MOST_SITES / detailed.iter().copied().filter(has_code).count().max(1);
        let (mut code, mut excerpts) = (Vec::new(), Excerpts::default());
        for (program, members) in programs.iter().enumerate() {
            members.iter().for_each(|&index| runs[index].program = program);
            let mut columns = Vec::new();
            for index in members.iter().copied().filter(has_code) {
                runs[index].column = Some(columns.len());
                columns.push(&results[index]);
            }
            code.push(Code::of(&columns, most_sites, &mut excerpts));
        }

        let is_sweep = collection.is_sweep();
        // Passes that were cut short, each at its own point, cannot be compared.
        let is_comparison = !is_sweep
            && (2..=MOST_DETAILED).contains(&results.len())
            && results.iter().all(|result| result.ending != "interrupted");
        let failures = failures
            .iter()
            .map(|it| json!({"point": point(&it.point), "error": clipped(&it.error)}));
        Self {
            version: env!("CARGO_PKG_VERSION"),
            is_sweep,
            measures: measures(),
            parts: Part::ALL.map(Part::name).to_vec(),
            translation: TRANSLATION,
            runs,
            failures: failures.collect(),
            code,
            sources: excerpts.read(&mut left_out),
            savings: is_comparison.then(|| savings(results)),
            caveats: if is_comparison { notices(&caveats(results)) } else { Vec::new() },
            left_out,
        }
    }
}

impl Run {
    fn of(result: &RunResult) -> Self {
        let energy = |measure| measured(|part| result.energy_pj(part), measure);
        Self {
            design: clipped(&result.design),
            point: point(&result.point),
            subject: clipped(&subject(result)),
            program: 0,
            column: None,
            ending: clipped(&result.ending),
            has_models: result.has_models(),
            instructions: result.instructions,
            cycles: result.cycles,
            nanoseconds: result.nanoseconds(result.cycles),
            energy: measures().into_iter().map(energy).collect(),
            prices: clipped(&result.prices.table),
            violation_count: result.violation_count,
            problems: notices(&result.problems),
            warnings: notices(&result.warnings),
            detail: None,
        }
    }
}

fn first<'a, T>(all: &'a [T], what: &str, left_out: &mut Vec<String>) -> &'a [T] {
    if let Some(more @ 1..) = all.len().checked_sub(MOST_RUNS) {
        left_out.push(format!("The last {} {what} are left out.", count(more as u64)));
    }
    &all[..all.len().min(MOST_RUNS)]
}

fn point(point: &Point) -> Point {
    point.iter().map(|(axis, value)| (clipped(axis), clipped(value))).collect()
}

fn notices(all: &[String]) -> Vec<String> {
    let more = all.len().checked_sub(MOST_NOTICES).filter(|&more| more > 0);
    let more = more.map(|more| format!("{more} more are in the JSON result."));
    all.iter().take(MOST_NOTICES).map(|text| clipped(text)).chain(more).collect()
}

/// The places of the results that ran the same files with the same arguments.
fn by_program(results: &[RunResult]) -> Vec<Vec<usize>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (index, result) in results.iter().enumerate() {
        let files: Vec<_> = result.programs.iter().map(|it| (&it.sha256, &it.arguments)).collect();
        groups.entry((result.point.first(), files)).or_default().push(index);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort();
    groups
}

/// The first runs of each program in turn, those with sites before those without; and the first
/// that have violations to show.
fn choose(results: &[RunResult], programs: &[Vec<usize>]) -> BTreeSet<usize> {
    let mut ranked: Vec<_> =
        programs.iter().flat_map(|members| members.iter().copied().enumerate()).collect();
    ranked.sort_by_key(|&(turn, index)| (results[index].sites.is_empty(), turn));
    let wrong = (0..results.len()).filter(|&index| !results[index].violations.is_empty());
    let usual = ranked.into_iter().map(|(_, index)| index).take(MOST_DETAILED);
    usual.chain(wrong.take(MOST_DETAILED)).collect()
}

fn savings(results: &[RunResult]) -> Value {
    let matches = matches(results);
    let rows = matches.iter().map(|(own, other)| saving(own, other).map(|cell| clipped(&cell)));
    let losses: Vec<_> = matches.iter().filter_map(|(own, other)| loss(own, other)).collect();
    json!({"heads": SAVING_HEADS, "rows": rows.collect::<Vec<_>>(), "losses": notices(&losses)})
}
