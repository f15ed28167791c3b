//! Which core runs next, with no scheduler above: the one that is furthest behind, of those awake.

use crate::Machine;
use crate::time::Moment;

/// A core that has the machine to itself stops this often, so that the host is heard.
const LONGEST_TURN: u64 = 50_000;

/// What is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// A core's turn, up to a tick.
    Turn(usize, u64),
    /// Every core sleeps. One has a timer in so many ticks, if any has.
    Sleep(Option<u64>),
}

impl Machine {
    /// The tick at which a core that sleeps would wake, if nothing else happened.
    fn waking(&self, core: usize) -> u64 {
        self.cores[core].csrs.next_deadline(self.cores[core].clock.now.ticks)
    }

    fn wake(&mut self, core: usize, moment: Moment) {
        self.idle_until(core, moment);
        let csrs = &mut self.cores[core].csrs;
        (csrs.asleep, csrs.stuck) = (false, false);
    }

    /// Lets time pass until the first timer of a core that sleeps, and wakes that core.
    pub fn wake_first(&mut self) {
        let sleepers = (0..self.cores.len()).filter(|&core| self.cores[core].csrs.asleep);
        let first = sleepers.map(|core| (self.waking(core), core)).min();
        if let Some((tick, core)) = first.filter(|&(tick, _)| tick < u64::MAX) {
            let now = self.cores[core].clock.now;
            self.wake(core, now.after(tick - now.ticks));
        }
    }

    /// Says what is due, among the cores that have a bit in `allowed` if any of those is awake.
    pub fn next(&mut self, allowed: u64) -> Next {
        let (mut first, mut awake, mut waking) = (None::<(bool, u64, usize)>, 0, u64::MAX);
        for (core, state) in self.cores.iter().enumerate() {
            let own = (allowed >> core & 1 == 0, state.clock.now.ticks, core);
            match state.csrs.asleep {
                true => waking = waking.min(self.waking(core)),
                false => {
                    (first, awake) = (Some(first.map_or(own, |first| first.min(own))), awake + 1)
                }
            }
        }
        match first {
            None => {
                Next::Sleep((waking < u64::MAX).then(|| waking.saturating_sub(self.latest().ticks)))
            }
            Some((_, now, _)) if waking <= now => {
                self.wake_first();
                self.next(allowed)
            }
            Some((_, now, core)) => {
                let length = if awake == 1 { LONGEST_TURN } else { self.config().quantum };
                let timer = self.cores[core].csrs.next_deadline(self.present(core));
                Next::Turn(core, (now + length).min(waking).min(timer))
            }
        }
    }

    /// Begins a core's turn, or goes on with one that was broken off.
    pub fn begin_turn(&mut self, core: usize, takes_interrupts: bool) {
        self.memory.sites.mode = Some(self.cores[core].csrs.mode);
        if takes_interrupts {
            if self.config().stacks {
                self.take_up_chain(core);
            }
            self.take_interrupt(core);
        }
    }

    /// Does what the devices have been asked to, at `moment`, and wakes the cores that they interrupt.
    pub fn attend(&mut self, moment: Moment) {
        self.memory.attention = false;
        self.end_trap();
        if let Some(mut disk) = self.board_mut().disk.take() {
            disk.serve(self);
            self.board_mut().disk = Some(disk);
        }
        self.drive_lines();
        for core in 0..self.cores.len() {
            let state = &self.cores[core];
            if state.csrs.asleep && state.csrs.has_work(state.clock.now.ticks) {
                self.wake(core, moment);
            }
        }
    }

    /// Whether the turn that has just ended left anything to [attend](Self::attend) to.
    pub fn needs_attention(&self) -> bool {
        self.memory.attention
    }
}
