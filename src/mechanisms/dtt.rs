//! The direct translation table.

use frugal_emu::Machine;
use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec, Hardware};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::dtt::{self as hardware, Event, PARTITIONS};
use frugal_emu::settings::{Setting, SettingError, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::cost::Work;
use frugal_kernel::plan::{EntryFault, HotSpot, Plan};
use frugal_kernel::policies::dtt::{self as policy, DttPolicy, Partition, Upkeep};
use frugal_toolchain::dtt::{self, Economics};

use super::{Claim, Mechanism, Need, Overhead, Planner, Shortcut, Variant};
use crate::planning::Evidence;
use crate::pricing::energy_of;
use crate::{Design, Error};

pub(super) struct Dtt;

/// The settings that shape the data TLB, and those that do so beside a DTT.
const SMALL_TLB: [(&str, &str); 2] =
    [("dtlb.entries", "dtt.tlb_entries"), ("dtlb.ways", "dtt.tlb_ways")];

impl Mechanism for Dtt {
    fn name(&self) -> &'static str {
        "dtt"
    }

    fn about(&self) -> &'static str {
        "Direct translation table: a hot-spot's loads and stores index a small table in place of the data TLB"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "guarded",
                about: "The default, and sound: a stray access falls back to the TLB",
                settings: &[("dtt.guard", "true")],
            },
            Variant {
                name: "unguarded",
                about: "No tags, but every repair that the kernel can make; a stray access is a violation",
                settings: &[("dtt.guard", "false")],
            },
            Variant {
                name: "paper",
                about: "As published: no tags, and of the kernel's safeguards only shootdowns",
                settings: &[
                    ("dtt.guard", "false"),
                    ("dtt.clear_holes", "false"),
                    ("dtt.recheck", "false"),
                    ("dtt.bounds", "false"),
                    ("dtt.contexts", "false"),
                ],
            },
            Variant {
                name: "reload",
                about: "The default switch policy: the kernel rewrites the table",
                settings: &[("dtt.switch", "reload")],
            },
            Variant {
                name: "on-demand",
                about: "The other switch policy: the TLB fills the table; combines, as in dtt:paper:on-demand",
                settings: &[("dtt.switch", "on-demand")],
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
        vec![Claim::DataTranslation, Claim::Marks]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::DataTranslation]
    }

    fn shortcuts(&self) -> &'static [Shortcut] {
        &[Shortcut { name: "DTT", counter: "dtt.hits", less: &[] }]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[(Overhead::Reloads, "dtt.reloads")]
    }

    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        hardware::Design::new(settings).map_err(Error::new)?;
        for (key, own) in SMALL_TLB {
            settings.set(key, &settings.number(own).to_string()).map_err(Error::new)?;
        }
        let named = |error| match error {
            SettingError::Geometry(why) => SettingError::Geometry(why.replace("dtlb.", "dtt.tlb_")),
            other => other,
        };
        Config::new(settings, Xlen::Rv64).map(drop).map_err(named).map_err(Error::new)
    }

    /// Much of the saving can come from the small TLB alone.
    fn rival(&self, design: &Design) -> Result<Option<Design>, Error> {
        let settings = design.settings()?;
        let label = match SMALL_TLB.map(|(key, _)| settings.number(key)) {
            [entries, 0] => format!("dtlb-{entries}"),
            [entries, ways] => format!("dtlb-{entries}-{ways}way"),
        };
        design.rival(&SMALL_TLB.map(|(key, _)| (key, settings.number(key).to_string())), label)
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn need(&self) -> Need {
        Need::Driver
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_dtt(hardware::Design::new(settings).map_err(Error::new)?);
        Ok(())
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = DttPolicy::install(
            kernel.machine(),
            hardware::Design::new(settings).map_err(Error::new)?,
            settings,
            plan,
        );
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}

impl Planner for Dtt {
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let design = hardware::Design::new(evidence.pricer.settings()).map_err(Error::new)?;
        let work = |work, times| evidence.work(work, times);
        let economics = Economics {
            lookup: energy_of(evidence.pricer, Hardware::DtlbLookups),
            switches_reload: design.context_bits.is_none(),
            visit: work(Work::Trap, 2)
                + work(Work::RegisterWrite, 2)
                + work(Work::Step, PARTITIONS as u64),
            slot: work(Work::Step, 1)
                + work(Work::RegisterWrite, 1)
                + energy_of(evidence.pricer, Event::Writes),
        };
        let planner = dtt::Planner {
            entries: design.entries as u32,
            guarded: design.guarded,
            economics,
            symbols: evidence.symbols,
        };
        planner.plan(hot_spots, &evidence.visits);
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.dtt.is_empty()
    }

    fn check(
        &self,
        hot_spot: &HotSpot,
        settings: &Settings,
        objects: usize,
    ) -> Result<(), EntryFault> {
        Partition::check(&hot_spot.dtt, settings.number("dtt.entries") as usize, objects)
    }

    fn activity(&self) -> Vec<&'static str> {
        vec![Event::Hits.spec().name]
    }
}
