//! Registers that a switch took for dead. To read one before writing it is a violation.

use rustc_hash::FxHashMap;

use super::Kind;
use crate::Machine;
use crate::address::VirtAddr;
use crate::isa::{self, Hart, Insn, Operands, Registers};
use crate::memory::Asker;
use crate::random::Random;
use crate::sites::{Location, Place};

/// For each instruction of an ELF file, by its address: its bits, and what is live before it.
pub type LiveSets = FxHashMap<u64, (u32, Registers)>;

/// What a hart has lost. It runs on the plain path for as long as that is anything.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lost {
    /// Those that have not been written since.
    pub registers: Registers,
    /// Where the last of them were lost.
    pub at: VirtAddr,
    /// For how many more instructions they are watched.
    pub watch: u64,
}

impl Hart {
    /// Gives each of `registers` a value that depends on `seed`, and is not its old one.
    pub fn poison(&mut self, registers: Registers, seed: u64) {
        let mut random = Random::new(seed, self.pc.0);
        for reg in registers.iter() {
            let value = self[reg] ^ (random.draw() | 1);
            if reg.is_float() { self[reg] = value } else { self.set(reg, value) }
        }
    }

    /// Has the checker watch `registers`, for so many instructions.
    pub fn lose(&mut self, registers: Registers, watch: u64) {
        self.lost = Lost { registers: self.lost.registers | registers, at: self.pc, watch };
    }
}

impl Machine {
    /// From now on, what is not live before an instruction of `object` is poisoned there.
    pub fn poison_everywhere(&mut self, object: u32, live: LiveSets) {
        self.live_sets.insert(object, live);
    }

    #[inline]
    pub(crate) fn watches_registers(&self, core: usize) -> bool {
        !self.cores[core].hart.lost.registers.is_empty() || !self.live_sets.is_empty()
    }

    /// The instruction with these `bits` is about to run.
    #[cold]
    pub(crate) fn judge_registers(&mut self, asker: &Asker, insn: &Insn, bits: u32) {
        let (hart, config) = (&mut self.cores[asker.core].hart, &self.memory.config);
        if let Place::Code(Location { object: Some(object), address }) = asker.place
            && let Some(&(own, live)) = self.live_sets.get(&object).and_then(|it| it.get(&address))
            && let dead = Registers::ALL - live - hart.lost.registers
            && own == bits
            && !dead.is_empty()
        {
            hart.poison(dead, config.seed);
            hart.lose(dead, u64::MAX);
        }
        let operands = Operands::decoded(insn);
        let (read, lost) = (operands.reads() & hart.lost.registers, &mut hart.lost);
        lost.watch = lost.watch.saturating_sub(1);
        lost.registers = match insn.kind {
            _ if lost.watch == 0 => Registers::NONE,
            // The kernel may write any register.
            isa::Kind::Ecall => Registers::NONE,
            // The caller may pass these on unset, to a function that stores all its arguments.
            _ if insn.is_return() => {
                lost.registers - read - (Registers::ARGUMENTS - Registers::RESULTS)
            }
            _ => lost.registers - read - operands.writes(),
        };
        if !read.is_empty() {
            let detail = format!(
                "it read {}, which did not survive the switch at {}",
                String::from(read),
                lost.at
            );
            self.memory.report(asker, VirtAddr(0), Kind::LostRegister, detail);
        }
    }
}
