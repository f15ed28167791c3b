//! Compares the executions of a program and its rewritten form, instruction by instruction.
//!
//! Runs repeat exactly, so the two need not run at once. Each leaves a hash for every leg, and if
//! those differ both run again to the first such leg, to find the instruction.

use frugal_emu::footprints::{Footprint, Footprints, LEG};
use frugal_emu::settings::Settings;
use frugal_emu::sites::{Location, Place};
use frugal_kernel::image::Image;
use frugal_kernel::{Interest, Source};
use frugal_toolchain::Symbols;
use frugal_toolchain::liveness::dead_at_exits;

use crate::Error;
use crate::experiment::Session;
use crate::report::printable;
use crate::report::units::count;

/// What the comparison found.
pub(crate) enum Verdict {
    /// So many instructions did the same.
    Same(u64),
    /// So many had the same addresses and made the same system calls. Their values differ, as
    /// they may once a signal handler has seen the registers of the code that it interrupted.
    SameCourse(u64),
    /// What the rewritten program does otherwise, and where.
    Parted(String),
}

/// The two programs, and how they are run.
pub(crate) struct LockStep<'a> {
    /// A machine with no models.
    pub settings: &'a Settings,
    pub original: &'a Image,
    /// Its number among the files of a run.
    pub object: u32,
    pub rewritten: &'a [u8],
    /// The limit on each run's instructions.
    pub most: u64,
}

/// Where two lists first differ. A shorter one differs at its end.
fn first_difference<T: PartialEq>(old: &[T], new: &[T]) -> Option<usize> {
    (0..old.len().max(new.len())).find(|&at| old.get(at) != new.get(at))
}

fn difference(old: &Footprint, new: &Footprint) -> &'static str {
    let kinds = [
        (old.pc != new.pc, "does not come to the instruction"),
        (old.base != new.base, "uses another memory address"),
        (old.call != new.call, "makes another system call"),
        (old.inputs != new.inputs, "reads another value"),
    ];
    kinds.into_iter().find(|(differs, _)| *differs).map_or("gets another result", |(_, what)| what)
}

impl LockStep<'_> {
    pub fn compare(&self, session: &mut Session) -> Result<Verdict, Error> {
        let place = |(address, dead)| (Location { object: Some(self.object), address }, dead);
        let dead_at_exits = dead_at_exits(self.original).into_iter().map(place).collect();
        let mut blank = Footprints { dead_at_exits, ..Footprints::default() };
        loop {
            let (old, had_handlers) = self.run(session, &self.original.bytes, &blank)?;
            let (new, _) = self.run(session, self.rewritten, &blank)?;
            match first_difference(&old.hashes, &new.hashes) {
                None if blank.ignores_values => return Ok(Verdict::SameCourse(old.count)),
                None => return Ok(Verdict::Same(old.count)),
                Some(_) if had_handlers && !blank.ignores_values => blank.ignores_values = true,
                wanted => return self.parting(session, &Footprints { wanted, ..blank }),
            }
        }
    }

    /// Also says whether a signal handler ran.
    fn run(
        &self,
        session: &mut Session,
        program: &[u8],
        blank: &Footprints,
    ) -> Result<(Footprints, bool), Error> {
        session.replace_program(Source::Bytes(self.original.name.clone(), program.into()));
        let mut kernel = session.kernel(self.settings, session.extra_pass())?;
        kernel.set_interest(Interest::Everything);
        kernel.machine().keep_footprints(blank.clone());
        let most = blank.wanted.map_or(self.most, |leg| self.most.min((leg as u64 + 1) * LEG));
        kernel.run(most).map_err(Error::new)?;
        session.check_interruption()?;
        let sites = kernel.machine().sites();
        let had_handlers =
            sites.counters().any(|(it, spec)| spec.name == "kernel.signals" && sites.total(it) > 0);
        Ok((kernel.machine().take_footprints(), had_handlers))
    }

    fn parting(&self, session: &mut Session, blank: &Footprints) -> Result<Verdict, Error> {
        let (old, _) = self.run(session, &self.original.bytes, blank)?;
        let (new, _) = self.run(session, self.rewritten, blank)?;
        let at = first_difference(&old.kept, &new.kept).unwrap_or(old.kept.len());
        let what = match (old.kept.get(at), new.kept.get(at)) {
            (Some(old), Some(new)) => format!("{} at {}", difference(old, new), self.name(old)),
            _ => "runs another number of instructions".to_owned(),
        };
        let before = blank.wanted.unwrap_or(0) as u64 * LEG + at as u64;
        Ok(Verdict::Parted(format!("{what}, after {} that did the same", count(before))))
    }

    fn name(&self, print: &Footprint) -> String {
        match print.place {
            Place::Code(Location { object, address }) if object == Some(self.object) => {
                let function = Symbols::new(&self.original.bytes).function(address);
                let function = function.map(|name| format!(" in {}", printable(&name)));
                format!("{address:#x}{}", function.unwrap_or_default())
            }
            _ => format!("pc {:#x}, outside its own file", print.pc),
        }
    }
}
