//! What each function spent under each chain of calls.

use serde::{Deserialize, Serialize};

use super::Row;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stacks {
    /// Each comes after its caller.
    pub calls: Vec<Call>,
    pub leaves: Vec<Leaf>,
}

/// An instruction that called or trapped, under one chain of calls.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Call {
    /// The call that it was made under, by its place in the list.
    pub under: Option<usize>,
    pub object: String,
    pub address: u64,
    pub function: String,
    pub function_address: u64,
    pub file: String,
    pub line: u32,
    pub times: u64,
}

/// A function's or a pseudo-site's own counts under one call.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Leaf {
    pub under: Option<usize>,
    pub object: String,
    pub function: String,
    pub function_address: u64,
    pub executed: u64,
    pub counters: Row<u64>,
}

impl Stacks {
    /// The calls that lead to a leaf, from the innermost. A damaged list only ends it early.
    pub fn chain(&self, leaf: &Leaf) -> impl Iterator<Item = (usize, &Call)> {
        let find = |index: Option<usize>| Some((index?, self.calls.get(index?)?));
        std::iter::successors(find(leaf.under), move |(index, call)| {
            find(call.under.filter(|under| under < index))
        })
    }
}
