//! Register name reassignment (RNR) and live range reassignment (LRR), on one register file.

use std::cmp::Reverse;

/// A value that may change its register.
#[derive(Clone, Debug)]
pub struct LiveRange {
    /// Its register now, from 0.
    pub name: usize,
    /// Its accesses.
    pub weight: u64,
    /// The names that it may have, one bit each.
    pub allowed: u32,
    /// The ranges that it cannot share a name with. Each of them lists this one.
    pub conflicts: Vec<usize>,
}

/// How an assignment came about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moves {
    /// RNR gave all the ranges of a register another name.
    pub renamings: u64,
    /// LRR moved a range to a register that was dead throughout it.
    pub migrations: u64,
    /// LRR swapped a range with those in its way.
    pub exchanges: u64,
}

/// The accesses of each partition, from those of each register.
pub fn weights(accesses: &[u64], partitions: usize) -> Vec<u64> {
    accesses.chunks(accesses.len() / partitions).map(|part| part.iter().sum()).collect()
}

/// The paper's PD/AV: by how many means the heaviest partition is above the mean.
pub fn imbalance(weights: &[u64]) -> f64 {
    match (weights.iter().max(), weights.iter().sum::<u64>()) {
        (Some(&most), total @ 1..) => most as f64 * weights.len() as f64 / total as f64 - 1.0,
        _ => 0.0,
    }
}

/// A name for each range. It is legal at every step.
#[derive(Clone, Debug)]
pub struct Assignment<'a> {
    ranges: &'a [LiveRange],
    /// By range.
    pub names: Vec<usize>,
    /// By register.
    pub accesses: Vec<u64>,
    /// What has been done.
    pub moves: Moves,
    /// Registers in a partition.
    size: usize,
}

impl<'a> Assignment<'a> {
    /// The names that the ranges have. `pinned` has each register's other accesses.
    pub fn new(ranges: &'a [LiveRange], pinned: &[u64], partitions: usize) -> Self {
        let mut accesses = pinned.to_vec();
        ranges.iter().for_each(|range| accesses[range.name] += range.weight);
        let names = ranges.iter().map(|range| range.name).collect();
        Self { ranges, names, accesses, moves: Moves::default(), size: pinned.len() / partitions }
    }

    /// The better of LRR alone, which never loses to its input, and RNR followed by LRR.
    pub fn best(ranges: &'a [LiveRange], pinned: &[u64], partitions: usize) -> Self {
        let input = Self::new(ranges, pinned, partitions);
        let (alone, both) = (input.clone().reassign_ranges(), input.reassign_names());
        let both = both.reassign_ranges();
        if both.badness() < alone.badness() { both } else { alone }
    }

    /// RNR. Registers are placed from the busiest down, each in the lightest partition that has a
    /// legal name for it. One that is not yet placed makes way by a swap.
    pub fn reassign_names(mut self) -> Self {
        let count = self.accesses.len();
        let mut groups = vec![Vec::new(); count];
        self.names.iter().enumerate().for_each(|(range, &name)| groups[name].push(range));
        groups.sort_by_key(|group| Reverse(self.weight(group)));
        groups.retain(|group| self.weight(group) > 0);
        let mut placed = self.accesses.clone();
        groups.iter().for_each(|group| placed[self.names[group[0]]] -= self.weight(group));
        let mut is_placed = vec![false; self.ranges.len()];
        for (turn, group) in groups.iter().enumerate() {
            let (from, loads) = (self.names[group[0]], weights(&placed, count / self.size));
            let mut names: Vec<_> = (0..count).collect();
            names.sort_by_key(|&name| (loads[name / self.size], name / self.size, name != from));
            for to in names.into_iter().take_while(|&to| to != from) {
                let mut others = self.in_the_way(group, to);
                // What is still to be placed moves as a whole.
                let is_hit = |later: &&Vec<usize>| later.iter().any(|it| others.contains(it));
                others
                    .extend(groups[turn + 1..].iter().filter(is_hit).flatten().collect::<Vec<_>>());
                others.sort_unstable();
                others.dedup();
                if !others.iter().any(|&it| is_placed[it]) && self.swap(group, to, &others) {
                    self.moves.renamings += 1;
                    break;
                }
            }
            placed[self.names[group[0]]] += self.weight(group);
            group.iter().for_each(|&range| is_placed[range] = true);
        }
        self
    }

    /// LRR. Ranges go from heavier partitions to lighter ones until none can.
    pub fn reassign_ranges(mut self) -> Self {
        let mut order: Vec<_> =
            (0..self.ranges.len()).filter(|&range| self.ranges[range].weight > 0).collect();
        loop {
            let (before, loads) = (self.moves, self.loads());
            order.sort_by_key(|&range| {
                let name = self.names[range];
                Reverse((loads[name / self.size], self.accesses[name], self.ranges[range].weight))
            });
            order.iter().for_each(|&range| self.relieve(range));
            if self.moves == before {
                return self;
            }
        }
    }

    /// Tries each lighter partition in turn: first for a migration, then for an exchange.
    fn relieve(&mut self, range: usize) {
        let (loads, own) = (self.loads(), &self.ranges[range]);
        let source = loads[self.names[range] / self.size];
        let targets = (0..self.accesses.len())
            .filter(|&to| own.allowed >> to & 1 == 1 && loads[to / self.size] < source);
        let mut targets: Vec<_> = targets.map(|to| (to, self.in_the_way(&[range], to))).collect();
        targets.sort_by_key(|(to, others)| {
            (loads[to / self.size], !others.is_empty(), self.accesses[*to])
        });
        for (to, others) in targets {
            let (moved, before) = (own.weight.saturating_sub(self.weight(&others)), self.badness());
            let helps = moved > 0 && loads[to / self.size] + moved < source;
            if helps && self.swap(&[range], to, &others) {
                // The maximum need not fall, but this does, and so the search ends.
                debug_assert!(self.badness().1 < before.1);
                match others.is_empty() {
                    true => self.moves.migrations += 1,
                    false => self.moves.exchanges += 1,
                }
                return;
            }
        }
    }

    fn loads(&self) -> Vec<u64> {
        weights(&self.accesses, self.accesses.len() / self.size)
    }

    /// The heaviest partition, and the sum of the squares of all.
    fn badness(&self) -> (Option<u64>, u128) {
        let loads = self.loads();
        (loads.iter().max().copied(), loads.iter().map(|&it| u128::from(it).pow(2)).sum())
    }

    fn weight(&self, group: &[usize]) -> u64 {
        group.iter().map(|&range| self.ranges[range].weight).sum()
    }

    /// The ranges that have `name` and conflict with one of `group`.
    fn in_the_way(&self, group: &[usize], name: usize) -> Vec<usize> {
        let conflicts = group.iter().flat_map(|&range| &self.ranges[range].conflicts);
        conflicts.copied().filter(|&other| self.names[other] == name).collect()
    }

    /// Gives `group` the name `to`, and `others` the group's, if that is legal.
    fn swap(&mut self, group: &[usize], to: usize, others: &[usize]) -> bool {
        let from = self.names[group[0]];
        self.name(group, to);
        self.name(others, from);
        let is_legal = group.iter().chain(others).all(|&range| {
            let (own, name) = (&self.ranges[range], self.names[range]);
            own.allowed >> name & 1 == 1 && own.conflicts.iter().all(|&it| self.names[it] != name)
        });
        if !is_legal {
            self.name(group, from);
            self.name(others, to);
        }
        is_legal
    }

    fn name(&mut self, group: &[usize], name: usize) {
        for &range in group {
            let old = std::mem::replace(&mut self.names[range], name);
            self.accesses[old] -= self.ranges[range].weight;
            self.accesses[name] += self.ranges[range].weight;
        }
    }
}
