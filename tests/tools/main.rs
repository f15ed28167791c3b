//! What `frugal` makes for other programs, in the hands of those programs.

#[path = "../common/mod.rs"]
mod common;
mod damaged;
mod debugger;
mod exports;
mod habits;
mod heat;
mod heat_by_core;
mod liveness;
mod lock_step;
mod page;
mod page_browser;
mod page_designs;
mod page_limits;
mod page_mesh;
mod perfetto;
mod reports;
mod repricing;
mod rewriting;
mod rewriting_rules;
mod slurm;
mod slurm_cluster;
mod sweeps;
mod sweeps_files;
mod sweeps_store;
mod sweeps_support;
mod switches;
mod timeline;
mod traffic;
