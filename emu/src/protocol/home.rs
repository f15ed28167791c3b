//! What a home does about a line.
//!
//! It has the line's entry in the directory, and perhaps a copy of the data: in its bank of the L2,
//! or for a moment in a buffer. While a cache owns the line, that copy may be old.

use super::table::{numbered, rows};
use super::{Destination, Kind, Message, Step, Table, Undefined, Version};

#[rustfmt::skip]
pub(super) fn table() -> Table<State, Event, Action> {
    rows! {
        // Requests for the line. The requester's `Unblock` says what has become of it.
        I,          GetS            => [SendDataE]                          Busy;
        S,          GetS            => [SendDataS]                          Busy;
        O,          GetS            => [ForwardGetS]                        Busy;
        I,          GetM            => [SendDataM]                          Busy;
        S,          GetM            => [InvalidateSharers, SendDataM]       Busy;
        O,          GetM            => [InvalidateSharers, ForwardGetM]     Busy;
        S,          Upgrade         => [InvalidateSharers, SendGrant]       Busy;
        O,          Upgrade         => [InvalidateAll, SendGrant]           Busy;
        Busy,       UnblockS        => [DemoteOwner, AddSharer]             Listed;
        Busy,       UnblockO        => [AddSharer]                          Listed;
        Busy,       UnblockX        => [UnlistAll, SetOwner]                Listed;

        // Evictions. The line can have gone to another cache while its `Put` was on the way.
        O,          PutDirty        => [KeepDirty, Unlist, AckPut]          Listed;
        S | O,      PutClean        => [Unlist, AckPut]                     Listed;
        I | S | O,  PutStale        => [AckPut];

        // Accesses past the caches.
        I | S,      Read            => [SendCopy];
        O,          Read            => [ForwardRead]                        Busy;
        Busy,       Supplied        => []                                   Listed;
        I,          Write           => [Overwrite, AckWrite];
        S | O,      Write           => [RecallAll, Wait]                    Recalling;

        // The directory gives up the line's entry.
        S | O,      Evict           => [RecallAll]                          Recalling;
        Recalling,  RecallAck       => [CountAnswer];
        Recalling,  RecallData      => [KeepDirty, CountAnswer];
        Recalling,  AllAnswered     => [UnlistAll]                          Listed;

        // Memory.
        I | S,      Miss            => [ReadMemory, Wait]                   Fetching;
        Fetching,   MemData         => [KeepClean]                          Listed;
        I | S | O,  Spill           => [WriteMemory]                        Spilling;
        Spilling,   MemAck          => []                                   Listed;

        Busy | Fetching | Recalling | Spilling, Request => [Wait];
    }
}

numbered! {
    /// A line's state at its home.
    State {
        /// No cache has it.
        I,
        /// Caches may share it, and none owns it.
        S,
        /// One cache has it in E, O or M, and answers for it. Others may share it.
        O,
        /// A request is being served.
        Busy,
        /// The data is coming from memory.
        Fetching,
        /// The caches are giving the line up.
        Recalling,
        /// The data is going to memory.
        Spilling,
        /// As a next state: whichever of `I`, `S` and `O` the entry says.
        Listed,
    }
}

numbered! {
    /// What can happen to it. [`Line::event`] says which of these a message is.
    Event {
        GetS,
        /// Also an `Upgrade` from a cache that has lost its copy meanwhile.
        GetM,
        Upgrade,
        /// A `PutM` from the owner.
        PutDirty,
        /// Any other `Put` from a cache that is listed.
        PutClean,
        /// A `Put` from one that is not.
        PutStale,
        Read,
        /// Also a `Patch`.
        Write,
        /// A request that needs the home's data, when it has none.
        Miss,
        /// Any request, in a transient state.
        Request,
        /// The entry is needed for another line.
        Evict,
        /// The home has no room for its dirty copy.
        Spill,
        /// In `Recalling`, no answer is owed.
        AllAnswered,
        UnblockS,
        UnblockO,
        UnblockX,
        Supplied,
        RecallAck,
        RecallData,
        MemData,
        MemAck,
    }
}

numbered! {
    /// What a home can do. [`Line::act`] is what each means.
    Action {
        SendDataS,
        SendDataE,
        SendDataM,
        SendGrant,
        SendCopy,
        ForwardGetS,
        ForwardGetM,
        ForwardRead,
        InvalidateSharers,
        InvalidateAll,
        RecallAll,
        CountAnswer,
        AckPut,
        AckWrite,
        ReadMemory,
        WriteMemory,
        KeepClean,
        KeepDirty,
        /// Its caller gives the home's copy a new version.
        Overwrite,
        AddSharer,
        SetOwner,
        DemoteOwner,
        Unlist,
        UnlistAll,
        /// The request is to be offered again later.
        Wait,
    }
}

impl State {
    /// Whether the home waits for nothing.
    pub fn is_stable(self) -> bool {
        matches!(self, Self::I | Self::S | Self::O)
    }
}

/// The caches that a directory lists for a line, with a bit for each core.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    /// At most one.
    pub owner: u64,
    /// The others. Some may have dropped their copies.
    pub sharers: u64,
}

impl Entry {
    /// The stable state that it stands for.
    pub fn state(self) -> State {
        match self {
            Self { owner: 0, sharers: 0 } => State::I,
            Self { owner: 0, .. } => State::S,
            _ => State::O,
        }
    }

    fn all(self) -> u64 {
        self.owner | self.sharers
    }
}

/// A home's copy of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Data {
    /// Its version.
    pub version: Version,
    /// Whether memory lacks that.
    pub is_dirty: bool,
}

/// All that a home knows of one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line {
    /// Its state.
    pub state: State,
    /// Who has it.
    pub entry: Entry,
    /// Answers to a recall that are to come.
    pub owed: u8,
    /// Its copy. A clean one may be dropped at any time.
    pub data: Option<Data>,
}

impl Line {
    /// One that the home knows nothing of.
    pub const ABSENT: Self =
        Self { state: State::I, entry: Entry { owner: 0, sharers: 0 }, owed: 0, data: None };

    /// Which event a message is.
    pub fn event(&self, message: Message) -> Option<Event> {
        use Kind::*;
        let sender = 1 << message.requester;
        let (is_listed, is_owner) = (self.entry.all() & sender != 0, self.entry.owner == sender);
        let lacks_data = self.entry.owner == 0 && self.data.is_none();
        Some(match message.kind {
            kind if kind <= Patch && !self.state.is_stable() => Event::Request,
            Upgrade if is_listed => Event::Upgrade,
            GetS | GetM | Upgrade | Read if lacks_data => Event::Miss,
            Patch if lacks_data && self.state == State::I => Event::Miss,
            GetS => Event::GetS,
            GetM | Upgrade => Event::GetM,
            PutM if is_owner => Event::PutDirty,
            PutS | PutE | PutM if is_listed => Event::PutClean,
            PutS | PutE | PutM => Event::PutStale,
            Read => Event::Read,
            Write | Patch => Event::Write,
            UnblockS => Event::UnblockS,
            UnblockO => Event::UnblockO,
            UnblockX => Event::UnblockX,
            Supplied => Event::Supplied,
            RecallAck => Event::RecallAck,
            RecallData => Event::RecallData,
            MemData => Event::MemData,
            MemAck => Event::MemAck,
            _ => return None,
        })
    }

    /// Takes an event that is no message, for the sake of a request by `core`.
    pub fn take(
        &mut self,
        table: &Table<State, Event, Action>,
        core: u8,
        event: Event,
        step: &mut Step,
    ) -> Result<(), Undefined> {
        self.fire(table, event, Message::new(Kind::GetS, core), step)
    }

    /// Takes a message.
    pub fn receive(
        &mut self,
        table: &Table<State, Event, Action>,
        message: Message,
        step: &mut Step,
    ) -> Result<(), Undefined> {
        let event = self.event(message).ok_or_else(|| Undefined::new(self.state, message.kind))?;
        self.fire(table, event, message, step)?;
        if self.state == State::Recalling && self.owed == 0 {
            self.fire(table, Event::AllAnswered, message, step)?;
        }
        Ok(())
    }

    fn fire(
        &mut self,
        table: &Table<State, Event, Action>,
        event: Event,
        cause: Message,
        step: &mut Step,
    ) -> Result<(), Undefined> {
        let (cell, mut acks) = (table.take(self.state, event, step)?, 0);
        for &action in &cell.actions {
            let sent = self.act(action, cause, &mut acks);
            step.sent.extend(sent.filter(|&(to, _)| to != Destination::Caches(0)));
        }
        self.state = if cell.next == State::Listed { self.entry.state() } else { cell.next };
        Ok(())
    }

    /// Carries out an action. Returns the message that it sends, if it sends one. `acks` counts the
    /// caches that the row has invalidated so far.
    pub fn act(
        &mut self,
        action: Action,
        cause: Message,
        acks: &mut u8,
    ) -> Option<(Destination, Message)> {
        use Destination::{Caches, Memory};
        let (Entry { owner, sharers }, requester) = (self.entry, 1 << cause.requester);
        let bare = |kind| Message { acks: *acks, ..Message::new(kind, cause.requester) };
        let line = |kind| Message { version: self.data.map_or(0, |it| it.version), ..bare(kind) };
        let keep = |is_dirty| Some(Data { version: cause.version, is_dirty });
        match action {
            Action::SendDataS => return Some((Caches(requester), line(Kind::DataS))),
            Action::SendDataE => return Some((Caches(requester), line(Kind::DataE))),
            Action::SendDataM => return Some((Caches(requester), line(Kind::DataM))),
            Action::SendCopy => return Some((Caches(requester), line(Kind::Copy))),
            Action::SendGrant => return Some((Caches(requester), bare(Kind::Grant))),
            Action::AckPut => return Some((Caches(requester), bare(Kind::PutAck))),
            Action::AckWrite => return Some((Caches(requester), bare(Kind::WriteAck))),
            Action::ForwardGetS => return Some((Caches(owner), bare(Kind::FwdGetS))),
            Action::ForwardGetM => return Some((Caches(owner), bare(Kind::FwdGetM))),
            Action::ForwardRead => return Some((Caches(owner), bare(Kind::FwdRead))),
            Action::ReadMemory => return Some((Memory, bare(Kind::MemRead))),
            Action::InvalidateSharers | Action::InvalidateAll => {
                let holders =
                    if action == Action::InvalidateAll { owner | sharers } else { sharers };
                let (others, message) = (holders & !requester, bare(Kind::Inv));
                *acks = others.count_ones() as u8;
                return Some((Caches(others), message));
            }
            Action::RecallAll => {
                self.owed = self.entry.all().count_ones() as u8;
                return Some((Caches(self.entry.all()), bare(Kind::Recall)));
            }
            Action::WriteMemory => {
                let message = line(Kind::MemWrite);
                self.data = None;
                return Some((Memory, message));
            }
            Action::CountAnswer => self.owed = self.owed.wrapping_sub(1),
            Action::KeepClean => self.data = keep(false),
            Action::KeepDirty | Action::Overwrite => self.data = keep(true),
            Action::AddSharer => self.entry.sharers |= requester,
            Action::SetOwner => self.entry.owner = requester,
            Action::DemoteOwner => self.entry = Entry { owner: 0, sharers: owner | sharers },
            Action::UnlistAll => self.entry = Entry::default(),
            Action::Unlist => {
                self.entry = Entry { owner: owner & !requester, sharers: sharers & !requester };
            }
            Action::Wait => {}
        }
        None
    }
}
