//! Counts per instruction site.
//!
//! A site is an address in a program, not in memory: the OS labels each frame of code with where
//! it came from, so a site keeps its counts when its page moves and is one site in every process.

use std::marker::PhantomData;

use rustc_hash::FxHashMap;

use crate::address::{Frame, PhysAddr, VirtAddr};
use crate::counters::{Counter, CounterSet, CounterSpec, Counters, Hardware, MAX_COUNTERS};
use crate::isa::Insn;
use crate::privileged::Mode;
use crate::register_file::{CoreAccesses, RegisterAccesses};
use crate::stacks::{Chain, Chains};

/// Generated code can have any number of addresses. Beyond this many, they share one site.
const MOST_UNLABELLED: usize = 100_000;
/// That site.
pub const OTHER_CODE: Place = Place::Pseudo("[memory: other code]");

/// Beyond this many sites, new ones are under no chain of calls.
const MOST_CHAINED: usize = 1 << 20;
/// A guest's own kernel labels nothing. Beyond this many sites, its code shares the one above.
const MOST_IN_MODES: usize = 2 << 20;

/// An address in one of the OS's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location {
    /// The OS's number for the object. Code in a frame with no label has `None`.
    pub object: Option<u32>,
    /// The address within the object, or the virtual address if there is none.
    pub address: u64,
}

impl Location {
    /// The mode of a site of a machine that runs its own kernel, before it is [renamed](Sites::rename).
    pub fn mode(self) -> Mode {
        Mode::from_bits(self.object.unwrap_or(0).into())
    }
}

/// What a site stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    /// An instruction.
    Code(Location),
    /// Work that belongs to no instruction.
    Pseudo(&'static str),
}

/// A site of one machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteId(u32);

impl SiteId {
    /// Takes the counts made outside the region of interest, and is never reported.
    pub(crate) const DISCARD: Self = Self(0);
}

/// One site's counts. Most sites use a few counters, so only those have storage.
#[derive(Clone, Debug)]
pub struct Site {
    /// What it stands for.
    pub place: Place,
    /// The calls that it ran under, if those are followed.
    pub chain: Chain,
    /// The instruction that was last decoded here.
    pub encoding: u32,
    /// Times that the instruction retired.
    pub executed: u64,
    /// For each counter, one more than its place in `values`, or 0.
    slots: [u8; MAX_COUNTERS],
    values: Vec<u64>,
}

impl Site {
    fn new(place: Place, chain: Chain) -> Self {
        Self {
            place,
            chain,
            encoding: 0,
            executed: 0,
            slots: [0; MAX_COUNTERS],
            values: Vec::new(),
        }
    }

    #[cold]
    fn begin(&mut self, counter: usize, events: u64) {
        if events > 0 {
            self.values.push(events);
            self.slots[counter] = self.values.len() as u8;
        }
    }

    /// The value of one counter.
    pub fn count(&self, counter: impl Into<Counter>) -> u64 {
        match self.slots[usize::from(counter.into().0)] {
            0 => 0,
            slot => self.values[usize::from(slot) - 1],
        }
    }
}

/// Every site of a machine, and the counters that they may hold.
#[derive(Debug)]
pub struct Sites {
    specs: Vec<CounterSpec>,
    sites: Vec<Site>,
    ids: FxHashMap<(Place, Chain), SiteId>,
    /// By counter, over all sites, the discarding one included.
    totals: [u64; 256],
    registers: RegisterAccesses,
    pub(crate) by_core: Vec<CoreAccesses>,
    labels: FxHashMap<Frame, Location>,
    unlabelled: usize,
    pub(crate) counting: bool,
    /// The mode of the core that runs, on a machine that has modes.
    pub(crate) mode: Option<Mode>,
    /// What new work is under.
    pub(crate) chain: Chain,
    /// The chains that sites are under.
    pub chains: Chains,
}

impl Sites {
    pub(crate) fn new() -> Self {
        Self {
            specs: Hardware::SPECS.to_vec(),
            sites: vec![Site::new(Place::Pseudo("discarded"), Chain::default())],
            totals: [0; 256],
            registers: RegisterAccesses::NONE,
            by_core: Vec::new(),
            mode: None,
            chain: Chain::default(),
            chains: Chains::default(),
            ids: FxHashMap::default(),
            labels: FxHashMap::default(),
            unlabelled: 0,
            counting: true,
        }
    }

    pub(crate) fn register<E: CounterSet>(&mut self) -> Counters<E> {
        let base = self.specs.len() as u8;
        self.register_all(E::SPECS);
        Counters { base, set: PhantomData }
    }

    pub(crate) fn register_all(&mut self, specs: &[CounterSpec]) -> Vec<Counter> {
        let base = self.specs.len();
        self.specs.extend(specs);
        assert!(self.specs.len() <= MAX_COUNTERS, "raise MAX_COUNTERS");
        (base..self.specs.len()).map(|index| Counter(index as u8)).collect()
    }

    /// Every registered counter.
    pub fn counters(&self) -> impl Iterator<Item = (Counter, &CounterSpec)> {
        (0..).map(Counter).zip(&self.specs)
    }

    /// The sites that have counted anything, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Site> {
        let used = |site: &&Site| site.executed > 0 || !site.values.is_empty();
        self.sites[1..].iter().filter(used)
    }

    /// One counter, over all sites.
    pub fn total(&self, counter: impl Into<Counter>) -> u64 {
        let counter = counter.into();
        self.totals[usize::from(counter.0)] - self.sites[0].count(counter)
    }

    /// The registers that the instructions of all sites have used.
    pub fn registers(&self) -> &RegisterAccesses {
        &self.registers
    }

    /// The same for each core, if the machine [keeps that](crate::Machine::count_registers_by_core).
    pub fn registers_by_core(&self) -> &[CoreAccesses] {
        &self.by_core
    }

    pub(crate) fn retire(&mut self, core: usize, site: SiteId, insn: &Insn, times: u64) {
        self.get_mut(site).executed += times;
        if site != SiteId::DISCARD {
            self.registers.count(insn, times);
            if let Some(own) = self.by_core.get_mut(core) {
                own.count(insn, times);
            }
        }
    }

    pub(crate) fn label(&mut self, frame: Frame, start: Option<Location>) {
        match start {
            Some(start) => self.labels.insert(frame, start),
            None => self.labels.remove(&frame),
        };
    }

    /// Where the code at `physical`, mapped at `pc`, came from.
    pub(crate) fn locate(&self, pc: VirtAddr, physical: PhysAddr) -> Location {
        if let Some(mode) = self.mode {
            // The frame tells apart the programs that use one address.
            let object = (physical.frame().0 as u32) << 2 | mode as u32;
            return Location { object: Some(object), address: pc.0 };
        }
        let (object, address) = match self.labels.get(&physical.frame()) {
            Some(start) => (start.object, start.address.wrapping_add(pc.offset())),
            None => (None, pc.0),
        };
        Location { object, address }
    }

    /// The site to charge now for work at `place`.
    pub(crate) fn id(&mut self, mut place: Place) -> SiteId {
        if !self.counting {
            return SiteId::DISCARD;
        }
        if let Some(&known) = self.ids.get(&(place, self.chain)) {
            return known;
        }
        let mut chain = self.chain;
        if self.sites.len() > MOST_CHAINED && std::mem::take(&mut chain) != Chain::default() {
            self.chains.overflowed = true;
        }
        if self.mode.is_some()
            && self.sites.len() > MOST_IN_MODES
            && matches!(place, Place::Code(_))
        {
            place = OTHER_CODE;
        } else if matches!(place, Place::Code(Location { object: None, .. }))
            && !self.ids.contains_key(&(place, chain))
        {
            match self.unlabelled {
                MOST_UNLABELLED => place = OTHER_CODE,
                _ => self.unlabelled += 1,
            }
        }
        *self.ids.entry((place, chain)).or_insert_with(|| {
            self.sites.push(Site::new(place, chain));
            SiteId(self.sites.len() as u32 - 1)
        })
    }

    /// Gives each instruction another location, from its own and its bits if those are known.
    /// Nothing may run afterwards.
    pub fn rename(&mut self, rename: impl Fn(Location, Option<u32>) -> Location) {
        for call in &mut self.chains.calls {
            let site = self.ids.get(&(Place::Code(call.at), call.under));
            call.at = rename(call.at, site.map(|site| self.sites[site.0 as usize].encoding));
        }
        for site in &mut self.sites {
            if let Place::Code(location) = &mut site.place {
                *location = rename(*location, Some(site.encoding));
            }
        }
    }

    /// The bits of an instruction that has run, under no chain of calls.
    pub fn encoding(&self, place: Place) -> Option<u32> {
        self.ids.get(&(place, Chain::default())).map(|site| self.sites[site.0 as usize].encoding)
    }

    pub(crate) fn get_mut(&mut self, site: SiteId) -> &mut Site {
        &mut self.sites[site.0 as usize]
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, site: SiteId, counter: impl Into<Counter>, events: u64) {
        let counter = usize::from(counter.into().0);
        self.totals[counter] += events;
        let site = self.get_mut(site);
        match site.values.get_mut(usize::from(site.slots[counter]).wrapping_sub(1)) {
            Some(value) => *value += events,
            None => site.begin(counter, events),
        }
    }

    pub(crate) fn clear(&mut self) {
        for site in &mut self.sites {
            *site = Site { encoding: site.encoding, ..Site::new(site.place, site.chain) };
        }
        self.totals.fill(0);
        self.registers = RegisterAccesses::NONE;
        self.by_core.iter_mut().for_each(CoreAccesses::clear);
        self.chains.calls.iter_mut().for_each(|call| call.times = 0);
    }
}
