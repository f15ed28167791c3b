//! What caches, homes and memory say to each other.

use crate::network::Class;

/// The checker's number for a line's contents, which travels in their place.
pub type Version = u32;

/// What a message says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A cache wants a line to load from.
    GetS,
    /// It wants one to store to.
    GetM,
    /// It wants to store to a line that it has.
    Upgrade,
    /// It has dropped a shared copy.
    PutS,
    /// It has dropped a clean line that it owned.
    PutE,
    /// It has dropped a dirty line, and this is the data.
    PutM,
    /// A fetch, a walk or the kernel wants data that no coherent cache will keep.
    Read,
    /// The kernel writes a whole line, past the caches.
    Write,
    /// It writes a part of one.
    Patch,

    /// The owner is to supply a `GetS`.
    FwdGetS,
    /// The owner is to supply a `GetM`, and drop the line.
    FwdGetM,
    /// The owner is to supply a `Read`.
    FwdRead,
    /// A cache is to drop the line, and tell the requester.
    Inv,
    /// A cache is to drop the line, and tell the home.
    Recall,
    /// Memory is to send the line to the home.
    MemRead,
    /// Memory is to take the line.
    MemWrite,

    /// A shared copy of a line that has no owner.
    DataS,
    /// A shared copy from an owner that stays so.
    DataO,
    /// The only copy, clean.
    DataE,
    /// The line to store to, once so many `InvAck`s have come.
    DataM,
    /// The same for an `Upgrade`, with no data.
    Grant,
    /// The answer to an `Inv`.
    InvAck,
    /// The answer to a `Put`.
    PutAck,
    /// The answer to a `Read`.
    Copy,
    /// The answer to a `Write` or a `Patch`.
    WriteAck,
    /// The requester has a shared copy, and the line has no owner.
    UnblockS,
    /// The requester has a shared copy, and the line keeps its owner.
    UnblockO,
    /// The requester has the only copy.
    UnblockX,
    /// The owner has supplied a `Read`.
    Supplied,
    /// The answer to a `Recall`.
    RecallAck,
    /// The same, with a dirty line.
    RecallData,
    /// The answer to a `MemRead`.
    MemData,
    /// The answer to a `MemWrite`.
    MemAck,
}

impl Kind {
    /// Bits that tell all kinds apart.
    pub const BITS: u32 = (Self::MemAck as u32).ilog2() + 1;

    /// The class that it travels in.
    pub fn class(self) -> Class {
        match self {
            kind if kind < Self::FwdGetS => Class::Request,
            kind if kind < Self::DataS => Class::Forward,
            _ => Class::Response,
        }
    }

    /// Whether a whole line of a cache or of memory goes with it.
    pub fn has_line(self) -> bool {
        use Kind::*;
        matches!(self, PutM | MemWrite | DataS | DataO | DataE | DataM | RecallData | MemData)
    }
}

/// A message about one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Message {
    /// What it says.
    pub kind: Kind,
    /// The core whose request it serves.
    pub requester: u8,
    /// The `InvAck`s that the requester is to wait for.
    pub acks: u8,
    /// That of its data; zero if it has none.
    pub version: Version,
}

impl Message {
    /// One with no data and no count.
    pub fn new(kind: Kind, requester: u8) -> Self {
        Self { kind, requester, acks: 0, version: 0 }
    }
}

/// Whom a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    /// A bit for each core.
    Caches(u64),
    /// The line's home.
    Home,
    /// Its memory controller.
    Memory,
}
