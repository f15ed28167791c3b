//! Dynamic tag compression.

use frugal_emu::Machine;
use frugal_emu::cache::Side;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::dynamic_tags::{self as hardware, Lookup};
use frugal_emu::mechanisms::masked_tags;
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::cost::Work;
use frugal_kernel::plan::{HotSpot, Plan};
use frugal_kernel::policies::dynamic_tags::{self as policy, DynamicTagsPolicy, Upkeep};
use frugal_toolchain::dynamic_tags::Economics;

use super::{Claim, Mechanism, Need, Overhead, Planner, Variant, claims};
use crate::planning::Evidence;
use crate::pricing::energy_of;
use crate::{Design, Error};

pub(super) struct DynamicTags;

impl Mechanism for DynamicTags {
    fn name(&self) -> &'static str {
        "dynamic-tags"
    }

    fn about(&self) -> &'static str {
        "Dynamic tag compression: in a hot-spot the L1s read only the tag bits that tell its pages apart"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "safe",
                about: "The default, and sound: a line is trusted only once its whole tag has been checked",
                settings: &[("dynamic-tags.checked", "true")],
            },
            Variant {
                name: "paper",
                about: "As published: any line can match, and pages are admitted as they are allocated too",
                settings: &[
                    ("dynamic-tags.checked", "false"),
                    ("dynamic-tags.eager", "true"),
                    ("dynamic-tags.clear_on_removal", "false"),
                    ("dynamic-tags.clear_on_switch", "false"),
                ],
            },
            Variant {
                name: "grow-only",
                about: "A page that is freed keeps its tags until the hot-spot ends",
                settings: &[("dynamic-tags.shrink", "false")],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS, policy::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Lookup::SPECS, Upkeep::SPECS]
    }

    fn claims(&self, settings: &Settings) -> Vec<Claim> {
        claims::tags(self, settings)
    }

    fn reshape(&self, design: &Design, settings: &mut Settings) -> Result<(), Error> {
        claims::narrow(self, design, settings)
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Tags]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[
            (Overhead::Rechecks, "dynamic-tags.l1i.rechecks"),
            (Overhead::Rechecks, "dynamic-tags.l1d.rechecks"),
        ]
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn need(&self) -> Need {
        Need::Driver
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_dynamic_tags(settings);
        Ok(())
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = DynamicTagsPolicy::install(kernel.machine(), settings, plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        masked_tags::leakage_mw(pricer, self.name()) * pricer.config().cores as f64
    }
}

impl Planner for DynamicTags {
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let (pricer, config) = (evidence.pricer, evidence.pricer.config());
        let economics = |side: Side| {
            let price = |work| energy_of(pricer, Lookup::of(work, side));
            Economics {
                tag_bits: config.tag_bits(config.l1(side)),
                bit: price(masked_tags::Work::Bits) * config.l1(side).ways as f64,
                trap: evidence.work(Work::Trap, 1) + evidence.work(Work::Step, 4),
                restart: evidence.work(Work::Trap, 1)
                    + evidence.work(Work::RegisterWrite, 4)
                    + price(masked_tags::Work::Clears),
            }
        };
        let caches: Vec<_> = masked_tags::sides(pricer.settings(), self.name())
            .into_iter()
            .map(|side| (side, economics(side)))
            .collect();
        for (hot_spot, visits) in hot_spots.iter_mut().zip(&evidence.visits) {
            let lookups = [
                visits.instructions,
                visits.touches.values().map(|touches| touches.accesses).sum(),
            ];
            let gain = |(side, economics): &(Side, Economics)| {
                economics.gain(
                    visits,
                    lookups[*side as usize],
                    visits.first_touches[*side as usize],
                )
            };
            let gaining = caches.iter().filter(|cache| !visits.negligible && gain(cache) > 0.0);
            hot_spot.dynamic_tags = gaining.map(|&(side, _)| side).collect();
        }
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.dynamic_tags.is_empty()
    }

    fn activity(&self) -> Vec<&'static str> {
        Side::ALL.map(|side| Lookup::of(masked_tags::Work::Lookups, side).spec().name).into()
    }
}
