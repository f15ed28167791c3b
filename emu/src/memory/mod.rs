//! The memory system: everything between a core's address and the bytes in RAM.
//!
//! This is the whole model, with no shortcut. It also decides what the hit path may repeat.

mod below;
mod data;
mod flushing;
mod lines;
mod matching;
pub mod mesh;
mod modes;
mod organisation;
mod presence;
mod private_l2;
mod ram;
mod route;
mod translation;
mod walking;

use std::io;

use rustc_hash::FxHashMap;

pub(crate) use data::{LineAccess, Lookup};
pub(crate) use matching::{FareId, FareIds, Fares};
pub(crate) use organisation::Organisation;
pub use presence::{all_cores, cores_in};
pub use private_l2::PrivateL2;
pub(crate) use ram::{Ram, use_huge_pages};
pub(crate) use route::{Route, Routes};
use translation::Translated;
pub(crate) use translation::{Decision, Source};

use crate::address::{Access, Frame, PAGE_SIZE, PhysAddr, VirtAddr};
use crate::cache::{Cache, Side, TagMatcher};
use crate::checker::{Finding, Versions, Violation, Witnesses};
use crate::coherence::Bus;
pub(crate) use crate::coherence::Name;
use crate::config::Config;
use crate::counters::{Counter, Counters, Hardware};
use crate::interpreter::Trap;
use crate::mechanisms::sharing::FrameTable;
use crate::mmu::{Satp, Tlb, Translator, Walker};
use crate::privileged::{Pmp, Regime, System};
use crate::random::Random;
use crate::sites::{Place, SiteId, Sites};
use crate::time::Cycles;

/// One core's share of the memory system.
pub(crate) struct Private {
    pub satp: Satp,
    pub regime: Regime,
    pub pmp: Pmp,
    pub itlb: Tlb,
    pub dtlb: Tlb,
    pub l1i: Cache,
    pub l1d: Cache,
    pub l2: Option<Cache>,
    pub translator: Option<Box<dyn Translator>>,
    /// By side.
    pub matchers: [Option<Box<dyn TagMatcher>>; 2],
    pub fares: [FareIds; 2],
    /// By side, whether the matcher is on.
    pub matching: [bool; 2],
    pub organisation: Organisation,
    /// Orders this core's uses of lines and TLB entries, for LRU.
    pub tick: u64,
}

impl Private {
    #[inline(always)]
    pub fn next_tick(&mut self) -> u64 {
        self.tick += 1;
        self.tick
    }
}

/// Who is asking, and so who pays.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asker {
    pub core: usize,
    pub site: SiteId,
    pub place: Place,
    pub pc: VirtAddr,
    /// The instruction's mark, for a mechanism.
    pub mark: u8,
    /// Its base register is `sp`.
    pub stack: bool,
}

impl Asker {
    /// Whether it is inside the region of interest.
    #[inline]
    pub fn is_counted(&self) -> bool {
        self.site != SiteId::DISCARD
    }
}

/// Where the bytes of one access are: in one piece, or in two if it crosses a page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span([(PhysAddr, usize); 2]);

/// The start, the translation and the size of the part of an access that lies in each page.
type Pieces = [(VirtAddr, Translated, u64); 2];

impl Span {
    #[inline(always)]
    fn of([(_, first, head), (_, second, tail)]: Pieces) -> Self {
        Self([(first.address, head as usize), (second.address, tail as usize)])
    }

    pub fn start(&self) -> PhysAddr {
        self.0[0].0
    }
}

/// One bit for each two bytes of a frame.
type Parcels = [u64; PAGE_SIZE as usize / 128];

pub(crate) struct Memory {
    pub config: Config,
    pub ram: Ram,
    #[allow(clippy::vec_box, reason = "a core's tables are too large to move about")]
    pub cores: Vec<Box<Private>>,
    pub presence: presence::Presence,
    pub bus: Bus,
    /// On a machine that has one, this takes the bus's place. It is out of here while it runs.
    pub mesh: Option<Box<mesh::Mesh>>,
    errands: mesh::Errands,
    /// Some have come up that the machine has not launched.
    pub has_errands: bool,
    /// The shared one, unless each core or tile has its own.
    l2: Option<Cache>,
    l2_counters: Option<Counters<PrivateL2>>,
    l2_tick: u64,
    /// What an OS-driven snoop filter keeps for each frame.
    pub frame_table: Option<Box<FrameTable>>,
    /// The asker's tick before its present access.
    pub access_began: u64,
    pub versions: Versions,
    pub violations: Vec<Violation>,
    pub sites: Sites,
    pub fares: Fares,
    pub routes: Routes,
    /// Stands in for the walker of the tree.
    pub walker: Option<Box<dyn Walker>>,
    /// By address-space id, the root that a core last had with it.
    pub roots: FxHashMap<u16, Frame>,
    /// Cycles that the asker has waited, until the machine moves them to its clock.
    pub waited: Cycles,
    /// The bytes that the interpreter has decoded. No store to these frames takes the hit path.
    decoded: FxHashMap<Frame, Parcels>,
    /// Frames whose decoded code is out of date, until the interpreter drops it.
    pub overwritten: Vec<Frame>,
    /// Only a machine that runs its own kernel has these.
    pub system: Option<Counters<System>>,
    pub witnesses: Witnesses,
    /// The last walk met memory that is protected, or that is not there.
    walk_was_denied: bool,
    /// Eight bytes of RAM in which a store needs attention.
    pub watched: Option<PhysAddr>,
    /// If there has been one, whether it reached their last byte.
    pub watched_store: Option<bool>,
    /// Something has happened that the board must see, so the turn ends at the next boundary.
    pub attention: bool,
}

impl Memory {
    pub fn new(config: &Config) -> io::Result<Self> {
        let mut streams = 0..;
        let mut random = || Random::new(config.seed, streams.next().unwrap_or_default());
        let l2 = Some(random())
            .filter(|_| !config.private_l2 && config.mesh.is_none())
            .map(|random| Cache::new(config.l2, random));
        let mut sites = Sites::new();
        let private = |_| {
            Box::new(Private {
                satp: Satp::default(),
                regime: Regime::default(),
                pmp: Pmp::default(),
                itlb: Tlb::new(config.itlb, random()),
                dtlb: Tlb::new(config.dtlb, random()),
                l1i: Cache::new(config.l1i, random()),
                l1d: Cache::new(config.l1d, random()),
                l2: config.private_l2.then(|| Cache::new(config.l2, random())),
                translator: None,
                matchers: [None, None],
                fares: Side::ALL.map(|side| [FareId::whole(side); 3]),
                matching: [false; 2],
                organisation: Organisation::Plain,
                tick: 0,
            })
        };
        Ok(Self {
            config: config.clone(),
            ram: Ram::new(config.memory)?,
            cores: (0..config.cores).map(private).collect(),
            presence: presence::Presence::new(config.cores * config.l1d.entries()),
            bus: Bus::new(config, &mut sites),
            mesh: (config.mesh.as_deref())
                .map(|design| Box::new(mesh::Mesh::new(config, design, &mut sites))),
            errands: mesh::Errands::default(),
            has_errands: false,
            l2,
            l2_counters: config.private_l2.then(|| sites.register()),
            l2_tick: 0,
            frame_table: None,
            access_began: 0,
            versions: Versions::new(config, config.memory)?,
            violations: Vec::new(),
            sites,
            fares: Fares::new(config),
            routes: Routes::default(),
            walker: None,
            roots: FxHashMap::default(),
            waited: Cycles(0),
            decoded: FxHashMap::default(),
            overwritten: Vec::new(),
            system: None,
            witnesses: Witnesses::default(),
            walk_was_denied: false,
            watched: None,
            watched_store: None,
            attention: false,
        })
    }

    #[inline]
    pub fn count(&mut self, asker: &Asker, counter: impl Into<Counter>) {
        self.sites.add(asker.site, counter, 1);
    }

    /// Records the checker's finding, if it has one. Returns whether the decision was right.
    #[inline]
    pub fn accept(&mut self, asker: &Asker, address: VirtAddr, finding: Finding) -> bool {
        let Some((kind, detail)) = finding else {
            return true;
        };
        if self.config.checker {
            self.report(asker, address, kind, detail);
        }
        false
    }

    pub fn report(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        kind: crate::checker::Kind,
        detail: String,
    ) {
        self.count(asker, Hardware::Violations);
        let Asker { core, pc, place, .. } = *asker;
        self.violations.push(Violation { kind, core, pc, place, address, detail });
    }

    /// Takes a load or store of up to 8 bytes through translation and the caches. On the mesh it may
    /// have to [wait](Trap::Wait), and a load that `reserves` its line takes it as a store would.
    #[inline]
    pub fn access(
        &mut self,
        asker: &Asker,
        (address, size, access): (VirtAddr, u64, Access),
        reserves: bool,
    ) -> Result<Span, Trap> {
        if self.mesh.is_some() && self.config.models {
            return self.access_over_mesh(asker, (address, size, access), reserves);
        }
        let pieces = self.translate_access(asker, address, size, access)?;
        if self.config.models {
            // The host is likely to miss on both. Asked for together, they arrive together.
            let first = pieces[0].1.address;
            let version = self.versions.below(first.0 >> self.config.l1d.unit_bits);
            std::hint::black_box((self.ram.bytes(first, 1)[0], version));
        }
        for (virt, place, size) in pieces {
            if size > 0 && access == Access::Write && place.may_hold_code {
                self.overwrite(place.address, size);
            }
            if size > 0 && self.config.models {
                for part in self.parts_of(virt, size, access == Access::Write, place) {
                    self.access_line(asker, part);
                }
            }
        }
        Ok(Span::of(pieces))
    }

    /// Both pages of a split access are translated before either is touched, so a fault leaves no
    /// half store.
    #[inline(always)]
    fn translate_access(
        &mut self,
        asker: &Asker,
        address: VirtAddr,
        size: u64,
        access: Access,
    ) -> Result<Pieces, Trap> {
        let head = size.min(PAGE_SIZE - address.offset());
        let rest = VirtAddr((address + head).0 & self.config.xlen.mask());
        self.access_began = self.cores[asker.core].tick;
        let first = self.translate(asker, address, access)?;
        let second = match head < size {
            true => self.translate(asker, rest, access)?,
            false => first,
        };
        if !(first.is_plain && second.is_plain) {
            self.check_bytes(asker.core, (address, first.address), head, access)?;
            if head < size {
                // No device takes a part of an access.
                let tail =
                    self.check_bytes(asker.core, (rest, second.address), size - head, access);
                tail.map_err(|_| Trap::AccessFault(rest, access))?;
            }
        }
        Ok([(address, first, head), (rest, second, size - head)])
    }

    /// The bytes of a span, zero-extended.
    #[inline]
    pub fn read(&self, span: Span) -> u64 {
        if let [(address, size), (_, 0)] = span.0 {
            return self.ram.number(address, size as u64);
        }
        let mut value = 0;
        for (address, size) in span.0.into_iter().rev() {
            for &byte in self.ram.bytes(address, size).iter().rev() {
                value = value << 8 | u64::from(byte);
            }
        }
        value
    }

    /// Fills a span with the low bytes of `value`.
    pub fn write(&mut self, span: Span, mut value: u64) {
        for (address, size) in span.0 {
            for byte in self.ram.bytes_mut(address, size) {
                (*byte, value) = (value as u8, value >> 8);
            }
        }
    }

    /// Notes that the interpreter keeps `size` bytes at `address`, in one frame, in decoded form.
    pub fn note_decoded(&mut self, address: PhysAddr, size: u64) {
        let parcels = self.decoded.entry(address.frame()).or_insert_with(|| {
            self.cores.iter_mut().for_each(|core| core.dtlb.memo.clear());
            Parcels::default()
        });
        for parcel in parcel_range(address, size) {
            parcels[parcel / 64] |= 1 << (parcel % 64);
        }
    }

    /// Notes a write of `size` bytes at `address`, in one frame.
    pub fn overwrite(&mut self, address: PhysAddr, size: u64) {
        let Some(parcels) = self.decoded.get(&address.frame()) else {
            return;
        };
        if parcel_range(address, size).any(|parcel| parcels[parcel / 64] >> (parcel % 64) & 1 != 0)
        {
            self.decoded.remove(&address.frame());
            self.overwritten.push(address.frame());
        }
    }

    /// Sends every core's next fetch through the whole model.
    pub fn forget_fetches(&mut self) {
        self.cores.iter_mut().for_each(|core| core.itlb.memo.clear());
    }
}

fn parcel_range(address: PhysAddr, size: u64) -> std::ops::Range<usize> {
    address.offset() as usize / 2..(address.offset() + size).div_ceil(2) as usize
}
