//! The two snoop filters that the kernel programs.

use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::sharing::{self as hardware, Event, pages, segments};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::plan::Plan;
use frugal_kernel::policies::sharing::{self as policy, Filter, SharingPolicy, Upkeep};

use super::{Claim, Mechanism, Need, Overhead, Variant};
use crate::{Design, Error};

pub(super) struct Shared(pub Filter);

impl Shared {
    fn either<T>(&self, pages: T, segments: T) -> T {
        if self.0 == Filter::Pages { pages } else { segments }
    }
}

impl Mechanism for Shared {
    fn name(&self) -> &'static str {
        self.either("shared-pages", "shared-segments")
    }

    fn about(&self) -> &'static str {
        self.either(
            "Shared page sets: a request carries its page's region id, and only that region's cores are probed",
            "Shared address segments: a core is probed only for the few address ranges that it shares",
        )
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "guarded",
                about: "The default: a wrong plan or hint costs a trap",
                settings: &[("sharing.guard", "true")],
            },
            Variant {
                name: "trusted",
                about: "Plans and hints are believed, and a wrong one is a violation",
                settings: &[("sharing.guard", "false")],
            },
            Variant {
                name: "no-profile",
                about: "Takes no plan: only IPC, thread creation and frugal.h say what is shared",
                settings: &[("sharing.profile", "false")],
            },
            Variant {
                name: "paper",
                about: "As published, for threads that never move: trusted, swapped at each switch, and with no purges",
                settings: &[
                    ("sharing.guard", "false"),
                    ("sharing.sticky", "false"),
                    ("sharing.purge.migration", "false"),
                    ("sharing.purge.frame", "false"),
                    ("sharing.kernel_probes", "false"),
                ],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        self.either(
            &[pages::SETTINGS, policy::PAGE_SETTINGS, policy::SETTINGS, hardware::SETTINGS],
            &[segments::SETTINGS, policy::SEGMENT_SETTINGS, policy::SETTINGS, hardware::SETTINGS],
        )
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        self.either(
            &[pages::Event::SPECS, Event::SPECS, Upkeep::SPECS],
            &[segments::Event::SPECS, Event::SPECS, Upkeep::SPECS],
        )
    }

    fn claims(&self, _: &Settings) -> Vec<Claim> {
        vec![Claim::FrameTable]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Snoop]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[
            (Overhead::Purges, "sharing.purges."),
            (Overhead::Reloads, "sharing.filter_writes"),
            (Overhead::Rechecks, "shared-pages.late_lookups"),
        ]
    }

    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        match self.0 == Filter::Pages && settings.word("coherence") == "update" {
            true => Err(Error::new(
                "`shared-pages` sends its id on the data lines, which an update needs; use shared-segments",
            )),
            false => Ok(()),
        }
    }

    fn takes_sharing(&self, settings: &Settings) -> bool {
        settings.flag("sharing.profile")
    }

    fn need(&self) -> Need {
        Need::KernelModel("its filter must be told which cores may use each frame")
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = SharingPolicy::install(kernel.machine(), self.0, settings, plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        let each = if self.0 == Filter::Pages {
            pages::leakage_mw(pricer)
        } else {
            segments::leakage_mw(pricer)
        };
        each * pricer.config().cores as f64
    }
}
