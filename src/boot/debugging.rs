//! A booted machine under a debugger, which sees each core as a thread.

use std::sync::Arc;

use frugal_emu::Machine;
use frugal_emu::address::VirtAddr;
use frugal_emu::debugging::{Halt, Triggers};
use frugal_emu::isa::Hart;
use frugal_emu::time::Cycles;
use frugal_kernel::Pause;
use frugal_kernel::debugging::{Orders, Stop};
use frugal_kernel::event::Tid;
use frugal_kernel::image::Image;
use frugal_kernel::outcome::{Ending, Finding, Outcome};

use super::runner::Runner;
use crate::Error;
use crate::debugger::{Guest, SIGKILL};

/// The protocol has no thread 0.
pub(super) fn thread_of(core: usize) -> Tid {
    Tid(core as u32 + 1)
}

impl Runner<'_> {
    pub fn is_stepping(&self, core: usize) -> bool {
        self.orders.as_ref().is_some_and(|(orders, _)| orders.steps.contains(&thread_of(core)))
    }

    /// A bit for each core that the debugger does not hold still.
    pub fn cores_let_run(&self) -> u64 {
        let Some((Orders { only: Some(only), .. }, _)) = &self.orders else { return u64::MAX };
        only.iter().filter_map(|&id| self.core(id)).fold(0, |cores, core| cores | 1 << core)
    }

    pub fn take_halt(&mut self, core: usize, why: Halt) {
        if why != Halt::Violation {
            self.stop.get_or_insert(Stop::Halted(thread_of(core), why));
        }
    }
}

impl Guest for Runner<'_> {
    fn machine(&mut self) -> &mut Machine {
        &mut self.machine
    }

    fn attach(&mut self) -> Vec<u8> {
        self.orders = Some(Default::default());
        Vec::new()
    }

    fn detach(&mut self) {
        (self.orders, self.stop) = (None, None);
        self.machine.set_triggers(&Triggers::default());
    }

    fn order(&mut self, triggers: &Triggers, orders: Orders) {
        self.machine.set_triggers(triggers);
        if orders.signals.iter().any(|&(_, number)| number == SIGKILL) {
            self.exit(u64::from(128 + SIGKILL));
        }
        self.orders = Some((orders, triggers.violations));
        let allowed = self.cores_let_run();
        if let Some((core, _)) = self.broken.take_if(|(core, _)| allowed >> *core & 1 == 0) {
            self.end_turn(core);
        }
    }

    fn advance(&mut self) -> Pause {
        match (Runner::advance(self), self.status) {
            (Pause::Ended(_), Some(status)) => Pause::Stopped(Stop::Gone(u32::from(status) << 8)),
            (other, _) => other,
        }
    }

    fn run_on(&mut self, mut ending: Option<Ending>) -> Result<Outcome, Error> {
        loop {
            if let Some(ending) = ending {
                return Ok(self.finish(ending));
            }
            let before = self.left;
            match Runner::advance(self) {
                Pause::Ended(found) => ending = Some(found),
                _ => self.console.report_progress(before - self.left),
            }
        }
    }

    fn threads(&self) -> Vec<(Tid, String)> {
        let describe = |core| {
            let csrs = self.machine.csrs(core);
            let state = if csrs.asleep { ", asleep" } else { "" };
            (thread_of(core), format!("core {core}, {} mode{state}", csrs.mode.name()))
        };
        (0..self.machine.config().cores).map(describe).collect()
    }

    fn core(&self, id: Tid) -> Option<usize> {
        (id.0 as usize).checked_sub(1).filter(|&core| core < self.machine.config().cores)
    }

    fn registers(&mut self, id: Tid) -> Option<&mut Hart> {
        self.core(id).map(|core| self.machine.hart(core))
    }

    fn peek(&mut self, id: Tid, from: VirtAddr, into: &mut [u8]) -> usize {
        let bytes = (0..).map_while(|n| {
            Some(self.machine.peek(self.machine.peek_address(self.core(id)?, from + n)?, 1)[0])
        });
        into.iter_mut().zip(bytes).map(|(to, byte)| *to = byte).count()
    }

    fn poke(&mut self, id: Tid, to: VirtAddr, bytes: &[u8]) -> bool {
        self.note_meddling();
        (0..).zip(bytes).all(|(n, &byte)| {
            let at = self.core(id).and_then(|core| self.machine.peek_address(core, to + n));
            at.and_then(|at| self.machine.dma_write("[debugger]", at, &[byte])).is_some()
        })
    }

    fn note_meddling(&mut self) {
        self.warn(frugal_kernel::debugging::MEDDLING.to_owned());
    }

    fn objects(&self) -> Vec<Option<Arc<Image>>> {
        self.namer.objects()
    }

    fn files(&self) -> Vec<Arc<Image>> {
        self.namer.files()
    }

    fn findings(&self) -> &[Finding] {
        &self.findings
    }

    fn counted_cycles(&self) -> Cycles {
        self.gauge.counted_cycles(&self.machine)
    }
}
