//! One router's state, and its two allocators.
//!
//! Both are one iteration of iSLIP: each resource offers itself to the next asker after its pointer,
//! each asker takes the next offer after its own, and only the pointers of a match move on.
//!
//! A *lane* is one virtual channel of one port. A set of lanes is one word.

use super::grid::{Grid, LOCAL, Order, PORTS};
use crate::cores_in as members;

/// The most virtual channels that a port can have.
pub(super) const MOST_VCS: usize = 12;
/// Room for any lane's number.
pub(super) const LANES: usize = 64;
const PORT_LANES: u64 = (1 << MOST_VCS) - 1;

#[inline(always)]
pub(super) fn lane(port: usize, vc: usize) -> usize {
    port * MOST_VCS + vc
}

/// The port and the virtual channel of a lane.
#[inline(always)]
pub(super) fn parts(lane: usize) -> (usize, usize) {
    (lane / MOST_VCS, lane % MOST_VCS)
}

/// The first member of a set, which has one, from `pointer` on and round again.
#[inline(always)]
pub(super) fn next_from(set: u64, pointer: u8) -> usize {
    (set.rotate_right(pointer.into()).trailing_zeros() as usize + usize::from(pointer)) % 64
}

/// An input lane, and the packet at its front. Sets of ports have a bit for each.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(16))]
pub(super) struct Input {
    /// Its flits, as a ring. They include those still on the link.
    pub first: u8,
    pub flits: u8,
    /// The ports that the packet leaves by; none if it has not been routed.
    pub route: u8,
    /// Those that its front flit has still to take.
    pub unserved: u8,
    /// By port, the output lane that it holds.
    pub onward: [u8; PORTS],
    pointer: u8,
    /// Requests of its packet that an allocator has passed over, until they are counted.
    pub refusals: u32,
}

/// A flit's way through the crossbar.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Crossing {
    pub lane: u8,
    pub ports: u8,
}

pub(super) struct Router {
    /// By output port, the input lanes that ask for one of its channels.
    pub wants_channel: [u64; PORTS],
    /// By output port, those whose front flit could go there now, given a credit.
    pub wants_switch: [u64; PORTS],
    /// The ports for which each of those is not empty.
    pub channel_ports: u8,
    pub switch_ports: u8,
    output_pointers: [u8; PORTS],
    input_pointers: [u8; PORTS],
    lane_pointers: [u8; PORTS],
    pub neighbours: [u8; LOCAL],
    /// The output lanes that no packet holds.
    pub free: u64,
    /// By output lane, the room in the buffer beyond.
    pub credits: [u8; LANES],
    channel_pointers: [u8; LANES],
    /// By order and port, the tiles that lie that way.
    pub reach: [[u64; PORTS]; 2],
    pub inputs: [Input; LANES],
    /// By port, the flits that have left.
    pub loads: [u64; PORTS],
}

impl Router {
    pub fn new(grid: Grid, tile: usize, vc_flits: usize) -> Self {
        Self {
            wants_channel: [0; PORTS],
            wants_switch: [0; PORTS],
            channel_ports: 0,
            switch_ports: 0,
            output_pointers: [0; PORTS],
            input_pointers: [0; PORTS],
            lane_pointers: [0; PORTS],
            neighbours: std::array::from_fn(|port| grid.neighbour(tile, port).unwrap_or(0) as u8),
            free: u64::MAX,
            credits: [vc_flits as u8; LANES],
            channel_pointers: [0; LANES],
            reach: [Order::Xy, Order::Yx].map(|order| grid.reach(tile, order)),
            inputs: [Input::default(); LANES],
            loads: [0; PORTS],
        }
    }

    /// Routes the packet at the front of a lane to the tiles `to`, and asks for channels.
    #[inline]
    pub fn route(&mut self, lane: usize, to: u64, order: Order) {
        let mut route = 0;
        for (port, reach) in self.reach[order as usize].iter().enumerate() {
            let leads = reach & to != 0;
            route |= u8::from(leads) << port;
            self.wants_channel[port] |= u64::from(leads) << lane;
        }
        let input = &mut self.inputs[lane % LANES];
        (input.route, input.unserved) = (route, route);
        self.channel_ports |= route;
    }

    #[inline]
    pub fn ask_for_switch(&mut self, lane: usize, port: usize) {
        self.wants_switch[port] |= 1 << lane;
        self.switch_ports |= 1 << port;
    }

    #[inline]
    pub fn stop_asking(&mut self, lane: usize, port: usize) {
        self.wants_switch[port] &= !(1 << lane);
        self.switch_ports &= !(u8::from(self.wants_switch[port] == 0) << port);
    }

    /// Shares out the free channels of `port`. Returns the input lanes that got one. `kin` has, for
    /// each lane, those of every port that are kept for the same packets.
    #[inline(always)]
    pub fn allocate_channels(&mut self, port: usize, kin: &[u64; LANES]) -> u64 {
        let (askers, free) = (self.wants_channel[port], self.free & PORT_LANES << lane(port, 0));
        let first = askers.trailing_zeros() as usize % LANES;
        let winners = match askers.is_power_of_two() {
            true => self.accept_channel(first, port, free & kin[first]),
            false => self.allocate_contested_channels(port, free, kin),
        };
        self.wants_channel[port] &= !winners;
        self.channel_ports &= !(u8::from(askers == winners) << port);
        winners
    }

    #[inline(never)]
    fn allocate_contested_channels(&mut self, port: usize, free: u64, kin: &[u64; LANES]) -> u64 {
        let (askers, pointers, mut winners) = (self.wants_channel[port], self.channel_pointers, 0);
        for asker in members(askers) {
            let (rivals, wanted) = (askers & kin[asker], free & kin[asker]);
            let offers =
                members(wanted).filter(|&output| next_from(rivals, pointers[output]) == asker);
            let offers = offers.fold(0, |all, output| all | 1 << output);
            self.inputs[asker].refusals += u32::from(offers == 0 && wanted != 0);
            winners |= self.accept_channel(asker, port, offers);
        }
        winners
    }

    /// Returns the asker as a set, unless it has no offer.
    #[inline(always)]
    fn accept_channel(&mut self, asker: usize, port: usize, offers: u64) -> u64 {
        if offers == 0 {
            return 0;
        }
        let input = &mut self.inputs[asker];
        let output = next_from(offers, input.pointer);
        (input.onward[port], input.pointer) = (output as u8, output as u8 + 1);
        self.channel_pointers[output] = asker as u8 + 1;
        self.free &= !(1 << output);
        1 << asker
    }

    #[inline(always)]
    fn has_credit(&self, lane: usize, port: usize) -> bool {
        self.credits[usize::from(self.inputs[lane].onward[port]) % LANES] > 0
    }

    #[inline(always)]
    fn grant(&mut self, lane: usize, port: usize) {
        let from = parts(lane).0;
        self.output_pointers[port] = from as u8 + 1;
        self.input_pointers[from] = port as u8 + 1;
        self.lane_pointers[from] = lane as u8 + 1;
    }

    /// Matches input ports with output ports. A flit that forks takes all the outputs that are
    /// offered to it. Returns how many of `crossings` it has filled in.
    #[inline]
    pub fn allocate_switch(&mut self, crossings: &mut [Crossing; PORTS]) -> usize {
        let port = self.switch_ports.trailing_zeros() as usize;
        if !(self.switch_ports.is_power_of_two() && self.wants_switch[port].is_power_of_two()) {
            return self.allocate_contested_switch(crossings);
        }
        let lane = self.wants_switch[port].trailing_zeros() as usize;
        if !self.has_credit(lane, port) {
            return 0;
        }
        self.grant(lane, port);
        crossings[0] = Crossing { lane: lane as u8, ports: self.switch_ports };
        1
    }

    fn allocate_contested_switch(&mut self, crossings: &mut [Crossing; PORTS]) -> usize {
        let (mut askers, mut offers) = ([0; PORTS], [0u64; PORTS]);
        let (mut refused, mut offered) = (0, 0);
        for port in members(self.switch_ports.into()) {
            let mut inputs = 0;
            for lane in members(self.wants_switch[port]) {
                let may_go = u64::from(self.has_credit(lane, port));
                askers[port] |= may_go << lane;
                inputs |= may_go << parts(lane).0;
            }
            refused |= askers[port];
            if inputs != 0 {
                let from = next_from(inputs, self.output_pointers[port]);
                offers[from] |= 1 << port;
                offered |= 1 << from;
            }
        }
        for (from, crossing) in members(offered).zip(crossings) {
            let port = next_from(offers[from], self.input_pointers[from]);
            let lanes = askers[port] & PORT_LANES << lane(from, 0);
            let lane = next_from(lanes, self.lane_pointers[from]);
            *crossing = Crossing { lane: lane as u8, ports: 0 };
            for port in members(offers[from]).filter(|&port| askers[port] >> lane & 1 != 0) {
                self.grant(lane, port);
                crossing.ports |= 1 << port;
            }
            refused &= !(1 << lane);
        }
        members(refused).for_each(|lane| self.inputs[lane].refusals += 1);
        offered.count_ones() as usize
    }
}
