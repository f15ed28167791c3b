//! What every instruction of a run read and wrote, whichever registers held it. Two programs that
//! differ only in the names of their registers leave the same footprints.
//!
//! They are kept as a hash for each leg of the run, and in full for one leg on request.

use rustc_hash::FxHashMap;

use crate::Machine;
use crate::isa::{Class, Hart, Insn, Kind, Operands, Reg, Registers};
use crate::sites::{Location, Place};

/// The instructions in a leg.
pub const LEG: u64 = 1 << 16;

/// One instruction that has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footprint {
    /// The instruction.
    pub place: Place,
    /// Its virtual address.
    pub pc: u64,
    /// What the address of a load or a store is a fixed distance from.
    pub base: u64,
    /// The number of a system call.
    pub call: u64,
    /// A hash of the values that it read, which for a system call are the six arguments.
    pub inputs: u64,
    /// The value that it wrote, unless that is a return address.
    pub result: u64,
    /// It only moves values: a load, a store, a copy or a system call.
    pub only_moves: bool,
}

/// How much of a footprint is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Its pc, its address and its system call.
    Course,
    /// Its values too, unless it only moves them.
    Computed,
    /// Everything.
    Whole,
}

impl Footprint {
    /// With the rest left out.
    #[inline]
    pub fn to(self, depth: Depth) -> Self {
        match depth == Depth::Course || depth == Depth::Computed && self.only_moves {
            true => Self { inputs: 0, result: 0, ..self },
            false => self,
        }
    }
}

/// No change to one value leaves the hash as it was.
#[inline]
fn mix(hash: u64, value: u64) -> u64 {
    (hash ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

/// Those of a run.
#[derive(Clone, Debug, Default)]
pub struct Footprints {
    /// Registers to zero where control leaves a function. What that leaves in dead registers depends
    /// on its names, and a caller may pass it on as an argument that is stored and never used.
    pub dead_at_exits: FxHashMap<Location, Registers>,
    /// The leg to keep in full.
    pub wanted: Option<usize>,
    /// Its footprints.
    pub kept: Vec<Footprint>,
    /// For each leg, the hash of its footprints at each [`Depth`].
    pub hashes: Vec<[u64; 3]>,
    /// How many footprints there have been.
    pub count: u64,
}

/// A footprint that lacks its result, and the register that will have it.
pub(crate) struct Begun(Footprint, Option<Reg>);

impl Footprints {
    /// An instruction is about to run.
    #[inline]
    pub(crate) fn begin(&self, hart: &mut Hart, place: Place, pc: u64, insn: &Insn) -> Begun {
        if let Place::Code(at) = place
            && let Some(dead) = self.dead_at_exits.get(&at)
        {
            dead.iter().for_each(|reg| hart[reg] = 0);
        }
        let (class, Operands { destination, sources }) =
            (insn.kind.class(), Operands::decoded(insn));
        let only_moves = match insn.kind {
            Kind::Addi => insn.imm == 0,
            Kind::Add => insn.rs1 == Reg::ZERO,
            kind => kind == Kind::Ecall || matches!(class, Class::Load | Class::Store),
        };
        let mut print = Footprint { place, pc, base: 0, call: 0, inputs: 0, result: 0, only_moves };
        let read = |hash, reg: Reg| mix(hash, hart[reg]);
        print.inputs = sources.iter().fold(0, |hash, reg| read(hash, reg.unwrap_or(Reg::ZERO)));
        if matches!(class, Class::Load | Class::Store) {
            print.base = hart[insn.rs1];
        } else if insn.kind == Kind::Ecall {
            (print.call, print.inputs) = (hart[Reg::A7], (10..16).map(Reg::x).fold(0, read));
        }
        Begun(print, destination.filter(|_| class != Class::Branch))
    }

    /// It has run.
    #[inline]
    pub(crate) fn end(&mut self, Begun(mut print, destination): Begun, hart: &Hart) {
        print.result = destination.map_or(0, |reg| hart[reg]);
        if self.count.is_multiple_of(LEG) {
            self.hashes.push([1; 3]);
        }
        if let Some(hashes) = self.hashes.last_mut() {
            let course = mix(mix(mix(0, print.pc), print.base), print.call);
            let whole = mix(mix(course, print.inputs), print.result);
            let parts = [course, if print.only_moves { course } else { whole }, whole];
            *hashes = std::array::from_fn(|depth| mix(hashes[depth], parts[depth]));
        }
        if self.wanted == Some((self.count / LEG) as usize) {
            self.kept.push(print);
        }
        self.count += 1;
    }
}

impl Machine {
    /// Adds to `footprints` from now on. The machine must have no models.
    pub fn keep_footprints(&mut self, footprints: Footprints) {
        assert!(!self.config().models, "footprints are taken without models");
        self.settle_counts();
        self.footprints = Some(Box::new(footprints));
    }

    /// Stops that, and gives them back.
    pub fn take_footprints(&mut self) -> Footprints {
        self.settle_counts();
        *self.footprints.take().unwrap_or_default()
    }
}
