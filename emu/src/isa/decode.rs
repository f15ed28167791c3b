//! From instruction bits to an [`Insn`].

use super::compressed::expand;
use super::encodings::{ENCODINGS, Encoding, Format};
use super::{Insn, Kind, Reg, Xlen};
use crate::fpu;

const ILLEGAL: Insn = Insn::bare(Kind::Illegal);

/// The bytes in the instruction that begins with these bits.
pub const fn length(bits: u32) -> u64 {
    if bits & 3 == 3 { 4 } else { 2 }
}

/// Decodes one instruction; the high half of a compressed one is ignored. Anything that the
/// machine does not implement in user mode is [`Kind::Illegal`].
pub fn decode(bits: u32, xlen: Xlen) -> Insn {
    let Some(bits) = widen(bits, xlen) else {
        return ILLEGAL;
    };
    match find(bits) {
        Some(encoding) => operands(encoding, bits, xlen),
        None => float(bits, xlen),
    }
    .unwrap_or(ILLEGAL)
}

/// Remembers what it has decoded, for instructions that are stepped again and again.
#[derive(Debug)]
pub(crate) struct Decoder(Vec<(u32, Insn)>);

impl Decoder {
    const INDEX_BITS: u32 = 10;

    /// Sixteen zeros are illegal in either width.
    pub fn new() -> Self {
        Self(vec![(0, ILLEGAL); 1 << Self::INDEX_BITS])
    }

    /// `xlen` must always be the same.
    #[inline]
    pub fn decode(&mut self, bits: u32, xlen: Xlen) -> Insn {
        let known =
            &mut self.0[(bits.wrapping_mul(0x9e37_79b9) >> (32 - Self::INDEX_BITS)) as usize];
        if known.0 != bits {
            *known = (bits, decode(bits, xlen));
        }
        known.1
    }
}

/// Assembly text for a register-to-register instruction, for the extensions that disassemblers
/// do not know yet.
pub fn spell(bits: u32, xlen: Xlen) -> Option<String> {
    let encoding = find(bits)?;
    let insn = operands(encoding, bits, xlen)?;
    let name = |at: u32| Reg::x(bits >> at);
    let last = match encoding.format {
        Format::R | Format::Scaled => format!(", {}", name(20)),
        Format::Shift | Format::ShiftWord => format!(", {}", insn.imm),
        Format::Unary => String::new(),
        _ => return None,
    };
    Some(format!("{} {}, {}{last}", encoding.name, name(7), name(15)))
}

fn widen(bits: u32, xlen: Xlen) -> Option<u32> {
    match length(bits) {
        4 => Some(bits),
        _ => expand(bits & 0xffff, xlen),
    }
}

fn find(bits: u32) -> Option<&'static Encoding> {
    ENCODINGS.iter().find(|row| bits & row.mask == row.pattern)
}

fn destination(bits: u32) -> Reg {
    match Reg::x(bits >> 7) {
        Reg::ZERO => Reg::SINK,
        reg => reg,
    }
}

fn operands(encoding: &Encoding, bits: u32, xlen: Xlen) -> Option<Insn> {
    let rv32 = xlen == Xlen::Rv32;
    let signed = bits as i32;
    let field = |low: u32, width: u32| (signed >> low) & ((1 << width) - 1);
    let store_offset = (signed >> 25) << 5 | field(7, 5);
    let mut insn = Insn {
        kind: if rv32 { encoding.rv32 } else { encoding.rv64 },
        rd: destination(bits),
        rs1: Reg::x(bits >> 15),
        rs2: Reg::x(bits >> 20),
        imm: signed >> 20,
    };
    match encoding.format {
        Format::I if (insn.kind, insn.rd, insn.rs1) == (Kind::Slti, Reg::SINK, Reg::ZERO) => {
            insn.kind = Kind::Mark;
        }
        Format::R | Format::I | Format::Unary | Format::Fence | Format::Exact => {}
        Format::S => insn.imm = store_offset,
        Format::B => {
            insn.imm =
                (signed >> 31) << 12 | field(7, 1) << 11 | field(25, 6) << 5 | field(8, 4) << 1;
        }
        Format::U => (insn.rs1, insn.imm) = (Reg::ZERO, signed & !0xfff),
        Format::J => {
            insn.imm =
                (signed >> 31) << 20 | field(12, 8) << 12 | field(20, 1) << 11 | field(21, 10) << 1;
        }
        Format::Shift if rv32 && field(25, 1) == 1 => return None,
        Format::Shift | Format::ShiftWord => insn.imm = field(20, 6),
        Format::Scaled => insn.imm = field(13, 2),
        Format::FloatLoad => insn.rd = Reg::f(bits >> 7),
        Format::FloatStore => (insn.rs2, insn.imm) = (Reg::f(bits >> 20), store_offset),
        Format::Atomic | Format::Reserve if rv32 && field(12, 1) == 1 => return None,
        Format::Atomic | Format::Reserve => insn.imm = 4 << field(12, 1),
        Format::Csr => {
            insn.imm = field(20, 12);
            let writes = matches!(insn.kind, Kind::Csrrw | Kind::Csrrwi) || insn.rs1 != Reg::ZERO;
            match insn.imm {
                0x001..=0x003 => {}
                0xc00..=0xc02 if !writes => insn.kind = Kind::ReadCounter,
                0xc80..=0xc82 if !writes && rv32 => insn.kind = Kind::ReadCounter,
                _ => return None,
            }
        }
    }
    (insn.kind != Kind::Illegal).then_some(insn)
}

fn float(bits: u32, xlen: Xlen) -> Option<Insn> {
    let decoded = fpu::decode(bits, xlen == Xlen::Rv64)?;
    Some(Insn {
        kind: match decoded.long_latency {
            true => Kind::FloatDivide,
            false => Kind::Float,
        },
        rd: match decoded.integer_result {
            true => destination(bits),
            false => Reg::f(bits >> 7),
        },
        rs1: match decoded.integer_source {
            true => Reg::x(bits >> 15),
            false => Reg::f(bits >> 15),
        },
        rs2: Reg::f(bits >> 20),
        imm: decoded.op.to_bits() as i32,
    })
}
