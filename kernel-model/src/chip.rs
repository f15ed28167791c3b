//! The hardware, and all who hear of what the kernel does to it.

use std::any::Any;
use std::collections::VecDeque;
use std::io::{self, Write};

use frugal_emu::settings::Settings;
use frugal_emu::{Job, Machine};
use serde::Serialize;

use crate::cost::{Costs, Meter, Work};
use crate::event::Event;
use crate::hooks::{Account, Decision, Hooks};
use crate::journal::Journal;
use crate::memory::Vm;
use crate::plan::Plan;
use crate::policies::dynamic_tags::DynamicTagsPolicy;
use crate::policies::tag_allocator::TagAllocator;
use crate::policy::{Os, Pin, Policy};
use crate::timeline::Recorder;

/// Where `--trace` goes.
#[derive(Default)]
pub(crate) struct Trace {
    pub sink: Option<Box<dyn Write>>,
    pub error: Option<io::Error>,
}

impl Trace {
    /// Writes one line of JSON, made only if there is a trace.
    pub fn write<T: Serialize>(
        &mut self,
        machine: &Machine,
        core: usize,
        what: impl FnOnce() -> T,
    ) {
        #[derive(Serialize)]
        struct Line<T> {
            tick: u64,
            core: usize,
            #[serde(flatten)]
            what: T,
        }
        let Some(sink) = &mut self.sink else { return };
        let (tick, what) = (machine.clock(core).now.ticks, what());
        let written = serde_json::to_writer(&mut *sink, &Line { tick, core, what });
        if let Err(error) = written.map_err(io::Error::from).and_then(|()| writeln!(sink)) {
            (self.sink, self.error) = (None, Some(error));
        }
    }
}

/// How many page events are kept, to explain violations.
const HISTORY: usize = 1 << 14;

pub(crate) struct Chip {
    pub machine: Machine,
    pub meter: Meter,
    pub policies: Vec<Box<dyn Policy>>,
    pub trace: Trace,
    pub journal: Journal,
    pub timeline: Recorder,
    /// What policies have asked for, to be done before a core runs again.
    pub pins: VecDeque<(Job, Pin)>,
    /// The latest page events, with their ticks and cores.
    pub history: VecDeque<(u64, usize, Event)>,
}

impl Chip {
    pub fn new(mut machine: Machine, settings: &Settings) -> Self {
        if settings.flag("heat.by_core") {
            machine.count_registers_by_core(0);
        }
        let meter = Meter { costs: Costs::new(settings), counters: machine.register() };
        Self {
            machine,
            meter,
            policies: Vec::new(),
            trace: Trace::default(),
            journal: Journal::default(),
            timeline: Recorder::default(),
            pins: VecDeque::new(),
            history: VecDeque::new(),
        }
    }

    /// The first policy that is a `P`.
    pub fn policy<P: Policy>(&mut self) -> Option<&mut P> {
        let mut policies = self.policies.iter_mut().map(|policy| policy.as_mut() as &mut dyn Any);
        policies.find_map(|policy| policy.downcast_mut())
    }

    /// Puts a user's algorithms in the place of the built-in ones, once the policies are there.
    pub fn hook(&mut self, vm: &mut Vm, hooks: Hooks) {
        if let Some(policy) = self.policy::<DynamicTagsPolicy>() {
            policy.hook = hooks.tag_mask;
        }
        if hooks.pick_frame.is_some() && self.policy::<TagAllocator>().is_none() {
            let allocator = TagAllocator::install(&mut self.machine, &Plan::default());
            // The first policy that picks a frame has its way.
            self.policies.insert(0, Box::new(allocator));
        }
        if let Some(policy) = self.policy::<TagAllocator>() {
            policy.hook = hooks.pick_frame;
        }
        vm.victim_hook = hooks.pick_victim;
    }

    /// Takes in what a hook did, and returns its decision.
    pub fn settle(&mut self, job: Job, account: Account, decision: Decision) -> Option<u64> {
        self.journal.settle(
            (&mut self.machine, self.meter, &mut self.trace),
            job,
            account,
            decision,
        )
    }

    pub fn charge(&mut self, job: Job, work: Work, times: u64) {
        self.meter.charge(&mut self.machine, job, work, times);
    }

    pub fn emit(&mut self, vm: &Vm, core: usize, event: Event) {
        self.trace.write(&self.machine, core, || &event);
        if self.machine.config().models {
            self.timeline.note(&self.machine, core, &event);
        }
        self.each_policy(vm, core, |policy, os| policy.on_event(&event, os));
        if event.placement().is_some() {
            if self.history.len() == HISTORY {
                self.history.pop_front();
            }
            self.history.push_back((self.machine.clock(core).now.ticks, core, event));
        }
    }

    pub fn each_policy(
        &mut self,
        vm: &Vm,
        core: usize,
        mut act: impl FnMut(&mut dyn Policy, &mut Os),
    ) {
        for policy in &mut self.policies {
            let name = policy.site();
            let mut os = Os {
                machine: &mut self.machine,
                job: Job { core, name },
                vm,
                meter: self.meter,
                trace: &mut self.trace,
                pins: &mut self.pins,
                journal: &mut self.journal,
            };
            act(policy.as_mut(), &mut os);
        }
    }
}
