//! How often each register is read and written: by its name on all cores together, and on request
//! by its place in each core's hardware.

use crate::Machine;
use crate::isa::{Insn, Operands, Reg, Registers};

/// The place of a core's first spare register. Those before it are the two files.
pub const FIRST_SPARE: usize = 64;

/// By [`Reg::number`]. Each operand of a retired instruction counts once, and `x0` never.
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

/// What the register at a place is called. The spare ones are `p0` and up.
pub fn place_name(place: usize) -> String {
    match place {
        0..32 => Reg::x(place as u32).to_string(),
        32..FIRST_SPARE => Reg::f(place as u32).to_string(),
        _ => format!("p{}", place - FIRST_SPARE),
    }
}

/// The place of each register.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegisterMap([usize; 64]);

/// Each is at its own number.
impl Default for RegisterMap {
    fn default() -> Self {
        Self(std::array::from_fn(|number| number))
    }
}

impl RegisterMap {
    /// Puts `reg` in one of the spare registers.
    pub fn move_to_spare(&mut self, reg: Reg, spare: usize) {
        self.0[reg.number()] = FIRST_SPARE + spare;
    }
}

/// One core's accesses, by place. Those of context switches are included.
#[derive(Clone, Debug)]
pub struct CoreAccesses {
    /// As a source, or to be saved.
    pub reads: Vec<u64>,
    /// As the destination, or to be restored or cleared.
    pub writes: Vec<u64>,
    map: RegisterMap,
}

impl CoreAccesses {
    /// Reads and writes together.
    pub fn totals(&self) -> Vec<u64> {
        self.reads.iter().zip(&self.writes).map(|(reads, writes)| reads + writes).collect()
    }

    fn add(
        &mut self,
        reads: impl Iterator<Item = Reg>,
        writes: impl Iterator<Item = Reg>,
        times: u64,
    ) {
        reads.for_each(|reg| self.reads[self.map.0[reg.number()]] += times);
        writes.for_each(|reg| self.writes[self.map.0[reg.number()]] += times);
    }

    pub(crate) fn count(&mut self, insn: &Insn, times: u64) {
        let Operands { destination, sources } = Operands::decoded(insn);
        self.add(sources.into_iter().flatten(), destination.into_iter(), times);
    }

    pub(crate) fn clear(&mut self) {
        self.reads.fill(0);
        self.writes.fill(0);
    }
}

impl Machine {
    /// Keeps [`CoreAccesses`] too, for cores with so many spare registers. Each core then decodes
    /// blocks of its own. Nothing may have run yet.
    pub fn count_registers_by_core(&mut self, spare: usize) {
        let none = vec![0; FIRST_SPARE + spare];
        let core = CoreAccesses { reads: none.clone(), writes: none, map: RegisterMap::default() };
        self.memory.sites.by_core = vec![core; self.cores.len()];
    }

    /// Whether those are kept.
    pub fn counts_registers_by_core(&self) -> bool {
        !self.memory.sites.by_core.is_empty()
    }

    /// Whose blocks `core` runs.
    pub(crate) fn owner_of_blocks(&self, core: usize) -> u8 {
        if self.counts_registers_by_core() { core as u8 } else { 0 }
    }

    /// Says where the registers of `core` lie from now on, and returns where they lay.
    pub fn map_registers(&mut self, core: usize, map: RegisterMap) -> RegisterMap {
        if self.memory.sites.by_core.get(core).is_none_or(|own| own.map == map) {
            return map;
        }
        self.collect_counts();
        std::mem::replace(&mut self.memory.sites.by_core[core].map, map)
    }

    /// Counts the accesses of a context switch.
    pub fn count_register_moves(&mut self, core: usize, reads: Registers, writes: Registers) {
        let sites = &mut self.memory.sites;
        if let Some(own) = sites.by_core.get_mut(core).filter(|_| sites.counting) {
            own.add(reads.iter(), writes.iter(), 1);
        }
    }
}
