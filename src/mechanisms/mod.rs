//! The register of mechanisms. Each ties together its hardware, its kernel policy and its planner.

mod arithmetic_translation;
pub(crate) mod claims;
mod directory;
mod dtt;
mod dynamic_tags;
mod hetero_tags;
mod page_tables;
mod partitioned_cache;
mod region_coherence;
mod serial_snooping;
mod sharing;
mod static_tags;
mod stream_registers;
mod supplier_prediction;
mod switches;
mod tag_allocator;

use std::fmt;

use frugal_emu::Machine;
use frugal_emu::config::Config;
use frugal_emu::counters::CounterSpec;
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::settings::{Setting, Settings, suggest};
use frugal_kernel::Kernel;
use frugal_kernel::plan::{EntryFault, HotSpot, Plan};
use frugal_kernel::policies::sharing::Filter;

use crate::planning::Evidence;
use crate::{Design, Error};
use claims::Claim;

/// Every mechanism, in the order in which they plan and are installed.
pub(crate) const MECHANISMS: &[&dyn Mechanism] = &[
    &dtt::Dtt,
    &arithmetic_translation::ArithmeticTranslation,
    &hetero_tags::HeteroTags,
    &dynamic_tags::DynamicTags,
    &static_tags::StaticTags,
    &tag_allocator::TagAllocator,
    &page_tables::Interval,
    &page_tables::Inverted,
    &partitioned_cache::PartitionedCache,
    &sharing::Shared(Filter::Pages),
    &sharing::Shared(Filter::Segments),
    &stream_registers::StreamRegisters,
    &region_coherence::RegionCoherence,
    &serial_snooping::SerialSnooping,
    &supplier_prediction::SupplierPrediction,
    &directory::Directory,
    &switches::Switch { is_mapped: false },
    &switches::Switch { is_mapped: true },
];

/// A named set of a mechanism's settings.
pub(crate) struct Variant {
    pub name: &'static str,
    pub about: &'static str,
    pub settings: &'static [(&'static str, &'static str)],
}

/// A way in which loads and stores get by without the TLB.
pub(crate) struct Shortcut {
    /// What `annotate` calls it.
    pub name: &'static str,
    /// The counter of those that tried it.
    pub counter: &'static str,
    /// The counters of those among them that needed a translation after all.
    pub less: &'static [&'static str],
}

/// The kinds of work that mechanisms add, besides traps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overhead {
    Purges,
    Reloads,
    Rechecks,
}

/// What a mechanism asks of the software above it.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    Nothing,
    /// A guest's own kernel can drive it, through the CSRs of `frugal_kernel.h`.
    Driver,
    /// Only the kernel model can, for this reason.
    KernelModel(&'static str),
}

pub(crate) trait Mechanism: Sync {
    /// Its name after `--with`, and the key of its part of a hot-spot.
    fn name(&self) -> &'static str;
    fn about(&self) -> &'static str;
    /// The smallest design that has it.
    fn alone(&self) -> &'static str {
        self.name()
    }
    /// Variants combine, unless they give one setting two values.
    fn variants(&self) -> &'static [Variant] {
        &[]
    }
    fn settings(&self) -> &'static [&'static [Setting]] {
        &[]
    }
    fn counters(&self) -> &'static [&'static [CounterSpec]];
    /// The hardware that it cannot share with another mechanism.
    fn claims(&self, _settings: &Settings) -> Vec<Claim> {
        Vec::new()
    }
    /// The parts of the energy that it is there to cut.
    fn parts(&self) -> &'static [Part];
    fn shortcuts(&self) -> &'static [Shortcut] {
        &[]
    }
    /// Counters of its upkeep, by their names or by what those begin with.
    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[]
    }
    /// Checks its settings, and changes those of the hardware that it replaces.
    fn reshape(&self, _design: &Design, _settings: &mut Settings) -> Result<(), Error> {
        Ok(())
    }
    /// A simpler design that it ought to beat, to be shown beside it.
    fn rival(&self, design: &Design) -> Result<Option<Design>, Error> {
        if self.needs_tree() { design.same_bus() } else { Ok(None) }
    }
    /// Whether it puts the tree in the place of the flat bus.
    fn needs_tree(&self) -> bool {
        false
    }
    /// Why it cannot be on the mesh, if it cannot.
    fn needs_bus(&self) -> Option<&'static str> {
        self.parts().contains(&Part::Snoop).then_some(
            "it spares the snoops of a broadcast, and a home asks only the caches that it lists",
        )
    }
    /// Whether it reads what a plan says of sharing.
    fn takes_sharing(&self, _settings: &Settings) -> bool {
        false
    }
    /// Whether it reads a plan's switch points.
    fn takes_switch_points(&self) -> bool {
        false
    }
    /// `None` if it has no part in hot-spots.
    fn planner(&self) -> Option<&dyn Planner> {
        None
    }
    /// What it asks of the software above it.
    fn need(&self) -> Need;
    /// Gives a machine its hardware alone, unless that [needs](Need::KernelModel) the kernel model.
    fn fit(&self, _machine: &mut Machine, _settings: &Settings) -> Result<(), Error> {
        Ok(())
    }
    /// Gives a kernel its hardware and its policy.
    fn install(&self, kernel: &mut Kernel, settings: &Settings, _plan: &Plan) -> Result<(), Error> {
        self.fit(kernel.machine(), settings)
    }
    /// The bits that it adds to each tag of the L1D.
    fn extra_tag_bits(&self, _config: &Config, _settings: &Settings) -> u32 {
        0
    }
    /// The static power that it adds to the chip, in mW.
    fn leakage_mw(&self, _pricer: &Pricer) -> f64 {
        0.0
    }
}

/// A mechanism's part in plans.
pub(crate) trait Planner {
    /// Whether it needs samples of the accesses themselves.
    fn needs_samples(&self) -> bool {
        false
    }
    /// Fills in its part of each hot-spot.
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error>;
    /// Whether it has a part in a hot-spot.
    fn uses(&self, hot_spot: &HotSpot) -> bool;
    /// Checks that part, in a plan that lists `objects` ELF files.
    fn check(
        &self,
        _hot_spot: &HotSpot,
        _settings: &Settings,
        _objects: usize,
    ) -> Result<(), EntryFault> {
        Ok(())
    }
    /// The counters of the work that a plan gives it.
    fn activity(&self) -> Vec<&'static str>;
}

/// A mechanism with its variants.
#[derive(Clone)]
pub(crate) struct Choice {
    pub mechanism: &'static dyn Mechanism,
    pub variants: Vec<&'static Variant>,
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.mechanism.name())?;
        self.variants.iter().try_for_each(|variant| write!(f, ":{}", variant.name))
    }
}

/// Reads `name`, `name:variant` or `name:variant:variant`.
pub(crate) fn choose(text: &str) -> Result<Choice, Error> {
    let mut words = text.split(':');
    let name = words.next().unwrap_or_default();
    let &mechanism = MECHANISMS.iter().find(|known| known.name() == name).ok_or_else(|| {
        let hint = suggest(name, MECHANISMS.iter().map(|known| known.name()));
        Error::new(format!("unknown mechanism `{name}` (`frugal list` shows them){hint}"))
    })?;
    let variant = |word| {
        mechanism.variants().iter().find(|variant| variant.name == word).ok_or_else(|| {
            let names: Vec<_> = mechanism.variants().iter().map(|variant| variant.name).collect();
            let names = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
            Error::new(format!("`{name}` has no variant `{word}`; it has {names}"))
        })
    };
    let variants: Vec<_> = words.map(variant).collect::<Result<_, _>>()?;
    let all = || variants.iter().flat_map(|variant| variant.settings);
    if let Some((key, _)) = all()
        .find(|(key, value)| all().any(|(other, differing)| key == other && value != differing))
    {
        return Err(Error::new(format!(
            "the variants in `{text}` contradict each other on `{key}`"
        )));
    }
    Ok(Choice { mechanism, variants })
}
