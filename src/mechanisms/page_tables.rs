//! The interval page table, and the inverted one that it is measured against.

use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::{interval_page_table as hardware, inverted_page_table};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::plan::Plan;
use frugal_kernel::policies::interval_page_table::{self as policy, Edit, IntervalPolicy};
use frugal_kernel::policies::inverted_page_table::{InvertedPolicy, Upkeep};

use super::{Claim, Mechanism, Need, Variant};
use crate::{Design, Error};

pub(super) struct Interval;

impl Mechanism for Interval {
    fn name(&self) -> &'static str {
        "interval-page-table"
    }

    fn about(&self) -> &'static str {
        "Interval page table: one entry for each run of pages in consecutive frames, found by bisection"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "paged",
                about: "The default: pages get their frames on demand, from kernel.allocator",
                settings: &[("interval-page-table.eager", "0")],
            },
            Variant {
                name: "eager",
                about: "Each mapping gets consecutive frames as soon as it is made",
                settings: &[("interval-page-table.eager", "4M")],
            },
            Variant {
                name: "three-classes",
                about: "The stack has an array of its own, searched first by accesses through sp",
                settings: &[("interval-page-table.classes", "3")],
            },
            Variant {
                name: "dedicated",
                about: "The arrays lie in a memory of their own",
                settings: &[("interval-page-table.dedicated", "true")],
            },
            Variant {
                name: "paper",
                about: "As published: all three of those, and only the likely array is searched",
                settings: &[
                    ("interval-page-table.eager", "4M"),
                    ("interval-page-table.classes", "3"),
                    ("interval-page-table.dedicated", "true"),
                    ("interval-page-table.search_all", "false"),
                ],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS, policy::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[hardware::Event::SPECS, Edit::SPECS]
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::Walker]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::FetchTranslation, Part::DataTranslation]
    }

    fn rival(&self, design: &Design) -> Result<Option<Design>, Error> {
        design.baseline().with(Inverted.name()).map(Some)
    }

    fn need(&self) -> Need {
        Need::KernelModel("it has a page table of its own, in place of Sv32 or Sv39")
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, _: &Plan) -> Result<(), Error> {
        let policy = IntervalPolicy::install(kernel, settings).map_err(Error::new)?;
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer)
    }
}

pub(super) struct Inverted;

impl Mechanism for Inverted {
    fn name(&self) -> &'static str {
        "inverted-page-table"
    }

    fn about(&self) -> &'static str {
        "Inverted page table: one hashed table for the machine; the interval table's second baseline"
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[inverted_page_table::Event::SPECS, Upkeep::SPECS]
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::Walker]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::FetchTranslation, Part::DataTranslation]
    }

    fn need(&self) -> Need {
        Need::KernelModel("it has a page table of its own, in place of Sv32 or Sv39")
    }

    fn install(&self, kernel: &mut Kernel, _: &Settings, _: &Plan) -> Result<(), Error> {
        let policy = InvertedPolicy::install(kernel).map_err(Error::new)?;
        kernel.add_policy(Box::new(policy));
        Ok(())
    }
}
