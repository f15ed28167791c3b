//! Arithmetic translation.

use frugal_emu::Machine;
use frugal_emu::address::PAGE_SIZE;
use frugal_emu::counters::{CounterSet, CounterSpec, Hardware};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::arithmetic_translation::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::cost::Work;
use frugal_kernel::plan::{EntryFault, HotSpot, Plan};
use frugal_kernel::policies::arithmetic_translation::{
    self as policy, ArithmeticPolicy, PlannedSegment, Upkeep,
};
use frugal_toolchain::arithmetic_translation::{self as planner, Economics};

use super::{Claim, Mechanism, Need, Overhead, Planner, Shortcut, Variant};
use crate::Error;
use crate::planning::Evidence;
use crate::pricing::energy_of;

pub(super) struct ArithmeticTranslation;

impl Mechanism for ArithmeticTranslation {
    fn name(&self) -> &'static str {
        "arithmetic-translation"
    }

    fn about(&self) -> &'static str {
        "Arithmetic translation: a hot-spot's data lies in consecutive frames, and an adder replaces the data TLB"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "guarded",
                about: "The default, and sound: an access outside its segment falls back to the TLB",
                settings: &[("arithmetic-translation.guard", "true")],
            },
            Variant {
                name: "unguarded",
                about: "No bounds or rights, but every repair that the kernel can make; a stray access is a violation",
                settings: &[("arithmetic-translation.guard", "false")],
            },
            Variant {
                name: "paper",
                about: "As published: no bounds or rights, and a running thread's table is never revoked",
                settings: &[
                    ("arithmetic-translation.guard", "false"),
                    ("arithmetic-translation.bounds", "false"),
                    ("arithmetic-translation.shootdown", "false"),
                ],
            },
            Variant {
                name: "sat-4",
                about: "The paper's smaller table, for 3 segments",
                settings: &[("arithmetic-translation.entries", "4")],
            },
            Variant {
                name: "sat-8",
                about: "The default: its larger one, for 7",
                settings: &[("arithmetic-translation.entries", "8")],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS, policy::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Event::SPECS, Upkeep::SPECS]
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::DataTranslation, Claim::Marks, Claim::PageBits]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::DataTranslation]
    }

    fn shortcuts(&self) -> &'static [Shortcut] {
        &[Shortcut { name: "adder", counter: "arithmetic-translation.additions", less: &[] }]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[(Overhead::Reloads, "arithmetic-translation.reloads")]
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn need(&self) -> Need {
        Need::Driver
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_segment_tables(settings);
        Ok(())
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = ArithmeticPolicy::install(kernel.machine(), settings, plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}

impl Planner for ArithmeticTranslation {
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let (pricer, settings) = (evidence.pricer, evidence.pricer.settings());
        let segments = hardware::segments(settings);
        let line = energy_of(pricer, Hardware::KernelWrites)
            + energy_of(pricer, Hardware::KernelReads)
            + energy_of(pricer, Hardware::Stalls)
                * 2.0
                * (pricer.config().latency.bus + pricer.config().latency.l2).0 as f64;
        let economics = Economics {
            lookup: energy_of(pricer, Hardware::DtlbLookups),
            visit: evidence.work(Work::Trap, 2)
                + evidence.work(Work::RegisterWrite, 2)
                + evidence.work(Work::Step, segments as u64),
            page: evidence.work(Work::Fault, 1)
                + line * (PAGE_SIZE / pricer.config().l1d.unit()) as f64,
        };
        let guarded = settings.flag("arithmetic-translation.guard");
        planner::Planner { segments, guarded, economics, symbols: evidence.symbols }
            .plan(hot_spots, &evidence.visits);
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.segments.is_empty()
    }

    fn check(
        &self,
        hot_spot: &HotSpot,
        settings: &Settings,
        objects: usize,
    ) -> Result<(), EntryFault> {
        PlannedSegment::check(&hot_spot.segments, settings, objects)
    }

    fn activity(&self) -> Vec<&'static str> {
        vec![Event::Additions.spec().name]
    }
}
