//! Mistakes that designers of protocols make, to show that the checks catch them.

use super::{Cell, Protocol, cache, home};

/// The names that [`Protocol::with_fault`] knows, after `none`.
pub const FAULTS: &[&str] = &[
    "none",
    "kept-copy",
    "no-invalidation",
    "lost-write-back",
    "stale-put",
    "lost-upgrade",
    "clean-recall",
    "early-release",
    "no-unblock",
];

impl Protocol {
    /// The protocol with one cell wrong, or with none for a name that is not a fault's.
    pub fn with_fault(name: &str) -> Self {
        use cache::{Action as Ca, Event as Ce, State as Cs};
        use home::{Action as Ha, Event as He, State as Hs};
        let Self { mut cache, mut home } = Self::default();
        let mut in_cache = |state, event, actions: &[Ca], next| {
            *cache.cell_mut(state, event) = Some(Cell { actions: actions.to_vec(), next });
        };
        let mut at_home = |state, event, actions: &[Ha], next| {
            *home.cell_mut(state, event) = Some(Cell { actions: actions.to_vec(), next });
        };
        match name {
            // A sharer acknowledges an invalidation, and goes on reading.
            "kept-copy" => in_cache(Cs::S, Ce::Inv, &[Ca::Ack], Cs::S),
            // The owner supplies a writer, and the sharers are not told.
            "no-invalidation" => at_home(Hs::O, He::GetM, &[Ha::ForwardGetM], Hs::Busy),
            // The data of an eviction is thrown away.
            "lost-write-back" => {
                at_home(Hs::O, He::PutDirty, &[Ha::Unlist, Ha::AckPut], Hs::Listed)
            }
            // An eviction that lost a race is taken for the owner's.
            "stale-put" => at_home(Hs::O, He::PutStale, &[Ha::UnlistAll, Ha::AckPut], Hs::Listed),
            // An upgrade that lost a race does not know that it needs data.
            "lost-upgrade" => in_cache(Cs::SM_AD, Ce::Inv, &[Ca::Ack], Cs::SM_AD),
            // A line that is recalled on its way out is taken to be written back already.
            "clean-recall" => in_cache(Cs::MI_A, Ce::Recall, &[Ca::AckHome], Cs::II_A),
            // The home reads memory again without waiting for its own write.
            "early-release" => {
                at_home(Hs::I, He::Spill, &[Ha::WriteMemory], Hs::I);
                for state in [Hs::I, Hs::S, Hs::O, Hs::Busy, Hs::Fetching, Hs::Recalling] {
                    at_home(state, He::MemAck, &[], state);
                }
            }
            // A reader that an owner supplied never tells the home.
            "no-unblock" => in_cache(Cs::IS_D, Ce::DataO, &[Ca::Fill, Ca::Finish], Cs::S),
            _ => {}
        }
        Self { cache, home }
    }
}
