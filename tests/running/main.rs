//! Programs on the plain machine and the kernel model: what they print, and what is counted.

#[path = "../common/mod.rs"]
mod common;

mod bad_input;
mod benchmarks;
mod counting;
mod debian_programs;
mod dynamic_linking;
mod extremes;
mod fast_forward;
mod files;
mod hostile_guests;
mod linux_programs;
mod mesh;
mod operating_system;
mod paging;
mod repeatability;
