//! One program's instructions, with what each cost in each run.
//!
//! The runs share one list of rows, so comparing two is a subtraction. Most instructions repeat
//! another's text and another's figures, which are therefore stored once.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use frugal_toolchain::Disassembler;
use serde::Serialize;

use super::clipped;
use super::excerpts::Excerpts;
use crate::report::{Sum, TLB_LOOKUPS, TLB_MISSES, measures, translated_by};
use crate::result::TOTAL;
use crate::{RunResult, Site};

/// A function's object, address and name.
type Owner<'a> = (&'a str, u64, &'a str);
const OTHERS: Owner = ("", 0, "[other functions]");

/// Executions, TLB lookups, TLB misses, what translated (a place in `texts`), and energies.
type Figures = (u64, u64, u64, usize, Vec<f64>);

#[derive(Default, Serialize)]
pub(super) struct Code {
    /// Each one's name, object and number of rows. Their rows follow one another.
    functions: Vec<(String, String, usize)>,
    /// For each row, in hexadecimal; empty unless it is one instruction.
    addresses: Vec<String>,
    /// For each row, a place in `texts`.
    text: Vec<usize>,
    /// For each row, one more than a place in the page's sources, or 0.
    file: Vec<usize>,
    line: Vec<u32>,
    /// For each run and then each row, a place in `figures`.
    columns: Vec<Vec<usize>>,
    texts: Vec<String>,
    figures: Vec<Figures>,
    /// How many of the cheapest sites have no row of their own.
    merged: usize,
}

/// Sites, each with the place of its run.
type Row<'a> = Vec<(usize, &'a Site)>;

impl Code {
    /// Beyond the `most` dearest, sites are summed by function, so that every total still holds.
    pub fn of<'a>(runs: &[&'a RunResult], most: usize, excerpts: &mut Excerpts<'a>) -> Self {
        let Some(first) = runs.first() else {
            return Self::default();
        };
        let (kept, rest) = dearest(runs, most);
        let mut functions: BTreeMap<Owner, (Vec<Row>, Row)> = BTreeMap::new();
        let mut builder = Builder::new(runs, rest.len());
        kept.into_iter().for_each(|row| functions.entry(owner(row[0].1)).or_default().0.push(row));
        for row in rest {
            let home = Some(owner(row[0].1)).filter(|it| functions.contains_key(it));
            functions.entry(home.unwrap_or(OTHERS)).or_default().1.extend(row);
        }

        let disassembler = Disassembler::new(first.xlen);
        for ((object, _, name), (mut rows, mut rest)) in functions {
            let length = rows.len() + usize::from(!rest.is_empty());
            builder.code.functions.push((clipped(name), clipped(object), length));
            rows.sort_by_key(|row| row[0].1.address);
            for row in rows {
                let site = row[0].1;
                let (address, text) = match site.is_instruction() {
                    true => (
                        format!("{:x}", site.address),
                        disassembler.text(site.encoding, site.address),
                    ),
                    false => (String::new(), "(belongs to no instruction)".to_owned()),
                };
                builder.add(&row, address, text, (excerpts.want(site), site.line));
            }
            if !rest.is_empty() {
                rest.sort_by_key(|&(run, _)| run);
                let text = "(cheaper instructions, together)".to_owned();
                builder.add(&rest, String::new(), text, (0, 0));
            }
        }
        Self { texts: builder.texts.values, figures: builder.figures.values, ..builder.code }
    }
}

fn owner(site: &Site) -> Owner<'_> {
    (&site.object, site.function_address, &site.function)
}

/// The `most` rows that cost most in any run, and the rest.
fn dearest<'a>(runs: &[&'a RunResult], most: usize) -> (Vec<Row<'a>>, Vec<Row<'a>>) {
    let mut rows: BTreeMap<_, Row> = BTreeMap::new();
    for (run, result) in runs.iter().enumerate() {
        for site in &result.sites {
            rows.entry((site.address, site.encoding, owner(site))).or_default().push((run, site));
        }
    }
    let mut rows: Vec<_> = rows.into_values().collect();
    if rows.len() > most {
        let cost = |site: &Site| (site.energy_pj(TOTAL) as u64, site.executed);
        rows.sort_by_cached_key(|row| std::cmp::Reverse(row.iter().map(|it| cost(it.1)).max()));
    }
    let rest = rows.split_off(most.min(rows.len()));
    (rows, rest)
}

/// Values that are each stored once.
struct Pool<K, V> {
    places: HashMap<K, usize>,
    values: Vec<V>,
}

impl<K: Hash + Eq, V> Pool<K, V> {
    fn new() -> Self {
        Self { places: HashMap::new(), values: Vec::new() }
    }

    fn place(&mut self, key: K, value: V) -> usize {
        *self.places.entry(key).or_insert_with(|| {
            self.values.push(value);
            self.values.len() - 1
        })
    }
}

struct Builder<'a> {
    runs: &'a [&'a RunResult],
    measures: Vec<&'static str>,
    code: Code,
    texts: Pool<String, String>,
    figures: Pool<Vec<u64>, Figures>,
}

impl<'a> Builder<'a> {
    fn new(runs: &'a [&'a RunResult], merged: usize) -> Self {
        let code = Code { columns: vec![Vec::new(); runs.len()], merged, ..Code::default() };
        Self { runs, measures: measures(), code, texts: Pool::new(), figures: Pool::new() }
    }

    /// `row` is in the order of the runs.
    fn add(&mut self, row: &Row, address: String, text: String, (file, line): (usize, u32)) {
        self.code.addresses.push(address);
        self.code.text.push(self.texts.place(text.clone(), text));
        self.code.file.push(file);
        self.code.line.push(line);
        let mut by_run = row.chunk_by(|a, b| a.0 == b.0).peekable();
        for run in 0..self.runs.len() {
            let own = by_run.next_if(|sites| sites[0].0 == run).unwrap_or_default();
            let sites: Vec<_> = own.iter().map(|&(_, site)| site).collect();
            let place = self.figures(self.runs[run], Sum(&sites));
            self.code.columns[run].push(place);
        }
    }

    fn figures(&mut self, result: &RunResult, sum: Sum) -> usize {
        let ways = translated_by(result, |name| sum.counters(&[name]));
        let ways = self.texts.place(ways.clone(), ways);
        let (executed, lookups, misses) =
            (sum.of(|site| site.executed), sum.counters(TLB_LOOKUPS), sum.counters(TLB_MISSES));
        // A sum of nothing is -0.0, which adding zero makes plain.
        let energies: Vec<_> = self.measures.iter().map(|it| sum.energy(it) + 0.0).collect();
        let counts = [executed, lookups, misses, ways as u64];
        let key = counts.into_iter().chain(energies.iter().map(|it| it.to_bits())).collect();
        self.figures.place(key, (executed, lookups, misses, ways, energies))
    }
}
