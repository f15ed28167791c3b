//! Running points as a Slurm job array.
//!
//! Tasks put their results in the store themselves, so the command that submitted them only waits.
//! It may end at any time: the next one finds the arrays again by the names of their folders.

mod batch;
mod commands;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

use super::grid::Grid;
use super::identity::{Identifier, Job};
use super::run::Runner;
use crate::Error;
pub(crate) use batch::Batch;
use commands::Task;

/// The pause between two looks at the queue grows from the first of these to the second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A busy controller may fail to answer now and then.
const MOST_SILENCES: u32 = 5;

/// How to submit.
pub(crate) struct Request<'a> {
    /// The sweep file, by its absolute path.
    pub file: &'a Path,
    pub sbatch: &'a [OsString],
    pub most_tasks: Option<usize>,
    pub most_at_once: Option<usize>,
}

/// The points that are in Slurm's hands.
pub(crate) struct Queue<'a> {
    runner: &'a Runner<'a>,
    batches: Vec<Batch>,
    /// By key: the batch, and the task in it.
    waiting: BTreeMap<String, (usize, usize)>,
    /// The arrays that were already there, by id.
    pub joined: BTreeSet<String>,
    /// The new array's id, and its tasks.
    pub submitted: Option<(String, usize)>,
}

impl<'a> Queue<'a> {
    /// Submits those of `jobs` that no task has yet.
    pub fn submit(
        runner: &'a Runner<'a>,
        grid: &Grid,
        jobs: &[Job],
        request: &Request,
    ) -> Result<Self, Error> {
        let parent = runner.store.folder().join("slurm");
        let turn = fs::create_dir_all(&parent).and_then(|()| File::create(parent.join("lock")));
        let turn = turn.map_err(|error| Error::in_file(&parent, error))?;
        // Where a file system has no locks, the worst is that a point is run twice.
        flock(&turn, FlockOperation::LockExclusive).ok();
        let folders = fs::read_dir(&parent).into_iter().flatten().flatten();
        let mut queue = Self {
            runner,
            batches: folders.filter_map(|entry| Batch::open(&entry.path()).ok()).collect(),
            waiting: BTreeMap::new(),
            joined: BTreeSet::new(),
            submitted: None,
        };
        queue.join(jobs)?;
        let mut rest: Vec<_> = jobs.iter().collect();
        rest.retain(|job| !queue.waiting.contains_key(&job.key));
        // A task may have ended since the store was last looked at.
        let (stored, rest): (Vec<_>, _) = rest.iter().partition(|it| runner.store.has(&it.key));
        stored.iter().for_each(|job: &&Job| (runner.ended)(&job.key, Ok(())));
        if !rest.is_empty() && !runner.is_interrupted() {
            let most = commands::largest_array()?.min(request.most_tasks.unwrap_or(usize::MAX));
            queue.add(Batch::create(&parent, grid, &rest, most.min(rest.len()))?, request)?;
        }
        Ok(queue)
    }

    fn tasks(&self, ended_too: bool) -> Result<Vec<Task>, Error> {
        let names: Vec<_> = self.batches.iter().map(|batch| batch.name.as_str()).collect();
        commands::tasks(&names, ended_too)
    }

    fn batch_of(&self, task: &Task) -> Option<usize> {
        self.batches.iter().position(|batch| batch.name == task.name)
    }

    /// Waits for the tasks of earlier commands that have still to run some of `jobs`.
    fn join(&mut self, jobs: &[Job]) -> Result<(), Error> {
        let wanted: BTreeSet<_> = jobs.iter().map(|job| job.key.as_str()).collect();
        for task in self.tasks(false)?.iter().filter(|task| task.state != "COMPLETING") {
            let Some(number) = self.batch_of(task) else { continue };
            let batch = &self.batches[number];
            for (key, _) in batch.points(task.number) {
                if wanted.contains(key) && batch.failure(key).is_none() {
                    self.waiting.insert(key.to_owned(), (number, task.number));
                    self.joined.insert(task.job.clone());
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, batch: Batch, request: &Request) -> Result<(), Error> {
        let own = std::env::current_exe().map_err(Error::new)?;
        let store = self.runner.store.folder();
        let arguments: [&Path; 8] = [
            &batch.folder,
            &own,
            "sweep".as_ref(),
            "--store".as_ref(),
            store,
            "--task-of".as_ref(),
            &batch.folder,
            request.file,
        ];
        let throttle = request.most_at_once.map_or(String::new(), |most| format!("%{most}"));
        let array = format!("0-{}{throttle}", batch.tasks() - 1);
        let id = commands::submit(request.sbatch, &batch.name, &array, &batch.script(), &arguments);
        self.submitted = Some((id.inspect_err(|_| batch.remove())?, batch.tasks()));
        for task in 0..batch.tasks() {
            let place = (self.batches.len(), task);
            self.waiting.extend(batch.points(task).map(|(key, _)| (key.to_owned(), place)));
        }
        self.batches.push(batch);
        Ok(())
    }

    /// Returns when every point has ended, or a signal has come.
    pub fn wait(&mut self) -> Result<(), Error> {
        let (mut pause, mut silences) = (SHORTEST_PAUSE, 0);
        while !self.waiting.is_empty() && !self.runner.is_interrupted() {
            // The queue is read before the store, so a task that is gone has left all that it will.
            match self.tasks(false) {
                Ok(tasks) => {
                    silences = 0;
                    self.collect(&tasks);
                }
                Err(error) if silences + 1 == MOST_SILENCES => return Err(error),
                Err(_) => silences += 1,
            }
            for _ in 0..pause.div_duration_f32(SHORTEST_PAUSE) as u32 {
                if !self.waiting.is_empty() && !self.runner.is_interrupted() {
                    std::thread::sleep(SHORTEST_PAUSE);
                }
            }
            pause = LONGEST_PAUSE.min(pause.mul_f32(1.15));
        }
        Ok(())
    }

    /// Tells of the points that have ended, given the tasks that have not.
    fn collect(&mut self, alive: &[Task]) {
        let alive: BTreeSet<_> =
            alive.iter().filter_map(|task| Some((self.batch_of(task)?, task.number))).collect();
        let mut remembered = None;
        for (key, (number, task)) in std::mem::take(&mut self.waiting) {
            let batch = &self.batches[number];
            let ending = if self.runner.store.has(&key) {
                Ok(())
            } else if let Some(error) = batch.failure(&key) {
                Err(error)
            } else if alive.contains(&(number, task)) {
                self.waiting.insert(key, (number, task));
                continue;
            } else {
                let all = remembered.get_or_insert_with(|| self.tasks(true).unwrap_or_default());
                Err(death(batch, task, all))
            };
            (self.runner.ended)(&key, ending);
        }
    }

    /// Removes the folders of arrays that have nothing more to do or to explain.
    pub fn tidy(&self) {
        for batch in &self.batches {
            let mut points = (0..batch.tasks()).flat_map(|task| batch.points(task));
            if points.all(|(key, _)| self.runner.store.path(key).exists()) {
                batch.remove();
            }
        }
    }
}

/// As much as is known of why a task left a point undone.
fn death(batch: &Batch, number: usize, remembered: &[Task]) -> Error {
    let task = remembered.iter().find(|task| task.name == batch.name && task.number == number);
    let what = task.map_or("its Slurm task ended".to_owned(), |task| {
        format!("Slurm task {}_{number} ended as {}", task.job, task.state)
    });
    let log = batch.log(number);
    let why = match fs::read(&log) {
        Ok(text) => match String::from_utf8_lossy(&text).trim().lines().last() {
            Some(last) => format!("; {} says: {last}", log.display()),
            None => String::new(),
        },
        Err(_) => {
            "; it was cancelled before it began, or its node cannot write to the store".into()
        }
    };
    Error::new(format!("{what} with no result{why}"))
}

/// Runs this process's share of an array. `runner` is told only of failures that could not be noted.
pub(crate) fn run_task(batch: &Batch, grid: &Grid, runner: &Runner) -> Result<(), Error> {
    let number = |name| std::env::var(name).ok()?.parse::<usize>().ok();
    let task = number("SLURM_ARRAY_TASK_ID").ok_or(Error::new("this is no task of a job array"))?;
    let ended = |key: &str, ending: Result<(), Error>| {
        let noted = ending.or_else(|error| batch.note_failure(key, &error));
        (runner.ended)(key, noted);
    };
    let (mut identifier, mut groups) = (Identifier::new(grid, runner.store)?, BTreeMap::new());
    let mut jobs = Vec::new();
    for (key, (group, design)) in batch.points(task) {
        match groups.entry(group).or_insert_with(|| identifier.jobs(group)).get(design) {
            Some(Ok(job)) if job.key == key => jobs.push(job.clone()),
            Some(Err(error)) => ended(key, Err(error.clone())),
            _ => ended(key, Err(Error::new(CHANGED))),
        }
    }
    jobs.sort_by_key(|job| job.index);
    Runner { ended: &ended, ..*runner }.run(&jobs, number("SLURM_CPUS_PER_TASK").unwrap_or(1))
}

const CHANGED: &str =
    "frugal or an input changed after the point was submitted, or differs on its node";
