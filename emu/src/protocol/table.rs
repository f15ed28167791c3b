//! A state machine as data: for a state and an event, some actions and the next state.

use std::fmt::Debug;

use super::{Destination, Message};

/// An enum whose variants are numbered from 0, and are at most 32.
pub trait Numbered: Copy + Debug + PartialEq + 'static {
    /// Every variant, in order.
    const ALL: &'static [Self];
    /// Its place among them.
    fn number(self) -> usize;
}

/// Declares a [`Numbered`] enum.
macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[allow(non_camel_case_types, missing_docs, clippy::upper_case_acronyms)]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl $crate::protocol::table::Numbered for $name {
            const ALL: &'static [Self] = &[$(Self::$variant),*];
            #[inline]
            fn number(self) -> usize {
                self as usize
            }
        }
    };
}

/// Makes a [`Table`] of rows `states, events => [actions] next state;`. A row with no next state
/// stays in its state.
macro_rules! rows {
    ($($($state:ident)|+, $($event:ident)|+ => [$($action:ident),*] $($next:ident)?;)*) => {{
        let mut table = Table::new();
        $(table.define(
            &[$(State::$state),+],
            &[$(Event::$event),+],
            &[$(Action::$action),*],
            [$(State::$next)?].first().copied(),
        );)*
        table
    }};
}

pub(super) use {numbered, rows};

/// What happens on one event in one state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cell<S, A> {
    /// In order.
    pub actions: Vec<A>,
    /// The state after them.
    pub next: S,
}

/// An event came in a state in which the protocol holds it to be impossible.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{event} came in state {state}, for which the protocol has no row")]
pub struct Undefined {
    state: String,
    event: String,
}

impl Undefined {
    #[cold]
    pub(super) fn new(state: impl Debug, event: impl Debug) -> Self {
        Self { state: format!("{state:?}"), event: format!("{event:?}") }
    }
}

/// The cells of a state machine.
#[derive(Clone, Debug)]
pub struct Table<S, E, A> {
    cells: Vec<Option<Cell<S, A>>>,
    events: std::marker::PhantomData<E>,
}

impl<S: Numbered, E: Numbered, A: Numbered> Table<S, E, A> {
    pub(super) fn new() -> Self {
        Self { cells: vec![None; S::ALL.len() * E::ALL.len()], events: std::marker::PhantomData }
    }

    /// Where a cell is, for those who keep something beside each.
    #[inline]
    pub fn index(state: S, event: E) -> usize {
        state.number() * E::ALL.len() + event.number()
    }

    pub(super) fn define(&mut self, states: &[S], events: &[E], actions: &[A], next: Option<S>) {
        for (&state, &event) in states.iter().flat_map(|it| std::iter::repeat(it).zip(events)) {
            let cell = Cell { actions: actions.to_vec(), next: next.unwrap_or(state) };
            let before = self.cell_mut(state, event).replace(cell);
            assert!(before.is_none(), "{state:?} has one row for {event:?}");
        }
    }

    /// A cell, to be changed.
    pub fn cell_mut(&mut self, state: S, event: E) -> &mut Option<Cell<S, A>> {
        &mut self.cells[Self::index(state, event)]
    }

    /// Every cell that is defined.
    pub fn cells(&self) -> impl Iterator<Item = (S, E, &Cell<S, A>)> {
        let all = S::ALL.iter().flat_map(|&state| E::ALL.iter().map(move |&event| (state, event)));
        all.zip(&self.cells).filter_map(|((state, event), it)| Some((state, event, it.as_ref()?)))
    }

    /// A cell, whose use is noted in `step`.
    #[inline]
    pub(super) fn take(
        &self,
        state: S,
        event: E,
        step: &mut Step,
    ) -> Result<&Cell<S, A>, Undefined> {
        let index = Self::index(state, event);
        let cell = self.cells[index].as_ref().ok_or_else(|| Undefined::new(state, event))?;
        step.cells.push(index);
        cell.actions.iter().for_each(|action| step.actions |= 1 << action.number());
        Ok(cell)
    }
}

/// What one controller did about one event.
#[derive(Clone, Debug, Default)]
pub struct Step {
    /// The messages that it sent.
    pub sent: Vec<(Destination, Message)>,
    /// The [indexes](Table::index) of the cells that it used.
    pub cells: Vec<usize>,
    actions: u32,
}

impl Step {
    /// Makes it ready for another event.
    #[inline]
    pub fn clear(&mut self) {
        self.sent.clear();
        self.cells.clear();
        self.actions = 0;
    }

    /// Whether it took an action of its own table.
    #[inline]
    pub fn did(&self, action: impl Numbered) -> bool {
        self.actions >> action.number() & 1 != 0
    }
}
