//! The spare pages of each core's register file. A thread that can run keeps its registers there.

use std::collections::BTreeMap;

use frugal_emu::Machine;
use frugal_emu::counters::Counters;
use frugal_emu::isa::Registers;
use frugal_emu::settings::Settings;

use super::PoolEvent;
use crate::event::Tid;

/// Four as published, and one to tell the pool from the file itself.
pub(super) const PAGE_NUMBER_BITS: u32 = 5;

pub(super) fn spare_registers(settings: &Settings) -> u64 {
    64 * settings.number("mapped-switch.pool") / 100
}

/// The pages of `size` registers that hold any of `live`, from the lowest.
fn pages(live: Registers, size: u32) -> impl Iterator<Item = Registers> {
    let all = (0..64)
        .step_by(size as usize)
        .map(move |first| Registers::from_bits(((1 << size) - 1) << first));
    all.filter(move |&page| !(page & live).is_empty())
}

/// A thread's pages.
#[derive(Clone, Copy, Default)]
pub(super) struct Holding {
    pub core: usize,
    /// All their registers.
    pub registers: Registers,
    /// Those among them that memory lacks, as of the last preemption.
    pub unsaved: Registers,
    /// The response to that preemption.
    pub response: u64,
}

pub(super) struct Pools {
    page: u32,
    /// Pages in each.
    size: usize,
    pub spills: bool,
    pub counters: Counters<PoolEvent>,
    pub holdings: BTreeMap<Tid, Holding>,
    /// By core, whose pages are mapped.
    pub mapped: Vec<Option<(Tid, Registers)>>,
}

impl Pools {
    pub fn new(machine: &mut Machine, settings: &Settings) -> Self {
        let page = settings.word("mapped-switch.page").parse().expect("each choice is a number");
        Self {
            page,
            size: (spare_registers(settings) / u64::from(page)) as usize,
            spills: settings.flag("safeguard.spill"),
            counters: machine.register(),
            holdings: BTreeMap::new(),
            mapped: vec![None; machine.config().cores],
        }
    }

    pub fn count_pages(&self, registers: Registers) -> usize {
        pages(registers, self.page).count()
    }

    /// Gives a thread the pages for `wanted`, as far as any are free. Returns all that it has.
    pub fn grant(&mut self, core: usize, id: Tid, wanted: Registers) -> Registers {
        let here = self.holdings.values().filter(|it| it.core == core);
        let free = self.size - here.map(|it| self.count_pages(it.registers)).sum::<usize>();
        let own = self.holdings.entry(id).or_insert(Holding { core, ..Holding::default() });
        pages(wanted - own.registers, self.page).take(free).for_each(|page| own.registers |= page);
        own.registers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_takes_the_pages_that_it_has_a_register_in() {
        let count = |bits, size| pages(Registers::from_bits(bits), size).count();
        assert_eq!([count(0x3c1e, 8), count(0x3c1e, 4)], [2, 4]);
        assert_eq!([count(0x0ffc_3f1e, 8), count(0x0ffc_3f1e, 4)], [4, 7]);
    }
}
