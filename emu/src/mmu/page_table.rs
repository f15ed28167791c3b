//! Sv32 and Sv39 page tables, as "The RISC-V Instruction Set Manual, Volume II" defines them.
//!
//! An entry is `PPN << 10 | D A G U X W R V`. Under the kernel model the walker never sets A or D: it
//! faults, and the OS does (the Svade scheme). Under a guest's own kernel it sets them.

use crate::address::{Frame, PAGE_BITS, Page, PhysAddr, Rights};

/// The page-table format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PagingMode {
    /// Two levels of 1024 four-byte entries.
    Sv32,
    /// Three levels of 512 eight-byte entries.
    Sv39,
}

impl PagingMode {
    /// Tables between the root and a page, the root included.
    pub const fn levels(self) -> u32 {
        match self {
            Self::Sv32 => 2,
            Self::Sv39 => 3,
        }
    }

    /// Bytes in an entry.
    pub const fn entry_bytes(self) -> u64 {
        match self {
            Self::Sv32 => 4,
            Self::Sv39 => 8,
        }
    }

    const fn index_bits(self) -> u32 {
        PAGE_BITS - self.entry_bytes().ilog2()
    }

    /// Bits in a virtual page number.
    pub const fn page_bits(self) -> u32 {
        self.levels() * self.index_bits()
    }

    /// Where `table`, at `level` (0 is the last), keeps the entry for `page`.
    pub fn entry_address(self, table: Frame, level: u32, page: Page) -> PhysAddr {
        let index = (page.0 >> (level * self.index_bits())) % (1 << self.index_bits());
        table.base() + index * self.entry_bytes()
    }

    /// Whether the address bits that take no part in translation repeat the top one that does.
    pub fn is_canonical(self, page: Page) -> bool {
        let top = page.base().0 as i64 >> (PAGE_BITS + self.page_bits() - 1);
        self == Self::Sv32 || top == 0 || top == -1
    }
}

/// The address space that a core translates in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Satp {
    /// The top-level table.
    pub root: Frame,
    /// Tags the TLB entries filled from it.
    pub asid: u16,
}

/// The outcome of a walk: a frame, and what user code may do to it without a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Mapping {
    /// The frame.
    pub frame: Frame,
    /// The entry's rights, less writing while the page is clean.
    pub rights: Rights,
    /// The OS's mark on a frame that may be written under more than one virtual address.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
}

impl Mapping {
    /// The bits that [`Self::flags`] has.
    pub const FLAG_BITS: u32 = 4;

    /// The rights and the mark, for a table of another format.
    pub fn flags(self) -> u64 {
        self.rights.bits() | u64::from(self.shared) << 3
    }

    /// The inverse of [`Self::flags`].
    pub fn from_flags(frame: Frame, flags: u64) -> Self {
        Self { frame, rights: Rights::from_bits(flags), shared: flags >> 3 & 1 == 1 }
    }
}

/// A page-table entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pte(pub u64);

impl Pte {
    const VALID: u64 = 1;
    const USER: u64 = 1 << 4;
    const GLOBAL: u64 = 1 << 5;
    const ACCESSED: u64 = 1 << 6;
    const DIRTY: u64 = 1 << 7;
    /// The lower of the two bits that are left to software.
    const SHARED: u64 = 1 << 8;
    /// Bits of extensions that the machine lacks; one that is set causes a fault.
    const RESERVED: u64 = u64::MAX << 54;

    /// A pointer to the next level.
    pub const fn table(frame: Frame) -> Self {
        Self(frame.0 << 10 | Self::VALID)
    }

    /// A user page that has been accessed. `rights` must not be empty, nor write-only.
    pub const fn leaf(frame: Frame, rights: Rights, dirty: bool) -> Self {
        let dirty = if dirty { Self::DIRTY } else { 0 };
        Self(Self::table(frame).0 | rights.bits() << 1 | Self::USER | Self::ACCESSED | dirty)
    }

    /// The same leaf, with [`Mapping::shared`] set if `shared`.
    pub const fn marked(self, shared: bool) -> Self {
        Self(self.0 | if shared { Self::SHARED } else { 0 })
    }

    /// Whether the V bit is set.
    pub const fn is_valid(self) -> bool {
        self.0 & Self::VALID != 0
    }

    /// The frame that it points to.
    pub const fn frame(self) -> Frame {
        Frame(self.0 >> 10)
    }

    const fn rights(self) -> Rights {
        Rights::from_bits(self.0 >> 1)
    }

    /// What user code gets from this leaf, if the walker sets no bits.
    pub fn mapping(self) -> Option<Mapping> {
        const USABLE: u64 = Pte::VALID | Pte::USER | Pte::ACCESSED;
        (self.0 & USABLE == USABLE && !self.is_write_only())
            .then(|| self.as_it_stands(self.frame()))
    }

    const fn is_write_only(self) -> bool {
        self.0 & 0b110 == 0b100
    }

    fn as_it_stands(self, frame: Frame) -> Mapping {
        let rights = match self.0 & Self::DIRTY {
            0 => self.rights().without(Rights::WRITE),
            _ => self.rights(),
        };
        Mapping { frame, rights, shared: self.0 & Self::SHARED != 0 }
    }

    /// The same leaf, with A set, and D too for a store.
    pub(crate) const fn used(self, write: bool) -> Self {
        Self(self.0 | Self::ACCESSED | if write { Self::DIRTY } else { 0 })
    }
}

/// For whom, and for how many pages, a leaf holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Scope {
    /// It is not for U-mode.
    pub supervisor: bool,
    /// It is in every address space.
    pub global: bool,
    /// log2 of its pages.
    pub order: u8,
}

/// What an `sfence.vma` names. `None` is all.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fence {
    pub page: Option<Page>,
    pub asid: Option<u16>,
}

/// Where a walk ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Leaf {
    pub address: PhysAddr,
    pub entry: Pte,
    /// That of the page that was asked for, which may be one of a superpage's.
    pub frame: Frame,
    pub scope: Scope,
}

impl Leaf {
    /// Whatever the mode, and with no look at the A bit.
    pub fn mapping(&self) -> Mapping {
        self.entry.as_it_stands(self.frame)
    }
}

/// Walks the table under `root`. `read` gives an entry, or `None` where there is no memory.
pub(crate) fn find_leaf(
    mode: PagingMode,
    root: Frame,
    page: Page,
    mut read: impl FnMut(PhysAddr) -> Option<Pte>,
) -> Option<Leaf> {
    if !mode.is_canonical(page) {
        return None;
    }
    let (mut table, mut global) = (root, false);
    for level in (0..mode.levels()).rev() {
        let address = mode.entry_address(table, level, page);
        let entry = read(address)?;
        global |= entry.0 & Pte::GLOBAL != 0;
        if !entry.is_valid() || entry.0 & Pte::RESERVED != 0 || entry.is_write_only() {
            return None;
        } else if entry.rights() != Rights::NONE {
            let order = level * mode.index_bits();
            let scope = Scope { supervisor: entry.0 & Pte::USER == 0, global, order: order as u8 };
            let leaf = Leaf { address, entry, frame: entry.frame() + page.0 % (1 << order), scope };
            return entry.frame().0.is_multiple_of(1 << order).then_some(leaf);
        } else if entry.0 & (Pte::USER | Pte::ACCESSED | Pte::DIRTY) != 0 {
            return None;
        }
        table = entry.frame();
    }
    None
}

/// The same, for user code and a walker that sets no bits.
pub(crate) fn walk(
    mode: PagingMode,
    root: Frame,
    page: Page,
    read: impl FnMut(PhysAddr) -> Option<Pte>,
) -> Option<Mapping> {
    let leaf = find_leaf(mode, root, page, read)?;
    Some(Mapping { frame: leaf.frame, ..leaf.entry.mapping()? })
}
