//! A decoded floating-point instruction, packed into 32 bits.

/// Declares the enum together with the table that recovers a variant from its number.
macro_rules! operations {
    ($($name:ident),* $(,)?) => {
        /// What an instruction computes, whatever its format and rounding mode.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Operation { $($name),* }

        const OPERATIONS: &[Operation] = &[$(Operation::$name),*];
    };
}

operations! {
    Add, Sub, Mul, Div, Sqrt,
    MulAdd, MulSub, NegMulSub, NegMulAdd,
    CopySign, NegateSign, XorSign,
    Min, Max, Equal, Less, LessOrEqual, Classify,
    ToI32, ToU32, ToI64, ToU64,
    FromI32, FromU32, FromI64, FromU64,
    Narrow, Widen,
    MoveToInteger, MoveFromInteger,
}

/// An operation in one format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Computation {
    pub operation: Operation,
    pub double: bool,
}

/// Everything about a floating-point instruction except rd, rs1 and rs2.
///
/// One byte each, from the lowest: the operation, the rounding field, whether the format is
/// double, and rs3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloatOp(u32);

impl FloatOp {
    pub(super) fn new(operation: Operation, rm: u8, double: bool, rs3: u8) -> Self {
        let bytes = [operation as u8, rm, double.into(), rs3];
        Self(u32::from_le_bytes(bytes))
    }

    /// The packed form, for keeping in an instruction's immediate field.
    #[inline]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// The inverse of [`to_bits`](Self::to_bits). Other values name an unspecified operation.
    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// The third source register of a fused multiply-add, and 0 for any other instruction.
    #[inline]
    pub fn rs3(self) -> u8 {
        (self.0 >> 24) as u8 & 31
    }

    /// How many of rs1, rs2 and rs3 it reads.
    pub(crate) fn sources(self) -> usize {
        use Operation::*;
        match self.operation() {
            MulAdd | MulSub | NegMulSub | NegMulAdd => 3,
            Add | Sub | Mul | Div | CopySign | NegateSign | XorSign => 2,
            Min | Max | Equal | Less | LessOrEqual => 2,
            _ => 1,
        }
    }

    #[inline]
    pub(crate) fn computation(self) -> Computation {
        Computation { operation: self.operation(), double: self.is_double() }
    }

    #[inline]
    pub(super) fn operation(self) -> Operation {
        let number = usize::from(self.0 as u8);
        OPERATIONS.get(number).copied().unwrap_or(Operation::Add)
    }

    #[inline]
    pub(super) fn rm(self) -> u8 {
        (self.0 >> 8) as u8
    }

    #[inline]
    pub(super) fn is_double(self) -> bool {
        self.0 & (1 << 16) != 0
    }
}
