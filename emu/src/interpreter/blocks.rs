//! Decoded code.
//!
//! A block runs on past untaken branches, and ends at a jump, at the end of its page, or before an
//! instruction that must be stepped. Blocks belong to a decoded page and are dropped with it, so
//! links between the blocks of one page never need undoing.

use std::cell::Cell;

use rustc_hash::{FxHashMap, FxHashSet};

use super::handlers::{self, Handler};
use super::replay::Mode;
use super::shapes::handler;
use super::{View, ViewId};
use crate::address::{Frame, PAGE_SIZE, Page, VirtAddr};
use crate::isa::{self, Class, Insn, Kind};
use crate::memory::{FareId, FareIds, Memory};
use crate::mmu::Remembered;
use crate::privileged;
use crate::sites::{Location, Place, SiteId};
use crate::stacks::Chain;

const LONGEST_BLOCK: u8 = 64;
const STARTS_PER_PAGE: usize = PAGE_SIZE as usize / 2;
/// Bounds on what is kept before decoding starts again, so that memory does not grow with a run.
const MOST_OPS: usize = 1 << 21;
const MOST_PAGES: usize = 1 << 14;
const MOST_DROPPED_PAGES: usize = 256;
/// Ops' counts are moved on long before they can wrap.
const GREATEST_AGE: u64 = 1 << 30;
const NO_LINK: u32 = u32::MAX;

/// An instruction in a block, as the hit path reads it.
#[derive(Debug)]
#[repr(align(32))]
pub(super) struct Op {
    pub run: Handler,
    pub insn: Insn,
    /// Its place in the page.
    pub offset: u16,
    /// What the block has taken when it is left here: for a branch, the taken branch included;
    /// for anything else, up to the op before.
    pub ticks: u16,
    /// The same in instructions if ticks are cycles, and in cycles if they are instructions.
    pub other: u16,
    pub length: u8,
    pub mark: u8,
    /// For an exit, the block that it leads to in this page, if that is known. For a load or a
    /// store on a machine whose routes fork, where its counts begin in [`Code::routes`].
    pub link: Cell<u32>,
    /// For an exit, the times that it was taken. For anything else, the times that it left the hit
    /// path, and was counted there.
    pub count: Cell<u32>,
}

impl Op {
    #[inline(always)]
    pub fn count_one(&self) {
        self.count.set(self.count.get().wrapping_add(1));
    }

    pub fn ends_block(&self) -> bool {
        matches!(self.insn.kind, Kind::Jal | Kind::Jalr | Kind::NextBlock | Kind::Step)
    }
}

/// What a lookup costs in each cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fares {
    pub fetch: FareId,
    pub data: FareIds,
    /// By side, whether a translation comes before it.
    pub paged: [bool; 2],
}

/// The rest of what is known of an op.
#[derive(Clone, Copy, Debug)]
pub(super) struct Detail {
    pub site: SiteId,
    pub location: Location,
    /// Instruction-cache lines that it lies in.
    pub lines: u8,
    /// The core that runs it, or 0 if they all do.
    pub owner: u8,
    pub fares: Fares,
    /// Times that the block was left just before it, by a fault or a store to code.
    pub left_before: u64,
}

/// One frame is decoded once for each way in which it is seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Sight {
    pub page: Page,
    pub owner: u8,
    pub view: ViewId,
    pub counting: bool,
    pub chain: Chain,
    pub fares: Fares,
    pub mode: privileged::Mode,
    pub floats_freely: bool,
}

/// What is known of instructions besides their bits.
#[derive(Clone, Copy)]
pub(super) struct Notes<'a> {
    pub view: &'a View,
    pub breakpoints: &'a FxHashSet<VirtAddr>,
    pub floats_freely: bool,
    pub owner: u8,
}

/// Op 0 and decoded page 0 stand for "none".
#[derive(Debug)]
pub(crate) struct Code {
    pub(super) ops: Vec<Op>,
    pub(super) details: Vec<Detail>,
    /// Repeated accesses by route, for each load and store.
    pub(super) routes: Vec<Cell<u64>>,
    /// For each decoded page and each place in it, the block that starts there.
    starts: Vec<u32>,
    frames: FxHashMap<Frame, FxHashMap<Sight, u32>>,
    dropped_pages: usize,
    /// No op has been counted more often than this. It is 0 only if there is nothing to collect.
    pub(super) age: u64,
}

impl Code {
    pub fn new() -> Self {
        Self {
            ops: Vec::new(),
            details: Vec::new(),
            routes: Vec::new(),
            starts: vec![0; STARTS_PER_PAGE],
            frames: FxHashMap::default(),
            dropped_pages: 0,
            age: 0,
        }
    }

    pub(super) fn is_wasteful(&self) -> bool {
        self.ops.len() > MOST_OPS
            || self.age > GREATEST_AGE
            || self.starts.len() > MOST_PAGES * STARTS_PER_PAGE
            || self.dropped_pages > MOST_DROPPED_PAGES.max(self.ops.len() / 16)
    }

    /// The number of the decoded page for `frame`, seen in this way.
    pub(super) fn page(&mut self, frame: Frame, sight: Sight) -> u32 {
        let sights = self.frames.entry(frame).or_default();
        *sights.entry(sight).or_insert_with(|| {
            let number = self.starts.len() / STARTS_PER_PAGE;
            self.starts.resize((number + 1) * STARTS_PER_PAGE, 0);
            number as u32
        })
    }

    /// The first op of the block at `offset` in a decoded page, or 0.
    #[inline(always)]
    pub(super) fn block(&self, page: u32, offset: u64) -> usize {
        let start = self.starts.get(page as usize * STARTS_PER_PAGE + offset as usize / 2);
        start.map_or(0, |&index| index as usize)
    }

    /// Makes the blocks of `frame` unreachable. Their ops stay, with their counts.
    pub fn drop_frame(&mut self, frame: Frame) {
        self.dropped_pages += self.frames.remove(&frame).map_or(0, |sights| sights.len());
    }

    /// Decodes the block at `start`, whose fetch translation is `what`.
    pub(super) fn decode(
        &mut self,
        memory: &mut Memory,
        (notes, mode): (Notes, Mode),
        fares: Fares,
        what: Remembered,
        start: VirtAddr,
    ) -> usize {
        let first = self.push_block(memory, notes, fares, what, start);
        for index in first..self.ops.len() {
            let next = self.ops.get(index + 1).map(|next| &next.insn);
            self.ops[index].run = handler(mode, &self.ops[index].insn, next);
        }
        first
    }

    fn push_block(
        &mut self,
        memory: &mut Memory,
        Notes { view, breakpoints, floats_freely, owner }: Notes,
        fares: Fares,
        what: Remembered,
        start: VirtAddr,
    ) -> usize {
        let config = memory.config.clone();
        let base = start.page().base();
        let location = memory.sites.locate(start, what.apply(start));
        let mut next = Builder {
            offset: start.offset(),
            retired: 0,
            cycles: 0,
            stalls_take_ticks: config.stalls_take_ticks,
            detail: Detail {
                site: memory.sites.id(Place::Code(location)),
                location,
                lines: 0,
                owner,
                fares,
                left_before: 0,
            },
        };
        if self.ops.is_empty() {
            next.push(self, Insn::bare(Kind::Step), 0);
        }
        let first = self.ops.len();
        self.starts[what.note as usize * STARTS_PER_PAGE + start.offset() as usize / 2] =
            first as u32;
        let mut current_line = None;
        loop {
            if next.offset == PAGE_SIZE || next.retired == LONGEST_BLOCK {
                next.push(self, Insn::bare(Kind::NextBlock), 0);
                return first;
            }
            let pc = base + next.offset;
            let physical = what.apply(pc);
            let length = isa::length(memory.ram.number(physical, 2) as u32);
            let whole = next.offset + length <= PAGE_SIZE;
            let bits = if whole { memory.ram.number(physical, length) as u32 } else { 0 };
            let insn = isa::decode(bits, config.xlen);
            let is_followed = config.stacks && (insn.is_call() || insn.is_return());
            let is_noted = view.watches.contains(&pc) || breakpoints.contains(&pc);
            let is_system = insn.kind.is_system() || !floats_freely && insn.uses_floats();
            if is_system || is_followed || is_noted {
                next.push(self, Insn::bare(Kind::Step), 0);
                return first;
            }
            memory.note_decoded(physical, length);
            let location = memory.sites.locate(pc, physical);
            let site = memory.sites.id(Place::Code(location));
            memory.sites.get_mut(site).encoding = bits;
            let line_of = |offset: u64| offset >> config.l1i.unit_bits;
            let lines = line_of(next.offset)..line_of(next.offset + length - 1) + 1;
            next.detail.lines = (lines.end - lines.start) as u8;
            (next.detail.site, next.detail.location) = (site, location);
            for line in lines.filter(|_| config.models) {
                if current_line.replace(line) != Some(line) {
                    let imm = (line << config.l1i.unit_bits) as i32;
                    next.push(self, Insn { imm, ..Insn::bare(Kind::NextLine) }, 0);
                }
            }

            let class = insn.kind.class();
            let cost = |extra: u64| 1 + u16::from(config.models) * extra as u16;
            let mut taken = next;
            taken.advance(cost(config.latency.taken_branch.0), 0);
            let op = if class == Class::Branch { taken } else { next }.push(self, insn, length);
            if matches!(class, Class::Load | Class::Store) && memory.routes.fork() {
                self.ops[op].mark = view.mark(pc);
                self.ops[op].link.set(self.routes.len() as u32);
                self.routes.resize(self.routes.len() + memory.routes.count(), Cell::new(0));
            }
            if self.ops[op].ends_block() {
                return first;
            }
            next.advance(cost(config.latency.extra(class).0), length);
        }
    }
}

/// The state of a block just before its next op.
#[derive(Clone, Copy)]
struct Builder {
    offset: u64,
    retired: u8,
    cycles: u16,
    stalls_take_ticks: bool,
    detail: Detail,
}

impl Builder {
    fn advance(&mut self, cycles: u16, length: u64) {
        self.retired += 1;
        self.cycles += cycles;
        self.offset += length;
    }

    fn push(self, code: &mut Code, insn: Insn, length: u64) -> usize {
        let (cycles, retired) = (self.cycles, self.retired.into());
        let (ticks, other) =
            if self.stalls_take_ticks { (cycles, retired) } else { (retired, cycles) };
        code.ops.push(Op {
            run: handlers::step,
            insn,
            offset: self.offset as u16,
            ticks,
            other,
            length: length as u8,
            mark: 0,
            link: Cell::new(NO_LINK),
            count: Cell::new(0),
        });
        code.details.push(self.detail);
        code.ops.len() - 1
    }
}
