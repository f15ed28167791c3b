//! Finds the functions whose registers must stay as they are.

use std::ops::Range;

use frugal_emu::isa::{Class, Kind, Reg, Xlen};
use frugal_kernel::image::Image;
use object::{Object, ObjectSection};

use crate::flow::{Control, Flow, Instruction};

/// The reason for an entry of the procedure linkage table.
pub const LINKAGE: &str = "it is a linkage stub";
/// Webs take about 1 KB for an instruction.
const LARGEST_FUNCTION: usize = 1 << 15;

/// By the flag `EF_RISCV_RVE` of its header.
pub(super) fn has_sixteen_registers(image: &Image) -> bool {
    let flags = if image.xlen == Xlen::Rv32 { 36 } else { 48 };
    image.bytes.get(flags).is_some_and(|flags| flags & 8 != 0)
}

pub(super) struct Obstacles<'a> {
    flow: &'a Flow,
    /// By function: it keeps `sp` in memory, as `setjmp` does, or leads straight to one that does.
    captures: Vec<bool>,
    /// By function: the loader writes into it.
    relocated: Vec<bool>,
    /// By function: another one leads to an instruction that is not its first.
    entered_midway: Vec<bool>,
    /// The procedure linkage table, whose header looks like no stub.
    linkage: Range<u64>,
}

impl<'a> Obstacles<'a> {
    pub fn new(flow: &'a Flow, image: &Image) -> Self {
        let none = vec![false; flow.functions.len()];
        let (mut captures, mut relocated, mut entered_midway) = (none.clone(), none.clone(), none);
        let (mut leading, mut todo) = (vec![Vec::new(); flow.functions.len()], Vec::new());
        for (index, it) in flow.instructions.iter().enumerate() {
            let is_store = it.insn.kind.class() == Class::Store && !it.insn.is_based_on_stack();
            if is_store && it.operands.sources[1] == Some(Reg::SP) {
                todo.push(it.function);
            }
            for to in flow.successors(index) {
                let other = flow.instructions[to].function;
                if other != it.function {
                    entered_midway[other] |= to != flow.functions[other].instructions.start;
                    // A call that is last in its function does not return.
                    if !matches!(it.control, Control::Call(_)) && !it.is_padding() {
                        leading[other].push(it.function);
                    }
                }
            }
        }
        while let Some(function) = todo.pop() {
            if !std::mem::replace(&mut captures[function], true) {
                todo.extend(&leading[function]);
            }
        }
        let file = object::File::parse(&*image.bytes).ok();
        for (address, _) in file.iter().filter_map(|it| it.dynamic_relocations()).flatten() {
            let first = flow.instructions.partition_point(|it| it.end() <= address);
            let end = address.saturating_add(flow.xlen.bytes());
            let hit = flow.instructions[first..].iter().take_while(|it| it.address < end);
            hit.for_each(|it| relocated[it.function] = true);
        }
        let table = file.as_ref().and_then(|it| it.section_by_name(".plt"));
        let linkage = table.map_or(0..0, |it| it.address()..it.address().saturating_add(it.size()));
        Self { flow, captures, relocated, entered_midway, linkage }
    }

    /// Why a function must be left alone, if it must.
    pub fn of(&self, function: usize) -> Option<&'static str> {
        let (flow, own) = (self.flow, &self.flow.functions[function]);
        let body = &flow.instructions[own.instructions.clone()];
        let is_open = |it: &Instruction| {
            matches!(it.control, Control::Unknown | Control::TailCallOrGoto) && !it.is_padding()
        };
        let links_oddly = |it: &Instruction| {
            matches!(it.insn.kind, Kind::Jal | Kind::Jalr)
                && it.operands.destination.is_some()
                && !it.insn.is_call()
        };
        let calls_capturer = |it: &Instruction| match it.control {
            Control::Call(callee) => self.captures[flow.instructions[callee].function],
            _ => false,
        };
        let obstacles = [
            (body.iter().any(|it| links_oddly(it) || self.linkage.contains(&it.address)), LINKAGE),
            (own.forges_link || body.iter().any(is_open), "not all its jumps can be followed"),
            (own.has_landing_pads, "exceptions land in it"),
            (body.iter().any(calls_capturer), "it makes a call like setjmp"),
            (self.entered_midway[function], "another function jumps into it"),
            (self.relocated[function], "the loader changes it"),
            (body.len() > LARGEST_FUNCTION, "it is too large"),
        ];
        obstacles.into_iter().find(|(holds, _)| *holds).map(|(_, reason)| reason)
    }
}
