//! Each mechanism and policy under the kernel, from its plan to the checker.

#[path = "../common/mod.rs"]
mod common;

mod arithmetic_translation;
mod dtt_planning;
mod dtt_safeguards;
mod dynamic_tags;
mod hetero_tags;
mod page_tables;
mod partitioned_cache;
mod plan_files;
mod policies;
mod policy_checks;
mod snoop_filters;
mod static_tags;
mod stress;
