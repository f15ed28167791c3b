//! Results that were saved.

use std::path::Path;

use frugal_emu::settings::suggest;

use super::exports::ExportOptions;
use super::{say_notices, show};
use crate::report::comparison::comparison;
use crate::report::summary::summary;
use crate::result::Collection;
use crate::{Error, RunResult, pricing};

/// Those in a file, or only those of one design.
fn read(path: &Path, design: Option<&str>) -> Result<Collection, Error> {
    let mut all = Collection::read(path)?;
    if let Some(design) = design {
        let hint = suggest(design, all.results.iter().map(|result| result.design.as_str()));
        all.results.retain(|result| result.design == design);
        all.failures.clear();
        if all.results.is_empty() {
            return Err(Error::in_file(path, format!("it has no such design{hint}")));
        }
    }
    Ok(all)
}

/// The last of them.
pub(super) fn pick(path: &Path, design: Option<&str>) -> Result<RunResult, Error> {
    read(path, design)?.results.pop().ok_or(Error::in_file(path, "it holds no result"))
}

pub(super) fn report(
    path: &Path,
    prices: Option<&Path>,
    design: Option<&str>,
    exports: &ExportOptions,
) -> Result<u8, Error> {
    let exports = exports.check()?;
    exports.spare_result(path, design.is_none())?;
    let mut all = read(path, design)?;
    if prices.is_some() {
        let table = pricing::load(prices)?;
        let priced = all.results.iter_mut().try_for_each(|result| result.price_again(&table));
        priced.map_err(|why| Error::in_file(path, why))?;
    }
    if !all.is_sweep() {
        say_notices(&all.results);
    }
    if !exports.is_empty() {
        return exports.write(&all).map(|()| 0);
    }
    match &all.results[..] {
        [only] => show(&summary(only)),
        several if several.iter().any(|result| result.ending == "interrupted") => {
            Err(Error::in_file(
                path,
                "runs that were interrupted cannot be compared; pick one with --design",
            ))
        }
        several => show(&comparison(several)),
    }
}
