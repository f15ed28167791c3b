//! The commands. Standard output belongs to the guest, so reports on its runs go to standard error.

mod arguments;
mod boot;
mod exports;
mod interruption;
mod progress;
mod rewrite;
mod saved;
mod suspicions;
mod sweep;
mod traffic;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::design::{LOW_POWER, add_all, script};
use crate::mechanisms::MECHANISMS;
use crate::output_file::OutputFile;
use crate::policy::Policy;
use crate::policy::check::{Checker, replay};
use crate::recording::VIOLATION;
use crate::report::annotation::{Selection, annotate};
use crate::report::catalogue::Topic;
use crate::report::comparison::comparison;
use crate::report::machine_file::machine_file;
use crate::report::printable;
use crate::report::summary::{notices, summary};
use crate::result::Collection;
use crate::{Design, Error, Experiment, Program, RunResult, debugger};
use arguments::{Command, CommandLine, JobOptions, MachineOptions};
use exports::{ExportOptions, Exports};
use interruption::Interruption;
use progress::Progress;
use suspicions::{warn_of_caveats, warn_of_unused};

const CANNOT: u8 = 125;
const DEMO: &str = "fft";

/// The whole of the `frugal` command.
pub fn command_line() -> ExitCode {
    let interruption = Interruption::default();
    let status = execute(CommandLine::parse().command, &interruption).unwrap_or_else(|error| {
        say(&format!("frugal: {error}\n"));
        CANNOT
    });
    ExitCode::from(interruption.status().unwrap_or(status))
}

/// There is nowhere to report a failure to write to standard error.
pub(crate) fn say(text: &str) {
    io::stderr().write_all(text.as_bytes()).ok();
}

/// A reader that has seen enough is not an error.
fn show(text: &str) -> Result<u8, Error> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::new(format!("standard output: {error}")))
        }
        _ => Ok(0),
    }
}

fn execute(command: Command, interruption: &Interruption) -> Result<u8, Error> {
    match command {
        Command::Demo { machine, exports } => demo(&machine, &exports, interruption),
        Command::Run { with, policy, fast, gdb, run: options, job } => {
            let design = job.machine.design_for(&options.exports)?;
            let design = add_all(design, &with, policy.as_deref(), &[])?;
            let design = if fast { design.set("models", "false")? } else { design };
            let debugger = gdb.map(debugger::listen).transpose()?.map(Into::into);
            let experiment =
                interruption.watch(Experiment { debugger, ..options.experiment(&job)? })?;
            let inputs = job.inputs(&experiment, &with, policy.as_slice());
            let exports = options.exports.check()?.spare(&inputs, experiment.trace.as_deref())?;
            run(experiment, design, (&exports, options.quiet))
        }
        Command::Compare { with, policy, run, job } => {
            let (experiment, base) =
                (interruption.watch(run.experiment(&job)?)?, job.machine.design_for(&run.exports)?);
            let words = with.iter().flat_map(|text| text.split('+')).map(Path::new);
            let paths: Vec<_> = words.chain(policy.iter().map(PathBuf::as_path)).collect();
            let of_mechanisms =
                with.iter().map(|text| add_all(base.clone(), &[text], None, &paths));
            let of_policies = policy.iter().map(|path| base.clone().policy(&script(path, &paths)?));
            let asked = of_mechanisms.chain(of_policies).collect::<Result<_, _>>()?;
            let inputs = job.inputs(&experiment, &with, &policy);
            let exports = run.exports.check()?.spare(&inputs, experiment.trace.as_deref())?;
            let (status, table) = compare(experiment, &base, asked, (&exports, run.quiet))?;
            say(if run.quiet { "" } else { &table });
            Ok(status)
        }
        Command::CheckPolicy { file, sequences, seed, save, replay, machine } => {
            let design =
                seed.iter().try_fold(machine.design()?, |design, seed| design.set("seed", seed))?;
            check_policy(&file, &design, sequences, save, replay.as_deref())
        }
        Command::Boot(options) => options.boot(interruption),
        Command::Rewrite(options) => options.execute(interruption),
        Command::Traffic(options) => options.execute(),
        Command::Sweep(options) => options.execute(interruption),
        Command::Plan { output, with, job } => plan(&output, &with, &job, interruption),
        Command::Annotate { result, function, sort, flat, top, choice } => {
            let most = Some(top.unwrap_or(if flat { 40 } else { 10 }))
                .filter(|&top| top > 0)
                .unwrap_or(usize::MAX);
            let selection = Selection { function: function.as_deref(), measure: &sort, most, flat };
            show(&annotate(&choice.pick(&result)?, &selection)?)
        }
        Command::Report { result, prices, choice, exports } => {
            saved::report(&result, prices.as_deref(), &choice, &exports)
        }
        Command::Machine { machine, with, set } => {
            let design = set
                .iter()
                .try_fold(Design::machine(machine)?, |it, (key, value)| it.set(key, value))?;
            show(&machine_file(&with.iter().try_fold(design, |design, text| design.with(text))?)?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "frugal", &mut script);
            show(&String::from_utf8_lossy(&script))
        }
        Command::List { topics, markdown } => {
            let topics = if topics.is_empty() { &Topic::USUAL } else { &topics[..] };
            let form = if markdown { Topic::markdown } else { Topic::text };
            show(&topics.iter().copied().map(form).collect::<Vec<_>>().join("\n"))
        }
    }
}

fn check_policy(
    file: &Path,
    design: &Design,
    sequences: u64,
    save: Option<PathBuf>,
    saved: Option<&Path>,
) -> Result<u8, Error> {
    let policy = Policy::script(file)?;
    let check = match saved {
        Some(path) => replay(&policy, design, path)?,
        None if sequences == 0 => return Err(Error::new("--sequences 0 would check nothing")),
        None => Checker::new(&policy, design)?.search(sequences)?,
    };
    show(&check.to_string())?;
    if check.has_failed() && saved.is_none() {
        let (path, text) = (
            save.unwrap_or_else(|| Path::new(&policy.name).with_extension("failure.toml")),
            check.to_text()?,
        );
        let output = OutputFile::check(&path)?;
        output.spare(&[file.to_owned()])?;
        output.write(|to| to.write_all(text.as_bytes()))?;
        show(&format!(
            "\nTo play it again: frugal check-policy {} --replay {}\n",
            file.display(),
            path.display()
        ))?;
    }
    check.error().map_or(Ok(if check.has_failed() { VIOLATION } else { 0 }), Err)
}

/// What the first result has is said once, and what another adds under its name.
fn say_notices(results: &[RunResult]) {
    let common = results.first().map(notices).unwrap_or_default();
    common.iter().for_each(|line| say(&format!("frugal: {line}\n")));
    for result in results.iter().skip(1) {
        let own = notices(result).into_iter().filter(|line| !common.contains(line));
        own.for_each(|line| say(&format!("frugal: {}: {line}\n", printable(&result.design))));
    }
}

fn run(
    mut experiment: Experiment,
    design: Design,
    (exports, quiet): (&Exports, bool),
) -> Result<u8, Error> {
    warn_of_unused(&experiment, std::slice::from_ref(&design));
    let is_silent = quiet || experiment.debugger.is_some();
    let result = Progress::during(&mut experiment, is_silent, |it| it.run(&design))?;
    if !quiet {
        say(&summary(&result));
    }
    say_notices(std::slice::from_ref(&result));
    let status = result.status;
    exports.write(&Collection::of_run(result)).map(|()| status)
}

/// Returns the exit status and the table.
fn compare(
    mut experiment: Experiment,
    base: &Design,
    asked: Vec<Design>,
    (exports, quiet): (&Exports, bool),
) -> Result<(u8, String), Error> {
    let designs = base.line_up(asked)?;
    if designs.len() < 2 {
        return Err(Error::new("there is nothing to compare with the baseline; add --with"));
    }
    warn_of_unused(&experiment, &designs);
    let results = Progress::during(&mut experiment, quiet, |it| it.compare(&designs))?;
    say_notices(&results);
    let interrupted = experiment.access.interruption().is_some();
    if !interrupted {
        warn_of_caveats(&results);
    }
    let violated = results.iter().any(|result| !result.violations.is_empty());
    let outcome = (
        if violated { VIOLATION } else { results[0].status },
        // Passes that were cut short, each at its own point, cannot be compared.
        if interrupted { String::new() } else { comparison(&results) },
    );
    exports.write(&Collection::new(results, Vec::new()))?;
    Ok(outcome)
}

fn demo(
    machine: &MachineOptions,
    exports: &ExportOptions,
    interruption: &Interruption,
) -> Result<u8, Error> {
    let experiment =
        Experiment { prices: machine.prices.clone(), ..Experiment::new(Program::built_in(DEMO)) };
    let base = machine.design_for(exports)?.baseline();
    // The rest of the low-power machine is a snoop filter.
    let (best, is) = match base.has_mesh() {
        true => ("hetero-tags+static-tags", String::new()),
        false => (LOW_POWER, format!("{LOW_POWER} is {}.\n", Design::machine(LOW_POWER)?.name())),
    };
    let asked = ["dtt", "hetero-tags", "dynamic-tags", best].map(|name| base.clone().with(name));
    let asked = asked.into_iter().collect::<Result<_, _>>()?;
    let exports = exports.check()?.spare(&machine.inputs(), None)?;
    let (status, table) =
        compare(interruption.watch(experiment)?, &base, asked, (&exports, false))?;
    show(&format!(
        "{table}\n\
         dtt is the direct translation table. It comes with a smaller data TLB, which is also shown alone.\n\
         hetero-tags caches private data by its virtual address, so that a hit needs no translation.\n\
         dynamic-tags reads only the tag bits that tell a loop's pages apart.\n\
         {is}\
         Next: frugal demo --html demo.html, or frugal run --machine {LOW_POWER} --json {DEMO}.json {DEMO} && frugal annotate {DEMO}.json\n",
    ))?;
    Ok(status)
}

fn plan(
    output: &Path,
    with: &[String],
    job: &JobOptions,
    interruption: &Interruption,
) -> Result<u8, Error> {
    let design = add_all(job.machine.design()?, with, None, &[])?;
    let designs = match design.mechanisms.is_empty() {
        // Each plans for the machine that it would have alone, or beside the one that it needs.
        true => {
            let fitting =
                MECHANISMS.iter().filter(|it| !design.has_mesh() || it.needs_bus().is_none());
            let all = fitting.map(|it| design.clone().with(it.alone()));
            let all: Vec<_> = all.collect::<Result<_, _>>()?;
            all.into_iter().filter(Design::takes_plan).collect()
        }
        false if design.takes_plan() => vec![design],
        false => return Err(Error::new(format!("`{}` takes no plan", design.name()))),
    };
    let file = OutputFile::check(output)?;
    let mut experiment = interruption.watch(job.experiment()?)?;
    file.spare(&job.inputs(&experiment, with, &[]))?;
    let (plan, warnings) = Progress::during(&mut experiment, false, |it| it.make_plan(&designs))?;
    warnings.iter().for_each(|warning| say(&format!("frugal: warning: {}\n", printable(warning))));
    let text = crate::plan_file::to_text(&plan)?;
    file.write(|to| to.write_all(text.as_bytes()))?;
    say(&format!(
        "{}: {} hot-spots for {}\n",
        output.display(),
        plan.hot_spots.len(),
        designs.iter().map(Design::name).collect::<Vec<_>>().join(", ")
    ));
    plan.hot_spots.iter().for_each(|hot_spot| say(&format!("  {}\n", printable(&hot_spot.name))));
    let narrowed =
        plan.sharing.iter().flat_map(|entry| &entry.runs).map(|run| u64::from(run.pages));
    if let pages @ 1.. = narrowed.sum::<u64>() {
        say(&format!("  and {pages} pages that not every thread uses\n"));
    }
    if let points @ 1.. = plan.switch_points.len() {
        say(&format!("  and {points} switch points\n"));
    }
    Ok(0)
}
