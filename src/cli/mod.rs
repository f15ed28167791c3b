//! The commands. Standard output belongs to the guest, so reports on its runs go to standard error.

mod arguments;
mod exports;
mod interruption;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use frugal_emu::settings::suggest;

use crate::design::LOW_POWER;
use crate::mechanisms::MECHANISMS;
use crate::policy::Policy;
use crate::policy::check::{Checker, replay};
use crate::recording::VIOLATION;
use crate::report::annotation::{Selection, annotate};
use crate::report::catalogue::Topic;
use crate::report::comparison::comparison;
use crate::report::printable;
use crate::report::summary::{notices, summary};
use crate::result::Collection;
use crate::text_file::OutputFile;
use crate::{Design, Error, Experiment, Program, RunResult};
use arguments::{Command, CommandLine, JobOptions, MachineOptions, RunOptions};
use exports::ExportOptions;
use interruption::Interruption;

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
fn say(text: &str) {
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
        Command::Run { with, policy, fast, run: options, job } => {
            let design = add_all(job.machine.design()?, &with, policy.as_deref(), &[])?;
            run(
                if fast { design.set("models", "false")? } else { design },
                &options,
                &job,
                interruption,
            )
        }
        Command::Compare { with, policy, run, job } => {
            let (experiment, base) =
                (interruption.watch(run.experiment(&job)?)?, job.machine.design()?);
            let words = with.iter().flat_map(|text| text.split('+')).map(Path::new);
            let paths: Vec<_> = words.chain(policy.iter().map(PathBuf::as_path)).collect();
            let of_mechanisms =
                with.iter().map(|text| add_all(base.clone(), &[text], None, &paths));
            let of_policies = policy.iter().map(|path| base.clone().policy(&script(path, &paths)?));
            let asked = of_mechanisms.chain(of_policies).collect::<Result<_, _>>()?;
            let (status, table) = compare(&experiment, &base, asked, &run.exports)?;
            say(if run.quiet { "" } else { &table });
            Ok(status)
        }
        Command::CheckPolicy { file, sequences, seed, save, replay, machine } => {
            let design =
                seed.iter().try_fold(machine.design()?, |design, seed| design.set("seed", seed))?;
            check_policy(&file, &design, sequences, save, replay.as_deref())
        }
        Command::Plan { output, with, job } => plan(&output, &with, &job, interruption),
        Command::Annotate { result, function, sort, flat, top, design } => {
            let most = Some(top.unwrap_or(if flat { 40 } else { 10 }))
                .filter(|&top| top > 0)
                .unwrap_or(usize::MAX);
            let selection = Selection { function: function.as_deref(), measure: &sort, most, flat };
            show(&annotate(&pick(&result, design.as_deref())?, &selection)?)
        }
        Command::List { topics, markdown } => {
            let topics = if topics.is_empty() { &Topic::USUAL } else { &topics[..] };
            let form = if markdown { Topic::markdown } else { Topic::text };
            show(&topics.iter().copied().map(form).collect::<Vec<_>>().join("\n"))
        }
    }
}

/// A setting or a plan that no design reads is most likely a slip.
fn warn_of_unused(experiment: &Experiment, designs: &[Design]) {
    let keys = designs.first().into_iter().flat_map(Design::changed_keys);
    for key in keys.filter(|key| !designs.iter().any(|design| design.uses(key))) {
        say(&format!("frugal: warning: `{key}` has no effect without its mechanism; add --with\n"));
    }
    let replaced = |key: &&str| designs.iter().all(|design| design.overrides(key));
    for key in designs.first().into_iter().flat_map(Design::changed_keys).filter(replaced) {
        say(&format!(
            "frugal: warning: `{key}` is replaced by a mechanism's own setting; `frugal list settings` shows it\n"
        ));
    }
    if experiment.plan.is_some() && !designs.iter().any(Design::takes_plan) {
        say(
            "frugal: warning: the plan has no effect without a mechanism that takes one; add --with\n",
        );
    }
}

/// Designs can be compared only on the same work.
fn warn_of_divergence(results: &[RunResult]) {
    /// A store-conditional that fails under one design may succeed under another.
    const ONE_IN: u64 = 10_000;
    let statuses =
        |result: &RunResult| -> Vec<_> { result.programs.iter().map(|it| it.status).collect() };
    let in_step = |result: &RunResult| {
        let clock = result.config.get("clock");
        result.region_of_interest.is_none()
            && clock.is_some_and(|it| serde_json::json!(it) == "instructions")
    };
    let first = &results[0];
    for result in &results[1..] {
        let what = if statuses(result) != statuses(first) {
            "exit status"
        } else if in_step(first)
            && in_step(result)
            && result.instructions.abs_diff(first.instructions) > first.instructions / ONE_IN
        {
            "count of instructions"
        } else {
            continue;
        };
        say(&format!(
            "frugal: warning: the guest's {what} differs between {} and {}, so they did not do the same work\n",
            first.design, result.design
        ));
    }
}

/// Pages that are pinned before a region of interest take no faults in it, which looks like a saving.
fn warn_of_moved_faults(results: &[RunResult]) {
    let faults = |result: &RunResult| result.counters.get("kernel.page_faults").copied();
    let first = &results[0];
    for result in results.iter().filter(|result| result.region_of_interest.is_some()) {
        if let Some((old, new)) = faults(first).zip(faults(result)).filter(|(old, new)| new < old) {
            say(&format!(
                "frugal: warning: the region of interest has {old} page faults under {} and {new} under {}; \
                 those that only moved out of it are no saving\n",
                first.design, result.design
            ));
        }
    }
}

/// A script keeps its folder in its name if one of the `others` has the same file name.
fn script(path: &Path, others: &[&Path]) -> Result<Policy, Error> {
    let mut policy = Policy::script(path)?;
    if others.iter().any(|other| *other != path && other.file_name() == path.file_name()) {
        policy.name = path.display().to_string();
    }
    Ok(policy)
}

/// Adds mechanisms, and then the scripts that are named among them or apart.
fn add_all(
    design: Design,
    with: &[impl AsRef<str>],
    policy: Option<&Path>,
    others: &[&Path],
) -> Result<Design, Error> {
    let words = with.iter().flat_map(|text| text.as_ref().split('+'));
    let (scripts, mechanisms): (Vec<_>, Vec<_>) = words.partition(|word| word.ends_with(".rhai"));
    let design = if mechanisms.is_empty() { design } else { design.with(&mechanisms.join("+"))? };
    let mut scripts = scripts.into_iter().map(Path::new).chain(policy);
    scripts.try_fold(design, |design, path| design.policy(&script(path, others)?))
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
        OutputFile::check(&path)?.write(|to| to.write_all(text.as_bytes()))?;
        show(&format!(
            "\nTo play it again: frugal check-policy {} --replay {}\n",
            file.display(),
            path.display()
        ))?;
    }
    check.error().map_or(Ok(if check.has_failed() { VIOLATION } else { 0 }), Err)
}

fn run(
    design: Design,
    options: &RunOptions,
    job: &JobOptions,
    interruption: &Interruption,
) -> Result<u8, Error> {
    let experiment = interruption.watch(options.experiment(job)?)?;
    let exports = options.exports.check()?;
    warn_of_unused(&experiment, std::slice::from_ref(&design));
    let result = experiment.run(&design)?;
    if !options.quiet {
        say(&summary(&result));
    }
    notices(&result).iter().for_each(|line| say(&format!("frugal: {line}\n")));
    let status = result.status;
    exports.write(&Collection::of_run(result)).map(|()| status)
}

/// Returns the exit status and the table.
fn compare(
    experiment: &Experiment,
    base: &Design,
    asked: Vec<Design>,
    exports: &ExportOptions,
) -> Result<(u8, String), Error> {
    let mut designs = vec![base.baseline()];
    designs.extend(Some(base.clone()).filter(|base| !base.mechanisms.is_empty()));
    if designs.len() + asked.len() < 2 {
        return Err(Error::new("there is nothing to compare with the baseline; add --with"));
    }
    for design in &asked {
        let rivals = design.mechanisms.iter().map(|choice| choice.mechanism.rival(design));
        for rival in rivals.chain([Ok(design.without_policy())]) {
            designs.extend(rival?.filter(|rival| {
                designs.iter().chain(&asked).all(|known| known.name() != rival.name())
            }));
        }
    }
    designs.extend(asked);
    let exports = exports.check()?;
    warn_of_unused(experiment, &designs);
    let results = experiment.compare(&designs)?;
    let common = notices(&results[0]);
    common.iter().for_each(|line| say(&format!("frugal: {line}\n")));
    for result in &results[1..] {
        let own = notices(result).into_iter().filter(|line| !common.contains(line));
        own.for_each(|line| say(&format!("frugal: {}: {line}\n", result.design)));
    }
    let interrupted = experiment.access.interruption().is_some();
    if !interrupted {
        warn_of_divergence(&results);
        warn_of_moved_faults(&results);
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
    let base = machine.design()?.baseline();
    let asked =
        ["dtt", "hetero-tags", "dynamic-tags", LOW_POWER].map(|name| base.clone().with(name));
    let asked = asked.into_iter().collect::<Result<_, _>>()?;
    let (status, table) = compare(&interruption.watch(experiment)?, &base, asked, exports)?;
    show(&format!(
        "{table}\n\
         dtt is the direct translation table. It comes with a smaller data TLB, which is also shown alone.\n\
         hetero-tags caches private data by its virtual address, so that a hit needs no translation.\n\
         dynamic-tags reads only the tag bits that tell a loop's pages apart.\n\
         {LOW_POWER} is {}.\n\
         Next: frugal run --machine {LOW_POWER} --json {DEMO}.json {DEMO} && frugal annotate {DEMO}.json\n",
        Design::machine(LOW_POWER)?.name()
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
            let all = MECHANISMS.iter().map(|it| design.clone().with(it.alone()));
            let all: Vec<_> = all.collect::<Result<_, _>>()?;
            all.into_iter().filter(Design::takes_plan).collect()
        }
        false if design.takes_plan() => vec![design],
        false => return Err(Error::new(format!("`{}` takes no plan", design.name()))),
    };
    let file = OutputFile::check(output)?;
    let (plan, warnings) = interruption.watch(job.experiment()?)?.make_plan(&designs)?;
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
    Ok(0)
}

/// One result from a file.
fn pick(path: &Path, design: Option<&str>) -> Result<RunResult, Error> {
    let mut results = Collection::read(path)?.results;
    let hint =
        suggest(design.unwrap_or_default(), results.iter().map(|result| result.design.as_str()));
    results.retain(|result| design.is_none_or(|design| result.design == design));
    results.pop().ok_or(Error::in_file(path, format!("it has no such design{hint}")))
}
