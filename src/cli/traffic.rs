//! `frugal traffic`.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use frugal_emu::network::traffic::{Load, Pattern};

use super::arguments::{assignment, examples, whole_number};
use super::suspicions::warn_of_idle_on_mesh;
use super::{say, show};
use crate::output_file::OutputFile;
use crate::recording::UNFINISHED;
use crate::report::printable;
use crate::{Design, Error, report, traffic};

/// This keeps every sum of cycles far from overflowing.
const MOST_CYCLES: u64 = 1 << 40;

#[derive(Args)]
#[command(after_help = examples(&[
    "traffic --pattern uniform --rate 0.1 --json traffic.json",
    "traffic --pattern transpose --rate 0.2 --flits 3 --cores 16 --set mesh.routing=xy-yx",
]))]
pub(super) struct TrafficOptions {
    /// Where each tile sends its packets
    #[arg(long, value_name = "NAME", default_value = "uniform", value_parser = pattern())]
    pattern: Pattern,
    /// Flits that each tile offers in a cycle: above 0, and at most 1
    #[arg(long, value_name = "R", value_parser = rate, allow_negative_numbers = true)]
    rate: f64,
    /// Flits in a packet
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    flits: u32,
    /// Measure the packets that are made in this many cycles
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = |text: &str| cycles(text, 1))]
    cycles: u64,
    /// After this many that are not measured
    #[arg(long, value_name = "N", default_value_t = 3000, value_parser = |text: &str| cycles(text, 0))]
    warm_up: u64,
    /// Which packets; the same as --set seed=N
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// Write the result here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Show only warnings and problems
    #[arg(short, long)]
    quiet: bool,
    /// Take the mesh of a built-in machine, or of a TOML file of settings
    #[arg(long, value_name = "NAME|FILE", default_value = "mesh-64", help_heading = "Machine")]
    machine: PathBuf,
    /// Change a setting; `frugal list settings` shows them
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment, help_heading = "Machine")]
    set: Vec<(String, String)>,
    /// Tiles, from 1 to 64 [default: the machine's]
    #[arg(long, value_name = "N", help_heading = "Machine")]
    cores: Option<String>,
    /// A built-in price table, or a file [default: 45nm]
    #[arg(long, value_name = "NAME|FILE", help_heading = "Machine")]
    prices: Option<PathBuf>,
}

fn pattern() -> impl TypedValueParser<Value = Pattern> {
    let names = Pattern::ALL.map(|(_, name, about)| PossibleValue::new(name).help(about));
    PossibleValuesParser::new(names).try_map(|name| {
        Pattern::ALL.into_iter().find(|known| known.1 == name).map(|known| known.0).ok_or("unknown")
    })
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let rate = text.parse().ok().filter(|&rate| rate > 0.0 && rate <= 1.0);
    rate.ok_or("expected flits for each tile and cycle: above 0, and at most 1")
}

fn cycles(text: &str, least: u64) -> Result<u64, String> {
    let within = Some(whole_number(text)?).filter(|cycles| (least..=MOST_CYCLES).contains(cycles));
    within.ok_or(format!("expected {least} to {MOST_CYCLES}"))
}

impl TrafficOptions {
    fn design(&self) -> Result<Design, Error> {
        let flags = [("cores", &self.cores), ("seed", &self.seed)];
        let flags = flags.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let mut changes = self.set.iter().map(|(key, value)| (key.as_str(), value)).chain(flags);
        changes.try_fold(Design::machine(&self.machine)?, |design, (key, value)| {
            design.set(key, value)
        })
    }

    pub fn execute(&self) -> Result<u8, Error> {
        let (design, file) =
            (self.design()?, self.json.as_deref().map(OutputFile::check).transpose()?);
        let inputs: Vec<_> = self.prices.iter().chain([&self.machine]).cloned().collect();
        file.iter().try_for_each(|file| file.spare(&inputs))?;
        for (key, _) in self.set.iter().filter(|(key, _)| !traffic::reads(key)) {
            say(&format!("frugal: warning: `{key}` has no effect on synthetic traffic\n"));
        }
        warn_of_idle_on_mesh(&design);
        let Self { pattern, rate, flits, warm_up, cycles: window, .. } = *self;
        let load = Load { pattern, rate, flits, warm_up, window, seed: 0 };
        let result = traffic::measure(&design, load, self.prices.as_deref())?;
        result.warnings.iter().for_each(|it| say(&format!("frugal: warning: {}\n", printable(it))));
        match &result.stall {
            Some(stall) => {
                stall.to_string().lines().for_each(|line| say(&format!("frugal: {line}\n")))
            }
            None if result.mean_latency.is_none() => {
                say(
                    "frugal: warning: no packet was made in the window; raise --rate or --cycles\n",
                );
            }
            None if !result.saturated && result.accepted_rate < 0.9 * result.offered_rate => say(
                "frugal: warning: much less arrived than was offered, and the run is too short to say whether the mesh is saturated; raise --warm-up and --cycles\n",
            ),
            None => {}
        }
        if let Some(file) = file {
            file.write(|to| {
                serde_json::to_writer_pretty(&mut *to, &result)
                    .map_err(Into::into)
                    .and_then(|()| writeln!(to))
            })?;
        }
        match result.stall {
            Some(_) => Ok(UNFINISHED),
            None if self.quiet => Ok(0),
            None => show(&report::mesh::traffic(&result)),
        }
    }
}
