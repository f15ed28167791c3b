//! The tag-aware frame allocator.

use frugal_emu::cache::Side;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::Part;
use frugal_emu::mechanisms::{dynamic_tags, masked_tags};
use frugal_emu::settings::Settings;
use frugal_kernel::Kernel;
use frugal_kernel::plan::{Footprint, HotSpot, Plan};
use frugal_kernel::policies::tag_allocator::{self as policy, Upkeep};
use frugal_toolchain::static_tags::all_pages;

use super::{Mechanism, Need, Planner};
use crate::planning::Evidence;
use crate::{Design, Error};

pub(super) struct TagAllocator;

impl Mechanism for TagAllocator {
    fn name(&self) -> &'static str {
        "tag-allocator"
    }

    fn about(&self) -> &'static str {
        "Tag-aware frame allocator: a hot-spot's tags differ in few bits; goes with dynamic-tags or static-tags"
    }

    fn alone(&self) -> &'static str {
        "dynamic-tags+tag-allocator"
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Upkeep::SPECS]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Tags]
    }

    fn reshape(&self, design: &Design, _: &mut Settings) -> Result<(), Error> {
        match design.compresses_tags() {
            true => Ok(()),
            false => Err(Error::new(
                "`tag-allocator` saves nothing while whole tags are read; add dynamic-tags or static-tags",
            )),
        }
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn need(&self) -> Need {
        Need::KernelModel("it is that kernel's way of choosing frames")
    }

    fn install(&self, kernel: &mut Kernel, _: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = policy::TagAllocator::install(kernel.machine(), plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }
}

impl Planner for TagAllocator {
    /// It serves the pages that the tag mechanisms, which have planned already, will tell apart.
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let dynamic = masked_tags::sides(evidence.pricer.settings(), dynamic_tags::NAME);
        for (hot_spot, visits) in hot_spots.iter_mut().zip(&evidence.visits) {
            let [code, data] = Side::ALL.map(|side| {
                match hot_spot.dynamic_tags.contains(&side) && dynamic.contains(&side) {
                    true => all_pages(visits, side),
                    false => hot_spot.static_tags.on(side).to_vec(),
                }
            });
            hot_spot.tag_allocator = Footprint { code, data };
        }
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.tag_allocator.is_empty()
    }

    fn activity(&self) -> Vec<&'static str> {
        vec![Upkeep::Picked.spec().name]
    }
}
