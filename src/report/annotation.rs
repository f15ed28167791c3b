//! Source and disassembly, with counts and energy beside each line.

use std::collections::BTreeMap;

use frugal_emu::settings::suggest;
use frugal_toolchain::{Disassembler, Symbols};

use super::table::Table;
use super::units::{count, energy, share};
use super::{
    Sum, TLB_LOOKUPS, TLB_MISSES, functions, heading, measured, printable, source, source_line,
    subject, translated_by,
};
use crate::result::TOTAL;
use crate::{Error, RunResult, Site};

/// What to show.
pub(crate) struct Selection<'a> {
    /// Only this function.
    pub function: Option<&'a str>,
    /// The energy to show and to sort by.
    pub measure: &'a str,
    /// How many functions, or instructions if `flat`.
    pub most: usize,
    /// A list of instructions from the dearest down, in place of listings.
    pub flat: bool,
}

struct Annotator<'a> {
    result: &'a RunResult,
    measure: &'a str,
    disassembler: Disassembler,
    /// By path; empty for a file that cannot be read.
    sources: BTreeMap<&'a str, Vec<String>>,
}

pub(crate) fn annotate(result: &RunResult, selection: &Selection) -> Result<String, Error> {
    let mut chosen = functions(result, selection.measure);
    if let Some(name) = selection.function {
        let hint = suggest(name, chosen.iter().map(|sites| sites[0].function.as_str()));
        chosen.retain(|sites| Symbols::is_called(&sites[0].function, name));
        if chosen.is_empty() {
            return Err(Error::new(format!("no function `{name}` ran{hint}")));
        }
    }
    let (measure, disassembler) = (selection.measure, Disassembler::new(result.xlen));
    let mut annotator = Annotator { result, measure, disassembler, sources: BTreeMap::new() };
    let mut text = format!("{}, {}\n", subject(result), heading(result));
    let (found, what) = match selection.flat {
        true => (chosen.iter().map(Vec::len).sum(), "sites"),
        false => (chosen.len(), "functions"),
    };
    match selection.flat {
        true => text += &format!("\n{}", annotator.ranking(chosen.concat(), selection.most)),
        false => {
            text.extend(chosen.iter().take(selection.most).map(|sites| annotator.listing(sites)))
        }
    }
    if found > selection.most {
        text +=
            &format!("\n{} more {what} are left out; --top 0 shows all.\n", found - selection.most);
    }
    Ok(text)
}

impl<'a> Annotator<'a> {
    fn energies(&self) -> impl Iterator<Item = &str> {
        [self.measure].into_iter().chain((self.measure != TOTAL).then_some(TOTAL))
    }

    /// The columns of figures, and then those that `rest` heads.
    fn table(&self, rest: &[&str]) -> Table {
        let mut heads = ["executed", "TLB lookups", "misses"].map(str::to_owned).to_vec();

        heads.extend(self.energies().map(|measure| format!("{measure} pJ")));
        let mut table = Table::new([">".repeat(heads.len()), "<".repeat(1 + rest.len())].concat());
        heads.push("data translated by".to_owned());
        table.row(heads.iter().map(String::as_str).chain(rest.iter().copied()));
        table
    }

    fn figures(&self, sum: Sum) -> Vec<String> {
        let mut counts =
            vec![sum.of(|site| site.executed), sum.counters(TLB_LOOKUPS), sum.counters(TLB_MISSES)];

        counts.extend(self.energies().map(|measure| sum.energy(measure).round() as u64));
        counts
            .into_iter()
            .map(|number| if number == 0 { ".".to_owned() } else { count(number) })
            .chain([translated_by(self.result, |name| sum.counters(&[name]))])
            .collect()
    }

    fn instruction(&self, site: &Site) -> String {
        match site.is_instruction() {
            true => format!(
                "{:#x}  {}",
                site.address,
                self.disassembler.text(site.encoding, site.address)
            ),
            false => String::new(),
        }
    }

    fn source(&mut self, site: &'a Site) -> String {
        let lines = self.sources.entry(&site.file).or_insert_with(|| source::lines(site));
        let text = lines.get((site.line as usize).wrapping_sub(1)).map_or("", |line| line.trim());
        format!("{}  {text}", source_line(&site.file, site.line))
    }

    /// A function in the order of its addresses. A source line shows the sum of the instructions
    /// under it.
    fn listing(&mut self, sites: &[&'a Site]) -> String {
        let mut table = self.table(&[""]);
        for group in sites.chunk_by(|a, b| (&a.file, a.line) == (&b.file, b.line)) {
            if !group[0].file.is_empty() {
                table.row(self.figures(Sum(group)).into_iter().chain([self.source(group[0])]));
            }
            for site in group {
                table.row(
                    self.figures(Sum(&[site]))
                        .into_iter()
                        .chain([format!("    {}", self.instruction(site))]),
                );
            }
        }
        let (spent, whole) = (
            Sum(sites).energy(self.measure),
            measured(|part| self.result.energy_pj(part), self.measure),
        );
        let object = if sites[0].is_instruction() {
            format!(" in {}", sites[0].object)
        } else {
            String::new()
        };
        let title = printable(&format!("{}{object}", sites[0].function));
        format!(
            "\n{title}: {} {}, {} of the run's\n{table}",
            self.measure,
            energy(spent),
            share(spent, whole)
        )
    }

    fn ranking(&self, mut sites: Vec<&Site>, most: usize) -> Table {
        sites.sort_by(|a, b| {
            Sum(&[b]).energy(self.measure).total_cmp(&Sum(&[a]).energy(self.measure))
        });
        let mut table = self.table(&["instruction", "source", "function"]);
        for site in sites.into_iter().take(most) {
            let rest =
                [self.instruction(site), source_line(&site.file, site.line), site.function.clone()];
            table.row(self.figures(Sum(&[site])).into_iter().chain(rest));
        }
        table
    }
}
