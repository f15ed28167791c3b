//! Heterogeneous tags.

use frugal_emu::config::Config;
use frugal_emu::counters::{CounterSet, CounterSpec};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::hetero_tags::{self as hardware, Event};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::plan::Plan;
use frugal_kernel::policies::hetero_tags::{self as policy, HeteroTagsPolicy, Upkeep};

use super::{Claim, Mechanism, Need, Overhead, Shortcut, Variant};
use crate::{Design, Error};

pub(super) struct HeteroTags;

impl Mechanism for HeteroTags {
    fn name(&self) -> &'static str {
        "hetero-tags"
    }

    fn about(&self) -> &'static str {
        "Heterogeneous tags: private data is cached by virtual address, and hits with no translation"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "adder",
                about: "The default: a table and an adder translate shared buffers",
                settings: &[("hetero-tags.shared", "adder")],
            },
            Variant {
                name: "tlb",
                about: "The TLB translates them",
                settings: &[("hetero-tags.shared", "tlb")],
            },
            Variant {
                name: "latch",
                about: "The default with l1d.write = through: a store to the last store's page skips the TLB",
                settings: &[("hetero-tags.latch", "true")],
            },
            Variant {
                name: "no-latch",
                about: "Every such store is translated",
                settings: &[("hetero-tags.latch", "false")],
            },
            Variant {
                name: "paper",
                about: "As published, for one core and fixed mappings: no purges but at munmap and exit, and physical snoops",
                settings: &[
                    ("hetero-tags.snoop_names", "false"),
                    ("hetero-tags.marks", "false"),
                    ("hetero-tags.bounds", "false"),
                    ("hetero-tags.clear_latch", "false"),
                    ("hetero-tags.shootdown", "false"),
                    ("hetero-tags.purge.protect", "false"),
                    ("hetero-tags.purge.fork", "false"),
                    ("hetero-tags.purge.copy", "false"),
                    ("hetero-tags.purge.reclaim", "false"),
                    ("hetero-tags.purge.recycle", "false"),
                    ("hetero-tags.purge.kernel_write", "false"),
                ],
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
        vec![Claim::DataTranslation, Claim::LineNames]
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::DataTranslation]
    }

    fn shortcuts(&self) -> &'static [Shortcut] {
        &[
            Shortcut {
                name: "none",
                counter: "hetero-tags.virtual",
                less: &[
                    "hetero-tags.tlb.misses",
                    "hetero-tags.tlb.stores",
                    "hetero-tags.tlb.upgrades",
                    "hetero-tags.tlb.rechecks",
                    "hetero-tags.private_latch_hits",
                ],
            },
            Shortcut { name: "adder", counter: "hetero-tags.additions", less: &[] },
            Shortcut { name: "latch", counter: "hetero-tags.latch_hits", less: &[] },
        ]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[
            (Overhead::Purges, "hetero-tags.purges."),
            (Overhead::Reloads, "hetero-tags.sot_writes"),
            (Overhead::Rechecks, "hetero-tags.tlb.rechecks"),
            (Overhead::Rechecks, "hetero-tags.retries"),
        ]
    }

    /// The TLBs keep their width, so that nothing is saved on them by the way.
    fn reshape(&self, _: &Design, settings: &mut Settings) -> Result<(), Error> {
        let (most, asked) = (1 << hardware::pid_bits(settings), settings.number("kernel.asids"));
        let ids = if asked == 0 { most } else { asked.min(most) };
        settings.set("kernel.asids", &ids.to_string()).map_err(Error::new)
    }

    fn extra_tag_bits(&self, config: &Config, settings: &Settings) -> u32 {
        hardware::extra_tag_bits(config, settings)
    }

    fn need(&self) -> Need {
        Need::KernelModel(
            "shared pages must be placed in its window, and lines purged whenever a page changes",
        )
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, _: &Plan) -> Result<(), Error> {
        let policy = HeteroTagsPolicy::install(kernel.machine(), settings);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}
