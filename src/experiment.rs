//! Running programs on designs.

use std::io::{BufWriter, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;

use frugal_emu::energy::PriceTable;
use frugal_emu::settings::{Settings, suggest};
use frugal_kernel::files::{Access, Host, Sightings, World};
use frugal_kernel::outcome::{Ending, Outcome};
use frugal_kernel::plan::Plan;
use frugal_kernel::{Interest, Kernel};
use frugal_toolchain::Symbols;

use crate::output_file::{Draft, OutputFile};
use crate::plan_file::PlanFile;
use crate::planning::Profile;
use crate::pricing::{self, Tariff};
use crate::recording::Recording;
use crate::report::printable;
use crate::{Design, Error, Program, RunResult, debugger};

/// Where a cross toolchain keeps its libraries.
pub(crate) const USUAL_SYSROOTS: [&str; 2] = ["/usr/riscv64-linux-gnu", "/opt/riscv/sysroot"];

/// What is counted.
#[derive(Clone, Debug, Default)]
pub(crate) enum Counting {
    #[default]
    Marks,
    Everything,
    Function(String),
}

/// Programs to run, and everything about the run but the design.
///
/// The guest shares this process's standard streams and working folder.
#[derive(Clone, Debug)]
pub struct Experiment {
    pub(crate) programs: Vec<Program>,
    pub(crate) access: Access,
    pub(crate) counting: Counting,
    pub(crate) max_instructions: Option<u64>,
    pub(crate) prices: Option<PathBuf>,
    pub(crate) plan: Option<PathBuf>,
    pub(crate) trace: Option<PathBuf>,
    /// Where a debugger is awaited, for the pass that is measured.
    pub(crate) debugger: Option<Arc<TcpListener>>,
}

impl Experiment {
    /// The files that it is known to read.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let programs = self.programs.iter().flat_map(Program::inputs);
        programs.chain(&self.plan).chain(&self.prices).cloned()
    }

    /// An experiment on one program.
    pub fn new(program: Program) -> Self {
        Self::of(vec![program])
    }

    pub(crate) fn of(programs: Vec<Program>) -> Self {
        Self {
            programs,
            access: Access::default(),
            counting: Counting::Marks,
            max_instructions: None,
            prices: None,
            plan: None,
            trace: None,
            debugger: None,
        }
    }

    /// Stops each run after this many instructions.
    pub fn max_instructions(self, most: u64) -> Self {
        Self { max_instructions: Some(most), ..self }
    }

    /// Counts only while some thread is inside this function.
    pub fn region_of_interest(self, function: &str) -> Self {
        Self { counting: Counting::Function(function.to_owned()), ..self }
    }

    /// Uses a built-in price table by its name, or a file by its path.
    pub fn prices(self, table: impl Into<PathBuf>) -> Self {
        Self { prices: Some(table.into()), ..self }
    }

    /// Uses a plan file, in place of profiling.
    pub fn plan(self, file: impl Into<PathBuf>) -> Self {
        Self { plan: Some(file.into()), ..self }
    }

    /// Looks for loaders, libraries and other absolute paths in this folder first.
    pub fn sysroot(mut self, folder: impl Into<PathBuf>) -> Self {
        self.access.sysroot = Some(folder.into());
        self
    }

    /// Runs on one design. What the guest does, a crash included, is in the result; an error
    /// means that it could not be run.
    pub fn run(&self, design: &Design) -> Result<RunResult, Error> {
        let session = Session::new(self)?;
        let plan = session.plans(std::slice::from_ref(design))?.remove(0);
        session.measure(design, &plan, session.world.visible_pass(), session.trace.as_ref())
    }

    /// Runs on each design, in parallel, with `clock = "instructions"` so that all see the same
    /// execution. Only the first run's output and file writes reach the host.
    pub fn compare(&self, designs: &[Design]) -> Result<Vec<RunResult>, Error> {
        let designs: Vec<_> = designs.iter().map(Design::in_step).collect::<Result<_, _>>()?;
        let session = Session::new(self)?;
        let plans = session.plans(&designs)?;
        let mut results: Vec<_> = designs.iter().map(|_| None).collect();
        // The visible pass may have to wait for the others, so it keeps off their threads.
        rayon::in_place_scope(|scope| {
            let mut jobs = designs.iter().zip(&plans).zip(&mut results);
            let first = jobs.next();
            for ((design, plan), result) in jobs {
                let (session, host) = (&session, session.extra_pass());
                scope.spawn(move |_| {
                    let starts = self.access.interruption().is_none();
                    *result = starts.then(|| session.measure(design, plan, host, None));
                });
            }
            if let Some(((design, plan), result)) = first {
                *result = Some(session.measure(
                    design,
                    plan,
                    session.world.visible_pass(),
                    session.trace.as_ref(),
                ));
            }
        });
        results.into_iter().flatten().collect()
    }

    /// Profiles, leaving no trace. Returns one plan for `designs`, and warnings about the profiled
    /// run; one that crashed or deadlocked is an error.
    pub(crate) fn make_plan(&self, designs: &[Design]) -> Result<(Plan, Vec<String>), Error> {
        let session = Session::new(self)?;
        designs.iter().try_for_each(|design| design.settings().map(drop))?;
        let profile = Profile::take(&session, designs)?;
        session.check_interruption()?;
        let outcome = &profile.outcome;
        let unfit = |why: String| {
            Err(Error::new(format!("no plan was made: the program {why}; `frugal run` says more")))
        };
        if let Some(crash) = outcome.exits.iter().find_map(|exit| exit.crash.as_ref()) {
            return unfit(format!("was killed by {}", crash.signal));
        } else if let Ending::Deadlock(_) = outcome.ending {
            return unfit("deadlocked".to_owned());
        }
        let failures =
            outcome.exits.iter().filter_map(|exit| exit.status.filter(|&status| status != 0));
        let failures =
            failures.map(|status| format!("the profiled program exited with status {status}"));
        Ok((profile.plan(designs)?, failures.chain(outcome.warnings.clone()).collect()))
    }
}

/// An experiment whose files have been read. All its passes see the same input.
pub(crate) struct Session<'a> {
    experiment: &'a Experiment,
    programs: Vec<frugal_kernel::Program>,
    world: World,
    prices: PriceTable,
    plan: Option<PlanFile>,
    trace: Option<OutputFile>,
}

impl<'a> Session<'a> {
    pub fn new(experiment: &'a Experiment) -> Result<Self, Error> {
        let mut access = experiment.access.clone();
        if let Some(sysroot) = access.sysroot.as_ref().filter(|sysroot| !sysroot.is_dir()) {
            return Err(Error::in_file(sysroot, "the sysroot is not a folder"));
        }
        let programs =
            experiment.programs.iter().map(|program| program.for_kernel(access.sysroot.as_deref()));
        let programs = programs.collect::<Result<_, _>>()?;
        access.sysroot = access
            .sysroot
            .or(USUAL_SYSROOTS.map(PathBuf::from).into_iter().find(|folder| folder.is_dir()));
        Ok(Self {
            experiment,
            programs,
            world: World::new(access),
            prices: pricing::load(experiment.prices.as_deref())?,
            plan: experiment.plan.as_deref().map(PlanFile::read).transpose()?,
            trace: experiment.trace.as_deref().map(OutputFile::check).transpose()?,
        })
    }

    /// Later passes run this in place of the first program.
    pub fn replace_program(&mut self, source: frugal_kernel::Source) {
        self.programs[0].source = source;
    }

    pub fn prices(&self) -> &PriceTable {
        &self.prices
    }

    pub fn interest(&self) -> Interest {
        match self.experiment.counting.clone() {
            Counting::Marks => Interest::Marks,
            Counting::Everything => Interest::Everything,
            Counting::Function(name) => Interest::Function(Box::new(move |image| {
                Symbols::new(&image.bytes).functions_called(&name)
            })),
        }
    }

    /// What its passes have come upon so far, if that is kept.
    pub fn sightings(&self) -> Sightings {
        let all = self.experiment.access.sightings.as_ref().and_then(|all| all.lock().ok());
        all.map(|all| all.clone()).unwrap_or_default()
    }

    pub fn extra_pass(&self) -> Host {
        self.world.extra_pass()
    }

    /// A kernel with the programs found and checked.
    pub fn kernel(&self, settings: &Settings, host: Host) -> Result<Kernel, Error> {
        let kernel = Kernel::new(settings, host, &self.programs).map_err(Error::new)?;
        self.check_function(&kernel)?;
        Ok(kernel)
    }

    pub fn run_kernel(&self, kernel: &mut Kernel) -> Result<Outcome, Error> {
        kernel.run(self.experiment.max_instructions.unwrap_or(u64::MAX)).map_err(Error::new)
    }

    /// A static program that lacks the function of interest can be refused before it runs.
    fn check_function(&self, kernel: &Kernel) -> Result<(), Error> {
        let Counting::Function(name) = &self.experiment.counting else {
            return Ok(());
        };
        let symbols: Vec<_> = kernel.programs().map(|image| Symbols::new(&image.bytes)).collect();
        let dynamic = kernel.programs().any(|image| image.interpreter.is_some());
        if dynamic || symbols.iter().any(|symbols| !symbols.functions_called(name).is_empty()) {
            return Ok(());
        }
        let names: Vec<_> = symbols.iter().flat_map(Symbols::function_names).collect();
        let hint = if names.is_empty() {
            "; it is stripped".to_owned()
        } else {
            suggest(name, names.iter().map(String::as_str))
        };
        Err(Error::new(format!("the program has no function `{name}`{hint}")))
    }

    /// A plan for each design: the user's, a new one, or an empty one if it takes none.
    pub fn plans(&self, designs: &[Design]) -> Result<Vec<Plan>, Error> {
        designs.iter().try_for_each(|design| design.settings().map(drop))?;
        let mut profile = None;
        let mut plans = Vec::new();
        for (index, design) in designs.iter().enumerate() {
            let own = std::slice::from_ref(design);
            plans.push(match (&self.plan, &mut profile) {
                _ if !design.takes_plan() => Plan::default(),
                (Some(file), _) => {
                    // A hot-spot that is there only for other mechanisms would just cost its traps.
                    let mut plan = file.plan.clone();
                    plan.hot_spots.retain(|hot_spot| design.uses_hot_spot(hot_spot));
                    plan.sharing.truncate(if design.takes_sharing() { usize::MAX } else { 0 });
                    plan
                }
                (None, Some(profile)) => Profile::plan(profile, own)?,
                (None, profile) => {
                    profile.insert(Profile::take(self, &designs[index..])?).plan(own)?
                }
            });
        }
        self.check_interruption()?;
        Ok(plans)
    }

    /// Part of a profile is of no use, and no other pass may start.
    pub fn check_interruption(&self) -> Result<(), Error> {
        self.experiment.access.interruption().map_or(Ok(()), |signal| {
            Err(Error::new(format!("interrupted by signal {signal} before anything was measured")))
        })
    }

    pub fn measure(
        &self,
        design: &Design,
        plan: &Plan,
        host: Host,
        trace: Option<&OutputFile>,
    ) -> Result<RunResult, Error> {
        let settings = design.settings()?;
        let mut kernel = self.kernel(&settings, host)?;
        if let Some(file) = &self.plan {
            file.check(design, &settings, kernel.programs())?;
        }
        let programs: Vec<_> = kernel.programs().cloned().collect();
        kernel.set_plan(plan);
        design
            .in_order()
            .try_for_each(|mechanism| mechanism.install(&mut kernel, &settings, plan))?;
        if let Some(policy) = &design.policy {
            let (name, onlooker) = (design.name(), self.experiment.access.onlooker.clone());
            let log = move |line: &str| {
                onlooker.as_ref().inspect(|it| it.make_way());
                _ = writeln!(std::io::stderr(), "{}", printable(&format!("{name}: {line}")));
                onlooker.as_ref().inspect(|it| it.resume(b"\n"));
            };
            kernel.set_hooks(policy.hooks()?, Box::new(log));
        }
        kernel.set_interest(self.interest());
        let config = kernel.machine().config().clone();
        let tariff = Tariff::of(&self.prices, design, kernel.machine(), &settings)?;
        let draft = trace.map(OutputFile::begin).transpose()?.map(|(file, draft)| {
            kernel.set_trace(Box::new(BufWriter::new(file)));
            draft
        });
        let (access, most) = (&self.experiment.access, self.experiment.max_instructions);
        let outcome = match &self.experiment.debugger {
            Some(listener) => (kernel.start(most.unwrap_or(u64::MAX)).map_err(Error::new))
                .and_then(|()| debugger::serve(listener, &mut kernel, access, &tariff)),
            None => self.run_kernel(&mut kernel),
        };
        // The trace of a run that failed says most about why.
        let outcome = draft.map_or(Ok(()), Draft::keep).and(outcome)?;
        let recording = Recording {
            experiment: self.experiment,
            programs: &programs,
            terminals: self.world.terminals(),
            design,
            settings: &settings,
            config: &config,
            plan: Some(plan),
            modes: &[],
            tariff: &tariff,
            outcome: &outcome,
        };
        Ok(recording.result(kernel.machine()))
    }
}
