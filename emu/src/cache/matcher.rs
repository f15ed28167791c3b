//! The seam for hardware that compares less than whole tags in an L1 cache.
//!
//! Like a translator, a matcher is never called on the hit path. A hit that needed no extra work
//! is repeated, at the matcher's [`Fare`], until its set is filled or its registers are written.

use std::any::Any;

use serde::Serialize;

use crate::address::{Access, Frame};
use crate::counters::Counter;
use crate::time::Cycles;

/// One of a core's two L1 caches.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// The instruction cache.
    L1i,
    /// The data cache.
    L1d,
}

impl Side {
    /// Both.
    pub const ALL: [Self; 2] = [Self::L1i, Self::L1d];

    /// The one that serves `access`.
    pub fn of(access: Access) -> Self {
        if access == Access::Fetch { Self::L1i } else { Self::L1d }
    }

    /// What its settings and counters begin with.
    pub fn name(self) -> &'static str {
        ["l1i", "l1d"][self as usize]
    }
}

/// What every lookup in a cache costs while its registers stay as they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fare {
    /// The cache.
    pub side: Side,
    /// How many tag bits are compared.
    pub width: u32,
    /// Each counter, and what is added to it.
    pub counts: Vec<(Counter, u64)>,
}

/// A matcher's decision.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Match {
    /// The slot that hits.
    pub slot: Option<usize>,
    /// Work beyond the fare.
    pub counts: Vec<(Counter, u64)>,
    /// The time that that took.
    pub wait: Cycles,
}

/// Which of a cache's fares the lookups in one frame pay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    /// The usual one.
    #[default]
    Usual,
    /// A second one of the mechanism's own.
    Special,
    /// That of whole tags. The matcher is not asked.
    Whole,
}

impl Class {
    pub(crate) const ALL: [Self; 3] = [Self::Usual, Self::Special, Self::Whole];
}

/// What happens on the first access through a TLB entry whose R bit is clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstTouch {
    /// The core raises [`Trap::Referral`](crate::Trap::Referral).
    Trap,
    /// The hardware does some work of its own, or none, and sets the bit.
    Count(Option<Counter>),
}

/// Per-cache hardware that decides hits and misses. Only [`Self::fares`], [`Self::mask`] and
/// [`Self::filled`] are called while it is off.
pub trait TagMatcher: Any + Send {
    /// Whether [`Self::class`] can differ from frame to frame.
    fn has_classes(&self) -> bool {
        false
    }

    /// The fares of [`Class::Usual`] and [`Class::Special`]; `None` while it is off.
    fn fares(&self) -> Option<[Fare; 2]>;

    /// The tag bits that it compares; `None` while it is off.
    fn mask(&self) -> Option<u64>;

    /// How it learns of a page.
    fn first_touch(&self) -> FirstTouch;

    /// What it has learnt of one.
    fn class(&self, _frame: Frame) -> Class {
        Class::Usual
    }

    /// Looks for `tag` among a set's valid lines, each given as its slot and its stored tag.
    fn look_up(&mut self, tag: u64, lines: &[(usize, u64)]) -> Match;

    /// Hears that `slot` has a new line: with its tag, if the matcher looked it up.
    fn filled(&mut self, slot: usize, tag: Option<u64>);

    /// A snoop, which with whole tags would find `slot`.
    fn snoop(&self, slot: Option<usize>) -> Match {
        Match { slot, ..Match::default() }
    }

    /// The work of finding the address of the dirty line in `slot`.
    fn write_back(&self, _slot: usize) -> Option<Counter> {
        None
    }
}
