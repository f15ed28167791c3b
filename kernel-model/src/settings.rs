//! The kernel's settings.

use frugal_emu::settings::{Domain, Setting, Settings};

const INSTRUCTIONS: Domain = Domain::Count(0, 1_000_000);

/// Every setting of the kernel model. The `cost.*` defaults are assumed.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "kernel.timeslice" = "250000", Count(100, 1 << 40),
        "Ticks that a thread runs before a waiting one takes its core";
    "kernel.periodic" = "false", Flag, "The end of a slice preempts a thread even if no other waits";
    "kernel.allocator" = "auto", Choice(&["auto", "buddy", "contiguous", "colouring", "scatter"]),
        "Frame allocator; auto is colouring if an L1 way is larger than a page, otherwise buddy";
    "kernel.fragmentation" = "0", Count(0, 90), "Percent of the frames, chosen by the seed, that are taken before the run";
    "kernel.asids" = "0", Count(0, 1 << 16), "Address-space ids that are used, at least one for each core; 0 is all";
    "kernel.swap" = "1G", Bytes(0, 8 << 30), "Swap space";
    "kernel.stack" = "8M", Bytes(256 << 10, 256 << 20), "Limit on a process's first stack";
    "kernel.max_threads" = "4096", Count(1, 30_000), "Limit on threads and unreaped processes, together";
    "kernel.epoch" = "2051222400", Count(0, 1 << 33), "The guest's date at the start, in seconds since 1970";
    "fast_forward.instructions" = "0", Count(0, 1 << 62), "Instructions that run first, with no models and uncounted";
    "fast_forward.to_roi" = "false", Flag, "That goes on until the region of interest opens";
    "fast_forward.warm_up" = "0", Count(0, 1 << 62), "Instructions that run next, with the models but uncounted";
    "cost.trap" = "80", INSTRUCTIONS, "Kernel instructions to enter and leave the kernel";
    "cost.syscall" = "120", INSTRUCTIONS, "More for a system call";
    "cost.fault" = "400", INSTRUCTIONS, "More for a page fault";
    "cost.switch" = "200", INSTRUCTIONS, "To choose and start a thread, besides its registers";
    "cost.interrupt" = "150", INSTRUCTIONS, "On each of two cores when one interrupts the other";
    "cost.step" = "8", INSTRUCTIONS, "For a step of an algorithm, such as looking at one page";
    "cost.register" = "2", INSTRUCTIONS, "To write a hardware register or table entry";
    "cost.swap" = "2000", INSTRUCTIONS, "To move a page to or from swap, besides the copy";
    "safeguard.shootdown" = "true", Flag, "Changing a page's mapping invalidates it in the TLBs";
};

/// The settings that are read while running.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub timeslice: u64,
    pub periodic: bool,
    pub stack: u64,
    pub max_threads: usize,
    pub epoch: u64,
}

impl Limits {
    pub fn new(settings: &Settings) -> Self {
        Self {
            timeslice: settings.number("kernel.timeslice"),
            periodic: settings.flag("kernel.periodic"),
            stack: settings.number("kernel.stack"),
            max_threads: settings.number("kernel.max_threads") as usize,
            epoch: settings.number("kernel.epoch"),
        }
    }
}
