//! Slurm's own commands.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::Error;

/// A task of a job array.
pub(super) struct Task {
    /// The array's name.
    pub name: String,
    pub job: String,
    pub number: usize,
    pub state: String,
}

fn output(command: &mut Command) -> Result<String, Error> {
    let name = command.get_program().display().to_string();
    // In a group of its own it is spared a Ctrl-C, which could leave a submission in doubt.
    let output = command.process_group(0).stdin(Stdio::null()).output().map_err(|error| {
        Error::new(format!("cannot run {name}: {}; --slurm needs Slurm's commands", error.kind()))
    })?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        false => Err(Error::new(format!(
            "{name} failed ({}): {}",
            output.status,
            String::from_utf8_lossy(&output.stderr)
        ))),
    }
}

/// The most tasks that the cluster allows in one array.
pub(super) fn largest_array() -> Result<usize, Error> {
    let config = output(Command::new("scontrol").args(["show", "config"]))?;
    let limits = config.split(['\n', ',']).filter_map(|entry| {
        let (name, value) = entry.rsplit_once('=')?;
        let is_limit =
            ["MaxArraySize", "max_array_tasks"].iter().any(|it| name.trim().ends_with(it));
        value.trim().parse().ok().filter(|_| is_limit)
    });
    let largest = limits.min().filter(|&tasks| tasks > 0);
    largest.ok_or(Error::new("this cluster allows no job arrays: its MaxArraySize is 0"))
}

/// Submits `script` with its `arguments` as the array `name`. Returns its id.
pub(super) fn submit(
    options: &[OsString],
    name: &str,
    array: &str,
    script: &Path,
    arguments: &[&Path],
) -> Result<String, Error> {
    let mut command = Command::new("sbatch");
    // The later of two options wins, and the tasks are found again by their name.
    command.arg("--output=/dev/null").args(options).arg("--parsable");
    command.args([format!("--job-name={name}"), format!("--array={array}")]);
    let printed = output(command.arg(script).args(arguments))?;
    let id = printed.lines().last().and_then(|line| line.split(';').next()).unwrap_or_default();
    match id.parse::<u64>() {
        Ok(_) => Ok(id.to_owned()),
        Err(_) => Err(Error::new("sbatch submitted no job; look at the --sbatch options")),
    }
}

/// The tasks of the arrays with these `names` that are queued or running; with `ended_too`, all
/// that Slurm still remembers.
pub(super) fn tasks(names: &[&str], ended_too: bool) -> Result<Vec<Task>, Error> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let mut command = Command::new("squeue");
    command.args(["--noheader", "--all", "--array", "--format=%j %F %K %T"]);
    command.arg(format!("--name={}", names.join(","))).args(ended_too.then_some("--states=all"));
    // A user's own defaults could hide a task, which would then be taken for dead.
    let defaults = std::env::vars_os().map(|(key, _)| key);
    for key in defaults.filter(|key| key.as_encoded_bytes().starts_with(b"SQUEUE_")) {
        command.env_remove(key);
    }
    let task = |line: &str| {
        let [name, job, number, state] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let number = number.parse().ok()?;
        Some(Task { name: name.into(), job: job.into(), number, state: state.into() })
    };
    Ok(output(&mut command)?.lines().filter_map(task).collect())
}
