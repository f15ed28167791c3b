//! The hardware's settings, and their checked, typed form.

use std::ops::RangeInclusive;

use crate::address::{Frame, PAGE_BITS, PAGE_SIZE, RAM_BASE};
use crate::cache::{Replacement, Side};
use crate::coherence::{Protocol, tree};
use crate::isa::{Class, Xlen};
use crate::mesh;
use crate::mmu::PagingMode;
use crate::settings::{Domain, Setting, SettingError, Settings, show_bytes};
use crate::time::Cycles;

const REPLACEMENT: Domain = Domain::Choice(&["lru", "fifo", "random"]);
/// Small enough for a block's cycles to fit in 16 bits.
const EXECUTION: Domain = Domain::Count(1, 500);
/// This bounds the host memory that their tags take.
const MOST_PRIVATE_LINES: u64 = 1 << 22;
const WAIT: Domain = Domain::Count(0, 100_000);

/// Every setting of the base hardware.
pub const SETTINGS: &[Setting] = crate::settings! {
    "cores" = "4", Count(1, 64), "Cores on the chip";
    "memory" = "1G", Bytes(1 << 16, 8 << 30), "Physical memory";
    "frequency_mhz" = "500", Count(1, 10_000), "Clock rate, for the guest's clock and for leakage";
    "clock" = "cycles", Choice(&["cycles", "instructions"]),
        "What orders the cores and drives the guest's clock";
    "quantum" = "1000", Count(1, 1_000_000), "Ticks that a core runs before the next has a turn";
    "seed" = "1", Count(0, i64::MAX as u64), "Seed for random replacement and the guest's random bytes";
    "models" = "true", Flag, "Model TLBs, caches and time; --fast turns this off";
    "checker" = "true", Flag, "Report decisions that disagree with the page table or the newest data";
    "shortcuts" = "true", Flag, "Use the interpreter's fast path; no count depends on it";
    "asid_bits" = "8", Count(1, 16), "Width of the address-space id in a TLB entry";
    "itlb.entries" = "64", Count(1, 4096), "Instruction TLB entries";
    "itlb.ways" = "0", Count(0, 4096), "Its ways; 0 is fully associative";
    "itlb.replacement" = "lru", REPLACEMENT, "Its victim choice";
    "dtlb.entries" = "64", Count(1, 4096), "Data TLB entries";
    "dtlb.ways" = "0", Count(0, 4096), "Its ways; 0 is fully associative";
    "dtlb.replacement" = "lru", REPLACEMENT, "Its victim choice";
    "l1i.size" = "16K", Bytes(16, 1 << 20), "L1 instruction cache, per core";
    "l1i.ways" = "4", Count(1, 64), "Its ways";
    "l1i.line" = "32", Bytes(16, 256), "Its line size";
    "l1i.replacement" = "lru", REPLACEMENT, "Its victim choice";
    "l1d.size" = "16K", Bytes(16, 1 << 20), "L1 data cache, per core";
    "l1d.ways" = "4", Count(1, 64), "Its ways";
    "l1d.line" = "32", Bytes(16, 256), "Its line size, which is the unit of coherence";
    "l1d.replacement" = "lru", REPLACEMENT, "Its victim choice";
    "l1d.write" = "back", Choice(&["back", "through", "through-allocate"]),
        "Write-back with allocation, write-through without, or write-through with";
    "l2.private" = "false", Flag, "Each core has an L2 of its own, which includes its L1D and is what snoops search";
    "l2.size" = "256K", Bytes(16, 64 << 20), "The shared L2 cache, or each private one, or each tile's bank on the mesh";
    "l2.ways" = "8", Count(1, 64), "Its ways";
    "l2.line" = "0", Bytes(0, 256), "Its line size; 0 takes the larger L1 line";
    "l2.replacement" = "lru", REPLACEMENT, "Its victim choice";
    "coherence" = "mesi", Choice(&["mesi", "moesi", "update"]),
        "The protocol; update sends a store to the other copies in place of invalidating them";
    "interconnect" = "bus", Choice(&["bus", "tree", "mesh"]),
        "One flat bus, a binary tree of links and switches, or a mesh of routers with a directory";
    "bus.snoop_fetches" = "false", Flag, "An instruction miss probes the other data caches too; always so with l2.private";
    "tree.cycle" = "1", Count(1, 1000), "Cycles to cross a link or a switch of the tree, in place of latency.bus and latency.transfer";
    "tree.broadcast" = "root", Choice(&["root", "early"]), "Whether a broadcast comes back down from the root, or forks on its way up";
    "contention" = "false", Flag, "Find the lines that cores fight over, as --contention does; no count depends on it";
    "stacks" = "false", Flag, "Keep counts apart by the calls that they ran under, as --stacks does; no count depends on it";
    "latency.multiply" = "3", EXECUTION, "Cycles for a multiplication";
    "latency.divide" = "20", EXECUTION, "Cycles for a division or remainder";
    "latency.float" = "3", EXECUTION, "Cycles for a floating-point operation";
    "latency.float_divide" = "20", EXECUTION, "Cycles for a floating-point division or square root";
    "latency.taken_branch" = "1", Count(0, 500), "Extra cycles for a jump or a taken branch";
    "latency.bus" = "4", WAIT, "Cycles for a bus request and its snoops";
    "latency.transfer" = "6", WAIT, "Cycles more when another L1 supplies the line";
    "latency.l2" = "8", WAIT, "Cycles more when the L2 is asked";
    "latency.memory" = "50", WAIT, "Cycles more when the L2 misses";
    "safeguard.fence" = "true", Flag, "Under `frugal boot`, sfence.vma drops TLB entries";
    "safeguard.snoop" = "true", Flag, "Bus requests probe the other data caches";
};

/// The shape of a TLB or a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// A power of two.
    pub sets: usize,
    /// Entries in a set.
    pub ways: usize,
    /// log2 of the bytes that an entry covers: a line or a page.
    pub unit_bits: u32,
    /// How a victim is chosen.
    pub replacement: Replacement,
}

impl Geometry {
    /// The cache that the settings under `name` describe, with lines of `line` bytes.
    fn cache(settings: &Settings, name: &str, line: u64) -> Result<Self, SettingError> {
        let size = settings.number(&format!("{name}.size"));
        let ways = settings.number(&format!("{name}.ways"));
        if !line.is_power_of_two() {
            let why = format!("{name}.line is {line}, which is not a power of two");
            return Err(SettingError::Geometry(why));
        }
        let sets = whole_sets(size, ways * line).ok_or_else(|| {
            SettingError::Geometry(format!(
                "{name}.size {} is not {ways} ways x {line}-byte lines x a power of two of sets",
                show_bytes(size)
            ))
        })?;
        Ok(Self {
            sets,
            ways: ways as usize,
            unit_bits: line.ilog2(),
            replacement: Replacement::named(settings.word(&format!("{name}.replacement"))),
        })
    }

    /// The TLB that the settings under `name` describe.
    pub fn tlb(settings: &Settings, name: &str) -> Result<Self, SettingError> {
        let entries = settings.number(&format!("{name}.entries"));
        let ways = match settings.number(&format!("{name}.ways")) {
            0 => entries,
            ways => ways,
        };
        let sets = whole_sets(entries, ways).ok_or_else(|| {
            SettingError::Geometry(format!(
                "{name}.entries {entries} is not {ways} ways x a power of two of sets"
            ))
        })?;
        Ok(Self {
            sets,
            ways: ways as usize,
            unit_bits: PAGE_BITS,
            replacement: Replacement::named(settings.word(&format!("{name}.replacement"))),
        })
    }

    /// Lines or TLB entries in all.
    pub fn entries(&self) -> usize {
        self.sets * self.ways
    }

    /// Bytes that an entry covers.
    pub fn unit(&self) -> u64 {
        1 << self.unit_bits
    }

    /// A frame has several tags if a way is smaller than it, and shares one if a way is larger.
    pub fn tags_of(&self, frame: Frame) -> RangeInclusive<u64> {
        frame.base().0 / self.way_size()..=(frame.base().0 + PAGE_SIZE - 1) / self.way_size()
    }

    /// Bytes that one way covers.
    pub fn way_size(&self) -> u64 {
        (self.sets as u64) << self.unit_bits
    }
}

fn whole_sets(total: u64, per_set: u64) -> Option<usize> {
    let sets = total / per_set;
    (total.is_multiple_of(per_set) && sets.is_power_of_two()).then_some(sets as usize)
}

/// The `latency.*` settings.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Latencies {
    pub multiply: Cycles,
    pub divide: Cycles,
    pub float: Cycles,
    pub float_divide: Cycles,
    pub taken_branch: Cycles,
    pub bus: Cycles,
    pub transfer: Cycles,
    pub l2: Cycles,
    pub memory: Cycles,
}

impl Latencies {
    /// Cycles beyond the first that every instruction of `class` takes.
    pub fn extra(&self, class: Class) -> Cycles {
        let whole = match class {
            Class::Multiply => self.multiply,
            Class::Divide => self.divide,
            Class::Float => self.float,
            Class::FloatDivide => self.float_divide,
            Class::Integer | Class::Branch | Class::Load | Class::Store => Cycles(1),
        };
        whole - Cycles(1)
    }
}

/// A machine that can be built. [`SETTINGS`] describes the fields.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Config {
    pub xlen: Xlen,
    pub cores: usize,
    pub memory: u64,
    pub frequency_mhz: u64,
    /// `clock = "cycles"`, on a machine that has models.
    pub stalls_take_ticks: bool,
    pub quantum: u64,
    pub seed: u64,
    pub models: bool,
    pub checker: bool,
    pub shortcuts: bool,
    pub asid_bits: u32,
    pub itlb: Geometry,
    pub dtlb: Geometry,
    pub l1i: Geometry,
    pub l1d: Geometry,
    pub l2: Geometry,
    pub write_through: bool,
    /// A store that misses brings its line in.
    pub write_allocate: bool,
    /// What a mechanism adds to each tag of the L1D.
    pub extra_tag_bits: u32,
    pub latency: Latencies,
    pub snoop: bool,
    pub fences: bool,
    pub protocol: Protocol,
    pub private_l2: bool,
    /// Instruction misses are requests like any other.
    pub fetches_snoop: bool,
    /// `None` is the flat bus.
    pub tree: Option<tree::Design>,
    /// What stands in the place of both.
    pub mesh: Option<Box<mesh::Design>>,
    pub contention: bool,
    /// Calls are followed.
    pub stacks: bool,
}

impl Config {
    /// Checks `settings`, which include [`SETTINGS`] and any mesh's, for a machine of width `xlen`.
    pub fn new(settings: &Settings, xlen: Xlen) -> Result<Self, SettingError> {
        let l1i = Geometry::cache(settings, "l1i", settings.number("l1i.line"))?;
        let l1d = Geometry::cache(settings, "l1d", settings.number("l1d.line"))?;
        let l1_line = l1i.unit().max(l1d.unit());
        let l2_line = match settings.number("l2.line") {
            0 => l1_line,
            line if line < l1_line => {
                let why = format!("l2.line {line} is shorter than an L1 line of {l1_line} bytes");
                return Err(SettingError::Geometry(why));
            }
            line => line,
        };
        let memory = settings.number("memory");
        if !memory.is_multiple_of(PAGE_SIZE) {
            let why = format!("memory {} is not a whole number of 4K pages", show_bytes(memory));
            return Err(SettingError::Geometry(why));
        }
        let (cores, asid_bits) = (settings.number("cores"), settings.number("asid_bits"));
        if 1 << asid_bits < cores {
            let why = format!("asid_bits {asid_bits} gives fewer ids than there are cores");
            return Err(SettingError::Geometry(why));
        }
        let (private_l2, l2) =
            (settings.flag("l2.private"), Geometry::cache(settings, "l2", l2_line)?);
        let fetches_snoop = private_l2 || settings.flag("bus.snoop_fetches");
        let on_tree = settings.word("interconnect") == "tree";
        let on_mesh = settings.word("interconnect") == "mesh";
        let alike = [
            ("the mesh", on_mesh, "l1i.line", l1i),
            ("the mesh", on_mesh, "l2.line", l2),
            ("l2.private", private_l2, "l2.line", l2),
            ("l2.private", private_l2, "l1i.line", l1i),
            ("bus.snoop_fetches", fetches_snoop, "l1i.line", l1i),
            ("the tree", on_tree, "l1i.line", l1i),
        ];
        if let Some((who, _, key, _)) =
            alike.iter().find(|(_, on, _, it)| *on && it.unit() != l1d.unit())
        {
            let why = format!("{who} needs {key} to equal l1d.line, which is {}", l1d.unit());
            return Err(SettingError::Geometry(why));
        } else if (private_l2 || on_mesh) && l2.entries() as u64 * cores > MOST_PRIVATE_LINES {
            let why = format!(
                "{cores} L2s of this size have more than {MOST_PRIVATE_LINES} lines in all"
            );
            return Err(SettingError::Geometry(why));
        }
        let models = settings.flag("models");
        let latency = |name| Cycles(settings.number(&format!("latency.{name}")));
        Ok(Self {
            xlen,
            cores: cores as usize,
            memory,
            frequency_mhz: settings.number("frequency_mhz"),
            stalls_take_ticks: models && settings.word("clock") == "cycles",
            quantum: settings.number("quantum"),
            seed: settings.number("seed"),
            models,
            checker: settings.flag("checker"),
            shortcuts: settings.flag("shortcuts"),
            asid_bits: asid_bits as u32,
            itlb: Geometry::tlb(settings, "itlb")?,
            dtlb: Geometry::tlb(settings, "dtlb")?,
            l1i,
            l1d,
            l2,
            write_through: settings.word("l1d.write") != "back",
            write_allocate: settings.word("l1d.write") != "through",
            extra_tag_bits: 0,
            latency: Latencies {
                multiply: latency("multiply"),
                divide: latency("divide"),
                float: latency("float"),
                float_divide: latency("float_divide"),
                taken_branch: latency("taken_branch"),
                bus: latency("bus"),
                transfer: latency("transfer"),
                l2: latency("l2"),
                memory: latency("memory"),
            },
            snoop: settings.flag("safeguard.snoop"),
            fences: settings.flag("safeguard.fence"),
            protocol: Protocol::named(settings.word("coherence")),
            private_l2,
            fetches_snoop,
            tree: on_tree.then(|| tree::Design::new(settings)),
            mesh: on_mesh.then(|| mesh::Design::new(settings, l1d).map(Box::new)).transpose()?,
            contention: settings.flag("contention"),
            stacks: settings.flag("stacks"),
        })
    }

    /// Sv32 or Sv39, by the width.
    pub fn paging(&self) -> PagingMode {
        match self.xlen {
            Xlen::Rv32 => PagingMode::Sv32,
            Xlen::Rv64 => PagingMode::Sv39,
        }
    }

    /// The physical address bits that the platform has. Tags are sized by this, not by the
    /// architecture's maximum, so that no bit that can never vary is priced.
    pub fn physical_bits(&self) -> u32 {
        (RAM_BASE.0 + self.memory).next_power_of_two().ilog2()
    }

    /// The shape of an L1 cache.
    pub fn l1(&self, side: Side) -> Geometry {
        [self.l1i, self.l1d][side as usize]
    }

    /// Whether an L1I gets its lines by requests of its own, with no private L2 between.
    pub fn l1i_makes_requests(&self) -> bool {
        self.fetches_snoop && !self.private_l2
    }

    /// The shape of the cache that snoops search.
    pub fn snooped(&self) -> Geometry {
        if self.private_l2 { self.l2 } else { self.l1d }
    }

    /// The bits that a line of the cache that snoops search has for the owned state.
    pub fn owner_bits(&self) -> u32 {
        let writes_back = self.private_l2 || !self.write_through;
        u32::from(writes_back && self.protocol != Protocol::Mesi)
    }

    /// The bits that a line of an L1 keeps beside its tag.
    pub fn state_bits(&self, side: Side) -> u32 {
        match side {
            Side::L1i => 1,
            Side::L1d if self.private_l2 => 2,
            Side::L1d => 2 + self.owner_bits(),
        }
    }

    /// Bits in a cache's tag. A way larger than a page is indexed with coloured bits, which the
    /// tag then need not hold.
    pub fn tag_bits(&self, cache: Geometry) -> u32 {
        self.physical_bits() - cache.way_size().ilog2()
    }

    /// Bits in the tag of an L1, with whatever a mechanism adds.
    pub fn l1_tag_bits(&self, side: Side) -> u32 {
        self.tag_bits(self.l1(side)) + self.extra_tag_bits * u32::from(side == Side::L1d)
    }

    /// Bits in a frame number.
    pub fn frame_bits(&self) -> u32 {
        self.physical_bits() - PAGE_BITS
    }

    /// How many page colours keep the L1 caches' virtual index equal to the physical one.
    pub fn colours(&self) -> u64 {
        (self.l1i.way_size().max(self.l1d.way_size()) / PAGE_SIZE).max(1)
    }
}
