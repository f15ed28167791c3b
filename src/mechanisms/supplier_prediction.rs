//! Supplier prediction.

use frugal_emu::Machine;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::supplier_prediction::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};

use super::{Claim, Mechanism, Need, Variant};
use crate::Error;

pub(super) struct SupplierPrediction;

impl Mechanism for SupplierPrediction {
    fn name(&self) -> &'static str {
        "supplier-prediction"
    }

    fn about(&self) -> &'static str {
        "Supplier prediction: on the tree, a read miss first tries the caches that have lately supplied its core"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "ssr",
                about: "The default: the request goes only to the last supplier",
                settings: &[("supplier-prediction.predictor", "ssr")],
            },
            Variant {
                name: "stl",
                about: "A cache skips the lookups of a core whose reads have missed in it",
                settings: &[("supplier-prediction.predictor", "stl")],
            },
            Variant {
                name: "both",
                about: "Both predictors",
                settings: &[("supplier-prediction.predictor", "both")],
            },
            Variant {
                name: "q1",
                about: "The default: counters of 1 bit",
                settings: &[("supplier-prediction.counter_bits", "1")],
            },
            Variant {
                name: "q2",
                about: "Counters of 2 bits",
                settings: &[("supplier-prediction.counter_bits", "2")],
            },
            Variant {
                name: "q3",
                about: "Counters of 3 bits",
                settings: &[("supplier-prediction.counter_bits", "3")],
            },
            Variant {
                name: "q4",
                about: "Counters of 4 bits",
                settings: &[("supplier-prediction.counter_bits", "4")],
            },
            Variant {
                name: "paper",
                about: "As published: broadcasts also fork on their way up",
                settings: &[("tree.broadcast", "early")],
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
        machine.install_supplier_prediction(settings);
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}
