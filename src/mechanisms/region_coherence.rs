//! Region coherence.

use frugal_emu::Machine;
use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::region_coherence::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};

use super::{Claim, Mechanism, Need, Variant};
use crate::{Design, Error};

pub(super) struct RegionCoherence;

impl Mechanism for RegionCoherence {
    fn name(&self) -> &'static str {
        "region-coherence"
    }

    fn about(&self) -> &'static str {
        "Region coherence: misses in a region that no other core caches go straight to memory"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "256",
                about: "Regions of 256 bytes",
                settings: &[("region-coherence.region", "256")],
            },
            Variant {
                name: "512",
                about: "The default: regions of 512 bytes",
                settings: &[("region-coherence.region", "512")],
            },
            Variant {
                name: "1024",
                about: "Regions of 1024 bytes",
                settings: &[("region-coherence.region", "1024")],
            },
            Variant {
                name: "half",
                about: "Half as many sets",
                settings: &[("region-coherence.half", "true")],
            },
            Variant {
                name: "one-bit",
                about: "An entry says only whether the region is exclusive",
                settings: &[("region-coherence.states", "exclusive")],
            },
            Variant {
                name: "direct-loads",
                about: "A load in a region that others only read goes to memory too",
                settings: &[("region-coherence.direct_loads", "true")],
            },
            Variant {
                name: "skip-tags",
                about: "A core with no entry for a region does not search its tags",
                settings: &[("region-coherence.skip_tags", "true")],
            },
            Variant {
                name: "paper",
                about: "As published: 8192 sets of 2 ways, MOESI, and instruction misses on the bus",
                settings: &[
                    ("region-coherence.entries", "16384"),
                    ("region-coherence.ways", "2"),
                    ("coherence", "moesi"),
                    ("bus.snoop_fetches", "true"),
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
        vec![Claim::Requests, Claim::PhysicalNames]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Snoop]
    }

    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        let config = Config::new(settings, Xlen::Rv64).map_err(Error::new)?;
        hardware::geometry(&config, settings).map(drop).map_err(Error::new)
    }

    fn rival(&self, design: &Design) -> Result<Option<Design>, Error> {
        design.same_bus()
    }

    fn need(&self) -> Need {
        Need::Nothing
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_region_coherence(settings).map_err(Error::new)
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}
