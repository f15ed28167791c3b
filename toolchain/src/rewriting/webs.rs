//! The live ranges of a function. Definitions that reach a common use form one web, which can only
//! be renamed as a whole. A web that anything outside the function can see is pinned, and left out.

use std::collections::BTreeMap;

use frugal_emu::isa::{Class, Kind, Reg, Registers};
use petgraph::unionfind::UnionFind;

use super::balance::LiveRange;
use super::fields::{DESTINATION, Field, named};
use crate::flow::{Control, Flow, Instruction};
use crate::liveness::Liveness;

const FRAME_POINTER: Reg = Reg::x(8);
/// An instruction has a node for the value in each register before it, and one for its result.
const NODES: usize = 65;
/// The node of `x0` stands for all that is pinned.
const PINNED: usize = 0;

/// A field that names a range.
pub(super) struct Place {
    /// Its place in [`Flow::instructions`].
    pub instruction: usize,
    pub field: Field,
    pub file: usize,
    pub range: usize,
}

#[derive(Default)]
pub(super) struct Webs {
    /// The integer ranges, and then the floating-point ones.
    pub files: [Vec<LiveRange>; 2],
    pub places: Vec<Place>,
}

/// A function, with its instructions numbered from 0.
struct Body<'a> {
    instructions: &'a [Instruction],
    /// Those within the function.
    successors: Vec<Vec<usize>>,
    /// Control may go from it to another function, or to the kernel.
    is_border: Vec<bool>,
    /// A path leads to it from the first.
    is_reached: Vec<bool>,
    live: Vec<Registers>,
}

impl<'a> Body<'a> {
    fn new(flow: &'a Flow, liveness: &Liveness, function: usize) -> Self {
        let span = flow.functions[function].instructions.clone();
        let instructions = &flow.instructions[span.clone()];
        let within = |index| {
            flow.successors(index)
                .filter(|to| span.contains(to))
                .map(|to| to - span.start)
                .collect()
        };
        let leaves = |index: usize| {
            flow.successors(index).next().is_none()
                || flow.successors(index).any(|to| !span.contains(&to))
        };
        let is_border = |(index, it): (usize, &Instruction)| {
            leaves(index)
                || matches!(it.control, Control::Call(_) | Control::IndirectCall)
                || it.insn.kind == Kind::Ecall
        };
        let successors: Vec<Vec<usize>> = span.clone().map(within).collect();
        let (mut is_reached, mut todo) = (vec![false; span.len()], vec![0]);
        while let Some(at) = todo.pop() {
            if !std::mem::replace(&mut is_reached[at], true) {
                todo.extend(&successors[at]);
            }
        }
        // The callee-saved registers are kept even if no caller needs them, as `.eh_frame` says.
        let mut predecessors = vec![Vec::new(); span.len()];
        for (at, next) in successors.iter().enumerate() {
            next.iter().for_each(|&to| predecessors[to].push(at));
        }
        let mut live: Vec<_> = span.clone().map(|index| liveness.before(index)).collect();
        let exits = span.clone().filter(|&index| leaves(index));
        let mut todo: Vec<_> = exits.map(|it| (it - span.start, Registers::CALLEE_SAVED)).collect();
        while let Some((at, after)) = todo.pop() {
            let more = after - instructions[at].operands.writes() - live[at];
            if !more.is_empty() {
                live[at] |= more;
                todo.extend(predecessors[at].iter().map(|&from| (from, more)));
            }
        }
        let is_border = span.clone().zip(instructions).map(is_border).collect();
        Self { instructions, successors, is_border, is_reached, live }
    }

    /// The registers that a web may leave, and those that it may take.
    fn names(&self) -> (Registers, Registers) {
        let mut movable = Registers::ALL - Registers::FIXED - Reg::RA.into();
        let mut saved = Registers::NONE;
        for it in self.instructions.iter().filter(|it| it.insn.is_based_on_stack()) {
            if it.insn.kind.class() == Class::Store {
                saved |= it.operands.reads();
            } else if it.insn.kind.class() == Class::Integer && it.insn.rd == FRAME_POINTER {
                movable = movable - FRAME_POINTER.into();
            }
        }
        (movable, movable - (Registers::CALLEE_SAVED - saved))
    }

    /// The node of an operand.
    fn operand(at: usize, slot: usize, reg: Reg) -> usize {
        at * NODES + if slot == DESTINATION { NODES - 1 } else { reg.number() }
    }

    fn before(at: usize, reg: Reg) -> usize {
        at * NODES + reg.number()
    }

    /// Joins the nodes of each web.
    fn join(&self, movable: Registers) -> UnionFind<usize> {
        let mut webs = UnionFind::new(self.instructions.len() * NODES);
        for (at, it) in self.instructions.iter().enumerate() {
            if !self.is_reached[at] && it.is_padding() {
                continue;
            }
            let is_seen = self.is_border[at] || !self.is_reached[at];
            let pinned = match it.insn.kind {
                _ if is_seen || at == 0 => self.live[at],
                Kind::Mark => [Reg::A0, Reg::x(11)].into_iter().collect(),
                _ => Registers::NONE,
            };
            for reg in pinned.iter() {
                webs.union(PINNED, Self::before(at, reg));
            }
            for (slot, reg) in named(&it.operands) {
                let node = Self::operand(at, slot, reg);
                if is_seen || it.insn.kind == Kind::Jalr || !movable.contains(reg) {
                    webs.union(PINNED, node);
                }
                let shares_field = Field::of(it.bits, slot) == Field::of(it.bits, DESTINATION);
                if shares_field && it.operands.destination == Some(reg) {
                    webs.union(node, Self::operand(at, DESTINATION, reg));
                }
            }
            for &to in &self.successors[at] {
                for reg in self.live[to].iter() {
                    let source = match it.operands.destination == Some(reg) {
                        _ if is_seen => PINNED,
                        true => Self::operand(at, DESTINATION, reg),
                        false => Self::before(at, reg),
                    };
                    webs.union(source, Self::before(to, reg));
                }
            }
        }
        webs
    }
}

impl Webs {
    /// `times` is how often each instruction of `flow` ran.
    pub fn new(flow: &Flow, liveness: &Liveness, function: usize, times: &[u64]) -> Self {
        let (body, first) =
            (Body::new(flow, liveness, function), flow.functions[function].instructions.start);
        let (movable, targets) = body.names();
        let roots = body.join(movable).into_labeling();
        let (mut webs, mut ranges) = (Self::default(), BTreeMap::new());
        for (at, it) in body.instructions.iter().enumerate() {
            for (slot, reg) in named(&it.operands) {
                let root = roots[Body::operand(at, slot, reg)];
                if root == roots[PINNED] {
                    continue;
                }
                let (file, name) = (reg.number() / 32, reg.number() % 32);
                let all = &mut webs.files[file];
                let range = *ranges.entry(root).or_insert_with(|| {
                    let allowed = (targets.bits() >> (32 * file)) as u32 | 1 << name;
                    all.push(LiveRange { name, weight: 0, allowed, conflicts: Vec::new() });
                    all.len() - 1
                });
                let field = Field::of(it.bits, slot);
                all[range].weight += times[first + at];
                all[range].allowed &= field.names();
                webs.places.push(Place { instruction: first + at, field, file, range });
            }
        }
        // A write conflicts with all that is live after it, even if its own value is never read.
        for (at, it) in body.instructions.iter().enumerate() {
            let Some(written) = it.operands.destination else { continue };
            let own = ranges.get(&roots[Body::operand(at, DESTINATION, written)]).copied();
            for &to in &body.successors[at] {
                let others = (body.live[to] - written.into()).iter();
                for reg in others.filter(|reg| reg.is_float() == written.is_float()) {
                    let other = ranges.get(&roots[Body::before(to, reg)]).copied();
                    webs.keep_apart((own, written), (other, reg));
                    webs.keep_apart((other, reg), (own, written));
                }
            }
        }
        for range in webs.files.iter_mut().flatten() {
            range.conflicts.sort_unstable();
            range.conflicts.dedup();
        }
        webs
    }

    /// Keeps one web off another's register. Each is a range, or else is pinned.
    fn keep_apart(&mut self, (own, reg): (Option<usize>, Reg), other: (Option<usize>, Reg)) {
        let Some(own) = own else { return };
        let range = &mut self.files[reg.number() / 32][own];
        match other {
            (Some(other), _) => range.conflicts.push(other),
            (None, reg) => range.allowed &= !(1 << (reg.number() % 32)),
        }
    }
}
