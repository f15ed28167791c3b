//! A price table applied to one machine's geometry.

use std::cell::RefCell;
use std::collections::BTreeSet;

use super::grid::is_price;
use super::{Picojoules, Price, PriceError, PriceTable};
use crate::cache::Side;
use crate::config::{Config, Geometry};
use crate::counters::CounterSpec;
use crate::settings::Settings;

/// Command and response lines beside a bus request's address; assumed.
const BUS_CONTROL_BITS: u32 = 4;

/// Answers the questions in counters' price formulas. A gap in the table prices as zero and is
/// remembered, so that formulas stay plain arithmetic; [`Self::finish`] then refuses the lot.
pub struct Pricer<'a> {
    table: &'a PriceTable,
    config: &'a Config,
    settings: &'a Settings,
    gap: RefCell<Option<String>>,
    warnings: RefCell<BTreeSet<String>>,
}

/// Reading a cache's tags: decoders and wordlines, and then one bit in all ways.
pub(crate) struct TagRead {
    pub fixed: Picojoules,
    pub per_bit: Picojoules,
}

/// An array of one geometry.
pub struct Array<'a> {
    pricer: &'a Pricer<'a>,
    kind: &'static str,
    place: Vec<(&'static str, u64)>,
}

impl Array<'_> {
    /// The energy of the access that the table calls `value`.
    pub fn energy(&self, value: &str) -> Picojoules {
        Picojoules(self.value(value))
    }

    /// Its static power.
    pub fn leakage_mw(&self) -> f64 {
        self.value("leakage_mw")
    }

    fn value(&self, value: &str) -> f64 {
        self.estimate(value).unwrap_or_else(|gap| self.pricer.note_gap(gap))
    }

    fn estimate(&self, value: &str) -> Result<f64, String> {
        let kind = self.kind;
        let grid = self.pricer.table.arrays.get(kind).ok_or(format!("it has no array `{kind}`"))?;
        let column = grid.values.iter().position(|name| name == value);
        let column = column.ok_or(format!("array `{kind}` has no value `{value}`"))?;
        let coordinate = |axis: &String| {
            let found = self.place.iter().find(|(name, _)| name == axis);
            found.map(|&(_, x)| x as f64).ok_or(format!("array `{kind}` has no axis `{axis}`"))
        };
        let place: Vec<f64> = grid.axes.iter().map(coordinate).collect::<Result<_, _>>()?;
        let (estimate, outside) = grid.estimate(&place, column);
        if !is_price(estimate) {
            return Err(format!("array `{kind}` gives no usable `{value}` at {place:?}"));
        }
        if let Some(axis) = outside {
            self.pricer.warnings.borrow_mut().insert(format!(
                "`{kind}` with {} = {} is outside price table `{}`; its prices are extrapolated",
                grid.axes[axis], place[axis], self.pricer.table.name
            ));
        }
        Ok(estimate)
    }
}

impl<'a> Pricer<'a> {
    /// Prices the machine that `config` and `settings` describe.
    pub fn new(table: &'a PriceTable, config: &'a Config, settings: &'a Settings) -> Self {
        Self { table, config, settings, gap: RefCell::default(), warnings: RefCell::default() }
    }

    /// The price of one event. If the table gives it outright, that is shared among the parts in
    /// the proportions of the counter's own formula.
    pub fn price(&self, spec: &CounterSpec) -> Price {
        let Some(given) = self.table.events.get(spec.name) else {
            return (spec.price)(self);
        };
        let warnings = self.warnings.borrow().clone();
        let mut price = (spec.price)(self);
        self.warnings.replace(warnings);
        if price.is_empty() {
            self.note_gap(format!(
                "`{}` only informs, and other counters pay for it; it cannot have a price",
                spec.name
            ));
        }
        let total: f64 = price.iter().map(|(_, energy)| energy.0).sum();
        let even = 1.0 / price.len() as f64;
        for (_, energy) in &mut price {
            energy.0 = given.value * if total > 0.0 { energy.0 / total } else { even };
        }
        price
    }

    /// Whether the table takes a counter's event to cost nothing.
    fn is_free(&self, counter: &str) -> bool {
        self.table.events.get(counter).is_some_and(|given| given.value == 0.0)
    }

    /// The static power of the base hardware, in mW.
    pub fn leakage_mw(&self) -> f64 {
        let arrays = [self.itlb(), self.dtlb(), self.l1i(), self.l1d()];
        let arrays: f64 = arrays.iter().map(Array::leakage_mw).sum();
        let core = self.number("core.leakage_mw") + arrays;
        let is_tiled = self.config.private_l2 || self.config.mesh.is_some();
        let l2s = self.l2().leakage_mw() * if is_tiled { self.config.cores as f64 } else { 1.0 };
        core * self.config.cores as f64 + l2s + crate::mesh::leakage_mw(self)
    }

    /// Warnings about the prices given so far, or the first thing that the table lacked.
    pub fn finish(self) -> Result<Vec<String>, PriceError> {
        match self.gap.into_inner() {
            Some(gap) => Err(PriceError::Content(gap)),
            None => Ok(self.warnings.into_inner().into_iter().collect()),
        }
    }

    /// The machine.
    pub fn config(&self) -> &Config {
        self.config
    }

    /// Its settings, the mechanisms' among them.
    pub fn settings(&self) -> &Settings {
        self.settings
    }

    fn note_gap(&self, gap: String) -> f64 {
        self.gap.borrow_mut().get_or_insert(gap);
        0.0
    }

    fn number(&self, name: &str) -> f64 {
        match self.table.constants.get(name) {
            Some(constant) => constant.value,
            None => self.note_gap(format!("it has no constant `{name}`")),
        }
    }

    /// One of the table's constants.
    pub fn constant(&self, name: &str) -> Picojoules {
        Picojoules(self.number(name))
    }

    fn array(&self, kind: &'static str, place: &[(&'static str, u64)]) -> Array<'_> {
        Array { pricer: self, kind, place: place.to_vec() }
    }

    /// A table with no tags. A tiny one is priced as the smallest that CACTI can build.
    pub fn sram(&self, entries: u64, bits: u32) -> Array<'_> {
        let narrowest = if entries < 32 { 8 } else { 4 };
        self.array("sram", &[("entries", entries.max(16)), ("bits", bits.max(narrowest).into())])
    }

    /// A table that is searched by content.
    pub fn cam(&self, entries: u64, bits: u32) -> Array<'_> {
        self.array("cam", &[("entries", entries), ("tag_bits", bits.into())])
    }

    /// RISC-V has no spare instruction bits, so marks lie beside the instruction cache: `bits` for
    /// each two bytes.
    pub fn marks(&self, bits: u32) -> Array<'_> {
        self.sram(self.config.l1i.entries() as u64 * self.config.l1i.unit() / 2, bits)
    }

    /// What an array leaks, unless the table takes the `reads` of it to be free.
    pub fn leakage_unless_free(&self, reads: &str, array: Array) -> f64 {
        if self.is_free(reads) { 0.0 } else { array.leakage_mw() }
    }

    /// An addition, or a comparison for order.
    pub fn add(&self, bits: u32) -> Picojoules {
        self.constant("logic.add_bit") * f64::from(bits)
    }

    /// An equality comparison.
    pub fn compare(&self, bits: u32) -> Picojoules {
        self.constant("logic.compare_bit") * f64::from(bits)
    }

    fn tlb(&self, geometry: Geometry) -> Array<'_> {
        let valid = 1;
        let page_bits = self.config.paging().page_bits() - geometry.sets.ilog2();
        let place = [
            ("entries", geometry.entries() as u64),
            ("ways", geometry.ways as u64),
            ("tag_bits", u64::from(page_bits + self.config.asid_bits + valid)),
        ];
        self.array(if geometry.sets == 1 { "cam" } else { "tlb" }, &place)
    }

    fn cache(&self, kind: &'static str, geometry: Geometry, tag_bits: u32) -> Array<'_> {
        let place = [
            ("size", geometry.way_size() * geometry.ways as u64),
            ("ways", geometry.ways as u64),
            ("line", geometry.unit()),
            ("tag_bits", tag_bits.into()),
        ];
        self.array(kind, &place)
    }

    pub(crate) fn itlb(&self) -> Array<'_> {
        self.tlb(self.config.itlb)
    }

    pub(crate) fn dtlb(&self) -> Array<'_> {
        self.tlb(self.config.dtlb)
    }

    pub(crate) fn l1(&self, side: Side) -> Array<'_> {
        self.cache("l1", self.config.l1(side), self.stored_tag_bits(side))
    }

    /// The bits of a line in an L1's tag array.
    pub(crate) fn stored_tag_bits(&self, side: Side) -> u32 {
        self.config.l1_tag_bits(side) + self.config.state_bits(side)
    }

    /// A whole tag read, split by the slope of its price with the width. A table whose price does
    /// not rise with the width is taken to have no fixed part, as the papers take it.
    pub(crate) fn tag_read(&self, side: Side) -> TagRead {
        const STEP: u32 = 4;
        let (whole, bits) =
            (self.l1(side).energy("tag_read_pj").0, f64::from(self.stored_tag_bits(side)));
        let narrower = self.cache("l1", self.config.l1(side), self.stored_tag_bits(side) - STEP);
        let slope = (whole - narrower.energy("tag_read_pj").0) / f64::from(STEP);
        let slope = Some(slope).filter(|&slope| slope > whole * 1e-9 && slope * bits < whole);
        if slope.is_none() {
            self.warnings.borrow_mut().insert(format!(
                "price table `{}` has no price for narrower tags; they are priced by the bit, which flatters them",
                self.table.name
            ));
        }
        TagRead {
            fixed: Picojoules(slope.map_or(0.0, |slope| whole - slope * bits)),
            per_bit: Picojoules(slope.unwrap_or(whole / bits)),
        }
    }

    pub(crate) fn l1i(&self) -> Array<'_> {
        self.l1(Side::L1i)
    }

    pub(crate) fn l1d(&self) -> Array<'_> {
        self.l1(Side::L1d)
    }

    pub(crate) fn l2(&self) -> Array<'_> {
        let state_bits = 2 + self.config.owner_bits() * u32::from(self.config.private_l2);
        // The bits that choose a bank need not be in its tags.
        let is_banked = self.config.mesh.is_some() && !self.config.private_l2;
        let bank_bits = self.config.cores.ilog2() * u32::from(is_banked);
        let tag_bits = self.config.tag_bits(self.config.l2).saturating_sub(bank_bits);
        self.cache("l2", self.config.l2, tag_bits + state_bits)
    }

    /// The cache that snoops search.
    pub(crate) fn snooped(&self) -> Array<'_> {
        if self.config.private_l2 { self.l2() } else { self.l1d() }
    }

    pub(crate) fn request_bits(&self) -> u64 {
        (self.config.physical_bits() + BUS_CONTROL_BITS).into()
    }

    /// Bits over the flat bus. The tree and the mesh have counters that pay for each hop.
    fn bus_bits(&self, bits: u64) -> Picojoules {
        if self.config.tree.is_some() || self.config.mesh.is_some() {
            Picojoules(0.0)
        } else {
            self.constant("bus.bit") * bits as f64
        }
    }

    /// One more bit in a request that all cores hear.
    pub(crate) fn broadcast_bit(&self) -> Picojoules {
        self.config.tree.map_or_else(|| self.bus_bits(1), |tree| tree.broadcast_bit(self))
    }

    pub(crate) fn bus_request(&self) -> Picojoules {
        self.bus_bits(self.request_bits())
    }

    pub(crate) fn bus_bytes(&self, bytes: u64) -> Picojoules {
        self.bus_bits(8 * bytes)
    }

    /// Energy that is spent only if the L2 is the shared one, beyond the bus.
    pub(crate) fn if_l2_shared(&self, energy: Picojoules) -> Picojoules {
        energy * f64::from(u8::from(!self.config.private_l2))
    }

    /// Energy that an instruction miss spends only if it makes no request that is counted apart.
    pub(crate) fn if_fetched_directly(&self, energy: Picojoules) -> Picojoules {
        energy * f64::from(u8::from(!self.config.fetches_snoop))
    }

    pub(crate) fn dram_line(&self) -> Picojoules {
        self.constant("memory.bit") * (8 * self.config.l2.unit()) as f64
    }

    /// An L2 lookup that moves `bytes`: between a word and a whole line, the data array's energy
    /// is linear in them.
    pub(crate) fn l2_access(&self, bytes: u64, write: bool) -> Picojoules {
        let (l2, names) = (
            self.l2(),
            if write { ["write_pj", "line_write_pj"] } else { ["read_pj", "line_read_pj"] },
        );
        let share = bytes.saturating_sub(8) as f64 / (self.config.l2.unit() - 8) as f64;
        l2.energy("tag_read_pj") + l2.energy(names[0]) * (1.0 - share) + l2.energy(names[1]) * share
    }

    /// The kernel's access, with the trip over the bus.
    pub(crate) fn uncached(&self, bytes: u64, write: bool) -> Picojoules {
        self.bus_request() + self.bus_bytes(bytes) + self.if_l2_shared(self.l2_access(bytes, write))
    }

    pub(crate) fn walk_read(&self) -> Picojoules {
        let bytes = self.config.paging().entry_bytes();
        self.if_l2_shared(self.bus_request() + self.bus_bytes(bytes)) + self.l2_access(bytes, false)
    }
}
