//! Prices follow the geometry, and the papers' table gives the papers' figures.

use frugal_emu::config::{Config, SETTINGS};
use frugal_emu::counters::{CounterSet, Hardware};
use frugal_emu::energy::{PriceTable, Pricer};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::dtt::{self, Event};
use frugal_emu::settings::Settings;

/// One event's energy in pJ, and the warnings about it.
fn quote(table: &PriceTable, changes: &str, event: impl CounterSet) -> (f64, Vec<String>) {
    let mut settings = Settings::default();
    [SETTINGS, dtt::SETTINGS].iter().for_each(|declared| settings.declare(declared));
    for (key, value) in changes.split_whitespace().filter_map(|change| change.split_once('=')) {
        settings.set(key, value).unwrap();
    }
    let config = Config::new(&settings, Xlen::Rv32).unwrap();
    let pricer = Pricer::new(table, &config, &settings);
    (pricer.price(event.spec()).iter().map(|(_, energy)| energy.0).sum(), pricer.finish().unwrap())
}

fn price(table: &str, changes: &str, event: impl CounterSet) -> f64 {
    quote(&PriceTable::built_in(table).unwrap(), changes, event).0
}

#[test]
fn a_larger_or_wider_array_costs_more() {
    let rises = |event: Hardware, steps: &[&str]| {
        let prices: Vec<_> = steps.iter().map(|changes| price("45nm", changes, event)).collect();
        assert!(prices[0] > 0.0 && prices.is_sorted_by(|a, b| a < b), "{steps:?}: {prices:?}");
    };
    rises(Hardware::L1dReads, &["l1d.size=4K", "l1d.size=16K", "l1d.size=64K"]);
    rises(Hardware::L1dWholeTags, &["l1d.ways=1", "l1d.ways=2", "l1d.ways=4", "l1d.ways=8"]);
    rises(Hardware::L1dWholeTags, &["memory=1G", "memory=4G", "memory=8G"]);
    rises(
        Hardware::DtlbLookups,
        &["dtlb.entries=16", "dtlb.entries=32", "dtlb.entries=48", "dtlb.entries=64"],
    );
    rises(Hardware::DtlbLookups, &["asid_bits=4", "asid_bits=16"]);
    assert!(price("45nm", "dtt.guard=false", Event::Reads) < price("45nm", "", Event::Reads));
}

#[test]
fn between_and_beyond_grid_points_prices_follow_a_power_law() {
    let table = "format = 1\nname = 'squares'\nbase = '45nm'\n[arrays.cam]\naxes = ['entries']\n\
                 values = ['lookup_pj']\npoints = [[4, 16], [64, 4096]]";
    let table = PriceTable::parse(table).unwrap();
    for (entries, warnings) in [(4, 0), (16, 0), (24, 0), (128, 1)] {
        let (energy, warned) =
            quote(&table, &format!("dtlb.entries={entries}"), Hardware::DtlbLookups);
        assert!((energy - f64::from(entries * entries)).abs() < 1e-6, "{entries}: {energy}");
        assert_eq!(warned.len(), warnings);
    }
}

/// Zhou's dissertation, Tables 3.4 and 3.5, from the constants of its Table 3.1.
#[test]
fn the_papers_table_gives_the_published_savings_of_the_dtt() {
    let tlb = |entries, ways| {
        price(
            "papers-180nm",
            &format!("dtlb.entries={entries} dtlb.ways={ways}"),
            Hardware::DtlbLookups,
        )
    };
    let table = |entries| {
        let events = [Event::MapReads, Event::PitReads, Event::Reads];
        events
            .map(|event| {
                price("papers-180nm", &format!("dtt.entries={entries} dtt.guard=false"), event)
            })
            .iter()
            .sum::<f64>()
    };
    let savings = |energy: f64| {
        [4, 8, 0].map(|ways| format!("{:.1}", 100.0 * (1.0 - energy / tlb(64, ways))))
    };
    assert_eq!(savings(table(256)), ["71.7", "83.9", "35.0"]);
    assert_eq!(savings(table(128)), ["74.4", "85.4", "41.3"]);
    assert_eq!(savings(0.909 * table(256) + 0.091 * tlb(16, 2))[..2], ["68.9", "82.3"]);
    assert!(tlb(16, 0) < table(256), "a small fully associative TLB is cheaper than the table");
}
