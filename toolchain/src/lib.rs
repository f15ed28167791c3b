//! What the papers give to a compiler, done on unmodified ELF files: symbols, hot-spots and
//! planners. A profile goes in and a plan comes out.

pub mod arithmetic_translation;
mod disassembly;
pub mod dtt;
pub mod dynamic_tags;
pub mod flow;
pub mod hot_spots;
pub mod liveness;
pub mod partitioned_cache;
mod reach;
pub mod rewriting;
pub mod sharing;
pub mod static_tags;
pub mod switch_points;
mod symbols;

pub use disassembly::Disassembler;
pub use symbols::Symbols;
