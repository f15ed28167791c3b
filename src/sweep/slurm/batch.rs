//! One job array's folder: what its tasks are to run, and what they have to say.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::output_file::OutputFile;
use crate::sweep::grid::Grid;
use crate::sweep::identity::Job;
use crate::text_file::TextFile;

const ORDERS: &str = "tasks.json";
/// The folder and the command come as arguments, so no path is ever parsed: not by a shell, nor by
/// Slurm, which gives `%` and `\` a meaning in the name of a log.
const SCRIPT: &str = r#"#!/bin/sh
log=$1/$SLURM_ARRAY_TASK_ID.log
shift
exec "$@" >>"$log" 2>&1
"#;

#[derive(Serialize, Deserialize)]
struct Orders {
    /// The sweep file's text, which the user is free to edit while the tasks wait.
    sweep: String,
    stacks: bool,
    /// For each task, its points' places in the grid, by key.
    tasks: Vec<BTreeMap<String, (usize, usize)>>,
}

pub(crate) struct Batch {
    pub(super) folder: PathBuf,
    /// The folder's name and the array's.
    pub(super) name: String,
    orders: Orders,
}

impl Batch {
    /// Divides `jobs` evenly between `tasks`. Neighbours stay together, to share their profiles.
    pub(super) fn create(
        parent: &Path,
        grid: &Grid,
        jobs: &[&Job],
        tasks: usize,
    ) -> Result<Self, Error> {
        let unwritable = |error: std::io::Error| {
            Error::in_file(parent, format!("cannot be written: {}", error.kind()))
        };
        let folder = tempfile::Builder::new().prefix("frugal-").rand_bytes(10).tempdir_in(parent);
        let folder = folder.map_err(unwritable)?.keep();
        let share = |task: usize| {
            let own = &jobs[task * jobs.len() / tasks..(task + 1) * jobs.len() / tasks];
            own.iter().map(|job| (job.key.clone(), job.index)).collect()
        };
        let orders = Orders {
            sweep: grid.file.text.clone(),
            stacks: grid.stacks,
            tasks: (0..tasks).map(share).collect(),
        };
        let batch = Self::with(folder, orders);
        fs::write(batch.script(), SCRIPT).map_err(unwritable)?;
        OutputFile::check(&batch.folder.join(ORDERS))?
            .write(|to| Ok(serde_json::to_writer(to, &batch.orders)?))?;
        Ok(batch)
    }

    fn with(folder: PathBuf, orders: Orders) -> Self {
        let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self { folder, name, orders }
    }

    pub fn open(folder: &Path) -> Result<Self, Error> {
        let file = TextFile::read(&folder.join(ORDERS))?;
        let orders =
            serde_json::from_str(&file.text).map_err(|error| file.error_at(None, error))?;
        Ok(Self::with(folder.to_owned(), orders))
    }

    /// The sweep file at `path` as it was submitted, and whether calls are to be recorded.
    pub fn sweep(&self, path: &Path) -> (TextFile, bool) {
        (TextFile { path: path.to_owned(), text: self.orders.sweep.clone() }, self.orders.stacks)
    }

    pub(super) fn script(&self) -> PathBuf {
        self.folder.join("task.sh")
    }

    pub(super) fn tasks(&self) -> usize {
        self.orders.tasks.len()
    }

    /// The keys and places of a task's points.
    pub(super) fn points(&self, task: usize) -> impl Iterator<Item = (&str, (usize, usize))> {
        self.orders.tasks.get(task).into_iter().flatten().map(|(key, &index)| (key.as_str(), index))
    }

    pub(super) fn log(&self, task: usize) -> PathBuf {
        self.folder.join(format!("{task}.log"))
    }

    fn note(&self, key: &str) -> PathBuf {
        self.folder.join(format!("{key}.failed"))
    }

    pub(super) fn note_failure(&self, key: &str, error: &Error) -> Result<(), Error> {
        OutputFile::check(&self.note(key))?.write(|to| writeln!(to, "{error}"))
    }

    pub(super) fn failure(&self, key: &str) -> Option<Error> {
        fs::read_to_string(self.note(key)).ok().map(Error::new)
    }

    pub(super) fn remove(&self) {
        fs::remove_dir_all(&self.folder).ok();
    }
}
