//! What a result file holds: one run, or all those of a comparison or a sweep.

use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{FORMAT, RunResult};
use crate::Error;
use crate::text_file::TextFile;

const LARGEST_FILE: u64 = 4 << 30;

/// A place in a sweep's grid: each axis with its value. `program` is the first.
pub(crate) type Point = Vec<(String, String)>;

/// A point of a sweep that gave no result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub point: Point,
    pub error: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Collection {
    format: u32,
    /// A comparison has its baseline first.
    pub results: Vec<RunResult>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<Failure>,
    /// Its file is the one result itself.
    #[serde(skip)]
    is_bare: bool,
}

impl Collection {
    pub fn new(results: Vec<RunResult>, failures: Vec<Failure>) -> Self {
        Self { format: FORMAT, results, failures, is_bare: false }
    }

    pub fn of_run(result: RunResult) -> Self {
        Self { is_bare: true, ..Self::new(vec![result], Vec::new()) }
    }

    pub fn is_sweep(&self) -> bool {
        !self.failures.is_empty() || self.results.iter().any(|result| !result.point.is_empty())
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Outline {
            format: u32,
            results: Option<serde::de::IgnoredAny>,
        }
        let text = TextFile::read_up_to(path, LARGEST_FILE)?.text;
        let broken = |error| Error::in_file(path, format!("not a result of frugal: {error}"));
        let outline: Outline = serde_json::from_str(&text).map_err(broken)?;
        match (outline.format, outline.results) {
            (FORMAT, None) => serde_json::from_str(&text).map(Self::of_run).map_err(broken),
            (FORMAT, Some(_)) => serde_json::from_str(&text).map_err(broken),
            (other, _) => Err(Error::in_file(
                path,
                format!("the result has format {other}; this version reads {FORMAT}"),
            )),
        }
    }

    pub fn write(&self, to: &mut dyn Write) -> io::Result<()> {
        match &self.results[..] {
            [only] if self.is_bare => serde_json::to_writer(&mut *to, only)?,
            _ => serde_json::to_writer(&mut *to, self)?,
        }
        writeln!(to)
    }
}
