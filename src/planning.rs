//! Profiling a workload, and planning for a design.

use std::sync::Arc;

use frugal_emu::config::Config;
use frugal_emu::counters::Hardware;
use frugal_emu::energy::{Picojoules, Pricer};
use frugal_emu::isa::Xlen;
use frugal_emu::settings::Settings;
use frugal_emu::sites::{Location, Place, Site};
use frugal_kernel::Interest;
use frugal_kernel::cost::{Costs, Work};
use frugal_kernel::image::Image;
use frugal_kernel::outcome::Outcome;
use frugal_kernel::plan::{Address, HotSpot, Object, Plan, Sharing, SwitchPoint};
use frugal_kernel::profile::{AccessProfiler, JumpProfiler, PageUsers, Visits};
use frugal_toolchain::Symbols;
use frugal_toolchain::hot_spots::{Candidate, ControlFlow, Executed};

use crate::experiment::Session;
use crate::mechanisms::Planner;
use crate::pricing::energy_of;
use crate::{Design, Error};

/// A hot-spot has at least one in this many of the run's instructions.
const SMALLEST_SHARE: u64 = 200;
/// Dropping a hot-spot can bring out those inside it, or give another more visits, and so call for
/// another profile.
const MOST_PROFILES: usize = 4;

/// What a mechanism's planner works from.
pub(crate) struct Evidence<'a> {
    /// By hot-spot.
    pub visits: Vec<&'a Visits>,
    /// By object.
    pub symbols: &'a [Symbols<'a>],
    /// The design's settings and prices.
    pub pricer: &'a Pricer<'a>,
}

impl Evidence<'_> {
    /// A miss in the data cache that hits in the L2, with its stall.
    pub fn miss(&self) -> Picojoules {
        let (latency, price) =
            (self.pricer.config().latency, |event| energy_of(self.pricer, event));
        let events = [Hardware::BusRequests, Hardware::L2Reads, Hardware::L1dFills];
        events.into_iter().map(price).sum::<Picojoules>()
            + price(Hardware::Stalls) * (latency.bus + latency.l2).0 as f64
    }

    /// What the kernel pays to do `work` so many times.
    pub fn work(&self, work: Work, times: u64) -> Picojoules {
        energy_of(self.pricer, Work::Instructions)
            * (Costs::new(self.pricer.settings()).of(work) * times) as f64
    }
}

/// What a workload does, whatever the design.
pub(crate) struct Profile<'a> {
    session: &'a Session<'a>,
    settings: Settings,
    xlen: Xlen,
    takes_samples: bool,
    images: Vec<Arc<Image>>,
    /// How the profiled run ended.
    pub outcome: Outcome,
    flow: ControlFlow,
    /// The candidates that were outermost for long enough, with what they did.
    found: Vec<(Candidate, Visits)>,
    sharing: Vec<Sharing>,
    switch_points: Vec<SwitchPoint>,
}

impl<'a> Profile<'a> {
    /// Runs the workload with no models, for `designs` and on the cores of the first.
    pub fn take(session: &'a Session, designs: &[Design]) -> Result<Self, Error> {
        let takes_samples = designs.iter().flat_map(Design::planners).any(Planner::needs_samples);
        let settings =
            designs[0].baseline().set("models", "false")?.set("stacks", "false")?.settings()?;
        let mut whole = settings.clone();
        for (key, value) in [("instructions", "0"), ("to_roi", "false"), ("warm_up", "0")] {
            whole.set(&format!("fast_forward.{key}"), value).map_err(Error::new)?;
        }
        let mut kernel = session.kernel(&whole, session.extra_pass())?;
        kernel.set_interest(Interest::Everything);
        let profiler = JumpProfiler::install(kernel.machine());
        kernel.add_policy(Box::new(profiler));
        let outcome = session.run_kernel(&mut kernel)?;
        let images: Vec<_> = outcome.images.iter().flatten().cloned().collect();
        let executed = |site: &Site| {
            let Place::Code(Location { object: Some(object), address }) = site.place else {
                return None;
            };
            let (address, taken) = (Address { object, address }, site.count(Hardware::Taken));
            (site.executed > 0).then_some(Executed {
                address,
                encoding: site.encoding,
                times: site.executed,
                taken,
            })
        };
        let executed: Vec<_> = kernel.machine().sites().iter().filter_map(executed).collect();
        let xlen = kernel.machine().config().xlen;
        let jumps =
            kernel.policy::<JumpProfiler>().map(|profiler| std::mem::take(&mut profiler.jumps));
        let flow = ControlFlow::new(xlen, &executed, &jumps.unwrap_or_default());
        let switch_points = match designs.iter().any(Design::takes_switch_points) {
            true => frugal_toolchain::switch_points::plan(&images, &executed),
            false => Vec::new(),
        };
        let mut profile = Self {
            switch_points,
            session,
            settings,
            xlen,
            takes_samples,
            images,
            outcome,
            flow,
            found: Vec::new(),
            sharing: Vec::new(),
        };
        let seeks_hot_spots = designs.iter().any(Design::takes_hot_spots);
        let candidates = if seeks_hot_spots { profile.flow.candidates() } else { Vec::new() };
        let mut users = designs.iter().any(Design::takes_sharing).then(PageUsers::default);
        if seeks_hot_spots || users.is_some() {
            profile.found = profile.visit(candidates, &mut users)?;
        }
        profile.sharing =
            users.map_or(Vec::new(), |users| frugal_toolchain::sharing::plan(&users.threads));
        Ok(profile)
    }

    fn plan_of(&self, hot_spots: Vec<HotSpot>) -> Plan {
        let object =
            |image: &Arc<Image>| Object { name: image.name.clone(), sha256: image.sha256.clone() };
        Plan {
            format: Plan::FORMAT,
            objects: self.images.iter().map(object).collect(),
            hot_spots,
            ..Plan::default()
        }
    }

    /// Runs the workload with `candidates` armed. Those that are never outermost are left out,
    /// and those that are too small lose their touches. Any `users` are filled in.
    fn visit(
        &self,
        candidates: Vec<Candidate>,
        users: &mut Option<PageUsers>,
    ) -> Result<Vec<(Candidate, Visits)>, Error> {
        let mut kernel = self.session.kernel(&self.settings, self.session.extra_pass())?;
        kernel.set_interest(self.session.interest());
        kernel.set_plan(
            &self.plan_of(candidates.iter().map(|candidate| candidate.hot_spot.clone()).collect()),
        );
        let mut profiler =
            AccessProfiler::install(kernel.machine(), candidates.len(), self.takes_samples);
        profiler.users = users.take();
        kernel.add_policy(Box::new(profiler));
        self.session.run_kernel(&mut kernel)?;
        let mut profiler =
            kernel.policy::<AccessProfiler>().map(std::mem::take).unwrap_or_default();
        *users = profiler.users.take();
        let small =
            |visits: &&mut Visits| visits.instructions < profiler.instructions / SMALLEST_SHARE;
        profiler.visits.iter_mut().filter(small).for_each(|visits| {
            visits.negligible = true;
            visits.touches.clear();
            visits.samples = Default::default();
        });
        Ok(candidates
            .into_iter()
            .zip(profiler.visits)
            .filter(|(_, visits)| visits.entered)
            .collect())
    }

    /// All that the mechanisms of `designs` can use.
    pub fn plan(&self, designs: &[Design]) -> Result<Plan, Error> {
        let seeks_hot_spots = designs.iter().any(Design::takes_hot_spots);
        let mut plan =
            self.plan_of(if seeks_hot_spots { self.hot_spots(designs)? } else { Vec::new() });
        if designs.iter().any(Design::takes_sharing) {
            plan.sharing.clone_from(&self.sharing);
        }
        if designs.iter().any(Design::takes_switch_points) {
            plan.switch_points.clone_from(&self.switch_points);
        }
        Ok(plan)
    }

    /// The hot-spots among that, with their parts.
    fn hot_spots(&self, designs: &[Design]) -> Result<Vec<HotSpot>, Error> {
        let machine = |design: &Design| {
            let settings = design.settings()?;
            Ok((Config::new(&settings, self.xlen).map_err(Error::new)?, settings))
        };
        let machines: Vec<_> = designs.iter().map(machine).collect::<Result<_, Error>>()?;
        let symbols: Vec<_> = self.images.iter().map(|image| Symbols::new(&image.bytes)).collect();
        let (mut found, mut armed, mut profiles) = (self.found.clone(), self.flow.candidates(), 1);
        loop {
            let mut hot_spots: Vec<_> = found
                .iter()
                .map(|(candidate, visits)| named(candidate, visits, &symbols))
                .collect();
            for (design, (config, settings)) in designs.iter().zip(&machines) {
                let pricer = Pricer::new(self.session.prices(), config, settings);
                let visits = found.iter().map(|(_, visits)| visits).collect();
                let evidence = Evidence { visits, symbols: &symbols, pricer: &pricer };
                design
                    .planners()
                    .try_for_each(|planner| planner.plan(&evidence, &mut hot_spots))?;
            }
            let is_used =
                |hot_spot: &HotSpot| designs.iter().any(|design| design.uses_hot_spot(hot_spot));
            let is_large = |(_, visits): &(Candidate, Visits)| !visits.negligible;
            let may_hide = found
                .iter()
                .zip(&hot_spots)
                .any(|(found, hot_spot)| is_large(found) && !is_used(hot_spot));
            let mut used = hot_spots.iter().map(is_used);
            let (kept, dropped): (Vec<_>, Vec<_>) = found
                .into_iter()
                .map(|(candidate, _)| candidate)
                .partition(|_| used.next() == Some(true));
            armed.retain(|candidate| {
                dropped.iter().all(|other| other.hot_spot != candidate.hot_spot)
            });
            if may_hide && profiles + 1 < MOST_PROFILES {
                (found, profiles) = (self.visit(armed.clone(), &mut None)?, profiles + 1);
                continue;
            }
            if profiles == MOST_PROFILES || !self.flow.nests(&dropped, &kept) {
                hot_spots.retain(is_used);
                for (hot_spot, candidate) in hot_spots.iter_mut().zip(&kept) {
                    hot_spot.exits = self.flow.safe_exits(candidate, &kept);
                }
                return Ok(hot_spots);
            }
            (found, profiles) = (self.visit(kept, &mut None)?, profiles + 1);
        }
    }
}

fn named(candidate: &Candidate, visits: &Visits, symbols: &[Symbols]) -> HotSpot {
    let entry = candidate.hot_spot.entries[0];
    let function =
        symbols.get(entry.object as usize).and_then(|symbols| symbols.function(entry.address));
    let name = format!(
        "{} {}: {} instructions in {} visits",
        if candidate.recursive { "recursion" } else { "loop" },
        function.map_or(format!("at {entry}"), |function| format!("in {function}")),
        visits.instructions,
        visits.entries,
    );
    HotSpot { name, ..candidate.hot_spot.clone() }
}
