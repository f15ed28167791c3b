//! Static tag reduction.

use frugal_emu::Machine;
use frugal_emu::address::PAGE_SIZE;
use frugal_emu::cache::Side;
use frugal_emu::counters::{CounterSet, CounterSpec, Hardware};
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::mechanisms::masked_tags;
use frugal_emu::mechanisms::static_tags::{self as hardware, Event, Lookup};
use frugal_emu::settings::{Setting, Settings};
use frugal_kernel::Kernel;
use frugal_kernel::cost::Work;
use frugal_kernel::plan::{Footprint, HotSpot, Plan};
use frugal_kernel::policies::static_tags::{self as policy, StaticTagsPolicy, Upkeep};
use frugal_toolchain::static_tags::Economics;

use super::{Claim, Mechanism, Need, Overhead, Planner, Variant, claims};
use crate::planning::Evidence;
use crate::pricing::energy_of;
use crate::{Design, Error};

/// Steps that pinning and the low-bit solver take for each page, and lines of each that are rechecked after an entry;
/// assumed.
const STEPS_PER_PAGE: u64 = 5;
const RECHECKS_PER_PAGE: f64 = 16.0;

pub(super) struct StaticTags;

impl Mechanism for StaticTags {
    fn name(&self) -> &'static str {
        "static-tags"
    }

    fn about(&self) -> &'static str {
        "Static tag reduction: the kernel finds the few tag bits that tell a hot-spot's planned pages apart"
    }

    fn variants(&self) -> &'static [Variant] {
        &[
            Variant {
                name: "btr",
                about: "The low bits of the smallest aligned block that holds the tags",
                settings: &[("static-tags.solver", "btr")],
            },
            Variant {
                name: "utr",
                about: "The fewest low bits",
                settings: &[("static-tags.solver", "utr")],
            },
            Variant {
                name: "gtr",
                about: "The default solver: the fewest bits, anywhere",
                settings: &[("static-tags.solver", "gtr")],
            },
            Variant {
                name: "encoder",
                about: "Fewer bits still, with the tags that collide encoded",
                settings: &[("static-tags.solver", "encoder")],
            },
            Variant {
                name: "rt",
                about: "The default at a hot-spot's borders: lines stay, and an RT bit says which are reduced",
                settings: &[("static-tags.borders", "rt")],
            },
            Variant {
                name: "flush",
                about: "The other: the cache is flushed on the way in and out",
                settings: &[("static-tags.borders", "flush")],
            },
            Variant {
                name: "unguarded",
                about: "No table of planned tags; an access outside the plan can be a violation",
                settings: &[("static-tags.guard", "false")],
            },
            Variant {
                name: "paper",
                about: "As published: unguarded, with no RT bit, flushed at the borders but not at a switch",
                settings: &[
                    ("static-tags.guard", "false"),
                    ("static-tags.checked", "false"),
                    ("static-tags.decode", "false"),
                    ("static-tags.borders", "flush"),
                    ("static-tags.solve_again", "false"),
                    ("static-tags.clear_on_change", "false"),
                ],
            },
        ]
    }

    fn settings(&self) -> &'static [&'static [Setting]] {
        &[hardware::SETTINGS, policy::SETTINGS]
    }

    fn counters(&self) -> &'static [&'static [CounterSpec]] {
        &[Lookup::SPECS, Event::SPECS, Upkeep::SPECS]
    }

    fn claims(&self, settings: &Settings) -> Vec<Claim> {
        claims::tags(self, settings)
    }

    fn reshape(&self, design: &Design, settings: &mut Settings) -> Result<(), Error> {
        claims::narrow(self, design, settings)
    }

    fn parts(&self) -> &'static [Part] {
        &[Part::Tags]
    }

    fn overheads(&self) -> &'static [(Overhead, &'static str)] {
        &[
            (Overhead::Reloads, "static-tags.reloads"),
            (Overhead::Purges, "static-tags.flushes"),
            (Overhead::Rechecks, "static-tags.l1i.rechecks"),
            (Overhead::Rechecks, "static-tags.l1d.rechecks"),
        ]
    }

    fn planner(&self) -> Option<&dyn Planner> {
        Some(self)
    }

    fn need(&self) -> Need {
        Need::Driver
    }

    fn fit(&self, machine: &mut Machine, settings: &Settings) -> Result<(), Error> {
        machine.install_static_tags(settings);
        Ok(())
    }

    fn install(&self, kernel: &mut Kernel, settings: &Settings, plan: &Plan) -> Result<(), Error> {
        let policy = StaticTagsPolicy::install(kernel.machine(), settings, plan);
        kernel.add_policy(Box::new(policy));
        Ok(())
    }

    fn leakage_mw(&self, pricer: &Pricer) -> f64 {
        hardware::leakage_mw(pricer) * pricer.config().cores as f64
    }
}

fn economics(evidence: &Evidence, side: Side) -> Economics {
    let (pricer, cache) = (evidence.pricer, evidence.pricer.config().l1(side));
    let price = |work| energy_of(pricer, Lookup::of(work, side));
    let line = match pricer.settings().word("static-tags.borders") {
        "flush" => evidence.miss() * 2.0,
        _ => {
            price(masked_tags::Work::Rechecks)
                + price(masked_tags::Work::Checks)
                + energy_of(pricer, Hardware::Stalls)
        }
    };
    let tags_per_page = PAGE_SIZE as f64 / cache.way_size() as f64;
    let writing = evidence.work(Work::RegisterWrite, 1) + energy_of(pricer, Event::Writes);
    Economics {
        tag_bits: pricer.config().tag_bits(cache),
        tags_per_page,
        entries: pricer.settings().number("static-tags.entries"),
        bit: price(masked_tags::Work::Bits) * cache.ways as f64,
        solving: evidence.work(Work::Step, STEPS_PER_PAGE),
        loading: writing * tags_per_page + line * RECHECKS_PER_PAGE,
        restart: evidence.work(Work::RegisterWrite, 3)
            + evidence.work(Work::Step, 4)
            + price(masked_tags::Work::Clears),
    }
}

impl Planner for StaticTags {
    fn plan(&self, evidence: &Evidence, hot_spots: &mut [HotSpot]) -> Result<(), Error> {
        let sides = masked_tags::sides(evidence.pricer.settings(), self.name());
        let caches =
            Side::ALL.map(|side| sides.contains(&side).then(|| (side, economics(evidence, side))));
        for (hot_spot, visits) in hot_spots.iter_mut().zip(&evidence.visits) {
            let [(code, of_code), (data, of_data)] = caches
                .map(|cache| cache.map(|(side, it)| it.choose(visits, side)).unwrap_or_default());
            if !visits.negligible
                && of_code + of_data > evidence.work(Work::Trap, 2 * visits.entries).0
            {
                hot_spot.static_tags = Footprint { code, data };
                let step = evidence.work(Work::Step, 1);
                hot_spot.static_tags_search = Some(
                    caches.map(|cache| cache.map_or(0, |(side, it)| it.search(visits, side, step))),
                );
            }
        }
        Ok(())
    }

    fn uses(&self, hot_spot: &HotSpot) -> bool {
        !hot_spot.static_tags.is_empty()
    }

    fn activity(&self) -> Vec<&'static str> {
        Side::ALL.map(|side| Lookup::of(masked_tags::Work::Lookups, side).spec().name).into()
    }
}
