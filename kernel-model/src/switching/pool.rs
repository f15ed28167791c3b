//! The spare pages of each core's register file. A thread that can run keeps its registers there.

use std::collections::BTreeMap;

use frugal_emu::Machine;
use frugal_emu::counters::Counters;
use frugal_emu::isa::Registers;
use frugal_emu::register_file::RegisterMap;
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
    /// By core and then by place in its pool, the last page that was put there.
    places: Vec<Vec<Option<(Tid, Registers)>>>,
    pub spills: bool,
    pub counters: Counters<PoolEvent>,
    pub holdings: BTreeMap<Tid, Holding>,
    /// By core, whose pages are mapped.
    pub mapped: Vec<Option<(Tid, Registers)>>,
}

impl Pools {
    pub fn new(machine: &mut Machine, settings: &Settings) -> Self {
        let page = settings.word("mapped-switch.page").parse().expect("each choice is a number");
        let size = (spare_registers(settings) / u64::from(page)) as usize;
        if machine.counts_registers_by_core() {
            machine.count_registers_by_core(size * page as usize);
        }
        Self {
            page,
            places: vec![vec![None; size]; machine.config().cores],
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
        let is_held = |holder: Tid| self.holdings.get(&holder).is_some_and(|it| it.core == core);
        for place in &mut self.places[core] {
            place.take_if(|(holder, _)| !is_held(*holder));
        }
        let free = self.places[core].iter_mut().filter(|place| place.is_none());
        let own = self.holdings.entry(id).or_insert(Holding { core, ..Holding::default() });
        for (page, place) in pages(wanted - own.registers, self.page).zip(free) {
            own.registers |= page;
            *place = Some((id, page));
        }
        own.registers
    }

    /// Where the registers of a thread lie on `core`, as of the last grant there.
    pub fn map(&self, core: usize, id: Tid) -> RegisterMap {
        let (mut map, size) = (RegisterMap::default(), self.page as usize);
        for (place, held) in self.places[core].iter().enumerate() {
            let page = held.filter(|(holder, _)| *holder == id).map(|(_, page)| page);
            for reg in page.unwrap_or_default().iter() {
                map.move_to_spare(reg, place * size + reg.number() % size);
            }
        }
        map
    }
}

#[cfg(test)]
mod tests {
    use frugal_emu::config::Config;
    use frugal_emu::isa::Xlen;

    use super::*;

    #[test]
    fn a_mask_takes_the_pages_that_it_has_a_register_in() {
        let count = |bits, size| pages(Registers::from_bits(bits), size).count();
        assert_eq!([count(0x3c1e, 8), count(0x3c1e, 4)], [2, 4]);
        assert_eq!([count(0x0ffc_3f1e, 8), count(0x0ffc_3f1e, 4)], [4, 7]);
    }

    /// The tasks are set A4 of the paper's table 4.6, which also parks them in the four base pages.
    #[test]
    fn nine_pages_overflow_a_pool_by_all_that_it_lacks() {
        let tasks = [2, 20, 21, 11].map(|live| Registers::from_bits(((1 << live) - 1) << 1));
        for (percent, left_over) in [("25", 7), ("50", 5), ("75", 3)] {
            let mut settings = Settings::default();
            settings.declare(frugal_emu::config::SETTINGS);
            settings.declare(crate::switching::POOL_SETTINGS);
            settings.set("mapped-switch.page", "8").unwrap();
            settings.set("mapped-switch.pool", percent).unwrap();
            let config = Config::new(&settings, Xlen::Rv32).unwrap();
            let mut pools = Pools::new(&mut Machine::new(&config).unwrap(), &settings);
            assert_eq!(tasks.map(|live| pools.count_pages(live)), [1, 3, 3, 2]);
            let lacking: Vec<_> = (1..)
                .map(Tid)
                .zip(tasks)
                .map(|(id, live)| live - pools.grant(0, id, live))
                .collect();
            assert_eq!(lacking.iter().map(|&it| pools.count_pages(it)).sum::<usize>(), left_over);
        }
    }
}
