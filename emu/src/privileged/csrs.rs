//! The standard CSRs: what they hold, and what reading and writing them does.

use super::{Mode, Regime, Staging, Taken};
use crate::Machine;
use crate::address::Frame;
use crate::cache::Side;
use crate::isa::Xlen;
use crate::mmu::Satp;

// The fields of `mstatus`.
pub(super) const SIE: u64 = 1 << 1;
pub(super) const MIE: u64 = 1 << 3;
pub(super) const SPIE: u64 = 1 << 5;
pub(super) const MPIE: u64 = 1 << 7;
pub(super) const SPP: u64 = 1 << 8;
pub(super) const MPP: u64 = 3 << 11;
pub(super) const FS: u64 = 3 << 13;
pub(super) const MPRV: u64 = 1 << 17;
const SUM: u64 = 1 << 18;
const MXR: u64 = 1 << 19;
pub(super) const TVM: u64 = 1 << 20;
pub(super) const TW: u64 = 1 << 21;
pub(super) const TSR: u64 = 1 << 22;
const SUPERVISOR_STATUS: u64 = SIE | SPIE | SPP | FS | SUM | MXR;
const STATUS: u64 = SUPERVISOR_STATUS | MIE | MPIE | MPP | MPRV | TVM | TW | TSR;

// The bits of `mip` and `mie`.
const SSI: u64 = 1 << 1;
const STI: u64 = 1 << 5;
const MTI: u64 = 1 << 7;
const SUPERVISOR_INTERRUPTS: u64 = 0x222;
const INTERRUPTS: u64 = 0xaaa;
/// Every exception that can come from below M-mode, and the two referrals.
const DELEGABLE: u64 = 0x0300_b3ff;
/// In `menvcfg`.
const STCE: u64 = 1 << 63;
/// A, B, C, D, F, I, M, S and U.
const EXTENSIONS: u64 = 0x14_112f;

/// The CSRs that a debugger is told of.
#[rustfmt::skip]
pub const CSR_NAMES: [(u16, &str); 24] = [
    (0x100, "sstatus"), (0x104, "sie"), (0x105, "stvec"), (0x140, "sscratch"), (0x141, "sepc"),
    (0x142, "scause"), (0x143, "stval"), (0x144, "sip"), (0x180, "satp"), (0x300, "mstatus"),
    (0x301, "misa"), (0x302, "medeleg"), (0x303, "mideleg"), (0x304, "mie"), (0x305, "mtvec"),
    (0x340, "mscratch"), (0x341, "mepc"), (0x342, "mcause"), (0x343, "mtval"), (0x344, "mip"),
    (0x3a0, "pmpcfg0"), (0xb00, "mcycle"), (0xb02, "minstret"), (0xf14, "mhartid"),
];

/// The registers that M-mode and S-mode each have for their traps.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Handler {
    pub vector: u64,
    scratch: u64,
    pub pc: u64,
    pub cause: u64,
    pub value: u64,
    /// The counters that the mode below may read.
    pub counters: u64,
    environment: u64,
}

/// `mcycle` or `minstret`, as a distance from the core's own clock.
#[derive(Clone, Copy, Debug, Default)]
struct Count {
    offset: u64,
    stopped: bool,
}

impl Count {
    fn read(self, clock: u64) -> u64 {
        self.offset.wrapping_add(if self.stopped { 0 } else { clock })
    }

    fn at(value: u64, clock: u64, stopped: bool) -> Self {
        Self { offset: value.wrapping_sub(if stopped { 0 } else { clock }), stopped }
    }
}

/// One core's privileged state.
#[derive(Clone, Debug, Default)]
pub struct Csrs {
    /// The mode that it runs in.
    pub mode: Mode,
    /// It is in `wfi`.
    pub asleep: bool,
    /// It sleeps because its handler traps to itself. Only a higher mode's interrupt can help.
    pub stuck: bool,
    pub(super) status: u64,
    pub(super) machine: Handler,
    pub(super) supervisor: Handler,
    pub(super) exceptions_delegated: u64,
    pub(super) interrupts_delegated: u64,
    pub(super) enabled: u64,
    /// The bits of `mip` that software has set.
    pub(super) raised: u64,
    /// Those that the CLINT and the PLIC drive.
    pub(crate) lines: u64,
    /// `mtimecmp` and `stimecmp`, and the ticks at which they are reached.
    pub(crate) alarms: [u64; 2],
    pub(crate) deadlines: [u64; 2],
    satp: u64,
    counts: [Count; 2],
    pub(super) staging: Staging,
    /// The first trap since an instruction last retired, and how many had retired by then.
    pub(super) first_trap: Option<(u64, Taken)>,
}

impl Csrs {
    /// As at reset.
    pub(crate) fn reset() -> Self {
        Self {
            mode: Mode::Machine,
            alarms: [u64::MAX; 2],
            deadlines: [u64::MAX; 2],
            ..Self::default()
        }
    }

    pub(super) fn has_sstc(&self) -> bool {
        self.machine.environment & STCE != 0
    }

    /// Each timer's bit of `mip`, and the tick from which that is set.
    fn timers(&self) -> impl Iterator<Item = (u64, u64)> {
        [MTI, STI].into_iter().zip(self.deadlines).take(1 + usize::from(self.has_sstc()))
    }

    /// `mip`, at a tick.
    pub(super) fn pending(&self, now: u64) -> u64 {
        let raised = if self.has_sstc() { self.raised & !STI } else { self.raised };
        let due = self.timers().filter(|&(_, deadline)| deadline <= now);
        due.fold(raised | self.lines, |pending, (bit, _)| pending | bit)
    }

    /// The interrupts that would wake it.
    fn wakers(&self) -> u64 {
        match (self.stuck, self.mode) {
            (false, _) => self.enabled,
            (true, Mode::Machine) => 0,
            (true, _) => self.enabled & !self.interrupts_delegated,
        }
    }

    /// Whether `wfi` would end.
    pub(crate) fn has_work(&self, now: u64) -> bool {
        self.pending(now) & self.wakers() != 0
    }

    /// The first tick after `now` at which a timer that is enabled goes off.
    pub(crate) fn next_deadline(&self, now: u64) -> u64 {
        let coming =
            self.timers().filter(|&(bit, deadline)| self.wakers() & bit != 0 && deadline > now);
        coming.map(|(_, deadline)| deadline).min().unwrap_or(u64::MAX)
    }

    fn regime(&self, xlen: Xlen) -> Regime {
        let modified = self.mode == Mode::Machine && self.status & MPRV != 0;
        let modes =
            [self.mode, if modified { Mode::from_bits(self.status >> 11) } else { self.mode }];
        let paging = self.satp >> (8 * xlen.bytes() - 1) == 1;
        Regime {
            modes,
            paged: modes.map(|mode| paging && mode != Mode::Machine),
            sum: self.status & SUM != 0,
            mxr: self.status & MXR != 0,
            floats_freely: self.status & FS == FS,
        }
    }

    fn handler(&mut self, number: u16) -> &mut Handler {
        if number >> 8 == 3 { &mut self.machine } else { &mut self.supervisor }
    }
}

fn merge(old: u64, new: u64, mask: u64) -> u64 {
    old & !mask | new & mask
}

/// The register of 64 bits whose upper half has this number on RV32.
fn lower_half(number: u16) -> Option<u16> {
    match number {
        0x15d | 0x310 | 0x31a => Some(number - 0x10),
        0xb80..=0xb9f | 0xc80..=0xc9f => Some(number - 0x80),
        _ => None,
    }
}

impl Machine {
    /// A core's privileged state.
    pub fn csrs(&self, core: usize) -> &Csrs {
        &self.cores[core].csrs
    }

    /// Has the memory system follow the CSRs.
    pub(crate) fn apply_regime(&mut self, core: usize) {
        let new = self.cores[core].csrs.regime(self.config().xlen);
        let private = &mut self.memory.cores[core];
        let old = std::mem::replace(&mut private.regime, new);
        let differs =
            |side| (old.mode(side), old.is_paged(side)) != (new.mode(side), new.is_paged(side));
        if differs(Side::L1i) || (old.paged, old.floats_freely) != (new.paged, new.floats_freely) {
            private.itlb.memo.clear();
        }
        if differs(Side::L1d) || old.sum && !new.sum || old.mxr && !new.mxr {
            private.dtlb.memo.clear();
        }
        self.memory.sites.mode = Some(new.mode(Side::L1i));
        if (old.mode(Side::L1i) == Mode::User) != (new.mode(Side::L1i) == Mode::User) {
            self.switch_matchers(core);
        }
    }

    /// A CSR, whatever the mode; `None` if there is none by that number. This has no effect.
    pub fn read_csr(&self, core: usize, number: u16) -> Option<u64> {
        let xlen = self.config().xlen;
        match lower_half(number) {
            Some(lower) => {
                self.whole_csr(core, lower).filter(|_| xlen == Xlen::Rv32).map(|it| it >> 32)
            }
            None => self.whole_csr(core, number).map(|value| value & xlen.mask()),
        }
    }

    fn whole_csr(&self, core: usize, number: u16) -> Option<u64> {
        let (csrs, clock, xlen) = (&self.cores[core].csrs, self.clock(core), self.config().xlen);
        let (bits, pmp) = (8 * xlen.bytes(), &self.memory.cores[core].pmp);
        let handler = if number >> 8 == 3 { &csrs.machine } else { &csrs.supervisor };
        let dirty = u64::from(csrs.status & FS == FS) << (bits - 1);
        // UXL, and SXL above it.
        let width = if xlen == Xlen::Rv64 { 2 << 32 } else { 0 };
        Some(match number {
            0x100 => csrs.status & SUPERVISOR_STATUS | dirty | width,
            0x300 => csrs.status | dirty | width | width << 2,
            0x104 => csrs.enabled & csrs.interrupts_delegated,
            0x304 => csrs.enabled,
            0x144 => csrs.pending(self.present(core)) & csrs.interrupts_delegated,
            0x344 => csrs.pending(self.present(core)),
            0x105 | 0x305 => handler.vector,
            0x106 | 0x306 => handler.counters,
            0x10a | 0x30a => handler.environment,
            0x140 | 0x340 => handler.scratch,
            0x141 | 0x341 => handler.pc,
            0x142 | 0x342 => handler.cause,
            0x143 | 0x343 => handler.value,
            0x14d => csrs.alarms[1],
            0x180 => csrs.satp,
            0x301 => (bits / 32) << (bits - 2) | EXTENSIONS,
            0x302 => csrs.exceptions_delegated,
            0x303 => csrs.interrupts_delegated,
            0x320 => u64::from(csrs.counts[0].stopped) | u64::from(csrs.counts[1].stopped) << 2,
            0x3a0..=0x3af if xlen == Xlen::Rv32 || number.is_multiple_of(2) => {
                let entries = (0..xlen.bytes() as usize).map(|n| 4 * usize::from(number & 15) + n);
                entries.rev().fold(0, |value, entry| value << 8 | u64::from(pmp.setting(entry)))
            }
            0x3b0..=0x3ef => pmp.address(usize::from(number - 0x3b0)),
            0xb00 | 0xc00 => csrs.counts[0].read(clock.now.ticks),
            0xb02 | 0xc02 => csrs.counts[1].read(clock.retired),
            0xc01 => self.time_at(self.present(core)),
            0xf14 => core as u64,
            // There are no event counters, no triggers, and no vendor.
            0x323..=0x33f
            | 0xb03..=0xb1f
            | 0xc03..=0xc1f
            | 0x7a0..=0x7a3
            | 0xf11..=0xf13
            | 0xf15 => 0,
            _ => return self.read_low_power(core, number),
        })
    }

    /// Writes a standard CSR that exists, as an instruction that is about to retire does.
    pub fn write_csr(&mut self, core: usize, number: u16, value: u64) {
        let mask = self.config().xlen.mask();
        let (number, value, mask) = match lower_half(number) {
            Some(lower) => (lower, value << 32, !mask),
            None => (number, value, mask),
        };
        let value = merge(self.whole_csr(core, number).unwrap_or(0), value, mask);
        let (clock, xlen) = (self.clock(core), self.config().xlen);
        let clocks = [clock.now.ticks + 1, clock.retired + 1];
        let csrs = &mut self.cores[core].csrs;
        match number {
            0x100 => csrs.status = merge(csrs.status, value, SUPERVISOR_STATUS),
            0x300 if value & MPP == 2 << 11 => {
                csrs.status = merge(csrs.status, value, STATUS & !MPP)
            }
            0x300 => csrs.status = value & STATUS,
            0x104 => csrs.enabled = merge(csrs.enabled, value, csrs.interrupts_delegated),
            0x304 => csrs.enabled = value & INTERRUPTS,
            0x144 => csrs.raised = merge(csrs.raised, value, SSI & csrs.interrupts_delegated),
            0x344 => {
                let driven = if csrs.has_sstc() { STI } else { 0 };
                csrs.raised = merge(csrs.raised, value, SUPERVISOR_INTERRUPTS & !driven);
            }
            0x105 | 0x305 if value & 3 < 2 => csrs.handler(number).vector = value,
            0x106 | 0x306 => csrs.handler(number).counters = value & 0xffff_ffff,
            0x10a => csrs.supervisor.environment = value & 1,
            0x30a => csrs.machine.environment = value & (STCE | 1),
            0x140 | 0x340 => csrs.handler(number).scratch = value,
            0x141 | 0x341 => csrs.handler(number).pc = value & !1,
            0x142 | 0x342 => csrs.handler(number).cause = value,
            0x143 | 0x343 => csrs.handler(number).value = value,
            0x14d => self.set_alarm(core, 1, value),
            0x180 => self.write_satp(core, value),
            0x302 => csrs.exceptions_delegated = value & DELEGABLE,
            0x303 => csrs.interrupts_delegated = value & SUPERVISOR_INTERRUPTS,
            0x320 => {
                for ((count, clock), bit) in csrs.counts.iter_mut().zip(clocks).zip([1, 4]) {
                    *count = Count::at(count.read(clock), clock, value & bit != 0);
                }
            }
            0xb00 | 0xb02 => {
                let index = usize::from(number & 2) / 2;
                csrs.counts[index] = Count::at(value, clocks[index], csrs.counts[index].stopped);
            }
            0x3a0..=0x3ef => {
                let private = &mut self.memory.cores[core];
                match number.checked_sub(0x3b0) {
                    Some(entry) => private.pmp.set_address(entry.into(), value),
                    None => (4 * usize::from(number & 15)..)
                        .zip(&value.to_le_bytes()[..xlen.bytes() as usize])
                        .for_each(|(entry, &setting)| private.pmp.set_setting(entry, setting)),
                }
                private.itlb.memo.clear();
                private.dtlb.memo.clear();
            }
            _ => {}
        }
        // A timer may now be due within the turn.
        self.memory.attention |= matches!(number, 0x104 | 0x304 | 0x14d | 0x30a);
        self.apply_regime(core);
    }

    /// A mode that the machine lacks leaves the whole register as it was.
    fn write_satp(&mut self, core: usize, value: u64) {
        let (frame_bits, id_bits) = match self.config().xlen {
            Xlen::Rv32 => (22, 9),
            Xlen::Rv64 if [0, 8].contains(&(value >> 60)) => (44, 16),
            Xlen::Rv64 => return,
        };
        let asid = (value >> frame_bits) % (1 << self.config().asid_bits.min(id_bits));
        self.cores[core].csrs.satp =
            merge(value, asid << frame_bits, ((1 << id_bits) - 1) << frame_bits);
        self.set_satp(core, Satp { root: Frame(value % (1 << frame_bits)), asid: asid as u16 });
    }
}
