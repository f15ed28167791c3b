//! A tiled machine: each tile has a core with its caches, and the home of a share of the lines. They
//! keep coherent by the [protocol](crate::protocol), over the [network](crate::network).
//!
//! The mesh has one clock, which never passes that of a core that can run. So requests enter it in the
//! cycles in which they are made, and meet each other there.

mod access;
mod caches;
mod counters;
mod design;
mod errands;
mod homes;
mod post;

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
use crate::time::Cycles;
use crate::{Machine, cores_in};
use errands::{Stage, Task};
use post::{Due, LetterId, Post, Subject};

/// The stream of the run's seed that jitter comes from. Each bank has one of those after it.
const STREAM: u64 = 1 << 32;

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

    fn take_step(&mut self) -> Step {
        let mut step = std::mem::take(&mut self.step);
        step.clear();
        step
    }

    /// Whether any message is on its way, or is waited for.
    fn has_business(&self) -> bool {
        let is_busy = |home: &homes::Home| !(home.open.is_empty() && home.waiting.is_empty());
        self.waiting != 0
            || self.network.packets() > 0
            || self.homes.iter().any(is_busy)
            || self.controllers.iter().any(|controller| !controller.leaving.is_empty())
    }

    fn has_lost_patience(&mut self) -> bool {
        let (now, patience) = (self.post.now, self.design.network.patience);
        self.next_look = now + patience;
        cores_in(self.waiting).any(|core| self.agendas[core].began + patience <= now)
    }

    #[cold]
    fn note_stall(&mut self) {
        let address =
            |subject: &Subject| format!("{:#x}", subject.line << self.design.directory.unit_bits);
        let name = |letter: &post::Letter| {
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
        let mut waits = Vec::new();
        for (tile, home) in self.homes.iter().enumerate() {
            let mut open: Vec<_> = home.open.values().filter(|it| !it.state.is_stable()).collect();
            open.sort_by_key(|open| open.subject.line);
            waits.extend(open.into_iter().map(|homes::Open { state, subject, .. }| {
                let behind = home.waiting.iter().filter(|it| it.subject.line == subject.line).count();
                let (line, core) = (address(subject), subject.asker.core);
                format!("home {tile} has line {line} in state {state:?} for core {core}; requests behind it: {behind}")
            }));
            let full = |(letter, _): &(post::Letter, _)| {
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

impl Memory {
    /// Runs the cycles before `end`, up to one in which a core's last errand ends. Returns whether one
    /// has, or the mesh has stalled.
    fn run_mesh(&mut self, mesh: &mut Mesh, end: u64) -> bool {
        let (waiting, mut batch) = (mesh.waiting, std::mem::take(&mut mesh.batch));
        while mesh.waiting & waiting == waiting && mesh.stall.is_none() {
            let next = mesh.post.next().into_iter().chain(mesh.network.next()).min();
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
        mesh.waiting & waiting != waiting || mesh.stall.is_some()
    }

    /// If cores do not overlap their waits, runs the mesh until none has an errand. Returns whether it
    /// has.
    fn wait_here(&mut self) -> bool {
        if self.mesh.as_ref().is_none_or(|mesh| mesh.overlaps) {
            return false;
        }
        let before = std::mem::take(&mut self.waited);
        self.with_mesh(|memory, mesh| {
            memory.file_errands(mesh);
            mesh.launch(|_| 0);
            while mesh.waiting != 0 && mesh.stall.is_none() {
                memory.run_mesh(mesh, u64::MAX);
            }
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

impl Machine {
    /// Says that the caller will let other cores run while one waits, and will [run the
    /// mesh](Self::run_mesh). Otherwise, and if stalls take no ticks, each request is carried through at
    /// once and meets no other core's.
    pub fn overlap_waits(&mut self) {
        let overlaps = self.config().stalls_take_ticks;
        self.memory.mesh.iter_mut().for_each(|mesh| mesh.overlaps = overlaps);
    }

    /// The cores that cannot run until the mesh has answered them.
    #[inline]
    pub fn waiting_cores(&self) -> u64 {
        self.memory.mesh.as_ref().filter(|mesh| mesh.overlaps).map_or(0, |mesh| mesh.waiting)
    }

    /// Runs the mesh up to `tick`, which no core that can run may be behind. Returns whether it
    /// stopped sooner, because a core can run again or the mesh has [stalled](Self::stall).
    pub fn run_mesh(&mut self, tick: u64) -> bool {
        let has_stopped = self.memory.with_mesh(|memory, mesh| {
            mesh.overlaps && memory.run_mesh(mesh, tick) || mesh.stall.is_some()
        });
        self.settle_mesh_waits();
        has_stopped.unwrap_or(false)
    }

    /// Runs it until nothing is left in it, or it stalls.
    pub fn drain_mesh(&mut self) {
        self.launch_errands();
        self.memory.with_mesh(|memory, mesh| {
            while mesh.stall.is_none() && memory.run_mesh(mesh, u64::MAX) {}
            if mesh.stall.is_none() && mesh.has_business() {
                mesh.note_stall();
            }
        });
        self.settle_mesh_waits();
    }

    /// What stands in the mesh's way, if it can go no further.
    pub fn stall(&self) -> Option<&Stall> {
        self.memory.mesh.as_ref()?.stall.as_ref()
    }

    /// How the mesh has been used, on a machine that has one.
    pub fn mesh_use(&self) -> Option<MeshUse> {
        self.memory.mesh.as_ref().map(|mesh| MeshUse {
            network: mesh.network.usage(),
            memory_controllers: mesh.design.controllers.clone(),
            packet_latency: mesh.packet_latency.clone(),
            miss_latency: mesh.miss_latency.clone(),
            stall: mesh.stall.clone(),
        })
    }

    /// Starts the errands that have come up. The clocks of their cores must be right.
    #[inline(never)]
    pub(crate) fn launch_errands(&mut self) {
        if !self.memory.wait_here() {
            self.memory.with_mesh(|memory, mesh| {
                memory.file_errands(mesh);
                mesh.launch(|core| self.cores[core].clock.now.ticks);
            });
        }
        self.memory.has_errands = false;
        self.settle_mesh_waits();
    }

    /// Moves the cycles that cores have waited for the mesh to their clocks.
    fn settle_mesh_waits(&mut self) {
        let Some(mesh) = &mut self.memory.mesh else { return };
        for core in cores_in(std::mem::take(&mut mesh.unsettled)) {
            let Some(mesh) = &mut self.memory.mesh else { return };
            let cycles = std::mem::take(&mut mesh.agendas[core].unsettled);
            self.delay(core, Cycles(cycles));
        }
    }

    /// A core is about to sleep for so many `ticks`, which its errands can use.
    pub(crate) fn sleep_through_errands(&mut self, core: usize, ticks: u64) {
        if let Some(mesh) = self.memory.mesh.as_mut().filter(|mesh| mesh.waiting >> core & 1 != 0) {
            mesh.agendas[core].slept += ticks;
        }
    }
}
