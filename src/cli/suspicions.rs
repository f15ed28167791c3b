//! Warnings of what is most likely a slip, or makes a comparison unfair.

use frugal_emu::network::MOST_PLANES;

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
    designs.first().into_iter().filter(|design| design.has_mesh()).for_each(warn_of_idle_on_mesh);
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

/// The same for the settings of the bus and the tree, and of planes that the mesh lacks.
pub(super) fn warn_of_idle_on_mesh(design: &Design) {
    let planes = design.changes().filter(|&(key, _)| key == "mesh.planes").last();
    let planes = planes.map_or(Some(1), |(_, count)| count.parse().ok()).unwrap_or(MOST_PLANES);
    for key in design.changed_keys() {
        if key.starts_with("tree.") || ["latency.bus", "latency.transfer"].contains(&key) {
            say(&format!("frugal: warning: `{key}` has no effect on the mesh\n"));
        } else if (planes..MOST_PLANES).any(|it| key.starts_with(&format!("mesh.plane{it}."))) {
            say(&format!("frugal: warning: `{key}` has no effect with mesh.planes = {planes}\n"));
        }
    }
}

pub(super) fn warn_of_caveats(results: &[RunResult]) {
    caveats(results).iter().for_each(|line| say(&format!("frugal: warning: {line}\n")));
}
