//! The files that a command can make of its results.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::say;
use crate::export::csv::Rows;
use crate::export::{callgrind, csv, folded, perfetto};
use crate::output_file::OutputFile;
use crate::report::{label, measures, page, printable};
use crate::result::{Collection, TOTAL};
use crate::{Error, RunResult};

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct ExportOptions {
    /// Write the result here; `frugal report` makes every other output from it
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a page of charts, tables and shaded source, which works offline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write a profile for KCachegrind or callgrind_annotate; with --stacks it has the calls too
    #[arg(long, value_name = "FILE")]
    callgrind: Option<PathBuf>,
    /// Write a table for pandas or a spreadsheet
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// What that table has a row for [default: a sweep's runs, and otherwise sites]
    #[arg(long, value_name = "ROWS", requires = "csv")]
    csv_rows: Option<Rows>,
    /// Write folded stacks for a flame graph, in picojoules; this turns --stacks on
    #[arg(long, value_name = "FILE")]
    folded: Option<PathBuf>,
    /// The energy that those are weighted by [default: total]
    #[arg(long, value_name = "PART", requires = "folded", value_parser = PossibleValuesParser::new(measures()))]
    weight: Option<String>,
    /// Write a timeline that Perfetto opens
    #[arg(long, value_name = "FILE")]
    perfetto: Option<PathBuf>,
}

#[derive(Clone, Copy)]
enum Form {
    Json,
    Html,
    Callgrind,
    Csv,
    Folded,
    Perfetto,
}

/// Files that are known to be writable.
pub(super) struct Exports<'a> {
    options: &'a ExportOptions,
    files: Vec<(Form, OutputFile)>,
}

impl ExportOptions {
    pub fn needs_stacks(&self) -> bool {
        self.folded.is_some()
    }

    pub fn check(&self) -> Result<Exports<'_>, Error> {
        let all = [
            (Form::Json, &self.json),
            (Form::Html, &self.html),
            (Form::Callgrind, &self.callgrind),
            (Form::Csv, &self.csv),
            (Form::Folded, &self.folded),
            (Form::Perfetto, &self.perfetto),
        ];
        let mut exports = Exports { options: self, files: Vec::new() };
        for (form, path) in all.into_iter().filter_map(|(form, path)| Some((form, path.as_ref()?)))
        {
            exports.refuse_to_share(path)?;
            exports.files.push((form, OutputFile::check(path)?));
        }
        Ok(exports)
    }
}

impl Exports<'_> {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Refuses to replace any of a command's `inputs`, or to share a file with its `other` output.
    pub fn spare(self, inputs: &[PathBuf], other: Option<&Path>) -> Result<Self, Error> {
        self.files.iter().try_for_each(|(_, file)| file.spare(inputs))?;
        if let Some(path) = other {
            OutputFile::check(path)?.spare(inputs)?;
            self.refuse_to_share(path)?;
        }
        Ok(self)
    }

    fn refuse_to_share(&self, path: &Path) -> Result<(), Error> {
        match self.files.iter().any(|(_, other)| other.replaces(path)) {
            true => Err(Error::in_file(path, "two outputs cannot share one file")),
            false => Ok(()),
        }
    }

    /// Refuses to put anything in the place of the result at `path` but the `whole` of it.
    pub fn spare_result(&self, path: &Path, whole: bool) -> Result<(), Error> {
        let mut others =
            self.files.iter().filter(|(form, _)| !(whole && matches!(form, Form::Json)));
        match others.any(|(_, file)| file.replaces(path)) {
            true => {
                Err(Error::in_file(path, "the result would be lost; give the output another name"))
            }
            false => Ok(()),
        }
    }

    /// One that fails does not keep the others from being written.
    pub fn write(&self, all: &Collection) -> Result<(), Error> {
        let write = |&(form, ref file): &(Form, OutputFile)| {
            caveat(form, all).inspect(|why| say(&format!("frugal: warning: {}\n", printable(why))));
            file.write(|to| self.fill(form, all, to))
        };
        self.files.iter().map(write).fold(Ok(()), Result::and)
    }

    fn fill(&self, form: Form, all: &Collection, to: &mut dyn Write) -> io::Result<()> {
        match form {
            Form::Json => all.write(to),
            Form::Html => page::write(all, to),
            Form::Callgrind => all.results.last().map_or(Ok(()), |last| callgrind::write(last, to)),
            Form::Csv => csv::write(all, self.options.csv_rows, to),
            Form::Folded => folded::write(all, self.options.weight.as_deref().unwrap_or(TOTAL), to),
            Form::Perfetto => perfetto::write(all, to),
        }
    }
}

/// What a form will lack.
fn caveat(form: Form, all: &Collection) -> Option<String> {
    let any = |lacks: fn(&RunResult) -> bool| all.results.iter().any(lacks);
    match (form, &all.results[..]) {
        (Form::Callgrind, [_, .., last]) => Some(format!(
            "a profile holds one run, and this is {}; `frugal report --design` or `--point` picks another",
            label(last)
        )),
        (Form::Folded, _) if any(|it| it.stacks.is_none()) => Some(
            "no calls were recorded, so functions stand under their files; run with --stacks"
                .to_owned(),
        ),
        (Form::Perfetto, _) if any(|it| it.timeline.ends.is_empty()) => {
            Some("a result has no timeline; that needs a new run, with the models".to_owned())
        }
        _ => None,
    }
}
