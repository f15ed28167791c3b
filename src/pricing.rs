//! Choosing a price table, and applying it to a design.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::Path;

use frugal_emu::coherence::tree::Crossing;
use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec, Hardware};
use frugal_emu::energy::{Part, Picojoules, Price, PriceError, PriceTable, Pricer};
use frugal_emu::mesh::Tiled;
use frugal_emu::network::PLANE_COUNTERS;
use frugal_emu::privileged::System;
use frugal_emu::settings::{Settings, suggest};
use frugal_emu::{Machine, PrivateL2};
use frugal_kernel::cost::Work;

use crate::design::{all_settings, is_of_mesh};
use crate::mechanisms::MECHANISMS;
use crate::result::{PriceRecord, TOTAL, by_mode};
use crate::text_file::TextFile;
use crate::{Design, Error, RunResult};

/// Energy by part.
pub(crate) type Parts = [Picojoules; Part::ALL.len()];

/// The counters of machines with no mechanism, in the order in which a machine sums their energy.
pub(crate) const BASE_COUNTERS: [&[CounterSpec]; 10] = {
    let [zero, one, two, three] = PLANE_COUNTERS;
    let (hardware, tree, l2) = (Hardware::SPECS, Crossing::SPECS, PrivateL2::SPECS);
    [hardware, tree, Tiled::SPECS, zero, one, two, three, l2, Work::SPECS, System::SPECS]
};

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

/// Parts by name, with their total.
pub(crate) fn energy_table<T>(parts: Parts, keep_zeros: bool) -> T
where
    T: FromIterator<(Cow<'static, str>, f64)>,
{
    let named =
        Part::ALL.into_iter().zip(parts).filter(|(_, energy)| keep_zeros || energy.0 != 0.0);
    let named = named.map(|(part, energy)| (part.name(), energy));
    named
        .chain([(TOTAL, parts.into_iter().sum())])
        .map(|(name, energy)| (name.into(), energy.0))
        .collect()
}

/// What static power comes to in `cycles`. mW over MHz is nJ a cycle.
pub(crate) fn leaked(milliwatts: f64, megahertz: u64, cycles: u64) -> Picojoules {
    Picojoules(1000.0 * milliwatts / megahertz.max(1) as f64) * cycles as f64
}

/// A table applied to a design.
#[derive(Default)]
pub(crate) struct Tariff {
    pub table: String,
    /// In the order in which they were asked for.
    prices: Vec<(&'static str, Price)>,
    pub leakage_mw: f64,
    pub warnings: Vec<String>,
}

impl Tariff {
    /// Prices the counters of a machine that has all its mechanisms.
    pub fn of(
        table: &PriceTable,
        design: &Design,
        machine: &mut Machine,
        settings: &Settings,
    ) -> Result<Self, Error> {
        let counters: Vec<_> = machine.sites().counters().map(|(_, spec)| *spec).collect();
        match machine.config().models {
            true => Self::new(table, design, (machine.config(), settings), &counters),
            false => Ok(Self::default()),
        }
    }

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
        let prices = counters.iter().map(|spec| (spec.name, pricer.price(spec))).collect();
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

    /// The energy of `counts`, which are in the order of its counters.
    pub fn apply(&self, counts: &[u64]) -> Parts {
        let mut parts = Parts::default();
        for ((_, price), &count) in self.prices.iter().zip(counts).filter(|(_, count)| **count > 0)
        {
            price.iter().for_each(|&(part, energy)| parts[part as usize] += energy * count as f64);
        }
        parts
    }

    /// As a result keeps it.
    pub fn record(&self) -> PriceRecord {
        let by_part = |price: &Price| {
            price.iter().map(|(part, energy)| (part.name().into(), energy.0)).collect()
        };
        let priced = self.prices.iter().filter(|(_, price)| !price.is_empty());
        PriceRecord {
            table: self.table.clone(),
            leakage_mw: self.leakage_mw,
            event_pj: priced.map(|(name, price)| ((*name).into(), by_part(price))).collect(),
        }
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
        leaked(self.prices.leakage_mw, self.setting("frequency_mhz"), cycles)
    }

    /// What `table` asks for each of its counters, on the machine that it records.
    fn tariff(&self, table: &PriceTable) -> Result<Tariff, Error> {
        let mut design = self.mechanisms.iter();
        let design = design.try_fold(Design::default(), |design, name| design.with(name))?;
        let mut settings = all_settings();
        for (key, value) in &self.config {
            settings.set(key, &value.to_string()).map_err(Error::new)?;
        }
        // A mechanism's prices count on settings that it has accepted.
        let mut changes = settings.values().filter(|(key, _)| design.uses(key) || is_of_mesh(key));
        changes
            .try_fold(design.clone(), |it, (key, value)| it.set(key, &value.to_string()))?
            .settings()?;
        let mut config = Config::new(&settings, self.xlen).map_err(Error::new)?;
        let extra = design.in_order().map(|it| it.extra_tag_bits(&config, &settings)).sum();
        config.extra_tag_bits = extra;
        // A policy that picks frames brings the allocator's counters, with no mechanism.
        let own = design.in_order().chain(MECHANISMS.iter().copied()).flat_map(|it| it.counters());
        let mut wanted: BTreeSet<_> = self.counters.keys().map(AsRef::as_ref).collect();
        let specs = BASE_COUNTERS.iter().chain(own).copied().flatten().copied();
        let specs: Vec<_> = specs.filter(|spec| wanted.remove(spec.name)).collect();
        if let Some(name) = wanted.iter().find(|name| !name.starts_with("policy.")) {
            return Err(Error::new(format!("this version cannot price the counter `{name}`")));
        }
        Tariff::new(table, &design, (&config, &settings), &specs)
    }

    /// Gives its counts the prices of another table.
    pub(crate) fn price_again(&mut self, table: &PriceTable) -> Result<(), Error> {
        const OF_PLAN: &str =
            "the plan was made at the first prices; a new run might plan otherwise";
        if !self.has_models() {
            return Ok(());
        }
        let tariff = self.tariff(table)?;
        let of_prices = format!("price table `{}`", self.prices.table);
        self.warnings.retain(|warning| !warning.contains(&of_prices) && warning != OF_PLAN);
        self.warnings.splice(..0, tariff.warnings.clone());
        let is_planned = self.plan.as_ref().is_some_and(|plan| !plan.hot_spots.is_empty());
        self.warnings
            .extend((is_planned && tariff.record() != self.prices).then(|| OF_PLAN.to_owned()));
        self.prices = tariff.record();
        let leakage = self.leakage(self.cycles);
        for site in &mut self.sites {
            let mut parts =
                self.prices.apply(site.counters.iter().map(|(name, &count)| (name, count)));
            if site.is_leakage() {
                parts[Part::Leakage as usize] += leakage;
            }
            site.energy_pj = energy_table(parts, false);
        }
        let mut parts =
            self.prices.apply(self.counters.iter().map(|(name, &count)| (name.as_ref(), count)));
        parts[Part::Leakage as usize] += leakage;
        self.energy_pj = energy_table(parts, true);
        self.modes = by_mode(&self.sites);
        Ok(())
    }
}
