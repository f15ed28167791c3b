//! The registers as GDB's manual describes them for RISC-V, in either width.

use std::num::NonZeroUsize;

use frugal_emu::isa::{Hart, Reg, Xlen};
use frugal_emu::privileged::CSR_NAMES;
use gdbstub::arch::{Arch, RegId, Registers};

/// Both widths, since every address fits in the wider.
pub(super) enum Riscv {}

impl Arch for Riscv {
    type Usize = u64;
    type Registers = Packed;
    type BreakpointKind = usize;
    type RegId = Register;
}

/// Every register, in the order of their numbers.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Packed {
    pub bytes: Vec<u8>,
    pc: u64,
}

impl Packed {
    pub fn new(hart: &Hart, xlen: Xlen) -> Self {
        Self { bytes: Register::all().flat_map(|it| it.read(hart, xlen)).collect(), pc: hart.pc.0 }
    }
}

impl Registers for Packed {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.pc
    }

    fn gdb_serialize(&self, write: impl FnMut(Option<u8>)) {
        self.bytes.iter().copied().map(Some).for_each(write);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.bytes = bytes.to_vec();
        Ok(())
    }
}

/// The fields of `fcsr`, which are registers too: each one's name, place and mask.
const FIELDS: [(&str, u8, u8); 3] = [("fflags", 0, 0x1f), ("frm", 5, 0x07), ("fcsr", 0, 0xff)];

#[derive(Clone, Copy, Debug)]
pub(super) enum Register {
    Integer(u32),
    Pc,
    Float(u32),
    Field(usize),
    /// A booted machine has these too, which are asked for one at a time.
    Csr(u16),
    Mode,
}

impl RegId for Register {
    fn from_raw_id(number: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        Some((Self::all().chain(Self::privileged()).nth(number)?, None))
    }
}

impl Register {
    pub fn all() -> impl Iterator<Item = Self> {
        let float = (0..32).map(Self::Float).chain((0..FIELDS.len()).map(Self::Field));
        (0..32).map(Self::Integer).chain([Self::Pc]).chain(float)
    }

    fn privileged() -> impl Iterator<Item = Self> {
        CSR_NAMES.map(|(number, _)| Self::Csr(number)).into_iter().chain([Self::Mode])
    }

    pub fn size(self, xlen: Xlen) -> usize {
        match self {
            Self::Integer(_) | Self::Pc | Self::Csr(_) | Self::Mode => xlen.bytes() as usize,
            Self::Float(_) => 8,
            Self::Field(_) => 4,
        }
    }

    pub fn read(self, hart: &Hart, xlen: Xlen) -> Vec<u8> {
        let value = match self {
            Self::Integer(number) => hart.get(Reg::x(number)),
            Self::Pc => hart.pc.0,
            Self::Csr(_) | Self::Mode => 0,
            Self::Float(number) => hart[Reg::f(number)],
            Self::Field(index) => (hart.fcsr >> FIELDS[index].1 & FIELDS[index].2).into(),
        };
        value.to_le_bytes()[..self.size(xlen)].to_vec()
    }

    pub fn write(self, hart: &mut Hart, bytes: &[u8]) {
        let value = value_of(bytes);
        match self {
            Self::Integer(0) | Self::Csr(_) | Self::Mode => {}
            Self::Integer(number) => hart.set(Reg::x(number), value),
            Self::Pc => (hart.pc, hart.past_watch) = (hart.address(value & !1), false),
            Self::Float(number) => hart[Reg::f(number)] = value,
            Self::Field(index) => {
                let (_, shift, mask) = FIELDS[index];
                hart.fcsr = hart.fcsr & !(mask << shift) | (value as u8 & mask) << shift;
            }
        }
    }

    fn describe(self, xlen: Xlen) -> String {
        let (name, kind) = match self {
            Self::Integer(number) => (format!("x{number}"), "int"),
            Self::Pc => ("pc".to_owned(), "code_ptr"),
            Self::Csr(number) => {
                (CSR_NAMES.iter().filter(|it| it.0 == number).map(|it| it.1).collect(), "int")
            }
            Self::Mode => ("priv".to_owned(), "int"),
            Self::Float(number) => (format!("f{number}"), "ieee_double"),
            Self::Field(index) => (FIELDS[index].0.to_owned(), "int"),
        };
        format!(r#"<reg name="{name}" bitsize="{}" type="{kind}"/>"#, 8 * self.size(xlen))
    }
}

pub(super) fn value_of(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// The target description.
pub(super) fn description(xlen: Xlen, is_booted: bool) -> String {
    let feature = |register: &Register| match register {
        Register::Integer(_) | Register::Pc => "cpu",
        Register::Float(_) | Register::Field(_) => "fpu",
        Register::Csr(_) => "csr",
        Register::Mode => "virtual",
    };
    let all: Vec<_> = Register::all().chain(Register::privileged().filter(|_| is_booted)).collect();
    let features = all.chunk_by(|a, b| feature(a) == feature(b)).map(|group| {
        let registers: String = group.iter().map(|register| register.describe(xlen)).collect();
        format!(r#"<feature name="org.gnu.gdb.riscv.{}">{registers}</feature>"#, feature(&group[0]))
    });
    format!(
        "<target><architecture>riscv:rv{}</architecture><osabi>{}</osabi>{}</target>",
        8 * xlen.bytes(),
        if is_booted { "none" } else { "GNU/Linux" },
        features.collect::<String>()
    )
}
