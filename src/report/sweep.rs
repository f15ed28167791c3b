//! A sweep's points, a row each, and each design against its baseline.

use frugal_emu::energy::Part;

use super::mechanisms;
use super::table::Table;
use super::units::{change, count, energy};
use crate::RunResult;
use crate::result::{Failure, Point, TOTAL};

const HEADS: [&str; 7] = ["energy", "change", "aims at", "that alone", "cycles", "change", "notes"];

/// `fir, l1d.size=16K, dtt`
pub(crate) fn place(point: &[(String, String)]) -> String {
    let word = |(axis, value): &(String, String)| match axis.as_str() {
        "program" | "case" | "design" => value.clone(),
        _ => format!("{axis}={value}"),
    };
    let words: Vec<_> = point.iter().filter(|(_, value)| !value.is_empty()).map(word).collect();
    super::printable(&words.join(", "))
}

/// A table that has a column for each axis of `point`, and then `heads`.
fn table(point: &Point, heads: &[&str], alignment: &str) -> Table {
    let mut table = Table::new("<".repeat(point.len()) + alignment);
    table.row(point.iter().map(|(axis, _)| axis.as_str()).chain(heads.iter().copied()));
    table
}

fn values(point: &Point) -> impl Iterator<Item = String> {
    point.iter().map(|(_, value)| value.clone())
}

/// Each point with its state, and its file or the reason why it can have none.
pub(crate) fn listing(points: &[(Point, &str, String)]) -> String {
    let Some((first, ..)) = points.first() else {
        return String::new();
    };
    let mut table = table(first, &["state", "file"], "<<");
    for (point, state, file) in points {
        table.row(values(point).chain([state.to_string(), file.clone()]));
    }
    table.to_string()
}

/// Each group has its baseline first.
pub(crate) fn outcomes(groups: &[Vec<Result<RunResult, Failure>>]) -> String {
    fn point(outcome: &Result<RunResult, Failure>) -> &Point {
        outcome.as_ref().map_or_else(|failure| &failure.point, |result| &result.point)
    }
    let Some(first) = groups.iter().flatten().next() else {
        return String::new();
    };
    let mut table = table(point(first), &HEADS, ">><>>><");
    let has_designs = groups.iter().any(|group| group.len() > 1);
    for group in groups {
        if has_designs {
            table.gap();
        }
        let baseline = group.first().and_then(|outcome| outcome.as_ref().ok());
        for outcome in group {
            let cells = match outcome {
                Ok(result) => figures(result, baseline),
                Err(failure) => ["-", "", "", "", "-", "", &failure.error].map(str::to_owned),
            };
            table.row(values(point(outcome)).chain(cells));
        }
    }
    table.to_string()
}

fn figures(result: &RunResult, baseline: Option<&RunResult>) -> [String; HEADS.len()] {
    let against = |value: &dyn Fn(&RunResult) -> f64| {
        baseline.map_or("?".to_owned(), |baseline| change(value(baseline), value(result)))
    };
    let aimed = |part: &Part| mechanisms(result).any(|mechanism| mechanism.parts().contains(part));
    let parts: Vec<_> = Part::ALL.into_iter().filter(aimed).map(Part::name).collect();
    let notes = [
        result.violation_count.filter(|&it| it > 0).map(|it| format!("violations: {}", count(it))),
        result.violation_count.is_none().then(|| "not checked".to_owned()),
        (result.ending == "limit").then(|| "stopped at the limit".to_owned()),
    ];
    [
        energy(result.energy_pj(TOTAL)),
        against(&|it| it.energy_pj(TOTAL)),
        parts.join(" + "),
        against(&|it| parts.iter().map(|part| it.energy_pj(part)).sum()),
        count(result.cycles),
        against(&|it| it.cycles as f64),
        notes.into_iter().flatten().collect::<Vec<_>>().join("; "),
    ]
}
