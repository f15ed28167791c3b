//! The hit path. It borrows one core's state and the RAM, so it cannot reach the rest of the
//! model: whatever is not a repeated hit makes it stop.

use super::blocks::{Code, Op};
use super::{Observation, Observe};
use crate::Machine;
use crate::address::{PhysAddr, VirtAddr};
use crate::footprints::Footprints;
use crate::isa::Port;
use crate::memory::{Private, Ram};

/// An op, and the page that it is running in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    pub index: usize,
    pub page: u32,
    pub base: VirtAddr,
    pub physical: PhysAddr,
}

#[derive(Clone, Copy)]
pub(super) enum Stop {
    /// The op at the position needs the whole model. It has had no effect yet.
    Slow,
    /// A block was left, and the instruction at the hart's `pc` must be stepped.
    Step,
    /// A block was left for the hart's `pc`, at a boundary, and the time is up.
    Boundary,
    /// A block was left for the hart's `pc`, for any other reason.
    Within,
}

/// What a load or a store does besides moving data. Their handlers are compiled once for each.
pub(super) type Mode = u8;
pub(super) const BARE: Mode = 0;
pub(super) const MODELS: Mode = 1;
/// The models, on a machine whose routes fork.
pub(super) const ROUTES: Mode = 2;
/// No models, and a log of accesses.
pub(super) const LOGGED: Mode = 3;
/// No models, and a footprint of every instruction. One handler serves them all.
pub(super) const PRINTED: Mode = 4;

/// What every op of a replay shares.
pub(super) struct Replay<'a> {
    pub private: &'a mut Private,
    ram: &'a mut [u8],
    pub ops: &'a [Op],
    pub code: &'a Code,
    pub observe: Observe,
    pub observations: &'a mut Vec<Observation>,
    pub footprints: Option<&'a mut Footprints>,
    /// Its index is right only at the start and the stop.
    pub at: Position,
    pub ticks_left: i64,
    /// The sum of [`Op::other`].
    pub other: u64,
    pub stop: Stop,
}

/// One op's surroundings.
pub(super) struct Hit<'a, 'b, const MODE: Mode> {
    pub replay: &'a mut Replay<'b>,
    pub tick: &'a mut u64,
    pub op: &'a Op,
}

impl<const MODE: Mode> Hit<'_, '_, MODE> {
    #[inline(always)]
    fn bytes<const N: usize>(&mut self, address: VirtAddr, write: bool) -> Option<&mut [u8; N]> {
        let pc = VirtAddr(self.pc());
        let replay = &mut *self.replay;
        let private = &mut *replay.private;
        let mark = if MODE == ROUTES { self.op.mark } else { 0 };
        let what = private.dtlb.memo.recall(address, mark, N as u64, write)?;
        let physical = what.apply(address);
        let index = Ram::index(physical);
        let bytes = replay.ram.get_mut(index..index.wrapping_add(N))?.first_chunk_mut()?;
        if MODE == MODELS || MODE == ROUTES {
            *self.tick = self.tick.wrapping_add(1);
            let alias = if MODE == ROUTES { what.note } else { 0 };
            if !private.l1d.repeat(physical, alias, write, *self.tick) {
                return None;
            }
            private.dtlb.memo.touch(what, *self.tick);
        }
        if MODE == ROUTES {
            let times = &replay.code.routes[self.op.link.get() as usize + usize::from(what.route)];
            times.set(times.get() + 1);
        }
        if MODE == LOGGED {
            // The log grows on the slow path.
            if replay.observations.len() == replay.observations.capacity() {
                return None;
            }
            replay.observations.push(Observation { pc, address, write });
        }
        Some(bytes)
    }
}

impl<const MODE: Mode> Port for Hit<'_, '_, MODE> {
    type Refusal = ();

    #[inline(always)]
    fn pc(&self) -> u64 {
        (self.replay.at.base + self.op.offset.into()).0
    }

    #[inline(always)]
    fn next_pc(&self) -> u64 {
        self.pc().wrapping_add(self.op.length.into())
    }

    #[inline(always)]
    fn load<const N: usize>(&mut self, address: VirtAddr) -> Result<u64, ()> {
        let mut value = [0; 8];
        value[..N].copy_from_slice(self.bytes::<N>(address, false).ok_or(())?);
        Ok(u64::from_le_bytes(value))
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, address: VirtAddr, value: u64) -> Result<(), ()> {
        let bytes = self.bytes::<N>(address, true).ok_or(())?;
        bytes.copy_from_slice(&value.to_le_bytes()[..N]);
        Ok(())
    }
}

impl Machine {
    pub(super) fn mode(&self) -> Mode {
        match (self.config().models, self.observe) {
            (true, _) if self.memory.routes.fork() => ROUTES,
            (true, _) => MODELS,
            (false, _) if self.footprints.is_some() => PRINTED,
            (false, Observe::Accesses) => LOGGED,
            (false, _) => BARE,
        }
    }

    /// Runs ops from `at`, and leaves it at the last one reached. `until` is near.
    #[inline(always)]
    pub(super) fn replay(&mut self, core: usize, at: &mut Position, until: u64) -> Stop {
        let (state, private) = (&mut self.cores[core], &mut *self.memory.cores[core]);
        let (tick, allowed) = (private.tick, until.saturating_sub(state.clock.now.ticks) as i64);
        let mut replay = Replay {
            private,
            ram: self.memory.ram.all(),
            ops: &self.code.ops,
            code: &self.code,
            observe: self.observe,
            observations: &mut self.observations,
            footprints: self.footprints.as_deref_mut(),
            at: *at,
            ticks_left: allowed,
            other: 0,
            stop: Stop::Slow,
        };
        let ops = &self.code.ops[at.index..];
        (ops[0].run)(ops, &mut state.hart, &mut replay, tick);
        let Replay { ticks_left, other, stop, .. } = replay;
        *at = replay.at;
        let ticks = (allowed - ticks_left) as u64;
        state.clock.elapse(ticks, other, self.memory.config.stalls_take_ticks);
        self.code.age += ticks + 1;
        stop
    }
}
