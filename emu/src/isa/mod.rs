//! What instructions are and what they do. What they cost is not known here.
//!
//! RV32 and RV64 share one implementation: an RV32 hart keeps its registers sign-extended to 64
//! bits, and the decoder turns its `add` into `addw`, and so on.

mod compressed;
mod decode;
mod encodings;
mod execute;
mod hart;
mod operands;

use serde::{Deserialize, Serialize};

pub(crate) use decode::Decoder;
pub use decode::{decode, length, spell};
pub(crate) use execute::{Flow, Port, atomic_result, execute, execute_as};
pub use hart::{Hart, Reg};
pub use operands::{Operands, Registers};

/// The width of the integer registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Xlen {
    /// 32 bits.
    Rv32,
    /// 64 bits.
    Rv64,
}

impl Xlen {
    /// Bytes in a register or a pointer.
    pub const fn bytes(self) -> u64 {
        match self {
            Self::Rv32 => 4,
            Self::Rv64 => 8,
        }
    }

    /// The largest unsigned value.
    pub const fn mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.bytes())
    }

    /// The low bits of `value`, as a signed number.
    pub const fn signed(self, value: u64) -> i64 {
        match self {
            Self::Rv32 => value as i32 as i64,
            Self::Rv64 => value as i64,
        }
    }
}

/// An operation, named as in the RISC-V manual. A name that ends in `32` is the RV32 form of an
/// instruction that has no `w` form in RV64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
#[rustfmt::skip]
pub enum Kind {
    Auipc, Jal, Jalr, Beq, Bne, Blt, Bge, Bltu, Bgeu,
    Lb, Lh, Lw, Ld, Lbu, Lhu, Lwu, Flw, Sb, Sh, Sw, Sd,
    Addi, Slti, Sltiu, Xori, Ori, Andi, Slli, Srli, Srai, Addiw, Slliw, Srliw, Sraiw,
    Add, Sub, Sll, Slt, Sltu, Xor, Srl, Sra, Or, And, Addw, Subw, Sllw, Srlw, Sraw,
    Mul, Mulh, Mulhsu, Mulhu, Mulw, Mulh32, Mulhsu32, Mulhu32,
    Div, Divu, Rem, Remu, Divw, Divuw, Remw, Remuw,
    /// `sh1add` to `sh3add`, with the shift in `imm`.
    ShAdd, ShAdd32,
    /// `add.uw` and `sh1add.uw` to `sh3add.uw`, with the shift in `imm`.
    ShAddUw, SlliUw,
    Andn, Orn, Xnor, Clz, Ctz, Cpop, Clzw, Ctzw, Cpopw, Max, Maxu, Min, Minu, SextB, SextH, ZextH,
    Rol, Ror, Rori, Rolw, Rorw, Roriw, OrcB, OrcB32, Rev8, Rev8_32,
    Bclr, Bext, Binv, Bset, Bclri, Bexti, Binvi, Bseti,
    Bclr32, Bext32, Binv32, Bset32, Bclri32, Binvi32, Bseti32,
    CzeroEqz, CzeroNez,
    /// Any floating-point computation, packed into `imm`.
    Float, FloatDivide,
    /// The CSR instructions, on the floating-point CSR whose number is `imm`.
    Csrrw, Csrrs, Csrrc, Csrrwi, Csrrsi, Csrrci,
    Fence,
    /// The A extension, on `imm` bytes.
    Lr, Sc, AmoSwap, AmoAdd, AmoXor, AmoAnd, AmoOr, AmoMin, AmoMax, AmoMinu, AmoMaxu,
    /// A read of the counter whose CSR number is `imm`.
    ReadCounter,
    /// `slti x0, x0, imm`, a HINT that the manual sets aside for custom use.
    Mark,
    FenceI, Ecall, Ebreak, Illegal,
    /// Never decoded: the interpreter puts these in its blocks, so that one dispatch serves both.
    NextLine, NextBlock, Step,
}

/// What an instruction always costs depends only on its class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Class {
    Integer,
    Multiply,
    Divide,
    Float,
    FloatDivide,
    Branch,
    Load,
    Store,
}

impl Kind {
    /// The cost class.
    pub fn class(self) -> Class {
        use Kind::*;
        match self {
            Jal | Jalr | Beq | Bne | Blt | Bge | Bltu | Bgeu => Class::Branch,
            Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Flw | Lr => Class::Load,
            Sb | Sh | Sw | Sd | Sc => Class::Store,
            AmoSwap | AmoAdd | AmoXor | AmoAnd | AmoOr => Class::Store,
            AmoMin | AmoMax | AmoMinu | AmoMaxu => Class::Store,
            Mul | Mulh | Mulhsu | Mulhu | Mulw | Mulh32 | Mulhsu32 | Mulhu32 => Class::Multiply,
            Div | Divu | Rem | Remu | Divw | Divuw | Remw | Remuw => Class::Divide,
            Float => Class::Float,
            FloatDivide => Class::FloatDivide,
            _ => Class::Integer,
        }
    }

    /// Whether it needs more of the machine than registers and memory.
    pub(crate) fn is_system(self) -> bool {
        use Kind::*;
        matches!(self, ReadCounter | Mark | FenceI | Ecall | Ebreak | Illegal)
    }
}

/// A decoded instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Insn {
    /// The operation.
    pub kind: Kind,
    /// The destination; [`Reg::SINK`] for `x0`.
    pub rd: Reg,
    /// The first source.
    pub rs1: Reg,
    /// The second source.
    pub rs2: Reg,
    /// The immediate, sign-extended.
    pub imm: i32,
}

impl Insn {
    /// An instruction with no operands.
    pub(crate) const fn bare(kind: Kind) -> Self {
        Self { kind, rd: Reg::SINK, rs1: Reg::ZERO, rs2: Reg::ZERO, imm: 0 }
    }

    /// Whether this jump leaves a return address, by the manual's convention for link registers.
    pub fn is_call(&self) -> bool {
        matches!(self.kind, Kind::Jal | Kind::Jalr) && self.rd.is_link()
    }

    /// Whether it needs the floating-point unit to be on.
    pub(crate) fn uses_floats(&self) -> bool {
        use Kind::*;
        matches!(self.kind, Float | FloatDivide | Csrrw | Csrrs | Csrrc | Csrrwi | Csrrsi | Csrrci)
            || self.rd.is_float()
            || self.rs2.is_float()
    }

    /// If it loads or stores: the distance from `rs1`, and the number of bytes.
    pub(crate) fn reach(&self) -> Option<(u64, u64)> {
        use Kind::*;
        let bytes = match self.kind {
            Lb | Lbu | Sb => 1,
            Lh | Lhu | Sh => 2,
            Lw | Lwu | Flw | Sw => 4,
            Ld | Sd => 8,
            kind if matches!(kind.class(), Class::Load | Class::Store) => {
                return Some((0, self.imm as u64));
            }
            _ => return None,
        };
        Some((self.imm as u64, bytes))
    }

    /// Whether this load or store takes its address from `sp`.
    pub fn is_based_on_stack(&self) -> bool {
        self.rs1 == Reg::SP
    }

    /// Whether this jump is a return, by the same convention.
    pub fn is_return(&self) -> bool {
        self.kind == Kind::Jalr && self.rs1.is_link() && !self.rd.is_link()
    }
}
