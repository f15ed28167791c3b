//! What the kernel's work costs.
//!
//! Each piece of work is a number of kernel instructions, from the `cost.*` settings. That one
//! number gives both its cycles and, through the price table, its energy; so pricing a result
//! again never changes its timing.

use frugal_emu::counters::Counters;
use frugal_emu::energy::Part;
use frugal_emu::settings::Settings;
use frugal_emu::time::Cycles;
use frugal_emu::{Job, Machine};

frugal_emu::counters! {
    /// The kernel's counters.
    Work {
        Instructions = "kernel.instructions", "Instructions charged for all the kernel's work",
            |p| [(Part::Kernel, p.constant("kernel.instruction"))];
        Trap = "kernel.traps", "Entries to the kernel";
        Syscall = "kernel.syscalls", "System calls";
        Fault = "kernel.page_faults", "Page faults, the kernel's own on user pages included";
        Copy = "kernel.copies_on_write", "Pages copied on their first write";
        Prefault = "kernel.prefaults", "Page faults that the kernel took ahead of use, to pin a page";
        Move = "kernel.pages_moved", "Pages copied to another frame, to make a run of consecutive ones";
        Switch = "kernel.switches", "Threads put on a core";
        Preemption = "kernel.preemptions", "Threads taken off a core while they could run";
        Migration = "kernel.migrations", "Threads that went on on another core";
        RegisterSaved = "switch.registers_saved", "Registers saved; floating-point ones only if changed";
        Response = "switch.response_cycles", "Over all preemptions: the wait, and the cycles to save and restore registers";
        Interrupt = "kernel.interrupts", "Interrupts from one core to another";
        Shootdown = "kernel.shootdowns", "Those that invalidated TLB entries";
        AsidRecycled = "kernel.asid_recycles", "Address-space ids taken from one space for another";
        Step = "kernel.steps", "Steps of the kernel's algorithms";
        RegisterWrite = "kernel.register_writes", "Writes to a mechanism's registers and tables";
        SwapOut = "kernel.swap_outs", "Pages written to swap, or back to their file, to free a frame";
        SwapIn = "kernel.swap_ins", "Evicted pages read back";
        Eviction = "kernel.evictions", "Frames taken from a page, clean ones included";
        Miscoloured = "kernel.miscoloured_pages", "Pages mapped to a frame of another L1 colour";
        Signal = "kernel.signals", "Signal handlers started";
        HotSpotEntry = "kernel.hot_spot_entries", "Hot-spots entered";
        HotSpotExit = "kernel.hot_spot_exits", "Hot-spots left";
    }
}

/// The `cost.*` settings, in kernel instructions.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    trap: u64,
    syscall: u64,
    fault: u64,
    switch: u64,
    interrupt: u64,
    step: u64,
    register: u64,
    swap: u64,
}

impl Costs {
    /// Reads `settings`.
    pub fn new(settings: &Settings) -> Self {
        let cost = |name| settings.number(&format!("cost.{name}"));
        Self {
            trap: cost("trap"),
            syscall: cost("syscall"),
            fault: cost("fault"),
            switch: cost("switch"),
            interrupt: cost("interrupt"),
            step: cost("step"),
            register: cost("register"),
            swap: cost("swap"),
        }
    }

    /// The instructions for one piece of `work`.
    pub fn of(&self, work: Work) -> u64 {
        match work {
            Work::Instructions => 1,
            Work::Trap => self.trap,
            Work::Syscall | Work::Signal => self.syscall,
            Work::Fault => self.fault,
            Work::Switch => self.switch,
            // One store now, and one load when the thread runs again.
            Work::RegisterSaved => 2,
            Work::Interrupt => self.interrupt,
            Work::Step => self.step,
            Work::RegisterWrite => self.register,
            Work::SwapOut | Work::SwapIn => self.swap,
            _ => 0,
        }
    }
}

/// Charges work to a machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meter {
    pub costs: Costs,
    pub counters: Counters<Work>,
}

impl Meter {
    pub fn charge(&self, machine: &mut Machine, job: Job, work: Work, times: u64) {
        if work != Work::Instructions {
            machine.count(job, self.counters.of(work), times);
        }
        if machine.config().models {
            let instructions = self.costs.of(work) * times;
            machine.count(job, self.counters.of(Work::Instructions), instructions);
            machine.delay(job.core, Cycles(instructions));
        }
    }

    /// The job's core interrupts `other`; both pay.
    pub fn interrupt(&self, machine: &mut Machine, job: Job, other: usize) {
        self.charge(machine, job, Work::Interrupt, 1);
        self.charge(machine, job.on(other), Work::Instructions, self.costs.interrupt);
    }
}

/// The pseudo-sites that pay for the kernel's own work.
pub(crate) mod site {
    pub const LOADER: &str = "[kernel: loader]";
    pub const SYSCALLS: &str = "[kernel: system calls]";
    pub const FAULTS: &str = "[kernel: page faults]";
    pub const REPLACEMENT: &str = "[kernel: page replacement]";
    pub const SCHEDULER: &str = "[kernel: scheduler]";
    pub const SIGNALS: &str = "[kernel: signals]";
    pub const DEBUGGER: &str = "[debugger]";
    pub const HOT_SPOTS: &str = "[kernel: hot-spots]";
}
