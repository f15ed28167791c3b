//! Noticing that the mesh has stopped, and saying who waits for what.

use super::errands::{Stage, Task};
use super::post::{Letter, Subject};
use super::{Mesh, homes};
use crate::cores_in;
use crate::network::Stall;
use crate::protocol::Message;

impl Mesh {
    /// Whether any message is on its way, or is waited for.
    pub(super) fn has_business(&self) -> bool {
        let is_busy = |home: &homes::Home| !(home.open.is_empty() && home.waiting.is_empty());
        self.waiting != 0
            || self.network.packets() > 0
            || self.homes.iter().any(is_busy)
            || self.controllers.iter().any(|controller| !controller.leaving.is_empty())
    }

    pub(super) fn has_lost_patience(&mut self) -> bool {
        let (now, patience) = (self.post.now, self.design.network.patience);
        self.next_look = now + patience;
        cores_in(self.waiting).any(|core| self.agendas[core].began + patience <= now)
    }

    #[cold]
    pub(super) fn note_stall(&mut self) {
        let address =
            |subject: &Subject| format!("{:#x}", subject.line << self.design.directory.unit_bits);
        let name = |letter: &Letter| {
            let Message { kind, requester, .. } = letter.message;
            format!("{kind:?} of line {} for core {requester}", address(&letter.subject))
        };
        let mut cores: Vec<_> = cores_in(self.waiting).collect();
        cores.sort_by_key(|&core| self.agendas[core].began);
        let core = |core: usize| {
            let (agenda, miss) = (&self.agendas[core], self.controllers[core].miss);
            let first = agenda.errands.front()?;
            let what = match (first.task, miss) {
                _ if agenda.stage == Stage::Held => "its evicted lines to be taken".to_owned(),
                (Task::Get { .. }, Some((_, line))) => {
                    format!("line {}, in state {:?}", address(&first.subject), line.state)
                }
                _ => format!("line {}", address(&first.subject)),
            };
            Some(format!("core {core} has waited since cycle {} for {what}", agenda.began))
        };
        let (is_moving, patience) = (self.next().is_some(), self.design.network.patience);
        let late =
            format!("a miss has taken over mesh.patience = {patience} cycles, while others moved");
        let mut waits = Vec::from_iter(is_moving.then_some(late));
        for (tile, home) in self.homes.iter().enumerate() {
            let mut open: Vec<_> = home.open.values().filter(|it| !it.state.is_stable()).collect();
            open.sort_by_key(|open| open.subject.line);
            waits.extend(open.into_iter().map(|homes::Open { state, subject, .. }| {
                let behind = home.waiting.iter().filter(|it| it.subject.line == subject.line).count();
                let (line, core) = (address(subject), subject.asker.core);
                format!("home {tile} has line {line} in state {state:?} for core {core}; requests behind it: {behind}")
            }));
            let full = |(letter, _): &(Letter, _)| {
                format!(
                    "home {tile} has a full queue, and leaves {} in its interface",
                    name(letter)
                )
            };
            waits.extend(home.at_door.front().map(full));
        }
        waits.extend(cores.into_iter().filter_map(core));
        let buffers = self.network.held(|&letter| name(self.post.letter(letter)));
        self.stall = Some(Stall { cycle: self.post.now, waits, buffers });
    }
}
