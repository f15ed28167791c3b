//! Warnings of what is most likely a slip, or makes a comparison unfair.

use super::say;
use crate::{Design, Experiment, RunResult};

/// A setting or a plan that no design reads is most likely a slip.
pub(super) fn warn_of_unused(experiment: &Experiment, designs: &[Design]) {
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
pub(super) fn warn_of_divergence(results: &[RunResult]) {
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
pub(super) fn warn_of_moved_faults(results: &[RunResult]) {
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
