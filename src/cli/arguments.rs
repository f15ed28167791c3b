//! The command line's grammar.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand, ValueHint};

use super::exports::ExportOptions;
use super::saved::Choice;
use super::sweep::SweepOptions;
use crate::experiment::Counting;
use crate::policy::check::SEQUENCES;
use crate::report::catalogue::Topic;
use crate::report::{TRANSLATION, measures};
use crate::{Design, Error, Experiment, Program};

/// Runs RISC-V programs on a modelled multicore chip, and says where the energy went
#[derive(Parser)]
#[command(
    name = "frugal",
    version,
    after_help = "\
Examples:
  frugal demo --html demo.html
  frugal run --cores 2 --json result.json ./program its arguments
  frugal annotate result.json --function main
  frugal compare --with dtt --with dtt:paper fir
  frugal help run

Exit status: the guest's, or 128 + its signal; 123 for a violation; 124 for a limit or a deadlock;
125 if frugal could not do the job; 2 for a wrong command line."
)]
pub(super) struct CommandLine {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run a built-in multithreaded benchmark, with and without the low-power mechanisms
    #[command(after_help = examples(&["demo", "demo --cores 2 --html demo.html"]))]
    Demo {
        #[command(flatten)]
        machine: MachineOptions,
        #[command(flatten)]
        exports: ExportOptions,
    },
    /// Run a Linux program, or a built-in benchmark by name
    #[command(after_help = examples(&["run fft", "run --cores 2 --json result.json ./program its arguments", "run --with dtt --html page.html --folded stacks.txt fir", "run --gdb 1234 ./program"]))]
    Run {
        /// Turn a mechanism on; `frugal list mechanisms` shows them
        #[arg(long, value_name = "MECHANISM[:VARIANT]")]
        with: Vec<String>,
        /// Let this Rhai script choose tag masks, frames or the pages to evict
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Run with no models: count only instructions
        #[arg(long)]
        fast: bool,
        /// Wait for GDB on this port of 127.0.0.1; 0 takes any that is free
        #[arg(long, value_name = "PORT")]
        gdb: Option<u16>,
        #[command(flatten)]
        run: RunOptions,
        #[command(flatten)]
        job: JobOptions,
    },
    /// Run the baseline and each design, in parallel, and print one table
    #[command(after_help = examples(&["compare --with dtt --with hetero-tags+dynamic-tags fir", "compare --policy mine.rhai --html page.html ./program its arguments"]))]
    Compare {
        /// A design: a mechanism, several joined by +, or low-power; one may be a FILE.rhai
        #[arg(long, value_name = "MECHANISM[:VARIANT]", required_unless_present_any = ["machine", "policy"])]
        with: Vec<String>,
        /// A design: this Rhai script, with the mechanism that it needs
        #[arg(long, value_name = "FILE")]
        policy: Vec<PathBuf>,
        #[command(flatten)]
        run: RunOptions,
        #[command(flatten)]
        job: JobOptions,
    },
    /// Run firmware or a real kernel on the whole machine, with no kernel model
    #[command(after_help = examples(&[
        "boot --kernel example-kernel --cores 4 --compare --with dtt+dynamic-tags",
        "boot --kernel firmware.elf --json result.json",
        "boot --bios fw_jump.bin --kernel Image --initrd initramfs.cpio --append console=ttyS0",
    ]))]
    Boot(super::boot::BootOptions),
    /// Run a grid of programs, settings and designs, here or on Slurm, and print one table
    Sweep(SweepOptions),
    /// Profile a program and write a plan, as text that can be edited
    #[command(after_help = examples(&["plan --with dtt --output plan.toml fir", "run --with dtt --plan plan.toml fir"]))]
    Plan {
        /// Write the plan here
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
        /// Plan for this mechanism [default: all that take a plan]
        #[arg(long, value_name = "MECHANISM[:VARIANT]")]
        with: Vec<String>,
        #[command(flatten)]
        job: JobOptions,
    },
    /// Reassign a program's registers to cool the register file, and write a new ELF file
    Rewrite(super::rewrite::RewriteOptions),
    /// Drive the mesh alone with synthetic traffic, and measure its latency and throughput
    Traffic(super::traffic::TrafficOptions),
    /// Show source and disassembly, with counts and energy beside each line
    #[command(after_help = examples(&["annotate result.json --function main", "annotate result.json --flat --sort tags"]))]
    Annotate {
        /// A file that --json wrote
        result: PathBuf,
        /// Show only this function
        #[arg(short, long, value_name = "NAME")]
        function: Option<String>,
        /// The energy to show, and to put the dearest first by
        #[arg(long, value_name = "PART", default_value = TRANSLATION, value_parser = PossibleValuesParser::new(measures()))]
        sort: String,
        /// List instructions from the dearest down, in place of whole functions
        #[arg(long)]
        flat: bool,
        /// How many to show; 0 shows all [default: 10 functions, or 40 instructions]
        #[arg(long, value_name = "N")]
        top: Option<usize>,
        #[command(flatten)]
        choice: Choice,
    },
    /// Show a saved result again, or make a page or an export of it, also at other prices
    #[command(after_help = examples(&["report result.json", "report result.json --html page.html --callgrind callgrind.out", "report result.json --prices papers-180nm --csv sites.csv"]))]
    Report {
        /// A file that --json wrote
        result: PathBuf,
        /// Price its counts with this built-in table or file
        #[arg(long, value_name = "NAME|FILE")]
        prices: Option<PathBuf>,
        #[command(flatten)]
        choice: Choice,
        #[command(flatten)]
        exports: ExportOptions,
    },
    /// Test a policy script on generated sequences of events, with no guest
    #[command(after_help = examples(&["check-policy mine.rhai", "check-policy mine.rhai --replay mine.failure.toml"]))]
    CheckPolicy {
        /// The Rhai script
        file: PathBuf,
        /// How many sequences to play
        #[arg(long, value_name = "N", default_value_t = SEQUENCES, value_parser = whole_number)]
        sequences: u64,
        /// Which sequences; the same as --set seed=N
        #[arg(long, value_name = "N")]
        seed: Option<String>,
        /// Write a failing sequence here [default: the script's name, with .failure.toml]
        #[arg(long, value_name = "FILE")]
        save: Option<PathBuf>,
        /// Play only this saved sequence
        #[arg(long, value_name = "FILE", conflicts_with_all = ["sequences", "save"])]
        replay: Option<PathBuf>,
        #[command(flatten)]
        machine: MachineOptions,
    },
    /// Show machines, mechanisms, benchmarks, price tables and settings
    #[command(after_help = examples(&["list", "list mechanisms counters"]))]
    List {
        /// Show only these
        topics: Vec<Topic>,
        /// As Markdown
        #[arg(long)]
        markdown: bool,
    },
    /// Print a machine file with every setting in it, to start your own from
    #[command(after_help = examples(&["machine > mine.toml", "machine xscale --with dtt --set l1d.ways=1"]))]
    Machine {
        /// A built-in machine, or a file
        #[arg(value_name = "NAME|FILE", default_value = "default")]
        machine: PathBuf,
        /// Turn a mechanism on
        #[arg(long, value_name = "MECHANISM[:VARIANT]")]
        with: Vec<String>,
        /// Change a setting
        #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
        set: Vec<(String, String)>,
    },
    /// Print a script that completes these commands in a shell
    #[command(after_help = examples(&["completions bash > ~/.local/share/bash-completion/completions/frugal", "completions fish > ~/.config/fish/completions/frugal.fish"]))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Machine")]
pub(super) struct MachineOptions {
    /// A built-in machine, or a TOML file of settings
    #[arg(long, value_name = "NAME|FILE", default_value = "default")]
    machine: PathBuf,
    /// Change a setting; `frugal list settings` shows them
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Cores, from 1 to 64 [default: 4]
    #[arg(long, value_name = "N")]
    cores: Option<String>,
    /// Physical memory [default: 1G]
    #[arg(long, value_name = "SIZE")]
    memory: Option<String>,
    /// Run this many instructions, or up to the region of interest, with no models and uncounted
    #[arg(long, value_name = "N|roi", value_parser = fast_forward)]
    fast_forward: Option<(&'static str, String)>,
    /// Then run this many with the models, still uncounted
    #[arg(long, value_name = "N", value_parser = whole_number)]
    warm_up: Option<u64>,
    /// Show the cache lines that cores fight over, and whether their sharing is true or false
    #[arg(long)]
    contention: bool,
    /// Record the calls that led to each function, for --callgrind and --folded
    #[arg(long)]
    stacks: bool,
    /// A built-in price table, or a file [default: 45nm]
    #[arg(long, value_name = "NAME|FILE")]
    pub prices: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct RunOptions {
    /// Use this plan, in place of profiling first
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Write kernel events, register writes and system calls here, as JSON Lines
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Show only warnings, problems and violations
    #[arg(short, long)]
    pub quiet: bool,
    #[command(flatten)]
    pub exports: ExportOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Guest")]
pub(super) struct JobOptions {
    /// Look here first for the loader, libraries and other absolute paths [default: a cross toolchain's]
    #[arg(long, value_name = "DIR")]
    sysroot: Option<PathBuf>,
    /// Give the guest an environment variable; it has no others
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    env: Vec<(String, String)>,
    /// Confine the guest to the sysroot, read-only, and the folders named with --dir
    #[arg(long)]
    sandbox: bool,
    /// A folder that a sandboxed guest may read and write
    #[arg(long, value_name = "DIR", requires = "sandbox")]
    dir: Vec<PathBuf>,
    /// Count only while a thread is inside this function [default: between the marks of frugal.h, if there are any]
    #[arg(long, value_name = "FUNCTION")]
    roi: Option<String>,
    /// Count everything, whatever marks the program has
    #[arg(long, conflicts_with = "roi")]
    no_roi: bool,
    /// Stop after this many instructions, with status 124
    #[arg(long, value_name = "N", value_parser = whole_number)]
    max_instructions: Option<u64>,
    /// Start the programs of this TOML file side by side, in place of PROGRAM
    #[arg(long, value_name = "FILE", conflicts_with = "program")]
    workload: Option<PathBuf>,
    /// An ELF file, a script or a benchmark's name; all that follows belongs to it
    #[arg(value_names = ["PROGRAM", "ARGS"], value_hint = ValueHint::AnyPath, num_args = 1.., trailing_var_arg = true, required_unless_present = "workload")]
    program: Vec<OsString>,
    #[command(flatten)]
    pub machine: MachineOptions,
}

pub(super) fn examples(lines: &[&str]) -> String {
    lines.iter().fold("Examples:".to_owned(), |text, line| format!("{text}\n  frugal {line}"))
}

pub(super) fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("expected KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

/// Takes `2000000`, `2_000_000` and `2e6`.
pub(super) fn whole_number(text: &str) -> Result<u64, &'static str> {
    let text = text.replace('_', "");
    let (digits, zeros) = text.split_once(['e', 'E']).unwrap_or((&text, "0"));
    let number =
        || digits.parse::<u64>().ok()?.checked_mul(10u64.checked_pow(zeros.parse().ok()?)?);
    number().ok_or("expected a whole number, such as 2000000 or 2e6")
}

/// The setting that `--fast-forward` stands for.
fn fast_forward(text: &str) -> Result<(&'static str, String), &'static str> {
    match (text, whole_number(text)) {
        ("roi", _) => Ok(("fast_forward.to_roi", "true".to_owned())),
        (_, Ok(count)) => Ok(("fast_forward.instructions", count.to_string())),
        _ => Err("expected `roi`, or a whole number such as 2e6"),
    }
}

impl MachineOptions {
    /// The design, fit for the files that are asked for.
    pub fn design_for(&self, exports: &ExportOptions) -> Result<Design, Error> {
        if exports.needs_stacks() { self.design()?.set("stacks", "true") } else { self.design() }
    }

    /// The files that it may read.
    pub fn inputs(&self) -> Vec<PathBuf> {
        self.prices.iter().chain([&self.machine]).cloned().collect()
    }

    pub fn design(&self) -> Result<Design, Error> {
        let warm_up = self.warm_up.map(|count| count.to_string());
        let [contention, stacks] =
            [self.contention, self.stacks].map(|on| on.then(|| on.to_string()));
        let shorthands = [
            ("cores", &self.cores),
            ("contention", &contention),
            ("stacks", &stacks),
            ("memory", &self.memory),
            ("fast_forward.warm_up", &warm_up),
        ];
        let shorthands =
            shorthands.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let shorthands =
            shorthands.chain(self.fast_forward.iter().map(|(key, value)| (*key, value)));
        let mut changes =
            self.set.iter().map(|(key, value)| (key.as_str(), value)).chain(shorthands);
        changes.try_fold(Design::machine(&self.machine)?, |design, (key, value)| {
            design.set(key, value)
        })
    }
}

impl JobOptions {
    /// The files that it may read, with those that the words of `--with` and `policies` name.
    pub fn inputs(
        &self,
        experiment: &Experiment,
        with: &[String],
        policies: &[PathBuf],
    ) -> Vec<PathBuf> {
        let words = with.iter().flat_map(|text| text.split('+')).map(PathBuf::from);
        let named = policies.iter().chain(&self.workload).cloned().chain(words);
        named.chain(self.machine.inputs()).chain(experiment.inputs()).collect()
    }

    pub fn experiment(&self) -> Result<Experiment, Error> {
        let programs = match (&self.workload, self.program.split_first()) {
            (Some(file), _) => Program::workload(file)?,
            (None, first) => first
                .map(|(name, arguments)| Program::new(name).args(arguments))
                .into_iter()
                .collect(),
        };
        let environment = || self.env.iter().map(|(key, value)| format!("{key}={value}"));
        let mut experiment = Experiment::of(
            programs.into_iter().map(|program| program.env(environment())).collect(),
        );
        experiment.access.sysroot.clone_from(&self.sysroot);
        experiment.access.sandbox = self.sandbox.then(|| self.dir.clone());
        experiment.counting = match (&self.roi, self.no_roi) {
            (Some(function), _) => Counting::Function(function.clone()),
            (None, true) => Counting::Everything,
            (None, false) => Counting::Marks,
        };
        experiment.max_instructions = self.max_instructions;
        experiment.prices.clone_from(&self.machine.prices);
        Ok(experiment)
    }
}

impl RunOptions {
    pub fn experiment(&self, job: &JobOptions) -> Result<Experiment, Error> {
        Ok(Experiment { plan: self.plan.clone(), trace: self.trace.clone(), ..job.experiment()? })
    }
}
