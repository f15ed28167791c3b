//! What `frugal` makes for other programs, in the hands of those programs.

#[path = "../common/mod.rs"]
mod common;
mod damaged;
mod debugger;
mod exports;
mod habits;
mod repricing;
mod timeline;
