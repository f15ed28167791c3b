//! Machine, supervisor and user modes, as "The RISC-V Instruction Set Manual, Volume II" defines
//! them in version 1.12, with Sstc. A machine has them only if it is to run with no kernel model.

mod csrs;
mod instructions;
mod low_power;
mod pmp;
mod traps;

pub use csrs::{CSR_NAMES, Csrs};
pub(crate) use low_power::Staging;
pub(crate) use pmp::Pmp;
pub use traps::{Cause, Taken};

use crate::cache::Side;
use crate::energy::Part::*;

/// A privilege mode, with its encoding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Mode {
    #[default]
    User = 0,
    Supervisor = 1,
    Machine = 3,
}

impl Mode {
    /// From the least privileged.
    pub const ALL: [Self; 3] = [Self::User, Self::Supervisor, Self::Machine];

    /// The one in the low two bits of `bits`.
    pub(crate) fn from_bits(bits: u64) -> Self {
        [Self::User, Self::Supervisor, Self::User, Self::Machine][bits as usize & 3]
    }

    /// Its name in a result.
    pub fn name(self) -> &'static str {
        ["user", "supervisor", "", "machine"][self as usize]
    }
}

/// All that the CSRs say about how a core's instructions and accesses behave. Nothing that the hit
/// path remembers outlives a change to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Regime {
    /// By side. MPRV can make them differ.
    pub modes: [Mode; 2],
    /// By side, whether addresses are translated.
    pub paged: [bool; 2],
    pub sum: bool,
    pub mxr: bool,
    /// A floating-point instruction needs no look at `mstatus.FS`.
    pub floats_freely: bool,
}

/// That of a program under the kernel model.
impl Default for Regime {
    fn default() -> Self {
        Self {
            modes: [Mode::User; 2],
            paged: [true; 2],
            sum: false,
            mxr: false,
            floats_freely: true,
        }
    }
}

impl Regime {
    pub fn mode(self, side: Side) -> Mode {
        self.modes[side as usize]
    }

    #[inline]
    pub fn is_paged(self, side: Side) -> bool {
        self.paged[side as usize]
    }
}

crate::counters! {
    /// The counters of a machine that runs its own kernel.
    System {
        Exceptions = "hart.exceptions", "Exceptions taken, environment calls included";
        Interrupts = "hart.interrupts", "Interrupts taken";
        Referrals = "hart.referrals", "Exceptions for the first touch of a page under dynamic tags";
        CsrAccesses = "hart.csr_accesses", "CSR instructions, but for those of the floating-point unit";
        MechanismWrites = "hart.mechanism_writes", "Those that wrote a mechanism's registers";
        Waits = "hart.waits", "WFI instructions that put their core to sleep";
        EntryUpdates = "hart.entry_updates", "Page-table entries whose A or D bit the walker set",
            |p| [(DataTranslation, p.uncached(p.config().paging().entry_bytes(), true))];
        DeviceAccesses = "device.accesses", "Loads and stores to devices",
            |p| [(Network, p.bus_request() + p.bus_bytes(8))];
        DmaReads = "dma.line_reads", "Lines that a device or the host read, or parts of them",
            |p| [(Memory, p.uncached(p.config().l1d.unit(), false))];
        DmaWrites = "dma.line_writes", "Lines that it wrote",
            |p| [(Memory, p.uncached(p.config().l1d.unit(), true))];
    }
}
