//! A sweep file, unfolded into its points.

use std::path::Path;
use std::sync::Arc;

use super::file::{self, BASELINE, Case, Effect, Guest, MOST_POINTS};
use crate::design::add_all;
use crate::result::Point;
use crate::text_file::TextFile;
use crate::{Design, Error, Experiment};

/// What one `frugal compare` would run: a program on one machine, with its designs.
pub(crate) struct Group {
    /// Every axis but the design.
    pub place: Point,
    pub(super) guest: Arc<Guest>,
    /// The guest's, with the group's prices and plan.
    pub experiment: Experiment,
    /// By name, with the baseline first. One that cannot be built fails alone.
    pub designs: Vec<(String, Result<Design, Error>)>,
}

impl Group {
    pub fn point(&self, design: &str) -> Point {
        self.place.iter().cloned().chain([("design".to_owned(), design.to_owned())]).collect()
    }
}

pub(crate) struct Grid {
    pub file: TextFile,
    /// Every point records its calls, whatever the file says.
    pub stacks: bool,
    pub groups: Vec<Group>,
}

/// A value of each of a case's factors, with that factor's key.
type Choice<'a> = Vec<(&'a str, &'a (String, Effect))>;

impl Grid {
    /// The working folder must be the file's.
    pub fn new(file: TextFile, stacks: bool) -> Result<Self, Error> {
        let cases = file::read(&file)?;
        // Every point has every axis, so that they make one table.
        let mut axes = Vec::new();
        for factor in cases.iter().flat_map(|case| &case.factors).filter(|it| it.is_axis) {
            if !axes.contains(&factor.key.as_str()) {
                axes.push(factor.key.as_str());
            }
        }
        let (mut groups, mut points) = (Vec::new(), 0);
        for case in &cases {
            let mut machines = Vec::new();
            for choice in choices(case) {
                let machine = machine(&choice)?;
                let designs =
                    line_up(case, &if stacks { machine.set("stacks", "true")? } else { machine });
                points += designs.len() * case.guests.len();
                if points > MOST_POINTS {
                    return Err(file::too_many_points(&file));
                }
                machines.push((choice, designs));
            }
            for guest in &case.guests {
                for (choice, designs) in &machines {
                    let value = |key: &str| {
                        choice.iter().find(|(known, _)| *known == key).map(|(_, it)| it.0.clone())
                    };
                    let mut place = vec![("program".to_owned(), guest.name.clone())];
                    place.extend(case.name.clone().map(|name| ("case".to_owned(), name)));
                    place.extend(
                        axes.iter().map(|&key| (key.into(), value(key).unwrap_or_default())),
                    );
                    let experiment = Experiment {
                        prices: value("prices").map(Into::into),
                        plan: value("plan").map(Into::into),
                        ..guest.experiment.clone()
                    };
                    let (guest, designs) = (guest.clone(), designs.clone());
                    groups.push(Group { place, guest, experiment, designs });
                }
            }
        }
        Ok(Self { file, stacks, groups })
    }
}

/// The last factor changes fastest.
fn choices(case: &Case) -> Vec<Choice<'_>> {
    let mut all = vec![Vec::new()];
    for factor in &case.factors {
        let entries = || factor.values.iter().map(|value| (factor.key.as_str(), value));
        let longer =
            all.iter().flat_map(|so_far| entries().map(|it| [&so_far[..], &[it]].concat()));
        all = longer.collect();
    }
    all
}

fn machine(choice: &Choice) -> Result<Design, Error> {
    let named = choice.iter().find_map(|(_, (_, effect))| match effect {
        Effect::Machine(design) => Some(design.clone()),
        _ => None,
    });
    let mut settings = choice.iter().filter(|(_, (_, effect))| matches!(effect, Effect::Setting));
    settings
        .try_fold(named.unwrap_or_default(), |design, (key, (value, _))| design.set(key, value))?
        .in_step()
}

fn line_up(case: &Case, machine: &Design) -> Vec<(String, Result<Design, Error>)> {
    let paths: Vec<_> = case.designs.iter().flat_map(|it| it.split('+')).map(Path::new).collect();
    let (mut asked, mut refused) = (Vec::new(), Vec::new());
    for name in &case.designs {
        let design = add_all(machine.clone(), &[name], None, &paths);
        // One whose rivals cannot be built would take all the others with it.
        match design.and_then(|it| machine.line_up(vec![it.clone()]).map(|_| it)) {
            Ok(design) => asked.push(design),
            Err(error) => refused.push((name.clone(), Err(error))),
        }
    }
    let named = |design: Design| (design.name(), Ok(design));
    match machine.line_up(asked) {
        Ok(designs) => designs.into_iter().map(named).chain(refused).collect(),
        Err(error) => vec![(BASELINE.to_owned(), Err(error))],
    }
}
