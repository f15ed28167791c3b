//! The directory that snooping is compared with.

use frugal_emu::Machine;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::directory::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};

use super::{Claim, Mechanism, Need};
use crate::Error;

pub(super) struct Directory;

impl Mechanism for Directory {
    fn name(&self) -> &'static str {
        "directory"
    }

    fn about(&self) -> &'static str {
        "A directory at the root of the tree, for comparison: only caches that may have a line are asked"
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Event::SPECS]
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::Requests, Claim::PhysicalNames]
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
        machine.install_directory(settings);
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer)
    }
}
