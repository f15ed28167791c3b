//! Every state that the protocol's tables can reach with one line, in a network that keeps no order.
//!
//! Each core may load, store or evict whenever its line is stable. One access past the caches may be
//! out as well, and the home may give up its entry or its data at any time. A version is 1 if it is
//! the newest, and 0 if not. Cores are alike, so they are sorted after each move; a failure's story
//! has each move under the numbers of its own moment.

use std::collections::{BTreeSet, VecDeque};

use frugal_emu::cores_in;
use frugal_emu::protocol::{
    Destination, FAULTS, Kind, Message, Numbered, Protocol, Step, Table, cache, home,
};
use rustc_hash::FxHashMap;

const CORES: usize = 3;
/// The requester of accesses past the caches, and of what the home does by itself.
const OUTSIDER: u8 = CORES as u8;
const HOME: u8 = OUTSIDER + 1;
const MEMORY: u8 = HOME + 1;
const NEWEST: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    caches: [cache::Line; CORES],
    home: home::Line,
    memory: u32,
    is_passing: bool,
    /// Each with its receiver, sorted.
    messages: Vec<(u8, Message)>,
}

#[derive(Clone, Copy, Debug)]
enum Move {
    Core(u8, cache::Event),
    Pass(Kind),
    Home(home::Event),
    DropCleanData,
    Deliver(u8, Message),
}

/// The cells of each table that have been used.
#[derive(Default)]
struct Coverage {
    cache: BTreeSet<usize>,
    home: BTreeSet<usize>,
}

impl World {
    fn is_quiet(&self) -> bool {
        let is_stable = |line: &cache::Line| line.state <= cache::State::M;
        self.messages.is_empty()
            && !self.is_passing
            && self.home.state.is_stable()
            && self.caches.iter().all(is_stable)
    }

    fn moves(&self) -> Vec<Move> {
        use cache::{Event::*, State};
        let mut moves: Vec<_> =
            self.messages.iter().map(|&(to, it)| Move::Deliver(to, it)).collect();
        for (core, line) in (0..).zip(&self.caches).filter(|(_, line)| line.state <= State::M) {
            let events =
                &[Load, Store, Replace, Drop][..if line.state == State::I { 2 } else { 4 }];
            moves.extend(events.iter().map(|&event| Move::Core(core, event)));
        }
        if !self.is_passing {
            moves.extend([Kind::Read, Kind::Write, Kind::Patch].map(Move::Pass));
        }
        if matches!(self.home.state, home::State::S | home::State::O) {
            moves.push(Move::Home(home::Event::Evict));
        }
        match self.home.data {
            Some(data) if !data.is_dirty => moves.push(Move::DropCleanData),
            Some(_) if self.home.state.is_stable() => moves.push(Move::Home(home::Event::Spill)),
            _ => {}
        }
        moves
    }

    /// A store has made every version old. Its caller renews the one that it wrote.
    fn outdate(&mut self) {
        self.caches.iter_mut().for_each(|line| line.version = 0);
        self.home.data.iter_mut().for_each(|data| data.version = 0);
        self.messages.iter_mut().for_each(|(_, message)| message.version = 0);
        self.memory = 0;
    }

    fn after(&self, protocol: &Protocol, next: Move, used: &mut Coverage) -> Result<Self, String> {
        let (mut world, mut step) = (self.clone(), Step::default());
        if let Move::Deliver(to, message) = next {
            world.messages.remove(world.messages.binary_search(&(to, message)).unwrap());
        }
        match next {
            Move::Core(core, _) | Move::Deliver(core @ ..OUTSIDER, _) => {
                world.move_cache(protocol, core, next, &mut step)?;
                used.cache.extend(&step.cells);
            }
            Move::Home(_) | Move::Deliver(HOME, _) => {
                world.move_home(protocol, next, &mut step)?;
                used.home.extend(&step.cells);
            }
            Move::Pass(kind) => {
                world.is_passing = true;
                step.sent.push((Destination::Home, Message::new(kind, OUTSIDER)));
            }
            Move::DropCleanData => world.home.data = None,
            Move::Deliver(OUTSIDER, Message { kind: Kind::Copy | Kind::WriteAck, .. }) => {
                world.is_passing = false;
            }
            Move::Deliver(MEMORY, Message { kind: Kind::MemWrite, version, .. }) => {
                world.memory = version;
                step.sent.push((Destination::Home, Message::new(Kind::MemAck, OUTSIDER)));
            }
            Move::Deliver(MEMORY, _) => {
                let data =
                    Message { version: self.memory, ..Message::new(Kind::MemData, OUTSIDER) };
                step.sent.push((Destination::Home, data));
            }
            Move::Deliver(..) => return Err("a message went astray".to_owned()),
        }
        step.sent.iter().try_for_each(|&(to, message)| world.send(to, message))?;
        world.sort();
        world.check().map(|()| world)
    }

    /// Numbers the cores by what they hold and what is on the way for them.
    fn sort(&mut self) {
        let home::Entry { owner, sharers } = self.home.entry;
        let mut marks = [0u64; MEMORY as usize + 1];
        for &(to, Message { kind, requester, .. }) in &self.messages {
            marks[usize::from(to)] += 1 << (kind as u64 % 30 + 30);
            marks[usize::from(requester)] += 1 << kind as u64;
        }
        let mut order: [_; CORES] = std::array::from_fn(|core| core);
        order.sort_by_key(|&it| (self.caches[it], owner >> it & 1, sharers >> it & 1, marks[it]));
        let number = |old: u8| {
            order.iter().position(|&it| it == usize::from(old)).map_or(old, |it| it as u8)
        };
        let set = |old| cores_in(old).fold(0, |all, core| all | 1 << number(core as u8));
        self.caches = order.map(|old| self.caches[old]);
        self.home.entry = home::Entry { owner: set(owner), sharers: set(sharers) };
        for (to, message) in &mut self.messages {
            (*to, message.requester) = (number(*to), number(message.requester));
        }
        self.messages.sort_unstable();
    }

    fn move_cache(
        &mut self,
        it: &Protocol,
        core: u8,
        next: Move,
        step: &mut Step,
    ) -> Result<(), String> {
        let line = &mut self.caches[usize::from(core)];
        let was_waiting = line.state > cache::State::M && !line.state.is_leaving();
        let outcome = match next {
            Move::Deliver(_, message) => line.receive(&it.cache, message, step),
            Move::Core(_, event) => line.take(&it.cache, core, event, step),
            _ => unreachable!(),
        };
        outcome.map_err(|undefined| format!("in a cache, {undefined}"))?;
        let is_access = matches!(next, Move::Core(_, cache::Event::Load | cache::Event::Store));
        if (was_waiting || is_access)
            && line.state <= cache::State::M
            && !step.did(cache::Action::Finish)
        {
            return Err("a core waits for ever".to_owned());
        } else if !line.state.has_data() {
            line.version = 0;
        } else if matches!(next, Move::Core(_, cache::Event::Store))
            && step.did(cache::Action::Finish)
        {
            self.outdate();
            self.caches[usize::from(core)].version = NEWEST;
        }
        Ok(())
    }

    fn move_home(
        &mut self,
        protocol: &Protocol,
        next: Move,
        step: &mut Step,
    ) -> Result<(), String> {
        let old = self.home.data.map(|data| data.version);
        let outcome = match next {
            Move::Deliver(_, message) => self.home.receive(&protocol.home, message, step),
            Move::Home(event) => self.home.take(&protocol.home, OUTSIDER, event, step),
            _ => unreachable!(),
        };
        outcome.map_err(|undefined| format!("at the home, {undefined}"))?;
        let Move::Deliver(_, message) = next else { return Ok(()) };
        if step.did(home::Action::Wait) {
            self.messages.push((HOME, message));
        } else if step.did(home::Action::AckWrite) {
            if message.kind == Kind::Patch && old != Some(NEWEST) {
                return Err("the kernel wrote into an old line".to_owned());
            }
            self.outdate();
            let written = self.home.data.iter_mut().filter(|_| step.did(home::Action::Overwrite));
            written.for_each(|data| data.version = NEWEST);
        }
        Ok(())
    }

    fn send(&mut self, to: Destination, mut message: Message) -> Result<(), String> {
        use Kind::*;
        if message.kind == Copy && std::mem::take(&mut message.version) != NEWEST {
            return Err("an old line was read past the caches".to_owned());
        } else if matches!(message.kind, Recall | MemRead | MemWrite) {
            // No controller reads these messages' requester, so worlds need not differ by it.
            message.requester = OUTSIDER;
        }
        match to {
            Destination::Home => self.messages.push((HOME, message)),
            Destination::Memory => self.messages.push((MEMORY, message)),
            Destination::Caches(cores) => {
                self.messages.extend(cores_in(cores).map(|core| (core as u8, message)));
            }
        }
        Ok(())
    }

    /// One writer or many readers, and each of them has the newest data.
    fn check(&self) -> Result<(), String> {
        use cache::State::*;
        let may_read = |line: &&cache::Line| matches!(line.state, S | E | O | M | SM_AD | OM_AD);
        let readers = || self.caches.iter().filter(may_read);
        if readers().any(|line| matches!(line.state, E | M)) && readers().count() > 1 {
            Err("a cache may write while another may read".to_owned())
        } else if readers().any(|line| line.version != NEWEST) {
            Err("a cache may read an old line".to_owned())
        } else if self.messages.len() > 16 {
            Err("messages pile up".to_owned())
        } else {
            Ok(())
        }
    }
}

/// Returns the number of states, or what is wrong and the shortest way there.
fn explore(protocol: &Protocol, used: &mut Coverage) -> Result<usize, String> {
    let start = World {
        caches: [cache::Line::ABSENT; CORES],
        home: home::Line::ABSENT,
        memory: NEWEST,
        is_passing: false,
        messages: Vec::new(),
    };
    let mut numbers = FxHashMap::from_iter([(start.clone(), 0)]);
    let mut queue = VecDeque::from([(start, 0)]);
    let (mut origins, mut deliveries, mut quiet) = (vec![None], Vec::new(), Vec::new());
    let story = |origins: &[Option<(usize, Move)>], last: usize, why: &str| {
        let steps: Vec<_> =
            std::iter::successors(origins[last], |&(from, _)| origins[from]).collect();
        steps
            .iter()
            .rev()
            .fold(format!("{why}, after"), |text, (_, it)| format!("{text}\n  {it:?}"))
    };
    while let Some((world, number)) = queue.pop_front() {
        let mut goes_on = world.is_quiet();
        quiet.extend(goes_on.then_some(number));
        for next in world.moves() {
            let after = world.after(protocol, next, used);
            let after =
                after.map_err(|why| story(&origins, number, &format!("{why} on {next:?}")))?;
            let target = *numbers.entry(after).or_insert_with_key(|after| {
                queue.push_back((after.clone(), origins.len()));
                origins.push(Some((number, next)));
                origins.len() - 1
            });
            if matches!(next, Move::Deliver(..)) && target != number {
                deliveries.push((target, number));
                goes_on = true;
            }
        }
        if !goes_on {
            return Err(story(&origins, number, "deadlock"));
        }
    }
    // From every state, the messages alone must be able to bring all to rest.
    deliveries.sort_unstable();
    let mut settles = vec![false; origins.len()];
    while let Some(number) = quiet.pop() {
        if !std::mem::replace(&mut settles[number], true) {
            let into = &deliveries[deliveries.partition_point(|&(to, _)| to < number)..];
            quiet.extend(into.iter().take_while(|&&(to, _)| to == number).map(|&(_, from)| from));
        }
    }
    match settles.iter().position(|&settles| !settles) {
        Some(number) => Err(story(&origins, number, "livelock")),
        None => Ok(origins.len()),
    }
}

fn unused<S: Numbered, E: Numbered, A: Numbered>(
    table: &Table<S, E, A>,
    used: &BTreeSet<usize>,
) -> Vec<String> {
    let cells = table
        .cells()
        .filter(|&(state, event, _)| !used.contains(&Table::<S, E, A>::index(state, event)));
    cells.map(|(state, event, _)| format!("{state:?} {event:?}")).collect()
}

#[test]
fn three_cores_stay_coherent_in_every_order_of_messages_and_every_cell_is_needed() {
    let (protocol, mut used) = (Protocol::default(), Coverage::default());
    let states = explore(&protocol, &mut used).unwrap_or_else(|story| panic!("{story}"));
    println!("{states} states");
    assert_eq!(unused(&protocol.cache, &used.cache), [""; 0]);
    assert_eq!(unused(&protocol.home, &used.home), [""; 0]);
}

#[test]
fn each_seeded_fault_is_found() {
    for fault in &FAULTS[1..] {
        let outcome = explore(&Protocol::with_fault(fault), &mut Coverage::default());
        assert!(outcome.is_err(), "{fault}");
    }
}

/// Each cell of a table with one of its actions left out, and what that is called.
fn mutants<S: Numbered, E: Numbered, A: Numbered>(
    table: &Table<S, E, A>,
) -> Vec<(String, Table<S, E, A>)> {
    let mut all = Vec::new();
    for (state, event, cell) in table.cells() {
        for (index, action) in cell.actions.iter().enumerate() {
            let mut mutant = table.clone();
            mutant
                .cell_mut(state, event)
                .iter_mut()
                .for_each(|cell| _ = cell.actions.remove(index));
            all.push((format!("{state:?} {event:?} {action:?}"), mutant));
        }
    }
    all
}

#[test]
fn no_action_can_be_left_out_of_any_cell() {
    let whole = Protocol::default;
    let caches = mutants(&whole().cache)
        .into_iter()
        .map(|(name, cache)| (name, Protocol { cache, ..whole() }));
    let homes =
        mutants(&whole().home).into_iter().map(|(name, home)| (name, Protocol { home, ..whole() }));
    // A sharer that stays listed only gets invalidations in vain, as one that leaves in silence does.
    let harmful = caches.chain(homes).filter(|(name, _)| name != "S PutClean Unlist");
    let survives = |mutant: &Protocol| explore(mutant, &mut Coverage::default()).is_ok();
    let survivors: Vec<_> = harmful.filter(|it| survives(&it.1)).map(|(name, _)| name).collect();
    assert_eq!(survivors, [""; 0]);
}
