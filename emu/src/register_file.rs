//! How often each register is read and written, on all cores together.

use crate::isa::{Insn, Operands};

/// By [`Reg::number`](crate::isa::Reg::number). Each operand of a retired instruction counts once,
/// and `x0` never.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegisterAccesses {
    /// As a source.
    pub reads: [u64; 64],
    /// As the destination.
    pub writes: [u64; 64],
}

impl RegisterAccesses {
    pub(crate) const NONE: Self = Self { reads: [0; 64], writes: [0; 64] };

    /// Reads and writes together.
    pub fn totals(&self) -> [u64; 64] {
        std::array::from_fn(|number| self.reads[number] + self.writes[number])
    }

    pub(crate) fn count(&mut self, insn: &Insn, times: u64) {
        let Operands { destination, sources } = Operands::decoded(insn);
        sources.into_iter().flatten().for_each(|reg| self.reads[reg.number()] += times);
        destination.into_iter().for_each(|reg| self.writes[reg.number()] += times);
    }
}
