//! A tile's home: its part of the directory, its bank of the L2, and the requests that wait there.
//! The protocol's table decides; this file finds room for what it decides, and counts.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::post::{Letter, Subject};
use super::{Design, Mesh, Tiled};
use crate::address::VirtAddr;
use crate::cache::{self, Cache, Sets};
use crate::checker::Copy;
use crate::config::Config;
use crate::counters::Hardware::*;
use crate::memory::Memory;
use crate::network::Receipt;
use crate::protocol::home::{Action, Data, Entry, Event, Line, State};
use crate::protocol::{Kind, Message, Step, Version};
use crate::random::Random;

/// A slot of the directory.
#[derive(Clone, Copy, Debug, Default)]
struct Listing {
    entry: Entry,
    /// What every cache that is listed keeps the line under.
    key: u64,
    last_use: u64,
}

/// A line that is in a transient state, or whose data has no place in the bank.
#[derive(Clone, Copy, Debug)]
pub(super) struct Open {
    pub state: State,
    owed: u8,
    buffer: Option<Data>,
    /// Who pays for spilling the buffer.
    pub subject: Subject,
}

pub(super) struct Home {
    /// Both arrays know a line by its number among this home's.
    directory: Sets,
    listings: Vec<Listing>,
    bank: Option<Cache>,
    versions: Vec<Version>,
    pub open: FxHashMap<u64, Open>,
    /// The lines that have come to have a buffer, and may be rid of it.
    buffered: Vec<u64>,
    /// The requests in its queue, oldest first, and those that the queue had no room for.
    pub waiting: VecDeque<Letter>,
    pub at_door: VecDeque<(Letter, Option<Receipt>)>,
    /// It takes one message a cycle.
    free_at: u64,
    tick: u64,
}

/// A line, and where its parts are kept.
#[derive(Clone, Copy)]
struct Found {
    line: Line,
    number: u64,
    listing: Option<usize>,
    in_bank: Option<usize>,
}

impl Home {
    pub fn new(config: &Config, design: &Design, random: Random) -> Self {
        let has_bank = !config.private_l2;
        Self {
            directory: Sets::new(design.directory, random.clone()),
            listings: vec![Listing::default(); design.directory.entries()],
            bank: has_bank.then(|| Cache::new(config.l2, random)),
            versions: vec![0; if has_bank { config.l2.entries() } else { 0 }],
            open: FxHashMap::default(),
            buffered: Vec::new(),
            waiting: VecDeque::new(),
            at_door: VecDeque::new(),
            free_at: 0,
            tick: 0,
        }
    }

    /// The bank is searched only if the `message` brings data, or may need the home's.
    #[inline]
    fn find(&self, line: u64, tiles: usize, message: Option<Kind>) -> Found {
        let number = u64::from(line as u32 / tiles as u32);
        let (listing, open) = (self.directory.find(number), self.open.get(&line));
        let entry = listing.map_or(Entry::default(), |slot| self.listings[slot].entry);
        let uses_data = |kind: Kind| match kind {
            Kind::GetS | Kind::GetM | Kind::Upgrade | Kind::Read => entry.owner == 0,
            _ => kind.has_line() || matches!(kind, Kind::Write | Kind::Patch),
        };
        let bank = self.bank.as_ref().filter(|_| message.is_some_and(uses_data));
        let banked = bank.and_then(|bank| Some((bank, bank.find(number)?)));
        let data = banked.map(|(bank, slot)| Data {
            version: self.versions[slot],
            is_dirty: bank.state(slot).is_dirty(),
        });
        let line = Line {
            state: open.map(|it| it.state).filter(|it| !it.is_stable()).unwrap_or(entry.state()),
            entry,
            owed: open.map_or(0, |it| it.owed),
            data: data.or(open.and_then(|it| it.buffer)),
        };
        Found { line, number, listing, in_bank: banked.map(|(_, slot)| slot) }
    }

    fn state_of(&self, line: u64) -> State {
        self.open.get(&line).map_or(State::I, |open| open.state)
    }

    /// Keeps data that has no place in the bank.
    fn buffer(&mut self, subject: Subject, data: Data) {
        let fresh = Open { state: State::I, owed: 0, buffer: None, subject };
        let open = self.open.entry(subject.line).or_insert(fresh);
        open.subject.asker = subject.asker;
        if open.buffer.replace(data).is_none() {
            self.buffered.push(subject.line);
        }
    }
}

impl Memory {
    /// A request has come to its home.
    pub(super) fn knock(
        &mut self,
        mesh: &mut Mesh,
        tile: usize,
        letter: Letter,
        receipt: Option<Receipt>,
    ) {
        let home = &mut mesh.homes[tile];
        if home.waiting.len() >= mesh.design.home_queue {
            return home.at_door.push_back((letter, receipt));
        }
        self.admit_request(mesh, tile, &letter, receipt);
        self.empty_buffers(mesh, tile);
    }

    fn admit_request(
        &mut self,
        mesh: &mut Mesh,
        tile: usize,
        letter: &Letter,
        receipt: Option<Receipt>,
    ) {
        mesh.release(receipt);
        if !self.serve(mesh, tile, letter) {
            self.count(&letter.subject.asker, mesh.counters.of(Tiled::Queued));
            mesh.homes[tile].waiting.push_back(*letter);
        }
    }

    /// A response has come to it.
    pub(super) fn receive_at_home(&mut self, mesh: &mut Mesh, tile: usize, letter: &Letter) {
        let found =
            mesh.homes[tile].find(letter.subject.line, mesh.homes.len(), Some(letter.message.kind));
        if !self.fire_at_home(mesh, tile, found, &letter.subject, Ok(letter.message)).is_stable() {
            return;
        }
        for _ in 0..mesh.homes[tile].waiting.len() {
            let Some(waiter) = mesh.homes[tile].waiting.pop_front() else { break };
            if !self.serve(mesh, tile, &waiter) {
                mesh.homes[tile].waiting.push_back(waiter);
            }
        }
        while mesh.homes[tile].waiting.len() < mesh.design.home_queue
            && let Some((letter, receipt)) = mesh.homes[tile].at_door.pop_front()
        {
            self.admit_request(mesh, tile, &letter, receipt);
        }
        self.empty_buffers(mesh, tile);
    }

    /// Offers a request to the table. Returns whether it has been served.
    fn serve(&mut self, mesh: &mut Mesh, tile: usize, letter: &Letter) -> bool {
        let (Letter { message, subject, .. }, home) = (letter, &mesh.homes[tile]);
        let mut found = home.find(subject.line, mesh.homes.len(), Some(message.kind));
        let is_get = matches!(message.kind, Kind::GetS | Kind::GetM | Kind::Upgrade);
        let key = found.listing.map_or(subject.key, |slot| home.listings[slot].key);
        let mut subject = Subject { key, ..*subject };
        if found.line.state.is_stable() && key != letter.subject.key {
            // A line is cached under one name at a time.
            if is_get {
                self.recall(mesh, tile, &subject);
                return false;
            } else if matches!(message.kind, Kind::PutS | Kind::PutE | Kind::PutM) {
                subject.key = letter.subject.key;
                (found.listing, found.line.entry, found.line.state) =
                    (None, Entry::default(), State::I);
            }
        } else if is_get && found.line.state == State::I && !self.make_room(mesh, tile, &subject) {
            return false;
        }
        self.fire_at_home(mesh, tile, found, &subject, Ok(*message));
        !mesh.step.did(Action::Wait)
    }

    /// Returns whether the directory has a slot for a line. If not, one is being freed.
    fn make_room(&mut self, mesh: &mut Mesh, tile: usize, subject: &Subject) -> bool {
        let (home, tiles) = (&mesh.homes[tile], mesh.homes.len() as u64);
        let slots = home.directory.slots(subject.line / tiles);
        if slots.clone().any(|slot| home.directory.key(slot).is_none()) {
            return true;
        }
        let line = |slot| home.directory.key(slot).unwrap_or_default() * tiles + tile as u64;
        let state = |&slot: &usize| home.state_of(line(slot));
        if slots.clone().all(|slot| state(&slot) != State::Recalling) {
            let victims = slots.filter(|slot| state(slot).is_stable());
            if let Some(slot) = victims.min_by_key(|&slot| home.listings[slot].last_use) {
                let victim = Subject { line: line(slot), key: home.listings[slot].key, ..*subject };
                self.recall(mesh, tile, &victim);
            }
        }
        false
    }

    fn recall(&mut self, mesh: &mut Mesh, tile: usize, victim: &Subject) {
        self.count(&victim.asker, mesh.counters.of(Tiled::Recalls));
        let found = mesh.homes[tile].find(victim.line, mesh.homes.len(), None);
        self.fire_at_home(mesh, tile, found, victim, Err(Event::Evict));
    }

    /// Drops or spills the data of each line that is outside the bank, and that no one waits for.
    fn empty_buffers(&mut self, mesh: &mut Mesh, tile: usize) {
        let mut index = 0;
        while let Some(&line) = mesh.homes[tile].buffered.get(index) {
            let home = &mut mesh.homes[tile];
            let open = home.open.get(&line).copied();
            let Some((data, Open { state, subject, .. })) = open.and_then(|it| it.buffer.zip(open))
            else {
                home.buffered.swap_remove(index);
                continue;
            };
            if !state.is_stable() || home.waiting.iter().any(|it| it.subject.line == line) {
                index += 1;
                continue;
            }
            home.buffered.swap_remove(index);
            if data.is_dirty {
                let found = mesh.homes[tile].find(line, mesh.homes.len(), None);
                self.fire_at_home(mesh, tile, found, &subject, Err(Event::Spill));
            } else {
                home.open.remove(&line);
            }
        }
    }

    /// Runs the table on a message or on another event, and leaves what it did in `mesh.step`.
    /// Returns the line's new state.
    fn fire_at_home(
        &mut self,
        mesh: &mut Mesh,
        tile: usize,
        found: Found,
        subject: &Subject,
        cause: Result<Message, Event>,
    ) -> State {
        let (mut step, mut line) = (std::mem::take(&mut mesh.step), found.line);
        let (table, asker) = (&mesh.protocol.home, &subject.asker);
        step.clear();
        let outcome = match cause {
            Ok(message) => line.receive(table, message, &mut step),
            Err(event) => line.take(table, asker.core as u8, event, &mut step),
        };
        if let Err(undefined) = outcome {
            self.report_undefined(subject, format!("at home {tile}"), undefined);
        } else if line != found.line || !step.sent.is_empty() {
            if step.did(Action::Overwrite) {
                self.overwrite_at_home(subject, found.line.data, &mut line);
            }
            let reads_bank = self.count_at_home(mesh, subject, found, &step);
            self.keep_at_home(mesh, tile, subject, found, line);
            if let (Some(slot), Home { bank: Some(bank), tick, .. }) =
                (found.in_bank.filter(|_| reads_bank), &mut mesh.homes[tile])
            {
                bank.touch(slot, *tick);
            }
            let home = &mut mesh.homes[tile];
            home.free_at = home.free_at.max(mesh.post.now) + 1;
            let start = home.free_at - 1 - mesh.post.now;
            for &(to, message) in &step.sent {
                let has_data = message.kind.has_line() || message.kind == Kind::Copy;
                let bank = if has_data && reads_bank { self.config.latency.l2.0 } else { 0 };
                self.judge_copy(subject, message);
                mesh.send(
                    tile,
                    start + bank.max(mesh.design.directory_cycles),
                    subject,
                    (to, message),
                );
            }
        }
        mesh.step = step;
        line.state
    }

    /// The kernel's write makes a new version, which a part of a line makes out of the old one.
    fn overwrite_at_home(&mut self, subject: &Subject, old: Option<Data>, line: &mut Line) {
        if u64::from(subject.bytes) < self.config.l1d.unit() {
            let base = Copy::new(subject.line, old.map_or(0, |data| data.version));
            let finding = self.versions.judge_data(subject.line, base, 0);
            self.accept(&subject.asker, VirtAddr(0), finding);
        }
        line.data = Some(Data { version: self.renew(subject.line).version(), is_dirty: true });
    }

    /// Returns whether the step reads data that is in the bank. The counters of fetches, walks and
    /// the kernel pay for their own data.
    fn count_at_home(&mut self, mesh: &Mesh, subject: &Subject, found: Found, step: &Step) -> bool {
        use Action::*;
        let (asker, did) =
            (&subject.asker, |actions: &[Action]| actions.iter().any(|&it| step.did(it)));
        // An open line has its entry at hand.
        if found.line.state.is_stable() && !step.did(WriteMemory) {
            self.count(asker, mesh.counters.of(Tiled::Lookups));
        }
        if did(&[ForwardGetS, ForwardGetM, ForwardRead]) {
            self.count(asker, mesh.counters.of(Tiled::FromCaches));
        }
        if self.config.private_l2 {
            return false;
        }
        let supplies = did(&[SendDataS, SendDataE, SendDataM]);
        if supplies || did(&[SendCopy, KeepDirty, Overwrite]) {
            self.count(asker, L2Accesses);
        }
        if supplies {
            self.count(asker, L2Reads);
        } else if step.did(KeepDirty) {
            self.count(asker, L2Writes);
        }
        supplies || step.did(SendCopy)
    }

    /// Puts a line's new state where it belongs.
    fn keep_at_home(
        &mut self,
        mesh: &mut Mesh,
        tile: usize,
        subject: &Subject,
        found: Found,
        line: Line,
    ) {
        let (tiles, counters, asker) = (mesh.homes.len() as u64, mesh.counters, &subject.asker);
        let home = &mut mesh.homes[tile];
        home.tick += 1;
        let is_listed = line.state == State::Busy || line.entry != Entry::default();
        let slot = found.listing.or_else(|| {
            let slot = is_listed.then(|| home.directory.victim(found.number, |_| 0))?;
            home.directory.fill(slot, found.number);
            home.listings[slot].key = subject.key;
            self.count(asker, counters.of(Tiled::Fills));
            Some(slot)
        });
        if let Some(slot) = slot {
            (home.listings[slot].entry, home.listings[slot].last_use) = (line.entry, home.tick);
            if !is_listed {
                home.directory.empty(slot);
            }
            if line.entry != found.line.entry {
                self.count(asker, counters.of(Tiled::Updates));
            }
        }
        let mut buffer = line.data.filter(|_| found.in_bank.is_none());
        if let (Some(bank), Some(data)) = (&mut home.bank, line.data)
            && line.data != found.line.data
        {
            let slot = found.in_bank.unwrap_or_else(|| bank.victim(found.number));
            let victim = bank.dirty_key(slot).filter(|_| found.in_bank.is_none());
            let state =
                if data.is_dirty { cache::State::Modified } else { cache::State::Exclusive };
            if found.in_bank.is_none() {
                self.count(asker, L2Misses);
                bank.fill(slot, found.number, state);
            }
            bank.set_state(slot, state);
            bank.touch(slot, home.tick);
            let version = std::mem::replace(&mut home.versions[slot], data.version);
            if let Some(number) = victim {
                let line = number * tiles + tile as u64;
                home.buffer(
                    Subject { line, key: line, ..*subject },
                    Data { version, is_dirty: true },
                );
            }
            buffer = None;
        }
        if line.state.is_stable() && buffer.is_none() {
            home.open.remove(&subject.line);
            return;
        }
        let open = Open { state: line.state, owed: line.owed, buffer, subject: *subject };
        let before = home.open.insert(subject.line, open);
        if buffer.is_some() && before.is_none_or(|before| before.buffer.is_none()) {
            home.buffered.push(subject.line);
        }
    }
}
