//! The chip, as an operating system sees it: registers to write, memory to fill, cores to run.

use std::io;

use rustc_hash::FxHashMap;

use crate::address::{Access, Frame, PAGE_SIZE, Page, PhysAddr, VirtAddr};
use crate::board::Board;
use crate::cache::State;
use crate::checker::{LiveSets, Violation};
use crate::coherence::{CoreSnoops, Name};
use crate::config::Config;
use crate::counters::{Counter, CounterSet, Counters, Hardware};
use crate::debugging::Debugging;
use crate::footprints::Footprints;
use crate::interpreter::{Code, Observation, Observe, Reservation, Suspended, Trap, View, ViewId};
use crate::isa::{Decoder, Hart};
use crate::memory::{Asker, Memory};
use crate::mmu::{Pte, Satp};
use crate::privileged::Csrs;
use crate::sites::{Location, Place, Sites};
use crate::stacks::Chain;
use crate::time::{Clock, Cycles, Moment};

/// The host could not provide the machine's memory.
#[derive(Debug, thiserror::Error)]
#[error("cannot reserve host memory for the machine: {0}")]
pub struct BuildError(#[from] io::Error);

/// Kernel work: the core that does it, and the pseudo-site that pays for it.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// The core that waits for the work.
    pub core: usize,
    /// The pseudo-site's name, such as `[kernel: page faults]`.
    pub name: &'static str,
}

impl Job {
    /// The same job's share of work on another core.
    pub fn on(self, core: usize) -> Self {
        Self { core, ..self }
    }
}

/// The address-space id and the page through which the kernel reaches a frame that is not marked
/// shared. A cache with virtual tags knows the frame's lines by no other name.
pub type Through = Option<(u16, Page)>;

pub(crate) struct Core {
    pub hart: Hart,
    pub clock: Clock,
    pub view: ViewId,
    /// The chain of calls that its remembered fetches were decoded under.
    pub chain: Chain,
    pub csrs: Csrs,
    /// The instruction that waits for its line.
    pub suspended: Option<Suspended>,
}

/// A whole chip. Physical addresses given to it must lie in its RAM.
pub struct Machine {
    pub(crate) cores: Vec<Core>,
    pub(crate) memory: Memory,
    pub(crate) code: Code,
    pub(crate) decoder: Decoder,
    pub(crate) views: Vec<View>,
    pub(crate) reservation: Option<Reservation>,
    pub(crate) observe: Observe,
    pub(crate) observations: Vec<Observation>,
    pub(crate) footprints: Option<Box<Footprints>>,
    pub(crate) debugging: Debugging,
    /// By object. It is empty unless dead registers are poisoned everywhere.
    pub(crate) live_sets: FxHashMap<u32, LiveSets>,
    /// The devices of a machine that runs its own kernel.
    pub(crate) board: Option<Box<Board>>,
    restarts: u64,
    /// What `models` and `stalls_take_ticks` are to be again.
    paused: Option<(bool, bool)>,
}

impl Machine {
    /// A machine with zeroed memory and empty caches.
    pub fn new(config: &Config) -> Result<Self, BuildError> {
        let core = |_| Core {
            hart: Hart::new(config.xlen),
            clock: Clock::default(),
            view: ViewId::default(),
            chain: Chain::default(),
            csrs: Csrs::default(),
            suspended: None,
        };
        Ok(Self {
            cores: (0..config.cores).map(core).collect(),
            memory: Memory::new(config)?,
            code: Code::new(),
            decoder: Decoder::new(),
            views: vec![View::default()],
            reservation: None,
            observe: Observe::Nothing,
            observations: Vec::new(),
            footprints: None,
            debugging: Debugging::default(),
            live_sets: FxHashMap::default(),
            board: None,
            restarts: 0,
            paused: None,
        })
    }

    /// What it was built from.
    pub fn config(&self) -> &Config {
        &self.memory.config
    }

    /// A core's registers.
    pub fn hart(&mut self, core: usize) -> &mut Hart {
        &mut self.cores[core].hart
    }

    /// Gives a core another thread's registers, which ends any reservation.
    pub fn load_hart(&mut self, core: usize, hart: &Hart) {
        self.cores[core].hart.clone_from(hart);
        self.memory.cores[core].forget_admitted();
        self.memory.keep_pending(core, false);
        self.reservation = None;
    }

    /// A core's clock.
    pub fn clock(&self, core: usize) -> Clock {
        self.cores[core].clock
    }

    /// The moment of the core that is furthest ahead, on each clock.
    pub fn latest(&self) -> Moment {
        self.cores.iter().map(|state| state.clock.now).fold(Moment::default(), Moment::join)
    }

    /// Lets a core sleep until `moment`, if that is still to come.
    pub fn idle_until(&mut self, core: usize, moment: Moment) {
        let now = self.cores[core].clock.now;
        self.sleep_through_errands(core, moment.ticks.saturating_sub(now.ticks));
        self.cores[core].clock.now = now.join(moment);
    }

    /// Keeps a core busy, retiring nothing.
    #[inline]
    pub fn delay(&mut self, core: usize, cycles: Cycles) {
        let now = &mut self.cores[core].clock.now;
        if self.memory.config.stalls_take_ticks {
            *now = now.after(cycles.0);
        } else if self.memory.config.models {
            now.cycles += cycles;
        }
    }

    /// Puts a core in an address space.
    pub fn set_satp(&mut self, core: usize, satp: Satp) {
        let private = &mut self.memory.cores[core];
        if std::mem::replace(&mut private.satp, satp) != satp {
            private.itlb.memo.clear();
            private.dtlb.memo.clear();
            self.memory.translations_changed(core, true);
        }
        // Another core may have had the id meanwhile, with another root.
        self.memory.roots.insert(satp.asid, satp.root);
    }

    /// `sfence.vma` on the job's core, for one page or for a whole address space.
    pub fn fence_tlbs(&mut self, job: Job, asid: u16, page: Option<Page>) {
        self.count(job, Hardware::TlbFences, self.config().models.into());
        let private = &mut self.memory.cores[job.core];
        for tlb in [&mut private.itlb, &mut private.dtlb] {
            tlb.fence(asid, page);
            if asid == private.satp.asid {
                tlb.revoke(page);
            }
        }
        self.memory.translations_changed(job.core, false);
    }

    /// Makes all earlier stores visible to the fetches of `cores`.
    pub fn fence_fetches(&mut self, job: Job, cores: impl IntoIterator<Item = usize>) {
        if self.config().models {
            let asker = self.asker(job);
            self.memory.clean_data_caches(&asker);
            for core in cores {
                self.memory.flush_instruction_cache(&asker, core);
            }
            self.settle_wait(&asker);
        }
    }

    /// Adds a view for cores to be given.
    pub fn add_view(&mut self, view: View) -> ViewId {
        self.views.push(view);
        ViewId(self.views.len() - 1)
    }

    /// Gives a core a view.
    pub fn set_view(&mut self, core: usize, view: ViewId) {
        if std::mem::replace(&mut self.cores[core].view, view) != view {
            self.memory.cores[core].itlb.memo.clear();
        }
    }

    pub(crate) fn asker(&mut self, job: Job) -> Asker {
        let place = Place::Pseudo(job.name);
        Asker {
            core: job.core,
            site: self.memory.sites.id(place),
            place,
            pc: self.cores[job.core].hart.pc,
            mark: 0,
            stack: false,
        }
    }

    /// The kernel's way through the caches: coherent, and never into an L1.
    fn pass_uncached(
        &mut self,
        job: Job,
        start: PhysAddr,
        size: usize,
        write: bool,
        through: Through,
    ) {
        if !self.config().models {
            return;
        }
        let (asker, line) = (self.asker(job), self.config().l1d.unit());
        let (mut address, end) = (start, start + size as u64);
        while address < end {
            let size = (line - address.0 % line).min(end.0 - address.0);
            let counter = match (write, size <= 8) {
                (false, false) => Hardware::KernelReads,
                (true, false) => Hardware::KernelWrites,
                (false, true) => Hardware::KernelWordReads,
                (true, true) => Hardware::KernelWordWrites,
            };
            self.memory.count(&asker, counter);
            let name = self.memory.kernel_name(&asker, address.0 / line, through);
            self.memory.access_uncached(&asker, name, size, write);
            address = address + size;
        }
        self.settle_wait(&asker);
    }

    /// The kernel reads memory.
    pub fn read(&mut self, job: Job, address: PhysAddr, size: usize) -> &[u8] {
        self.read_through(job, None, address, size)
    }

    /// The same, within one frame and through a user's page.
    pub fn read_through(
        &mut self,
        job: Job,
        through: Through,
        address: PhysAddr,
        size: usize,
    ) -> &[u8] {
        self.pass_uncached(job, address, size, false, through);
        self.peek(address, size)
    }

    /// The kernel writes memory within one frame, by filling what is returned.
    pub fn write(&mut self, job: Job, address: PhysAddr, size: usize) -> &mut [u8] {
        self.write_through(job, None, address, size)
    }

    /// The same, through a user's page.
    pub fn write_through(
        &mut self,
        job: Job,
        through: Through,
        address: PhysAddr,
        size: usize,
    ) -> &mut [u8] {
        self.pass_uncached(job, address, size, true, through);
        self.poke(address, size)
    }

    /// The same at no cost, for memory that no cache ever holds.
    pub fn poke(&mut self, address: PhysAddr, size: usize) -> &mut [u8] {
        assert!(address.offset() + size as u64 <= PAGE_SIZE, "a write stays in one frame");
        self.memory.overwrite(address, size as u64);
        self.memory.ram.bytes_mut(address, size)
    }

    /// Takes one byte's access through a core's TLB and cache, with no instruction behind it. After
    /// a [`Trap::Wait`] it is to be made again.
    pub fn touch(&mut self, job: Job, address: VirtAddr, access: Access) -> Result<(), Trap> {
        let asker = self.asker(job);
        let outcome = match access {
            Access::Fetch => self.memory.translate(&asker, address, access).map(|place| {
                self.memory.fetch_line(&asker, place.address);
            }),
            _ => self.memory.access(&asker, (address, 1, access), false).map(drop),
        };
        self.settle_wait(&asker);
        outcome.map(|()| self.memory.cores[job.core].forget_admitted())
    }

    /// Memory as it is, at no cost.
    pub fn peek(&self, address: PhysAddr, size: usize) -> &[u8] {
        self.memory.ram.bytes(address, size)
    }

    /// A page-table entry as it is, at no cost.
    pub fn peek_pte(&self, address: PhysAddr) -> Pte {
        Pte(self.memory.ram.number(address, self.config().paging().entry_bytes()))
    }

    /// Writes part of the tree of page tables. That is free if no walker reads the tree.
    pub fn write_tree(&mut self, job: Job, address: PhysAddr, size: usize) -> &mut [u8] {
        match self.walks_tree() {
            true => self.write(job, address, size),
            false => self.poke(address, size),
        }
    }

    /// Whether TLB misses are served from that tree.
    pub fn walks_tree(&self) -> bool {
        self.memory.walker.is_none()
    }

    /// Writes a page-table entry. No TLB notices; the checker does.
    pub fn write_pte(&mut self, job: Job, address: PhysAddr, entry: Pte) {
        if self.peek_pte(address).is_valid() {
            for private in &mut self.memory.cores {
                private.itlb.memo.clear();
                private.dtlb.memo.clear();
            }
        }
        let size = self.config().paging().entry_bytes() as usize;
        self.write_tree(job, address, size).copy_from_slice(&entry.0.to_le_bytes()[..size]);
    }

    /// Says where the code in a frame comes from: `start` is the location of its first byte.
    pub fn label_frame(&mut self, frame: Frame, start: Option<Location>) {
        self.memory.overwrite(frame.base(), PAGE_SIZE);
        self.memory.sites.label(frame, start);
    }

    /// Where the instruction at `pc` comes from, if the core can fetch it.
    pub fn locate(&self, core: usize, pc: VirtAddr) -> Option<Location> {
        let physical = self.memory.fetch_address(core, pc)?;
        Some(self.memory.sites.locate(pc, physical))
    }

    /// Adds a set of counters.
    pub fn register<E: CounterSet>(&mut self) -> Counters<E> {
        self.memory.sites.register()
    }

    /// Counts the kernel's own events.
    pub fn count(&mut self, job: Job, counter: impl Into<Counter>, events: u64) {
        let site = self.asker(job).site;
        self.memory.sites.add(site, counter, events);
    }

    /// Says that the frames in use will lie close together, which lets the host go faster.
    pub fn expect_dense_frames(&self) {
        self.memory.ram.use_huge_pages();
        self.memory.versions.use_huge_pages();
    }

    /// Runs without the models until they are [resumed](Self::resume_models). Nothing may have run yet.
    pub fn pause_models(&mut self) {
        self.paused = Some((self.config().models, self.config().stalls_take_ticks));
        (self.memory.config.models, self.memory.config.stalls_take_ticks) = (false, false);
        self.memory.routes.paused = true;
    }

    /// They start with empty TLBs and caches.
    pub fn resume_models(&mut self) {
        if let Some(before) = self.paused.take() {
            self.settle_counts();
            (self.memory.config.models, self.memory.config.stalls_take_ticks) = before;
            self.memory.routes.paused = false;
            self.memory.cores.iter_mut().for_each(|core| core.dtlb.memo.clear());
        }
    }

    /// Turns all counting on or off. The models run either way.
    pub fn set_counting(&mut self, counting: bool) {
        self.memory.sites.counting = counting;
        self.memory.forget_fetches();
    }

    /// Whether it is on.
    pub fn is_counting(&self) -> bool {
        self.memory.sites.counting
    }

    /// Discards everything counted so far.
    pub fn clear_counts(&mut self) {
        self.settle_counts();
        self.memory.sites.clear();
        self.memory.fares.clear();
        self.memory.bus.clear();
        self.memory.mesh.iter_mut().for_each(|mesh| mesh.clear());
        self.take_traps();
        self.restarts += 1;
    }

    /// How often that has been done.
    pub fn restarts(&self) -> u64 {
        self.restarts
    }

    /// Everything counted so far.
    pub fn sites(&mut self) -> &mut Sites {
        self.collect_counts();
        &mut self.memory.sites
    }

    /// The snoops so far, by the core that they were for.
    pub fn snoops_by_core(&self) -> Vec<CoreSnoops> {
        self.memory.bus.ledger.by_core()
    }

    /// How a core holds the line at `address` under its physical name, at no cost.
    pub fn line_state(&self, core: usize, address: PhysAddr) -> Option<State> {
        self.memory.state_in(core, Name::physical(address.0 >> self.config().l1d.unit_bits))
    }

    /// The checker's findings since this was last called.
    pub fn take_violations(&mut self) -> Vec<Violation> {
        std::mem::take(&mut self.memory.violations)
    }

    /// Starts a log for a profiler. The machine must have no models.
    pub fn observe(&mut self, what: Observe) {
        assert!(!self.config().models, "profiles are taken without models");
        self.settle_counts();
        self.observe = what;
    }

    /// Replaces what is in `log` with the observations since this was last called.
    pub fn swap_observations(&mut self, log: &mut Vec<Observation>) {
        log.clear();
        std::mem::swap(log, &mut self.observations);
    }
}
