//! A tiled machine: each tile has a core with its caches, and the home of a share of the lines. They
//! keep coherent by the [protocol](crate::protocol), over the [network](crate::network).
//!
//! The mesh has one clock, which never passes that of a core that can run. So requests enter it in the
//! cycles in which they are made, and meet each other there.

mod access;
mod caches;
mod counters;
mod design;
mod dram;
mod driving;
mod errands;
mod homes;
mod post;
mod watchdog;

pub(crate) use access::Errands;
pub use counters::Tiled;
pub(crate) use counters::leakage_mw;
pub use design::{Design, SETTINGS};

use serde::{Deserialize, Serialize};

use super::Memory;
use crate::address::VirtAddr;
use crate::checker::{self, Copy};
use crate::config::Config;
use crate::counters::{Counter, Counters};
use crate::network::{Histogram, Network, PLANE_COUNTERS, Stall, Usage};
use crate::protocol::{Kind, Message, Protocol, Step, Undefined};
use crate::random::Random;
use crate::sites::Sites;
use post::{Due, LetterId, Post, Subject};

/// The stream of the run's seed that jitter comes from. Each bank has one of those after it.
const STREAM: u64 = 1 << 32;

/// The kernel can ask for any amount at once, so the mesh lets its caller look about this often.
const LONGEST_RUN: u32 = 4096;

#[inline(always)]
fn earlier(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.zip(other).map(|(one, other)| one.min(other)).or(one).or(other)
}

/// How a mesh has been used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MeshUse {
    /// Its shape, and the loads of its links.
    #[serde(flatten)]
    pub network: Usage,
    /// The tiles that have a memory controller.
    pub memory_controllers: Vec<usize>,
    /// For each packet and tile that it was for, from its sending until its last flit was there.
    pub packet_latency: Histogram,
    /// For each request that a core waited for, that wait.
    pub miss_latency: Histogram,
    /// Why it stopped, if it did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stall: Option<Stall>,
}

pub(crate) struct Mesh {
    design: Design,
    protocol: Protocol,
    header_bits: u32,
    network: Network<LetterId>,
    post: Post,
    /// By tile.
    homes: Vec<homes::Home>,
    controllers: Vec<caches::Controller>,
    agendas: Vec<errands::Agenda>,
    pending: Vec<Option<access::Pending>>,
    memory_free_at: Vec<u64>,
    /// The cores that have errands, those with new ones, and those whose clocks have yet to gain what
    /// they waited.
    waiting: u64,
    undated: u64,
    unsettled: u64,
    /// Other cores run while one waits. If not, each request has the mesh to itself.
    overlaps: bool,
    /// When the errands are next checked against `mesh.patience`.
    next_look: u64,
    stall: Option<Stall>,
    random: Random,
    /// Kept for their memory.
    step: Step,
    batch: Vec<Due>,
    counters: Counters<Tiled>,
    plane_counters: Vec<Vec<Counter>>,
    packet_latency: Histogram,
    miss_latency: Histogram,
}

impl Mesh {
    pub fn new(config: &Config, design: &Design, sites: &mut Sites) -> Self {
        let (tiles, planes) = (design.tiles(), design.network.planes.len());
        let home = |tile| homes::Home::new(config, design, Random::new(config.seed, STREAM + tile));
        Self {
            design: design.clone(),
            protocol: Protocol::with_fault(&design.fault),
            header_bits: design.header_bits(config.physical_bits()),
            network: Network::new(&design.network),
            post: Post::new(),
            homes: (1..=tiles as u64).map(home).collect(),
            controllers: (0..tiles).map(|_| Default::default()).collect(),
            agendas: (0..tiles).map(|_| Default::default()).collect(),
            pending: vec![None; tiles],
            memory_free_at: vec![0; tiles],
            waiting: 0,
            undated: 0,
            unsettled: 0,
            overlaps: false,
            next_look: 0,
            stall: None,
            random: Random::new(config.seed, STREAM),
            step: Step::default(),
            batch: Vec::new(),
            counters: sites.register(),
            plane_counters: PLANE_COUNTERS[..planes]
                .iter()
                .map(|it| sites.register_all(it))
                .collect(),
            packet_latency: Histogram::default(),
            miss_latency: Histogram::default(),
        }
    }

    /// Discards what has been counted.
    pub fn clear(&mut self) {
        self.network.clear();
        (self.packet_latency, self.miss_latency) = Default::default();
    }

    /// The next cycle in which anything happens, if no core asks for more.
    #[inline(always)]
    fn next(&self) -> Option<u64> {
        earlier(self.post.next(), self.network.next())
    }

    fn take_step(&mut self) -> Step {
        let mut step = std::mem::take(&mut self.step);
        step.clear();
        step
    }
}

impl Memory {
    /// Runs the cycles before `end`. Returns whether it stopped sooner: a core's last errand has ended,
    /// the mesh has stalled, or it has run for long.
    fn run_mesh(&mut self, mesh: &mut Mesh, end: u64) -> bool {
        let (waiting, mut batch) = (mesh.waiting, std::mem::take(&mut mesh.batch));
        let mut left = LONGEST_RUN;
        while mesh.waiting & waiting == waiting && mesh.stall.is_none() && left > 0 {
            left -= 1;
            let next = mesh.next();
            let Some(cycle) = next.filter(|&cycle| cycle < end) else {
                if next.is_none() && mesh.waiting != 0 {
                    mesh.note_stall();
                }
                break;
            };
            mesh.post.now = cycle;
            while mesh.post.take(&mut batch) {
                for due in batch.drain(..) {
                    match due {
                        Due::Errand(core) => self.start_errand(mesh, core.into()),
                        Due::Departure { letter, from, to } => mesh.depart(letter, from.into(), to),
                        Due::Arrival { letter, tile, receipt } => {
                            self.arrive_at(mesh, (letter, tile.into()), receipt);
                        }
                    }
                }
            }
            mesh.move_flits(&mut self.sites);
            mesh.post.now = cycle + 1;
            if cycle >= mesh.next_look && mesh.has_lost_patience() {
                mesh.note_stall();
            }
        }
        mesh.batch = batch;
        mesh.waiting & waiting != waiting || mesh.stall.is_some() || left == 0
    }

    /// If cores do not overlap their waits, runs the mesh until nothing is left in it. Returns whether it
    /// has.
    fn wait_here(&mut self) -> bool {
        if self.mesh.as_ref().is_none_or(|mesh| mesh.overlaps) {
            return false;
        }
        let before = std::mem::take(&mut self.waited);
        self.with_mesh(|memory, mesh| {
            memory.file_errands(mesh);
            mesh.launch(|_| 0);
            while mesh.stall.is_none() && memory.run_mesh(mesh, u64::MAX) {}
        });
        self.waited += before;
        true
    }

    #[cold]
    fn report_undefined(&mut self, subject: &Subject, place: String, undefined: Undefined) {
        let detail = format!("for line {} {place}, {undefined}", self.address_of(subject.line));
        self.accept(&subject.asker, subject.address, Some((checker::Kind::ProtocolError, detail)));
    }

    /// Shows the checker the answer to a read past the caches, as that is sent. By the time of its
    /// arrival it may rightly be old.
    #[inline]
    fn judge_copy(&mut self, subject: &Subject, message: Message) {
        if message.kind == Kind::Copy {
            let copy = Copy::new(subject.line, message.version);
            let finding = self.versions.judge_data(subject.line, copy, 0);
            self.accept(&subject.asker, VirtAddr(0), finding);
        }
    }
}
