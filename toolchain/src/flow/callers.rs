//! Finds the functions of which not every caller is known.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::isa::{Class, Kind, Reg};
use frugal_kernel::image::Image;

use super::jump_tables::LARGEST_TABLE;
use super::text::Text;
use super::{Control, Flow, Function, Instruction};

/// A function with more pairs of address halves than this may take any address.
const MOST_PAIRS: usize = 1 << 20;

pub(super) fn mark(flow: &mut Flow, image: &Image, text: &Text) {
    let taken = addresses(flow, image, text);
    let reached = reached(flow);
    let forgers: Vec<_> = flow.functions.iter().map(|it| forges_link(flow, it)).collect();
    for (function, forges) in flow.functions.iter_mut().zip(forgers) {
        let span = function.instructions.clone();
        let body = &flow.instructions[span.clone()];
        let is_taken =
            |it: &Instruction| taken.as_ref().is_none_or(|all| all.contains(&(it.address as u32)));
        let is_orphan = |index: usize| !reached[index] && !flow.instructions[index].is_padding();
        // `longjmp` and the unwinder return to a caller that is not theirs.
        let swaps_stack = |it: &Instruction| it.writes(Reg::SP) && it.stack_change().is_none();
        function.swaps_stack = body.iter().any(swaps_stack);
        function.has_unknown_callers = body.iter().any(|it| is_taken(it) || swaps_stack(it))
            || span.into_iter().any(is_orphan);
        function.forges_link = forges;
    }
}

/// Whether a computed value leaves the function in `ra`. A compiler may use `ra` for any value
/// between its save and its restore.
fn forges_link(flow: &Flow, function: &Function) -> bool {
    let (span, all) = (&function.instructions, &flow.instructions);
    let mut todo: Vec<_> =
        (span.start + 1..span.end).filter(|&at| computes_link(&all[at - 1], &all[at])).collect();
    let mut seen = BTreeSet::new();
    while let Some(index) = todo.pop() {
        let it = &all[index];
        let stays = matches!(
            it.control,
            Control::Next | Control::Branch(_) | Control::Jump(_) | Control::Table(_)
        );
        let replaces = it.writes(Reg::RA) && !it.operands.reads().contains(Reg::RA);
        let calls = it.writes(Reg::RA) && it.insn.is_call();
        if !span.contains(&index) || !(stays || calls) {
            return true;
        } else if !replaces && !calls && seen.insert(index) {
            todo.extend(flow.successors(index));
        }
    }
    false
}

fn computes_link(it: &Instruction, next: &Instruction) -> bool {
    let begins_call = it.insn.kind == Kind::Auipc && matches!(next.control, Control::Call(_));
    let is_copy = it.addend() == Some(0) || it.insn.kind.class() == Class::Load;
    it.writes(Reg::RA) && it.control == Control::Next && !begins_call && !is_copy
}

/// For each instruction, whether a path leads to it from the target of a direct call, or of a
/// direct jump from another function.
fn reached(flow: &Flow) -> Vec<bool> {
    let mut reached = vec![false; flow.instructions.len()];
    let mut todo: Vec<usize> = (flow.instructions.iter())
        .filter_map(|it| match it.control {
            Control::Call(to) => Some(to),
            Control::Jump(to) => {
                Some(to).filter(|&to| flow.instructions[to].function != it.function)
            }
            _ => None,
        })
        .collect();
    while let Some(index) = todo.pop() {
        if !std::mem::replace(&mut reached[index], true) {
            let function = flow.instructions[index].function;
            todo.extend(
                flow.successors(index).filter(|&to| flow.instructions[to].function == function),
            );
        }
    }
    reached
}

/// The low 32 bits of whatever could be an address of code. `None` is all.
///
/// That is each word of data, which covers relocations and exported symbols, and each sum of a
/// high and a low half in one function. For an entry it may also be a word that is not aligned, or
/// one that counts from itself or from the start of its table.
fn addresses(flow: &Flow, image: &Image, text: &Text) -> Option<BTreeSet<u32>> {
    let base = flow.instructions.first().map_or(0, |first| first.address);
    let widen = |word: u32| {
        base.wrapping_add_signed((word.wrapping_sub(base as u32) as i32).into()) & flow.xlen.mask()
    };
    let is_code = |&word: &u32| flow.find(widen(word)).is_some();
    let is_entry = |&word: &u32| text.entries.contains(&widen(word));
    let number = |bytes: &[u8]| bytes.first_chunk().map(|&word| u32::from_le_bytes(word));
    let word_at = |address: u64| {
        text.data.iter().find_map(|(start, place)| {
            number(
                image.bytes[place.clone()]
                    .get(usize::try_from(address.checked_sub(*start)?).ok()?..)?,
            )
        })
    };
    let (mut taken, mut tables) = (BTreeSet::new(), BTreeSet::new());
    for (start, place) in &text.data {
        for (word, address) in
            image.bytes[place.clone()].windows(4).filter_map(number).zip(*start..)
        {
            let is_aligned = address.is_multiple_of(4);
            taken.extend(Some(word).filter(|it| is_entry(it) || is_aligned && is_code(it)));
            if is_aligned && !text.unwinding.contains(&address) {
                taken.extend(Some(word.wrapping_add(address as u32)).filter(is_entry));
            }
        }
    }
    for function in &flow.functions {
        // An `auipc` and its low half name one register. What a `lui` made may be moved first.
        let mut highs: BTreeMap<Option<usize>, BTreeSet<u32>> = BTreeMap::new();
        let mut lows: BTreeMap<Option<usize>, BTreeSet<u32>> = BTreeMap::new();
        for index in function.instructions.clone() {
            let it = &flow.instructions[index];
            let (imm, from) = (it.insn.imm as u32, it.insn.rs1);
            let is_direct =
                |next: &Instruction| next.insn.kind == Kind::Jalr && it.writes(next.insn.rs1);
            if it.insn.kind == Kind::Auipc
                && !flow.instructions.get(index + 1).is_some_and(is_direct)
            {
                let high = (it.address as u32).wrapping_add(imm);
                highs.entry(Some(it.insn.rd.number())).or_default().insert(high);
            } else if it.addend().is_some() && from == Reg::ZERO && imm.is_multiple_of(4096) {
                highs.entry(None).or_default().insert(imm);
            } else if it.addend().is_some() && from != Reg::SP {
                for key in [None, Some(from.number())] {
                    lows.entry(key).or_default().insert(imm);
                }
            }
        }
        for (key, highs) in highs {
            let mut lows = lows.remove(&key).unwrap_or_default();
            lows.insert(0);
            if highs.len() * lows.len() > MOST_PAIRS {
                return None;
            }
            let sums = highs.iter().flat_map(|high| lows.iter().map(|low| high.wrapping_add(*low)));
            taken.extend(sums.clone().filter(is_code));
            tables.extend(sums.filter(|&sum| word_at(widen(sum)).is_some()));
        }
    }
    for table in tables {
        let words = (0..LARGEST_TABLE).map_while(|n| word_at(widen(table).wrapping_add(4 * n)));
        taken.extend(
            words.map(|word| table.wrapping_add(word)).take_while(is_code).filter(is_entry),
        );
    }
    Some(taken)
}
