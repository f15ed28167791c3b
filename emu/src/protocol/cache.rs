//! What a cache does about a line.
//!
//! A transient state is named for where it came from, where it is going, and what it waits for: `D`
//! for data, and `A` for acknowledgements.

use super::table::{numbered, rows};
use super::{Destination, Kind, Message, Step, Table, Undefined, Version};

#[rustfmt::skip]
pub(super) fn table() -> Table<State, Event, Action> {
    rows! {
        // The core's own accesses.
        I,                      Load            => [SendGetS]                   IS_D;
        I,                      Store           => [SendGetM]                   IM_AD;
        S | E | O | M,          Load            => [Finish];
        S,                      Store           => [SendUpgrade]                SM_AD;
        O,                      Store           => [SendUpgrade]                OM_AD;
        E | M,                  Store           => [Finish]                     M;

        // The answers to its requests.
        IS_D,                   DataS           => [Fill, UnblockS, Finish]     S;
        IS_D,                   DataO           => [Fill, UnblockO, Finish]     S;
        IS_D,                   DataE           => [Fill, UnblockX, Finish]     E;
        IM_AD,                  DataM           => [Fill, ExpectAcks]           IM_A;
        SM_AD | OM_AD,          Grant           => [ExpectAcks]                 IM_A;
        IM_AD | SM_AD | OM_AD | IM_A, InvAck    => [CountAck];
        IM_A,                   AllAcked        => [UnblockX, Finish]           M;

        // Evictions. The line waits in a buffer, and is not asked for again, until the home has it.
        S,                      Drop            => []                           I;
        S,                      Replace         => [SendPutS]                   II_A;
        E,                      Drop | Replace  => [SendPutE]                   EI_A;
        O | M,                  Drop | Replace  => [SendPutM]                   MI_A;
        MI_A | EI_A | II_A,     PutAck          => []                           I;

        // Others' requests, which the home forwards to the owner.
        E,                      FwdGetS         => [SupplyS]                    S;
        EI_A,                   FwdGetS         => [SupplyS]                    II_A;
        O | M,                  FwdGetS         => [SupplyO]                    O;
        OM_AD | MI_A,           FwdGetS         => [SupplyO];
        E | O | M,              FwdGetM         => [SupplyM]                    I;
        OM_AD,                  FwdGetM         => [SupplyM]                    IM_AD;
        EI_A | MI_A,            FwdGetM         => [SupplyM]                    II_A;
        E | O | M | OM_AD | EI_A | MI_A, FwdRead => [SupplyCopy, TellHome];

        // Invalidations. A cache that has dropped its copy in silence still gets them. One that waits
        // for data has not been served yet, so its data will be the newer.
        I | S | O,              Inv             => [Ack]                        I;
        IS_D | IM_AD,           Inv             => [Ack];
        SM_AD | OM_AD,          Inv             => [Ack]                        IM_AD;
        MI_A | II_A,            Inv             => [Ack]                        II_A;

        // The home takes the line back from everyone.
        I | S | E,              Recall          => [AckHome]                    I;
        O | M,                  Recall          => [ReturnLine]                 I;
        IS_D | IM_AD,           Recall          => [AckHome];
        SM_AD,                  Recall          => [AckHome]                    IM_AD;
        OM_AD,                  Recall          => [ReturnLine]                 IM_AD;
        EI_A | II_A,            Recall          => [AckHome]                    II_A;
        MI_A,                   Recall          => [ReturnLine]                 II_A;
    }
}

numbered! {
    /// A line's state in one cache.
    State {
        I,
        S,
        E,
        O,
        M,
        IS_D,
        IM_AD,
        SM_AD,
        OM_AD,
        /// It has the data, from wherever it began.
        IM_A,
        /// Evicted from O or M, and still the owner.
        MI_A,
        EI_A,
        /// Evicted, with nothing left to supply.
        II_A,
    }
}

numbered! {
    /// What can happen to it. Those with no comment are [messages](Kind).
    Event {
        /// The core loads.
        Load,
        /// The core stores.
        Store,
        /// The line is evicted.
        Replace,
        /// The same, in a cache that does not report its shared copies.
        Drop,
        /// In `IM_A`, no acknowledgement is owed.
        AllAcked,
        FwdGetS,
        FwdGetM,
        FwdRead,
        Inv,
        Recall,
        DataS,
        DataO,
        DataE,
        DataM,
        Grant,
        InvAck,
        PutAck,
    }
}

numbered! {
    /// What a cache can do. [`Line::act`] is what each means.
    Action {
        SendGetS,
        SendGetM,
        SendUpgrade,
        SendPutS,
        SendPutE,
        SendPutM,
        UnblockS,
        UnblockO,
        UnblockX,
        SupplyS,
        SupplyO,
        SupplyM,
        SupplyCopy,
        TellHome,
        Ack,
        AckHome,
        ReturnLine,
        Fill,
        ExpectAcks,
        CountAck,
        /// The core's access may be made.
        Finish,
    }
}

impl State {
    /// Whether the cache has the line's data, in its array or in a buffer.
    pub fn has_data(self) -> bool {
        !matches!(self, Self::I | Self::IS_D | Self::IM_AD | Self::II_A)
    }

    /// Whether the line has been evicted, and waits for the home.
    pub fn is_leaving(self) -> bool {
        matches!(self, Self::MI_A | Self::EI_A | Self::II_A)
    }
}

/// All that one cache knows of one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line {
    /// Its state.
    pub state: State,
    /// Acknowledgements to come. They can overtake their number, so this can be negative.
    pub owed: i8,
    /// That of its data.
    pub version: Version,
}

impl Line {
    /// One that the cache does not have.
    pub const ABSENT: Self = Self { state: State::I, owed: 0, version: 0 };

    /// Takes an event that is no message, in the cache of `core`.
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
        let event = match message.kind {
            Kind::FwdGetS => Event::FwdGetS,
            Kind::FwdGetM => Event::FwdGetM,
            Kind::FwdRead => Event::FwdRead,
            Kind::Inv => Event::Inv,
            Kind::Recall => Event::Recall,
            Kind::DataS => Event::DataS,
            Kind::DataO => Event::DataO,
            Kind::DataE => Event::DataE,
            Kind::DataM => Event::DataM,
            Kind::Grant => Event::Grant,
            Kind::InvAck => Event::InvAck,
            Kind::PutAck => Event::PutAck,
            other => return Err(Undefined::new(self.state, other)),
        };
        self.fire(table, event, message, step)?;
        if self.state == State::IM_A && self.owed == 0 {
            self.fire(table, Event::AllAcked, message, step)?;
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
        let cell = table.take(self.state, event, step)?;
        step.sent.extend(cell.actions.iter().filter_map(|&action| self.act(action, cause)));
        self.state = cell.next;
        Ok(())
    }

    /// Carries out an action. Returns the message that it sends, if it sends one.
    pub fn act(&mut self, action: Action, cause: Message) -> Option<(Destination, Message)> {
        let (home, requester) = (Destination::Home, Destination::Caches(1 << cause.requester));
        let bare = |kind| Message::new(kind, cause.requester);
        let line = |kind| Message { version: self.version, ..bare(kind) };
        match action {
            Action::SendGetS => return Some((home, bare(Kind::GetS))),
            Action::SendGetM => return Some((home, bare(Kind::GetM))),
            Action::SendUpgrade => return Some((home, bare(Kind::Upgrade))),
            Action::SendPutS => return Some((home, bare(Kind::PutS))),
            Action::SendPutE => return Some((home, bare(Kind::PutE))),
            Action::SendPutM => return Some((home, line(Kind::PutM))),
            Action::UnblockS => return Some((home, bare(Kind::UnblockS))),
            Action::UnblockO => return Some((home, bare(Kind::UnblockO))),
            Action::UnblockX => return Some((home, bare(Kind::UnblockX))),
            Action::TellHome => return Some((home, bare(Kind::Supplied))),
            Action::AckHome => return Some((home, bare(Kind::RecallAck))),
            Action::ReturnLine => return Some((home, line(Kind::RecallData))),
            Action::SupplyS => return Some((requester, line(Kind::DataS))),
            Action::SupplyO => return Some((requester, line(Kind::DataO))),
            Action::SupplyCopy => return Some((requester, line(Kind::Copy))),
            Action::Ack => return Some((requester, bare(Kind::InvAck))),
            Action::SupplyM => {
                return Some((requester, Message { acks: cause.acks, ..line(Kind::DataM) }));
            }
            Action::Fill => self.version = cause.version,
            Action::ExpectAcks => self.owed = self.owed.wrapping_add_unsigned(cause.acks),
            Action::CountAck => self.owed = self.owed.wrapping_sub(1),
            Action::Finish => {}
        }
        None
    }
}
