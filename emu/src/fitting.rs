//! Fitting mechanisms to the chip's seams, and reaching their registers.

use std::any::Any;
use std::collections::BTreeMap;

use crate::address::{Page, PhysAddr, RAM_BASE};
use crate::cache::{Side, TagMatcher};
use crate::checker::Versions;
use crate::memory::{Fares, Organisation, Ram};
use crate::mmu::{Translator, Walker};
use crate::{BuildError, Job, Machine};

impl Machine {
    /// Gives each core a translator. The machine must have models, and must not have run yet.
    pub fn install_translators<T: Translator>(&mut self, mut build: impl FnMut() -> T) {
        assert!(self.config().models, "a translator is part of the models");
        for private in &mut self.memory.cores {
            let translator = build();
            self.memory.routes.receipts = translator.receipts();
            private.translator = Some(Box::new(translator));
        }
    }

    /// A core's translator, if it is a `T`, so that its registers can be written.
    pub fn translator<T: Translator>(&mut self, core: usize) -> Option<&mut T> {
        let private = &mut self.memory.cores[core];
        private.dtlb.memo.clear();
        let translator: &mut dyn Any = private.translator.as_deref_mut()?;
        translator.downcast_mut()
    }

    /// Gives one cache of each core a matcher, which must be off.
    pub fn install_matchers<M: TagMatcher>(&mut self, side: Side, mut build: impl FnMut() -> M) {
        for private in &mut self.memory.cores {
            let matcher = build();
            self.memory.routes.has_classes |= side == Side::L1d && matcher.has_classes();
            private.matchers[side as usize] = Some(Box::new(matcher));
        }
    }

    /// Writes the registers of a cache's matcher, if it is an `M`.
    pub fn with_matcher<M: TagMatcher, T>(
        &mut self,
        core: usize,
        side: Side,
        write: impl FnOnce(&mut M) -> T,
    ) -> Option<T> {
        let matcher: &mut dyn Any =
            self.memory.cores[core].matchers[side as usize].as_deref_mut()?;
        let answer = write(matcher.downcast_mut()?);
        self.memory.matcher_changed(core, side);
        Some(answer)
    }

    pub(crate) fn has_matcher<M: TagMatcher>(&self, core: usize, side: Side) -> bool {
        let matcher = self.memory.cores[core].matchers[side as usize].as_deref();
        matcher.is_some_and(|matcher| (matcher as &dyn Any).is::<M>())
    }

    /// Whether a cache's matcher is on.
    pub fn is_matching(&self, core: usize, side: Side) -> bool {
        self.memory.cores[core].matching[side as usize]
    }

    /// Answers a [`Trap::Referral`](crate::Trap::Referral): the access sets its R bit and goes on.
    pub fn admit(&mut self, core: usize, side: Side, page: Page) {
        self.memory.cores[core].tlb(side).admitted.push(page);
    }

    /// Clears every R bit for one cache.
    pub fn clear_referrals(&mut self, core: usize, side: Side) {
        self.memory.cores[core].tlb(side).clear_referrals();
    }

    /// L1 lookups so far, by cache and by the tag bits that they compared.
    pub fn tag_widths(&mut self) -> BTreeMap<Side, BTreeMap<u32, u64>> {
        self.collect_counts();
        self.memory.fares.by_width()
    }

    /// Writes back and invalidates the lines in the `chosen` slots of a cache of the job's core.
    /// Returns how many there were.
    pub fn flush(&mut self, job: Job, side: Side, chosen: impl Fn(usize) -> bool) -> u64 {
        let asker = self.asker(job);
        let lines = self.memory.flush(&asker, side, chosen);
        self.settle_wait(&asker);
        lines
    }

    /// Has `walker` serve every TLB miss, and adds `bytes` of memory for its tables above the
    /// memory that an OS hands out. Returns where that begins. Memory must be untouched so far.
    pub fn install_walker(
        &mut self,
        walker: impl Walker,
        bytes: u64,
    ) -> Result<PhysAddr, BuildError> {
        let memory = &mut self.memory;
        let end = memory.ram.size();
        (memory.ram, memory.versions) =
            (Ram::new(end + bytes)?, Versions::new(&memory.config, end + bytes)?);
        memory.walker = Some(Box::new(walker));
        Ok(RAM_BASE + end)
    }

    /// The walker, if it is a `W`, so that its registers can be written.
    pub fn walker<W: Walker>(&mut self) -> Option<&mut W> {
        let walker: &mut dyn Any = self.memory.walker.as_deref_mut()?;
        walker.downcast_mut()
    }

    /// Organises each L1D anew, with tags that are wider by `extra_tag_bits`.
    pub(crate) fn organise(&mut self, extra_tag_bits: u32, build: impl Fn() -> Organisation) {
        assert!(self.config().models, "a cache is part of the models");
        self.memory.config.extra_tag_bits = extra_tag_bits;
        self.memory.fares = Fares::new(&self.memory.config);
        self.memory.cores.iter_mut().for_each(|core| core.organisation = build());
    }
}
