//! The CSRs through which a guest's kernel reaches the registers that the kernel model writes.
//! `guest/frugal_kernel.h` has the same numbers, and docs/guest-kernels.md their meaning.

use std::sync::Arc;

use super::{Mode, System};
use crate::Machine;
use crate::address::{Frame, Page, Rights, VirtAddr};
use crate::cache::Side;
use crate::interpreter::{View, ViewId};
use crate::mechanisms::arithmetic_translation::Sat;
use crate::mechanisms::dtt::{Dtt, Slot, Window};
use crate::mechanisms::dynamic_tags::DynamicTags;
use crate::mechanisms::static_tags::{Scheme, StaticTags};
use crate::memory::Asker;
use crate::mmu::{Mapping, Segment};

const FEATURES: u16 = 0x5c0;
const ENTRIES: u16 = 0x5c1;
const INDEX: u16 = 0x5c2;
// PAGE lies between.
const FRAME: u16 = 0x5c4;
const PAGES: u16 = 0x5c5;
const TRANSLATE: u16 = 0x5c8;
const MARK: u16 = 0x5c9;
const ENTRY: u16 = 0x5ca;
const PARTITION: u16 = 0x5cb;
const CONTEXT: u16 = 0x5cc;
/// The L1I's tag registers begin here, and the L1D's eight further on.
const TAGS: u16 = 0x5d0;
const TAG_SHIFT: u16 = 0;
const TAG_MASK: u16 = 1;
const TAG_ENABLE: u16 = 2;
const TAG_CLEAR: u16 = 3;
const TAG_ADMIT: u16 = 4;
const TAG_TABLE: u16 = 5;

/// Bounds what a guest can make the host keep.
const MOST_MARKS: usize = 1 << 16;
/// One instruction touches two pages of code and two of data at most.
const MOST_ADMITTED: usize = 8;

/// What a core's CSRs hold that is not yet in a mechanism's own registers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Staging {
    /// `INDEX`, `PAGE`, `FRAME` and `PAGES`.
    operands: [u64; 4],
    /// By side.
    masks: [u64; 2],
    enabled: [bool; 2],
    /// Pages that the next instruction in U-mode may touch with no referral.
    admitted: Vec<(Side, Page)>,
}

fn tag_register(number: u16) -> Option<(Side, u16)> {
    let index = number.checked_sub(TAGS)?;
    Some((*Side::ALL.get(usize::from(index / 8))?, index % 8)).filter(|it| it.1 <= TAG_TABLE)
}

impl Machine {
    pub(super) fn read_low_power(&self, core: usize, number: u16) -> Option<u64> {
        let staging = &self.cores[core].csrs.staging;
        let (dtt, sat) = (self.peek_translator::<Dtt>(core), self.peek_translator::<Sat>(core));
        Some(match (number, tag_register(number)) {
            (FEATURES, _) => {
                let dynamic = Side::ALL.map(|side| self.has_matcher::<DynamicTags>(core, side));
                let fixed = Side::ALL.map(|side| self.has_matcher::<StaticTags>(core, side));
                let all = [[dtt.is_some(), sat.is_some()], dynamic, fixed];
                all.as_flattened().iter().rev().fold(0, |bits, &has| bits << 1 | u64::from(has))
            }
            (ENTRIES, _) => {
                dtt.map(|it| it.slots.len()).or(sat.map(|it| it.entries.len())).unwrap_or(0) as u64
            }
            (INDEX..=PAGES, _) => staging.operands[usize::from(number - INDEX)],
            (TRANSLATE, _) => {
                (dtt.is_some_and(|it| it.enabled) || sat.is_some_and(|it| it.enabled)).into()
            }
            (CONTEXT, _) => dtt.map_or(0, |it| it.context.into()),
            (MARK | ENTRY | PARTITION, _) => 0,
            (_, Some((side, TAG_SHIFT))) => self.config().l1(side).way_size().ilog2().into(),
            (_, Some((side, TAG_MASK))) => staging.masks[side as usize],
            (_, Some((side, TAG_ENABLE))) => staging.enabled[side as usize].into(),
            (_, found) => found.map(|_| 0)?,
        })
    }

    /// A write for a mechanism that the machine lacks is ignored.
    pub(super) fn write_low_power(&mut self, asker: &Asker, number: u16, value: u64) {
        let core = asker.core;
        self.memory.count_system(asker, System::MechanismWrites);
        match (number, tag_register(number)) {
            (INDEX..=PAGES, _) => {
                self.cores[core].csrs.staging.operands[usize::from(number - INDEX)] = value
            }
            (MARK, _) => self.write_mark(core, value as u8),
            (_, Some((side, register))) => self.write_tags(asker, side, register, value),
            _ => self.write_translator(asker, number, value),
        }
    }

    /// Marks lie beside each core's own instruction cache, so a core that has any has its own view.
    fn write_mark(&mut self, core: usize, mark: u8) {
        if self.memory.cores[core].translator.is_none() {
            return;
        } else if self.cores[core].view == ViewId::default() {
            let view = self.add_view(View::default());
            self.set_view(core, view);
        }
        let (state, mark) = (&self.cores[core], mark % crate::mmu::MARKS as u8);
        let (pc, marks) =
            (VirtAddr(state.csrs.staging.operands[0]), &mut self.views[state.view.0].marks);
        if marks.get(&pc).copied().unwrap_or(0) != mark {
            let marks = Arc::make_mut(marks);
            marks.remove(&pc);
            if mark != 0 && marks.len() < MOST_MARKS {
                marks.insert(pc, mark);
            }
            self.settle_counts();
        }
    }

    fn write_translator(&mut self, asker: &Asker, number: u16, value: u64) {
        let [index, page, frame, pages] = self.cores[asker.core].csrs.staging.operands;
        let (index, bits) = (index as usize, self.config().frame_bits());
        // As in a TLB, a page has the width of an address, and a frame that of the platform.
        let page = Page(page % (1 << 52));
        let mapping = Mapping {
            frame: Frame(frame % (1 << bits)),
            rights: Rights::from_bits(value),
            shared: false,
        };
        let valid = mapping.rights != Rights::NONE;
        let mut work = None;
        if let Some(dtt) = self.translator::<Dtt>(asker.core) {
            match number {
                TRANSLATE => dtt.enabled = value & 1 == 1,
                CONTEXT => dtt.set_context(value),
                ENTRY => {
                    work = dtt.write_slot(
                        index,
                        valid.then_some(Slot { page, mapping, context: dtt.context }),
                    )
                }
                PARTITION => {
                    let mask = (1 << (value >> 1 & 15)) - 1;
                    let window = Window { offset: (value >> 8) as u16 as usize & !mask, mask };
                    work = dtt.write_window(index, (value & 1 == 1).then_some(window));
                }
                _ => {}
            }
        } else if let Some(sat) = self.translator::<Sat>(asker.core) {
            match number {
                TRANSLATE => sat.enabled = value & 1 == 1,
                ENTRY => {
                    let segment = Segment::new(page..page + pages % (1 << 52), mapping, bits);
                    work = sat.write_entry(index, valid.then_some(segment));
                }
                _ => {}
            }
        }
        work.into_iter().for_each(|counter| self.memory.count(asker, counter));
    }

    fn write_tags(&mut self, asker: &Asker, side: Side, register: u16, value: u64) {
        let (core, bits) = (asker.core, self.config().l1_tag_bits(side));
        let staging = &mut self.cores[core].csrs.staging;
        let mut work = None;
        match register {
            TAG_MASK => staging.masks[side as usize] = value % (1 << bits),
            TAG_ENABLE => staging.enabled[side as usize] = value & 1 == 1,
            TAG_ADMIT => {
                staging.admitted.insert(0, (side, VirtAddr(value).page()));
                staging.admitted.truncate(MOST_ADMITTED);
            }
            TAG_TABLE => {
                work =
                    self.with_matcher(core, side, |it: &mut StaticTags| it.add_tag(value)).flatten()
            }
            TAG_CLEAR => {
                if value & 2 != 0 {
                    staging.admitted.retain(|&(own, _)| own != side);
                    self.clear_referrals(core, side);
                }
                if value & 4 != 0 {
                    self.with_matcher(core, side, |it: &mut StaticTags| it.table.clear());
                }
                if value & 1 != 0 {
                    let dynamic = self
                        .with_matcher(core, side, |it: &mut DynamicTags| it.array.clear_checked());
                    let fixed = self
                        .with_matcher(core, side, |it: &mut StaticTags| it.array.clear_checked());
                    work = dynamic.or(fixed).flatten();
                }
            }
            _ => {}
        }
        work.into_iter().for_each(|counter| self.memory.count(asker, counter));
    }

    /// Masks hold only in U-mode. The kernel that keeps them right runs with whole tags.
    pub(super) fn switch_matchers(&mut self, core: usize) {
        for side in Side::ALL {
            let csrs = &self.cores[core].csrs;
            let is_on = csrs.mode == Mode::User && csrs.staging.enabled[side as usize];
            let mask = is_on.then_some(csrs.staging.masks[side as usize]);
            if mask.is_some() || self.is_matching(core, side) {
                let scheme = mask.map(|mask| Scheme { mask, conflicts: Vec::new() });
                self.with_matcher(core, side, |it: &mut DynamicTags| it.mask = mask);
                self.with_matcher(core, side, |it: &mut StaticTags| it.scheme = scheme);
            }
        }
    }

    /// The mask that a cache has in U-mode, if the guest has turned one on.
    pub(crate) fn user_mask(&self, core: usize, side: Side) -> Option<u64> {
        let staging = &self.cores[core].csrs.staging;
        staging.enabled[side as usize].then_some(staging.masks[side as usize])
    }

    pub(super) fn note_referral(&mut self, core: usize, frame: Frame) {
        self.cores[core].csrs.staging.operands[usize::from(FRAME - INDEX)] = frame.0;
    }

    /// An instruction that traps again keeps what it has been admitted to, or one that needs more
    /// pages than the TLB holds would never end.
    pub(super) fn hold_admitted(&mut self, core: usize) {
        for side in Side::ALL {
            let pages = self.memory.cores[core].tlb(side).admitted.drain(..);
            self.cores[core].csrs.staging.admitted.extend(pages.map(|page| (side, page)));
        }
    }

    pub(super) fn release_admitted(&mut self, core: usize) {
        if self.cores[core].csrs.mode == Mode::User {
            for (side, page) in std::mem::take(&mut self.cores[core].csrs.staging.admitted) {
                self.admit(core, side, page);
            }
        }
    }
}
