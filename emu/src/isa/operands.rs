//! Which registers an instruction names, and sets of registers.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use serde::{Deserialize, Serialize};

use super::{Insn, Kind, Reg, Xlen, decode};
use crate::fpu::FloatOp;

/// A set of registers: bits 1 to 31 for `x1` to `x31`, and 32 to 63 for `f0` to `f31`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Registers(u64);

impl Registers {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Every register that holds a value.
    pub const ALL: Self = Self(!1);
    /// `x1` to `x31`.
    pub const INTEGER: Self = Self(0xffff_fffe);
    /// `f0` to `f31`.
    pub const FLOAT: Self = Self(0xffff_ffff << 32);
    /// By the psABI: `sp`, `gp` and `tp`, which a signal handler may need at any time.
    pub const FIXED: Self = Self(0x1c);
    /// By the psABI: `s0` to `s11` and `fs0` to `fs11`.
    pub const CALLEE_SAVED: Self = Self(0x0ffc_0300_0ffc_0300);
    /// By the psABI: `a0` to `a7`, `fa0` to `fa7`, and `t2`, which holds a static chain.
    pub const ARGUMENTS: Self = Self(0x0003_fc00_0003_fc80);
    /// By the psABI: `a0`, `a1`, `fa0` and `fa1`.
    pub const RESULTS: Self = Self(0x0000_0c00_0000_0c00);

    /// The set with these bits. Bit 0 is ignored.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & !1)
    }

    /// Its bits.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// How many it has.
    pub const fn count(self) -> u64 {
        self.0.count_ones() as u64
    }

    /// Whether it has none.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether it has `reg`.
    pub fn contains(self, reg: Reg) -> bool {
        !(self & reg.into()).is_empty()
    }

    /// Its registers, by rising number.
    pub fn iter(self) -> impl Iterator<Item = Reg> {
        let rests = std::iter::successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)));
        rests.take_while(|&bits| bits != 0).map(|bits| Reg(bits.trailing_zeros() as u8))
    }
}

/// From names with spaces between, such as `ra sp a0`.
impl TryFrom<String> for Registers {
    type Error = String;
    fn try_from(names: String) -> Result<Self, String> {
        let find = |name: &str| {
            let found = Self::ALL.iter().find(|reg| reg.to_string() == name);
            found.ok_or(format!("`{name}` is not a register such as ra, a0 or fs1"))
        };
        names.split_whitespace().map(find).collect()
    }
}

impl From<Registers> for String {
    fn from(set: Registers) -> Self {
        set.iter().map(|reg| reg.to_string()).collect::<Vec<_>>().join(" ")
    }
}

impl From<Reg> for Registers {
    fn from(reg: Reg) -> Self {
        Self::from_bits(1u64.checked_shl(reg.0.into()).unwrap_or(0))
    }
}

impl FromIterator<Reg> for Registers {
    fn from_iter<I: IntoIterator<Item = Reg>>(regs: I) -> Self {
        regs.into_iter().fold(Self::NONE, |set, reg| set | reg.into())
    }
}

impl BitOr for Registers {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Registers {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Registers {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Registers {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Its name in the psABI.
impl fmt::Display for Reg {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (prefix, number) = match self.0 {
            1 => return f.write_str("ra"),
            2 => return f.write_str("sp"),
            3 => return f.write_str("gp"),
            4 => return f.write_str("tp"),
            n @ 5..8 => ("t", n - 5),
            n @ 8..10 => ("s", n - 8),
            n @ 10..18 => ("a", n - 10),
            n @ 18..28 => ("s", n - 16),
            n @ 28..32 => ("t", n - 25),
            n @ 32..40 => ("ft", n - 32),
            n @ 40..42 => ("fs", n - 40),
            n @ 42..50 => ("fa", n - 42),
            n @ 50..60 => ("fs", n - 48),
            n @ 60..64 => ("ft", n - 52),
            _ => return f.write_str("zero"),
        };
        write!(f, "{prefix}{number}")
    }
}

/// The register fields of an instruction, or of the 32-bit one that it stands for. `x0` is none.
/// What the kernel reads and writes for an `ecall` or a mark is not here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operands {
    /// `rd`.
    pub destination: Option<Reg>,
    /// `rs1`, `rs2` and `rs3`.
    pub sources: [Option<Reg>; 3],
}

impl Operands {
    /// Those of the instruction with these bits. An illegal one has none.
    pub fn of(bits: u32, xlen: Xlen) -> Self {
        Self::decoded(&decode(bits, xlen))
    }

    #[rustfmt::skip]
    pub(crate) fn decoded(insn: &Insn) -> Self {
        use Kind::*;
        let op = FloatOp::from_bits(insn.imm as u32);
        let (writes, sources) = match insn.kind {
            Fence | FenceI | Ecall | Ebreak | Mark | Illegal | NextLine | NextBlock | Step => (false, 0),
            Beq | Bne | Blt | Bge | Bltu | Bgeu | Sb | Sh | Sw | Sd => (false, 2),
            Auipc | Jal | Csrrwi | Csrrsi | Csrrci | ReadCounter => (true, 0),
            Jalr | Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Flw | Lr | Csrrw | Csrrs | Csrrc
            | Addi | Slti | Sltiu | Xori | Ori | Andi | Slli | Srli | Srai
            | Addiw | Slliw | Srliw | Sraiw | SlliUw | Rori | Roriw
            | Clz | Ctz | Cpop | Clzw | Ctzw | Cpopw | SextB | SextH | ZextH
            | OrcB | OrcB32 | Rev8 | Rev8_32
            | Bclri | Bexti | Binvi | Bseti | Bclri32 | Binvi32 | Bseti32 => (true, 1),
            Float | FloatDivide => (true, op.sources()),
            _ => (true, 2),
        };
        let named = |reg: Reg, used| Some(reg).filter(|&reg| used && Registers::ALL.contains(reg));
        let fields = [insn.rs1, insn.rs2, Reg::f(op.rs3().into())];
        Self {
            destination: named(insn.rd, writes),
            sources: std::array::from_fn(|place| named(fields[place], place < sources)),
        }
    }

    /// The registers that it reads.
    pub fn reads(&self) -> Registers {
        self.sources.into_iter().flatten().collect()
    }

    /// The register that it writes.
    pub fn writes(&self) -> Registers {
        self.destination.into_iter().collect()
    }
}
