//! Messages on their way: out of a controller, through the network, and into another.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use slab::Slab;

use super::{Mesh, Tiled, earlier};
use crate::address::VirtAddr;
use crate::cores_in;
use crate::memory::{Asker, Memory};
use crate::network::{Class, Packet, Receipt};
use crate::protocol::{Destination, Kind, Message, Step};
use crate::sites::Sites;

/// The line that a message is about, and who pays for it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Subject {
    pub line: u64,
    /// What caches keep it under.
    pub key: u64,
    pub asker: Asker,
    /// The access behind it, or zero. This is for reports.
    pub address: VirtAddr,
    /// The bytes of an access past the caches.
    pub bytes: u16,
}

impl Subject {
    pub fn is_named(&self, other: &Self) -> bool {
        (self.line, self.key) == (other.line, other.key)
    }
}

/// The controller of a tile that a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Cache,
    Home,
    Memory,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Letter {
    pub message: Message,
    pub subject: Subject,
    pub unit: Unit,
    /// When it left its controller.
    pub sent: u64,
}

/// A [`Letter`] in the [`Post`].
pub(super) type LetterId = u32;

/// What is due in some cycle.
#[derive(Clone, Copy, Debug)]
pub(super) enum Due {
    /// A core's first errand.
    Errand(u8),
    /// A letter enters the network.
    Departure { letter: LetterId, from: u8, to: u64 },
    /// One reaches a tile.
    Arrival { letter: LetterId, tile: u8, receipt: Option<Receipt> },
}

/// Cycles ahead for which there is a list each. What is further off waits in a heap.
const NEAR: u64 = 64;

/// The letters, and the order of what is due: by cycle, and then as it was booked.
pub(super) struct Post {
    /// Each with the tiles that it has still to reach.
    letters: Slab<(Letter, u8)>,
    /// The first cycle that has not been run.
    pub now: u64,
    near: [Vec<Due>; NEAR as usize],
    booked: u64,
    far: BinaryHeap<Reverse<(u64, u64, usize)>>,
    far_off: Slab<Due>,
    bookings: u64,
}

impl Post {
    pub fn new() -> Self {
        Self {
            letters: Slab::new(),
            now: 0,
            near: std::array::from_fn(|_| Vec::new()),
            booked: 0,
            far: BinaryHeap::new(),
            far_off: Slab::new(),
            bookings: 0,
        }
    }

    #[inline]
    pub fn letter(&self, id: LetterId) -> &Letter {
        &self.letters[id as usize].0
    }

    /// Takes out the copy that has reached a tile.
    #[inline]
    pub fn open(&mut self, id: LetterId) -> Letter {
        let (letter, copies) = &mut self.letters[id as usize];
        *copies -= 1;
        if *copies == 0 { self.letters.remove(id as usize).0 } else { *letter }
    }

    /// Books something for a cycle that has not been run, or that is being run.
    #[inline]
    pub fn book(&mut self, cycle: u64, due: Due) {
        if cycle - self.now < NEAR {
            self.near[(cycle % NEAR) as usize].push(due);
            self.booked |= 1 << (cycle % NEAR);
        } else {
            self.bookings += 1;
            self.far.push(Reverse((cycle, self.bookings, self.far_off.insert(due))));
        }
    }

    #[inline]
    pub fn next(&self) -> Option<u64> {
        let ahead = self.booked.rotate_right((self.now % NEAR) as u32);
        let near = (ahead != 0).then(|| self.now + u64::from(ahead.trailing_zeros()));
        earlier(near, self.far.peek().map(|it| it.0.0))
    }

    /// Replaces `batch`, which is empty, with what is due now. Returns whether anything is.
    #[inline]
    pub fn take(&mut self, batch: &mut Vec<Due>) -> bool {
        while let Some(&Reverse((_, _, due))) = self.far.peek().filter(|it| it.0.0 == self.now) {
            batch.push(self.far_off.remove(due));
            self.far.pop();
        }
        let day = self.now % NEAR;
        if batch.is_empty() && self.booked >> day & 1 != 0 {
            std::mem::swap(batch, &mut self.near[day as usize]);
            self.booked &= !(1 << day);
        }
        !batch.is_empty()
    }
}

impl Mesh {
    /// The tile whose directory and bank have a line.
    #[inline]
    pub(super) fn home_of(&self, line: u64) -> usize {
        (line as u32 % self.homes.len() as u32) as usize
    }

    /// Consecutive lines have different controllers, and so have those of one home.
    fn controller_of(&self, line: u64) -> usize {
        let controllers = &self.design.controllers;
        controllers[(line / self.homes.len() as u64 + line) as usize % controllers.len()]
    }

    /// Sends a message from a tile, `delay` cycles from now.
    #[inline]
    pub(super) fn send(
        &mut self,
        from: usize,
        delay: u64,
        subject: &Subject,
        (destination, message): (Destination, Message),
    ) {
        let (unit, mut tiles) = match destination {
            Destination::Caches(cores) => (Unit::Cache, cores),
            Destination::Home => (Unit::Home, 1 << self.home_of(subject.line)),
            Destination::Memory => (Unit::Memory, 1 << self.controller_of(subject.line)),
        };
        let mut sent = self.post.now + delay;
        if self.design.jitter > 0 {
            sent += self.random.draw() % (self.design.jitter + 1);
        }
        let letter = Letter { message, subject: *subject, unit, sent };
        let letter = self.post.letters.insert((letter, tiles.count_ones() as u8)) as LetterId;
        if tiles >> from & 1 != 0 {
            self.post.book(sent + 1, Due::Arrival { letter, tile: from as u8, receipt: None });
            tiles &= !(1 << from);
        }
        if tiles != 0 {
            self.post.book(sent, Due::Departure { letter, from: from as u8, to: tiles });
        }
    }

    /// The same for all that a step sends.
    #[inline]
    pub(super) fn send_all(&mut self, from: usize, delay: u64, subject: &Subject, step: &Step) {
        step.sent.iter().for_each(|&sent| self.send(from, delay, subject, sent));
    }

    #[inline]
    pub(super) fn depart(&mut self, letter: LetterId, from: usize, to: u64) {
        let Letter { message, subject, .. } = self.post.letter(letter);
        let bytes = match message.kind {
            kind if kind.has_line() => self.design.directory.unit() as u32,
            Kind::Copy | Kind::Write | Kind::Patch => subject.bytes.into(),
            _ => 0,
        };
        let packet = Packet {
            from,
            to,
            class: message.kind.class(),
            bits: self.header_bits + 8 * bytes,
            has_line: bytes > 8,
            is_counted: subject.asker.is_counted(),
            content: letter,
        };
        // A packet that forks names its tiles by a bit each.
        let forked = Packet { bits: packet.bits + self.homes.len() as u32, ..packet };
        let now = self.post.now;
        match to.is_power_of_two() {
            true => self.network.send(now, packet),
            false if self.design.multicast && self.network.can_fork(&forked) => {
                self.network.send(now, forked);
            }
            false => {
                cores_in(to)
                    .for_each(|it| self.network.send(now, Packet { to: 1 << it, ..packet }));
            }
        }
    }

    /// Runs the network's share of this cycle.
    #[inline]
    pub(super) fn move_flits(&mut self, sites: &mut Sites) {
        let Self { network, post, plane_counters, packet_latency, .. } = self;
        network.run(post.now, |delivery| {
            let letter = *delivery.content;
            let Letter { subject: Subject { asker, .. }, sent, .. } = post.letter(letter);
            if asker.is_counted() {
                packet_latency.add(delivery.cycle - sent);
            }
            if let Some(work) = delivery.work {
                for (&counter, events) in plane_counters[delivery.plane].iter().zip(work.counts()) {
                    sites.add(asker.site, counter, events.into());
                }
            }
            let (tile, receipt) = (delivery.tile as u8, Some(delivery.receipt));
            post.book(delivery.cycle, Due::Arrival { letter, tile, receipt });
        });
    }

    /// Frees the buffer of a letter that its controller has taken.
    #[inline]
    pub(super) fn release(&mut self, receipt: Option<Receipt>) {
        receipt.into_iter().for_each(|receipt| self.network.release(self.post.now, receipt));
    }
}

impl Memory {
    #[inline]
    pub(super) fn arrive_at(
        &mut self,
        mesh: &mut Mesh,
        (letter, tile): (LetterId, usize),
        receipt: Option<Receipt>,
    ) {
        let letter = mesh.post.open(letter);
        let (asker, class) = (&letter.subject.asker, letter.message.kind.class());
        let counted = [Tiled::Requests, Tiled::Forwards, Tiled::Responses][class as usize];
        self.count(asker, mesh.counters.of(counted));
        if receipt.is_none() {
            self.count(asker, mesh.counters.of(Tiled::Local));
        }
        if class == Class::Request {
            return self.knock(mesh, tile, letter, receipt);
        }
        mesh.release(receipt);
        match letter.unit {
            Unit::Cache => self.receive_in_cache(mesh, tile, &letter),
            Unit::Home => self.receive_at_home(mesh, tile, &letter),
            Unit::Memory => self.receive_in_memory(mesh, tile, &letter),
        }
    }
}
