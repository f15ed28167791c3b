//! The first processes, and new programs in old processes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use frugal_emu::Job;
use frugal_emu::address::{PAGE_SIZE, VirtAddr};
use frugal_emu::isa::Registers;
use frugal_emu::time::Moment;

use super::{Channel, INIT, Life, Process, ResourceLimits, State, Thread};
use crate::Kernel;
use crate::cost::site;
use crate::event::{Event, Tid};
use crate::kernel::{Prepared, StartError};
use crate::loader::Launch;
use crate::memory::Fault;
use crate::signal::{ProcessSignals, ThreadSignals};

/// Ids wrap here, as in Linux.
const LARGEST_ID: u32 = 32767;
const FIRST_ID: u32 = 100;

impl Launch {
    /// What a thread is called until it renames itself.
    fn thread_name(&self) -> Vec<u8> {
        let name = self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        name.iter().copied().take(15).collect()
    }
}

impl Kernel {
    /// An unused id, unless the limit on threads has been reached.
    pub(crate) fn new_id(&mut self) -> Option<Tid> {
        let zombies =
            self.processes.values().filter(|process| process.life == Life::Zombie).count();
        if self.threads.len() + zombies >= self.limits.max_threads {
            let limit = self.limits.max_threads;
            self.warn(format!(
                "a new thread or process was refused: kernel.max_threads is {limit}"
            ));
            return None;
        }
        let ids = (FIRST_ID.max(self.last_id.0 + 1)..=LARGEST_ID).chain(FIRST_ID..=self.last_id.0);
        let is_unused = |id: &Tid| {
            let names = |(own, process): (&Tid, &Process)| {
                [*own, process.group, process.session].contains(id)
            };
            !self.threads.contains_key(id) && !self.processes.iter().any(names)
        };
        self.last_id = ids.map(Tid).find(is_unused)?;
        Some(self.last_id)
    }

    /// Loads program number `number` of the run, in a process of its own.
    pub(crate) fn start_program(
        &mut self,
        number: usize,
        program: Prepared,
    ) -> Result<(), StartError> {
        let Prepared { name, launch, descriptors, directory, cores } = program;
        let refuse = |why: &str| StartError::Program { program: name.clone(), why: why.to_owned() };
        let job = Job { core: cores.trailing_zeros() as usize, name: site::LOADER };
        let id = self
            .new_id()
            .ok_or_else(|| refuse("there are more programs than kernel.max_threads"))?;
        let limits = ResourceLimits::new(&self.limits);
        let (space, saved) =
            self.load(job, &launch, limits.stack()).map_err(|fault| match fault {
                Fault::OutOfMemory => {
                    refuse("there is not enough memory to load it; raise --memory")
                }
                _ => refuse("it does not fit in its address space, with its arguments"),
            })?;
        let thread = Thread {
            process: id,
            space,
            saved,
            stored: Registers::NONE,
            state: State::Ready(Moment::default()),
            stack: self.vm[space].main_stack,
            affinity: cores & self.scheduler.all,
            nice: 0,
            last_core: None,
            ticks: 0,
            name: launch.thread_name(),
            descriptors: Rc::new(RefCell::new(descriptors)),
            directory: Rc::new(RefCell::new(directory)),
            signals: ThreadSignals::default(),
            call: None,
            clear_on_exit: VirtAddr(0),
            robust_list: VirtAddr(0),
            hot_spot: None,
            interest: None,
        };
        let program = launch.program.image.name.clone();
        let process = Process {
            parent: INIT,
            group: id,
            session: INIT,
            threads: [id].into(),
            life: Life::Alive,
            news: None,
            exit_code: 0,
            exit_signal: 0,
            borrows_space: false,
            has_executed: true,
            adopts: false,
            orphan_signal: 0,
            missing_library: None,
            started_as: Some(number),
            launch: Rc::new(launch),
            signals: ProcessSignals::default(),
            alarms: BTreeMap::new(),
            limits,
            ticks: 0,
            children_ticks: 0,
            peak_pages: 0,
            children_peak_pages: 0,
        };
        self.threads.insert(id, thread);
        self.processes.insert(id, process);
        self.emit(job.core, Event::Exec { process: id, space, program });
        self.make_ready(id, self.now(job.core));
        Ok(())
    }

    /// Each program's strings are kept for `/proc`. Together they may be as large as memory and swap.
    fn has_room_for(&self, launch: &Launch) -> bool {
        let share = |it: &Process| it.launch.footprint / Rc::strong_count(&it.launch) as u64;
        let (kept, usage) = (self.processes.values().map(share).sum::<u64>(), self.vm.usage());
        kept + launch.footprint <= (usage.frames + usage.swap) * PAGE_SIZE
    }

    /// Runs `launch` in the process of `caller`, which is on the job's core. Returns the caller's
    /// new id: it becomes the process's first thread.
    pub(crate) fn exec(&mut self, job: Job, caller: Tid, launch: Launch) -> Result<Tid, Fault> {
        let id = self.thread(caller).process;
        if !self.has_room_for(&launch) {
            return Err(Fault::OutOfMemory);
        }
        let stack = self.process(id).limits.stack();
        let (space, hart) = self.load(Job { name: site::LOADER, ..job }, &launch, stack)?;
        for other in self.process(id).threads.clone().into_iter().filter(|&other| other != caller) {
            self.remove_thread(job, other);
        }
        let mut thread = self.threads[&caller].clone();
        self.remove_thread(job, caller);
        let mut descriptors = thread.descriptors.borrow().clone();
        self.files.close_on_exec(id, &mut descriptors);
        thread.descriptors = Rc::new(RefCell::new(descriptors));
        thread.signals.alternate_stack = None;
        let thread = Thread {
            space,
            saved: hart,
            stored: Registers::NONE,
            stack: self.vm[space].main_stack,
            name: launch.thread_name(),
            clear_on_exit: VirtAddr(0),
            robust_list: VirtAddr(0),
            hot_spot: None,
            interest: None,
            ..thread
        };
        self.threads.insert(id, thread);
        self.remove_alarms(id, |number| number >= 0);
        let program = launch.program.image.name.clone();
        let process = self.process(id);
        process.threads.insert(id);
        process.signals.forget_handlers();
        process.launch = Rc::new(launch);
        (process.borrows_space, process.has_executed) = (false, true);
        process.missing_library = None;
        self.wake_all(Channel::Process(id), self.now(job.core));
        self.emit(job.core, Event::Exec { process: id, space, program });
        self.switch_in(job.core, id);
        Ok(id)
    }
}
