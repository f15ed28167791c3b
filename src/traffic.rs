//! The mesh alone, under synthetic traffic, and the document that says what came of it.

use std::path::Path;

use frugal_emu::config::Config;
use frugal_emu::energy::{Part, Picojoules};
use frugal_emu::isa::Xlen;
use frugal_emu::network::traffic::{self, Load, Pattern};
use frugal_emu::network::{self, Histogram, PLANE_COUNTERS, Stall, Usage};
use frugal_emu::settings::Value;
use serde::Serialize;

use crate::pricing::{self, Tariff};
use crate::result::{PriceRecord, Table};
use crate::{Design, Error};

const FORMAT: u32 = 1;
const CHANNELS: &str = "safeguard.channels";

/// Whether synthetic traffic depends on a setting.
pub(crate) fn reads(key: &str) -> bool {
    ["cores", "frequency_mhz", "seed"].contains(&key)
        || network::SETTINGS.iter().any(|setting| setting.key == key)
}

#[derive(Serialize)]
pub(crate) struct TrafficResult {
    format: u32,
    version: &'static str,
    pub pattern: &'static str,
    rate: f64,
    pub flits: u32,
    warm_up: u64,
    pub cycles: u64,
    /// `None` if no packet of the window arrived.
    pub mean_latency: Option<f64>,
    pub offered_rate: f64,
    pub accepted_rate: f64,
    pub saturated: bool,
    simulated_cycles: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stall: Option<Stall>,
    counters: Table<u64>,
    energy_pj: f64,
    pub energy_per_flit_pj: Option<f64>,
    pub latency: Histogram,
    pub mesh: Usage,
    config: Table<Value>,
    pub prices: PriceRecord,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub megahertz: u64,
}

/// Offers a load to the mesh of `design`, with that design's seed.
pub(crate) fn measure(
    design: &Design,
    load: Load,
    prices: Option<&Path>,
) -> Result<TrafficResult, Error> {
    let mut changes = design.changes().filter(|(key, _)| reads(key));
    let own = changes.try_fold(Design::default(), |own, (key, value)| own.set(key, value))?;
    let settings = own.settings()?;
    let mesh = network::Design::new(&settings, &[traffic::CLASS]).map_err(Error::new)?;
    let name =
        Pattern::ALL.iter().find(|known| known.0 == load.pattern).map_or("", |known| known.1);
    if let Some(lack) = load.pattern.lack(mesh.grid) {
        let (columns, rows) = (mesh.grid.columns, mesh.grid.rows);
        return Err(Error::new(format!("`{name}` needs {lack}, and this one is {columns}x{rows}")));
    }
    // Prices need a whole machine, which need not have channels for the classes that traffic lacks.
    let whole = own.set("interconnect", "mesh")?.set(CHANNELS, "false")?;
    let priced = whole.settings()?;
    let config = Config::new(&priced, Xlen::Rv64).map_err(Error::new)?;
    let specs = PLANE_COUNTERS[..mesh.planes.len()].concat();
    let tariff = Tariff::new(&pricing::load(prices)?, &whole, (&config, &priced), &specs)?;

    let load = Load { seed: settings.number("seed"), ..load };
    let measured = traffic::measure(&mesh, load);
    let counts = &measured.counts.as_flattened()[..specs.len()];
    let Picojoules(energy_pj) = tariff.apply(counts)[Part::Network as usize];
    let has_packets = measured.latency.count() > 0;
    let flits = measured.offered_rate * mesh.grid.tiles() as f64 * load.window as f64;
    let config = settings.values().filter(|(key, _)| reads(key));
    Ok(TrafficResult {
        format: FORMAT,
        version: env!("CARGO_PKG_VERSION"),
        pattern: name,
        rate: load.rate,
        flits: load.flits,
        warm_up: load.warm_up,
        cycles: load.window,
        mean_latency: has_packets.then(|| measured.latency.mean()),
        offered_rate: measured.offered_rate,
        accepted_rate: measured.accepted_rate,
        saturated: measured.is_saturated,
        simulated_cycles: measured.cycles,
        counters: specs
            .iter()
            .zip(counts)
            .map(|(spec, &count)| (spec.name.into(), count))
            .collect(),
        energy_pj,
        energy_per_flit_pj: (has_packets && measured.stall.is_none()).then(|| energy_pj / flits),
        stall: measured.stall,
        latency: measured.latency,
        mesh: measured.usage,
        config: config.map(|(key, value)| (key.into(), value.clone())).collect(),
        prices: PriceRecord { leakage_mw: 0.0, ..tariff.record() },
        warnings: tariff.warnings,
        megahertz: mesh.core_mhz,
    })
}
