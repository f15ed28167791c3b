//! The memory controllers.

use super::Mesh;
use super::post::Letter;
use crate::checker::Copy;
use crate::counters::Hardware::{MemoryReads, MemoryWrites};
use crate::memory::Memory;
use crate::protocol::{Destination, Kind, Message};

impl Memory {
    /// A message has come to a memory controller, which takes them in the order of their arrival.
    pub(super) fn receive_in_memory(&mut self, mesh: &mut Mesh, tile: usize, letter: &Letter) {
        let Letter { message, subject, .. } = letter;
        let start = mesh.memory_free_at[tile].max(mesh.post.now);
        mesh.memory_free_at[tile] = start + mesh.design.memory_interval;
        let (answer, cycles) = if message.kind == Kind::MemWrite {
            self.count(&subject.asker, MemoryWrites);
            self.versions.write_back(Copy::new(subject.line, message.version));
            (Message::new(Kind::MemAck, message.requester), mesh.design.memory_interval)
        } else {
            self.count(&subject.asker, MemoryReads);
            let version = self.versions.below(subject.line).version();
            (Message { kind: Kind::MemData, version, ..*message }, self.config.latency.memory.0)
        };
        mesh.send(tile, start - mesh.post.now + cycles, subject, (Destination::Home, answer));
    }
}
