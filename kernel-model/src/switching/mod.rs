//! What a context switch saves, and when it happens.
//!
//! The plain switch saves every register at once. The two of Zhou, "Cross-Layer Customization
//! Platform for Low-Power and Real-Time Embedded Applications", chapter 4, hold a preemption back
//! until the thread comes to a place where few are live, and keep only those: in memory (CCS), or
//! in spare pages of the register file (RMCS).

mod deferral;
mod pool;
mod saving;

use frugal_emu::Job;
use frugal_emu::checker::LiveSets;
use frugal_emu::counters::Counters;
use frugal_emu::energy::{Part, Pricer};
use frugal_emu::settings::{Setting, Settings};

use crate::Kernel;
use crate::cost::site;
use crate::image::Image;
use crate::plan::{Plan, SwitchPoint};
use deferral::Comparators;
use pool::Pools;

/// The figure of the longest wait for a switch point, in cycles.
pub const WORST_WAIT: &str = "switch.worst_wait";
/// The figure of the longest response to a preemption, in cycles.
pub const WORST_RESPONSE: &str = "switch.worst_response";

/// Instructions for which the checker watches registers that were only zeroed.
const GLANCE: u64 = 1000;

/// The settings of both mechanisms.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "switch.points" = "8", Count(1, 64), "Switch registers of a core, each with its comparator";
    "switch.blocks" = "false", Flag, "A preemption that arrives inside a point's block is taken at once";
    "switch.limit" = "0", Count(0, 100_000), "Cycles that a preemption may wait; 0 is as many as the best point would save";
    "switch.poison" = "off", Choice(&["off", "resume", "always"]),
        "Dead registers get garbage, in place of zeros: when a thread resumes, or before every instruction";
    "switch.watch" = "0", Count(0, 1_000_000_000),
        "Instructions after a switch for which the checker watches dead registers; 0 is 1000, or with garbage until they are written";
};

/// The settings of the pool.
pub const POOL_SETTINGS: &[Setting] = frugal_emu::settings! {
    "mapped-switch.page" = "4", Choice(&["1", "2", "4", "8", "16"]), "Registers in a page";
    "mapped-switch.pool" = "100", Count(0, 1600), "A core's spare registers, in percent of its 64";
    "safeguard.spill" = "true", Flag, "A thread that moves to another core has its pages saved by the old one";
};

frugal_emu::counters! {
    /// The counters of both mechanisms.
    Event {
        Matched = "switch.matches", "Preemptions taken at a switch point or in its block";
        Limit = "switch.limits", "Those that waited until the limit, and saved everything";
        Trapped = "switch.traps", "Those taken in a system call or a fault, which saved everything";
        Unarmed = "switch.unarmed", "Those of a thread with no switch point, which did not wait";
        Wait = "switch.wait_cycles", "Cycles for which preemptions were held back";
        Comparison = "switch.comparisons", "Comparisons of the pc with a switch register",
            |p| [(Part::Kernel, p.compare(8 * p.config().xlen.bytes() as u32))];
        Cleared = "switch.registers_cleared", "Dead registers zeroed, so that no thread sees another's values",
            |p| [(Part::Kernel, p.sram(32, 64).energy("write_pj"))];
    }
}

frugal_emu::counters! {
    /// The counters of the pool.
    PoolEvent {
        Remap = "mapped-switch.remaps", "Writes of a core's mapped page numbers";
        Spill = "mapped-switch.pages_spilled", "Pages saved because their thread moved to another core";
        Mapped = "mapped-switch.instructions", "Instructions whose three register numbers went through the mapping",
            |p| [(Part::Core, p.compare(3 * pool::PAGE_NUMBER_BITS))];
    }
}

/// What a core's pool leaks.
pub fn pool_leakage_mw(pricer: &Pricer) -> f64 {
    match pool::spare_registers(pricer.settings()) {
        0 => 0.0,
        registers => pricer.sram(registers, 64).leakage_mw(),
    }
}

/// Finds what is live at each instruction of a file.
pub type Analysis = fn(&Image) -> LiveSets;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Poison {
    Off,
    Resume,
    Always,
}

/// Either mechanism.
struct Live {
    points: Vec<SwitchPoint>,
    most_points: usize,
    takes_blocks: bool,
    limit: u64,
    poison: Poison,
    watch: u64,
    counters: Counters<Event>,
    cores: Vec<Comparators>,
    pools: Option<Pools>,
    analysis: Analysis,
    /// By object, whether the machine has what is live in it.
    analysed: Vec<bool>,
}

#[derive(Default)]
pub(crate) struct Switching {
    live: Option<Live>,
    /// The longest wait and response, if any preemption has been counted.
    worst: Option<[u64; 2]>,
    /// How often the counts had been discarded by then.
    restarts: u64,
}

fn job(core: usize) -> Job {
    Job { core, name: site::SCHEDULER }
}

impl Kernel {
    /// Has preemptions wait for the switch points of `plan`, and keep only the live registers.
    pub fn switch_live_state(
        &mut self,
        settings: &Settings,
        plan: &Plan,
        is_mapped: bool,
        analysis: Analysis,
    ) {
        let machine = &mut self.chip.machine;
        self.switching.live = Some(Live {
            points: plan.switch_points.clone(),
            most_points: settings.number("switch.points") as usize,
            takes_blocks: settings.flag("switch.blocks"),
            limit: settings.number("switch.limit"),
            poison: match settings.word("switch.poison") {
                "resume" => Poison::Resume,
                "always" => Poison::Always,
                _ => Poison::Off,
            },
            watch: match settings.number("switch.watch") {
                0 if settings.word("switch.poison") == "off" => GLANCE,
                0 => u64::MAX,
                instructions => instructions,
            },
            counters: machine.register(),
            cores: vec![Comparators::default(); machine.config().cores],
            pools: is_mapped.then(|| Pools::new(machine, settings)),
            analysis,
            analysed: Vec::new(),
        });
    }

    pub(crate) fn analyse_new_images(&mut self) {
        let Some(live) = self.switching.live.as_mut().filter(|it| it.poison == Poison::Always)
        else {
            return;
        };
        live.analysed.resize(self.images.numbered.len(), false);
        for (object, (_, image)) in self.images.numbered.iter().enumerate() {
            if let Some(image) = image
                && !std::mem::replace(&mut live.analysed[object], true)
            {
                self.chip.machine.poison_everywhere(object as u32, (live.analysis)(image));
            }
        }
    }

    fn note_response(&mut self, wait: u64, response: u64) {
        let (switching, machine) = (&mut self.switching, &self.chip.machine);
        if std::mem::replace(&mut switching.restarts, machine.restarts()) != machine.restarts() {
            switching.worst = None;
        }
        if machine.is_counting() {
            let worst = switching.worst.get_or_insert_default();
            *worst = [worst[0].max(wait), worst[1].max(response)];
        }
    }

    pub(crate) fn switch_figures(&self) -> impl Iterator<Item = (String, u64)> + use<> {
        let worst = self
            .switching
            .worst
            .filter(|_| self.switching.restarts == self.chip.machine.restarts());
        [WORST_WAIT, WORST_RESPONSE].map(str::to_owned).into_iter().zip(worst.into_iter().flatten())
    }
}
