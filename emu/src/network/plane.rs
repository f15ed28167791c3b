//! One mesh of routers and links, on its own clock. It moves flits, and knows packets only by number.
//!
//! A flit is put into its next buffer as soon as it has won the switch, with the cycle of its
//! arrival. An allocator is run only in a cycle in which it could grant something.

use super::calendar::{Calendar, Spot};
use super::design::{Design, Pipeline, PlaneDesign};
use super::grid::{LOCAL, Order, PORTS, facing};
use super::interface::{Departure, Interface, Queued};
use super::router::{Crossing, LANES, MOST_VCS, Router, lane, parts};
use super::{Class, Work};
use crate::cores_in as members;

/// The port that an interface's credits are booked under.
const INTERFACE: usize = PORTS;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flit {
    /// The tiles that this copy is for.
    pub to: u64,
    pub arrival: u64,
    pub packet: u32,
    pub order: Order,
    pub is_last: bool,
}

/// What the routers know of a packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Label {
    /// The tiles that it has still to reach.
    pub to: u64,
    pub order: Order,
    /// Whether it adds to the loads of the links.
    pub is_counted: bool,
    pub work: Work,
}

/// A packet whose last flit is on its way out of a router and into a tile.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exit {
    pub packet: u32,
    pub tile: u8,
    pub lane: u8,
    pub cycle: u64,
}

/// The flits of every input lane, each lane's in a ring.
pub(super) struct Buffers {
    flits: Vec<Flit>,
    /// Where each lane's ring begins among a router's places, and how many those are.
    starts: [u32; LANES],
    stride: usize,
    /// One less than the places in a ring, which are a power of two.
    wrap: u8,
}

impl Buffers {
    fn new(design: &Design) -> Self {
        let ring = design.vc_flits.next_power_of_two();
        let start = |lane| ((parts(lane).0 * design.vcs + parts(lane).1) * ring) as u32;
        let stride = PORTS * design.vcs * ring;
        let flits = vec![Flit::default(); design.grid.tiles() * stride];
        Self { flits, starts: std::array::from_fn(start), stride, wrap: ring as u8 - 1 }
    }

    #[inline(always)]
    fn place(&self, tile: usize, lane: usize, index: u8) -> usize {
        tile * self.stride + self.starts[lane % LANES] as usize + usize::from(index & self.wrap)
    }

    #[inline(always)]
    fn get(&self, tile: usize, lane: usize, index: u8) -> &Flit {
        &self.flits[self.place(tile, lane, index)]
    }
}

pub(super) struct Plane {
    pub design: PlaneDesign,
    pipeline: Pipeline,
    /// The first cycle that has not been run.
    pub now: u64,
    pub routers: Vec<Router>,
    pub interfaces: Vec<Interface>,
    /// The tiles whose interface, and whose allocators of channels and of the switch, have work in
    /// that cycle.
    sending: u64,
    allocating: u64,
    switching: u64,
    calendar: Calendar,
    buffers: Buffers,
    kin: [u64; LANES],
}

impl Plane {
    pub fn new(network: &Design, design: PlaneDesign) -> Self {
        let tiles = network.grid.tiles();
        let kin = |of: usize| {
            let has_it = |group: &&u16| *group >> parts(of).1 & 1 != 0;
            let group =
                u64::from(design.channels.iter().flatten().find(has_it).map_or(0, |&it| it));
            (0..PORTS).fold(0, |lanes, port| lanes | group << lane(port, 0))
        };
        Self {
            design,
            pipeline: network.pipeline,
            now: 0,
            routers: (0..tiles).map(|it| Router::new(network.grid, it, network.vc_flits)).collect(),
            interfaces: (0..tiles).map(|_| Interface::new(network.vc_flits)).collect(),
            sending: 0,
            allocating: 0,
            switching: 0,
            calendar: Calendar::new(),
            buffers: Buffers::new(network),
            kin: std::array::from_fn(kin),
        }
    }

    /// The next cycle in which anything happens.
    #[inline]
    pub fn next(&self) -> Option<u64> {
        match self.sending | self.allocating | self.switching {
            0 => self.calendar.next(self.now),
            _ => Some(self.now),
        }
    }

    /// Queues a packet in `cycle`. Nothing may be left to happen before that.
    #[inline]
    pub fn send(&mut self, cycle: u64, tile: usize, class: Class, packet: Queued) {
        self.now = self.now.max(cycle);
        self.interfaces[tile].push(class, packet);
        self.sending |= 1 << tile;
    }

    /// Frees the buffer that a packet's last flit has in its tile. Nothing may be left to happen
    /// before `cycle`.
    #[inline]
    pub fn release(&mut self, cycle: u64, tile: u8, lane: u8) {
        self.now = self.now.max(cycle);
        self.credit(tile.into(), lane.into(), self.pipeline.credit);
    }

    /// Sends a credit to an output lane, which it reaches in so many `cycles`. A lane that has enough
    /// for a flit in each of those cannot tell if it comes at once.
    #[inline(always)]
    fn credit(&mut self, tile: usize, lane: usize, cycles: u64) {
        let credits = &mut self.routers[tile].credits[lane % LANES];
        match u64::from(*credits) >= cycles {
            true => *credits += 1,
            false => self.calendar.book(self.now + cycles).credits.push(Spot::new(tile, lane, 0)),
        }
    }

    /// The flit at the front of an input lane that has one.
    #[inline(always)]
    pub fn front(&self, tile: usize, lane: usize) -> Flit {
        *self.buffers.get(tile, lane, self.routers[tile].inputs[lane % LANES].first)
    }

    /// Runs `cycle`, which is the [next](Self::next).
    #[inline]
    pub fn run(&mut self, cycle: u64, labels: &mut [Label], exits: &mut Vec<Exit>) {
        self.now = cycle;
        self.take_events();
        for tile in members(std::mem::take(&mut self.sending)) {
            if let Some(Departure { packet, vc, is_last }) = self.interfaces[tile].depart() {
                let Label { to, order, work, .. } = &mut labels[packet as usize];
                work.flits += 1;
                work.buffer_writes += 1;
                let arrival = cycle + 1 + self.pipeline.link;
                self.put(
                    tile,
                    lane(LOCAL, vc),
                    Flit { to: *to, arrival, packet, order: *order, is_last },
                );
                self.sending |= u64::from(self.interfaces[tile].classes != 0) << tile;
            }
        }
        members(std::mem::take(&mut self.allocating)).for_each(|tile| self.allocate_channels(tile));
        for tile in members(std::mem::take(&mut self.switching)) {
            let mut crossings = [Crossing::default(); PORTS];
            let count = self.routers[tile].allocate_switch(&mut crossings);
            crossings[..count]
                .iter()
                .for_each(|&crossing| self.cross(tile, crossing, labels, exits));
            let router = &self.routers[tile];
            self.switching |= u64::from(count > 0 && router.switch_ports != 0) << tile;
            self.allocating |= u64::from(count > 0 && router.channel_ports != 0) << tile;
        }
        self.now = cycle + 1;
    }

    #[inline(always)]
    fn take_events(&mut self) {
        let day = self.calendar.take(self.now);
        for &Spot { tile, lane, port } in &day.credits {
            if usize::from(port) == INTERFACE {
                let interface = &mut self.interfaces[usize::from(tile)];
                interface.take_credit(lane.into());
                self.sending |= u64::from(interface.classes != 0) << tile;
            } else {
                let router = &mut self.routers[usize::from(tile)];
                router.credits[usize::from(lane) % LANES] += 1;
                self.switching |= u64::from(router.switch_ports != 0) << tile;
            }
        }
        for &Spot { tile, lane, .. } in &day.routed {
            let (router, lane) = (&mut self.routers[usize::from(tile)], usize::from(lane) % LANES);
            let head = self.buffers.get(tile.into(), lane, router.inputs[lane].first);
            router.route(lane, head.to, head.order);
            self.allocating |= 1 << tile;
        }
        for &Spot { tile, lane, port } in &day.ready {
            self.routers[usize::from(tile)].ask_for_switch(lane.into(), port.into());
            self.switching |= 1 << tile;
        }
        day.credits.clear();
        day.routed.clear();
        day.ready.clear();
    }

    /// Adds a flit to an input lane, for which its sender had a credit.
    #[inline(always)]
    fn put(&mut self, tile: usize, lane: usize, flit: Flit) {
        let input = &mut self.routers[tile].inputs[lane % LANES];
        let (index, route) = (input.first.wrapping_add(input.flits), input.route);
        input.flits += 1;
        if input.flits == 1 {
            self.come_to_front(tile, lane, route, flit.arrival);
        }
        let place = self.buffers.place(tile, lane, index);
        self.buffers.flits[place] = flit;
    }

    /// Books the first stage of a flit that is at the front of its lane from `cycle` on.
    #[inline(always)]
    fn come_to_front(&mut self, tile: usize, lane: usize, route: u8, cycle: u64) {
        let spot = Spot::new(tile, lane, route.trailing_zeros() as usize);
        match route {
            0 => self.calendar.book(cycle + self.pipeline.route).routed.push(spot),
            _ => self.calendar.book(cycle).ready.push(spot),
        }
    }

    #[inline(always)]
    fn allocate_channels(&mut self, tile: usize) {
        let (router, mut has_granted) = (&mut self.routers[tile], false);
        for port in members(router.channel_ports.into()) {
            for lane in members(router.allocate_channels(port, &self.kin)) {
                has_granted = true;
                if self.pipeline.channel == 0 {
                    router.ask_for_switch(lane, port);
                    self.switching |= 1 << tile;
                } else {
                    let day = self.calendar.book(self.now + self.pipeline.channel);
                    day.ready.push(Spot::new(tile, lane, port));
                }
            }
        }
        self.allocating |= u64::from(has_granted && router.channel_ports != 0) << tile;
    }

    /// Takes the front flit of an input lane through the crossbar.
    #[inline(always)]
    fn cross(
        &mut self,
        tile: usize,
        crossing: Crossing,
        labels: &mut [Label],
        exits: &mut Vec<Exit>,
    ) {
        let from = usize::from(crossing.lane) % LANES;
        let input = &mut self.routers[tile].inputs[from];
        let flit = *self.buffers.get(tile, from, input.first);
        let label = &mut labels[flit.packet as usize];
        label.work.buffer_reads += 1;
        label.work.arbitrations += 1 + std::mem::take(&mut input.refusals);
        input.unserved &= !crossing.ports;
        let is_done = input.unserved == 0;
        for port in members(crossing.ports.into()) {
            self.leave(tile, (from, port), flit, label, exits);
        }
        if is_done {
            self.pop(tile, from, flit.is_last);
        }
    }

    /// Sends a copy of it out of a port.
    #[inline(always)]
    fn leave(
        &mut self,
        tile: usize,
        (from, port): (usize, usize),
        flit: Flit,
        label: &mut Label,
        exits: &mut Vec<Exit>,
    ) {
        let router = &mut self.routers[tile];
        let output = usize::from(router.inputs[from].onward[port]) % LANES;
        router.credits[output] -= 1;
        router.free |= u64::from(flit.is_last) << output;
        router.stop_asking(from, port);
        router.loads[port] += u64::from(label.is_counted);
        label.work.crossbars += 1;
        // The request that won the channel is counted as the packet gives that up.
        label.work.arbitrations += u32::from(flit.is_last);
        let arrival = self.now + self.pipeline.onward;
        if port != LOCAL {
            label.work.links += 1;
            label.work.buffer_writes += 1;
            let to = flit.to & router.reach[flit.order as usize][port];
            let (next, input) = (router.neighbours[port], across(output, port));
            self.put(next.into(), input, Flit { to, arrival, ..flit });
        } else if flit.is_last {
            exits.push(Exit {
                packet: flit.packet,
                tile: tile as u8,
                lane: output as u8,
                cycle: arrival,
            });
        } else {
            let day = self.calendar.book(arrival + self.pipeline.credit);
            day.credits.push(Spot::new(tile, output, 0));
        }
    }

    /// Takes away the front flit of an input lane, which has gone everywhere that it had to.
    #[inline(always)]
    fn pop(&mut self, tile: usize, from: usize, is_last: bool) {
        let (router, (port, vc), cycles) =
            (&mut self.routers[tile], parts(from), self.pipeline.credit);
        let input = &mut router.inputs[from];
        (input.first, input.flits) = (input.first.wrapping_add(1), input.flits - 1);
        input.route *= u8::from(!is_last);
        input.unserved = input.route;
        let (first, flits, route) = (input.first, input.flits, input.route);
        let sender = router.neighbours[port % LOCAL];
        if flits > 0 {
            match self.buffers.get(tile, from, first).arrival.max(self.now + 1) {
                cycle if cycle == self.now + 1 && route != 0 => {
                    router.ask_for_switch(from, route.trailing_zeros() as usize);
                }
                cycle => self.come_to_front(tile, from, route, cycle),
            }
        }
        if port != LOCAL {
            self.credit(sender.into(), across(from, port), cycles);
        } else if !self.interfaces[tile].takes_credit_early(vc, cycles) {
            self.calendar.book(self.now + cycles).credits.push(Spot::new(tile, vc, INTERFACE));
        }
    }
}

/// The lane at the other end of the link from one of `port`.
#[inline(always)]
fn across(lane: usize, port: usize) -> usize {
    lane - port * MOST_VCS + facing(port) * MOST_VCS
}
