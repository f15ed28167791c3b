//! The core-local interruptor: the one real-time counter, and each core's timer and software
//! interrupt. Its registers are those of the "RISC-V Advanced Core Local Interruptor Specification",
//! in the SiFive layout.

use crate::Machine;

/// How fast `mtime` counts.
pub const TIMEBASE_MHZ: u64 = 10;
const SOFTWARE: u64 = 1 << 3;
const ALARMS: u64 = 0x4000;
const TIME: u64 = 0xbff8;
/// A timer that is further off than this many ticks never goes off, so that no clock overflows.
const HORIZON: u128 = 1 << 60;

#[derive(Default)]
pub(super) struct Time {
    /// What the guest has added to `mtime`.
    offset: u64,
    /// The latest tick at which any core has read it. Cores are up to a quantum apart, and none
    /// may see the time go back.
    latest: u64,
}

impl Machine {
    /// The tick that a core takes the real time to be.
    #[inline]
    pub(crate) fn present(&self, core: usize) -> u64 {
        self.clock(core).now.ticks.max(self.board().time.latest)
    }

    pub(crate) fn note_time_read(&mut self, core: usize) {
        self.board_mut().time.latest = self.present(core);
    }

    /// `mtime` at a tick.
    pub(crate) fn time_at(&self, tick: u64) -> u64 {
        let megahertz = self.config().frequency_mhz;
        let elapsed = tick / megahertz * TIMEBASE_MHZ + tick % megahertz * TIMEBASE_MHZ / megahertz;
        elapsed.wrapping_add(self.board().time.offset)
    }

    /// Writes `mtimecmp`, which is timer 0, or `stimecmp`.
    pub(crate) fn set_alarm(&mut self, core: usize, timer: usize, time: u64) {
        let now = self.time_at(self.present(core));
        let elapsed = u128::from(now.wrapping_sub(self.board().time.offset))
            + u128::from(time.saturating_sub(now));
        let tick =
            (elapsed * u128::from(self.config().frequency_mhz)).div_ceil(TIMEBASE_MHZ.into());
        let csrs = &mut self.cores[core].csrs;
        csrs.alarms[timer] = time;
        csrs.deadlines[timer] = match tick {
            _ if time <= now => 0,
            ..HORIZON => tick as u64,
            _ => u64::MAX,
        };
    }

    pub(super) fn access_clint(
        &mut self,
        core: usize,
        offset: u64,
        size: u64,
        stored: Option<u64>,
    ) -> Option<u64> {
        if size < 4 || offset < ALARMS && size > 4 {
            return None;
        }
        self.memory.attention |= stored.is_some();
        let (shift, mask) = (8 * (offset % 8), u64::MAX >> (64 - 8 * size));
        let merged = |old: u64| stored.map(|value| old & !(mask << shift) | value << shift);
        let old = match offset {
            ..ALARMS => {
                let Some(state) = self.cores.get_mut(offset as usize / 4) else { return Some(0) };
                let old = state.csrs.lines;
                state.csrs.lines =
                    stored.map_or(old, |value| old & !SOFTWARE | ((value & 1) * SOFTWARE));
                return Some((old & SOFTWARE != 0).into());
            }
            ALARMS..TIME => {
                let target = (offset - ALARMS) as usize / 8;
                let Some(old) = self.cores.get(target).map(|it| it.csrs.alarms[0]) else {
                    return Some(0);
                };
                merged(old).inspect(|&time| self.set_alarm(target, 0, time));
                old
            }
            TIME..0xc000 => {
                self.note_time_read(core);
                let old = self.time_at(self.present(core));
                merged(old).inspect(|&time| self.shift_time(time.wrapping_sub(old)));
                old
            }
            _ => 0,
        };
        Some(old >> shift)
    }

    fn shift_time(&mut self, by: u64) {
        let time = &mut self.board_mut().time;
        time.offset = time.offset.wrapping_add(by);
        for (core, timer) in (0..self.cores.len()).flat_map(|core| [(core, 0), (core, 1)]) {
            self.set_alarm(core, timer, self.cores[core].csrs.alarms[timer]);
        }
    }
}
