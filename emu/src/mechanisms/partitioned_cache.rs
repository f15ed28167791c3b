//! A data cache that is cut into slices. From Peter Petrov and Alex Orailoglu, "Towards Effective
//! Embedded Processors in Codesigns: Customizable Partitioned Caches" and "Customizable Embedded
//! System Architectures", section 2.
//!
//! Loads and stores that reuse one another's data get a private slice of a direct-mapped,
//! write-through cache, so that streams stop evicting useful lines. Partition 0, the *rest*, takes
//! everything else. A tag is the whole line address.
//!
//! Two partitions can hold one line, so each keeps the range of lines that it has been filled with.
//! A store and a snoop probe every partition whose range covers theirs.

use std::ops::Range;

use crate::cache::{Cache, Class, Fare, Side};
use crate::checker::{Copy, Holder};
use crate::config::Config;
use crate::counters::{Counters, Hardware};
use crate::energy::{Array, Part::*, Picojoules, Pricer};
use crate::memory::{Asker, LineAccess, Lookup, Memory, Organisation};
use crate::settings::{Setting, Settings};
use crate::{Job, Machine};

/// Entries in the partition table, the rest's included.
pub const PARTITIONS: usize = 32;

/// The hardware's settings. The last two are safeguards.
pub const SETTINGS: &[Setting] = crate::settings! {
    "partitioned-cache.skip" = "never", Choice(&["never", "window", "blind"]),
        "Tags are skipped never, within a run of lines known to be there, or wherever the plan says";
    "partitioned-cache.cross_probes" = "true", Flag, "A store invalidates its line in the other partitions";
    "partitioned-cache.invalidate" = "true", Flag, "Changing the partitions empties the cache";
};

/// A partition number, and two bits for the [`Role`] if tags are skipped blindly.
fn map<'a>(pricer: &'a Pricer) -> Array<'a> {
    let blind = pricer.settings().word("partitioned-cache.skip") == "blind";
    pricer.marks(PARTITIONS.ilog2() + 2 * u32::from(blind))
}

/// An offset and a size.
fn table<'a>(pricer: &'a Pricer) -> Array<'a> {
    pricer.sram(PARTITIONS as u64, pricer.config().l1d.sets.ilog2() + 4)
}

fn two_bounds(pricer: &Pricer) -> Picojoules {
    pricer.add(2 * (pricer.config().physical_bits() - pricer.config().l1d.unit_bits))
}

/// What one core's tables leak, in mW. The wider tags leak as part of the L1D.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    pricer.leakage_unless_free("partitioned-cache.table_reads", table(pricer))
        + pricer.leakage_unless_free("partitioned-cache.map_reads", map(pricer))
}

crate::counters! {
    /// The hardware's counters. A site has one partition, so its own accesses and misses are that one's.
    Event {
        MapReads = "partitioned-cache.map_reads", "Partition numbers read, for each lookup in a hot-spot",
            |p| [(Tags, map(p).energy("read_pj"))];
        TableReads = "partitioned-cache.table_reads", "Partition table reads",
            |p| [(Tags, table(p).energy("read_pj"))];
        TableWrites = "partitioned-cache.table_writes", "Partition table entries written by the kernel",
            |p| [(Tags, table(p).energy("write_pj"))];
        Misses = "partitioned-cache.misses", "Lines filled into a partition other than the rest";
        Skipped = "partitioned-cache.skipped_tags", "Lookups that read no tag";
        WindowCompares = "partitioned-cache.window_compares", "Lines compared with a partition's window",
            |p| [(Tags, two_bounds(p))];
        RangeCompares = "partitioned-cache.range_compares", "Lines compared with a partition's range, for a store or a snoop",
            |p| [(Tags, two_bounds(p))];
        CrossProbes = "partitioned-cache.cross_probes", "Tags read in other partitions, for a store",
            |p| [(Tags, p.l1d().energy("tag_read_pj"))];
        CrossInvalidations = "partitioned-cache.cross_invalidations", "Lines that those invalidated",
            |p| [(Tags, p.l1d().energy("tag_write_pj"))];
        SnoopProbes = "partitioned-cache.snoop_probes", "Tags read for a snoop, besides that of the rest",
            |p| [(Snoop, p.l1d().energy("tag_read_pj"))];
        Switches = "partitioned-cache.switches", "Times that the partitions changed";
        Invalidated = "partitioned-cache.invalidated_lines", "Lines lost to that";
    }
}

/// A partition's place in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Slice {
    /// Its first line, a multiple of `lines`.
    pub offset: usize,
    /// Its size, a power of two.
    pub lines: usize,
}

impl Slice {
    /// Where it keeps a line.
    pub fn slot(self, line: u64) -> usize {
        self.offset | line as usize & (self.lines - 1)
    }
}

/// What blind skipping takes an instruction to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Anything; its tag is read.
    Checked,
    /// Always hit, since it follows another.
    Trailing,
    /// Miss exactly at the start of each line.
    Leading,
}

impl Role {
    /// The mark of an instruction that has this role in `partition`.
    pub fn mark(self, partition: usize) -> u8 {
        (self as usize * PARTITIONS + partition) as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Skip {
    Never,
    Window,
    Blind,
}

#[derive(Clone, Debug)]
struct Partition {
    slice: Slice,
    /// From the lowest line that it has been filled with to the highest.
    range: Range<u64>,
    /// Consecutive lines that are all there.
    window: Range<u64>,
}

impl Partition {
    fn new(slice: Slice) -> Self {
        Self { slice, range: 0..0, window: 0..0 }
    }

    /// Takes in a line that is there now. One that slides out has just lost its slot to it.
    fn widen_window(&mut self, line: u64, cache: &mut Cache) {
        let (Range { start, end }, most) = (self.window.clone(), self.slice.lines as u64);
        if line == end {
            self.window = start.max((line + 1).saturating_sub(most))..line + 1;
        } else if line + 1 == start {
            self.window = line..end.min(line + most);
        } else if !self.window.contains(&line) {
            self.close_window(cache);
            self.window = line..line + 1;
        }
    }

    fn close_window(&mut self, cache: &mut Cache) {
        std::mem::take(&mut self.window)
            .for_each(|line| cache.forbid_repeat(self.slice.slot(line)));
    }
}

/// One core's partition table.
#[derive(Debug)]
pub(crate) struct Partitions {
    skip: Skip,
    cross_probes: bool,
    invalidate: bool,
    counters: Counters<Event>,
    index_bits: u32,
    /// The rest first. Outside a hot-spot it is alone, and is the whole cache.
    all: Vec<Partition>,
}

impl Partitions {
    fn number(&self, mark: u8) -> usize {
        Some(usize::from(mark) % PARTITIONS).filter(|&number| number < self.all.len()).unwrap_or(0)
    }

    fn key(&self, number: usize, line: u64) -> u64 {
        line << self.index_bits | self.all[number].slice.slot(line) as u64
    }

    /// What each partition would keep `line` under.
    pub fn keys(&self, line: u64) -> impl Iterator<Item = u64> {
        (0..self.all.len()).map(move |number| self.key(number, line))
    }

    fn has_window(&self, number: usize) -> bool {
        self.skip == Skip::Window && number > 0
    }

    /// Only an access within the window is repeated, and none that skips blindly.
    pub fn way_in(&self, mark: u8) -> (u32, Class) {
        let number = self.number(mark);
        let alias = if self.skip == Skip::Blind { mark.into() } else { number as u32 };
        (alias, if self.has_window(number) { Class::Special } else { Class::Usual })
    }

    pub fn filled(&mut self, mark: u8, line: u64, cache: &mut Cache) {
        let number = self.number(mark);
        let has_window = self.has_window(number);
        let own = &mut self.all[number];
        own.range = match own.range.is_empty() {
            true => line..line + 1,
            false => own.range.start.min(line)..own.range.end.max(line + 1),
        };
        if has_window {
            own.widen_window(line, cache);
        }
    }
}

impl Memory {
    fn partitions(&mut self, core: usize) -> (&mut Partitions, &mut Cache) {
        let core = &mut *self.cores[core];
        match &mut core.organisation {
            Organisation::Partitioned(partitions) => (partitions, &mut core.l1d),
            _ => unreachable!("partitions have been installed"),
        }
    }

    fn tally(&mut self, asker: &Asker, events: &[(Event, u64)]) {
        let counters = self.partitions(asker.core).0.counters;
        events
            .iter()
            .for_each(|&(event, times)| self.sites.add(asker.site, counters.of(event), times));
    }

    pub(crate) fn look_up_in_partition(&mut self, asker: &Asker, access: LineAccess) -> Lookup {
        let (line, begins_line) =
            (access.line, access.address.0.is_multiple_of(self.config.l1d.unit()));
        let (partitions, cache) = self.partitions(asker.core);
        let number = partitions.number(asker.mark);
        let (key, has_window) = (partitions.key(number, line), partitions.has_window(number));
        let is = |role: Role| {
            partitions.skip == Skip::Blind && number > 0 && asker.mark == role.mark(number)
        };
        let (trailing, leading, own) =
            (is(Role::Trailing), is(Role::Leading), &mut partitions.all[number]);
        let skipped = trailing || leading || own.window.contains(&line);
        let slot = match skipped {
            true => Some(own.slice.slot(line)).filter(|_| !(leading && begins_line)),
            false => cache.find(key),
        };
        if has_window && slot.is_some() {
            own.widen_window(line, cache);
        }
        let class = if skipped { Class::Special } else { Class::Usual };
        self.pay_fare(
            asker.site,
            self.cores[asker.core].fares[Side::L1d as usize][class as usize],
            1,
        );
        let (compared, missed) = (has_window && !skipped, number > 0 && slot.is_none());
        self.tally(
            asker,
            &[(Event::WindowCompares, compared.into()), (Event::Misses, missed.into())],
        );
        Lookup { repeatable: !trailing && !leading, ..Lookup::new(key, slot) }
    }

    /// The partitions of `core` but `except` whose ranges cover `line`, and the slots of those
    /// that hold it. A window is closed if its line is to be invalidated.
    fn copies(
        &mut self,
        core: usize,
        line: u64,
        except: usize,
        invalidates: bool,
    ) -> (u64, Vec<usize>) {
        let (partitions, cache) = self.partitions(core);
        let (mut covering, mut slots) = (0, Vec::new());
        for number in (0..partitions.all.len()).filter(|&number| number != except) {
            if partitions.all[number].range.contains(&line) {
                covering += 1;
                let slot = cache.find(partitions.key(number, line));
                if slot.is_some() && invalidates {
                    partitions.all[number].close_window(cache);
                }
                slots.extend(slot);
            }
        }
        (covering, slots)
    }

    pub(crate) fn store_across_partitions(
        &mut self,
        asker: &Asker,
        access: LineAccess,
        newest: Copy,
    ) {
        let (core, (partitions, _)) = (asker.core, self.partitions(asker.core));
        let (own, others) = (partitions.number(asker.mark), partitions.all.len() as u64 - 1);
        let probes = partitions.cross_probes;
        let (covering, slots) = self.copies(core, access.line, own, probes);
        if probes {
            let found = slots.len() as u64;
            self.tally(
                asker,
                &[
                    (Event::RangeCompares, others),
                    (Event::CrossProbes, covering),
                    (Event::CrossInvalidations, found),
                ],
            );
        }
        for holder in slots.into_iter().map(|slot| Holder { core, slot }) {
            match probes {
                true => self.cores[core].l1d.invalidate(holder.slot),
                false => self
                    .versions
                    .fill(holder, self.versions.held(holder).after(newest, access.words, false)),
            }
        }
    }

    /// The rest is always probed, and the caller pays for that.
    pub(crate) fn snoop_partitions(
        &mut self,
        asker: &Asker,
        core: usize,
        line: u64,
        invalidates: bool,
    ) -> Vec<usize> {
        let (covering, mut slots) = self.copies(core, line, 0, invalidates);
        let (partitions, cache) = self.partitions(core);
        slots.extend(cache.find(partitions.key(0, line)));
        let others = partitions.all.len() as u64 - 1;
        self.tally(asker, &[(Event::RangeCompares, others), (Event::SnoopProbes, covering)]);
        slots
    }
}

/// A partition has fewer sets than the cache, so its tags may need the whole index too.
pub fn extra_tag_bits(config: &Config) -> u32 {
    config.l1d.sets.ilog2()
}

impl Machine {
    /// Makes each L1D one partition. It must be direct-mapped and write-through, and must not have
    /// run yet.
    pub fn install_partitions(&mut self, settings: &Settings) {
        let (counters, config) = (self.register(), self.config().clone());
        assert!(config.l1d.ways == 1 && config.write_through, "the papers' cache");
        let index_bits = extra_tag_bits(&config);
        self.memory.routes.has_classes = true;
        self.organise(index_bits, || {
            Organisation::Partitioned(Box::new(Partitions {
                skip: match settings.word("partitioned-cache.skip") {
                    "window" => Skip::Window,
                    "blind" => Skip::Blind,
                    _ => Skip::Never,
                },
                cross_probes: settings.flag("partitioned-cache.cross_probes"),
                invalidate: settings.flag("partitioned-cache.invalidate"),
                counters,
                index_bits,
                all: vec![Partition::new(Slice { offset: 0, lines: config.l1d.sets })],
            }))
        });
    }

    /// Writes the partition table of the job's core: the rest first, or nothing for one whole
    /// cache. The slices must lie in the cache.
    pub fn partition(&mut self, job: Job, slices: &[Slice]) {
        let (asker, core, config) = (self.asker(job), job.core, self.config());
        let (whole, width) =
            (Slice { offset: 0, lines: config.l1d.sets }, config.l1_tag_bits(Side::L1d));
        let (partitions, _) = self.memory.partitions(core);
        let table = slices.iter().copied().chain(slices.is_empty().then_some(whole));
        partitions.all = table.take(PARTITIONS).map(Partition::new).collect();
        let (counters, has_windows) = (partitions.counters, partitions.skip == Skip::Window);
        let lost = match partitions.invalidate {
            true => self.memory.flush(&asker, Side::L1d, |_| true),
            false => 0,
        };
        let written = slices.len() as u64;
        self.memory.tally(
            &asker,
            &[(Event::Switches, 1), (Event::Invalidated, lost), (Event::TableWrites, written)],
        );
        let fare = |width, more: Vec<_>| {
            let counts =
                counters.all(&[Event::MapReads, Event::TableReads]).into_iter().chain(more);
            Fare { side: Side::L1d, width, counts: counts.map(|counter| (counter, 1)).collect() }
        };
        let skipping = &[Event::Skipped, Event::WindowCompares][..1 + usize::from(has_windows)];
        let fares =
            [fare(width, vec![Hardware::L1dWholeTags.into()]), fare(0, counters.all(skipping))];
        self.memory.set_fares(core, Side::L1d, Some(fares).filter(|_| !slices.is_empty()));
        self.settle_wait(&asker);
    }
}
