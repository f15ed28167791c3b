//! Compares the executions of a program and its rewritten form, instruction by instruction.
//!
//! Runs repeat exactly, so the two need not run at once. Each leaves a hash for every leg, and if
//! those differ both run again to the first such leg, to find the instruction.

use frugal_emu::footprints::{Depth, Footprint, Footprints, LEG};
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
    /// So many instructions did the same, with a doubt if not all of their values could be compared.
    Same(u64, Option<String>),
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

/// The first leg in which two runs differ.
fn first_leg((old, new): &(Footprints, Footprints), depth: Depth) -> Option<usize> {
    let hashes =
        |run: &Footprints| run.hashes.iter().map(|it| it[depth as usize]).collect::<Vec<_>>();
    first_difference(&hashes(old), &hashes(new))
}

impl LockStep<'_> {
    /// Values can rightly differ: a caller may pass on a register that it never set, and a signal
    /// handler sees those of the code that it interrupted. The course never can.
    pub fn compare(&self, session: &mut Session) -> Result<Verdict, Error> {
        let blank = Footprints::default();
        let (plain, had_handlers) = self.run_both(session, &blank)?;
        let same = |doubt: Option<String>| Ok(Verdict::Same(plain.0.count, doubt));
        if first_leg(&plain, Depth::Whole).is_none() {
            return same(None);
        } else if let Some(leg) = first_leg(&plain, Depth::Course) {
            return self.parting(session, blank, leg, Depth::Course).map(Verdict::Parted);
        }
        let place = |(address, dead)| (Location { object: Some(self.object), address }, dead);
        let dead_at_exits = dead_at_exits(self.original).into_iter().map(place).collect();
        let zeroing = Footprints { dead_at_exits, ..Footprints::default() };
        let (zeroed, _) = self.run_both(session, &zeroing)?;
        match (first_leg(&zeroed, Depth::Whole), first_leg(&plain, Depth::Computed)) {
            (Some(_), _) if had_handlers => same(Some(
                "signal handlers saw the new registers, so values could not be compared".to_owned(),
            )),
            (Some(leg), _) => self.parting(session, zeroing, leg, Depth::Whole).map(Verdict::Parted),
            (None, Some(leg)) => same(Some(format!(
                "once rewritten it {}: it computes with a register that a call may change, which is safe only if the result is never used",
                self.parting(session, blank, leg, Depth::Computed)?
            ))),
            (None, None) => same((zeroed.0.count != plain.0.count).then(|| {
                "it relies on a register that a call may change, so not all values could be compared".to_owned()
            })),
        }
    }

    fn run_both(
        &self,
        session: &mut Session,
        blank: &Footprints,
    ) -> Result<((Footprints, Footprints), bool), Error> {
        let (old, had_handlers) = self.run(session, &self.original.bytes, blank)?;
        Ok(((old, self.run(session, self.rewritten, blank)?.0), had_handlers))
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

    /// What the rewritten program first does otherwise in a leg, and where.
    fn parting(
        &self,
        session: &mut Session,
        blank: Footprints,
        leg: usize,
        depth: Depth,
    ) -> Result<String, Error> {
        let ((old, new), _) = self.run_both(session, &Footprints { wanted: Some(leg), ..blank })?;
        let [old, new] =
            [old, new].map(|run| run.kept.iter().map(|it| it.to(depth)).collect::<Vec<_>>());
        let at = first_difference(&old, &new).unwrap_or(old.len());
        let what = match (old.get(at), new.get(at)) {
            (Some(old), Some(new)) => format!("{} at {}", difference(old, new), self.name(old)),
            _ => "runs another number of instructions".to_owned(),
        };
        Ok(format!("{what}, after {} that did the same", count(leg as u64 * LEG + at as u64)))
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
