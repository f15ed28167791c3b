//! The switch registers and their comparators, which hold a preemption back.

use frugal_emu::Trap;
use frugal_emu::address::{Access, VirtAddr};
use frugal_emu::isa::Registers;

use super::{Event, PoolEvent, job};
use crate::Kernel;
use crate::cost::Work;
use crate::event::Tid;

/// A turn ends only after a jump, where few registers are live. So that an interrupt lands at any
/// instruction, the last ticks of a slice are run one instruction at a time.
const APPROACH: u64 = 512;

/// A switch register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Armed {
    start: VirtAddr,
    /// Of a block; 0 for a point.
    bytes: u64,
    pub live: Registers,
}

/// A preemption that has arrived.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    /// The cycles at which it arrived, and at which it stops waiting.
    since: u64,
    until: u64,
    /// How long the thread has run since.
    pub waited: u64,
    /// Why the wait is over, and the registers to keep.
    pub outcome: Option<(Event, Registers)>,
}

#[derive(Clone, Default)]
pub(super) struct Comparators {
    pub armed: Vec<Armed>,
    pub pending: Option<Pending>,
    /// The last thing that its thread did was to enter the kernel.
    in_kernel: bool,
}

impl Kernel {
    /// Loads the switch registers of `core` for a thread, unless they are right already.
    pub(super) fn load_points(&mut self, core: usize, id: Tid) {
        let Some(live) = &mut self.switching.live else { return };
        let space = &self.vm[self.threads[&id].space];
        let placed = live.points.iter().flat_map(|point| {
            let copies =
                space.libraries.iter().filter(|it| it.object == point.at.object && !it.altered);
            let block = point.block.filter(|_| live.takes_blocks);
            copies.map(move |library| Armed {
                start: VirtAddr(point.at.address.wrapping_add(library.bias)),
                bytes: block.map_or(0, |it| it.bytes.into()),
                live: point.live | block.map_or(Registers::NONE, |it| it.also_live),
            })
        });
        let is_fixed = |it: &Armed| {
            space.area(it.start.page()).is_some_and(|area| !area.rights.allow(Access::Write))
        };
        let armed: Vec<_> = placed.filter(is_fixed).take(live.most_points).collect();
        let old = std::mem::replace(&mut live.cores[core].armed, armed.clone());
        let changed = armed.iter().enumerate().filter(|&(n, new)| old.get(n) != Some(new));
        let writes = changed.map(|(_, new)| 1 + u64::from(new.bytes > 0)).sum::<u64>();
        self.chip.charge(
            job(core),
            Work::RegisterWrite,
            writes + u64::from(armed.len() != old.len()),
        );
    }

    /// The tick from which a slice that ends at `slice_end` is run an instruction at a time.
    pub(crate) fn approach(&self, slice_end: u64) -> Option<u64> {
        self.switching.live.as_ref().map(|_| slice_end.saturating_sub(APPROACH))
    }

    /// A turn begins. No wait outlasts one.
    pub(crate) fn begin_deferral(&mut self, core: usize) {
        if let Some(live) = &mut self.switching.live {
            (live.cores[core].in_kernel, live.cores[core].pending) = (true, None);
        }
    }

    /// The thread on `core` has run, and has been stopped by `trap` if by any.
    pub(crate) fn note_progress(&mut self, core: usize, retired: u64, trap: Option<Trap>) {
        let now = self.now(core).cycles.0;
        let Some(live) = &mut self.switching.live else { return };
        let own = &mut live.cores[core];
        // A debugger and the region of interest are no part of the machine.
        own.in_kernel = !matches!(trap, None | Some(Trap::Halt(_) | Trap::Mark(_) | Trap::Wait));
        if let Some(pending) = &mut own.pending {
            pending.waited = now - pending.since;
            pending.outcome = own.in_kernel.then_some((Event::Trapped, Registers::ALL));
        }
        if let Some(pools) = &live.pools {
            self.chip.machine.count(job(core), pools.counters.of(PoolEvent::Mapped), retired);
        }
    }

    /// Whether a preemption that is due must wait. The kernel itself is preempted at once.
    pub(crate) fn holds_back_preemption(&self, core: usize) -> bool {
        let own = self.switching.live.as_ref().map(|live| &live.cores[core]);
        own.is_some_and(|it| !it.in_kernel && it.pending.is_none_or(|it| it.outcome.is_none()))
    }

    /// Before each instruction of a slice's last turn: whether the preemption is taken here.
    pub(crate) fn is_time_to_switch(&mut self, core: usize, id: Tid) -> bool {
        let pending = self.switching.live.as_ref().and_then(|live| live.cores[core].pending);
        if pending.is_none() && self.now(core).ticks < self.scheduler.seats[core].slice_end {
            return false;
        }
        let arrives = pending.is_none();
        let mut pending = pending.unwrap_or_else(|| self.arrive(core, id));
        let (now, pc) = (self.now(core).cycles.0, self.chip.machine.hart(core).pc);
        let Some(live) = &mut self.switching.live else { return true };
        let own = &mut live.cores[core];
        if pending.outcome.is_none() {
            // Only on arrival are blocks' ends compared too.
            let reach = |it: &Armed| if arrives { it.bytes } else { 0 };
            let comparisons = own.armed.iter().map(|it| 1 + u64::from(reach(it) > 0)).sum();
            self.chip.machine.count(job(core), live.counters.of(Event::Comparison), comparisons);
            let found =
                own.armed.iter().find(|it| pc.0.wrapping_sub(it.start.0) < reach(it).max(1));
            pending.outcome = match found {
                Some(point) => Some((Event::Matched, point.live)),
                None if own.armed.is_empty() => Some((Event::Unarmed, Registers::ALL)),
                None => (now >= pending.until).then_some((Event::Limit, Registers::ALL)),
            };
        }
        own.pending = Some(pending);
        pending.outcome.is_some()
    }

    /// The thread may have loaded or changed a library since it was put on the core.
    fn arrive(&mut self, core: usize, id: Tid) -> Pending {
        self.load_points(core, id);
        let (since, has_floats) = (self.now(core).cycles.0, self.has_new_floats(core, id));
        let cost = |kept| self.cost_of_saving(self.to_move(id, kept, has_floats));
        let plain = self.cost_of_saving(super::saving::everything(has_floats));
        let limit = self.switching.live.as_ref().map_or(0, |live| match live.limit {
            0 => live.cores[core].armed.iter().map(|it| plain - cost(it.live)).max().unwrap_or(0),
            limit => limit,
        });
        Pending { since, until: since + limit, waited: 0, outcome: None }
    }
}
