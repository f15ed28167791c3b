//! Chains of calls, followed by the manual's convention for link registers. While they are followed,
//! an instruction has a site for each chain that it runs under. No count depends on that.

use rustc_hash::FxHashMap;

use crate::Machine;
use crate::address::VirtAddr;
use crate::isa::{Insn, Reg};
use crate::sites::{Location, Place};

/// Bounds, so that what is kept does not grow with the length of a run.
const MOST_CALLS: usize = 200_000;
const DEEPEST: usize = 4096;

/// A chain of calls, known by the last of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Chain(u32);

impl Chain {
    /// The place of its last call in [`Chains::calls`]; `None` if it has no call.
    pub fn last_call(self) -> Option<usize> {
        (self.0 as usize).checked_sub(1)
    }
}

/// An instruction that called or trapped, under one chain.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// That chain.
    pub under: Chain,
    /// The instruction.
    pub at: Location,
    /// How often, while counting.
    pub times: u64,
    target: VirtAddr,
}

/// Every chain of a run. Recursion is folded: a call that is already in its chain leads back there.
#[derive(Debug, Default)]
pub struct Chains {
    /// Each comes after the one that it is under.
    pub calls: Vec<Call>,
    /// Some work is under a shorter chain than its own, since a bound was reached.
    pub overflowed: bool,
    known: FxHashMap<(Chain, Location, VirtAddr), Chain>,
}

impl Chains {
    fn extend(&mut self, under: Chain, at: Location, target: VirtAddr, counted: bool) -> Chain {
        let key = (under, at, target);
        if !self.known.contains_key(&key) {
            if self.known.len() == MOST_CALLS {
                self.overflowed = true;
                return under;
            }
            let call = |chain: &Chain| Some(self.calls[chain.last_call()?]);
            let again = std::iter::successors(Some(under), |chain| Some(call(chain)?.under))
                .find(|chain| call(chain).is_some_and(|it| (it.at, it.target) == (at, target)));
            let chain = again.unwrap_or_else(|| {
                self.calls.push(Call { under, at, target, times: 0 });
                Chain(self.calls.len() as u32)
            });
            self.known.insert(key, chain);
        }
        let chain = self.known[&key];
        self.calls[chain.0 as usize - 1].times += u64::from(counted);
        chain
    }
}

/// A call that has not returned.
#[derive(Clone, Copy, Debug)]
struct Frame {
    back: VirtAddr,
    /// The caller's stack pointer; the largest number for a trap, which no return ends.
    level: u64,
    chain: Chain,
}

/// One thread's calls that have not returned.
#[derive(Clone, Debug, Default)]
pub struct CallStack(Vec<Frame>);

impl CallStack {
    fn chain(&self) -> Chain {
        self.0.last().map(|frame| frame.chain).unwrap_or_default()
    }

    /// Ends the last trap, with all that is under it.
    pub(crate) fn leave_handler(&mut self) {
        let trap = self.0.iter().rposition(|frame| frame.level == u64::MAX);
        self.0.truncate(trap.unwrap_or(0));
    }

    /// A return to anywhere else is a `longjmp` or an exception, and the stack pointer says how far.
    fn return_to(&mut self, target: VirtAddr, level: u64) {
        if self.0.pop_if(|frame| frame.back == target && frame.level <= level).is_none() {
            while self.0.pop_if(|frame| frame.level <= level).is_some() {}
        }
    }
}

impl Machine {
    /// Has the core's next sites be those of its thread's chain.
    pub(crate) fn take_up_chain(&mut self, core: usize) {
        let state = &mut self.cores[core];
        let chain = state.hart.calls.chain();
        self.memory.sites.chain = chain;
        if std::mem::replace(&mut state.chain, chain) != chain {
            self.memory.cores[core].itlb.memo.clear();
        }
    }

    fn push_call(&mut self, core: usize, at: Location, back: VirtAddr) {
        let (hart, sites) = (&mut self.cores[core].hart, &mut self.memory.sites);
        let chain = sites.chains.extend(hart.calls.chain(), at, hart.pc, sites.counting);
        // Recursion has few chains, so only the outermost frames of a very deep one are worth keeping.
        if hart.calls.0.len() < DEEPEST {
            hart.calls.0.push(Frame { back, level: hart.get(Reg::SP), chain });
        }
    }

    /// The instruction at `place` has retired.
    pub(crate) fn follow(&mut self, core: usize, place: Place, insn: &Insn) {
        let hart = &mut self.cores[core].hart;
        if let (true, Place::Code(at)) = (insn.is_call(), place) {
            let back = VirtAddr(hart.get(insn.rd));
            self.push_call(core, at, back);
        } else if insn.is_return() {
            // The routines that save registers return through `t0`, with a lower stack pointer.
            let level = if insn.rs1 == Reg::RA { hart.get(Reg::SP) } else { u64::MAX };
            let is_back = hart.calls.0.last().is_some_and(|frame| frame.back == hart.pc);
            if is_back || insn.rs1 == Reg::RA {
                hart.calls.return_to(hart.pc, level);
            }
        }
        self.take_up_chain(core);
    }

    /// Puts the kernel's work under the instruction at `place`, until [`Self::end_trap`].
    pub(crate) fn follow_trap(&mut self, place: Place) {
        let sites = &mut self.memory.sites;
        if let Place::Code(at) = place {
            sites.chain = sites.chains.extend(sites.chain, at, VirtAddr(0), sites.counting);
        }
    }

    /// What the kernel does from now on is for no instruction in particular.
    pub fn end_trap(&mut self) {
        self.memory.sites.chain = Chain::default();
    }

    /// The core has entered a handler of the guest's own, from the instruction at `from`.
    pub(crate) fn follow_entry(&mut self, core: usize, from: Option<Location>) {
        from.inspect(|&at| self.push_call(core, at, VirtAddr(0)));
        let calls = &mut self.cores[core].hart.calls;
        let chain = calls.chain();
        calls.0.truncate((calls.0.len() - usize::from(from.is_some())).min(DEEPEST - 1));
        calls.0.push(Frame { back: VirtAddr(1), level: u64::MAX, chain });
        self.take_up_chain(core);
    }

    /// The kernel has made the core's thread call a handler, from the instruction at `from`.
    pub fn follow_handler(&mut self, core: usize, from: VirtAddr) {
        if let Some(at) = self.locate(core, from).filter(|_| self.config().stacks) {
            self.push_call(core, at, VirtAddr(self.cores[core].hart.get(Reg::RA)));
        }
    }
}
