//! The two context switches that keep only live registers.

use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::plan::Plan;
use frugal_kernel::switching::{Event, POOL_SETTINGS, PoolEvent, SETTINGS, pool_leakage_mw};
use frugal_toolchain::liveness::live_sets;

use super::{Claim, Mechanism, Need, Variant};
use crate::Error;

pub(super) struct Switch {
    pub is_mapped: bool,
}

const VARIANTS: &[Variant] = &[
    Variant {
        name: "points",
        about: "The default: a preemption waits for one instruction of a loop",
        settings: &[("switch.blocks", "false")],
    },
    Variant {
        name: "blocks",
        about: "It is also taken at once in the rest of that instruction's basic block, with more registers live",
        settings: &[("switch.blocks", "true")],
    },
    Variant {
        name: "poison",
        about: "A test: dead registers come back as garbage, and reading one is a violation",
        settings: &[("switch.poison", "resume")],
    },
    Variant {
        name: "stress",
        about: "A test of the analysis: the same before every instruction",
        settings: &[("switch.poison", "always")],
    },
];

impl Switch {
    fn either<T>(&self, live: T, mapped: T) -> T {
        if self.is_mapped { mapped } else { live }
    }
}

impl Mechanism for Switch {
    fn name(&self) -> &'static str {
        self.either("live-switch", "mapped-switch")
    }

    fn about(&self) -> &'static str {
        self.either(
            "Compiler-driven context switch: a preemption waits for a place with few live registers, and saves only those",
            "Register-mapped context switch: the same, and the live registers stay in spare pages of the register file",
        )
    }

    fn variants(&self) -> &'static [Variant] {
        VARIANTS
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        self.either(&[SETTINGS], &[POOL_SETTINGS, SETTINGS])
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        self.either(&[Event::SPECS], &[PoolEvent::SPECS, Event::SPECS])
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::Switch]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Kernel]
    }

    fn takes_switch_points(&self) -> bool {
        true
    }

    fn need(&self) -> Need {
        Need::KernelModel("it changes how the scheduler saves a thread")
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        kernel.switch_live_state(settings, plan, self.is_mapped, live_sets);
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        if self.is_mapped { pool_leakage_mw(pricer) * pricer.config().cores as f64 } else { 0.0 }
    }
}
