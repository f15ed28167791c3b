//! Checks a rewritten file against its original. It knows nothing of webs or fields: it decodes
//! both, and follows which new register has the definitions that reach each old one.

use std::collections::BTreeSet;

use frugal_emu::isa::{self, Class, Kind, Operands, Reg, Registers, Xlen};
use frugal_kernel::image::Image;

use crate::flow::{Control, Flow, Instruction};
use crate::liveness::Liveness;

/// For each old register, the new one that the same definitions reach, on every path.
type Holders = [Option<Reg>; 64];

fn unchanged(registers: Registers) -> Holders {
    let mut holders = [None; 64];
    registers.iter().for_each(|reg| holders[reg.number()] = Some(reg));
    holders
}

/// Checks that `new` is `old` with other register names, and computes the same. The error says
/// where it does not.
pub fn verify(old: &Image, new: &[u8]) -> Result<(), String> {
    let flow = Flow::new(old)?;
    if new.len() != old.bytes.len() {
        return Err("the file's size has changed".to_owned());
    }
    let (mut restored, mut changed, mut operands) = (new.to_vec(), BTreeSet::new(), Vec::new());
    for it in &flow.instructions {
        let place = it.offset..it.offset + (it.end() - it.address) as usize;
        if new[place.clone()] == old.bytes[place.clone()] {
            operands.push(it.operands);
            continue;
        }
        let bits = new[place.clone()].iter().rfold(0, |bits, &byte| bits << 8 | u32::from(byte));
        if it.insn.kind == Kind::Illegal || shape(bits, flow.xlen) != shape(it.bits, flow.xlen) {
            return Err(format!("the instruction at {:#x} has become another", it.address));
        }
        operands.push(Operands::of(bits, flow.xlen));
        restored[place.clone()].copy_from_slice(&old.bytes[place]);
        changed.insert(it.function);
    }
    if *restored != *old.bytes {
        return Err("bytes that are not code have changed".to_owned());
    }
    let mut is_entry = vec![false; flow.instructions.len()];
    flow.functions.iter().for_each(|function| is_entry[function.instructions.start] = true);
    for (index, it) in flow.instructions.iter().enumerate() {
        for to in flow.successors(index) {
            is_entry[to] |= flow.instructions[to].function != it.function;
        }
    }
    let checker = Checker { flow: &flow, liveness: Liveness::new(&flow), operands, is_entry };
    changed.into_iter().try_for_each(|function| checker.check(function))
}

/// All that there is to an instruction but the numbers of its registers.
fn shape(bits: u32, xlen: Xlen) -> impl PartialEq {
    let Operands { destination, sources: [first, second, third] } = Operands::of(bits, xlen);
    let files = [destination, first, second, third].map(|reg| reg.map(Reg::is_float));
    let insn = isa::decode(bits, xlen);
    let rest = match isa::length(bits) {
        4 => {
            let fields = files.iter().zip([7, 15, 20, 27]).filter(|(file, _)| file.is_some());
            fields.fold(bits, |bits, (_, shift)| bits & !(31 << shift))
        }
        // An operation on two registers has no immediate.
        _ if second.is_some() && insn.kind.class() == Class::Integer => 0,
        _ => insn.imm as u32,
    };
    (isa::length(bits), insn.kind, rest, files)
}

struct Checker<'a> {
    flow: &'a Flow,
    /// Of the old file.
    liveness: Liveness<'a>,
    /// Of the new file.
    operands: Vec<Operands>,
    is_entry: Vec<bool>,
}

impl Checker<'_> {
    /// What is known only shrinks, so a fault that shows on the way is one at the end too.
    fn check(&self, function: usize) -> Result<(), String> {
        let span = self.flow.functions[function].instructions.clone();
        let entry = |index: usize| self.is_entry[index].then(|| unchanged(Registers::ALL));
        let mut states: Vec<_> = span.clone().map(entry).collect();
        let mut todo: BTreeSet<_> = span.clone().filter(|&index| self.is_entry[index]).collect();
        let mut orphans = span.clone().filter(|&it| !self.flow.instructions[it].is_padding());
        while let Some(index) =
            todo.pop_first().or_else(|| orphans.find(|it| states[it - span.start].is_none()))
        {
            let before = *states[index - span.start].get_or_insert(unchanged(Registers::ALL));
            let after = self.pass(index, before)?;
            for to in self.flow.successors(index) {
                if !span.contains(&to) {
                    // The rest is live there only for the sake of other callers.
                    let own = self.liveness.before(index)
                        | self.flow.instructions[index].operands.writes();
                    self.require(index, &after, self.liveness.before(to) & own)?;
                    continue;
                }
                let known = states[to - span.start];
                let met = known.map_or(after, |known| {
                    std::array::from_fn(|old| known[old].filter(|_| known[old] == after[old]))
                });
                if states[to - span.start].replace(met) != Some(met) {
                    todo.insert(to);
                }
            }
        }
        Ok(())
    }

    /// Checks one instruction, and gives what holds after it.
    fn pass(&self, index: usize, mut holders: Holders) -> Result<Holders, String> {
        let (it, new) = (&self.flow.instructions[index], self.operands[index]);
        for (old, new) in it.operands.sources.into_iter().zip(new.sources) {
            if let Some(old) = old.filter(|old| holders[old.number()] != new) {
                return Err(lost(it, old));
            }
        }
        if matches!(it.insn.kind, Kind::Jal | Kind::Jalr) && new != it.operands {
            return Err(format!("the jump at {:#x} has other registers", it.address));
        }
        self.require(index, &holders, Registers::FIXED)?;
        let comes_back = matches!(it.control, Control::Call(_) | Control::IndirectCall)
            || it.insn.kind == Kind::Ecall && it.control == Control::Next;
        let stays = matches!(
            it.control,
            Control::Next | Control::Branch(_) | Control::Jump(_) | Control::Table(_)
        );
        if !stays || it.insn.kind == Kind::Ecall {
            self.require(index, &holders, self.liveness.before(index))?;
        } else if it.insn.kind == Kind::Mark {
            self.require(index, &holders, [Reg::A0, Reg::x(11)].into_iter().collect())?;
        }
        if comes_back {
            // A rewritten callee may write any register that was dead.
            return Ok(unchanged(self.liveness.before(index + 1)));
        }
        if let Some(old) = it.operands.destination {
            holders = holders.map(|holder| holder.filter(|_| holder != new.destination));
            holders[old.number()] = new.destination;
        }
        Ok(holders)
    }

    /// Checks that `registers` are where code outside the function expects them.
    fn require(&self, index: usize, holders: &Holders, registers: Registers) -> Result<(), String> {
        let moved = registers.iter().find(|&reg| holders[reg.number()] != Some(reg));
        moved.map_or(Ok(()), |reg| Err(lost(&self.flow.instructions[index], reg)))
    }
}

fn lost(it: &Instruction, reg: Reg) -> String {
    format!("other definitions reach {:#x} in place of those of {reg}", it.address)
}
