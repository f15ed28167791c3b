//! The stream-register snoop filter.

use frugal_emu::Machine;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::stream_registers::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};

use super::{Mechanism, Need, Variant};
use crate::{Design, Error};

pub(super) struct StreamRegisters;

impl Mechanism for StreamRegisters {
    fn name(&self) -> &'static str {
        "stream-registers"
    }

    fn about(&self) -> &'static str {
        "Stream registers and snoop caches: a core drops snoops for lines that it certainly lacks"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "mmub",
                about: "The default: a fill joins the register with the most matching upper bits",
                settings: &[("stream-registers.policy", "mmub")],
            },
            Variant {
                name: "hamming",
                about: "It joins the one with the fewest differing bits",
                settings: &[("stream-registers.policy", "hamming")],
            },
            Variant {
                name: "registers",
                about: "No snoop caches",
                settings: &[("stream-registers.entries", "0")],
            },
            Variant {
                name: "snoop-caches",
                about: "No registers",
                settings: &[("stream-registers.registers", "0")],
            },
            Variant {
                name: "no-wrap",
                about: "The registers only ever widen",
                settings: &[("stream-registers.wrap", "false")],
            },
            Variant {
                name: "paper",
                about: "As published, for write-through caches that stores do not fill: no refresh, and every snoop counts as an invalidation",
                settings: &[
                    ("stream-registers.refresh", "0"),
                    ("stream-registers.store_fills", "false"),
                    ("stream-registers.only_absent", "false"),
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

    fn parts(&self) -> &'static [Part] {
        &[Part::Snoop]
    }

    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        match settings.number("stream-registers.registers")
            + settings.number("stream-registers.entries")
        {
            0 => Err(Error::new(
                "`stream-registers` with no registers and no snoop caches drops nothing",
            )),
            _ => Ok(()),
        }
    }

    fn need(&self) -> Need {
        Need::Nothing
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_stream_registers(settings);
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}
