//! Chooses where preemptions are taken. A profile picks the places; only the binary says what is live.
//!
//! Each hot basic block offers its instruction with the fewest live registers. They are taken one
//! by one, each time the one that most shortens the response to an interrupt at a random instruction.

use std::collections::BTreeMap;
use std::sync::Arc;

use frugal_emu::isa::{Kind, Registers};
use frugal_kernel::image::Image;
use frugal_kernel::plan::{Address, SwitchBlock, SwitchPoint};

use crate::Symbols;
use crate::flow::{Control, Flow};
use crate::hot_spots::Executed;
use crate::liveness::Liveness;

/// For each file.
const MOST_POINTS: usize = 16;
const MOST_CANDIDATES: usize = 48;
/// A file is analysed if it has one in this many of the run's instructions. A point is taken if it
/// adds as much to what the others gain.
const SMALLEST_SHARE: u64 = 500;
/// The manual guarantees progress to an LR/SC sequence of this many instructions.
const LONGEST_RESERVATION: usize = 16;

struct Candidate {
    index: usize,
    /// Where its basic block ends.
    end: usize,
    /// Cycles less than a plain switch takes.
    saving: u64,
}

/// The instructions of a file that ran.
struct Paths<'a> {
    flow: &'a Flow,
    times: BTreeMap<usize, u64>,
    /// For each, those that ran just before it, with the share of its runs that came from there.
    before: BTreeMap<usize, Vec<(usize, f64)>>,
}

impl<'a> Paths<'a> {
    fn new(flow: &'a Flow, executed: &[&Executed]) -> Self {
        let placed = executed.iter().filter_map(|it| Some((flow.find(it.address.address)?, *it)));
        let ran: BTreeMap<_, _> = placed.collect();
        let mut edges = Vec::new();
        for (&from, it) in &ran {
            match flow.instructions[from].control {
                Control::Next => edges.push((from, from + 1, it.times as f64)),
                Control::Jump(to) => edges.push((from, to, it.times as f64)),
                Control::Branch(to) => {
                    edges.extend([
                        (from, to, it.taken as f64),
                        (from, from + 1, (it.times - it.taken) as f64),
                    ]);
                }
                Control::Call(to) => {
                    edges.push((from, to, it.times as f64));
                    let callee =
                        flow.functions[flow.instructions[to].function].instructions.clone();
                    let returns = ran
                        .range(callee)
                        .filter(|(at, _)| flow.instructions[**at].control == Control::Return);
                    let calls = ran.get(&to).map_or(1, |entry| entry.times).max(it.times);
                    edges.extend(returns.map(|(&at, exit)| {
                        (at, from + 1, exit.times as f64 * it.times as f64 / calls as f64)
                    }));
                }
                _ => {}
            }
        }
        let mut before = BTreeMap::<_, Vec<_>>::new();
        for (from, to, count) in edges.into_iter().filter(|edge| edge.2 > 0.0) {
            if let Some(it) = ran.get(&to) {
                before.entry(to).or_default().push((from, (count / it.times as f64).min(1.0)));
            }
        }
        Self { flow, times: ran.iter().map(|(&index, it)| (index, it.times)).collect(), before }
    }

    /// Whether a switch before an instruction would come between an LR and its SC.
    fn is_reserved(&self, index: usize) -> bool {
        let recent = self.flow.instructions[..index].iter().rev().take(LONGEST_RESERVATION);
        recent.map(|it| it.insn.kind).find(|kind| matches!(kind, Kind::Lr | Kind::Sc))
            == Some(Kind::Lr)
    }

    fn candidates(&self, liveness: &Liveness) -> Vec<Candidate> {
        let ran: Vec<_> =
            self.times.keys().copied().filter(|&index| !self.is_reserved(index)).collect();
        let is_straight = |&one: &usize, &next: &usize| {
            let it = &self.flow.instructions[one];
            next == one + 1 && it.control == Control::Next && self.times[&one] == self.times[&next]
        };
        let mut blocks: Vec<_> = ran.chunk_by(is_straight).collect();
        blocks.sort_by_key(|block| std::cmp::Reverse(self.times[&block[0]] * block.len() as u64));
        let best = |block: &[usize]| {
            // Floating-point registers are saved only by code that changes them.
            let function = &self.flow.functions[self.flow.instructions[block[0]].function];
            let mut body = self.flow.instructions[function.instructions.clone()].iter();
            let has_floats = body.any(|it| it.insn.rd.is_float());
            let saved = if has_floats { Registers::ALL } else { Registers::INTEGER };
            let saving = |index: usize| 2 * (saved - liveness.before(index)).count();
            let index = block.iter().copied().rev().max_by_key(|&index| saving(index))?;
            Some(Candidate { index, end: block.last()? + 1, saving: saving(index) })
        };
        blocks
            .into_iter()
            .filter_map(best)
            .filter(|it| it.saving > 0)
            .take(MOST_CANDIDATES)
            .collect()
    }

    /// The cycles by which `points` shorten responses, summed over an interrupt at every instruction
    /// that ran. One that finds no point within `limit` has waited for that long in vain.
    fn gain(&self, points: &[&Candidate], limit: u64) -> f64 {
        let gain_of = |point: &&Candidate| {
            let mut landings = BTreeMap::from([(point.index, self.times[&point.index] as f64)]);
            let mut gain = 0.0;
            for wait in 0..=limit {
                gain += landings.values().sum::<f64>() * (limit - wait + point.saving) as f64;
                for (index, count) in std::mem::take(&mut landings) {
                    for &(from, share) in self.before.get(&index).into_iter().flatten() {
                        if count * share >= 1.0 && points.iter().all(|it| it.index != from) {
                            *landings.entry(from).or_default() += count * share;
                        }
                    }
                }
            }
            gain
        };
        points.iter().map(gain_of).sum()
    }
}

/// A file's points, each with what it adds to those before it.
fn plan_file(
    object: u32,
    image: &Image,
    executed: &[&Executed],
) -> Option<Vec<(f64, SwitchPoint)>> {
    let (flow, symbols) = (Flow::new(image).ok()?, Symbols::new(&image.bytes));
    let (liveness, paths) = (Liveness::new(&flow), Paths::new(&flow, executed));
    let candidates = paths.candidates(&liveness);
    let limit = candidates.iter().map(|it| it.saving).max()?;
    let (mut chosen, mut so_far, mut points) = (Vec::<&Candidate>::new(), 0.0, Vec::new());
    while points.len() < MOST_POINTS {
        let others = candidates.iter().filter(|it| chosen.iter().all(|own| own.index != it.index));
        let tried = others.map(|it| (paths.gain(&[&chosen[..], &[it]].concat(), limit), it));
        let best = tried.rev().max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((gain, it)) =
            best.filter(|(gain, _)| gain - so_far > so_far / SMALLEST_SHARE as f64)
        else {
            break;
        };
        let (address, live) = (flow.instructions[it.index].address, liveness.before(it.index));
        let inside = (it.index..it.end).fold(live, |all, index| all | liveness.before(index));
        let point = SwitchPoint {
            name: symbols.function(address).map_or(String::new(), |name| format!("in {name}")),
            at: Address { object, address },
            live,
            block: Some(SwitchBlock {
                bytes: (flow.instructions[it.end - 1].end() - address) as u32,
                also_live: inside - live,
            }),
        };
        points.push((gain - std::mem::replace(&mut so_far, gain), point));
        chosen.push(it);
    }
    Some(points)
}

/// The switch points for a run of `images`, the most useful first.
pub fn plan(images: &[Arc<Image>], executed: &[Executed]) -> Vec<SwitchPoint> {
    let all: u64 = executed.iter().map(|it| it.times).sum();
    let mut points = Vec::new();
    for (object, image) in (0..).zip(images) {
        let own: Vec<_> = executed.iter().filter(|it| it.address.object == object).collect();
        if own.iter().map(|it| it.times).sum::<u64>() > all / SMALLEST_SHARE {
            points.extend(plan_file(object, image, &own).into_iter().flatten());
        }
    }
    points.sort_by(|a, b| b.0.total_cmp(&a.0));
    points.into_iter().map(|(_, point)| point).collect()
}
