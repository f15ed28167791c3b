//! A timeline in Chrome's Trace Event Format, which Perfetto opens. Each result is a process, and
//! each core a thread.

use std::collections::BTreeMap;
use std::io::{self, Write};

use frugal_emu::energy::Part;
use serde_json::{Value, json};

use super::label;
use crate::RunResult;
use crate::report::subject;
use crate::result::Collection;

struct Process<'a> {
    result: &'a RunResult,
    pid: usize,
    events: Vec<Value>,
}

impl Process<'_> {
    fn microseconds(&self, cycle: u64) -> f64 {
        self.result.nanoseconds(cycle) / 1000.0
    }

    /// Perfetto takes an id to be unique among all processes and threads.
    fn tid(&self, core: usize) -> usize {
        self.pid.saturating_add(core).saturating_add(1)
    }

    fn add(&mut self, phase: &str, name: &str, cycle: u64, mut rest: Value) {
        (rest["ph"], rest["name"]) = (phase.into(), name.into());
        (rest["pid"], rest["ts"]) = (self.pid.into(), self.microseconds(cycle).into());
        self.events.push(rest);
    }

    /// A counter keeps its value until the next, so each ends with a zero.
    fn counters(&mut self) {
        let (timeline, stretches) = (&self.result.timeline, self.result.stretches());
        let mut track = |name: &str, series: &str, value: &dyn Fn(usize) -> f64| {
            let values = stretches.iter().enumerate().map(|(n, it)| (it.start, value(n)));
            for (cycle, value) in values.chain(stretches.last().map(|it| (it.end, 0.0))) {
                self.add("C", name, cycle, json!({ "args": { series: value } }));
            }
        };
        track("power, mW:", "total", &|n| stretches[n].milliwatts.iter().sum());
        for part in Part::ALL {
            track("power, mW:", part.name(), &|n| stretches[n].milliwatts[part as usize]);
        }
        let at = |column: &[u64], n: usize| column.get(n).map_or(0.0, |&count| count as f64);
        for ((cache, lookups), bits) in timeline.tag_lookups.iter().zip(timeline.tag_bits.values())
        {
            track("mean tag bits:", cache, &|n| at(bits, n) / at(lookups, n).max(1.0));
        }
        for (kind, counts) in &timeline.events {
            track("events:", kind, &|n| at(counts, n));
        }
    }

    /// Threads and hot-spots are slices, and the other milestones instants.
    fn cores(&mut self) {
        let timeline = &self.result.timeline;
        // Nothing is known of what followed the last milestone that was kept.
        let cut = timeline.milestones.last().filter(|_| timeline.milestones_left_out > 0);
        let end = cut.map(|it| it.cycle).or(timeline.ends.last().copied()).unwrap_or(0);
        // For each core, its slices that are open and its time.
        let mut cores: BTreeMap<usize, (usize, u64)> = BTreeMap::new();
        for milestone in &timeline.milestones {
            let (tid, cycle) = (self.tid(milestone.core), milestone.cycle);
            let (open, now) = cores.entry(milestone.core).or_insert_with(|| {
                let args = json!({ "name": format!("core {}", milestone.core) });
                self.add("M", "thread_name", 0, json!({ "tid": tid, "args": args }));
                (0, 0)
            });
            *now = cycle;
            let (depth, begins) = match milestone.event.as_str() {
                "switch" => (0, true),
                "idle" => (0, false),
                "hot-spot-entered" => (1, true),
                "hot-spot-left" => (1, false),
                event => {
                    let name = format!("{event}: {}", milestone.subject);
                    self.add("i", &name, cycle, json!({ "tid": tid, "s": "t" }));
                    continue;
                }
            };
            (depth..*open).for_each(|_| self.add("E", "", cycle, json!({ "tid": tid })));
            *open = depth.min(*open) + usize::from(begins);
            if begins {
                self.add("B", &milestone.subject, cycle, json!({ "tid": tid }));
            }
        }
        for (core, (open, now)) in cores {
            (0..open)
                .for_each(|_| self.add("E", "", end.max(now), json!({ "tid": self.tid(core) })));
        }
        if cut.is_some() {
            let name = format!("{} later milestones were not kept", timeline.milestones_left_out);
            self.add("i", &name, end, json!({ "tid": self.tid(0), "s": "p" }));
        }
    }
}

pub(crate) fn write(all: &Collection, to: &mut dyn Write) -> io::Result<()> {
    write!(to, "{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[")?;
    let mut separator = "";
    for (number, result) in (1..).zip(&all.results) {
        let mut process = Process { result, pid: 100 * number, events: Vec::new() };
        let name = format!("{}: {}", label(result), subject(result));
        process.add("M", "process_name", 0, json!({ "args": { "name": name } }));
        process.counters();
        process.cores();
        for event in process.events {
            write!(to, "{}\n{event}", std::mem::replace(&mut separator, ","))?;
        }
    }
    writeln!(to, "\n]}}")
}
