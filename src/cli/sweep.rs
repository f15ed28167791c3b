//! `frugal sweep`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::arguments::examples;
use super::exports::ExportOptions;
use super::interruption::Interruption;
use super::suspicions::warn_of_unused;
use super::{CANNOT, say, show};
use crate::report::comparison::caveats;
use crate::report::printable;
use crate::report::sweep::{listing, outcomes, place};
use crate::report::units::count;
use crate::result::{Collection, Failure};
use crate::sweep::gather::{Gathered, INTERRUPTED, TRIMMED, gather};
use crate::sweep::grid::Grid;
use crate::sweep::identity::{Identifier, Job};
use crate::sweep::run::Runner;
use crate::sweep::slurm::{Batch, Queue, Request, run_task};
use crate::sweep::store::Store;
use crate::text_file::TextFile;
use crate::{Design, Error, Experiment, RunResult};

/// About 2 GB of memory.
const MOST_SITES: usize = 2_000_000;

#[derive(Args)]
#[command(after_help = examples(&["sweep --csv points.csv grid.toml", "sweep --list grid.toml", "sweep --slurm --sbatch=--time=30 grid.toml"]))]
pub(super) struct SweepOptions {
    /// A TOML file of programs, designs and settings; see docs/sweeps.md
    file: PathBuf,
    /// Show the points, and which of them are stored; run nothing
    #[arg(long, conflicts_with_all = ["slurm", "ExportOptions"])]
    list: bool,
    /// Run this many points, or Slurm tasks, at once [default: one a host core; no limit on Slurm]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Keep finished points in this folder [default: FILE, with .points as its ending]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// In the output files, leave out the sites of further points once there are this many
    #[arg(long, value_name = "N", default_value_t = MOST_SITES)]
    max_sites: usize,
    /// Show only warnings and failures
    #[arg(short, long)]
    quiet: bool,
    /// Run the points as a job array, and wait for it
    #[arg(long, help_heading = "Slurm")]
    slurm: bool,
    /// Give sbatch this option, as in --sbatch=--time=30
    #[arg(
        long,
        value_name = "OPTION",
        requires = "slurm",
        allow_hyphen_values = true,
        help_heading = "Slurm"
    )]
    sbatch: Vec<OsString>,
    /// Divide the points between this many tasks at most [default: the cluster's MaxArraySize]
    #[arg(long, value_name = "N", requires = "slurm", help_heading = "Slurm")]
    tasks: Option<NonZeroUsize>,
    /// Be a task of the job array that has this folder
    #[arg(long, value_name = "DIR", hide = true)]
    task_of: Option<PathBuf>,
    #[command(flatten)]
    exports: ExportOptions,
}

/// By group and design.
type Jobs<'a> = [Vec<Result<Job<'a>, Error>>];
/// By key.
type Endings = BTreeMap<String, Result<(), Error>>;

impl SweepOptions {
    pub fn execute(&self, interruption: &Interruption) -> Result<u8, Error> {
        let batch = self.task_of.as_deref().map(Batch::open).transpose()?;
        let (file, stacks) = match &batch {
            Some(batch) => batch.sweep(&self.file),
            None => (TextFile::read(&self.file)?, self.exports.needs_stacks()),
        };
        let exports = self.exports.check()?;
        exports.spare_result(&self.file, false).map_err(|_| {
            Error::in_file(&self.file, "the sweep file would be lost; give the output another name")
        })?;
        let mut store =
            Store::at(&self.store.clone().unwrap_or(self.file.with_extension("points")))?;
        let home = std::env::current_dir().map_err(|error| Error::in_file(".".as_ref(), error))?;
        let path = home.join(&self.file);
        // The file's paths are relative to its folder, and so are those that its guests open.
        let folder = path.parent().unwrap_or(&home);
        if batch.is_none() && (!path.is_file() || folder == Path::new("/dev")) {
            return Err(Error::in_file(
                &self.file,
                "a sweep needs a file in a folder, not a stream",
            ));
        }
        std::env::set_current_dir(folder).map_err(|error| Error::in_file(folder, error))?;
        let grid = Grid::new(file, stacks)?;
        let inputs = grid.groups.iter().flat_map(|group| group.experiment.inputs());
        let inputs: BTreeSet<_> = inputs.collect();
        let exports = exports.spare(&Vec::from_iter(inputs), None)?;
        if self.list {
            return list(&grid, &Identifier::new(&grid, &store)?.all(), &store, &home);
        }
        store.create()?;
        let interrupt = &interruption.watch(Experiment::of(Vec::new()))?.access.interrupt;
        if let Some(batch) = &batch {
            let ended = |_: &str, noted: Result<(), Error>| {
                noted.unwrap_or_else(|error| say(&format!("frugal: {error}\n")))
            };
            return run_task(batch, &grid, &Runner { store: &store, interrupt, ended: &ended })
                .map(|()| 0);
        }
        warn_of_slips(&grid);

        let jobs = Identifier::new(&grid, &store)?.all();
        let (stored, missing) = sort_out(&jobs, &store);
        let progress = Progress::new(&stored, missing.len(), self.quiet);
        let ended = |key: &str, ending| progress.ended(key, ending);
        let runner = Runner { store: &store, interrupt, ended: &ended };
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        match self.slurm && !missing.is_empty() {
            true => self.on_slurm(&runner, &grid, &missing, &path, &progress.bar, interruption)?,
            false => runner.run(&missing, self.jobs.unwrap_or(cores).get())?,
        }

        let most_sites = if exports.is_empty() { 0 } else { self.max_sites };
        let Gathered { groups, trimmed } =
            gather(&grid, &jobs, &progress.finish(), &store, most_sites);
        let table = if self.quiet { String::new() } else { outcomes(&groups) };
        let shown = show(&table);
        let (results, failures) = check_groups(groups);
        if trimmed > 0 && !exports.is_empty() {
            say(&format!(
                "frugal: warning: the output leaves out the sites and timelines of {trimmed} points, \
                 beyond --max-sites {most_sites}; the stored points are whole\n"
            ));
        }
        let is_reused = |job: &&Job| stored.contains(&job.key);
        self.sum_up(&results, &failures, jobs.iter().flatten().flatten().filter(is_reused).count());
        // Any other status is the one that its guest was expected to give.
        let unusual = results.iter().filter(|it| it.ending == "limit" || is_violated(it));
        let worst = unusual.map(|result| result.status).min().unwrap_or(0);
        let status = if failures.is_empty() { worst } else { CANNOT };
        exports.write(&Collection::new(results, failures))?;
        shown.map(|_| status)
    }

    fn on_slurm(
        &self,
        runner: &Runner,
        grid: &Grid,
        jobs: &[Job],
        file: &Path,
        bar: &ProgressBar,
        interruption: &Interruption,
    ) -> Result<(), Error> {
        let tell = |text: String| bar.suspend(|| say(&format!("frugal: {text}\n")));
        let [most_tasks, most_at_once] =
            [self.tasks, self.jobs].map(|it| it.map(NonZeroUsize::get));
        let request = Request { file, sbatch: &self.sbatch, most_tasks, most_at_once };
        let mut queue = Queue::submit(runner, grid, jobs, &request)?;
        let mut ids: Vec<_> = queue.joined.iter().cloned().collect();
        if !self.quiet {
            ids.iter()
                .for_each(|id| tell(format!("waiting for job {id}, which is already queued")));
        }
        if let Some((id, tasks)) = queue.submitted.clone() {
            if !self.quiet {
                tell(format!("submitted job {id}, an array of {tasks}"));
            }
            ids.push(id);
        }
        let waited = queue.wait();
        queue.tidy();
        if (waited.is_err() || interruption.status().is_some()) && !ids.is_empty() {
            let ids = ids.join(" ");
            tell(format!(
                "the tasks go on; run this again to gather them, or stop them with `scancel {ids}`"
            ));
        }
        waited
    }

    fn sum_up(&self, results: &[RunResult], failures: &[Failure], reused: usize) {
        let (cut, failed): (Vec<_>, Vec<_>) =
            failures.iter().partition(|it| it.error == INTERRUPTED);
        // The table has these, unless there is none.
        if self.quiet {
            failed
                .iter()
                .for_each(|it| say(&format!("frugal: {}: {}\n", place(&it.point), it.error)));
            for result in results.iter().filter(|result| is_violated(result)) {
                say(&format!("frugal: {}: the checker found a violation\n", place(&result.point)));
            }
        }
        let counts = [
            (results.len().saturating_sub(reused), "run"),
            (reused, "from the store"),
            (failed.len(), "failed"),
            (cut.len(), "interrupted; run this again to go on"),
        ];
        let counts = counts.iter().filter(|(number, _)| *number > 0);
        let counts: Vec<_> =
            counts.map(|(n, what)| format!("{} {what}", count(*n as u64))).collect();
        if !self.quiet || !failures.is_empty() {
            say(&format!("frugal: points: {}\n", counts.join(", ")));
        }
    }
}

fn is_violated(result: &RunResult) -> bool {
    result.violation_count > Some(0)
}

/// The keys that the store has, and one job for each of the others.
fn sort_out<'a>(jobs: &Jobs<'a>, store: &Store) -> (BTreeSet<String>, Vec<Job<'a>>) {
    let mut seen = BTreeSet::new();
    let distinct = jobs.iter().flatten().flatten().filter(|job| seen.insert(&job.key)).cloned();
    let (stored, missing): (Vec<_>, _) = distinct.partition(|job| store.has(&job.key));
    (stored.into_iter().map(|job| job.key).collect(), missing)
}

fn list(grid: &Grid, jobs: &Jobs, store: &Store, home: &Path) -> Result<u8, Error> {
    let mut points = Vec::new();
    for (group, jobs) in grid.groups.iter().zip(jobs) {
        for ((name, _), job) in group.designs.iter().zip(jobs) {
            let (state, detail) = match job {
                Ok(Job { key, .. }) => {
                    let path = store.path(key);
                    let path = path.strip_prefix(home).unwrap_or(&path).display().to_string();
                    (if store.has(key) { "stored" } else { "to run" }, path)
                }
                Err(error) => ("cannot run", error.to_string()),
            };
            points.push((group.point(name), state, detail));
        }
    }
    warn_of_slips(grid);
    show(&listing(&points))
}

/// Groups that differ only in programs and values would repeat the same warnings.
fn warn_of_slips(grid: &Grid) {
    let mut seen = BTreeSet::new();
    for group in &grid.groups {
        let designs = || group.designs.iter().filter_map(|(_, design)| design.as_ref().ok());
        let keys: Vec<_> = designs().take(1).flat_map(Design::changed_keys).collect();
        let names: Vec<_> = group.designs.iter().map(|(name, _)| name).collect();
        if seen.insert((keys, names, group.experiment.plan.is_some())) {
            warn_of_unused(&group.experiment, &designs().cloned().collect::<Vec<_>>());
        }
    }
}

/// Gives the warnings that `compare` would for each group, and parts results from failures.
fn check_groups(groups: Vec<Vec<Result<RunResult, Failure>>>) -> (Vec<RunResult>, Vec<Failure>) {
    let (mut results, mut failures) = (Vec::<RunResult>::new(), Vec::new());
    for group in groups {
        let start = results.len();
        for outcome in group {
            outcome.map_or_else(|failure| failures.push(failure), |result| results.push(result));
        }
        for line in caveats(&results[start..]) {
            let point = &results[start].point;
            let group = place(&point[..point.len() - 1]);
            say(&format!("frugal: {group}: warning: {}\n", printable(&line)));
        }
    }
    let mut warned = BTreeMap::<_, Vec<_>>::new();
    for result in &results {
        for warning in result.warnings.iter().filter(|it| !it.starts_with(TRIMMED)) {
            warned.entry(warning).or_default().push(&result.point);
        }
    }
    for (warning, points) in warned {
        let more = (points.len() > 1).then(|| format!(" and {} more", points.len() - 1));
        let (first, more) = (place(points[0]), more.unwrap_or_default());
        say(&format!("frugal: {first}{more}: warning: {}\n", printable(warning)));
    }
    (results, failures)
}

/// The jobs that have ended, and a bar that shows them if standard error is a terminal.
struct Progress {
    bar: ProgressBar,
    endings: Mutex<Endings>,
}

impl Progress {
    fn new(stored: &BTreeSet<String>, missing: usize, quiet: bool) -> Self {
        let bar = if quiet { ProgressBar::hidden() } else { ProgressBar::new(missing as u64) };
        let style = ProgressStyle::with_template("[{wide_bar}] {pos}/{len} points{msg}, {elapsed}");
        bar.set_style(style.expect("the template is sound").progress_chars("=> "));
        if !bar.is_hidden() && missing > 0 {
            bar.enable_steady_tick(Duration::from_millis(500));
        }
        Self { bar, endings: Mutex::new(stored.iter().map(|key| (key.clone(), Ok(()))).collect()) }
    }

    fn ended(&self, key: &str, ending: Result<(), Error>) {
        let (mut endings, has_failed) =
            (self.endings.lock().unwrap_or_else(PoisonError::into_inner), ending.is_err());
        endings.insert(key.to_owned(), ending);
        if has_failed {
            let failed = endings.values().filter(|ending| ending.is_err()).count();
            self.bar.set_message(format!(", {failed} failed"));
        }
        self.bar.inc(1);
    }

    fn finish(self) -> Endings {
        self.bar.finish_and_clear();
        self.endings.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}
