//! What `frugal` makes for other programs, in the hands of those programs.

#[path = "../common/mod.rs"]
mod common;
mod damaged;
mod debugger;
mod exports;
mod habits;
mod page;
mod page_browser;
mod page_designs;
mod page_limits;
mod repricing;
mod timeline;
