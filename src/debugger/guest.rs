//! What a debugger needs of the thing that it debugs, and how the kernel model provides that.

use std::sync::Arc;

use frugal_emu::Machine;
use frugal_emu::address::VirtAddr;
use frugal_emu::debugging::Triggers;
use frugal_emu::isa::Hart;
use frugal_emu::time::Cycles;
use frugal_kernel::debugging::Orders;
use frugal_kernel::event::Tid;
use frugal_kernel::image::Image;
use frugal_kernel::outcome::{Ending, Finding, Outcome};
use frugal_kernel::{Kernel, Pause};

use crate::Error;

/// A program under the kernel model, or a booted machine. It is loaded, and has not run yet.
pub(crate) trait Guest {
    fn machine(&mut self) -> &mut Machine;
    /// Returns the auxiliary vector, if there is one.
    fn attach(&mut self) -> Vec<u8>;
    fn detach(&mut self);
    /// Says how it is to go on.
    fn order(&mut self, triggers: &Triggers, orders: Orders);
    /// Runs for a while.
    fn advance(&mut self) -> Pause;
    /// Runs to the end, unless that has come, and says how the run went.
    fn run_on(&mut self, ending: Option<Ending>) -> Result<Outcome, Error>;
    /// Each with a few words on it.
    fn threads(&self) -> Vec<(Tid, String)>;
    /// The core that a thread stands for, if threads are cores, with CSRs.
    fn core(&self, id: Tid) -> Option<usize>;
    fn registers(&mut self, id: Tid) -> Option<&mut Hart>;
    /// Reads with no effect, and says how much it could.
    fn peek(&mut self, id: Tid, from: VirtAddr, into: &mut [u8]) -> usize;
    fn poke(&mut self, id: Tid, to: VirtAddr, bytes: &[u8]) -> bool;
    /// Has the result say that it is not the guest's own.
    fn note_meddling(&mut self);
    /// The ELF files that findings name, by number.
    fn objects(&self) -> Vec<Option<Arc<Image>>>;
    /// Those that the debugger may fetch, the program first.
    fn files(&self) -> Vec<Arc<Image>>;
    fn findings(&self) -> &[Finding];
    fn counted_cycles(&self) -> Cycles;
}

impl Guest for Kernel {
    fn machine(&mut self) -> &mut Machine {
        Kernel::machine(self)
    }

    fn attach(&mut self) -> Vec<u8> {
        Kernel::attach(self);
        self.threads().first().map(|&(id, _)| self.auxiliary_vector(id)).unwrap_or_default()
    }

    fn detach(&mut self) {
        Kernel::detach(self);
    }

    fn order(&mut self, triggers: &Triggers, orders: Orders) {
        Kernel::order(self, triggers, orders);
    }

    fn advance(&mut self) -> Pause {
        Kernel::advance(self)
    }

    fn run_on(&mut self, ending: Option<Ending>) -> Result<Outcome, Error> {
        match ending {
            Some(ending) => self.finish(ending).map_err(Error::new),
            None => Kernel::run_on(self).map_err(Error::new),
        }
    }

    fn threads(&self) -> Vec<(Tid, String)> {
        self.debugged_threads()
    }

    fn core(&self, _: Tid) -> Option<usize> {
        None
    }

    fn registers(&mut self, id: Tid) -> Option<&mut Hart> {
        Kernel::registers(self, id)
    }

    fn peek(&mut self, id: Tid, from: VirtAddr, into: &mut [u8]) -> usize {
        Kernel::peek(self, id, from, into)
    }

    fn poke(&mut self, id: Tid, to: VirtAddr, bytes: &[u8]) -> bool {
        Kernel::poke(self, id, to, bytes)
    }

    fn note_meddling(&mut self) {
        Kernel::note_meddling(self);
    }

    fn objects(&self) -> Vec<Option<Arc<Image>>> {
        self.images()
    }

    fn files(&self) -> Vec<Arc<Image>> {
        self.threads().first().map(|&(id, _)| self.images_of(id)).unwrap_or_default()
    }

    fn findings(&self) -> &[Finding] {
        Kernel::findings(self)
    }

    fn counted_cycles(&self) -> Cycles {
        Kernel::counted_cycles(self)
    }
}
