//! Registers on their way from a core to a thread's record, and back.

use frugal_emu::isa::{Reg, Registers};

use super::{Event, Poison, PoolEvent, job};
use crate::Kernel;
use crate::cost::Work;
use crate::event::Tid;

/// What a plain switch moves: `x1` to `x31` and `pc`, and then `f0` to `f31` and `fcsr`.
pub(super) fn everything(has_floats: bool) -> u64 {
    if has_floats { 32 + 33 } else { 32 }
}

/// The registers that memory may lack.
fn changeable(has_floats: bool) -> Registers {
    if has_floats { Registers::ALL } else { Registers::INTEGER }
}

impl Kernel {
    /// Whether the floating-point state on `core` differs from what memory has of it.
    pub(super) fn has_new_floats(&mut self, core: usize, id: Tid) -> bool {
        let is_unsaved = !(self.holding(id).unsaved & Registers::FLOAT).is_empty();
        let (hart, saved) = (self.chip.machine.hart(core), &self.threads[&id].saved);
        is_unsaved
            || hart.fcsr != saved.fcsr
            || Registers::FLOAT.iter().any(|f| hart[f] != saved[f])
    }

    fn holding(&self, id: Tid) -> super::pool::Holding {
        let pools = self.switching.live.as_ref().and_then(|live| live.pools.as_ref());
        pools.and_then(|pools| pools.holdings.get(&id).copied()).unwrap_or_default()
    }

    /// How many words go to memory if `kept` are to survive. The first page has room for `pc` and
    /// `fcsr`, since `x0` needs none.
    pub(super) fn to_move(&self, id: Tid, kept: Registers, has_floats: bool) -> u64 {
        let held = self.holding(id).registers;
        let status = if held.contains(Reg::RA) { 0 } else { 1 + u64::from(has_floats) };
        ((kept & changeable(has_floats)) - held).count() + status
    }

    /// The cycles to store so many words and to load them again.
    pub(super) fn cost_of_saving(&self, words: u64) -> u64 {
        self.chip.meter.costs.of(Work::RegisterSaved) * words
    }

    /// `stored` are the registers among the `words`.
    fn record(&mut self, core: usize, id: Tid, words: u64, stored: Registers) {
        let thread = self.threads.get_mut(&id).expect("a running thread is alive");
        thread.saved.clone_from(self.chip.machine.hart(core));
        thread.stored = stored;
        self.chip.machine.count_register_moves(core, stored, Registers::NONE);
        self.chip.charge(job(core), Work::RegisterSaved, words);
    }

    /// A thread that sleeps gives up its pages.
    pub(crate) fn save_for_sleep(&mut self, core: usize, id: Tid) {
        let has_floats = self.has_new_floats(core, id);
        self.record(core, id, everything(has_floats), changeable(has_floats));
        if let Some(pools) = self.switching.live.as_mut().and_then(|live| live.pools.as_mut()) {
            pools.holdings.remove(&id);
        }
    }

    pub(crate) fn save_for_preemption(&mut self, core: usize, id: Tid) {
        let has_floats = self.has_new_floats(core, id);
        let pending = self.switching.live.as_mut().and_then(|live| live.cores[core].pending.take());
        let (outcome, kept) =
            pending.and_then(|it| it.outcome).unwrap_or((Event::Trapped, Registers::ALL));
        let (wait, words) = (pending.map_or(0, |it| it.waited), self.to_move(id, kept, has_floats));
        let held = self.holding(id).registers;
        let remap = if held.is_empty() { 0 } else { self.chip.meter.costs.of(Work::RegisterWrite) };
        let response = wait + self.cost_of_saving(words) + remap;
        self.record(core, id, words, (kept & changeable(has_floats)) - held);
        self.chip.charge(job(core), Work::Response, response);
        self.note_response(wait, response);

        let Some(live) = &mut self.switching.live else { return };
        if let Some(own) = live.pools.as_mut().and_then(|pools| pools.holdings.get_mut(&id)) {
            (own.unsaved, own.response) = (kept & held & changeable(has_floats), response);
        }
        let machine = &mut self.chip.machine;
        let cleared = changeable(has_floats) - kept - held;
        machine.count_register_moves(core, Registers::NONE, cleared);
        for (event, times) in [(outcome, 1), (Event::Wait, wait), (Event::Cleared, cleared.count())]
        {
            machine.count(job(core), live.counters.of(event), times);
        }
        let saved = &mut self.threads.get_mut(&id).expect("a running thread is alive").saved;
        let dead = Registers::ALL - kept;
        if live.poison == Poison::Off {
            cleared.iter().for_each(|reg| saved[reg] = 0);
        } else {
            saved.poison(dead, machine.config().seed);
        }
        if !dead.is_empty() {
            saved.lose(dead, live.watch);
        }
    }

    /// Gives `core` a thread's switch registers, its pages, and its registers.
    pub(crate) fn restore(&mut self, core: usize, id: Tid) {
        if let Some(live) = &mut self.switching.live {
            live.cores[core].pending = None;
            self.load_points(core, id);
            self.spill_if_moved(core, id);
            self.map_pages(core, id);
        }
        let stored = std::mem::take(&mut self.thread(id).stored);
        self.chip.machine.count_register_moves(core, Registers::NONE, stored);
        self.chip.machine.load_hart(core, &self.threads[&id].saved);
    }

    fn spill_if_moved(&mut self, core: usize, id: Tid) -> Option<()> {
        let pools = self.switching.live.as_mut()?.pools.as_mut()?;
        pools.holdings.get(&id).filter(|it| it.core != core)?;
        let old = pools.holdings.remove(&id).filter(|it| !it.unsaved.is_empty())?;
        let machine = &mut self.chip.machine;
        if !pools.spills {
            let saved = &mut self.threads.get_mut(&id)?.saved;
            saved.poison(old.unsaved, machine.config().seed);
            saved.lose(old.unsaved, u64::MAX);
            return None;
        }
        machine.count(
            job(core),
            pools.counters.of(PoolEvent::Spill),
            pools.count_pages(old.unsaved) as u64,
        );
        let running = machine.map_registers(old.core, pools.map(old.core, id));
        machine.count_register_moves(old.core, old.unsaved, Registers::NONE);
        machine.map_registers(old.core, running);
        self.threads.get_mut(&id)?.stored |= old.unsaved;
        self.chip.meter.interrupt(machine, job(core), old.core);
        let has_floats = !(old.unsaved & Registers::FLOAT).is_empty();
        let words = old.unsaved.count() + 1 + u64::from(has_floats);
        let cycles = self.cost_of_saving(words);
        self.chip.charge(job(core), Work::RegisterSaved, words);
        self.chip.charge(job(core), Work::Response, cycles);
        self.note_response(0, old.response + cycles);
        Some(())
    }

    /// Pages are given only now, before any value is loaded into them.
    fn map_pages(&mut self, core: usize, id: Tid) -> Option<()> {
        let live = self.switching.live.as_mut()?;
        let pools = live.pools.as_mut()?;
        pools.holdings.retain(|id, _| self.threads.contains_key(id));
        let wanted = live.cores[core].armed.iter().fold(Registers::NONE, |all, it| all | it.live);
        // Floating-point state that the thread has never touched needs no pages.
        let saved = &self.threads[&id].saved;
        let wanted = wanted & changeable(Registers::FLOAT.iter().any(|f| saved[f] != 0));
        let own = Some((id, pools.grant(core, id, wanted))).filter(|(_, held)| !held.is_empty());
        self.chip.machine.map_registers(core, pools.map(core, id));
        if std::mem::replace(&mut pools.mapped[core], own) != own {
            self.chip.machine.count(job(core), pools.counters.of(PoolEvent::Remap), 1);
            self.chip.charge(job(core), Work::RegisterWrite, 1);
        }
        Some(())
    }
}
