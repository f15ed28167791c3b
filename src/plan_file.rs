//! Plans as text that a person can edit.

use std::path::Path;
use std::sync::Arc;

use frugal_emu::settings::Settings;
use frugal_kernel::image::Image;
use frugal_kernel::plan::Plan;

use toml::de::DeTable;

use crate::text_file::TextFile;
use crate::{Design, Error};

const PREAMBLE: &str = "\
# A plan for frugal. Addresses are the ELF file's own: 0x10a4c in the first object, 2:0x10a4c in
# the third. Runs are pages counted from the base of a region; the last number is left out.

";

pub(crate) fn to_text(plan: &Plan) -> Result<String, Error> {
    Ok(format!("{PREAMBLE}{}", toml::to_string_pretty(plan).map_err(Error::new)?))
}

/// A plan that a user gave.
pub(crate) struct PlanFile {
    pub plan: Plan,
    file: TextFile,
}

impl PlanFile {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let file = TextFile::read(path)?;
        file.expect_format("plan", Plan::FORMAT)?;
        let read = Self { plan: file.parse_toml()?, file };
        for (index, hot_spot) in read.plan.hot_spots.iter().enumerate() {
            let mut borders = hot_spot.entries.iter().chain(&hot_spot.exits);
            if let Some(address) =
                borders.find(|address| address.object as usize >= read.plan.objects.len())
            {
                return Err(read.error_in(
                    index,
                    None,
                    &format!("{address} is in an object that the plan does not list"),
                ));
            }
        }
        let objects = read.plan.objects.len();
        read.check_list("sharing", read.plan.sharing.iter().map(|it| it.fault(objects)))?;
        read.check_list(
            "switch_point",
            read.plan.switch_points.iter().map(|it| it.fault(objects)),
        )?;
        Ok(read)
    }

    /// An error at the line of the first entry of a list that has a fault.
    fn check_list(
        &self,
        key: &str,
        faults: impl Iterator<Item = Option<String>>,
    ) -> Result<(), Error> {
        let Some((index, why)) = faults.enumerate().find_map(|(index, why)| Some((index, why?)))
        else {
            return Ok(());
        };
        let table = DeTable::parse(&self.file.text).ok();
        let span = || Some(table.as_ref()?.get_ref().get(key)?.get_ref().get(index)?.span());
        Err(self.file.error_at(span(), why))
    }

    /// An error at the line of a hot-spot, or of an entry in one of its lists.
    fn error_in(&self, hot_spot: usize, entry: Option<(&str, usize)>, why: &str) -> Error {
        let span = || {
            let table = DeTable::parse(&self.file.text).ok()?;
            let hot_spot = table.get_ref().get("hot_spot")?.get_ref().get(hot_spot)?;
            Some(
                entry
                    .map_or(Some(hot_spot), |(key, index)| {
                        hot_spot.get_ref().get(key)?.get_ref().get(index)
                    })?
                    .span(),
            )
        };
        self.file.error_at(span(), why)
    }

    /// Refuses a plan that is for another program, or that a design's hardware cannot hold.
    pub fn check<'a>(
        &self,
        design: &Design,
        settings: &Settings,
        mut programs: impl Iterator<Item = &'a Arc<Image>>,
    ) -> Result<(), Error> {
        let made_for = self
            .plan
            .objects
            .first()
            .ok_or(Error::in_file(&self.file.path, "the plan lists no object"))?;
        if !programs.any(|image| image.sha256 == made_for.sha256) {
            let why = format!(
                "the plan was made for another binary ({}, by its hash); make it again with `frugal plan`",
                made_for.name
            );
            return Err(Error::in_file(&self.file.path, why));
        }
        for mechanism in design.in_order() {
            for (index, hot_spot) in self.plan.hot_spots.iter().enumerate() {
                let checked = mechanism
                    .planner()
                    .map(|it| it.check(hot_spot, settings, self.plan.objects.len()));
                if let Some(Err((entry, why))) = checked {
                    return Err(self.error_in(index, Some((mechanism.name(), entry)), &why));
                }
            }
        }
        Ok(())
    }
}
