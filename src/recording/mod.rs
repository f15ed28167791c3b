//! From a finished run to its result: counts get prices, and addresses get names.

mod contention;
mod naming;
mod stacks;

use std::sync::Arc;

use frugal_emu::Machine;
use frugal_emu::config::Config;
use frugal_emu::counters::Counter;
use frugal_emu::energy::Part;
use frugal_emu::privileged::Mode;
use frugal_emu::settings::Settings;
use frugal_emu::sites::{self, Location, OTHER_CODE, Place};
use frugal_kernel::image::Image;
use frugal_kernel::outcome::{Crash, Ending, Finding, Outcome, Sleeper};
use frugal_kernel::plan::Plan;

use crate::experiment::Counting;
use crate::pricing::{Parts, Tariff, energy_table, leaked};
use crate::result::registers::RegisterFile;
use crate::result::{
    FORMAT, LEAKAGE, ObjectRecord, PolicyRecord, ProgramRecord, Row, Table, by_mode,
};
use crate::{Design, Experiment, Program, RunResult, Site, Violation};
pub(crate) use naming::Names;

/// Exit statuses that are not the guest's.
pub(crate) const VIOLATION: u8 = 123;
pub(crate) const UNFINISHED: u8 = 124;
pub(crate) const SIGPIPE: u8 = 13;

/// A run that is over.
pub(crate) struct Recording<'a> {
    pub experiment: &'a Experiment,
    pub programs: &'a [Arc<Image>],
    pub terminals: [bool; 3],
    pub design: &'a Design,
    pub settings: &'a Settings,
    pub config: &'a Config,
    /// `None` if there was no kernel model.
    pub plan: Option<&'a Plan>,
    /// Then, for each of the outcome's images, the mode whose code it stands for.
    pub modes: &'a [Mode],
    pub tariff: &'a Tariff,
    pub outcome: &'a Outcome,
}

/// Each of `counters`, over `sites`.
fn sum(counters: &[Counter], sites: &[&sites::Site]) -> Vec<u64> {
    let mut counts = vec![0; counters.len()];
    for site in sites {
        counts.iter_mut().zip(counters).for_each(|(count, &counter)| *count += site.count(counter));
    }
    counts
}

/// The counts that are not zero, by name.
fn row(keys: &[&'static str], counts: &[u64]) -> Row<u64> {
    let counted = keys.iter().zip(counts).filter(|(_, count)| **count != 0);
    counted.map(|(&key, &count)| (key.into(), count)).collect()
}

impl Recording<'_> {
    pub fn result(&self, machine: &mut Machine) -> RunResult {
        let tag_widths = machine
            .tag_widths()
            .into_iter()
            .map(|(side, widths)| (side.name().into(), widths))
            .collect();
        let snoops_by_core = machine.snoops_by_core();
        let counted = machine.sites();
        let (counters, keys): (Vec<_>, Vec<_>) =
            counted.counters().map(|(counter, spec)| (counter, spec.name)).unzip();
        let totals_of = |counts: &[u64]| -> Table<u64> {
            keys.iter().zip(counts).map(|(&key, &count)| (key.into(), count)).collect()
        };
        let mut raw: Vec<_> = counted.iter().collect();
        // A guest's own kernel may run different programs at one address.
        let identity =
            |site: &sites::Site| (site.place, site.encoding * u32::from(self.plan.is_none()));
        raw.sort_by_key(|site| (identity(site), site.chain));
        let names = Names::new(&self.outcome.images, &raw, self.config.xlen);
        let totals: Vec<_> = counters.iter().map(|&counter| counted.total(counter)).collect();
        // An instruction has a site of the machine's for each chain of calls that it ran under.
        let groups: Vec<_> = raw.chunk_by(|a, b| identity(a) == identity(b)).collect();
        let mut sites = names.sites(&groups.iter().map(|group| group[0].place).collect::<Vec<_>>());
        for (site, group) in sites.iter_mut().zip(&groups) {
            let counts = sum(&counters, group);
            site.executed = group.iter().map(|raw| raw.executed).sum();
            site.encoding = group[0].encoding;
            if let Place::Code(Location { object: Some(object), .. }) = group[0].place {
                site.mode = self.modes.get(object as usize).map_or("", |mode| mode.name()).into();
            }
            site.counters = row(&keys, &counts);
            site.energy_pj = energy_table(self.tariff.apply(&counts), false);
        }
        let stacks = self.config.stacks.then(|| stacks::stacks(&names, counted, &sites, &groups));
        let registers = RegisterFile::all(counted, &self.outcome.timeline, self.settings);
        let chains_overflowed = counted.chains.overflowed;

        let (mut energy, mut leakage) = (self.tariff.apply(&totals), Parts::default());
        leakage[Part::Leakage as usize] =
            leaked(self.tariff.leakage_mw, self.config.frequency_mhz, self.outcome.cycles.0);
        energy[Part::Leakage as usize] += leakage[Part::Leakage as usize];
        if self.config.models {
            sites.push(Site {
                function: LEAKAGE.to_owned(),
                energy_pj: energy_table(leakage, false),
                ..Site::default()
            });
        }

        let outcome = self.outcome;
        let own_counters: Table<u64> = outcome
            .policy_counters
            .iter()
            .map(|(name, &count)| (name.clone().into(), count))
            .collect();
        if !own_counters.is_empty() {
            sites.push(Site {
                function: "[policy]".to_owned(),
                counters: own_counters.clone().into(),
                ..Site::default()
            });
        }
        let (ending, unfinished) = match outcome.ending {
            Ending::Finished => ("finished", None),
            Ending::Limit => ("limit", Some(UNFINISHED)),
            Ending::Interrupted(signal) => ("interrupted", Some(signal.saturating_add(128))),
            Ending::Deadlock(_) | Ending::Stuck(_) => ("deadlock", Some(UNFINISHED)),
        };
        let failed =
            outcome.exits.iter().find_map(|exit| exit.status.filter(|&status| status != 0));
        let object = |image: &Arc<Image>| ObjectRecord {
            name: image.name.clone(),
            sha256: image.sha256.clone(),
        };
        let mut warnings =
            self.warnings(&totals_of(&totals), raw.iter().any(|site| site.place == OTHER_CODE));
        if chains_overflowed {
            warnings.push(
                "there were very many chains of calls, and the later ones are cut short".to_owned(),
            );
        }
        let (contended, forgotten) = machine.contended_lines();
        if forgotten > 0 {
            warnings.push(format!("cores fought over very many lines, and {forgotten} of the quieter ones were forgotten"));
        }
        RunResult {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            design: self.design.name(),
            status: (outcome.violations > 0)
                .then_some(VIOLATION)
                .or(unfinished)
                .or(failed)
                .unwrap_or(0),
            ending: ending.to_owned(),
            instructions: sites.iter().map(|site| site.executed).sum(),
            cycles: outcome.cycles.0,
            counters: totals_of(&totals).into_iter().chain(own_counters).collect(),
            energy_pj: energy_table(energy, true),
            violations: outcome.findings.iter().map(|finding| violation(&names, finding)).collect(),
            violation_count: (self.config.checker && self.config.models)
                .then_some(outcome.violations),
            problems: self.problems(&names),
            warnings,
            xlen: self.config.xlen,
            programs: self
                .experiment
                .programs
                .iter()
                .enumerate()
                .map(|(n, program)| self.program(n, program))
                .collect(),
            objects: outcome.images.iter().flatten().map(object).collect(),
            terminals: self.terminals,
            max_instructions: self.experiment.max_instructions,
            region_of_interest: outcome.interest_entries.map(|_| match &self.experiment.counting {
                Counting::Function(name) => name.clone(),
                _ => "[marks]".to_owned(),
            }),
            mechanisms: self.design.mechanisms.iter().map(ToString::to_string).collect(),
            config: self
                .settings
                .values()
                .filter(|(key, _)| self.design.uses(key))
                .map(|(key, value)| (key.into(), value.clone()))
                .collect(),
            prices: self.tariff.record(),
            plan: self.plan.filter(|_| self.design.takes_plan()).cloned(),
            policy: self
                .design
                .policy
                .clone()
                .map(|it| PolicyRecord { name: it.name, source: it.source }),
            mask_changes: outcome.mask_changes.clone(),
            tag_widths,
            figures: outcome.figures.clone(),
            peak_memory: outcome.peak_memory,
            shared_regions: outcome.shared_regions.clone(),
            snoops_by_core,
            contended_lines: contention::contended_lines(&names, &contended),
            point: Vec::new(),
            boot: None,
            modes: by_mode(&sites),
            registers,
            mesh: machine.mesh_use().filter(|_| self.config.models),
            timeline: outcome.timeline.clone(),
            stacks,
            sites,
        }
    }

    fn program(&self, number: usize, program: &Program) -> ProgramRecord {
        let texts = |texts: &[std::ffi::OsString]| {
            texts.iter().map(|text| text.to_string_lossy().into_owned()).collect()
        };
        ProgramRecord {
            name: self.programs[number].name.clone(),
            sha256: self.programs[number].sha256.clone(),
            arguments: texts(&program.arguments),
            environment: texts(&program.environment),
            status: self.outcome.exits[number].status,
        }
    }

    fn problems(&self, names: &Names) -> Vec<String> {
        // A reader that has seen enough is no one's problem.
        let crashes = self.outcome.exits.iter().zip(self.programs).filter_map(|(exit, image)| {
            exit.crash
                .as_ref()
                .filter(|crash| crash.signal != "SIGPIPE")
                .map(|found| crash(names, &image.name, found))
        });
        let mut problems: Vec<_> = crashes.collect();
        match &self.outcome.ending {
            Ending::Finished => {}
            Ending::Limit => {
                let most = self.experiment.max_instructions.unwrap_or(u64::MAX);
                problems.push(format!("stopped at the limit of {most} instructions"));
            }
            Ending::Stuck(why) => problems.extend(why.lines().map(str::to_owned)),
            Ending::Interrupted(SIGPIPE) => {}
            Ending::Interrupted(signal) => problems.push(format!("interrupted by signal {signal}")),
            Ending::Deadlock(sleepers) => {
                problems.extend(sleepers.iter().map(|found| sleeper(names, found)))
            }
        }
        problems
    }

    fn warnings(&self, counters: &Table<u64>, code_overflowed: bool) -> Vec<String> {
        let mut warnings = [&self.tariff.warnings[..], &self.outcome.warnings].concat();
        if let (Counting::Function(name), Some(0)) =
            (&self.experiment.counting, self.outcome.interest_entries)
        {
            warnings.push(format!(
                "`{name}` was never called, so nothing was counted; it may have been inlined"
            ));
        }
        for choice in &self.design.mechanisms {
            let Some(planner) = choice.mechanism.planner() else { continue };
            let is_idle = planner
                .activity()
                .iter()
                .all(|&counter| counters.get(counter).is_none_or(|&n| n == 0));
            let Some(plan) = self.plan else {
                warnings.extend(
                    is_idle
                        .then(|| format!("`{choice}` did nothing: the guest never put it to use")),
                );
                continue;
            };
            if !plan.hot_spots.iter().any(|hot_spot| planner.uses(hot_spot)) {
                warnings.push(format!(
                    "the plan has no hot-spot for `{choice}`, so it has nothing to do"
                ));
            } else if self.design.policy.is_none() && is_idle {
                warnings.push(format!(
                    "`{choice}` did nothing: the plan's hot-spots do not fit this run, or it ended before them"
                ));
            }
        }
        let counted = |name: &str| counters.get(name).copied().unwrap_or(0);
        if self.design.takes_switch_points() && counted("kernel.preemptions") == 0 {
            warnings.push(
                "no thread was preempted; use fewer cores, or --set kernel.periodic=true"
                    .to_owned(),
            );
        } else if self.design.takes_switch_points() && counted("switch.matches") == 0 {
            warnings.push("no preemption came to a switch point".to_owned());
        }
        let planned = self.plan.iter().flat_map(|plan| &plan.objects);
        for (object, _) in planned.zip(&self.outcome.images).filter(|(_, image)| image.is_none()) {
            warnings.push(format!(
                "the plan's {} was never loaded; if it has changed, make the plan again",
                object.name
            ));
        }
        if self.design.policy.is_some() && counters.get("tag-allocator.picks") == Some(&0) {
            warnings.push("no frame was picked; `event.sets` is empty without a tag mechanism, as in --with dynamic-tags+FILE".to_owned());
        }
        if self.config.contention && !self.config.models {
            warnings.push("--contention needs the models, which --fast turns off".to_owned());
        }
        if code_overflowed {
            warnings.push(
                "the guest generated code at very many addresses; the later ones share one site"
                    .to_owned(),
            );
        }
        let shown: u64 = self.outcome.findings.iter().map(|finding| finding.times).sum();
        if shown < self.outcome.violations {
            warnings.push(format!(
                "{} more violations, at other instructions, are not listed",
                self.outcome.violations - shown
            ));
        }
        warnings
    }
}

pub(crate) fn violation(names: &Names, finding: &Finding) -> Violation {
    let found = &finding.violation;
    let Site { function, file, line, .. } = names.site(found.place);
    Violation {
        kind: found.kind.name().to_owned(),
        count: finding.times,
        core: found.core,
        pc: found.pc.0,
        function,
        file,
        line,
        address: found.address.0,
        detail: found.detail.clone(),
        history: finding.history.clone(),
        cause: finding.cause.clone(),
    }
}

fn crash(names: &Names, program: &str, crash: &Crash) -> String {
    let cause = if crash.cause.is_empty() { String::new() } else { format!(": {}", crash.cause) };
    format!("{program} was killed by {} at {}{cause}", crash.signal, names.spot(&crash.at))
}

pub(crate) fn sleeper(names: &Names, sleeper: &Sleeper) -> String {
    let variable = sleeper.word.and_then(|word| names.variable(word));
    let variable = variable.map_or(String::new(), |variable| format!(" ({variable})"));
    format!(
        "deadlock: thread {} waits for {}{variable} at {}",
        sleeper.thread,
        sleeper.waits_for,
        names.spot(&sleeper.at)
    )
}
