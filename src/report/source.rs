//! The text behind a program's line table.

use std::path::Path;

use crate::text_file::TextFile;
use crate::{Site, benchmarks};

/// The lines of the file that `site` came from; none if that cannot be read.
pub(super) fn lines(site: &Site) -> Vec<String> {
    let built_in = benchmarks::elf(&site.object).and(benchmarks::source(&site.file));
    let read = || TextFile::read(Some(Path::new(&site.file)).filter(|path| path.is_file())?).ok();
    let text = built_in.map(str::to_owned).or_else(|| Some(read()?.text)).unwrap_or_default();
    text.lines().map(str::to_owned).collect()
}
