//! The source lines that ran, with a few around each.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::clipped;
use crate::Site;
use crate::report::source;

const CONTEXT: u32 = 3;
const MOST_BYTES: usize = 8 << 20;

#[derive(Serialize)]
pub(super) struct Excerpt {
    path: String,
    /// By number; none if the file could not be read.
    lines: BTreeMap<u32, String>,
}

#[derive(Default)]
pub(super) struct Excerpts<'a> {
    /// By path.
    numbers: BTreeMap<&'a str, usize>,
    /// A site from each file, and the lines that ran.
    wanted: Vec<(&'a Site, BTreeSet<u32>)>,
}

impl<'a> Excerpts<'a> {
    /// Asks for a site's line. Returns its file's number, from 1, or 0 if it has none.
    pub fn want(&mut self, site: &'a Site) -> usize {
        if site.file.is_empty() {
            return 0;
        }
        let number = *self.numbers.entry(&site.file).or_insert_with(|| {
            self.wanted.push((site, BTreeSet::new()));
            self.wanted.len()
        });
        self.wanted[number - 1].1.insert(site.line);
        number
    }

    pub fn read(self, left_out: &mut Vec<String>) -> Vec<Excerpt> {
        let mut bytes = 0;
        let excerpt = |(site, ran): (&Site, BTreeSet<u32>)| {
            let all = if bytes > MOST_BYTES { Vec::new() } else { source::lines(site) };
            let around = |line: u32| line.saturating_sub(CONTEXT)..=line.saturating_add(CONTEXT);
            let numbers: BTreeSet<_> = ran.into_iter().flat_map(around).collect();
            let lines = numbers.into_iter().filter_map(|number| {
                let text = clipped(all.get((number as usize).checked_sub(1)?)?.trim_end());
                bytes += text.len();
                (bytes <= MOST_BYTES).then_some((number, text))
            });
            Excerpt { path: clipped(&site.file), lines: lines.collect() }
        };
        let excerpts = self.wanted.into_iter().map(excerpt).collect();
        if bytes > MOST_BYTES {
            left_out.push(format!("Source text beyond {} MiB is left out.", MOST_BYTES >> 20));
        }
        excerpts
    }
}
