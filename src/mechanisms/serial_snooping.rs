//! Serial snooping.

use frugal_emu::Machine;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::Part;
use frugal_emu::mechanisms::serial_snooping::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};

use super::{Claim, Mechanism, Need, Variant};
use crate::Error;

pub(super) struct SerialSnooping;

impl Mechanism for SerialSnooping {
    fn name(&self) -> &'static str {
        "serial-snooping"
    }

    fn about(&self) -> &'static str {
        "Serial snooping: on the tree, a read miss asks one cache at a time and stops at the first that has the line"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "ssnfnt",
                about: "The default: memory is read only after every cache has missed",
                settings: &[("serial-snooping.mode", "ssnfnt")],
            },
            Variant {
                name: "sssfnt",
                about: "Memory is read as the walk passes the root",
                settings: &[("serial-snooping.mode", "sssfnt")],
            },
            Variant {
                name: "sssfst",
                about: "Memory also sends at once",
                settings: &[("serial-snooping.mode", "sssfst")],
            },
            Variant {
                name: "psnfnt",
                about: "A broadcast, after which only the supplier reads: the plain tree",
                settings: &[("serial-snooping.mode", "psnfnt")],
            },
            Variant {
                name: "pssfnt",
                about: "A broadcast, on which every cache and memory reads",
                settings: &[("serial-snooping.mode", "pssfnt")],
            },
            Variant {
                name: "pssfst",
                about: "Every holder also sends at once",
                settings: &[("serial-snooping.mode", "pssfst")],
            },
            Variant {
                name: "paper",
                about: "As published: its formulas, and MOESI in which an owner does not answer",
                settings: &[
                    ("serial-snooping.accounting", "paper"),
                    ("serial-snooping.owners_supply", "false"),
                    ("coherence", "moesi"),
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
        vec![Claim::Requests]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Snoop, Part::Network]
    }

    fn needs_tree(&self) -> bool {
        true
    }

    fn need(&self) -> Need {
        Need::Nothing
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_serial_snooping(settings);
        Ok(())
    }
}
