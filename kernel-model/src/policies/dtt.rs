//! Keeps the direct translation tables true. From Xiangrong Zhou, "Cross-Layer Customization
//! Platform for Low-Power and Real-Time Embedded Applications", section 3.1.3.
//!
//! Under `reload`, a thread's partitions are written when it enters a hot-spot or a core, and stay
//! until their slots are needed, so hot-spots that fit together are loaded only once. A slot is a
//! copy of a page-table entry: it is empty while its page is absent and lacks writing while that
//! is clean, and every change to the entry is copied to every core that holds it.
//!
//! Under `on-demand` the hardware fills the slots, and the kernel only empties them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use frugal_emu::Machine;
use frugal_emu::address::Page;
use frugal_emu::counters::Counters;
use frugal_emu::mechanisms::dtt::{self as hardware, BANK, Design, Dtt, PARTITIONS, Slot, Window};
use frugal_emu::settings::{Setting, Settings};
use serde::{Deserialize, Serialize};

use crate::cost::Work;
use crate::event::{Context, Event, Placement, SpaceId, Tid};
use crate::memory::cores_in;
use crate::plan::{Address, EntryFault, Plan, Region, Run, unlisted};
use crate::policy::{Os, Policy};

/// The policy's safeguards. Each repairs a way in which the published design goes wrong.
pub const SETTINGS: &[Setting] = frugal_emu::settings! {
    "dtt.shootdown" = "true", Flag, "A page that loses its frame or its rights loses its slots too";
    "dtt.clear_holes" = "true", Flag, "Loading a partition empties the slots that it does not use";
    "dtt.recheck" = "true", Flag, "A partition whose pages collide where they really lie is not used";
    "dtt.bounds" = "true", Flag, "With no guard, a partition whose region has outgrown the plan is not used";
    "dtt.contexts" = "true", Flag,
        "On demand, slots are tagged per thread and hot-spot, and emptied before a tag is used again";
};

frugal_emu::counters! {
    /// The policy's counters.
    Upkeep {
        Reloads = "dtt.reloads", "Partitions written to a table";
        Shootdowns = "dtt.shootdowns", "Slots changed because their page lost its frame or rights";
        Refused = "dtt.partitions_refused", "Partitions left invalid: they collided or were outgrown";
        Banks = "dtt.active_banks", "Banks in use, summed over hot-spot entries and switches";
        Recycles = "dtt.context_recycles", "Context numbers taken back for another use";
    }
}

/// Pages whose low `dimension` bits all differ, and the instructions that stay within them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    /// Its first slot, a multiple of its size.
    pub offset: u32,
    /// log2 of its size in slots.
    pub dimension: u32,
    /// Its pages.
    pub runs: Vec<Run>,
    /// Its loads and stores.
    pub instructions: Vec<Address>,
}

impl Partition {
    fn window(&self) -> Window {
        Window { offset: self.offset as usize, mask: (1 << self.dimension) - 1 }
    }

    /// Says what is wrong with one hot-spot's partitions, for a table of `entries` slots and a
    /// plan that lists `objects` ELF files.
    pub fn check(all: &[Self], entries: usize, objects: usize) -> Result<(), EntryFault> {
        let mut taken = vec![false; entries];
        for (index, partition) in all.iter().enumerate() {
            let size = 1u64 << partition.dimension.min(32);
            let (start, end) = (u64::from(partition.offset), u64::from(partition.offset) + size);
            let why = if index == PARTITIONS {
                format!("a hot-spot has {PARTITIONS} partitions at most")
            } else if end > entries as u64 {
                format!("the partition does not fit in dtt.entries = {entries}")
            } else if !start.is_multiple_of(size) {
                format!("offset {start} is not a multiple of the partition's {size} slots")
            } else if let Some(run) = partition.runs.iter().find(|run| u64::from(run.pages) > size)
            {
                format!("a run of {} pages does not fit in {size} slots", run.pages)
            } else if let Some(why) = unlisted(&partition.instructions, objects) {
                why
            } else if taken[start as usize..end as usize].contains(&true) {
                "the partition overlaps an earlier one".to_owned()
            } else {
                taken[start as usize..end as usize].fill(true);
                continue;
            };
            return Err((index, why));
        }
        Ok(())
    }
}

fn slots(window: Window) -> Range<usize> {
    window.offset..window.offset + window.mask + 1
}

/// A partition, where its pages really lie for one thread.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Placed {
    window: Window,
    runs: Vec<Range<Page>>,
}

/// What the kernel remembers of one core's table.
#[derive(Default)]
struct Shadow {
    thread: Option<Context>,
    hot_spot: Option<usize>,
    /// The thread's partitions that are in the table.
    resident: Vec<Placed>,
    pit: [Option<Window>; PARTITIONS],
}

/// Whose a context number is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Owner {
    thread: Tid,
    space: SpaceId,
    hot_spot: Option<usize>,
}

/// The DTT policy.
pub struct DttPolicy {
    design: Design,
    shootdown: bool,
    clear_holes: bool,
    recheck: bool,
    bounds: bool,
    contexts: bool,
    counters: Counters<hardware::Event>,
    upkeep: Counters<Upkeep>,
    /// By hot-spot.
    partitions: Vec<Vec<Partition>>,
    cores: Vec<Shadow>,
    /// By context number: its owner, and when it was last loaded.
    owners: BTreeMap<u16, (Owner, u64)>,
    loads: u64,
}

impl DttPolicy {
    /// Gives `machine` its tables. The plan's partitions have passed [`Partition::check`].
    pub fn install(
        machine: &mut Machine,
        design: Design,
        settings: &Settings,
        plan: &Plan,
    ) -> Self {
        let counters = machine.install_dtt(design);
        Self {
            design,
            shootdown: settings.flag("dtt.shootdown"),
            clear_holes: settings.flag("dtt.clear_holes"),
            recheck: settings.flag("dtt.recheck"),
            bounds: settings.flag("dtt.bounds") && !design.guarded,
            contexts: settings.flag("dtt.contexts"),
            counters,
            upkeep: machine.register(),
            partitions: plan.hot_spots.iter().map(|hot_spot| hot_spot.dtt.clone()).collect(),
            cores: (0..machine.config().cores).map(|_| Shadow::default()).collect(),
            owners: BTreeMap::new(),
            loads: 0,
        }
    }

    fn count(&self, os: &mut Os, event: Upkeep, times: u64) {
        os.count(self.upkeep.of(event), times);
    }

    fn write_slot(&self, os: &mut Os, core: usize, index: usize, slot: Option<Slot>) {
        table(os, core).slots[index] = slot;
        os.count(self.counters.of(hardware::Event::Writes), 1);
        os.wrote(core, "dtt.slot", index, slot);
    }

    /// Where a partition's pages lie for `thread`, or `None` if it is not safe to use.
    fn place(&self, os: &mut Os, thread: Context, partition: &Partition) -> Option<Placed> {
        os.step(partition.runs.len() as u64);
        let mut placed = Placed { window: partition.window(), runs: Vec::new() };
        for run in &partition.runs {
            let Some((base, extent)) = os.region(thread, run.region) else {
                continue;
            };
            let pages = run.at(base);
            let within =
                extent.is_empty() || pages.start <= extent.start && extent.end <= pages.end;
            if self.bounds && !within && !matches!(run.region, Region::Image(_)) {
                return None;
            }
            placed.runs.push(pages);
        }
        let pages: BTreeSet<_> =
            placed.runs.iter().flat_map(|run| run.start.0..run.end.0).collect();
        let distinct: BTreeSet<_> =
            pages.iter().map(|&page| placed.window.slot(Page(page))).collect();
        (!self.recheck || distinct.len() == pages.len()).then_some(placed)
    }

    fn load(&mut self, os: &mut Os, core: usize, space: SpaceId, placed: Placed) {
        self.count(os, Upkeep::Reloads, 1);
        let mut contents: BTreeMap<_, _> =
            slots(placed.window).filter(|_| self.clear_holes).map(|index| (index, None)).collect();
        for page in placed.runs.iter().flat_map(|run| run.start.0..run.end.0).map(Page) {
            os.charge_on(core, Work::Step, 1);
            contents.insert(placed.window.slot(page), slot_for(os, space, page));
        }
        for (index, slot) in contents {
            self.write_slot(os, core, index, slot);
        }
        let (new, resident) = (slots(placed.window), &mut self.cores[core].resident);
        resident.retain(|old| slots(old.window).end <= new.start || new.end <= old.window.offset);
        resident.push(placed);
    }

    /// Makes a core's PIT, and under `reload` its table, right for its thread's hot-spot.
    /// Returns whether anything had to be written.
    fn program(&mut self, os: &mut Os, core: usize) -> bool {
        let Shadow { thread: Some(thread), hot_spot: Some(hot_spot), .. } = self.cores[core] else {
            return false;
        };
        let mut wrote = false;
        for index in 0..PARTITIONS {
            let partition = self.partitions[hot_spot].get(index);
            let placed = partition.map(|partition| self.place(os, thread, partition));
            let window = placed.as_ref().and_then(|placed| Some(placed.as_ref()?.window));
            match placed {
                Some(None) => self.count(os, Upkeep::Refused, 1),
                Some(Some(placed))
                    if self.design.context_bits.is_none()
                        && !self.cores[core].resident.contains(&placed) =>
                {
                    self.load(os, core, thread.space, placed);
                    wrote = true;
                }
                _ => {}
            }
            if std::mem::replace(&mut self.cores[core].pit[index], window) != window {
                table(os, core).pit[index] = window;
                os.count(self.counters.of(hardware::Event::PitWrites), 1);
                os.wrote(core, "dtt.pit", index, window);
                wrote = true;
            }
        }
        wrote
    }

    /// Sets the event's core up for `thread`, in `hot_spot` or in none.
    fn run(&mut self, os: &mut Os, thread: Context, hot_spot: Option<usize>) {
        let (core, hot_spot) =
            (os.job.core, hot_spot.filter(|&index| !self.partitions[index].is_empty()));
        let shadow = &mut self.cores[core];
        if shadow.thread.replace(thread) != Some(thread) {
            shadow.resident.clear();
        }
        if std::mem::replace(&mut shadow.hot_spot, hot_spot).is_some() != hot_spot.is_some() {
            table(os, core).enabled = hot_spot.is_some();
            os.wrote(core, "dtt.enable", 0, hot_spot.is_some());
        }
        if hot_spot.is_none() {
            return;
        }
        self.program(os, core);
        let used = self.cores[core].pit.into_iter().flatten().flat_map(slots);
        self.count(
            os,
            Upkeep::Banks,
            used.map(|slot| slot / BANK).collect::<BTreeSet<_>>().len() as u64,
        );
        if let Some(bits) = self.design.context_bits {
            let owner = Owner {
                thread: thread.thread,
                space: thread.space,
                hot_spot: hot_spot.filter(|_| self.contexts),
            };
            let number = self.context_number(os, owner, 1 << bits);
            table(os, core).context = number;
            os.wrote(core, "dtt.context", 0, number);
        }
    }

    fn context_number(&mut self, os: &mut Os, owner: Owner, numbers: usize) -> u16 {
        self.loads += 1;
        let known =
            self.owners.iter().find(|(_, (other, _))| *other == owner).map(|(&number, _)| number);
        let unused = (self.owners.len() < numbers).then_some(self.owners.len() as u16);
        let number = known.or(unused).unwrap_or_else(|| self.recycle(os));
        self.owners.insert(number, (owner, self.loads));
        number
    }

    /// Takes the number that was loaded longest ago, among those that no other core is using.
    fn recycle(&mut self, os: &mut Os) -> u16 {
        let own = os.job.core;
        let others = (0..self.cores.len())
            .filter(|&core| core != own && self.cores[core].hot_spot.is_some());
        let busy: Vec<_> = others.map(|core| table(os, core).context).collect();
        let free = self.owners.iter().filter(|(number, _)| !busy.contains(number));
        let (&number, &(owner, _)) =
            free.min_by_key(|(_, (_, loaded))| loaded).expect("there are as many numbers as cores");
        self.count(os, Upkeep::Recycles, 1);
        if self.contexts {
            self.empty_context(os, number, owner.space);
        }
        number
    }

    fn empty_context(&self, os: &mut Os, number: u16, space: SpaceId) {
        let gone = os.cores_of(space) == 0;
        let cores = if gone { u64::MAX } else { os.cores_of(space) };
        for core in cores_in(cores).take_while(|&core| core < self.cores.len()) {
            os.interrupt(core);
            os.charge_on(core, Work::Instructions, self.design.entries as u64);
            for index in 0..self.design.entries {
                if table(os, core).slots[index].is_some_and(|slot| slot.context == number) {
                    self.write_slot(os, core, index, None);
                }
            }
        }
    }

    /// Copies a page's new entry to the slots that hold it. A loss rides on the TLB shootdown's
    /// interrupt; a gain needs one of its own.
    fn copy_entry(&mut self, os: &mut Os, at: Placement, lost: bool) {
        for core in 0..self.cores.len() {
            let shadow = &self.cores[core];
            let own = shadow.thread.is_some_and(|thread| thread.space == at.space);
            let holders = shadow
                .resident
                .iter()
                .filter(|placed| own && placed.runs.iter().any(|run| run.contains(&at.page)));
            let indexes: Vec<_> = holders.map(|placed| placed.window.slot(at.page)).collect();
            if !lost && !indexes.is_empty() {
                os.interrupt(core);
            }
            for index in indexes {
                self.count(os, Upkeep::Shootdowns, lost.into());
                let slot = slot_for(os, at.space, at.page);
                self.write_slot(os, core, index, slot);
            }
        }
    }

    /// The hardware may have put a page in any window, on any core that has run its space.
    fn empty_slots(&mut self, os: &mut Os, at: Placement) {
        let indexes: BTreeSet<_> = self
            .partitions
            .iter()
            .flatten()
            .map(|partition| partition.window().slot(at.page))
            .collect();
        for core in cores_in(os.cores_of(at.space)) {
            os.charge_on(core, Work::Step, indexes.len() as u64);
            for &index in &indexes {
                let ours = |slot: Slot| {
                    self.owners.get(&slot.context).is_some_and(|(owner, _)| owner.space == at.space)
                };
                let may_be_it = |slot: &Slot| !self.design.guarded || slot.page == at.page;
                if table(os, core).slots[index].filter(may_be_it).is_some_and(ours) {
                    self.count(os, Upkeep::Shootdowns, 1);
                    self.write_slot(os, core, index, None);
                }
            }
        }
    }

    /// Regions have moved or grown: every core that is in a hot-spot of `space` looks again.
    fn follow_layout(&mut self, os: &mut Os, space: SpaceId) {
        for core in 0..self.cores.len() {
            if self.cores[core].thread.is_some_and(|thread| thread.space == space)
                && self.program(os, core)
            {
                os.interrupt(core);
            }
        }
    }
}

fn table<'a>(os: &'a mut Os, core: usize) -> &'a mut Dtt {
    os.machine.translator(core).expect("the policy installed the tables")
}

fn slot_for(os: &Os, space: SpaceId, page: Page) -> Option<Slot> {
    os.mapping(space, page).map(|mapping| Slot { page, mapping, context: 0 })
}

impl Policy for DttPolicy {
    fn site(&self) -> &'static str {
        "[kernel: dtt]"
    }

    fn marks(&self, hot_spot: usize) -> Vec<(Address, u8)> {
        let marked = self.partitions[hot_spot].iter().zip(1..);
        marked
            .flat_map(|(partition, mark)| partition.instructions.iter().map(move |&at| (at, mark)))
            .collect()
    }

    fn on_event(&mut self, event: &Event, os: &mut Os) {
        match *event {
            Event::Switch { to, hot_spot } => self.run(os, to, hot_spot),
            Event::HotSpotEntered { by, hot_spot } => self.run(os, by, Some(hot_spot)),
            Event::HotSpotLeft { by, .. } => self.run(os, by, None),
            Event::ThreadEnded { thread } => {
                for shadow in self
                    .cores
                    .iter_mut()
                    .filter(|shadow| shadow.thread.is_some_and(|own| own.thread == thread))
                {
                    (shadow.thread, shadow.resident) = (None, Vec::new());
                }
            }
            Event::LayoutChanged { space } | Event::LibraryLoaded { space, .. } => {
                self.follow_layout(os, space)
            }
            Event::PageMapped { at, .. } => {
                // A stack grows by faults alone.
                let mut threads = self
                    .cores
                    .iter()
                    .filter_map(|shadow| shadow.thread)
                    .filter(|thread| thread.space == at.space);
                let in_stack = |thread| {
                    matches!(os.region_of(thread, at.page), Some(Region::Stack | Region::MainStack))
                };
                if self.bounds && threads.any(in_stack) {
                    self.follow_layout(os, at.space);
                }
                self.copy_entry(os, at, false);
            }
            Event::PageProtected { at, .. } | Event::PageUnmapped { at } if self.shootdown => {
                match self.design.context_bits {
                    None => self.copy_entry(os, at, true),
                    Some(_) => self.empty_slots(os, at),
                }
            }
            _ => {}
        }
    }
}
