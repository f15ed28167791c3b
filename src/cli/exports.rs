//! The files that a command can make of its results.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;

use crate::Error;
use crate::report::page;
use crate::result::Collection;
use crate::text_file::OutputFile;

type Writer = fn(&Collection, &mut dyn Write) -> io::Result<()>;

#[derive(Args, Default)]
#[command(next_help_heading = "Output")]
pub(super) struct ExportOptions {
    /// Write the result here; `frugal report` makes every other output from it
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a page of charts, tables and shaded source, which works offline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

/// Files that are known to be writable.
pub(super) struct Exports(Vec<(OutputFile, Writer)>);

impl ExportOptions {
    pub fn check(&self) -> Result<Exports, Error> {
        let all: [(_, Writer); 2] = [(&self.json, Collection::write), (&self.html, page::write)];
        let asked = all.into_iter().filter_map(|(path, writer)| Some((path.as_ref()?, writer)));
        let checked = asked.map(|(path, writer)| Ok((OutputFile::check(path)?, writer)));
        checked.collect::<Result<_, _>>().map(Exports)
    }
}

impl Exports {
    /// One that fails does not keep the others from being written.
    pub fn write(&self, results: &Collection) -> Result<(), Error> {
        let write = |(file, writer): &(OutputFile, Writer)| file.write(|to| writer(results, to));
        self.0.iter().map(write).fold(Ok(()), Result::and)
    }
}
