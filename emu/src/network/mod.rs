//! A two-dimensional mesh, flit by flit.
//!
//! Routers are input-buffered and wormhole-switched, with virtual channels and credits. A packet for
//! several tiles forks where their routes part. A network is one or more planes, each with its own
//! width and clock; its user sees only the cores' cycles.

mod calendar;
mod counters;
mod design;
mod grid;
mod histogram;
mod interface;
mod plane;
mod router;
mod stall;
pub mod traffic;

pub use counters::{PLANE_COUNTERS, leakage_mw};
pub use design::{Class, Design, MOST_PLANES, PlaneDesign, SETTINGS};
pub use grid::Grid;
pub use histogram::Histogram;
pub use stall::Stall;

use serde::{Deserialize, Serialize};
use slab::Slab;

use crate::cores_in as members;
use design::Split;
use interface::Queued;
use plane::{Exit, Label, Plane};

/// What is sent.
#[derive(Clone, Copy, Debug)]
pub struct Packet<T> {
    /// The tile that sends it.
    pub from: usize,
    /// A bit for each tile that is to get it, of which there is one at least.
    pub to: u64,
    /// What it may have to wait for.
    pub class: Class,
    /// Its size, header and all.
    pub bits: u32,
    /// Whether it carries a line.
    pub has_line: bool,
    /// Whether it adds to the [`Usage`].
    pub is_counted: bool,
    /// What the network does not read.
    pub content: T,
}

/// What one packet has made a plane do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Work {
    pub flits: u32,
    pub buffer_writes: u32,
    pub buffer_reads: u32,
    pub crossbars: u32,
    pub links: u32,
    pub arbitrations: u32,
}

/// The buffer that a packet has in the tile that it came to, until that is
/// [released](Network::release).
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    plane: u8,
    tile: u8,
    lane: u8,
}

/// A packet that is about to reach a tile.
#[derive(Clone, Copy, Debug)]
pub struct Delivery<'a, T> {
    /// The tile.
    pub tile: usize,
    /// The plane that it took.
    pub plane: usize,
    /// The cycle in which its last flit is there.
    pub cycle: u64,
    /// What was sent.
    pub content: &'a T,
    /// The buffer that it takes.
    pub receipt: Receipt,
    /// All that it has cost, if this is its last tile.
    pub work: Option<Work>,
}

/// The flits that have crossed one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct LinkLoad {
    pub from: usize,
    pub to: usize,
    pub flits: u64,
}

/// How one plane has been used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlaneUsage {
    /// The width of its links.
    pub flit_bits: u32,
    /// Its clock.
    pub mhz: u64,
    /// Every link between two routers, in each direction.
    pub links: Vec<LinkLoad>,
}

/// How a network has been used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Usage {
    pub columns: usize,
    pub rows: usize,
    pub planes: Vec<PlaneUsage>,
}

/// The planes, and the packets in them.
pub struct Network<T> {
    design: Design,
    planes: Vec<Plane>,
    packets: Slab<Packet<T>>,
    /// By a packet's number in those.
    labels: Vec<Label>,
    /// By tile, the packets that it has sent.
    sent: Vec<usize>,
    exits: Vec<Exit>,
}

/// The first cycle of a clock of `to` MHz that is not before `cycle` of a clock of `from` MHz.
#[inline]
fn cross(cycle: u64, from: u64, to: u64) -> u64 {
    if from == to {
        return cycle;
    }
    let crossed = (u128::from(cycle) * u128::from(to)).div_ceil(from.into());
    crossed.try_into().unwrap_or(u64::MAX)
}

impl<T: Copy> Network<T> {
    /// One with nothing in it.
    pub fn new(design: &Design) -> Self {
        Self {
            design: design.clone(),
            planes: design.planes.iter().map(|&plane| Plane::new(design, plane)).collect(),
            packets: Slab::new(),
            labels: Vec::new(),
            sent: vec![0; design.grid.tiles()],
            exits: Vec::new(),
        }
    }

    /// The plane that a packet would take now, and its turn among the orders.
    #[inline]
    fn way_of(&self, packet: &Packet<T>) -> (usize, usize) {
        let (turn, planes) = (self.sent[packet.from], self.planes.len());
        match self.design.split {
            Split::Rotate if planes > 1 => (turn % planes, turn / planes),
            Split::Rotate => (0, turn),
            Split::Data => (packet.has_line.into(), turn),
            Split::Class => (packet.class as usize, turn),
        }
    }

    /// Only a packet of one flit forks. A longer one would hold channels on one branch while it waits
    /// on another, which can deadlock.
    pub fn can_fork(&self, packet: &Packet<T>) -> bool {
        packet.bits <= self.planes[self.way_of(packet).0].design.flit_bits
    }

    /// Sends a packet in `cycle`, up to which the network must have been run. One that cannot fork goes
    /// to each tile apart.
    #[inline]
    pub fn send(&mut self, cycle: u64, packet: Packet<T>) {
        let ((plane, turn), orders) = (self.way_of(&packet), self.design.orders);
        let (order, design) = (orders[turn & (orders.len() - 1)], self.planes[plane].design);
        let flits = packet.bits.div_ceil(design.flit_bits) as u16;
        if flits > 1 && !packet.to.is_power_of_two() {
            return self.send_apart(cycle, packet);
        }
        self.sent[packet.from] += 1;
        let Packet { to, is_counted, .. } = packet;
        let label = Label { to, order, is_counted, work: Work::default() };
        let number = self.packets.insert(packet);
        self.labels.resize(self.labels.len().max(number + 1), label);
        self.labels[number] = label;
        let channels = design.channels[packet.class as usize][order as usize];
        let cycle = cross(cycle, self.design.core_mhz, design.mhz);
        let queued = Queued { packet: number as u32, flits, channels };
        self.planes[plane].send(cycle, packet.from, packet.class, queued);
    }

    #[inline(never)]
    fn send_apart(&mut self, cycle: u64, packet: Packet<T>) {
        members(packet.to).for_each(|tile| self.send(cycle, Packet { to: 1 << tile, ..packet }));
    }

    /// Frees a delivered packet's buffer in `cycle`. The network must have been run up to that.
    #[inline]
    pub fn release(&mut self, cycle: u64, Receipt { plane, tile, lane }: Receipt) {
        let plane = &mut self.planes[usize::from(plane)];
        plane.release(cross(cycle, self.design.core_mhz, plane.design.mhz), tile, lane);
    }

    /// The next cycle in which anything happens, if nothing more is sent or released.
    #[inline(always)]
    pub fn next(&self) -> Option<u64> {
        match &self.planes[..] {
            [only] if only.design.mhz == self.design.core_mhz => only.next(),
            _ => self.next_of_any_clock(),
        }
    }

    #[inline(never)]
    fn next_of_any_clock(&self) -> Option<u64> {
        // An edge of a plane's clock belongs to the last of the cores' cycles that has begun.
        let next = |plane: &Plane| match (plane.next()?, plane.design.mhz, self.design.core_mhz) {
            (cycle, own, cores) if own == cores => Some(cycle),
            (cycle, own, cores) => {
                (u128::from(cycle) * u128::from(cores) / u128::from(own)).try_into().ok()
            }
        };
        self.planes.iter().filter_map(next).min()
    }

    /// Runs the [next](Self::next) cycle. Every delivery that it announces is in a later one.
    #[inline]
    pub fn run(&mut self, cycle: u64, mut deliver: impl FnMut(Delivery<T>)) {
        for (index, plane) in self.planes.iter_mut().enumerate() {
            let (cores, own) = (self.design.core_mhz, plane.design.mhz);
            let end = cross(cycle + 1, cores, own);
            while let Some(cycle) = plane.next().filter(|&next| next < end) {
                plane.run(cycle, &mut self.labels, &mut self.exits);
                if plane.now == end {
                    break;
                }
            }
            for &Exit { packet, tile, lane, cycle } in &self.exits {
                let label = &mut self.labels[packet as usize];
                label.to &= !(1 << tile);
                deliver(Delivery {
                    tile: tile.into(),
                    plane: index,
                    cycle: cross(cycle, own, cores),
                    content: &self.packets[packet as usize].content,
                    receipt: Receipt { plane: index as u8, tile, lane },
                    work: (label.to == 0).then_some(label.work),
                });
                if label.to == 0 {
                    self.packets.remove(packet as usize);
                }
            }
            self.exits.clear();
        }
    }

    /// The packets that have still to reach a tile.
    pub fn packets(&self) -> usize {
        self.packets.len()
    }

    /// How many of a tile's packets have not wholly left it.
    pub fn queued(&self, tile: usize) -> usize {
        let queues = self.planes.iter().flat_map(|plane| &plane.interfaces[tile].queues);
        queues.map(|queue| queue.len()).sum()
    }

    /// The loads of its links so far.
    pub fn usage(&self) -> Usage {
        let grid = self.design.grid;
        let plane = |plane: &Plane| {
            let ports = (0..grid.tiles()).flat_map(|tile| (0..4).map(move |port| (tile, port)));
            let link = |(from, port): (usize, usize)| {
                let to = grid.neighbour(from, port)?;
                Some(LinkLoad { from, to, flits: plane.routers[from].loads[port] })
            };
            let PlaneDesign { flit_bits, mhz, .. } = plane.design;
            PlaneUsage { flit_bits, mhz, links: ports.filter_map(link).collect() }
        };
        let planes = self.planes.iter().map(plane).collect();
        Usage { columns: grid.columns, rows: grid.rows, planes }
    }

    /// Discards the loads, and the work of the packets that are on their way.
    pub fn clear(&mut self) {
        let routers = self.planes.iter_mut().flat_map(|plane| &mut plane.routers);
        routers.for_each(|router| router.loads.fill(0));
        self.labels.iter_mut().for_each(|label| label.work = Work::default());
    }
}
