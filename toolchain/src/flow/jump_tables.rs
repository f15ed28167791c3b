//! Finds the targets of a function's computed jumps, by following what its registers may hold.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::isa::{Kind, Reg, Registers, Xlen};
use frugal_kernel::image::Image;

use super::text::constant;
use super::{Control, Flow, Instruction};

/// The state of an instruction takes over 1 KB.
const LARGEST_FUNCTION: usize = 1 << 15;
pub(super) const LARGEST_TABLE: u64 = 1 << 12;

/// `first`, and what follows it in `count - 1` steps.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Series {
    first: u64,
    step: u64,
    count: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Value {
    Any,
    Among(Series),
    /// Its low `bits` are below `count`.
    Narrow {
        bits: u32,
        count: u64,
    },
    /// A signed number of `bytes` from one of `places`, plus `base`.
    Loaded {
        places: Series,
        bytes: u64,
        base: u64,
    },
}

impl Value {
    fn exactly(first: u64) -> Self {
        Self::Among(Series { first, step: 0, count: 1 })
    }

    fn below(count: u64) -> Self {
        match count {
            1..=LARGEST_TABLE => Self::Among(Series { first: 0, step: 1, count }),
            _ => Self::Any,
        }
    }

    fn constant(self) -> Option<u64> {
        match self {
            Self::Among(Series { first, count: 1, .. }) => Some(first),
            _ => None,
        }
    }

    fn largest(self) -> Option<u64> {
        let Self::Among(series) = self else { return None };
        series.step.checked_mul(series.count - 1)?.checked_add(series.first)
    }

    fn plus(self, other: Self) -> Self {
        match (self, other.constant()) {
            (Self::Among(it), Some(n)) => {
                Self::Among(Series { first: it.first.wrapping_add(n), ..it })
            }
            (Self::Loaded { places, bytes, base }, Some(n)) => {
                Self::Loaded { places, bytes, base: base.wrapping_add(n) }
            }
            (_, None) if self.constant().is_some() => other.plus(self),
            _ => Self::Any,
        }
    }

    /// Its low `bits`, zero-extended.
    fn low(self, bits: u32) -> Self {
        match self {
            _ if bits >= 64 || self.largest().is_some_and(|most| most >> bits == 0) => self,
            Self::Narrow { bits: known, count } if known >= bits && count <= 1 << bits => {
                Self::below(count)
            }
            _ => Self::below(1 << bits),
        }
    }

    fn left(self, shift: u32) -> Self {
        match self.low(64 - shift) {
            Self::Among(it) => {
                Self::Among(Series { first: it.first << shift, step: it.step << shift, ..it })
            }
            _ => Self::Any,
        }
    }

    fn right(self, shift: u32) -> Self {
        match self {
            Self::Among(it) if it.step.trailing_zeros() >= shift && self.largest().is_some() => {
                Self::Among(Series { first: it.first >> shift, step: it.step >> shift, ..it })
            }
            _ => Self::Any,
        }
    }

    /// As the result of a 32-bit operation. On RV32 only the low half is ever looked at.
    fn word(self, xlen: Xlen) -> Self {
        let is_small = self.largest().is_some_and(|most| most >> 31 == 0);
        if xlen == Xlen::Rv32 || is_small { self } else { Self::Any }
    }
}

#[derive(Clone, PartialEq, Eq)]
struct State {
    values: [Value; 32],
    /// Another register, and how many of its low bits this one was made from.
    copies: [Option<(Reg, u32)>; 32],
}

impl State {
    const UNKNOWN: Self = Self { values: [Value::Any; 32], copies: [None; 32] };

    fn get(&self, reg: Reg) -> Value {
        match reg {
            Reg::ZERO => Value::exactly(0),
            _ => self.values.get(reg.number()).copied().unwrap_or(Value::Any),
        }
    }

    fn set(&mut self, reg: Reg, value: Value, copy: Option<(Reg, u32)>) {
        if !reg.is_float() {
            (self.values[reg.number()], self.copies[reg.number()]) = (value, copy);
            for copy in &mut self.copies {
                copy.take_if(|(source, _)| *source == reg);
            }
        }
    }

    /// Returns whether it changed.
    fn join(&mut self, other: &Self) -> bool {
        let before = self.clone();
        for n in 0..32 {
            if self.values[n] != other.values[n] {
                self.values[n] = Value::Any;
            }
            self.copies[n].take_if(|copy| Some(*copy) != other.copies[n]);
        }
        *self != before
    }

    fn execute(&mut self, it: &Instruction, xlen: Xlen) {
        use Kind::*;
        let (insn, imm) = (it.insn, it.insn.imm as u64);
        let (a, b, shift) = (self.get(insn.rs1), self.get(insn.rs2), insn.imm as u32);
        let is_mask = insn.imm > 0 && (imm + 1).is_power_of_two();
        let value = match (insn.kind, a.plus(Value::exactly(imm))) {
            (Auipc, _) => Value::exactly(it.address.wrapping_add(imm)),
            (Addi, sum) => sum,
            (Addiw, sum) => sum.word(xlen),
            (Add, _) => a.plus(b),
            (Addw, _) => a.plus(b).word(xlen),
            (Andi, _) if is_mask => a.low(imm.count_ones()),
            (ZextH, _) => a.low(16),
            (Slli, _) => a.left(shift),
            (Slliw, _) => a.low(32 - shift).left(shift).word(xlen),
            (Srli, _) => a.right(shift),
            (Srliw, _) => a.low(32).right(shift).word(xlen),
            (SlliUw, _) => a.low(32).left(shift),
            (ShAdd | ShAdd32, _) => a.left(shift).plus(b),
            (ShAddUw, _) => a.low(32).left(shift).plus(b),
            (Lw, Value::Among(places)) => Value::Loaded { places, bytes: 4, base: 0 },
            (Ld, Value::Among(places)) => Value::Loaded { places, bytes: 8, base: 0 },
            _ => Value::Any,
        };
        let copy = match (insn.kind, it.operands.sources) {
            (Add | Addw, [None, Some(source), _]) => Some((source, 32)),
            (Addi | Addiw, [Some(source), ..]) if imm == 0 => Some((source, 32)),
            (Andi, [Some(source), ..]) if is_mask => Some((source, imm.count_ones())),
            _ => None,
        };
        let clobbered = match it.control {
            Control::Call(_) | Control::IndirectCall => {
                Registers::INTEGER - Registers::CALLEE_SAVED
            }
            _ if insn.kind == Ecall => Reg::A0.into(),
            _ => Registers::NONE,
        };
        it.operands.destination.into_iter().for_each(|reg| self.set(reg, value, copy));
        clobbered.iter().for_each(|reg| self.set(reg, Value::Any, None));
    }

    /// Learns from an unsigned comparison with a constant.
    fn narrow(&mut self, it: &Instruction, taken: bool) -> Option<()> {
        let (left, right) = (it.insn.rs1, it.insn.rs2);
        let (reg, count) = match (it.insn.kind, taken) {
            (Kind::Bltu, true) | (Kind::Bgeu, false) => (left, self.get(right).constant()?),
            (Kind::Bltu, false) | (Kind::Bgeu, true) => {
                (right, self.get(left).constant()?.checked_add(1)?)
            }
            _ => return None,
        };
        if (1..=LARGEST_TABLE).contains(&count) {
            self.values[reg.number()] = Value::below(count);
            let (source, bits) = self.copies[reg.number()]?;
            self.values[source.number()] = Value::Narrow { bits, count };
        }
        Some(())
    }
}

fn targets(flow: &Flow, image: &Image, value: Value) -> Option<Vec<usize>> {
    let Value::Loaded { places, bytes, base } = value else { return None };
    let target = |n: u64| {
        let place = places.first.wrapping_add(places.step.wrapping_mul(n)) & flow.xlen.mask();
        let entry = &image.bytes[constant(image, place..place.checked_add(bytes)?)?];
        let number = match entry.try_into() {
            Ok(word) => i32::from_le_bytes(word).into(),
            Err(_) => i64::from_le_bytes(entry.try_into().ok()?),
        };
        flow.find(base.wrapping_add_signed(number) & flow.xlen.mask())
    };
    (0..places.count).map(target).collect()
}

/// The targets of each of `jumps`. `None` if any is unknown, since that one could lead anywhere
/// in the function with any values.
pub(super) fn resolve(
    flow: &Flow,
    image: &Image,
    function: usize,
    jumps: &[usize],
    entered: &[bool],
) -> Option<BTreeMap<usize, BTreeSet<usize>>> {
    let span = Some(flow.functions[function].instructions.clone());
    let span = span.filter(|span| span.len() <= LARGEST_FUNCTION)?;
    let mut tables: BTreeMap<_, _> = jumps.iter().map(|&jump| (jump, BTreeSet::new())).collect();
    let mut states: BTreeMap<usize, State> = BTreeMap::new();
    for root in span.clone() {
        // What nothing has led to is a landing pad, or dead. A root that is early only loses facts.
        let is_orphan = !states.contains_key(&root) && !flow.instructions[root].is_padding();
        if !is_orphan && !entered[root] {
            continue;
        }
        states.insert(root, State::UNKNOWN);
        let mut todo = BTreeSet::from([root]);
        while let Some(index) = todo.pop_first() {
            let (it, mut after) = (&flow.instructions[index], states[&index].clone());
            let mut next: Vec<_> = flow.successors(index).collect();
            if let Some(table) = tables.get_mut(&index) {
                next = targets(flow, image, after.get(it.insn.rs1))?;
                table.extend(&next);
            }
            after.execute(it, flow.xlen);
            for (way, to) in next.into_iter().enumerate().filter(|(_, to)| span.contains(to)) {
                let mut arriving = after.clone();
                arriving.narrow(it, way == 1);
                let is_new = !states.contains_key(&to);
                if states.entry(to).or_insert_with(|| arriving.clone()).join(&arriving) || is_new {
                    todo.insert(to);
                }
            }
        }
    }
    Some(tables)
}
