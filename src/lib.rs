//! Runs unmodified RISC-V programs on a modelled multicore chip, and says where the energy went.
//!
//! ```
//! use frugal::{Design, Experiment, Program};
//!
//! let design = Design::default().set("cores", "2")?.with("dtt")?;
//! let result = Experiment::new(Program::new("fir")).run(&design)?;
//! assert_eq!(result.status, 0);
//! assert!(result.counter("dtt.hits") > result.counter("dtlb.lookups"));
//! # Ok::<(), frugal::Error>(())
//! ```

mod benchmarks;
mod boot;
mod cli;
mod debugger;
mod design;
mod error;
mod experiment;
mod export;
mod lock_step;
mod mechanisms;
mod output_file;
mod plan_file;
mod planning;
pub mod policy;
mod pricing;
mod program;
mod recording;
mod report;
mod result;
mod rewriting;
mod sweep;
mod text_file;
mod traffic;

#[doc(hidden)]
pub use cli::command_line;
pub use design::Design;
pub use error::Error;
pub use experiment::Experiment;
pub use program::Program;
pub use result::{RunResult, Site, Violation};
