//! The code that ops point to. Each handler runs one op or two, and ends by calling the next one's,
//! which the optimiser turns into a jump. Where it does not, the stack grows for one replay only.

use super::blocks::Op;
use super::replay::{Hit, Mode, Position, Replay, Stop};
use super::shapes::{ANY, SHAPES};
use super::{Observation, Observe};
use crate::address::PAGE_SIZE;
use crate::footprints::Begun;
use crate::isa::{Class, Flow, Hart, Kind, execute_as};
use crate::sites::Place;

/// Takes the ops from its own onward, and the core's count of uses for LRU.
pub(super) type Handler = for<'a> fn(&'a [Op], &mut Hart, &mut Replay<'a>, u64);

/// Runs the first of `$ops`, which has shape `$shape`. Returns from the handler unless the block
/// goes on.
macro_rules! run {
    ($shape:ident, $ops:expr, $hart:ident, $replay:ident, $tick:ident) => {
        let (ops, shape) = ($ops, const { SHAPES[$shape] });
        let op = &ops[0];
        let kind = if $shape == ANY { op.insn.kind } else { shape.kind };
        let mut hit = Hit::<MODE> { replay: $replay, tick: &mut $tick, op };
        match execute_as(kind, shape.float, $hart, &op.insn, &mut hit) {
            Flow::Next => {}
            Flow::NextLine => {
                $tick = $tick.wrapping_add(1);
                let address = $replay.at.physical + op.insn.imm as u64;
                if !$replay.private.l1i.repeat(address, 0, false, $tick) {
                    return refuse(ops, $hart, $replay, $tick);
                }
            }
            Flow::Branch => {
                take_exit(op, $replay);
                return match $replay.ops.get(op.link.get() as usize..) {
                    Some(linked @ [first, ..]) if $replay.ticks_left > 0 => {
                        (first.run)(linked, $hart, $replay, $tick)
                    }
                    _ => branch(ops, $hart, $replay, $tick),
                };
            }
            Flow::Jump(target) => {
                $hart.pc = target;
                take_exit(op, $replay);
                return jump(ops, $hart, $replay, $tick);
            }
            Flow::Machine | Flow::Refused(()) => return refuse(ops, $hart, $replay, $tick),
        }
    };
}

pub(super) fn one<'a, const MODE: Mode, const A: usize>(
    ops: &'a [Op],
    hart: &mut Hart,
    replay: &mut Replay<'a>,
    mut tick: u64,
) {
    assert!(ops.len() > const { SHAPES[A].goes_on() as usize });
    run!(A, ops, hart, replay, tick);
    (ops[1].run)(&ops[1..], hart, replay, tick)
}

pub(super) fn two<'a, const MODE: Mode, const A: usize, const B: usize>(
    ops: &'a [Op],
    hart: &mut Hart,
    replay: &mut Replay<'a>,
    mut tick: u64,
) {
    assert!(ops.len() > const { 1 + SHAPES[B].goes_on() as usize });
    run!(A, ops, hart, replay, tick);
    run!(B, &ops[1..], hart, replay, tick);
    (ops[2].run)(&ops[2..], hart, replay, tick)
}

/// Runs an op, and leaves its footprint. One that is refused leaves it on the plain path.
pub(super) fn printed<'a, const MODE: Mode, const A: usize>(
    ops: &'a [Op],
    hart: &mut Hart,
    replay: &mut Replay<'a>,
    mut tick: u64,
) {
    let (op, detail) = (&ops[0], &replay.code.details[replay.ops.len() - ops.len()]);
    let (place, pc) = (Place::Code(detail.location), replay.at.base + op.offset.into());
    let mut print = replay.footprints.as_ref().map(|all| all.begin(hart, place, pc.0, &op.insn));
    let end = |print: Option<Begun>, hart: &Hart, replay: &mut Replay| {
        if let (Some(all), Some(print)) = (&mut replay.footprints, print) {
            all.end(print, hart);
        }
    };
    // A branch cannot be refused, and may not come back here.
    end(print.take_if(|_| op.insn.kind.class() == Class::Branch), hart, replay);
    run!(A, ops, hart, replay, tick);
    end(print, hart, replay);
    (ops[1].run)(&ops[1..], hart, replay, tick)
}

/// For [`Kind::Step`].
pub(super) fn step<'a>(ops: &'a [Op], hart: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    take_exit(&ops[0], replay);
    hart.pc = replay.at.base + ops[0].offset.into();
    stop(replay, tick, Stop::Step)
}

/// For [`Kind::NextBlock`].
pub(super) fn next_block<'a>(ops: &'a [Op], hart: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    let offset = u64::from(ops[0].offset);
    take_exit(&ops[0], replay);
    hart.pc = hart.address((replay.at.base + offset).0);
    match replay.ticks_left <= 0 && offset < PAGE_SIZE {
        true => stop(replay, tick, Stop::Within),
        false => jump(ops, hart, replay, tick),
    }
}

#[inline(always)]
fn take_exit(op: &Op, replay: &mut Replay) {
    op.count_one();
    replay.ticks_left = replay.ticks_left.wrapping_sub(op.ticks.into());
    replay.other = replay.other.wrapping_add(op.other.into());
}

#[inline(always)]
fn stop(replay: &mut Replay, tick: u64, why: Stop) {
    (replay.private.tick, replay.stop) = (tick, why);
}

#[cold]
#[inline(never)]
fn refuse<'a>(ops: &'a [Op], _: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    replay.at.index = replay.ops.len() - ops.len();
    stop(replay, tick, Stop::Slow)
}

/// A branch has been taken, and has no link or no time left.
#[inline(never)]
fn branch<'a>(ops: &'a [Op], hart: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    let op = &ops[0];
    let offset = u64::from(op.offset).wrapping_add(op.insn.imm as u64);
    if offset < PAGE_SIZE
        && let index @ 1.. = replay.code.block(replay.at.page, offset)
    {
        op.link.set(index as u32);
    }
    hart.pc = hart.address((replay.at.base + offset).0);
    enter(hart, replay, tick)
}

/// A block has been left for the hart's `pc`.
#[inline(always)]
fn jump<'a>(ops: &'a [Op], hart: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    match replay.observe {
        Observe::Jumps => log_jump(ops, hart, replay, tick),
        _ => enter(hart, replay, tick),
    }
}

#[inline(never)]
fn log_jump<'a>(ops: &'a [Op], hart: &mut Hart, replay: &mut Replay<'a>, tick: u64) {
    let Op { insn, offset, .. } = &ops[0];
    if insn.kind == Kind::Jalr && !insn.is_return() {
        let pc = replay.at.base + u64::from(*offset);
        replay.observations.push(Observation { pc, address: hart.pc, write: false });
    }
    enter(hart, replay, tick)
}

#[inline(always)]
fn enter(hart: &mut Hart, replay: &mut Replay, mut tick: u64) {
    if replay.ticks_left <= 0 {
        return stop(replay, tick, Stop::Boundary);
    }
    let (target, memo) = (hart.pc, &mut replay.private.itlb.memo);
    let found = memo.recall(target, 0, 2, false);
    let found = found.map(|what| (what, replay.code.block(what.note, target.offset())));
    let Some((what, index @ 1..)) = found else {
        return stop(replay, tick, Stop::Within);
    };
    let Some(ops @ [first, ..]) = replay.ops.get(index..) else {
        return stop(replay, tick, Stop::Within);
    };
    // A block that begins with a step may trap before it fetches anything.
    if first.insn.kind == Kind::NextLine {
        tick = tick.wrapping_add(1);
        memo.touch(what, tick);
    }
    let base = target.page().base();
    replay.at = Position { page: what.note, base, physical: what.apply(base), ..replay.at };
    (first.run)(ops, hart, replay, tick)
}
