//! Where a tile's packets enter a plane: a queue for each class, and one flit a cycle among them.

use std::collections::VecDeque;

use super::Class;
use super::router::{MOST_VCS, next_from};
use crate::cores_in as members;

/// A packet that has not wholly left.
#[derive(Clone, Copy, Debug)]
pub(super) struct Queued {
    pub packet: u32,
    pub flits: u16,
    /// The virtual channels that it may take.
    pub channels: u16,
}

/// A flit that leaves.
pub(super) struct Departure {
    pub packet: u32,
    pub vc: usize,
    pub is_last: bool,
}

pub(super) struct Interface {
    pub queues: [VecDeque<Queued>; Class::ALL.len()],
    /// The classes whose queue is not empty.
    pub classes: u8,
    /// By class, the channel that the packet at the front has begun on.
    begun: [Option<u8>; Class::ALL.len()],
    credits: [u8; MOST_VCS],
    /// The channels that have a credit, and those that a packet has begun on.
    roomy: u16,
    taken: u16,
    class_pointer: u8,
    vc_pointer: u8,
}

impl Interface {
    pub fn new(vc_flits: usize) -> Self {
        Self {
            queues: Default::default(),
            classes: 0,
            begun: [None; 3],
            credits: [vc_flits as u8; MOST_VCS],
            roomy: u16::MAX,
            taken: 0,
            class_pointer: 0,
            vc_pointer: 0,
        }
    }

    #[inline]
    pub fn push(&mut self, class: Class, packet: Queued) {
        self.queues[class as usize].push_back(packet);
        self.classes |= 1 << class as usize;
    }

    #[inline]
    pub fn take_credit(&mut self, vc: usize) {
        self.credits[vc] += 1;
        self.roomy |= 1 << vc;
    }

    /// Takes a credit that is due in so many `cycles` now, if it could not run out before then.
    #[inline]
    pub fn takes_credit_early(&mut self, vc: usize, cycles: u64) -> bool {
        let has_enough = u64::from(self.credits[vc]) >= cycles;
        self.credits[vc] += u8::from(has_enough);
        has_enough
    }

    /// The channels on which a class could send now.
    #[inline]
    fn open_to(&self, class: usize) -> u16 {
        let fresh = || self.queues[class].front().map_or(0, |it| it.channels & !self.taken);
        self.roomy & self.begun[class].map_or_else(fresh, |vc| 1 << vc)
    }

    /// This cycle's flit, if any can go.
    #[inline]
    pub fn depart(&mut self) -> Option<Departure> {
        let mut class = next_from(self.classes.into(), self.class_pointer);
        if self.open_to(class) == 0 {
            let able = members(self.classes.into()).filter(|&class| self.open_to(class) != 0);
            let able = able.fold(0, |all, class| all | 1 << class);
            class = (able != 0).then(|| next_from(able, self.class_pointer))?;
        }
        let vc = next_from(self.open_to(class).into(), self.vc_pointer);
        (self.class_pointer, self.vc_pointer) = (class as u8 + 1, vc as u8 + 1);
        self.credits[vc] -= 1;
        self.roomy &= !(u16::from(self.credits[vc] == 0) << vc);
        let front = self.queues[class].front_mut()?;
        front.flits -= 1;
        let (packet, is_last) = (front.packet, front.flits == 0);
        self.begun[class] = (!is_last).then_some(vc as u8);
        self.taken = self.taken & !(1 << vc) | u16::from(!is_last) << vc;
        if is_last {
            self.queues[class].pop_front();
            self.classes &= !(u8::from(self.queues[class].is_empty()) << class);
        }
        Some(Departure { packet, vc, is_last })
    }
}
