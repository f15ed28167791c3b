//! The control flow of an ELF file, from its bytes alone. No run and no symbol is needed.

mod callers;
mod jump_tables;
mod text;

use std::ops::Range;

use frugal_emu::isa::{self, Class, Insn, Kind, Operands, Reg, Xlen};
use frugal_kernel::image::Image;

use text::Text;

/// Where control goes from an instruction. The numbers are places in [`Flow::instructions`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    /// To the next instruction.
    Next,
    /// There, or to the next.
    Branch(usize),
    /// There, which may be in another function.
    Jump(usize),
    /// To one of these, by a table that is bounded and read-only. A system call that no code
    /// follows is an exit, and has none.
    Table(Vec<usize>),
    /// There, and back to the next.
    Call(usize),
    /// Through a pointer, by the psABI, and back to the next.
    IndirectCall,
    /// Through the linkage table, by the psABI, and back to this function's caller.
    TailCall,
    /// With no frame, through a pointer: likewise, or to anywhere in this function.
    TailCallOrGoto,
    /// Back to the caller.
    Return,
    /// It cannot be known.
    Unknown,
}

/// An instruction of the file.
#[derive(Clone, Debug)]
pub struct Instruction {
    /// Its address, by the file's own.
    pub address: u64,
    /// Its place in the file.
    pub offset: usize,
    /// Its encoding.
    pub bits: u32,
    /// What it does.
    pub insn: Insn,
    /// The registers that it names.
    pub operands: Operands,
    /// What comes after it.
    pub control: Control,
    /// Its place in [`Flow::functions`].
    pub function: usize,
}

impl Instruction {
    /// The address after it.
    pub fn end(&self) -> u64 {
        self.address + isa::length(self.bits)
    }

    /// A `nop` or zeros, which fill the room between functions.
    pub fn is_padding(&self) -> bool {
        matches!(self.bits, 0 | 0x1 | 0x13)
    }

    /// What it adds to `rs1`, if that is all that it does. `mv` adds 0.
    fn addend(&self) -> Option<i32> {
        match self.insn.kind {
            Kind::Addi | Kind::Addiw => Some(self.insn.imm),
            Kind::Add | Kind::Addw if self.insn.rs1 == Reg::ZERO => Some(0),
            _ => None,
        }
    }

    fn writes(&self, reg: Reg) -> bool {
        self.operands.destination == Some(reg)
    }

    /// By how much it moves the stack pointer, if that is by a constant.
    fn stack_change(&self) -> Option<i32> {
        self.addend().filter(|_| self.writes(Reg::SP) && self.insn.rs1 == Reg::SP)
    }
}

/// The code from one entry to the next. An entry is a function symbol, the start of an unwind
/// record or of a section, or the target of a direct call.
#[derive(Clone, Debug)]
pub struct Function {
    /// Its places in [`Flow::instructions`].
    pub instructions: Range<usize>,
    /// Control may enter it, or return from it, in a way that no direct call or jump shows.
    pub has_unknown_callers: bool,
    /// It sets `sp` from another register, so it may return to a caller that is not its own.
    pub swaps_stack: bool,
    /// It computes a return address, so nothing is known of where it returns to.
    pub forges_link: bool,
    /// An exception may land in it.
    pub has_landing_pads: bool,
}

/// All the code of a file.
#[derive(Clone, Debug)]
pub struct Flow {
    /// The file's width.
    pub xlen: Xlen,
    /// By rising address.
    pub instructions: Vec<Instruction>,
    /// By rising address. Each instruction is in one.
    pub functions: Vec<Function>,
}

impl Flow {
    /// The error says why nothing can be known of the file's code.
    pub fn new(image: &Image) -> Result<Self, &'static str> {
        let mut text = Text::read(image)?;
        let instructions = std::mem::take(&mut text.instructions);
        let mut flow = Self { xlen: image.xlen, instructions, functions: Vec::new() };
        for index in 0..flow.instructions.len() {
            let control = flow.direct_control(index).unwrap_or(Control::Unknown);
            if let Control::Call(callee) = control {
                text.entries.insert(flow.instructions[callee].address);
            }
            flow.instructions[index].control = control;
        }
        flow.divide(&text);
        let entered = flow.entered_from_outside();
        for function in 0..flow.functions.len() {
            flow.resolve_jumps(image, &text, function, &entered);
        }
        callers::mark(&mut flow, image, &text);
        Ok(flow)
    }

    /// The place of the instruction that begins at `address`.
    pub fn find(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, |it| it.address).ok()
    }

    /// What can come next in the same activation: a call leads to the instruction after it.
    pub fn successors(&self, index: usize) -> impl Iterator<Item = usize> {
        let (instruction, next) = (&self.instructions[index], index + 1..index + 2);
        let (near, far): (Range<usize>, &[usize]) = match &instruction.control {
            Control::Next | Control::Call(_) | Control::IndirectCall => (next, &[]),
            Control::Branch(target) => (next, std::slice::from_ref(target)),
            Control::Jump(target) => (0..0, std::slice::from_ref(target)),
            Control::Table(targets) => (0..0, targets),
            Control::TailCallOrGoto => {
                (self.functions[instruction.function].instructions.clone(), &[])
            }
            Control::TailCall | Control::Return | Control::Unknown => (0..0, &[]),
        };
        near.chain(far.iter().copied())
    }

    /// What the instruction shows by itself, or with an `auipc` just before it.
    fn direct_control(&self, index: usize) -> Option<Control> {
        let it = &self.instructions[index];
        let at = |base: u64| self.find(base.wrapping_add(it.insn.imm as u64) & self.xlen.mask());
        let go = |target| match it.operands.destination {
            Some(Reg::RA | Reg::T0) => Control::Call(target),
            _ => Control::Jump(target),
        };
        let pair = self.instructions[..index].last().filter(|before| {
            before.insn.kind == Kind::Auipc
                && before.writes(it.insn.rs1)
                && before.end() == it.address
        });
        let control = match (it.insn.kind, pair) {
            (Kind::Illegal, _) => return None,
            (Kind::Jal, _) => go(at(it.address)?),
            (Kind::Jalr, Some(high)) => go(at(high.address.wrapping_add(high.insn.imm as u64))?),
            (Kind::Jalr, _) if it.writes(Reg::RA) => Control::IndirectCall,
            (Kind::Jalr, _) => return None,
            (kind, _) if kind.class() == Class::Branch => Control::Branch(at(it.address)?),
            _ => Control::Next,
        };
        let has_next =
            self.instructions.get(index + 1).is_some_and(|next| next.address == it.end());
        if !has_next && it.insn.kind == Kind::Ecall {
            return Some(Control::Table(Vec::new()));
        }
        (has_next || matches!(control, Control::Jump(_))).then_some(control)
    }

    fn divide(&mut self, text: &Text) {
        for (index, instruction) in self.instructions.iter_mut().enumerate() {
            match self.functions.last_mut() {
                Some(last) if !text.entries.contains(&instruction.address) => {
                    last.instructions.end += 1;
                }
                _ => self.functions.push(Function {
                    instructions: index..index + 1,
                    has_unknown_callers: false,
                    swaps_stack: false,
                    forges_link: false,
                    has_landing_pads: text.catchers.contains(&instruction.address),
                }),
            }
            instruction.function = self.functions.len() - 1;
        }
    }

    /// For each instruction, whether another function leads straight to it.
    fn entered_from_outside(&self) -> Vec<bool> {
        let mut entered = vec![false; self.instructions.len()];
        for (index, from) in self.instructions.iter().enumerate() {
            for to in self.successors(index) {
                entered[to] |= self.instructions[to].function != from.function;
            }
        }
        entered
    }

    /// Settles the jumps of a function that go through a register.
    fn resolve_jumps(&mut self, image: &Image, text: &Text, function: usize, entered: &[bool]) {
        /// By the psABI, an entry of the procedure linkage table ends in `jalr t1, t3`.
        const LINKAGE_JUMP: u32 = 0x000e_0367;
        /// A goto has an edge to each instruction.
        const LARGEST_WITH_GOTO: usize = 1024;
        let span = self.functions[function].instructions.clone();
        let body = &self.instructions[span.clone()];
        // Millicode is called through `t0`, or keeps `ra` there across a call of its own.
        let keeps_link = |it: &Instruction| {
            !it.writes(Reg::T0) || it.addend() == Some(0) && it.operands.reads() == Reg::RA.into()
        };
        let t0_is_link = body.iter().all(keeps_link);
        let is_small = body.len() <= LARGEST_WITH_GOTO;
        let is_frameless = !body.iter().any(|it| it.writes(Reg::SP));
        let mut open = Vec::new();
        for index in span {
            let it = &self.instructions[index];
            let is_plain = it.operands.destination.is_none() && it.insn.imm == 0;
            self.instructions[index].control = match it.insn.rs1 {
                _ if it.insn.kind != Kind::Jalr || it.control != Control::Unknown => continue,
                _ if it.bits == LINKAGE_JUMP => Control::TailCall,
                _ if !is_plain || text.linkage.contains(&it.address) => continue,
                Reg::RA => Control::Return,
                Reg::T0 if t0_is_link => Control::Return,
                _ => {
                    open.push(index);
                    continue;
                }
            };
        }
        if open.is_empty() {
            return;
        }
        let tables = jump_tables::resolve(self, image, function, &open, entered);
        for index in open {
            self.instructions[index].control = match &tables {
                Some(tables) => Control::Table(tables[&index].iter().copied().collect()),
                // LLVM gives up the frame before a `switch` whose cases need none.
                None if is_small && (is_frameless || self.follows_epilogue(index)) => {
                    Control::TailCallOrGoto
                }
                None => Control::Unknown,
            };
        }
    }

    /// Whether the straight code before a jump gives up the stack frame.
    fn follows_epilogue(&self, index: usize) -> bool {
        let first = self.functions[self.instructions[index].function].instructions.start;
        let before = self.instructions[first..index].iter().rev();
        let last =
            before.take_while(|it| it.control == Control::Next).find(|it| it.writes(Reg::SP));
        last.and_then(Instruction::stack_change).is_some_and(|change| change > 0)
    }
}
