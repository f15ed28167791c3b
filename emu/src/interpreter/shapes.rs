//! Which instructions, and which pairs of them, have a handler of their own.
//!
//! The lists are of what compilers emit most. They decide only the host's time.

use super::handlers::{Handler, next_block, one, printed, step, two};
use super::replay::{BARE, LOGGED, MODELS, Mode, PRINTED, ROUTES};
use crate::fpu::{Computation, FloatOp, Operation as Does};
use crate::isa::Insn;
use crate::isa::Kind::{self, *};

/// What a handler knows of its instruction when it is compiled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub kind: Kind,
    pub float: Option<Computation>,
}

const fn plain(kind: Kind) -> Shape {
    Shape { kind, float: None }
}

const fn float(operation: Does, double: bool) -> Shape {
    Shape { kind: Float, float: Some(Computation { operation, double }) }
}

const SINGLE: bool = false;
const DOUBLE: bool = true;

/// The first so many shapes are paired with each other.
const PAIRED: usize = 40;
/// The last stands for any other instruction.
pub(super) const ANY: usize = SHAPES.len() - 1;

#[rustfmt::skip]
pub(super) const SHAPES: [Shape; 104] = [
    plain(NextLine), plain(Addi), plain(Addiw), plain(Add), plain(Addw), plain(Sub), plain(Subw),
    plain(Slli), plain(Srli), plain(Srai), plain(Slliw), plain(Srliw), plain(Sraiw), plain(Andi),
    plain(And), plain(Or), plain(Xor), plain(Mul), plain(Mulw), plain(Ld), plain(Lw), plain(Lbu),
    plain(Lh), plain(Lhu), plain(Flw), plain(Sd), plain(Sw), plain(Sb), plain(Sh), plain(Beq),
    plain(Bne), plain(Blt), plain(Bge), plain(Bltu), plain(Bgeu), plain(Jal),
    float(Does::Add, SINGLE), float(Does::Mul, SINGLE), float(Does::Add, DOUBLE),
    float(Does::Mul, DOUBLE),

    plain(Jalr), plain(Auipc), plain(Lb), plain(Lwu), plain(Slti), plain(Sltiu), plain(Xori),
    plain(Ori), plain(Sll), plain(Slt), plain(Sltu), plain(Srl), plain(Sra), plain(Sllw),
    plain(Srlw), plain(Sraw), plain(Mulhu), plain(Divu), plain(Remu), plain(Divw), plain(Remw),
    plain(Remuw), plain(ShAdd), plain(ShAdd32), plain(ShAddUw), plain(SlliUw), plain(Andn),
    plain(Max), plain(Min), plain(SextH), plain(ZextH), plain(Rori), plain(Roriw),
    float(Does::Sub, SINGLE), float(Does::Sub, DOUBLE), float(Does::MulAdd, SINGLE),
    float(Does::MulAdd, DOUBLE), float(Does::MulSub, SINGLE), float(Does::MulSub, DOUBLE),
    float(Does::NegMulSub, SINGLE), float(Does::NegMulSub, DOUBLE),
    float(Does::CopySign, SINGLE), float(Does::CopySign, DOUBLE),
    float(Does::NegateSign, SINGLE), float(Does::NegateSign, DOUBLE),
    float(Does::XorSign, SINGLE), float(Does::XorSign, DOUBLE), float(Does::Less, SINGLE),
    float(Does::Less, DOUBLE), float(Does::LessOrEqual, SINGLE),
    float(Does::LessOrEqual, DOUBLE), float(Does::Equal, SINGLE), float(Does::Equal, DOUBLE),
    float(Does::ToI32, SINGLE), float(Does::ToI32, DOUBLE), float(Does::FromI32, SINGLE),
    float(Does::FromI32, DOUBLE), float(Does::MoveToInteger, SINGLE),
    float(Does::MoveToInteger, DOUBLE), float(Does::MoveFromInteger, SINGLE),
    float(Does::MoveFromInteger, DOUBLE), float(Does::Narrow, SINGLE),
    float(Does::Widen, DOUBLE), plain(Illegal),
];

impl Shape {
    /// Whether its block has another op after it.
    pub const fn goes_on(self) -> bool {
        !matches!(self.kind, Jal | Jalr)
    }

    const fn has_modes(self) -> bool {
        matches!(self.kind, Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Flw | Sb | Sh | Sw | Sd | Illegal)
    }
}

const fn single<const MODE: Mode, const A: usize>() -> Handler {
    if SHAPES[A].has_modes() { one::<MODE, A> } else { one::<BARE, A> }
}

/// A profiler's accesses are not worth pairs of their own, nor is this crate's build for unit tests.
const fn pair<const MODE: Mode, const A: usize, const B: usize>() -> Handler {
    match SHAPES[A].has_modes() || SHAPES[B].has_modes() {
        _ if cfg!(test) || !SHAPES[A].goes_on() => single::<MODE, A>(),
        true if MODE == LOGGED => single::<MODE, A>(),
        true => two::<MODE, A, B>,
        false => two::<BARE, A, B>,
    }
}

struct Handlers {
    singles: [Handler; SHAPES.len()],
    pairs: [[Handler; PAIRED]; PAIRED],
}

const fn handlers<const MODE: Mode>() -> Handlers {
    Handlers {
        singles: seq_macro::seq!(A in 0..104 { [#(single::<MODE, A>(),)*] }),
        pairs: seq_macro::seq!(A in 0..40 { [#(pairs::<MODE, A>(),)*] }),
    }
}

const fn pairs<const MODE: Mode, const A: usize>() -> [Handler; PAIRED] {
    seq_macro::seq!(B in 0..40 { [#(pair::<MODE, A, B>(),)*] })
}

/// By mode.
static HANDLERS: [Handlers; 4] =
    [handlers::<BARE>(), handlers::<MODELS>(), handlers::<ROUTES>(), handlers::<LOGGED>()];

fn number(insn: &Insn) -> usize {
    let float = (insn.kind == Float).then(|| FloatOp::from_bits(insn.imm as u32).computation());
    SHAPES.iter().position(|&shape| shape == Shape { kind: insn.kind, float }).unwrap_or(ANY)
}

/// The handler for `insn`, which may run the `next` of its block too.
pub(super) fn handler(mode: Mode, insn: &Insn, next: Option<&Insn>) -> Handler {
    match insn.kind {
        Step => step,
        NextBlock => next_block,
        _ if mode == PRINTED => printed::<BARE, ANY>,
        _ => {
            let (all, first) = (&HANDLERS[usize::from(mode)], number(insn));
            let pair = next.and_then(|next| all.pairs.get(first)?.get(number(next)));
            *pair.unwrap_or(&all.singles[first])
        }
    }
}
