//! Tables for pandas and spreadsheets. Every row of a file has the same columns.

use std::collections::BTreeSet;
use std::io::{self, Write};

use frugal_toolchain::Disassembler;

use super::energies;
use crate::report::{Sum, functions, printable};
use crate::result::{Collection, Point, TOTAL};
use crate::{RunResult, Site};

/// What each row is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Rows {
    Sites,
    Functions,
    Runs,
}

/// A spreadsheet would take a cell that begins with one of these for a formula.
fn text(cell: &str) -> String {
    let cell = printable(cell);
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}

struct Sheet<'a> {
    rows: Rows,
    /// A sweep's axes, but for `design`, which every row has anyway.
    axes: Vec<&'a str>,
    counters: BTreeSet<&'a str>,
}

impl Sheet<'_> {
    /// The columns between those that name the run and the energies.
    fn own_heads(&self) -> &'static [&'static str] {
        match self.rows {
            Rows::Sites => &[
                "object",
                "address",
                "instruction",
                "function",
                "file",
                "line",
                "mode",
                "executed",
            ],
            Rows::Functions => &["object", "address", "function", "executed"],
            Rows::Runs => &["status", "error", "violations", "prices", "instructions", "cycles"],
        }
    }

    fn heads(&self) -> Vec<String> {
        let named = self.axes.iter().chain(&["design", "ending"]).chain(self.own_heads());
        let energies = energies().map(|part| format!("{part}_pj"));
        named
            .map(|head| text(head))
            .chain(energies)
            .chain(self.counters.iter().map(|name| text(name)))
            .collect()
    }

    fn naming(&self, point: &Point, design: &str, ending: &str) -> Vec<String> {
        let value =
            |axis: &str| point.iter().find(|(name, _)| name == axis).map(|it| it.1.as_str());
        let values = self.axes.iter().map(|axis| value(axis).unwrap_or_default());
        values.chain([value("design").unwrap_or(design), ending]).map(text).collect()
    }

    /// Energies are written as floats even when they are whole, so that a column has one type.
    fn figures(&self, energy: impl Fn(&str) -> f64, count: impl Fn(&str) -> u64) -> Vec<String> {
        let energies = energies().map(|part| format!("{:?}", energy(part)));
        energies.chain(self.counters.iter().map(|name| count(name).to_string())).collect()
    }

    fn write(&self, result: &RunResult, to: &mut csv::Writer<&mut dyn Write>) -> csv::Result<()> {
        let naming = self.naming(&result.point, &result.design, &result.ending);
        let mut row = |own: &[String], figures: Vec<String>| {
            to.write_record(naming.iter().chain(own).chain(&figures))
        };
        let address = |site: &Site, address: u64| match site.is_instruction() {
            true => format!("{address:#x}"),
            false => String::new(),
        };
        match self.rows {
            Rows::Sites => {
                let disassembler = Disassembler::new(result.xlen);
                result.sites.iter().try_for_each(|site| {
                    let instruction = site
                        .is_instruction()
                        .then(|| disassembler.text(site.encoding, site.address));
                    let own = [
                        text(&site.object),
                        address(site, site.address),
                        instruction.unwrap_or_default(),
                        text(&site.function),
                        text(&site.file),
                        site.line.to_string(),
                        text(&site.mode),
                        site.executed.to_string(),
                    ];
                    row(&own, self.figures(|part| site.energy_pj(part), |name| site.counter(name)))
                })
            }
            Rows::Functions => functions(result, TOTAL).iter().try_for_each(|sites| {
                let (first, sum) = (sites[0], Sum(sites));
                let own = [
                    text(&first.object),
                    address(first, first.function_address),
                    text(&first.function),
                    sum.of(|site| site.executed).to_string(),
                ];
                row(&own, self.figures(|part| sum.energy(part), |name| sum.counters(&[name])))
            }),
            Rows::Runs => {
                let own = [
                    result.status.to_string(),
                    text(&result.problems.join("; ")),
                    result.violation_count.map_or(String::new(), |count| count.to_string()),
                    text(&result.prices.table),
                    result.instructions.to_string(),
                    result.cycles.to_string(),
                ];
                row(&own, self.figures(|part| result.energy_pj(part), |name| result.counter(name)))
            }
        }
    }
}

/// With no choice of `rows`, a sweep has one for each point, and anything else one for each site.
pub(crate) fn write(all: &Collection, rows: Option<Rows>, to: &mut dyn Write) -> io::Result<()> {
    let rows = rows.unwrap_or(if all.is_sweep() { Rows::Runs } else { Rows::Sites });
    let points =
        all.results.iter().map(|it| &it.point).chain(all.failures.iter().map(|it| &it.point));
    let mut seen = BTreeSet::from(["design"]);
    let axes =
        points.flatten().map(|(axis, _)| axis.as_str()).filter(|axis| seen.insert(axis)).collect();
    let counters = all.results.iter().flat_map(|result| result.counters.keys().map(AsRef::as_ref));
    let sheet = Sheet { rows, axes, counters: counters.collect() };
    let (mut to, heads) = (csv::Writer::from_writer(to), sheet.heads());
    let mut write = || {
        to.write_record(&heads)?;
        all.results.iter().try_for_each(|result| sheet.write(result, &mut to))?;
        for failure in all.failures.iter().filter(|_| rows == Rows::Runs) {
            let mut cells = sheet.naming(&failure.point, "", "failed");
            cells.extend([String::new(), text(&failure.error)]);
            cells.resize(heads.len(), String::new());
            to.write_record(&cells)?;
        }
        Ok(to.flush()?)
    };
    write().map_err(|error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    })
}
