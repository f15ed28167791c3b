//! The hardware: harts, MMU, caches, bus, mesh, counters, prices and the checker.
//!
//! This crate knows no operating system, no ELF and no host files. An OS drives a [`Machine`] by
//! writing its registers and memory, running a core, and handling the [`Trap`] that comes back.

pub mod address;
pub mod board;
pub mod cache;
pub mod checker;
pub mod coherence;
pub mod config;
pub mod counters;
pub mod debugging;
pub mod energy;
mod fitting;
pub mod footprints;
mod fpu;
mod interpreter;
pub mod isa;
mod machine;
pub mod mechanisms;
mod memory;
pub mod mmu;
pub mod network;
pub mod privileged;
pub mod protocol;
pub mod random;
pub mod register_file;
pub mod settings;
pub mod sites;
pub mod stacks;
pub mod time;

pub use interpreter::{Observation, Observe, Trap, View, ViewId};
pub use machine::{BuildError, Job, Machine, Through};
pub use memory::{PrivateL2, all_cores, cores_in, mesh};
