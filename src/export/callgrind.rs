//! The profile format of Valgrind's Callgrind, version 1, which KCachegrind also reads.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use super::{energies, energy_of, label};
use crate::report::{TRANSLATION, measured, printable, subject};
use crate::result::TOTAL;
use crate::result::stacks::Call;
use crate::{RunResult, Site};

/// What the format has for a file that is not known.
const UNKNOWN: &str = "???";
const MISSES: [&str; 5] = ["itlb.misses", "dtlb.misses", "l1i.misses", "l1d.misses", "l2.misses"];

/// An ELF file, a function in it, and where that begins.
type Function<'a> = (&'a str, &'a str, u64);
type Costs = Vec<u64>;

/// What one instruction's calls of one function came to, with all that was under them.
#[derive(Default)]
struct Arc {
    /// Those among the result's calls that it stands for.
    calls: BTreeSet<usize>,
    costs: Costs,
}

struct Writer<'a> {
    result: &'a RunResult,
    /// The energies among the events. They come first, then instructions, then misses.
    measures: Vec<&'static str>,
    misses: &'static [&'static str],
    /// The numbers that stand for names, by their kind.
    numbers: BTreeMap<(&'static str, &'a str), usize>,
    to: &'a mut dyn Write,
}

/// `DataTranslation`: an event's name has only letters and digits.
fn event(name: &str) -> String {
    let capital = |word: &str| word[..1].to_uppercase() + &word[1..];
    if name == TOTAL { "Energy".to_owned() } else { name.split(['_', '.']).map(capital).collect() }
}

fn add(sum: &mut Costs, costs: &Costs) {
    sum.resize(costs.len(), 0);
    sum.iter_mut().zip(costs).for_each(|(sum, cost)| *sum = sum.saturating_add(*cost));
}

fn spelled(costs: &Costs) -> String {
    costs.iter().map(|cost| format!(" {cost}")).collect()
}

impl<'a> Writer<'a> {
    /// Costs are whole numbers, so energy is in femtojoules.
    fn costs(
        &self,
        energy: impl Fn(&str) -> f64,
        executed: u64,
        count: impl Fn(&str) -> u64,
    ) -> Costs {
        let energies =
            self.measures.iter().map(|measure| (1000.0 * energy(measure)).round() as u64);
        energies.chain([executed]).chain(self.misses.iter().map(|name| count(name))).collect()
    }

    fn costs_of(&self, site: &Site) -> Costs {
        let energy = |measure: &str| measured(|part| site.energy_pj(part), measure);
        self.costs(energy, site.executed, |name| site.counter(name))
    }

    /// Every name is given a number, so that none can be mistaken for one.
    fn name(&mut self, key: &str, kind: &'static str, name: &'a str) -> io::Result<()> {
        let (name, next) =
            (if name.trim().is_empty() { UNKNOWN } else { name }, self.numbers.len() + 1);
        match *self.numbers.entry((kind, name)).or_insert(next) {
            number if number == next => writeln!(self.to, "{key}=({number}) {}", printable(name)),
            number => writeln!(self.to, "{key}=({number})"),
        }
    }

    fn header(&mut self) -> io::Result<()> {
        let (result, mut totals) = (self.result, self.costs(|_| 0.0, 0, |_| 0));
        result.sites.iter().for_each(|site| add(&mut totals, &self.costs_of(site)));
        writeln!(
            self.to,
            "# callgrind format\nversion: 1\ncreator: frugal {}",
            printable(&result.version)
        )?;
        writeln!(self.to, "cmd: {}, {}", subject(result), label(result))?;
        writeln!(
            self.to,
            "desc: Prices: {}\npositions: instr line",
            printable(&result.prices.table)
        )?;
        let energies = self.measures.iter().map(|name| (event(name), format!("{name} energy, fJ")));
        let misses = self.misses.iter().map(|name| (event(name), (*name).to_owned()));
        let executed = ("Ir".to_owned(), "instructions".to_owned());
        let events: Vec<_> = energies.chain([executed]).chain(misses).collect();
        events.iter().try_for_each(|(name, about)| writeln!(self.to, "event: {name} : {about}"))?;
        let names: Vec<_> = events.iter().map(|(name, _)| name.as_str()).collect();
        writeln!(self.to, "events: {}\nsummary:{}", names.join(" "), spelled(&totals))
    }

    /// By the calling function, then by the call's address and the function called.
    fn arcs(&self) -> BTreeMap<Function<'a>, BTreeMap<(u64, Function<'a>), Arc>> {
        let mut arcs: BTreeMap<_, BTreeMap<_, Arc>> = BTreeMap::new();
        let Some(stacks) = &self.result.stacks else { return arcs };
        for leaf in &stacks.leaves {
            let count = |name: &str| leaf.counters.get(name).copied().unwrap_or(0);
            let costs = self.costs(energy_of(self.result, leaf), leaf.executed, count);
            let mut callee = (leaf.object.as_str(), leaf.function.as_str(), leaf.function_address);
            for (index, call) in stacks.chain(leaf) {
                let caller = (call.object.as_str(), call.function.as_str(), call.function_address);
                let arc =
                    arcs.entry(caller).or_default().entry((call.address, callee)).or_default();
                arc.calls.insert(index);
                add(&mut arc.costs, &costs);
                callee = caller;
            }
        }
        arcs
    }

    fn body(&mut self) -> io::Result<()> {
        let (result, mut arcs) = (self.result, self.arcs());
        let calls: &[Call] = result.stacks.as_ref().map_or(&[], |stacks| &stacks.calls);
        let mut functions: BTreeMap<Function, Vec<&Site>> = BTreeMap::new();
        for site in &result.sites {
            let function = (site.object.as_str(), site.function.as_str(), site.function_address);
            functions.entry(function).or_default().push(site);
        }
        // Each function's file and first line. A caller outside the region of interest has no site.
        let of_calls = calls
            .iter()
            .map(|it| ((&*it.object, &*it.function, it.function_address), (&*it.file, it.line)));
        let of_sites =
            functions.iter().map(|(&function, sites)| (function, (&*sites[0].file, sites[0].line)));
        let homes: BTreeMap<Function, _> = of_calls.chain(of_sites).collect();
        for (function, &(home, _)) in &homes {
            writeln!(self.to)?;
            self.name("ob", "object", function.0)?;
            self.name("fl", "file", home)?;
            self.name("fn", "function", function.1)?;
            let mut current = home;
            let mut enter =
                |writer: &mut Self, file: &'a str| match std::mem::replace(&mut current, file)
                    == file
                {
                    true => Ok(()),
                    false => writer.name(if file == home { "fe" } else { "fi" }, "file", file),
                };
            for site in functions.get(function).into_iter().flatten() {
                enter(self, &site.file)?;
                writeln!(
                    self.to,
                    "{:#x} {}{}",
                    site.address,
                    site.line,
                    spelled(&self.costs_of(site))
                )?;
            }
            for ((address, callee), arc) in arcs.remove(function).into_iter().flatten() {
                let own = || arc.calls.iter().map(|&index| &calls[index]);
                let times = own().fold(0, |sum: u64, call| sum.saturating_add(call.times));
                let (file, line) = own().next().map_or(("", 0), |call| (&*call.file, call.line));
                let (target_file, target_line) = homes.get(&callee).copied().unwrap_or_default();
                enter(self, file)?;
                self.name("cob", "object", callee.0)?;
                self.name("cfi", "file", target_file)?;
                self.name("cfn", "function", callee.1)?;
                // Readers take the cost of a call that was never made for the caller's own.
                writeln!(self.to, "calls={} {:#x} {target_line}", times.max(1), callee.2)?;
                writeln!(self.to, "{address:#x} {line}{}", spelled(&arc.costs))?;
            }
        }
        Ok(())
    }
}

pub(crate) fn write(result: &RunResult, to: &mut dyn Write) -> io::Result<()> {
    let mut measures: Vec<_> = energies().collect();
    measures.insert(1, TRANSLATION);
    let (measures, misses) =
        if result.has_models() { (measures, &MISSES[..]) } else { (Vec::new(), &[][..]) };
    let mut writer = Writer { result, measures, misses, numbers: BTreeMap::new(), to };
    writer.header()?;
    writer.body()
}
