//! The MOESI directory protocol of the mesh: two tables, and the messages between them.
//!
//! Each line has a *home*, which lists the caches that have it. The home serves one request for a
//! line at a time, and takes the next only when the requester has said that it is done. So no message
//! needs to arrive before any other, and only requests ever wait: a cache answers every forward at
//! once, in any state.
//!
//! The tables know one line and no time. The machine and the exhaustive search both run them as
//! they are.

pub mod cache;
mod faults;
pub mod home;
mod message;
mod table;

pub use faults::FAULTS;
pub use message::{Destination, Kind, Message, Version};
pub use table::{Cell, Numbered, Step, Table, Undefined};

/// The whole protocol.
#[derive(Clone, Debug)]
pub struct Protocol {
    /// What a cache does.
    pub cache: Table<cache::State, cache::Event, cache::Action>,
    /// What a home does.
    pub home: Table<home::State, home::Event, home::Action>,
}

impl Default for Protocol {
    fn default() -> Self {
        Self { cache: cache::table(), home: home::table() }
    }
}
