//! Warnings of what is most likely a slip, or makes a comparison unfair.

use super::say;
use crate::design::is_of_mesh;
use crate::report::comparison::caveats;
use crate::{Design, Experiment, RunResult};

/// A setting or a plan that no design reads is most likely a slip.
pub(super) fn warn_of_unused(experiment: &Experiment, designs: &[Design]) {
    let keys = designs.first().into_iter().flat_map(Design::changed_keys);
    for key in keys.filter(|key| !designs.iter().any(|design| design.uses(key))) {
        let lack = match is_of_mesh(key) {
            true => "a mesh; add --machine mesh-16, or --set interconnect=mesh",
            false => "its mechanism; add --with",
        };
        say(&format!("frugal: warning: `{key}` has no effect without {lack}\n"));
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

pub(super) fn warn_of_caveats(results: &[RunResult]) {
    caveats(results).iter().for_each(|line| say(&format!("frugal: warning: {line}\n")));
}
