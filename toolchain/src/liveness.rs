//! Which registers may still be read, at each instruction of a file.
//!
//! Each instruction gets a summary of the way from it to its function's return. A direct call uses
//! the summary of its target, and so assumes no calling convention. What is live at a function's
//! returns then comes from its callers.

use std::collections::BTreeSet;

use frugal_emu::checker::LiveSets;
use frugal_emu::isa::{Kind, Reg, Registers};
use frugal_kernel::image::Image;

use crate::flow::{Control, Flow, Instruction};

/// `a0` to `a5`, and `a7`.
const SYSTEM_CALL: Registers = Registers::from_bits(0x2_fc00);
/// `a0` and `a1`, which a hint hands to the kernel.
const MARK: Registers = Registers::from_bits(0xc00);

/// What happens between an instruction and the return of its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Summary {
    /// Read on some path before it is written.
    reads: Registers,
    /// Written on every path that returns.
    writes: Registers,
}

impl Summary {
    /// Of no path at all.
    const NEVER: Self = Self { reads: Registers::NONE, writes: Registers::ALL };

    fn reading(reads: Registers) -> Self {
        Self { reads, writes: Registers::NONE }
    }

    fn or(self, other: Self) -> Self {
        Self { reads: self.reads | other.reads, writes: self.writes & other.writes }
    }

    fn then(self, rest: Self) -> Self {
        Self { reads: self.reads | (rest.reads - self.writes), writes: self.writes | rest.writes }
    }

    fn of(it: &Instruction) -> Self {
        match it.insn.kind {
            Kind::Ecall => Self { reads: SYSTEM_CALL, writes: Reg::A0.into() },
            Kind::Mark => Self::reading(MARK),
            _ => Self { reads: it.operands.reads(), writes: it.operands.writes() },
        }
    }
}

/// What is live at each instruction of a file. It is empty if nothing can be known.
pub fn live_sets(image: &Image) -> LiveSets {
    let Ok(flow) = Flow::new(image) else { return LiveSets::default() };
    let (liveness, all) = (Liveness::new(&flow), flow.instructions.iter().enumerate());
    all.map(|(index, it)| (it.address, (it.bits, liveness.before(index)))).collect()
}

/// The address of each instruction at which control may leave its function for good, and what is
/// dead before it.
pub fn dead_at_exits(image: &Image) -> Vec<(u64, Registers)> {
    let Ok(flow) = Flow::new(image) else { return Vec::new() };
    let (liveness, all) = (Liveness::new(&flow), flow.instructions.iter().enumerate());
    let exits = all.filter(|&(index, it)| {
        matches!(it.control, Control::Return | Control::TailCall)
            || flow.successors(index).any(|to| flow.instructions[to].function != it.function)
    });
    exits.map(|(index, it)| (it.address, Registers::ALL - liveness.before(index))).collect()
}

/// The live registers of a file.
#[derive(Clone, Debug)]
pub struct Liveness<'a> {
    flow: &'a Flow,
    /// By instruction.
    summaries: Vec<Summary>,
    /// By function.
    at_return: Vec<Registers>,
}

impl<'a> Liveness<'a> {
    /// Analyses all of `flow`.
    pub fn new(flow: &'a Flow) -> Self {
        let mut liveness = Self {
            flow,
            summaries: vec![Summary::NEVER; flow.instructions.len()],
            at_return: Vec::new(),
        };
        liveness.summarise();
        liveness.follow_callers();
        liveness
    }

    /// Live just before an instruction, by its place in [`Flow::instructions`].
    pub fn before(&self, index: usize) -> Registers {
        let returning = self.at_return[self.flow.instructions[index].function];
        self.summaries[index].then(Summary::reading(returning)).reads | Registers::FIXED
    }

    /// What an instruction and all that it leads to may read before writing it, up to the return
    /// of its function. At a function's entry, these are its arguments and what it saves.
    pub fn inputs(&self, index: usize) -> Registers {
        self.summaries[index].reads
    }

    /// Live when a function returns, by its place in [`Flow::functions`].
    pub fn at_return(&self, function: usize) -> Registers {
        self.at_return[function] | Registers::FIXED
    }

    /// What the unwinder reads on its way to a landing pad, from a call or from a fault.
    fn unwound(&self, index: usize) -> Registers {
        let function = &self.flow.functions[self.flow.instructions[index].function];
        if function.has_landing_pads { Registers::CALLEE_SAVED } else { Registers::NONE }
    }

    fn summary(&self, index: usize) -> Summary {
        let it = &self.flow.instructions[index];
        let by_convention =
            Summary::reading(Registers::ARGUMENTS | Registers::CALLEE_SAVED | Reg::RA.into());
        let successors = self.flow.successors(index).map(|next| self.summaries[next]);
        let onward = successors.fold(Summary::NEVER, Summary::or);
        let unwound = Summary::reading(self.unwound(index));
        let function = &self.flow.functions[it.function];
        unwound.then(Summary::of(it)).then(match it.control {
            _ if function.forges_link => Summary::reading(Registers::ALL),
            Control::Next | Control::Branch(_) | Control::Jump(_) | Control::Table(_) => onward,
            Control::Call(callee) => self.summaries[callee].then(onward),
            Control::IndirectCall => by_convention.then(onward),
            Control::TailCall | Control::TailCallOrGoto => by_convention.or(onward),
            // Those who call `longjmp` must provide for where it goes.
            Control::Return if function.swaps_stack => {
                Summary::reading(Registers::RESULTS | Registers::CALLEE_SAVED)
            }
            Control::Return => Summary::reading(Registers::NONE),
            Control::Unknown => Summary::reading(Registers::ALL),
        })
    }

    fn summarise(&mut self) {
        let count = self.flow.instructions.len();
        let mut users = vec![Vec::new(); count];
        for (index, it) in self.flow.instructions.iter().enumerate() {
            let callee = if let Control::Call(callee) = it.control { Some(callee) } else { None };
            self.flow.successors(index).chain(callee).for_each(|to| users[to].push(index));
        }
        let (mut todo, mut listed): (Vec<_>, _) = ((0..count).collect(), vec![true; count]);
        while let Some(index) = todo.pop() {
            listed[index] = false;
            let summary = self.summary(index);
            if std::mem::replace(&mut self.summaries[index], summary) != summary {
                let waiting = users[index].iter().copied();
                todo.extend(waiting.filter(|&user| !std::mem::replace(&mut listed[user], true)));
            }
        }
    }

    fn follow_callers(&mut self) {
        let flow = self.flow;
        let seeds = flow.functions.iter().map(|function| match function.has_unknown_callers {
            _ if function.forges_link => Registers::ALL,
            true => Registers::RESULTS | Registers::CALLEE_SAVED,
            false => Registers::NONE,
        });
        self.at_return = seeds.collect();
        let mut todo: BTreeSet<_> = (0..flow.functions.len()).collect();
        while let Some(function) = todo.pop_first() {
            for index in flow.functions[function].instructions.clone() {
                let call = match flow.instructions[index].control {
                    Control::Call(callee) => {
                        Some((callee, self.before(index + 1) | self.unwound(index)))
                    }
                    _ => None,
                };
                let returning = self.at_return[function];
                for (to, live) in flow.successors(index).map(|to| (to, returning)).chain(call) {
                    let other = flow.instructions[to].function;
                    if !(live - self.at_return[other]).is_empty() {
                        self.at_return[other] |= live;
                        todo.insert(other);
                    }
                }
            }
        }
    }
}
