//! Rewrites a program to cool the register file: a profile, the new names, and three checks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::rc::Rc;
use std::sync::Arc;

use frugal_emu::settings::Settings;
use frugal_emu::sites::{Location, Place};
use frugal_kernel::Source;
use frugal_kernel::image::Image;
use frugal_kernel::outcome::{Ending, Outcome};
use frugal_toolchain::rewriting::{Rewriting, verify};
use sha2::{Digest, Sha256};

use crate::experiment::Session;
use crate::lock_step::{LockStep, Verdict};
use crate::output_file::OutputFile;
use crate::report::printable;
use crate::result::registers::{RegisterFile, partitions};
use crate::{Design, Error, Experiment};

/// The runs in lock step stop at so many times the profile's instructions.
const LEEWAY: u64 = 4;

/// A rewritten program that has passed every check.
pub(crate) struct Rewritten {
    pub original: Arc<Image>,
    pub rewriting: Rewriting,
    /// Both are measured.
    pub before: Vec<RegisterFile>,
    pub after: Vec<RegisterFile>,
    /// How many instructions were compared in lock step, if that was done.
    pub compared: Option<u64>,
    pub warnings: Vec<String>,
}

/// The hash of all that a guest has written.
#[derive(Clone, Default)]
struct Transcript(Rc<RefCell<Sha256>>);

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A run that left no trace.
struct Pass {
    outcome: Outcome,
    written: Vec<u8>,
    /// How often each instruction ran and each counter counted there.
    sites: BTreeMap<Place, Vec<u64>>,
    accesses: [u64; 64],
    files: Vec<RegisterFile>,
    /// Counted or not.
    retired: u64,
}

impl Pass {
    fn of(
        session: &mut Session,
        settings: &Settings,
        name: &str,
        bytes: &[u8],
    ) -> Result<Self, Error> {
        session.replace_program(Source::Bytes(name.to_owned(), bytes.into()));
        let (mut kernel, transcript) =
            (session.kernel(settings, session.extra_pass())?, Transcript::default());
        kernel.set_interest(session.interest());
        kernel.set_transcript(Box::new(transcript.clone()));
        let outcome = session.run_kernel(&mut kernel)?;
        session.check_interruption()?;
        let machine = kernel.machine();
        let retired = (0..machine.config().cores).map(|core| machine.clock(core).retired).sum();
        let counted = machine.sites();
        let sites = counted.iter().map(|site| {
            let counts = counted.counters().map(|(counter, _)| site.count(counter));
            (site.place, [site.executed].into_iter().chain(counts).collect())
        });
        Ok(Self {
            written: transcript.0.take().finalize().to_vec(),
            sites: sites.collect(),
            accesses: counted.registers().totals(),
            files: RegisterFile::all(counted, &outcome.timeline, settings),
            retired,
            outcome,
        })
    }

    /// The number of `image` in its sites.
    fn object(&self, image: &Image) -> Option<u32> {
        let is_it =
            |it: &Option<Arc<Image>>| it.as_ref().is_some_and(|it| it.sha256 == image.sha256);
        self.outcome.images.iter().position(is_it).map(|number| number as u32)
    }

    /// By address in that object.
    fn executed(&self, own: u32) -> BTreeMap<u64, u64> {
        let site = |(place, counts): (&Place, &Vec<u64>)| match *place {
            Place::Code(Location { object, address }) if object == Some(own) => {
                Some((address, counts[0])).filter(|_| counts[0] > 0)
            }
            _ => None,
        };
        self.sites.iter().filter_map(site).collect()
    }

    /// Why it is no profile, if it is none.
    fn flaw(&self) -> Option<String> {
        match self.outcome.exits.iter().find_map(|exit| exit.crash.as_ref()) {
            Some(crash) => Some(format!("was killed by {}", crash.signal)),
            None => matches!(self.outcome.ending, Ending::Deadlock(_)).then(|| "deadlocked".into()),
        }
    }

    fn status(&self) -> Option<u8> {
        self.outcome.exits.first()?.status
    }

    /// The first way in which the rewritten program's pass is not as it should be.
    fn difference(&self, new: &Self, rewriting: &Rewriting) -> Option<&'static str> {
        let predicted = rewriting.files.iter().flat_map(|file| file.predicted);
        let checks = [
            (self.status() == new.status(), "ends in another way"),
            (self.written == new.written, "writes other output"),
            (self.sites == new.sites, "runs other instructions, or meets other events"),
            (self.outcome.cycles == new.outcome.cycles, "takes another time"),
            (predicted.eq(new.accesses), "does not use its registers as predicted"),
        ];
        checks.into_iter().find(|(holds, _)| !holds).map(|(_, what)| what)
    }
}

impl Rewritten {
    /// Runs the experiment's one program several times, and leaves no trace.
    pub fn new(
        experiment: &Experiment,
        design: &Design,
        output: &OutputFile,
        in_lock_step: bool,
    ) -> Result<Self, Error> {
        let ([program], true) = (&experiment.programs[..], design.mechanisms.is_empty()) else {
            return Err(Error::new("rewrite takes one program, and a machine with no mechanisms"));
        };
        let settings = design.clone().set("models", "true")?.set("stacks", "false")?.settings()?;
        let mut session = Session::new(experiment)?;
        let kernel = session.kernel(&settings, session.extra_pass())?;
        let original = kernel.programs().next().cloned();
        let original = original.ok_or(Error::new("there is no program to rewrite"))?;
        drop(kernel);
        if let Source::File(path) = program.for_kernel(experiment.access.sysroot.as_deref())?.source
        {
            let mut start = [0; 2];
            let read = std::fs::File::open(&path).and_then(|mut it| it.read_exact(&mut start));
            if output.replaces(&path) {
                return Err(Error::in_file(&path, "the output would replace the program itself"));
            } else if read.is_ok() && start == *b"#!" {
                return Err(Error::in_file(&path, "a script cannot be rewritten"));
            }
        }
        let name = original.name.as_str();
        let refuse =
            |why: String| Error::new(format!("nothing was written: {} {why}", printable(name)));
        let old = Pass::of(&mut session, &settings, name, &original.bytes)?;
        if let Some(flaw) = old.flaw() {
            return Err(refuse(format!("{flaw}; `frugal run` says more")));
        }
        let own = old.object(&original).map(|object| (object, old.executed(object)));
        let Some((object, executed)) = own.filter(|(_, executed)| !executed.is_empty()) else {
            return Err(refuse(
                "ran none of its own code while counted; `frugal run` says more".into(),
            ));
        };
        let rewriting = Rewriting::new(&original, &executed, &old.accesses, partitions(&settings))
            .map_err(|why| refuse(format!("cannot be analysed: {why}")))?;
        verify(&original, &rewriting.bytes)
            .map_err(|why| refuse(format!("failed verification: {why}")))?;
        let new = Pass::of(&mut session, &settings, name, &rewriting.bytes)?;
        if let Some(what) = old.difference(&new, &rewriting) {
            return Err(refuse(format!("failed verification: once rewritten, it {what}")));
        }
        let mut warnings = old.outcome.warnings.clone();
        let lock_step = LockStep {
            settings: &design.clone().set("models", "false")?.set("stacks", "false")?.settings()?,
            original: &original,
            object,
            rewritten: &rewriting.bytes,
            // Threads interleave otherwise with no models, and may wait for longer.
            most: experiment.max_instructions.unwrap_or(old.retired.saturating_mul(LEEWAY)),
        };
        let compared = match in_lock_step.then(|| lock_step.compare(&mut session)).transpose()? {
            None => None,
            Some(Verdict::Same(instructions, doubt)) => {
                let is_cut =
                    experiment.max_instructions.is_none() && instructions >= lock_step.most;
                let cut = "with no models it ran for much longer, so the lock step was cut short";
                warnings.extend(doubt.into_iter().chain(is_cut.then(|| cut.to_owned())));
                Some(instructions)
            }
            Some(Verdict::Parted(what)) => {
                return Err(refuse(format!("failed verification: once rewritten, it {what}")));
            }
        };
        warnings.extend(match old.status() {
            Some(0) => None,
            Some(status) => Some(format!("the profiled program exited with status {status}")),
            None => Some("the profile stops at the limit on instructions".to_owned()),
        });
        if rewriting.elsewhere > old.accesses.iter().sum::<u64>() / 2 {
            let advice =
                "most accesses are in other files, which stay as they are; link statically";
            warnings.push(advice.to_owned());
        }
        Ok(Self { original, rewriting, before: old.files, after: new.files, compared, warnings })
    }
}
