//! A hardware thread's registers.

use std::ops::{Index, IndexMut};

use super::Xlen;
use crate::address::VirtAddr;
use crate::checker::Lost;
use crate::stacks::CallStack;

/// An integer or floating-point register. The two files share one numbering, so `fld` is just
/// `ld` with another destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(pub(super) u8);

#[allow(missing_docs)]
impl Reg {
    pub const ZERO: Self = Self(0);
    pub const RA: Self = Self(1);
    pub const SP: Self = Self(2);
    pub const TP: Self = Self(4);
    pub const T0: Self = Self(5);
    pub const A0: Self = Self(10);
    pub const A7: Self = Self(17);
    /// Takes the writes to `x0`, which spares every instruction a test for it.
    pub const SINK: Self = Self(64);

    /// Integer register `number`, modulo 32.
    pub const fn x(number: u32) -> Self {
        Self(number as u8 % 32)
    }

    /// Floating-point register `number`, modulo 32.
    pub const fn f(number: u32) -> Self {
        Self(32 + number as u8 % 32)
    }

    /// 0 to 31 for the integer registers, and 32 to 63 for the floating-point ones.
    pub const fn number(self) -> usize {
        self.0 as usize
    }

    pub const fn is_float(self) -> bool {
        matches!(self.0, 32..64)
    }

    pub(super) const fn is_link(self) -> bool {
        matches!(self.0, 1 | 5)
    }
}

/// The state that a context switch saves.
#[derive(Clone, Debug)]
pub struct Hart {
    /// One for every `u8`, so that indexing needs no bounds check.
    regs: [u64; 256],
    /// The next instruction.
    pub pc: VirtAddr,
    /// The rounding mode and the accrued exception flags.
    pub fcsr: u8,
    /// The watch on `pc` has been taken, and stays quiet until an instruction retires.
    pub past_watch: bool,
    /// No register, but it goes where they go. It is empty unless calls are followed.
    pub calls: CallStack,
    /// Nor is this: it is the checker's.
    pub lost: Lost,
    xlen: Xlen,
    /// [`Xlen::mask`], kept because every address needs it.
    mask: u64,
}

impl Hart {
    /// A hart with every register zero.
    pub fn new(xlen: Xlen) -> Self {
        Self {
            regs: [0; 256],
            pc: VirtAddr(0),
            fcsr: 0,
            past_watch: false,
            calls: CallStack::default(),
            lost: Lost::default(),
            xlen,
            mask: xlen.mask(),
        }
    }

    /// An integer register, as an unsigned number of the hart's width.
    pub fn get(&self, reg: Reg) -> u64 {
        self[reg] & self.mask
    }

    /// Writes the low bits of `value` to an integer register.
    #[inline(always)]
    pub fn set(&mut self, reg: Reg, value: u64) {
        self[reg] = self.xlen.signed(value) as u64;
    }

    /// `value` as an address, which wraps at the hart's width.
    #[inline(always)]
    pub fn address(&self, value: u64) -> VirtAddr {
        VirtAddr(value & self.mask)
    }
}

/// All 64 bits of a register. Integer registers of an RV32 hart must stay sign-extended.
impl Index<Reg> for Hart {
    type Output = u64;
    #[inline(always)]
    fn index(&self, reg: Reg) -> &u64 {
        &self.regs[usize::from(reg.0)]
    }
}

impl IndexMut<Reg> for Hart {
    #[inline(always)]
    fn index_mut(&mut self, reg: Reg) -> &mut u64 {
        &mut self.regs[usize::from(reg.0)]
    }
}
