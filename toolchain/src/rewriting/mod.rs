//! Spreads a program's register accesses over the register file, by changing only the register
//! fields of its instructions. Zhou, "Cross-Layer Customization Platform for Low-Power and
//! Real-Time Embedded Applications", chapter 5.

pub mod balance;
mod fields;
mod obstacles;
mod verification;
mod webs;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use frugal_kernel::image::Image;

use crate::flow::Flow;
use crate::liveness::Liveness;
use balance::{Assignment, Moves, weights};
use fields::COMPRESSED_SET;
pub use obstacles::LINKAGE;
use obstacles::Obstacles;
pub use verification::verify;
use webs::Webs;

/// A function that ran and could not be touched.
#[derive(Clone, Debug)]
pub struct LeftAlone {
    /// Its first instruction.
    pub address: u64,
    /// Why.
    pub reason: &'static str,
    /// Its register accesses in the profile.
    pub accesses: u64,
}

/// What became of the integer or of the floating-point registers. Numbers are profiled accesses.
#[derive(Clone, Debug, Default)]
pub struct FileChange {
    /// What each register will have on the profiled input.
    pub predicted: [u64; 32],
    /// What cannot leave each register.
    pub pinned: [u64; 32],
    /// What can move, but only among registers 8 to 15.
    pub confined: u64,
    /// What can move anywhere.
    pub free: u64,
}

impl FileChange {
    /// No renaming gives a lower imbalance.
    pub fn bound(&self, partitions: usize) -> f64 {
        let total = self.predicted.iter().sum::<u64>() as f64;
        let pinned = weights(&self.pinned, partitions).into_iter().max().unwrap_or(0) as f64;
        let compressed = self.pinned[8..16].iter().sum::<u64>() + self.confined;
        let heaviest = pinned.max(compressed as f64 / (partitions / 4) as f64);
        // With no accesses this is not a number, which `max` ignores.
        (heaviest * partitions as f64 / total - 1.0).max(0.0)
    }
}

/// A rewritten program. It has not been [verified](verify).
#[derive(Clone, Debug)]
pub struct Rewriting {
    /// The whole file.
    pub bytes: Vec<u8>,
    /// The integer registers, and then the floating-point ones.
    pub files: [FileChange; 2],
    /// How the names changed.
    pub moves: Moves,
    /// The accesses of code in other files, such as shared libraries. They count as pinned.
    pub elsewhere: u64,
    /// From the busiest down.
    pub left_alone: Vec<LeftAlone>,
}

impl Rewriting {
    /// `executed` is by address in `image`. `accesses` is the whole run's, libraries included.
    /// `partitions` is 4 or 8. The error says why nothing can be known of the file's code.
    pub fn new(
        image: &Image,
        executed: &BTreeMap<u64, u64>,
        accesses: &[u64; 64],
        partitions: usize,
    ) -> Result<Self, &'static str> {
        if obstacles::has_sixteen_registers(image) {
            return Err("it is built for the E base, which has only 16 registers");
        }
        let flow = Flow::new(image)?;
        let (liveness, obstacles) = (Liveness::new(&flow), Obstacles::new(&flow, image));
        let (mut times, mut loads) = (vec![0; flow.instructions.len()], BTreeMap::new());
        let mut known = [0; 64];
        for (&address, &count) in executed {
            let index = flow.find(address).ok_or("it runs code that its sections do not show")?;
            let it = &flow.instructions[index];
            times[index] = count;
            for (_, reg) in fields::named(&it.operands) {
                loads.entry(it.function).or_insert([0; 64])[reg.number()] += count;
                known[reg.number()] += count;
            }
        }
        if known.iter().zip(accesses).any(|(known, counted)| known > counted) {
            return Err("it changes its own code");
        }
        let file = |file: usize| {
            let predicted = std::array::from_fn(|name| accesses[32 * file + name]);
            FileChange { predicted, pinned: predicted, ..FileChange::default() }
        };
        let mut rewriting = Self {
            bytes: image.bytes.to_vec(),
            files: [0, 1].map(file),
            moves: Moves::default(),
            elsewhere: accesses.iter().sum::<u64>() - known.iter().sum::<u64>(),
            left_alone: Vec::new(),
        };
        let mut loads: Vec<_> = loads.into_iter().collect();
        loads.sort_by_key(|(_, load)| Reverse(load.iter().sum::<u64>()));
        for (function, load) in loads {
            if let Some(reason) = obstacles.of(function) {
                let address =
                    flow.instructions[flow.functions[function].instructions.start].address;
                rewriting.left_alone.push(LeftAlone {
                    address,
                    reason,
                    accesses: load.iter().sum(),
                });
                continue;
            }
            let webs = Webs::new(&flow, &liveness, function, &times);
            for (file, load) in load.as_chunks().0.iter().enumerate() {
                let names = rewriting.rename(file, &webs.files[file], load, partitions);
                for place in webs.places.iter().filter(|place| place.file == file) {
                    let it = &flow.instructions[place.instruction];
                    place.field.write(&mut rewriting.bytes[it.offset..], names[place.range]);
                }
            }
        }
        Ok(rewriting)
    }

    /// Gives the names for one function's ranges. A function is balanced by itself, since it may be
    /// all that runs for a while, unless that would add to the whole run's heaviest partition.
    fn rename(
        &mut self,
        file: usize,
        ranges: &[balance::LiveRange],
        load: &[u64; 32],
        partitions: usize,
    ) -> Vec<usize> {
        let change = &mut self.files[file];
        let (mut own, mut rest) = (*load, change.predicted);
        for range in ranges {
            for accesses in [&mut own, &mut rest, &mut change.pinned] {
                accesses[range.name] -= range.weight;
            }
            match range.allowed & !COMPRESSED_SET {
                0 => change.confined += range.weight,
                _ => change.free += range.weight,
            }
        }
        let after = |chosen: &Assignment| {
            let mut accesses = rest;
            ranges.iter().zip(&chosen.names).for_each(|(it, &name)| accesses[name] += it.weight);
            accesses
        };
        let heaviest = |accesses: &[u64]| weights(accesses, partitions).into_iter().max();
        let mut chosen = Assignment::best(ranges, &own, partitions);
        if heaviest(&after(&chosen)) > heaviest(&change.predicted) {
            chosen = Assignment::best(ranges, &rest, partitions);
        }
        change.predicted = after(&chosen);
        self.moves.renamings += chosen.moves.renamings;
        self.moves.migrations += chosen.moves.migrations;
        self.moves.exchanges += chosen.moves.exchanges;
        chosen.names
    }
}
