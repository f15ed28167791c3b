//! Choosing a price table, and applying it to a design.

use std::path::Path;

use frugal_emu::PrivateL2;
use frugal_emu::coherence::tree::Crossing;
use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec, Hardware};
use frugal_emu::energy::{Part, Picojoules, Price, PriceError, PriceTable, Pricer};
use frugal_emu::settings::{Settings, suggest};
use frugal_kernel::cost::Work;

use crate::mechanisms::MECHANISMS;
use crate::result::PriceRecord;
use crate::text_file::TextFile;
use crate::{Design, Error, RunResult};

/// Energy by part.
pub(crate) type Parts = [Picojoules; Part::ALL.len()];

/// The counters of machines with no mechanism.
pub(crate) const BASE_COUNTERS: [&[CounterSpec]; 4] =
    [Hardware::SPECS, Crossing::SPECS, PrivateL2::SPECS, Work::SPECS];

/// A built-in table by its name, or else a file by its path; the default if there is neither.
pub(crate) fn load(name: Option<&Path>) -> Result<PriceTable, Error> {
    let built_in =
        PriceTable::names().find(|known| name.is_none_or(|name| name == Path::new(known)));
    let Some(path) = name.filter(|_| built_in.is_none()) else {
        return PriceTable::built_in(built_in.unwrap_or_default()).map_err(Error::new);
    };
    if !path.exists() {
        let hint = suggest(&path.to_string_lossy(), PriceTable::names());
        return Err(Error::in_file(path, format!("no such price table or file{hint}")));
    }
    let file = TextFile::read(path)?;
    let table = PriceTable::parse(&file.text).map_err(|error| match error {
        PriceError::Syntax(error) => file.toml_error(&error),
        other => Error::in_file(path, other),
    })?;
    let mechanisms = MECHANISMS.iter().flat_map(|mechanism| mechanism.counters());
    let known: Vec<_> =
        BASE_COUNTERS.iter().chain(mechanisms).copied().flatten().map(|spec| spec.name).collect();
    if let Some(name) = table.priced_events().find(|name| !known.contains(name)) {
        return Err(Error::in_file(
            path,
            format!("unknown counter `{name}`{}", suggest(name, known)),
        ));
    }
    Ok(table)
}

/// One event's energy, over all parts.
pub(crate) fn energy_of(pricer: &Pricer, event: impl CounterSet) -> Picojoules {
    pricer.price(event.spec()).into_iter().map(|(_, energy)| energy).sum()
}

/// A table applied to a design.
#[derive(Default)]
pub(crate) struct Tariff {
    pub table: String,
    /// In the order in which they were asked for.
    pub prices: Vec<Price>,
    pub leakage_mw: f64,
    pub warnings: Vec<String>,
}

impl Tariff {
    /// Prices `counters`.
    pub fn new(
        table: &PriceTable,
        design: &Design,
        (config, settings): (&Config, &Settings),
        counters: &[CounterSpec],
    ) -> Result<Self, Error> {
        let pricer = Pricer::new(table, config, settings);
        let added = design.mechanisms.iter().map(|choice| choice.mechanism.leakage_mw(&pricer));
        let leakage_mw = pricer.leakage_mw() + added.sum::<f64>();
        let prices = counters.iter().map(|spec| pricer.price(spec)).collect();
        let unfit = |why| {
            Error::new(format!("price table `{}` cannot price this machine: {why}", table.name))
        };
        Ok(Self {
            table: table.name.clone(),
            prices,
            leakage_mw,
            warnings: pricer.finish().map_err(unfit)?,
        })
    }
}

impl PriceRecord {
    /// The energy of `counts`.
    pub fn apply<'a>(&self, counts: impl IntoIterator<Item = (&'a str, u64)>) -> Parts {
        let mut parts = Parts::default();
        for (name, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
            for (part, &price) in self.event_pj.get(name).into_iter().flatten() {
                if let Some(part) = Part::ALL.into_iter().find(|known| known.name() == part) {
                    parts[part as usize] += Picojoules(price) * count as f64;
                }
            }
        }
        parts
    }
}

impl RunResult {
    /// What the machine leaks in `cycles`.
    pub(crate) fn leakage(&self, cycles: u64) -> Picojoules {
        // mW over MHz is nJ a cycle.
        let megahertz = self.setting("frequency_mhz").max(1) as f64;
        Picojoules(1000.0 * self.prices.leakage_mw / megahertz) * cycles as f64
    }
}
