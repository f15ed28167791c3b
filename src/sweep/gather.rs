//! Bringing a grid's points together from the store.

use std::collections::BTreeMap;

use super::grid::Grid;
use super::identity::Job;
use super::store::Store;
use crate::result::{Failure, Point};
use crate::{Error, RunResult};

/// The cause that is given for a point that a signal kept from its end.
pub(crate) const INTERRUPTED: &str = "interrupted";

/// The points of one group, in order.
pub(crate) type Outcomes = Vec<Result<RunResult, Failure>>;

pub(crate) struct Gathered {
    pub groups: Vec<Outcomes>,
    /// The results that have lost their details.
    pub trimmed: usize,
}

/// `endings` has, by key, each job that was in the store or has been tried. Results keep their
/// details until those come to `most_sites`.
pub(crate) fn gather(
    grid: &Grid,
    jobs: &[Vec<Result<Job, Error>>],
    endings: &BTreeMap<String, Result<(), Error>>,
    store: &Store,
    most_sites: usize,
) -> Gathered {
    let (mut sites, mut trimmed) = (0usize, 0);
    let mut load = |job: &Result<Job, Error>, point: &Point| {
        let key = &job.as_ref().map_err(Error::clone)?.key;
        let mut result = store.load(key).map_err(|missing| match endings.get(key) {
            Some(ending) => ending.clone().err().unwrap_or(missing),
            None => Error::new(INTERRUPTED),
        })?;
        result.point.clone_from(point);
        sites = sites.saturating_add(weight(&result));
        if sites > most_sites {
            trim(&mut result, store, key);
            trimmed += 1;
        }
        Ok(result)
    };
    let mut groups = Vec::new();
    for (group, jobs) in grid.groups.iter().zip(jobs) {
        let outcomes = group.designs.iter().zip(jobs).map(|((name, _), job)| {
            let point = group.point(name);
            load(job, &point).map_err(|error: Error| Failure { point, error: error.to_string() })
        });
        groups.push(outcomes.collect());
    }
    Gathered { groups, trimmed }
}

/// Its sites, with each other thing that grows with the run counted as one more.
fn weight(result: &RunResult) -> usize {
    let stacks = result.stacks.as_ref().map_or(0, |it| it.calls.len() + it.leaves.len());
    let timeline = result.timeline.ends.len() + result.timeline.milestones.len();
    result.sites.len() + timeline + result.mask_changes.len() + stacks
}

fn trim(result: &mut RunResult, store: &Store, key: &str) {
    (result.sites, result.mask_changes) = (Vec::new(), Vec::new());
    (result.timeline, result.stacks) = (Default::default(), None);
    result.warnings.push(format!("{TRIMMED} {}", store.path(key).display()));
}

/// How the warning of a result that has lost its details begins.
pub(crate) const TRIMMED: &str = "its sites and timeline are left out here; they are in";
