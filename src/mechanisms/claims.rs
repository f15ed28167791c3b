//! Which mechanisms cannot be combined: those that need the same piece of hardware.

use frugal_emu::cache::Side;
use frugal_emu::mechanisms::masked_tags::sides;
use frugal_emu::settings::Settings;

use super::Mechanism;
use crate::{Design, Error};

/// Hardware that only one mechanism can have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    DataTranslation,
    Marks,
    /// What the L1D keeps its lines under.
    LineNames,
    /// The bit for each page that tag compression keeps beside its translation.
    PageBits,
    Tags(Side),
    Walker,
    /// The way that a request takes to the other caches.
    Requests,
    FrameTable,
    Switch,
    /// That lines are kept under their physical addresses. Any number can have this.
    PhysicalNames,
}

impl Claim {
    fn why(self) -> &'static str {
        match self {
            Self::DataTranslation | Self::PageBits => {
                "each takes the data TLB's place, so the second would have nothing to translate"
            }
            Self::Marks => "each needs the one mark that a load or a store carries",
            Self::LineNames => {
                "each decides in which set of the data cache a line lies, and under what tag"
            }
            Self::Tags(_) => {
                "each needs a cache's one tag mask; give them a cache each, with their `caches` settings"
            }
            Self::Walker => "a TLB miss walks one kind of page table",
            Self::Requests => "each decides which caches a request is sent to",
            Self::FrameTable => "each would filter by the same knowledge of sharing",
            Self::Switch => "each decides where a preempted thread's registers go",
            Self::PhysicalNames => {
                "one must find a cache's lines by their physical addresses, and the other keeps them otherwise"
            }
        }
    }

    /// What stands in the way of having both, if anything does.
    fn clash(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::PhysicalNames, Self::LineNames) | (Self::LineNames, Self::PhysicalNames) => {
                Some(Self::PhysicalNames)
            }
            _ => (self == other && self != Self::PhysicalNames).then_some(self),
        }
    }
}

/// Why two mechanisms cannot be combined, if they cannot.
pub(crate) fn refusal(
    one: &dyn Mechanism,
    other: &dyn Mechanism,
    settings: &Settings,
) -> Option<&'static str> {
    let others = other.claims(settings);
    let clash = |claim: Claim| others.iter().find_map(|&other| claim.clash(other));
    one.claims(settings).into_iter().find_map(clash).map(Claim::why)
}

/// Why one of two mechanisms keeps the other's tag compression out of the data cache, if it does.
pub(crate) fn narrowing(
    one: &dyn Mechanism,
    other: &dyn Mechanism,
    settings: &Settings,
) -> Option<String> {
    let both = [one.claims(settings), other.claims(settings)].concat();
    let why = both.iter().find_map(|claim| match claim {
        Claim::LineNames => Some("the kernel chooses bits among physical tags"),
        Claim::PageBits => Some("an added access has no entry to say whether its page is known"),
        _ => None,
    })?;
    both.contains(&Claim::Tags(Side::L1d))
        .then(|| format!("only the instruction cache's tags are compressed, since {why}"))
}

/// The claims of a mechanism that compresses tags.
pub(super) fn tags(mechanism: &dyn Mechanism, settings: &Settings) -> Vec<Claim> {
    sides(settings, mechanism.name()).into_iter().map(Claim::Tags).collect()
}

/// Keeps such a mechanism out of a data cache that another has made unfit for it.
pub(super) fn narrow(
    mechanism: &dyn Mechanism,
    design: &Design,
    settings: &mut Settings,
) -> Result<(), Error> {
    let (name, key) = (mechanism.name(), format!("{}.caches", mechanism.name()));
    let mut others = design.mechanisms.iter().map(|choice| choice.mechanism);
    match others.find_map(|other| Some((other.name(), narrowing(mechanism, other, settings)?))) {
        Some((other, why)) if settings.word(&key) == Side::L1d.name() => {
            Err(Error::new(format!("`{name}` has no cache left beside `{other}`: {why}")))
        }
        Some(_) => settings.set(&key, Side::L1i.name()).map_err(Error::new),
        None => Ok(()),
    }
}
