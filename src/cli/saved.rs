//! Results that were saved.

use std::path::Path;

use clap::Args;
use frugal_emu::settings::suggest;

use super::arguments::assignment;
use super::exports::ExportOptions;
use super::{say, say_notices, show};
use crate::report::comparison::comparison;
use crate::report::summary::summary;
use crate::report::sweep::outcomes;
use crate::result::{Collection, Failure, Point};
use crate::sweep::file::BASELINE;
use crate::{Error, RunResult, pricing};

/// Some of the results in a file.
#[derive(Args)]
pub(super) struct Choice {
    /// Take only this design's results; where one is needed, the last is taken
    #[arg(long, value_name = "NAME")]
    design: Option<String>,
    /// Take only a sweep's points that have this value, as in program=fir or l1d.size=16K
    #[arg(long, value_name = "AXIS=VALUE", value_parser = assignment)]
    point: Vec<(String, String)>,
}

impl Choice {
    fn is_all(&self) -> bool {
        self.design.is_none() && self.point.is_empty()
    }

    fn has(&self, point: &Point, design: &str) -> bool {
        let is_named =
            |name: &String| name == design || point.last().is_some_and(|it| it.1 == *name);
        self.design.as_ref().is_none_or(is_named) && self.point.iter().all(|it| point.contains(it))
    }

    fn apply(&self, mut all: Collection, path: &Path) -> Result<Collection, Error> {
        let designs = all.results.iter().map(|result| result.design.as_str());
        let why = match (&self.design, &self.point[..]) {
            (Some(design), []) => format!("it has no such design{}", suggest(design, designs)),
            _ => "it has no such point; `frugal report` alone shows those that it has".to_owned(),
        };
        all.results.retain(|result| self.has(&result.point, &result.design));
        all.failures.retain(|failure| self.has(&failure.point, ""));
        match all.results.is_empty() && all.failures.is_empty() && !self.is_all() {
            true => Err(Error::in_file(path, why)),
            false => Ok(all),
        }
    }

    /// The last of them.
    pub fn pick(&self, path: &Path) -> Result<RunResult, Error> {
        let last = self.apply(Collection::read(path)?, path)?.results.pop();
        last.ok_or(Error::in_file(path, "it holds no result"))
            .inspect(|result| say_notices(std::slice::from_ref(result)))
    }
}

/// A sweep's points as it ran them, but only the chosen ones, each group after its baseline.
fn groups(all: &Collection, choice: &Choice) -> Vec<Vec<Result<RunResult, Failure>>> {
    let results = all.results.iter().map(|it| (&it.point, it.design.as_str(), Ok(it)));
    let failures = all.failures.iter().map(|it| (&it.point, "", Err(it)));
    let (mut places, mut groups) = (std::collections::BTreeMap::new(), Vec::<Vec<_>>::new());
    for (point, design, outcome) in results.chain(failures) {
        let Some(((_, name), rest)) = point.split_last() else { continue };
        let place = *places.entry(rest).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push((name == BASELINE, choice.has(point, design), outcome));
    }
    groups.retain(|group| group.iter().any(|&(_, is_chosen, _)| is_chosen));
    let rows = groups.into_iter().map(|mut group| {
        group.sort_by_key(|&(is_baseline, ..)| !is_baseline);
        let shown =
            group.into_iter().enumerate().filter(|(n, (_, is_chosen, _))| *n == 0 || *is_chosen);
        shown.map(|(_, (.., outcome))| outcome.cloned().map_err(Failure::clone)).collect()
    });
    rows.collect()
}

pub(super) fn report(
    path: &Path,
    prices: Option<&Path>,
    choice: &Choice,
    exports: &ExportOptions,
) -> Result<u8, Error> {
    let exports = exports.check()?.spare(prices.map(Path::to_owned).as_slice(), None)?;
    exports.spare_result(path, choice.is_all())?;
    let mut all = Collection::read(path)?;
    if prices.is_some() {
        let table = pricing::load(prices)?;
        let priced = all.results.iter_mut().try_for_each(|result| result.price_again(&table));
        priced.map_err(|why| Error::in_file(path, why))?;
    }
    let table = (all.is_sweep() && exports.is_empty()).then(|| outcomes(&groups(&all, choice)));
    let all = choice.apply(all, path)?;
    if table.is_none() && !all.failures.is_empty() {
        say(&format!("frugal: warning: {} of its points have no result\n", all.failures.len()));
    } else if !all.is_sweep() || all.results.len() == 1 {
        say_notices(&all.results);
    }
    if !exports.is_empty() {
        return exports.write(&all).map(|()| 0);
    }
    match (&all.results[..], table) {
        ([only], _) if all.failures.is_empty() => show(&summary(only)),
        (_, Some(table)) => show(&table),
        (several, _) if several.iter().any(|result| result.ending == "interrupted") => {
            Err(Error::in_file(
                path,
                "runs that were interrupted cannot be compared; pick one with --design",
            ))
        }
        (several, _) => show(&comparison(several)),
    }
}
