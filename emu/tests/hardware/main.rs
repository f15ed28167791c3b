//! The decoder, the caches, translation and their mechanisms, with no kernel.

#[path = "../common/mod.rs"]
mod common;

mod arithmetic_translation;
mod decoder;
mod dtt;
mod dynamic_tags;
mod hetero_tags;
mod page_tables;
mod partitioned_cache;
mod prices;
mod reference_model;
mod static_tags;
mod translation;
