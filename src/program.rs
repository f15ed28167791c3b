//! What to run.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use frugal_emu::settings::suggest;
use frugal_kernel::Source;
use frugal_kernel::files::Streams;
use serde::Deserialize;
use toml::Spanned;

use crate::Error;
use crate::benchmarks::{self, BENCHMARKS};
use crate::text_file::TextFile;

/// A program with its arguments and environment.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) name: PathBuf,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) environment: Vec<OsString>,
    streams: Streams,
    cores: u64,
    /// No file can stand in for the benchmark.
    built_in: bool,
}

/// A workload file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Workload {
    format: Option<Spanned<u32>>,
    program: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    path: PathBuf,
    #[serde(default)]
    args: Vec<String>,
    #[serde(default)]
    env: Vec<String>,
    stdin: Option<PathBuf>,
    stdout: Option<PathBuf>,
    stderr: Option<PathBuf>,
    cores: Option<Spanned<Vec<u32>>>,
}

impl Program {
    /// An ELF file or a `#!` script by its path; failing that, a built-in benchmark by its name,
    /// or a program in the sysroot. Its environment starts empty.
    pub fn new(name: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            arguments: Vec::new(),
            environment: Vec::new(),
            streams: Streams::default(),
            cores: u64::MAX,
            built_in: false,
        }
    }

    pub(crate) fn built_in(name: &str) -> Self {
        Self { built_in: true, ..Self::new(name) }
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = &PathBuf> {
        self.streams.input.iter().chain([&self.name])
    }

    /// Adds arguments.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Adds to its environment, each as `KEY=VALUE`.
    pub fn env(mut self, entries: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.environment.extend(entries.into_iter().map(Into::into));
        self
    }

    /// The programs of a workload file. Its paths are relative to its own folder.
    pub(crate) fn workload(path: &Path) -> Result<Vec<Self>, Error> {
        let file = TextFile::read(path)?;
        let workload: Workload = file.parse_toml()?;
        if let Some(format) = workload.format.filter(|format| *format.get_ref() != 1) {
            return Err(
                file.error_at(Some(format.span()), "this version reads workload files of format 1")
            );
        }
        let beside = |name: PathBuf| path.parent().unwrap_or(Path::new("")).join(name);
        let program = |entry: Entry| {
            let mask = |cores: Spanned<Vec<u32>>| {
                let mask = cores
                    .get_ref()
                    .iter()
                    .try_fold(0, |mask, &core| Some(mask | 1u64.checked_shl(core)?));
                mask.filter(|&mask| mask != 0).ok_or_else(|| {
                    file.error_at(Some(cores.span()), "`cores` lists cores from 0 to 63")
                })
            };
            let local = Some(beside(entry.path.clone()))
                .filter(|local| local.exists() || entry.path.components().count() > 1);
            Ok(Self {
                streams: Streams {
                    input: entry.stdin.map(beside),
                    output: entry.stdout.map(beside),
                    error: entry.stderr.map(beside),
                },
                cores: entry.cores.map_or(Ok(u64::MAX), mask)?,
                ..Self::new(local.unwrap_or(entry.path)).args(entry.args).env(entry.env)
            })
        };
        workload.program.into_iter().map(program).collect()
    }

    fn source(&self, sysroot: Option<&Path>) -> Result<Source, Error> {
        let name = self.name.to_string_lossy();
        let folders: &[&str] = match name.rfind('/') {
            None => &["usr/bin", "bin", "usr/sbin", "sbin"],
            Some(_) if self.name.is_absolute() => &[""],
            Some(_) => &[],
        };
        let mut rooted = folders
            .iter()
            .filter_map(|folder| Some(sysroot?.join(folder).join(name.trim_start_matches('/'))));
        let rooted = rooted.find(|path| path.is_file());
        if !self.built_in && self.name.is_file() && (rooted.is_none() || self.name.is_relative()) {
            Ok(Source::File(self.name.clone()))
        } else if let Some((name, bytes)) = benchmarks::find(&name) {
            Ok(Source::Bytes(name, bytes.into()))
        } else if rooted.is_some() || name.contains('/') || self.name.exists() {
            Ok(Source::File(rooted.unwrap_or(self.name.clone())))
        } else {
            let hint = suggest(&name, BENCHMARKS.iter().map(|(name, _)| *name));
            Err(Error::in_file(&self.name, format!("no such file or benchmark{hint}")))
        }
    }

    pub(crate) fn for_kernel(
        &self,
        sysroot: Option<&Path>,
    ) -> Result<frugal_kernel::Program, Error> {
        let bytes = |texts: &[OsString]| {
            texts.iter().map(|text| text.as_encoded_bytes().to_vec()).collect()
        };
        Ok(frugal_kernel::Program {
            source: self.source(sysroot)?,
            arguments: bytes(&self.arguments),
            environment: bytes(&self.environment),
            streams: self.streams.clone(),
            cores: self.cores,
        })
    }
}
