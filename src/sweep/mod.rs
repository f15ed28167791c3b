//! Grids of runs.
//!
//! A sweep [`file`] unfolds into a [`grid`] of points. Each point's [`identity`] is a hash of all
//! that decides its result, and names its file in the [`store`]. The points that the store lacks
//! are [`run`] here or on [`slurm`], and either way the table is [`gather`]ed from the store.

pub(crate) mod file;
pub(crate) mod gather;
pub(crate) mod grid;
pub(crate) mod identity;
mod node;
pub(crate) mod run;
pub(crate) mod slurm;
pub(crate) mod store;
