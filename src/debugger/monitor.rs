//! The `monitor` commands: the modelled hardware as it is now.

use std::convert::Infallible;

use frugal_emu::Machine;
use frugal_emu::cache::Side;
use frugal_emu::energy::{Part, Picojoules};
use frugal_emu::mechanisms::arithmetic_translation::Sat;
use frugal_emu::mechanisms::dtt::Dtt;
use frugal_emu::settings::suggest;
use frugal_kernel::outcome::Finding;
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd};

use super::target::Debuggee;
use crate::pricing::leaked;
use crate::recording::{Names, violation};
use crate::report::printable;
use crate::report::summary::violation_lines;
use crate::report::table::Table;
use crate::report::units::{count, energy, share};
use crate::result::TOTAL;

const COMMANDS: [(&str, &str, &str); 8] = [
    ("energy", "", "The energy so far, by part"),
    ("counters", "[PREFIX]", "The counters so far that are not zero"),
    ("tlb", "[CORE]", "The valid entries of both TLBs"),
    ("dtt", "[CORE]", "The partitions and slots of the direct translation table"),
    ("segments", "[CORE]", "The entries of arithmetic translation"),
    ("masks", "[CORE]", "The tag bits that each L1 compares"),
    ("violations", "", "The checker's findings so far"),
    ("stop-at-violation", "on|off", "Whether each new finding stops the machine; it begins on"),
];

fn help() -> String {
    let mut table = Table::new("<<");
    COMMANDS.iter().for_each(|(name, rest, about)| table.row([&format!("{name} {rest}"), *about]));
    table.to_string()
}

fn tlb(machine: &Machine, core: usize) -> Option<String> {
    let mut table = Table::new("<>>><");
    table.row(["TLB", "space", "page", "frame", "rights"]);
    for (side, name) in Side::ALL.into_iter().zip(["I", "D"]) {
        let mut entries = machine.tlb_entries(core, side);
        entries.sort_by_key(|&(asid, page, _)| (asid, page));
        for (asid, page, it) in entries {
            table.row([
                name.to_owned(),
                asid.to_string(),
                page.to_string(),
                it.frame.to_string(),
                it.rights.to_string(),
            ]);
        }
    }
    Some(format!("\n{table}"))
}

fn state(enabled: bool) -> &'static str {
    if enabled { "on" } else { "off" }
}

fn dtt(machine: &Machine, core: usize) -> Option<String> {
    let dtt = machine.peek_translator::<Dtt>(core)?;
    let mut table = Table::new(">>>><>");
    table.row(["partition", "slot", "page", "frame", "rights", "context"]);
    for (index, slot) in dtt.slots.iter().enumerate().filter_map(|(n, slot)| Some((n, (*slot)?))) {
        let partition =
            dtt.pit.iter().position(|it| it.is_some_and(|it| index & !it.mask == it.offset));
        table.row([
            partition.map_or("-".to_owned(), |number| number.to_string()),
            index.to_string(),
            slot.page.to_string(),
            slot.mapping.frame.to_string(),
            slot.mapping.rights.to_string(),
            slot.context.to_string(),
        ]);
    }
    Some(format!(" {}, in context {}\n{table}", state(dtt.enabled), dtt.context))
}

fn segments(machine: &Machine, core: usize) -> Option<String> {
    let (sat, bits) = (machine.peek_translator::<Sat>(core)?, machine.config().frame_bits());
    let mut table = Table::new(">>>><");
    table.row(["entry", "page", "pages", "frame", "rights"]);
    for (index, it) in sat.entries.iter().enumerate().filter_map(|(n, it)| Some((n, it.as_ref()?)))
    {
        let (first, pages) = (it.pages.start, it.pages.end.0 - it.pages.start.0);
        table.row([
            index.to_string(),
            first.to_string(),
            pages.to_string(),
            it.frame(first, bits).to_string(),
            it.rights.to_string(),
        ]);
    }
    Some(format!(" {}\n{table}", state(sat.enabled)))
}

fn masks(machine: &Machine, core: usize) -> Option<String> {
    let words = Side::ALL.map(|side| match (side.name(), machine.tag_mask(core, side)) {
        (cache, Some(mask)) => format!("{cache} mask {mask:#x}, {} bits", mask.count_ones()),
        (cache, None) => format!("{cache} whole tags, {} bits", machine.config().l1_tag_bits(side)),
    });
    Some(format!(" {}\n", words.join("; ")))
}

impl Debuggee<'_> {
    pub fn findings(&self, findings: &[Finding]) -> String {
        let images = self.guest.objects();
        let names = Names::new(&images, &[], self.xlen);
        let lines =
            findings.iter().flat_map(|finding| violation_lines(&violation(&names, finding)));
        lines.map(|line| printable(&line) + "\n").collect()
    }

    fn totals(&mut self) -> Vec<(&'static str, u64)> {
        let sites = self.guest.machine().sites();
        sites.counters().map(|(counter, spec)| (spec.name, sites.total(counter))).collect()
    }

    fn energy(&mut self) -> String {
        let counts: Vec<_> = self.totals().into_iter().map(|(_, count)| count).collect();
        let (mut parts, cycles) = (self.tariff.apply(&counts), self.guest.counted_cycles().0);
        let machine = self.guest.machine();
        if !machine.config().models {
            return "nothing is counted yet: the run is being fast-forwarded\n".to_owned();
        }
        parts[Part::Leakage as usize] +=
            leaked(self.tariff.leakage_mw, machine.config().frequency_mhz, cycles);
        let total: Picojoules = parts.into_iter().sum();
        let mut table = Table::new("<>>");
        for (name, spent) in
            Part::ALL.map(Part::name).into_iter().zip(parts).chain([(TOTAL, total)])
        {
            table.row([name.to_owned(), energy(spent.0), share(spent.0, total.0)]);
        }
        let instructions = count(machine.sites().iter().map(|site| site.executed).sum());
        format!(
            "{instructions} instructions in {} cycles, at {} prices\n{table}",
            count(cycles),
            self.tariff.table
        )
    }

    fn counters(&mut self, prefix: &str) -> String {
        let mut table = Table::new("<>");
        let chosen =
            self.totals().into_iter().filter(|&(name, n)| n > 0 && name.starts_with(prefix));
        chosen.for_each(|(name, number)| table.row([name, &count(number)]));
        table.to_string()
    }

    /// `show` gives `None` if the design has no such hardware.
    fn of_cores(&mut self, which: &str, show: fn(&Machine, usize) -> Option<String>) -> String {
        let machine = &*self.guest.machine();
        let cores = match (machine.config().cores, which.parse()) {
            (all, _) if which.is_empty() => 0..all,
            (all, Ok(core)) if core < all => core..core + 1,
            (all, _) => return format!("the cores are 0 to {}\n", all - 1),
        };
        let texts = cores.map(|core| Some(format!("core {core}:{}", show(machine, core)?)));
        texts.collect::<Option<_>>().unwrap_or("this design has none; see --with\n".to_owned())
    }

    fn answer(&mut self, command: &str, rest: &str) -> String {
        match (command, rest) {
            ("" | "help", _) => help(),
            ("counters", _) => self.counters(rest),
            ("energy" | "tlb" | "masks" | "violations", _) if self.tariff.table.is_empty() => {
                "that needs the models, which --fast turns off\n".to_owned()
            }
            ("energy", _) => self.energy(),
            ("tlb", _) => self.of_cores(rest, tlb),
            ("dtt", _) => self.of_cores(rest, dtt),
            ("segments", _) => self.of_cores(rest, segments),
            ("masks", _) => self.of_cores(rest, masks),
            ("violations", _) if !self.guest.machine().config().checker => {
                "the checker is off\n".to_owned()
            }
            ("violations", _) if self.guest.findings().is_empty() => "none so far\n".to_owned(),
            ("violations", _) => self.findings(self.guest.findings()),
            ("stop-at-violation", "on" | "off" | "") => {
                self.triggers.violations =
                    rest == "on" || rest.is_empty() && self.triggers.violations;
                format!("stop-at-violation is {}\n", state(self.triggers.violations))
            }
            _ => {
                let others = COMMANDS.iter().map(|it| it.0).filter(|&name| name != command);
                format!(
                    "cannot do `{}`{}\n{}",
                    printable(format!("{command} {rest}").trim()),
                    suggest(command, others),
                    help()
                )
            }
        }
    }
}

impl MonitorCmd for Debuggee<'_> {
    fn handle_monitor_cmd(&mut self, line: &[u8], mut to: ConsoleOutput) -> Result<(), Infallible> {
        let line = String::from_utf8_lossy(line);
        let (command, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        for line in self.answer(command, rest.trim()).split_inclusive('\n') {
            to.write_raw(line.as_bytes());
            to.flush();
        }
        Ok(())
    }
}
