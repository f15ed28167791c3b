//! How a run is measured, for a machine that has no kernel model: the same lead-in, region of
//! interest and timeline.

use frugal_emu::Machine;
use frugal_emu::settings::Settings;
use frugal_emu::time::Cycles;

use crate::lead_in::LeadIn;
use crate::region_of_interest::{Interest, RegionOfInterest};
use crate::timeline::{Recorder, Timeline};

/// What is known of a run's time.
pub struct Gauge {
    lead_in: LeadIn,
    interest: RegionOfInterest,
    timeline: Recorder,
}

/// What it comes to.
pub struct Reading {
    /// The length of the region of interest.
    pub cycles: Cycles,
    /// Whether one narrowed the counts, and how often it was entered.
    pub entries: Option<u64>,
    /// The counts over time.
    pub timeline: Timeline,
    /// Why nothing was counted, if nothing was.
    pub unmeasured: Option<&'static str>,
}

impl Gauge {
    /// Nothing may have run yet.
    pub fn new(machine: &mut Machine, settings: &Settings, interest: Interest) -> Self {
        if settings.flag("heat.by_core") {
            machine.count_registers_by_core(0);
        }
        let lead_in = LeadIn::new(settings);
        lead_in.begin(machine);
        let interest = RegionOfInterest::new(interest, machine);
        Self { lead_in, interest, timeline: Recorder::default() }
    }

    /// `core` is about to run. Returns how many instructions it may.
    pub fn allow(&mut self, machine: &mut Machine, core: usize) -> u64 {
        self.lead_in.advance(machine, &mut self.interest, core);
        self.lead_in.left()
    }

    /// It has run so many.
    pub fn retire(&mut self, instructions: u64) {
        self.lead_in.retire(instructions);
    }

    /// It has passed a mark of `frugal.h`.
    pub fn mark(&mut self, machine: &mut Machine, core: usize, mark: i32) {
        self.interest.mark(machine, core, mark);
    }

    /// Adds a [`Milestone`](crate::timeline::Milestone).
    pub fn note(&mut self, machine: &Machine, core: usize, event: &str, subject: &str) {
        self.timeline.mark(machine, core, event, subject.to_owned());
    }

    /// For how long counts have been kept so far.
    pub fn counted_cycles(&self, machine: &Machine) -> Cycles {
        self.interest.cycles(machine.latest().cycles)
    }

    /// Ends a stretch of the timeline, if one is due by `now`.
    pub fn sample_if_due(&mut self, machine: &mut Machine, now: Cycles) {
        if machine.config().models && self.timeline.is_due(machine, now) {
            self.timeline.sample(machine, &self.interest);
        }
    }

    /// Ends the run.
    pub fn finish(&mut self, machine: &mut Machine) -> Reading {
        read(machine, &self.lead_in, &self.interest, &mut self.timeline)
    }
}

/// The same, for parts that are kept apart.
pub(crate) fn read(
    machine: &mut Machine,
    lead_in: &LeadIn,
    interest: &RegionOfInterest,
    recorder: &mut Recorder,
) -> Reading {
    let unmeasured = lead_in.end(machine);
    let measured = machine.config().models && unmeasured.is_none();
    Reading {
        cycles: interest.cycles(machine.latest().cycles) * u64::from(measured),
        entries: interest.entries,
        timeline: if measured { recorder.finish(machine, interest) } else { Timeline::default() },
        unmeasured,
    }
}
