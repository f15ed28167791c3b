//! The mesh, its protocol, and a machine made of both.

#[path = "../common/mod.rs"]
mod common;
mod exploration;
mod routers;
mod tester;
mod transactions;

use frugal_emu::settings::{Setting, Settings};
use frugal_emu::{config, mesh, network};

fn own_settings() -> Vec<Setting> {
    [network::SETTINGS, mesh::SETTINGS].concat()
}

/// `changes` are words such as `cores=16`.
fn settings(changes: &str) -> Settings {
    let mut settings = Settings::default();
    settings.declare(config::SETTINGS);
    settings.declare(&own_settings());
    for (key, value) in changes.split_whitespace().filter_map(|change| change.split_once('=')) {
        settings.set(key, value).unwrap();
    }
    settings
}

/// A machine of 16 tiles, whose cores wait side by side.
fn tiled(changes: &str) -> common::Bench {
    let changes = format!("cores=16 interconnect=mesh coherence=moesi memory=16M {changes}");
    let mut bench = common::Bench::with(frugal_emu::isa::Xlen::Rv32, &own_settings(), &changes);
    bench.machine.overlap_waits();
    bench
}
