//! Tag arrays whose bitlines can be switched off. From Peter Petrov, Daniel Tracy and Alex
//! Orailoglu, "Energy-Efficient Physically Tagged Caches for Embedded Processors with Virtual
//! Memory".
//!
//! A hot-spot touches few tags, so a few bits tell them apart. The kernel learns of
//! each page by a trap, and keeps the mask wide enough.

use super::masked_tags::{MaskedTags, Work, lookup_counters};
use crate::cache::{Fare, FirstTouch, Match, Side, TagMatcher};
use crate::config::Config;
use crate::counters::Counters;
use crate::energy::Part::Tags;
use crate::settings::{Setting, Settings};

/// What its settings and counters begin with.
pub const NAME: &str = "dynamic-tags";

/// The hardware's settings.
pub const SETTINGS: &[Setting] = crate::settings! {
    "dynamic-tags.caches" = "both", Choice(&["both", "l1i", "l1d"]), "The caches whose tags are compressed";
    "dynamic-tags.checked" = "true", Flag, "Lines have a checked bit, and a match without it reads the whole tag";
    "dynamic-tags.recheck_cycles" = "1", Count(0, 100), "Cycles that that takes";
};

lookup_counters!("dynamic-tags");

/// One cache's bitline-enable register and tag array.
#[derive(Debug)]
pub struct DynamicTags {
    /// The tag bits that are compared; `None` turns compression off.
    pub mask: Option<u64>,
    /// The array.
    pub array: MaskedTags,
}

impl DynamicTags {
    /// One that is off.
    pub fn new(
        side: Side,
        config: &Config,
        settings: &Settings,
        counters: Counters<Lookup>,
    ) -> Self {
        let counter = |work| counters.of(Lookup::of(work, side));
        Self { mask: None, array: MaskedTags::new((NAME, side), config, settings, counter) }
    }
}

impl TagMatcher for DynamicTags {
    fn fares(&self) -> Option<[Fare; 2]> {
        self.mask.map(|mask| [self.array.fare(mask), self.array.fare(mask)])
    }

    fn mask(&self) -> Option<u64> {
        self.mask
    }

    fn first_touch(&self) -> FirstTouch {
        FirstTouch::Trap
    }

    fn look_up(&mut self, tag: u64, lines: &[(usize, u64)]) -> Match {
        self.array.look_up(self.mask.unwrap_or(u64::MAX), tag, tag, lines)
    }

    /// While the mask is on, every access has been admitted.
    fn filled(&mut self, slot: usize, tag: Option<u64>) {
        self.array.filled(slot, tag);
    }
}

impl crate::Machine {
    /// Gives the caches that the settings choose their registers, which are off.
    pub fn install_dynamic_tags(&mut self, settings: &Settings) {
        let (counters, config) = (self.register(), self.config().clone());
        for side in super::masked_tags::sides(settings, NAME) {
            self.install_matchers(side, || DynamicTags::new(side, &config, settings, counters));
        }
    }
}
