//! The operating system: a Linux ABI in Rust, and the policies that program the hardware.
//!
//! The kernel runs natively, between the turns of the cores. It reaches the hardware only through
//! registers, tables and memory, and is charged for its work by [`cost`].

mod backtrace;
mod chip;
mod contention;
pub mod cost;
pub mod debugging;
mod ending;
mod errno;
pub mod event;
pub mod files;
pub mod gauge;
mod hints;
pub mod hooks;
pub mod image;
mod journal;
mod kernel;
mod lead_in;
mod loader;
mod memory;
pub mod outcome;
pub mod plan;
pub mod policies;
pub mod policy;
pub mod profile;
mod region_of_interest;
pub mod rehearsal;
mod roster;
mod run;
mod settings;
mod signal;
pub mod switching;
mod syscall;
mod sysv;
mod task;
pub mod timeline;
mod watch;

pub use journal::MaskChange;
pub use kernel::{Kernel, Program, Source, StartError};
pub use region_of_interest::Interest;
pub use run::Pause;
pub use settings::SETTINGS;
pub use syscall::supported_calls;
