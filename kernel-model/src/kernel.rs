//! The kernel's state, and setting it up for a run.

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use frugal_emu::config::Config;
use frugal_emu::random::Random;
use frugal_emu::settings::{SettingError, Settings};
use frugal_emu::{BuildError, Job, Machine};

use crate::chip::Chip;
use crate::debugging::Debugger;
use crate::event::{Event, Tid};
use crate::files::{Descriptors, Files, Host, Streams, WorkingDir};
use crate::hooks::Hooks;
use crate::image::{Image, Images};
use crate::lead_in::LeadIn;
use crate::loader::{self, Launch};
use crate::memory::{Editor, Vm};
use crate::outcome::{Exit, Finding};
use crate::plan::Plan;
use crate::policy::Policy;
use crate::region_of_interest::{Interest, RegionOfInterest};
use crate::run::Course;
use crate::settings::Limits;
use crate::switching::Switching;
use crate::sysv::SysV;
use crate::task::{Process, Scheduler, Thread, Timers, Waiters};
use crate::watch::Watches;

/// Where a program's bytes are.
#[derive(Clone, Debug)]
pub enum Source {
    /// In a host file.
    File(PathBuf),
    /// In memory, under a name.
    Bytes(String, Arc<[u8]>),
}

/// A program to start.
#[derive(Clone, Debug)]
pub struct Program {
    /// An ELF file or a `#!` script.
    pub source: Source,
    /// Its arguments, after its name.
    pub arguments: Vec<Vec<u8>>,
    /// Its whole environment, as `KEY=VALUE`.
    pub environment: Vec<Vec<u8>>,
    /// Files in place of the run's standard streams.
    pub streams: Streams,
    /// A bit for each core that it may use.
    pub cores: u64,
}

/// Why a run could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings describe no machine.
    #[error(transparent)]
    Settings(#[from] SettingError),
    /// The machine could not be built.
    #[error(transparent)]
    Machine(#[from] BuildError),
    /// A program cannot be run.
    #[error("{program}: {why}")]
    Program {
        /// Its name, as it was given.
        program: String,
        /// The cause.
        why: String,
    },
    /// Something else that the run needs.
    #[error("{0}")]
    Other(String),
}

/// A program that has been found and checked, and is still to be loaded.
pub(crate) struct Prepared {
    pub name: String,
    pub launch: Launch,
    pub descriptors: Descriptors,
    pub directory: WorkingDir,
    pub cores: u64,
}

/// One machine under one kernel, for one run.
pub struct Kernel {
    pub(crate) chip: Chip,
    pub(crate) vm: Vm,
    pub(crate) limits: Limits,
    pub(crate) threads: BTreeMap<Tid, Thread>,
    pub(crate) processes: BTreeMap<Tid, Process>,
    /// While SIGKILL is being acted on: the processes that are still to die of it.
    pub(crate) doomed: Option<VecDeque<Tid>>,
    pub(crate) last_id: Tid,
    pub(crate) scheduler: Scheduler,
    pub(crate) switching: Switching,
    pub(crate) waiters: Waiters,
    pub(crate) timers: Timers,
    pub(crate) files: Files,
    pub(crate) sysv: SysV,
    pub(crate) images: Images,
    pub(crate) watches: Watches,
    pub(crate) interest: RegionOfInterest,
    pub(crate) lead_in: LeadIn,
    pub(crate) course: Course,
    pub(crate) debugger: Option<Debugger>,
    pub(crate) random: Random,
    pub(crate) prepared: Vec<Prepared>,
    pub(crate) exits: Vec<Exit>,
    pub(crate) findings: Vec<Finding>,
    pub(crate) violations: u64,
    pub(crate) warnings: Vec<String>,
    pub(crate) transcript: Option<Box<dyn Write>>,
}

impl Kernel {
    /// Finds and checks `programs`, and builds a machine of their width. `settings` include the
    /// hardware's and the kernel's.
    pub fn new(settings: &Settings, host: Host, programs: &[Program]) -> Result<Self, StartError> {
        let mut files = Files::new(host).map_err(StartError::Other)?;
        let mut images = Images::default();
        let prepare = |program| loader::prepare(&mut files, &mut images, program);
        let prepared: Vec<_> = programs.iter().map(prepare).collect::<Result<_, _>>()?;
        let first =
            prepared.first().ok_or(StartError::Other("there is no program to run".to_owned()))?;
        let config = Config::new(settings, first.launch.program.image.xlen)?;
        for program in &prepared {
            let why = if program.launch.program.image.xlen != config.xlen {
                format!("its width differs from that of {}; a machine has one", first.name)
            } else if program.cores.trailing_zeros() as usize >= config.cores {
                format!("none of its cores is among the machine's {}", config.cores)
            } else {
                continue;
            };
            return Err(StartError::Program { program: program.name.clone(), why });
        }
        let machine = Machine::new(&config)?;
        if !["scatter", "contiguous"].contains(&settings.word("kernel.allocator")) {
            machine.expect_dense_frames();
        }
        Ok(Self {
            chip: Chip::new(machine, settings),
            vm: Vm::new(&config, settings),
            limits: Limits::new(settings),
            threads: BTreeMap::new(),
            processes: BTreeMap::new(),
            doomed: None,
            last_id: Tid(0),
            scheduler: Scheduler::new(config.cores),
            switching: Switching::default(),
            waiters: Waiters::default(),
            timers: Timers::default(),
            files,
            sysv: SysV::default(),
            images,
            watches: Watches::default(),
            interest: RegionOfInterest::default(),
            lead_in: LeadIn::new(settings),
            course: Course::default(),
            debugger: None,
            random: Random::new(config.seed, u64::from(b'k') << 32),
            exits: vec![Exit::default(); prepared.len()],
            prepared,
            findings: Vec::new(),
            violations: 0,
            warnings: Vec::new(),
            transcript: None,
        })
    }

    /// The hardware.
    pub fn machine(&mut self) -> &mut Machine {
        &mut self.chip.machine
    }

    /// Before the run, the ELF file of each program.
    pub fn programs(&self) -> impl Iterator<Item = &Arc<Image>> {
        self.prepared.iter().map(|program| &program.launch.program.image)
    }

    /// Arms a plan's hot-spots. Its objects are known by their hashes, and take its numbers.
    pub fn set_plan(&mut self, plan: &Plan) {
        self.images.numbered =
            plan.objects.iter().map(|object| (object.sha256.clone(), None)).collect();
        self.watches.hot_spots.clone_from(&plan.hot_spots);
        self.chip.timeline.hot_spots = plan.hot_spots.iter().map(|it| it.name.clone()).collect();
    }

    /// The most pages that can be mapped at once, in all address spaces together.
    pub fn most_pages(&self) -> u64 {
        self.vm.most_records() as u64
    }

    /// Adds a policy.
    pub fn add_policy(&mut self, policy: Box<dyn Policy>) {
        self.chip.policies.push(policy);
    }

    /// The first policy that is a `P`.
    pub fn policy<P: Policy>(&mut self) -> Option<&mut P> {
        self.chip.policy()
    }

    /// Puts a user's algorithms in the place of the built-in ones, once the policies have been added.
    /// What they log goes to `log`.
    pub fn set_hooks(&mut self, hooks: Hooks, log: Box<dyn FnMut(&str)>) {
        self.chip.hook(&mut self.vm, hooks);
        self.chip.journal.log = Some(log);
    }

    /// Chooses what is counted.
    pub fn set_interest(&mut self, interest: Interest) {
        self.interest = RegionOfInterest::new(interest, &mut self.chip.machine);
    }

    /// Copies to `sink` all that the guest writes to streams, files, pipes and sockets.
    pub fn set_transcript(&mut self, sink: Box<dyn Write>) {
        self.transcript = Some(sink);
    }

    /// Writes events, register writes and system calls to `sink`, as JSON Lines.
    pub fn set_trace(&mut self, sink: Box<dyn Write>) {
        self.chip.trace.sink = Some(sink);
    }

    pub(crate) fn config(&self) -> &Config {
        self.chip.machine.config()
    }

    pub(crate) fn editor(&mut self, job: Job) -> Editor<'_> {
        Editor::new(&mut self.vm, &mut self.chip, job)
    }

    pub(crate) fn emit(&mut self, core: usize, event: Event) {
        self.chip.emit(&self.vm, core, event);
    }

    /// Tells the user something, once.
    pub(crate) fn warn(&mut self, warning: String) {
        const MOST_WARNINGS: usize = 50;
        if self.warnings.len() < MOST_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}
