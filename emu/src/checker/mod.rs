//! The checker: it knows the truth, and shares no state with the hardware that it judges.
//!
//! Translations are compared with the page table. For caches it keeps its own record of which
//! line, and which version of it, each slot was given. Every store makes a new version; the hit
//! path repeats stores without doing so, which is sound because it is closed to a line's owner as
//! soon as a copy is made.

mod registers;
mod witnesses;

use std::io;

use memmap2::{MmapMut, MmapOptions};

use crate::address::{Access, Frame, PhysAddr, RAM_BASE, VirtAddr};
use crate::config::Config;
use crate::mmu::Mapping;
use crate::sites::Place;
pub use registers::{LiveSets, Lost};
pub(crate) use witnesses::Witnesses;

/// How a decision was wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A translation gave another frame than the page table does.
    WrongFrame,
    /// A translation allowed an access that the page table forbids.
    WrongRights,
    /// A cache hit on a line with another address.
    WrongLine,
    /// An access used an old version of its line.
    StaleData,
    /// A walk found no mapping that allows an access, though the page table has one.
    FalseFault,
    /// A request passed by a cache that had to act on it.
    MissedSnoop,
    /// An instruction read a register that a context switch had not kept.
    LostRegister,
    /// A controller of the mesh got a message that its table holds to be impossible.
    ProtocolError,
}

impl Kind {
    /// Its name in a result.
    pub fn name(self) -> &'static str {
        match self {
            Self::WrongFrame => "wrong-frame",
            Self::WrongRights => "wrong-rights",
            Self::WrongLine => "wrong-line",
            Self::StaleData => "stale-data",
            Self::FalseFault => "false-fault",
            Self::MissedSnoop => "missed-snoop",
            Self::LostRegister => "lost-register",
            Self::ProtocolError => "protocol-error",
        }
    }
}

/// One wrong decision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// How it was wrong.
    pub kind: Kind,
    /// The core that took it.
    pub core: usize,
    /// The instruction's virtual address.
    pub pc: VirtAddr,
    /// The instruction, or the kernel's work, that asked.
    pub place: Place,
    /// The address accessed; zero for an access by physical address.
    pub address: VirtAddr,
    /// What was decided and what is true, in words.
    pub detail: String,
}

/// A verdict against a decision.
pub(crate) type Finding = Option<(Kind, String)>;

/// Judges the translation of an `access` to `frame` by `unit`.
pub(crate) fn judge_translation(
    unit: &str,
    access: Access,
    frame: Frame,
    truth: Option<Mapping>,
) -> Finding {
    let (kind, truth) = match truth {
        Some(truth) if truth.frame != frame => (Kind::WrongFrame, format!("frame {}", truth.frame)),
        Some(truth) if truth.rights.allow(access) => return None,
        Some(truth) => (Kind::WrongRights, format!("only the rights {}", truth.rights)),
        None => (Kind::WrongRights, "no mapping".to_owned()),
    };
    let detail =
        format!("the {unit} gave frame {frame} for a {access}; the page table has {truth}");
    Some((kind, detail))
}

/// Judges a fault on an `access`.
pub(crate) fn judge_fault(access: Access, truth: Option<Mapping>) -> Finding {
    let frame = truth.filter(|truth| truth.rights.allow(access))?.frame;
    Some((
        Kind::FalseFault,
        format!("the walk for a {access} faulted; the page table has frame {frame}"),
    ))
}

/// A cache that has a line, and was not probed by a request for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Snooped {
    pub core: usize,
    pub line: PhysAddr,
    pub dirty: bool,
    /// It may store without asking.
    pub alone: bool,
    /// The request was for a store.
    pub written: bool,
    /// Another cache supplied the requester.
    pub supplied: bool,
    /// The requester may now store without asking.
    pub granted: bool,
    /// The requester keeps no copy.
    pub uncached: bool,
    /// The page table lets the requester only read. Clean copies of such a frame need no snoops.
    pub read_only: bool,
}

/// Judges passing it by.
pub(crate) fn judge_snoop(snooped: Snooped) -> Finding {
    let Snooped { core, line, dirty, alone, .. } = snooped;
    let harm = match snooped {
        Snooped { written: true, .. } => "keeps a copy that the store has outdated",
        Snooped { supplied: false, .. } if dirty => "has it dirty",
        Snooped { uncached: true, .. } => return None,
        Snooped { read_only: true, .. } if !dirty => return None,
        _ if alone => "may still store to it unseen",
        Snooped { granted: true, .. } => "has a copy, though the requester was told that none had",
        _ => return None,
    };
    Some((
        Kind::MissedSnoop,
        format!("a request for line {line} did not probe core {core}, which {harm}"),
    ))
}

/// A bit for each 4-byte word of a line.
pub(crate) type Words = u64;

/// A version of a line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Copy {
    line: u64,
    version: u32,
    /// Words that are older than the version says.
    stale: Words,
}

impl Copy {
    /// A whole one, as a message of the mesh carries it.
    pub fn new(line: u64, version: u32) -> Self {
        Self { line, version, stale: 0 }
    }

    pub fn version(self) -> u32 {
        self.version
    }

    pub fn line(self) -> u64 {
        self.line
    }

    /// Whether no word is older than its version.
    pub fn is_whole(self) -> bool {
        self.stale == 0
    }

    /// What it is after the store to `words` that made `newest`, which did or did not reach it.
    pub fn after(self, newest: Self, words: Words, reached: bool) -> Self {
        match self.version.wrapping_add(1) == newest.version {
            true if reached => Self { stale: self.stale & !words, ..newest },
            true => Self { stale: self.stale | words, ..newest },
            false if reached => newest,
            false => self,
        }
    }

    /// What it is once it has been sent the store that made `newest`.
    pub fn updated(self, newest: Self) -> Self {
        if self.version.wrapping_add(1) == newest.version {
            Self { stale: self.stale, ..newest }
        } else {
            self
        }
    }

    pub fn is_of(self, line: u64) -> bool {
        self.line == line
    }
}

/// A slot of one core's L1 cache. Those of a private L2 are numbered after the L1D's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Holder {
    pub core: usize,
    pub slot: usize,
}

const NEWEST: usize = 0;
const BELOW: usize = 1;

/// What the caches really hold.
#[derive(Debug)]
pub(crate) struct Versions {
    /// For each line of RAM, its newest version and the one that the L2 and DRAM have. The host
    /// commits only the parts that are touched.
    lines: MmapMut,
    line_bits: u32,
    code_line_bits: u32,
    data: Vec<Vec<Copy>>,
    code: Vec<Vec<u64>>,
}

impl Versions {
    /// For a machine with `ram` bytes.
    pub fn new(config: &Config, ram: u64) -> io::Result<Self> {
        let lines = (ram >> config.l1d.unit_bits) as usize;
        let bytes = lines * size_of::<[u32; 2]>();
        let slots = config.l1d.entries() + if config.private_l2 { config.l2.entries() } else { 0 };
        Ok(Self {
            lines: MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?,
            line_bits: config.l1d.unit_bits,
            code_line_bits: config.l1i.unit_bits,
            data: vec![vec![Copy::default(); slots]; config.cores],
            code: vec![vec![0; config.l1i.entries()]; config.cores],
        })
    }

    pub fn use_huge_pages(&self) {
        crate::memory::use_huge_pages(&self.lines);
    }

    #[inline]
    fn record(&mut self, line: u64) -> &mut [u32; 2] {
        let index = (line - (RAM_BASE.0 >> self.line_bits)) as usize;
        &mut bytemuck::cast_slice_mut(&mut self.lines[..])[index]
    }

    /// What the L2 would supply.
    #[inline]
    pub fn below(&mut self, line: u64) -> Copy {
        let version = self.record(line)[BELOW];
        Copy { line, version, stale: 0 }
    }

    /// What no cache can be wrong to use.
    pub fn newest(&mut self, line: u64) -> Copy {
        let version = self.record(line)[NEWEST];
        Copy { line, version, stale: 0 }
    }

    /// What an L1 would supply.
    #[inline]
    pub fn held(&self, holder: Holder) -> Copy {
        self.data[holder.core][holder.slot]
    }

    #[inline]
    pub fn fill(&mut self, holder: Holder, copy: Copy) {
        self.data[holder.core][holder.slot] = copy;
    }

    #[inline]
    pub fn write_back(&mut self, copy: Copy) {
        self.record(copy.line)[BELOW] = copy.version;
    }

    /// A store: returns the version that it makes.
    #[inline]
    pub fn renew(&mut self, line: u64) -> Copy {
        let newest = &mut self.record(line)[NEWEST];
        *newest = newest.wrapping_add(1);
        let version = *newest;
        Copy { line, version, stale: 0 }
    }

    /// Judges an access to `line` that was served with `copy`, and that `reads` these words.
    #[inline]
    pub fn judge_data(&mut self, line: u64, copy: Copy, reads: Words) -> Finding {
        if copy.line == line && copy.stale & reads == 0 && copy.version == self.record(line)[NEWEST]
        {
            return None;
        }
        let [wanted, found] = [line, copy.line].map(|line| PhysAddr(line << self.line_bits));
        Some(match wanted == found {
            true => (Kind::StaleData, format!("line {wanted} has a newer version elsewhere")),
            false => (Kind::WrongLine, format!("the L1D hit on line {found} for line {wanted}")),
        })
    }

    pub fn fill_code(&mut self, holder: Holder, line: u64) {
        self.code[holder.core][holder.slot] = line;
    }

    /// Judges a fetch. RISC-V lets it see old code until `fence.i`, so only the address matters.
    pub fn judge_code(&self, line: u64, holder: Holder) -> Finding {
        let held = self.code[holder.core][holder.slot];
        let [wanted, found] = [line, held].map(|line| PhysAddr(line << self.code_line_bits));
        (found != wanted)
            .then(|| (Kind::WrongLine, format!("the L1I hit on line {found} for line {wanted}")))
    }
}
