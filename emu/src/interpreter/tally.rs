//! From the counts of block exits to the counts of sites.

use super::blocks::{Code, Detail};
use crate::Machine;
use crate::address::VirtAddr;
use crate::cache::Side;
use crate::counters::Hardware;
use crate::isa::{Class, Insn, Kind};
use crate::memory::Memory;
use crate::sites::SiteId;
use crate::time::Cycles;

impl Machine {
    /// Counts `times` retirements at `site`, `taken` of them taken branches. Returns the cycles
    /// that they take beyond one each.
    pub(super) fn count_retired(
        &mut self,
        core: usize,
        site: SiteId,
        insn: &Insn,
        times: u64,
        taken: u64,
    ) -> Cycles {
        let class = insn.kind.class();
        let counter = match class {
            Class::Integer => Hardware::Integer,
            Class::Multiply => Hardware::Multiplies,
            Class::Divide => Hardware::Divides,
            Class::Float => Hardware::Floats,
            Class::FloatDivide => Hardware::FloatDivides,
            Class::Branch => Hardware::Branches,
            Class::Load => Hardware::Loads,
            Class::Store => Hardware::Stores,
        };
        let (config, sites) = (&self.memory.config, &mut self.memory.sites);
        let extra = config.latency.extra(class) * times + config.latency.taken_branch * taken;
        let extra = extra * u64::from(config.models);
        sites.retire(core, site, insn, times);
        sites.add(site, counter, times);
        sites.add(site, Hardware::Taken, taken);
        sites.add(site, Hardware::Stalls, extra.0);
        extra
    }

    pub(super) fn count_fetches(&mut self, index: usize, times: u64) {
        if self.config().models {
            let (detail, sites) = (self.code.details[index], &mut self.memory.sites);
            let lookups = times * u64::from(detail.fares.paged[Side::L1i as usize]);
            sites.add(detail.site, Hardware::ItlbLookups, lookups);
            sites.add(detail.site, Hardware::L1iAccesses, times * u64::from(detail.lines));
            self.memory.pay_fare(detail.site, detail.fares.fetch, times * u64::from(detail.lines));
        }
    }

    /// Leaves a block at the instruction at `pc`, which the caller will account for.
    pub(super) fn leave_before(&mut self, core: usize, index: usize, pc: VirtAddr) {
        let (op, ticks_are_cycles) = (&self.code.ops[index], self.config().stalls_take_ticks);
        self.cores[core].clock.elapse(op.ticks.into(), op.other.into(), ticks_are_cycles);
        self.code.details[index].left_before += 1;
        self.cores[core].hart.pc = pc;
    }

    /// Moves every block's counts to its sites. No block may be running.
    pub(crate) fn collect_counts(&mut self) {
        if std::mem::take(&mut self.code.age) == 0 {
            return;
        }
        // An op ran as often as its block was left at it or after it.
        let mut times = 0;
        for index in (0..self.code.ops.len()).rev() {
            let op = &self.code.ops[index];
            let (kind, count, row) =
                (op.insn.kind, u64::from(op.count.take()), op.link.get() as usize);
            let class = kind.class();
            if op.ends_block() {
                times = count;
            } else if class == Class::Branch {
                times += count;
            }
            if times > 0 && !matches!(kind, Kind::NextLine | Kind::NextBlock | Kind::Step) {
                let (detail, insn) = (self.code.details[index], op.insn);
                let taken = if class == Class::Branch { count } else { 0 };
                self.count_retired(detail.owner.into(), detail.site, &insn, times, taken);
                self.count_fetches(index, times);
                if matches!(class, Class::Load | Class::Store) && self.config().models {
                    self.count_hits(detail, class, times - count, row);
                }
            }
            times += std::mem::take(&mut self.code.details[index].left_before);
        }
    }

    /// The same, and drops the blocks.
    pub(crate) fn settle_counts(&mut self) {
        self.collect_counts();
        self.code = Code::new();
        self.memory.forget_fetches();
    }

    fn count_hits(&mut self, detail: Detail, class: Class, hits: u64, row: usize) {
        let (site, fares) = (detail.site, detail.fares.data);
        let direction = match class {
            Class::Load => Hardware::L1dReads,
            _ => Hardware::L1dWrites,
        };
        self.memory.sites.add(site, Hardware::L1dAccesses, hits);
        self.memory.sites.add(site, direction, hits);
        let count = |memory: &mut Memory, route, times| match detail.fares.paged[Side::L1d as usize]
        {
            true => memory.count_route(site, route, fares, times),
            false => memory.pay_fare(site, fares[memory.routes.get(route).class as usize], times),
        };
        if !self.memory.routes.fork() {
            return count(&mut self.memory, 0, hits);
        }
        for (route, times) in
            self.code.routes[row..][..self.memory.routes.count()].iter().enumerate()
        {
            if let times @ 1.. = times.take() {
                count(&mut self.memory, route, times);
            }
        }
    }
}
