//! A run over time, in a bounded number of stretches.

use std::collections::BTreeMap;
use std::mem::{Discriminant, discriminant};

use frugal_emu::Machine;
use frugal_emu::cache::Side;
use frugal_emu::register_file::{CoreAccesses, FIRST_SPARE, place_name};
use frugal_emu::time::Cycles;
use serde::{Deserialize, Serialize};

use crate::event::Event;
use crate::region_of_interest::RegionOfInterest;

const MOST_STRETCHES: usize = 256;
/// A stretch lasts at least this many cycles, and ends only between two turns.
const SHORTEST: u64 = 10_000;
const MOST_MILESTONES: usize = 5000;

/// A number for each stretch, by name.
pub type Columns = BTreeMap<String, Vec<u64>>;

/// What was counted in each stretch of a run. Times are in cycles since the machine started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeline {
    /// When the first stretch begins.
    pub start: u64,
    /// When each ends, and the next begins. Their lengths differ.
    pub ends: Vec<u64>,
    /// How long the region of interest was open in each.
    pub counted_cycles: Vec<u64>,
    /// The counters that are not zero throughout.
    pub counters: Columns,
    /// For `l1i` and `l1d`, the lookups.
    pub tag_lookups: Columns,
    /// The tag bits that those compared, together.
    pub tag_bits: Columns,
    /// Reads and writes together, by register.
    pub register_accesses: Columns,
    /// The same for each core's own registers, if those are counted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub register_accesses_by_core: Vec<Columns>,
    /// The kernel's events, by kind.
    pub events: Columns,
    /// The first of the events that say what runs where.
    pub milestones: Vec<Milestone>,
    /// How many more of those there were.
    pub milestones_left_out: u64,
}

/// Something that happened on a core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Milestone {
    /// The core's time.
    pub cycle: u64,
    /// The core.
    pub core: usize,
    /// `switch`, `idle`, `hot-spot-entered`, `hot-spot-left`, `exec`, `fork`, `exit`,
    /// `thread-started`, `thread-ended`, `library-loaded`, `library-unloaded` or `violation`.
    pub event: String,
    /// What it concerns, in words: `thread 101`, a hot-spot, a file, or a kind of violation.
    pub subject: String,
}

/// Everything counted from the start until `end`.
struct Sample {
    end: u64,
    counted_cycles: u64,
    counters: Vec<u64>,
    /// By side, the lookups and their bits.
    tags: [[u64; 2]; 2],
    registers: [u64; 64],
    by_core: Vec<Vec<u64>>,
    events: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Recorder {
    /// The plan's hot-spots.
    pub hot_spots: Vec<String>,
    samples: Vec<Sample>,
    /// The least length of a stretch, once there have been too many.
    spacing: u64,
    due: u64,
    /// How often the machine's counts had been discarded when this began.
    restarts: u64,
    /// The kernel model's events, or else the traps that a guest's own kernel takes.
    kinds: Vec<(Option<Discriminant<Event>>, String)>,
    events: Vec<u64>,
    milestones: Vec<Milestone>,
    left_out: u64,
    /// By core, the milestones that began what it is doing now.
    states: BTreeMap<usize, Vec<Milestone>>,
}

impl Recorder {
    /// A timeline starts again with the counts.
    fn follow_restart(&mut self, machine: &Machine) {
        if std::mem::replace(&mut self.restarts, machine.restarts()) != machine.restarts() {
            self.samples.clear();
            self.events.fill(0);
            self.milestones = self.states.values().flatten().cloned().collect();
            (self.spacing, self.due, self.left_out) = (0, 0, 0);
        }
    }

    fn add_kind(&mut self, kind: Option<Discriminant<Event>>, name: String) -> usize {
        self.kinds.push((kind, name));
        self.events.push(0);
        self.kinds.len() - 1
    }

    pub fn note(&mut self, machine: &Machine, core: usize, event: &Event) {
        self.follow_restart(machine);
        let known = self.kinds.iter().position(|(kind, _)| *kind == Some(discriminant(event)));
        let index = known.unwrap_or_else(|| {
            let name = serde_json::json!(event)["event"].as_str().unwrap_or_default().to_owned();
            self.add_kind(Some(discriminant(event)), name)
        });
        self.events[index] += 1;
        let hot_spot = |index: usize| self.hot_spots.get(index).cloned().unwrap_or_default();
        let (subject, within) = match *event {
            Event::Switch { to, hot_spot: within } => {
                (format!("thread {}", to.thread), within.map(hot_spot))
            }
            Event::HotSpotEntered { hot_spot: index, .. }
            | Event::HotSpotLeft { hot_spot: index, .. } => (hot_spot(index), None),
            Event::ThreadStarted { thread, .. } | Event::ThreadEnded { thread } => {
                (format!("thread {thread}"), None)
            }
            Event::Fork { child: process, .. } | Event::Exit { process, .. } => {
                (format!("process {process}"), None)
            }
            Event::Exec { program: ref name, .. }
            | Event::LibraryLoaded { ref name, .. }
            | Event::LibraryUnloaded { ref name, .. } => (name.clone(), None),
            _ => return,
        };
        self.mark(machine, core, &self.kinds[index].1.clone(), subject);
        if let Some(name) = within {
            self.mark(machine, core, "hot-spot-entered", name);
        }
    }

    /// Adds a [`Milestone`].
    pub fn mark(&mut self, machine: &Machine, core: usize, event: &str, subject: String) {
        self.follow_restart(machine);
        let cycle = machine.clock(core).now.cycles.0;
        let milestone = Milestone { cycle, core, event: event.to_owned(), subject };
        let state = self.states.entry(core).or_default();
        match event {
            "switch" => *state = vec![milestone.clone()],
            "idle" => state.clear(),
            "hot-spot-entered" => state.push(milestone.clone()),
            "hot-spot-left" => state.truncate(1),
            _ => {}
        }
        match self.milestones.len() < MOST_MILESTONES {
            true => self.milestones.push(milestone),
            false => self.left_out += 1,
        }
    }

    /// Whether a stretch should end, now that a core has come so far.
    pub fn is_due(&mut self, machine: &Machine, now: Cycles) -> bool {
        self.follow_restart(machine);
        now.0 >= self.due
    }

    /// Ends a stretch.
    pub fn sample(&mut self, machine: &mut Machine, interest: &RegionOfInterest) {
        self.follow_restart(machine);
        let (start, end) = (interest.origin.0, machine.latest().cycles.0);
        for (cause, times) in machine.take_traps() {
            let name = cause.to_string().replace(' ', "-");
            let index = self.kinds.iter().position(|(_, known)| *known == name);
            let index = index.unwrap_or_else(|| self.add_kind(None, name));
            self.events[index] += times;
        }
        let mut tags = [[0; 2]; 2];
        for (side, widths) in machine.tag_widths() {
            let bits = widths.iter().map(|(&bits, &lookups)| u64::from(bits) * lookups);
            tags[side as usize] = [widths.values().sum(), bits.sum()];
        }
        let sites = machine.sites();
        let counters = sites.counters().map(|(counter, _)| sites.total(counter)).collect();
        let registers = sites.registers().totals();
        let by_core = sites.registers_by_core().iter().map(CoreAccesses::totals).collect();
        if self.samples.len() == MOST_STRETCHES {
            self.spacing = end.saturating_sub(start) / (MOST_STRETCHES as u64 / 2);
            let (mut last, least) = (start, self.spacing - self.spacing / 4);
            // A long sleep keeps both its borders.
            let following = self.samples[1..].iter().map(|sample| sample.end).chain([end]);
            let mut following = following.collect::<Vec<_>>().into_iter();
            self.samples.retain(|sample| {
                let is_before_gap =
                    following.next().is_some_and(|next| next - sample.end > 2 * self.spacing);
                let keep = is_before_gap || sample.end >= last.saturating_add(least);
                last = if keep { sample.end } else { last };
                keep
            });
        }
        // A stretch that would be a sliver goes with the one before it.
        self.samples.pop_if(|last| end < last.end.saturating_add(SHORTEST / 2));
        if end > start {
            let (counted_cycles, events) = (interest.cycles(Cycles(end)).0, self.events.clone());
            self.samples.push(Sample {
                end,
                counted_cycles,
                counters,
                tags,
                registers,
                by_core,
                events,
            });
        }
        self.due = end.saturating_add(self.spacing.max(SHORTEST));
    }

    /// Ends the last.
    pub fn finish(&mut self, machine: &mut Machine, interest: &RegionOfInterest) -> Timeline {
        self.sample(machine, interest);
        let start = interest.origin;
        // The region of interest can close on a core that is behind the one that dated a sample.
        let mut least = u64::MAX;
        for sample in self.samples.iter_mut().rev() {
            least = least.min(sample.counted_cycles);
            sample.counted_cycles = least;
        }
        let column = |total: &dyn Fn(&Sample) -> u64| -> Vec<u64> {
            let mut before = 0;
            let step = |sample| total(sample) - std::mem::replace(&mut before, total(sample));
            self.samples.iter().map(step).collect()
        };
        let columns = |names: Vec<&str>, total: &dyn Fn(&Sample, usize) -> u64| -> Columns {
            let all =
                (0..).zip(names).map(|(n, name)| (name.to_owned(), column(&|it| total(it, n))));
            all.filter(|(_, column)| column.iter().any(|&count| count > 0)).collect()
        };
        let (sides, sites) = (Side::ALL.map(Side::name), machine.sites());
        let kinds = self.kinds.iter().map(|(_, name)| name.as_str()).collect();
        let registers = |places: usize, total: &dyn Fn(&Sample, usize) -> u64| {
            let names: Vec<_> = (0..places).map(place_name).collect();
            columns(names.iter().map(String::as_str).collect(), total)
        };
        let of_core = |(core, own): (usize, &CoreAccesses)| {
            registers(own.reads.len(), &|it, n| it.by_core[core][n])
        };
        let dated = |it: &Milestone| Milestone { cycle: it.cycle.max(start.0), ..it.clone() };
        Timeline {
            start: start.0,
            ends: self.samples.iter().map(|sample| sample.end).collect(),
            counted_cycles: column(&|sample| sample.counted_cycles),
            counters: columns(sites.counters().map(|(_, spec)| spec.name).collect(), &|it, n| {
                it.counters[n]
            }),
            tag_lookups: columns(sides.into(), &|it, n| it.tags[n][0]),
            tag_bits: columns(sides.into(), &|it, n| it.tags[n][1]),
            register_accesses: registers(FIRST_SPARE, &|it, n| it.registers[n]),
            register_accesses_by_core: sites
                .registers_by_core()
                .iter()
                .enumerate()
                .map(of_core)
                .collect(),
            events: columns(kinds, &|it, n| it.events.get(n).copied().unwrap_or(0)),
            milestones: self.milestones.iter().map(dated).collect(),
            milestones_left_out: self.left_out,
        }
    }
}
