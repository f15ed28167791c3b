//! Running points on this host.
//!
//! Every pass is an extra one, so no guest's output or file writes reach the host or another point.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use frugal_kernel::files::{Input, Output};
use rayon::prelude::*;

use super::identity::Job;
use super::store::Store;
use crate::experiment::Session;
use crate::mechanisms::Planner;
use crate::planning::Profile;
use crate::{Design, Error, Experiment, RunResult};

/// That of a main thread. A worker that waits for a group takes on other points, on the same stack.
const STACK_BYTES: usize = 8 << 20;

/// Told the key of each job that has ended, and whether its result is now in the store.
pub(crate) type Listener<'a> = &'a (dyn Fn(&str, Result<(), Error>) + Sync);

pub(crate) struct Runner<'a> {
    pub store: &'a Store,
    /// The signal that has come, or 0. Nothing is told of the jobs that it cuts short.
    pub interrupt: &'a Arc<AtomicUsize>,
    pub ended: Listener<'a>,
}

impl Runner<'_> {
    /// The jobs of a group must be next to each other.
    pub fn run(&self, jobs: &[Job], threads: usize) -> Result<(), Error> {
        let threads = threads.min(jobs.len()).max(1);
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(STACK_BYTES);
        let pool = pool.build().map_err(|error| {
            Error::new(format!("cannot start {threads} threads: {error}; try fewer --jobs"))
        })?;
        let groups: Vec<_> = jobs.chunk_by(|a, b| a.index.0 == b.index.0).collect();
        pool.install(|| groups.par_iter().with_max_len(1).for_each(|jobs| self.group(jobs)));
        Ok(())
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed) != 0
    }

    fn fail<'a>(&self, jobs: impl IntoIterator<Item = &'a Job<'a>>, error: &Error) {
        if !self.is_interrupted() {
            jobs.into_iter().for_each(|job| (self.ended)(&job.key, Err(error.clone())));
        }
    }

    fn group(&self, jobs: &[Job]) {
        if self.is_interrupted() {
            return;
        }
        let run = |experiment: Experiment| {
            let (session, mut kinds) = (Session::new(&experiment)?, BTreeMap::<_, Vec<_>>::new());
            for job in jobs {
                let is_profiled = experiment.plan.is_none() && job.design.takes_plan();
                kinds.entry(is_profiled.then(|| needs(job.design))).or_default().push(job);
            }
            let kinds: Vec<_> = kinds.into_iter().collect();
            let kinds = kinds.par_iter().with_max_len(1);
            kinds.for_each(|(needs, jobs)| self.kind(&session, needs.is_some(), jobs));
            Ok(())
        };
        if let Err(error) = self.experiment(&jobs[0]).and_then(run) {
            self.fail(jobs, &error);
        }
    }

    fn experiment(&self, job: &Job) -> Result<Experiment, Error> {
        let mut experiment = job.group.experiment.clone();
        let read = |path| std::fs::read(path).map_err(|error| Error::in_file(path, error));
        let input = job.group.guest.stdin.as_deref().map(read).transpose()?;
        experiment.access.input = Input::Bytes(input.unwrap_or_default());
        (experiment.access.output, experiment.access.error) = (Output::Discard, Output::Discard);
        experiment.access.interrupt = self.interrupt.clone();
        experiment.access.sightings = Some(Arc::default());
        Ok(experiment)
    }

    /// Jobs that need no profile, or the same one.
    fn kind(&self, session: &Session, is_profiled: bool, jobs: &[&Job]) {
        let take = || {
            session.check_interruption()?;
            Profile::take(session, std::slice::from_ref(jobs[0].design))
        };
        match is_profiled.then(|| guarded(take)).transpose() {
            Err(error) => self.fail(jobs.iter().copied(), &error),
            Ok(profile) => jobs.par_iter().with_max_len(1).for_each(|&job| {
                match guarded(|| self.point(session, profile.as_ref(), job)) {
                    Ok(()) => (self.ended)(&job.key, Ok(())),
                    Err(error) => self.fail([job], &error),
                }
            }),
        }
    }

    fn point(&self, session: &Session, profile: Option<&Profile>, job: &Job) -> Result<(), Error> {
        // Another sweep may have got here first.
        if self.store.has(&job.key) {
            return Ok(());
        }
        session.check_interruption()?;
        let own = std::slice::from_ref(job.design);
        let plan = match profile {
            Some(profile) => profile.plan(own)?,
            None => session.plans(own)?.remove(0),
        };
        session.check_interruption()?;
        let mut result = session.measure(job.design, &plan, session.extra_pass(), None)?;
        job.check_inputs(self.store)?;
        check_ending(&result, job.group.guest.status)?;
        result.point = job.group.point(&result.design);
        self.store.save(&job.key, &result, &session.sightings())
    }
}

/// All that a profile takes from a design besides its baseline. Designs that agree in it get the
/// very profile that each would get alone.
fn needs(design: &Design) -> [bool; 4] {
    [
        design.takes_switch_points(),
        design.takes_hot_spots(),
        design.takes_sharing(),
        design.planners().any(Planner::needs_samples),
    ]
}

/// A mechanism that someone is still writing may panic, and that is the failure of one point.
fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
        Err(Error::new(format!("frugal panicked: {text}")))
    })
}

/// The figures of a guest that did not do its work must not pass for a result.
fn check_ending(result: &RunResult, expected: u8) -> Result<(), Error> {
    let mut statuses = result.programs.iter().filter_map(|program| program.status);
    let status = statuses.find(|&status| status != 0).unwrap_or(0);
    let problems = || Err(Error::new(result.problems.join("; ")));
    match result.ending.as_str() {
        "limit" if status == 0 => Ok(()),
        "finished" | "limit" if status == expected => Ok(()),
        "finished" if result.problems.is_empty() => {
            Err(Error::new(format!("the program exited with status {status}, not {expected}")))
        }
        "limit" if result.problems.len() == 1 => {
            Err(Error::new(format!("a program exited with status {status}, not {expected}")))
        }
        _ => problems(),
    }
}
