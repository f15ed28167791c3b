//! Synthetic traffic for the network alone: warm up, mark the packets that are made in a window, and
//! keep the load on until those have arrived.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Class, Design, Grid, Histogram, MOST_PLANES, Network, Packet, Receipt, Stall, Usage};
use crate::random::Random;
use crate::{all_cores, cores_in};

/// Synthetic packets are all of this class.
pub const CLASS: Class = Class::Request;
/// The share of `hotspot` packets that go to the hot tile, as one in so many.
const HOT_ONE_IN: u64 = 10;
/// A source that is behind by more than this share of the time so far cannot keep up.
const BEHIND: f64 = 0.02;
/// Nor does a shorter lag than this show that.
const LEAST_LAG: f64 = 200.0;

/// Where a tile sends its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Pattern {
    Uniform,
    Transpose,
    BitComplement,
    BitReverse,
    Shuffle,
    Tornado,
    Neighbour,
    Hotspot,
    Broadcast,
}

impl Pattern {
    /// Each one, with its name and what it is.
    pub const ALL: [(Self, &str, &str); 9] = [
        (Self::Uniform, "uniform", "Any tile, the sender too"),
        (Self::Transpose, "transpose", "Column and row change places"),
        (Self::BitComplement, "bit-complement", "The tile opposite, through the centre"),
        (Self::BitReverse, "bit-reverse", "The sender's number, with its bits reversed"),
        (Self::Shuffle, "shuffle", "The sender's number, rotated left by a bit"),
        (Self::Tornado, "tornado", "Just under half way round, in each dimension"),
        (Self::Neighbour, "neighbour", "One further in each dimension, wrapping round"),
        (Self::Hotspot, "hotspot", "One packet in ten to a tile at the centre, the rest uniform"),
        (Self::Broadcast, "broadcast", "Every tile"),
    ];

    /// What it needs of a grid that lacks it.
    pub fn lack(self, grid: Grid) -> Option<&'static str> {
        match self {
            Self::Transpose if grid.columns != grid.rows => Some("a square mesh"),
            Self::BitReverse | Self::Shuffle if !grid.tiles().is_power_of_two() => {
                Some("a power of two of tiles")
            }
            _ => None,
        }
    }

    /// A bit for each tile that a packet from `tile` goes to.
    pub fn destinations(self, grid: Grid, tile: usize, random: &mut Random) -> u64 {
        let (Grid { columns, rows }, tiles, (x, y)) = (grid, grid.tiles(), grid.place(tile));
        let (at, bits) = (|x: usize, y: usize| y % rows * columns + x % columns, tiles.ilog2());
        1 << match self {
            Self::Hotspot if random.draw().is_multiple_of(HOT_ONE_IN) => at(columns / 2, rows / 2),
            Self::Uniform | Self::Hotspot => (random.draw() % tiles as u64) as usize,
            Self::Transpose => at(y, x),
            Self::BitComplement => tiles - 1 - tile,
            Self::BitReverse => tile.reverse_bits().rotate_left(bits),
            Self::Shuffle => 2 * tile % tiles + 2 * tile / tiles,
            Self::Tornado => at(x + columns.div_ceil(2) - 1, y + rows.div_ceil(2) - 1),
            Self::Neighbour => at(x + 1, y + 1),
            Self::Broadcast => return all_cores(tiles),
        }
    }
}

/// What is offered to the network. Flits are those of plane 0, and cycles the cores'.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Where packets go.
    pub pattern: Pattern,
    /// Flits for each tile and cycle: above 0, and at most a packet's.
    pub rate: f64,
    /// Flits in a packet.
    pub flits: u32,
    /// Cycles before the window.
    pub warm_up: u64,
    /// Cycles in it.
    pub window: u64,
    /// For the times and the destinations.
    pub seed: u64,
}

/// What came of it.
#[derive(Clone, Debug)]
pub struct Measurement {
    /// From the making of each of the window's packets until its last flit was in a tile.
    pub latency: Histogram,
    /// Flits for each tile and cycle that were made in the window.
    pub offered_rate: f64,
    /// The same for those that arrived in it. A packet for several tiles counts once.
    pub accepted_rate: f64,
    /// Some source was falling behind, so the latency grows with the window.
    pub is_saturated: bool,
    /// By plane, the [counts](super::Work::counts) of the window's packets.
    pub counts: [[u64; 6]; MOST_PLANES],
    /// The flits that crossed each link in the window.
    pub usage: Usage,
    /// The cycles that were run, in all.
    pub cycles: u64,
    /// Why it ended early, if it did.
    pub stall: Option<Stall>,
}

/// A tile's Bernoulli process. A packet is made only once the one before has left, with the cycle in
/// which it was due, so a backlog takes no memory.
struct Source {
    random: Random,
    due: u64,
}

impl Source {
    /// The cycles that pass with no packet, if each has one with the chance `1 - e^log_miss`.
    fn gap(&mut self, log_miss: f64) -> u64 {
        let uniform = ((self.random.draw() >> 11) + 1) as f64 / (1u64 << 53) as f64;
        (libm::log(uniform) / log_miss) as u64
    }
}

struct Run {
    load: Load,
    grid: Grid,
    bits: u32,
    log_miss: f64,
    /// A packet's content is the cycle in which it was due.
    network: Network<u64>,
    sources: Vec<Source>,
    /// The sources with a packet to come, and those whose packet is due already.
    coming: BinaryHeap<Reverse<(u64, usize)>>,
    backlogged: u64,
    /// Those that have still to make a packet that is due before the window's end.
    unfinished: u64,
    made: u64,
    /// Copies of the window's packets that have not reached their tile.
    on_the_way: u64,
    /// Copies of any that reached it in the window.
    arrived: u64,
    arrivals: BinaryHeap<Reverse<u64>>,
    receipts: Vec<(u64, Receipt)>,
    latency: Histogram,
    counts: [[u64; 6]; MOST_PLANES],
}

impl Run {
    fn new(design: &Design, load: Load) -> Self {
        let (tiles, log_miss) = (design.grid.tiles(), libm::log1p(-load.rate / load.flits as f64));
        let source = |tile| Source { random: Random::new(load.seed, tile as u64), due: 0 };
        let mut run = Self {
            load,
            grid: design.grid,
            bits: load.flits * design.planes[0].flit_bits,
            log_miss,
            network: Network::new(design),
            sources: (0..tiles).map(source).collect(),
            coming: BinaryHeap::new(),
            backlogged: 0,
            unfinished: all_cores(tiles),
            made: 0,
            on_the_way: 0,
            arrived: 0,
            arrivals: BinaryHeap::new(),
            receipts: Vec::new(),
            latency: Histogram::default(),
            counts: Default::default(),
        };
        (0..tiles).for_each(|tile| run.plan_packet(tile, 0));
        run
    }

    fn window(&self) -> std::ops::Range<u64> {
        self.load.warm_up..self.load.warm_up + self.load.window
    }

    /// The load stays on for one more window at most, so that a saturated run ends.
    fn plan_packet(&mut self, tile: usize, earliest: u64) {
        let due = earliest.saturating_add(self.sources[tile].gap(self.log_miss));
        self.sources[tile].due = due;
        self.unfinished &= !(u64::from(due >= self.window().end) << tile);
        if due < self.window().end + self.load.window {
            self.coming.push(Reverse((due, tile)));
        }
    }

    fn make_packets(&mut self, now: u64, planes: usize) {
        while let Some(Reverse((_, tile))) = self.coming.peek().filter(|it| it.0.0 <= now) {
            self.backlogged |= 1 << tile;
            self.coming.pop();
        }
        for tile in cores_in(self.backlogged) {
            // Enough are queued to keep every plane busy.
            if self.network.queued(tile) > 8 * planes {
                continue;
            }
            let Source { random, due } = &mut self.sources[tile];
            let (to, due) = (self.load.pattern.destinations(self.grid, tile, random), *due);
            let (is_counted, has_line) = (self.window().contains(&due), self.load.flits > 1);
            let (class, bits) = (CLASS, self.bits);
            let packet =
                Packet { from: tile, to, class, bits, has_line, is_counted: true, content: due };
            self.network.send(now, packet);
            self.made += u64::from(is_counted);
            self.on_the_way += u64::from(is_counted) * u64::from(to.count_ones());
            self.backlogged &= !(1 << tile);
            self.plan_packet(tile, due + 1);
        }
    }

    fn move_flits(&mut self, now: u64) {
        let window = self.window();
        if self.arrivals.peek() == Some(&Reverse(now)) {
            while self.arrivals.peek() == Some(&Reverse(now)) {
                self.arrivals.pop();
            }
            for (_, receipt) in self.receipts.extract_if(.., |&mut (cycle, _)| cycle == now) {
                self.network.release(now, receipt);
            }
        }
        self.network.run(now, |delivery| {
            if self.receipts.last().is_none_or(|&(cycle, _)| cycle != delivery.cycle) {
                self.arrivals.push(Reverse(delivery.cycle));
            }
            self.receipts.push((delivery.cycle, delivery.receipt));
            self.arrived += u64::from(window.contains(&delivery.cycle));
            if window.contains(delivery.content) {
                self.latency.add(delivery.cycle - delivery.content);
                self.on_the_way -= 1;
                let counts = delivery.work.unwrap_or_default().counts();
                let sums = self.counts[delivery.plane].iter_mut();
                sums.zip(counts).for_each(|(sum, count)| *sum += u64::from(count));
            }
        });
    }

    /// The next cycle after `now` in which anything can happen.
    fn next(&self, now: u64) -> Option<u64> {
        let due = self.coming.peek().map(|it| it.0.0.max(now + 1));
        let moves = [self.network.next(), self.arrivals.peek().map(|it| it.0)];
        let has_room = |tile| self.network.queued(tile) == 0;
        let starved = cores_in(self.backlogged).any(has_room).then_some(now + 1);
        moves.into_iter().chain([due, starved]).flatten().min()
    }

    fn lag(&self, now: u64) -> u64 {
        self.sources.iter().map(|source| now.saturating_sub(source.due)).max().unwrap_or(0)
    }
}

/// Offers a load to a network of one [class](CLASS).
pub fn measure(design: &Design, load: Load) -> Measurement {
    let mut run = Run::new(design, load);
    let (end, mut now, mut lag, mut next_look) = (run.window().end, 0, None, design.patience);
    let (mut is_warm, mut usage) = (false, None);
    let is_stuck = loop {
        if now >= load.warm_up && !std::mem::replace(&mut is_warm, true) {
            run.network.clear();
        }
        if now >= end && usage.is_none() {
            usage = Some(run.network.usage());
        }
        run.make_packets(now, design.planes.len());
        run.move_flits(now);
        if now >= end {
            lag = lag.or_else(|| Some(run.lag(now)));
        }
        let is_done = run.unfinished == 0 && run.on_the_way == 0;
        match run.next(now) {
            Some(next) if !(is_done && next >= end) => now = next,
            Some(_) => break false,
            None => break run.network.packets() > 0,
        }
        if now >= next_look {
            next_look = now + design.patience;
            if run.network.held_since().is_some_and(|since| since + design.patience <= now) {
                break true;
            }
        }
    };
    if !is_warm {
        run.network.clear();
    }
    let name = |due: &u64| format!("a packet of cycle {due}");
    let tiles = design.grid.tiles() as f64;
    let copies = if load.pattern == Pattern::Broadcast { tiles } else { 1.0 };
    let rate = |packets: u64| packets as f64 * f64::from(load.flits) / tiles / load.window as f64;
    Measurement {
        offered_rate: rate(run.made),
        accepted_rate: rate(run.arrived) / copies,
        is_saturated: lag.is_some_and(|lag| lag as f64 > LEAST_LAG.max(BEHIND * end as f64)),
        usage: usage.unwrap_or_else(|| run.network.usage()),
        cycles: now.max(if is_stuck { 0 } else { end }),
        stall: is_stuck.then(|| Stall {
            cycle: now,
            waits: vec![],
            buffers: run.network.held(name),
        }),
        latency: run.latency,
        counts: run.counts,
    }
}
