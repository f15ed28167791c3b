//! The partitioned data cache.

use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::partitioned_cache::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::cost::Work;
use frugal_kernel::plan::{EntryFault, HotSpot, Plan};
use frugal_kernel::policies::partitioned_cache::{PartitionPolicy, PlannedSlice};
use frugal_toolchain::partitioned_cache as planner;

use super::{Claim, Mechanism, Need, Overhead, Planner, Variant};
use crate::planning::Evidence;
use crate::pricing::energy_of;
use crate::{Design, Error};

/// The papers' cache.
const CACHE: [(&str, &str); 2] = [("l1d.ways", "1"), ("l1d.write", "through-allocate")];

pub(super) struct PartitionedCache;

impl Mechanism for PartitionedCache {
    fn name(&self) -> &'static str {
        "partitioned-cache"
    }

    fn about(&self) -> &'static str {
        "Partitioned cache: loads and stores that share data get a slice of a direct-mapped, write-through L1D"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "checked",
                about: "The default: every lookup reads its tag",
                settings: &[("partitioned-cache.skip", "never")],
            },
            Variant {
                name: "window",
                about: "Sound skipping: no tag is read within a run of lines known to be there",
                settings: &[("partitioned-cache.skip", "window")],
            },
            Variant {
                name: "blind",
                about: "No tag is read wherever the plan expects a hit or a miss; a wrong guess is a violation",
                settings: &[("partitioned-cache.skip", "blind")],
            },
            Variant {
                name: "paper",
                about: "As published: blind, and a store updates only its own partition",
                settings: &[
                    ("partitioned-cache.skip", "blind"),
                    ("partitioned-cache.cross_probes", "false"),
                ],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Event::SPECS]
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::LineNames, Claim::Marks]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Tags, Part::Data, Part::Network, Part::Memory]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[
            (Overhead::Purges, "partitioned-cache.switches"),
            (Overhead::Rechecks, "partitioned-cache.cross_probes"),
        ]
    }

    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        CACHE
            .into_iter()
            .try_for_each(|(key, value)| settings.set(key, value))
            .map_err(Error::new)?;
        Config::new(settings, Xlen::Rv64).map(drop).map_err(Error::new)
    }

    /// The same cache, whole.
    fn rival(&self, design: &Design) -> Result<Option<Design>, Error> {
        design.rival(&CACHE.map(|(key, value)| (key, value.to_owned())), "direct-mapped".to_owned())
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn extra_tag_bits(&self, config: &Config, _: &Settings) -> u32 {
        hardware::extra_tag_bits(config)
    }

    fn needs_bus(&self) -> Option<&'static str> {
        Some(
            "it can keep a line in several partitions, and the directory lists one copy for a core",
        )
    }

    fn need(&self) -> Need {
        Need::KernelModel("its partitions come from a plan, and are loaded at each hot-spot")
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = PartitionPolicy::install(kernel.machine(), settings, plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}

impl Planner for PartitionedCache {
    fn needs_samples(&self) -> bool {
        true
    }

    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let planner = planner::Planner {
            cache: evidence.pricer.config().l1d,
            miss: evidence.miss(),
            tables: energy_of(evidence.pricer, Event::MapReads)
                + energy_of(evidence.pricer, Event::TableReads),
            visit: evidence.work(Work::Trap, 2) + evidence.work(Work::RegisterWrite, 8),
        };
        for (hot_spot, visits) in hot_spots.iter_mut().zip(&evidence.visits) {
            if !visits.negligible {
                hot_spot.slices = planner.plan(visits);
            }
        }
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.slices.is_empty()
    }

    fn check(
        &self,
        hot_spot: &HotSpot,
        settings: &Settings,
        objects: usize,
    ) -> Result<(), EntryFault> {
        let lines = settings.number("l1d.size") / settings.number("l1d.line");
        PlannedSlice::check(&hot_spot.slices, lines as usize, objects)
    }

    fn activity(&self) -> Vec<&'static str> {
        vec![Event::MapReads.spec().name]
    }
}
