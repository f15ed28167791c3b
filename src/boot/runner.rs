//! A booted machine's run: the cores take turns, and between them the host serves the devices.

use std::io::ErrorKind;
use std::time::Duration;

use frugal_emu::address::VirtAddr;
use frugal_emu::board::{Next, Power};
use frugal_emu::debugging::Halt;
use frugal_emu::privileged::Mode;
use frugal_emu::sites::{Location, Place};
use frugal_emu::{Machine, Trap};
use frugal_kernel::Pause;
use frugal_kernel::debugging::{Orders, Stop};
use frugal_kernel::gauge::Gauge;
use frugal_kernel::outcome::{Ending, Exit, Finding, Outcome};

use super::console::Console;
use super::debugging::thread_of;
use super::htif::Htif;
use super::naming::Namer;
use super::semihosting::Semihost;
use crate::recording::{Names, SIGPIPE};
use crate::report::{printable, whereabouts};

/// Turns between two pauses.
const STRIDE: u32 = 256;
/// Ticks between two offers of input to a guest that listens and does not sleep.
const OFFER_EVERY: u64 = 100_000;
/// RV32 stores the halves of `tohost` one by one. The high one is awaited for this many ticks.
const HALF_AWAITED: u64 = 64;
const MOST_WARNINGS: usize = 20;

pub(super) struct Runner<'a> {
    pub machine: Machine,
    pub gauge: Gauge,
    pub console: Console,
    semihost: Semihost,
    htif: Option<Htif>,
    /// The tick at which `tohost` is to be served.
    htif_due: Option<u64>,
    pub namer: &'a Namer<'a>,
    /// Instructions that may still run.
    pub left: u64,
    next_offer: u64,
    /// A bit for each core that the timeline has as awake.
    awake: u64,
    ending: Option<Ending>,
    /// What was said of a trap loop that did not end the run.
    first_loop: Option<String>,
    pub status: Option<u8>,
    pub findings: Vec<Finding>,
    violations: u64,
    warnings: Vec<String>,
    /// A debugger's, and whether it waits for violations.
    pub orders: Option<(Orders, bool)>,
    pub stop: Option<Stop>,
    /// A turn that it has broken into: the core, and its last tick.
    pub broken: Option<(usize, u64)>,
}

impl<'a> Runner<'a> {
    pub fn new(
        machine: Machine,
        gauge: Gauge,
        (console, semihost, htif): (Console, Semihost, Option<Htif>),
        namer: &'a Namer,
        most: u64,
    ) -> Self {
        Self {
            machine,
            gauge,
            console,
            semihost,
            htif,
            htif_due: None,
            namer,
            left: most,
            next_offer: 0,
            awake: 0,
            ending: None,
            first_loop: None,
            status: None,
            findings: Vec::new(),
            violations: 0,
            warnings: Vec::new(),
            orders: None,
            stop: None,
            broken: None,
        }
    }

    pub fn warn(&mut self, warning: String) {
        if self.warnings.len() < MOST_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// A code that does not fit in a status must not look like success.
    pub fn exit(&mut self, code: u64) {
        if code as u8 == 0 && code != 0 {
            self.warn(format!("the guest's exit code {code} is given as 1"));
        }
        self.status = Some(if code as u8 == 0 { u8::from(code != 0) } else { code as u8 });
        self.ending = Some(Ending::Finished);
    }

    /// Runs for a while.
    pub fn advance(&mut self) -> Pause {
        let pause = (0..STRIDE)
            .find_map(|_| self.pause().or_else(|| self.schedule().map(|()| Pause::Busy)));
        self.console.flush();
        pause.unwrap_or(Pause::Busy)
    }

    fn pause(&mut self) -> Option<Pause> {
        let signal = self.console.interruption().or(self.console.failure.as_ref().map(|_| SIGPIPE));
        let ending = || self.ending.clone().or(signal.map(Ending::Interrupted));
        let ending = ending().or((self.left == 0).then_some(Ending::Limit));
        self.stop.take().map(Pause::Stopped).or(ending.map(Pause::Ended))
    }

    /// Lets whatever is due first happen. Returns `Some` if that took the host a long time.
    fn schedule(&mut self) -> Option<()> {
        if let Some((core, until)) = self.broken.take() {
            self.machine.begin_turn(core, false);
            self.fill_turn(core, until);
            return None;
        }
        match self.machine.next(self.cores_let_run()) {
            Next::Turn(core, until) => {
                let now = self.machine.clock(core).now.cycles;
                self.gauge.sample_if_due(&mut self.machine, now);
                if self.awake >> core & 1 == 0 {
                    self.awake |= 1 << core;
                    self.gauge.note(&self.machine, core, "switch", "awake");
                }
                self.machine.begin_turn(core, !self.is_stepping(core));
                self.fill_turn(core, until.min(self.htif_due.unwrap_or(u64::MAX)));
                None
            }
            Next::Sleep(ticks) => self.sleep(ticks),
        }
    }

    /// On a terminal the machine sleeps in real time, so that a person can keep up with it.
    fn sleep(&mut self, ticks: Option<u64>) -> Option<()> {
        let (latest, listens) = (self.machine.latest(), self.machine.uart().is_listening());
        let may_come = listens && !self.console.has_ended();
        let nanoseconds =
            |ticks: u64| ticks.saturating_mul(1000) / self.machine.config().frequency_mhz;
        let real = ticks.map_or(Duration::MAX, |ticks| Duration::from_nanos(nanoseconds(ticks)));
        // A debugger must be heard meanwhile.
        let patience = real.min(Duration::from_millis(200));
        let waits = may_come && (ticks.is_none() || self.console.has_terminal());
        if may_come && self.offer_input(if waits { patience } else { Duration::ZERO }) {
            self.machine.attend(latest);
        } else if let Some(ticks) = ticks {
            self.gauge.sample_if_due(&mut self.machine, latest.after(ticks).cycles);
            self.machine.wake_first();
        } else if self.htif_due.is_some() {
            self.serve_htif();
        } else if !may_come {
            let ended = if listens { ", and standard input has ended" } else { "" };
            let pc = self.machine.hart(0).pc;
            let place = self.place_in(self.machine.csrs(0).mode, pc);
            let why = format!(
                "every core waits in wfi, with no timer set{ended}; core 0 would go on at {place}"
            );
            let is_stuck = (0..self.machine.config().cores).any(|it| self.machine.csrs(it).stuck);
            let first_loop = self.first_loop.take().filter(|_| is_stuck);
            self.ending = Some(Ending::Stuck(first_loop.unwrap_or(why)));
        }
        waits.then_some(())
    }

    /// Returns whether there was any.
    fn offer_input(&mut self, patience: Duration) -> bool {
        self.console.pass_keys_on();
        let line = self.console.line(Some(patience));
        self.machine.uart().receive(&line);
        !line.is_empty()
    }

    fn fill_turn(&mut self, core: usize, until: u64) {
        while self.run_core(core, until) {
            if self.stop.is_some() {
                self.broken = Some((core, until));
                return;
            }
        }
        self.end_turn(core);
    }

    pub fn end_turn(&mut self, core: usize) {
        let now = self.machine.clock(core).now;
        let is_due = now.ticks >= self.next_offer;
        if is_due {
            self.next_offer = now.ticks.saturating_add(OFFER_EVERY);
            if let Some(htif) = self.htif.as_mut().filter(|it| it.wants_input) {
                self.console.byte().inspect(|&byte| htif.give(&mut self.machine, byte));
            }
        }
        let has_input =
            is_due && self.machine.uart().is_listening() && self.offer_input(Duration::ZERO);
        if has_input || self.machine.needs_attention() {
            self.machine.attend(now);
            self.console.write(&std::mem::take(&mut self.machine.uart().sent));
            if let Some(is_whole) = self.machine.take_watched_store() {
                self.htif_due = Some(now.ticks + if is_whole { 0 } else { HALF_AWAITED });
            }
            let off = self.machine.power().map(|power| match power {
                Power::Off(code) => code.into(),
                Power::Reset => {
                    self.warn("the guest asked for a reset, which ends the run".to_owned());
                    0
                }
            });
            off.into_iter().for_each(|code| self.exit(code));
            self.record_violations(core);
        }
        if self.htif_due.is_some_and(|due| due <= now.ticks) {
            self.serve_htif();
            self.record_violations(core);
        }
    }

    fn serve_htif(&mut self) {
        self.htif_due = None;
        let htif = self.htif.as_mut();
        let ended = htif.and_then(|htif| htif.serve(&mut self.machine, &mut self.console));
        ended.into_iter().for_each(|code| self.exit(code));
    }

    /// Runs up to the next trap that is not the guest's own. Returns whether the turn goes on.
    fn run_core(&mut self, core: usize, until: u64) -> bool {
        let most = self.gauge.allow(&mut self.machine, core).min(self.left);
        let (before, steps) = (self.machine.clock(core).retired, self.is_stepping(core));
        self.machine.arm(core, self.orders.is_some(), steps);
        let trap = self.machine.run(core, until, most);
        let retired = self.machine.clock(core).retired - before;
        self.left -= retired;
        self.gauge.retire(retired);
        self.record_violations(core);
        if steps && retired > 0 {
            self.take_halt(core, Halt::Step);
        }
        match trap {
            Some(Trap::Halt(why)) => self.take_halt(core, why),
            Some(Trap::Mark(mark)) => self.gauge.mark(&mut self.machine, core, mark),
            Some(Trap::Semihosting) => {
                self.semihost.serve(&mut self.machine, core, &mut self.console);
                if let Some(number) = self.semihost.refused.take() {
                    self.warn(format!("the semihosting call {number:#x} is not provided"));
                }
                self.semihost.exit.into_iter().for_each(|code| self.exit(code));
                self.record_violations(core);
                return self.ending.is_none() && self.console.interruption().is_none();
            }
            Some(Trap::Asleep) => {
                self.awake &= !(1 << core);
                self.gauge.note(&self.machine, core, "idle", "");
                return false;
            }
            Some(_) => {
                self.park(core);
                return false;
            }
            None => {
                return retired == most
                    && self.left > 0
                    && self.machine.clock(core).now.ticks < until;
            }
        }
        true
    }

    /// A core is in a trap loop. If the run goes on, the others may wait for it for ever.
    fn park(&mut self, core: usize) {
        let why = self.trap_loop(core);
        self.awake &= !(1 << core);
        self.gauge.note(&self.machine, core, "idle", "");
        if self.machine.next(u64::MAX) == Next::Sleep(None) {
            self.ending = Some(Ending::Stuck(why));
        } else if self.first_loop.is_none() {
            self.console.write_error(format!("frugal: {}\n", printable(&why)).as_bytes());
            self.warn("a core was in a trap loop, and slept meanwhile".to_owned());
            self.first_loop = Some(why);
        }
    }

    /// `pc 0x80000010 in main (main.c:3)`
    fn place_in(&self, mode: Mode, pc: VirtAddr) -> String {
        let location = Location { object: Some(mode as u32), address: pc.0 };
        let objects = self.namer.objects();
        let site = Names::new(&objects, &[], self.machine.config().xlen)
            .site(Place::Code(self.namer.rename(location, None)));
        let function = if site.object.starts_with('[') { "" } else { &site.function };
        format!("pc {pc}{}", whereabouts(function, &site.file, site.line))
    }

    fn trap_loop(&mut self, core: usize) -> String {
        let (handler, mode) = (self.machine.hart(core).pc, self.machine.csrs(core).mode);
        let vector = if mode == Mode::Machine { "mtvec" } else { "stvec" };
        let first = self.machine.first_trap(core).map_or(String::new(), |it| {
            let value = if it.value == 0 { String::new() } else { format!(" ({:#x})", it.value) };
            format!(
                ": {}{value} in {} mode at {}",
                it.cause,
                it.mode.name(),
                self.place_in(it.mode, it.pc)
            )
        });
        format!(
            "core {core} is in a trap loop with no handler{first}; {vector} leads to {handler}, which traps too"
        )
    }

    fn record_violations(&mut self, core: usize) {
        for mut violation in self.machine.take_violations() {
            self.violations += 1;
            if let Place::Code(location) = violation.place {
                let bits = self.machine.peek_instruction(core, violation.pc);
                violation.place = Place::Code(self.namer.rename(location, bits));
            }
            if Finding::is_new(&mut self.findings, &violation) {
                self.gauge.note(&self.machine, core, "violation", violation.kind.name());
                let finding = Finding { violation, times: 1, history: Vec::new(), cause: None };
                if self.orders.as_ref().is_some_and(|&(_, violations)| violations) {
                    self.stop
                        .get_or_insert(Stop::Violation(thread_of(core), Box::new(finding.clone())));
                }
                self.findings.push(finding);
            }
        }
    }

    pub fn finish(&mut self, ending: Ending) -> Outcome {
        self.console.write(&std::mem::take(&mut self.machine.uart().sent));
        self.console.flush();
        self.console.restore();
        if let Some(error) =
            self.console.failure.take().filter(|it| it.kind() != ErrorKind::BrokenPipe)
        {
            self.warn(format!("the guest's output could not be written: {}", error.kind()));
        }
        let reading = self.gauge.finish(&mut self.machine);
        reading.unmeasured.iter().for_each(|why| self.warn(format!("nothing was counted: {why}")));
        Outcome {
            ending,
            exits: vec![Exit { status: self.status, crash: None }],
            cycles: reading.cycles,
            interest_entries: reading.entries,
            findings: std::mem::take(&mut self.findings),
            violations: self.violations,
            images: self.namer.objects(),
            shared_regions: Vec::new(),
            peak_memory: 0,
            figures: Default::default(),
            mask_changes: Vec::new(),
            timeline: reading.timeline,
            policy_counters: Default::default(),
            warnings: std::mem::take(&mut self.warnings),
        }
    }
}
