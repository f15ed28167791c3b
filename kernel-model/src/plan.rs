//! A plan: what the toolchain tells the kernel about a program.
//!
//! Nothing in it is a virtual address. Code is named by its ELF file's own addresses and data by
//! pages within a region, so a plan holds wherever the kernel places things.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::str::FromStr;

use frugal_emu::address::Page;
use frugal_emu::cache::Side;
use frugal_emu::isa::Registers;
use serde::{Deserialize, Serialize};

/// An ELF file that a plan refers to by its place in [`Plan::objects`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Object {
    /// Its file name.
    pub name: String,
    /// The SHA-256 of its bytes, which is what identifies it.
    pub sha256: String,
}

/// An instruction: `0x10a4c` in object 0, or `2:0x10a4c` in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The ELF file.
    pub object: u32,
    /// The file's own address.
    pub address: u64,
}

/// A part of an address space, and the page from which its pages are numbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Region {
    /// `image` or `image:2`: an ELF file, numbered by its own addresses.
    Image(u32),
    /// `heap`: the `brk` area, from its start.
    Heap,
    /// `stack`: the running thread's, from the page where it began, so mostly negative.
    Stack,
    /// `main-stack`: the stack of the process's first thread, as the others see it.
    MainStack,
    /// `map:3`: an `mmap`, from its start. Each takes the lowest number that is free.
    Map(u32),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.object {
            0 => write!(f, "{:#x}", self.address),
            object => write!(f, "{object}:{:#x}", self.address),
        }
    }
}

impl FromStr for Address {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let (object, address) = text.split_once(':').unwrap_or(("0", text));
        let address = address.strip_prefix("0x").and_then(|hex| u64::from_str_radix(hex, 16).ok());
        match (object.parse(), address) {
            (Ok(object), Some(address)) => Ok(Self { object, address }),
            _ => Err(format!("`{text}` is not an address such as 0x10a4c or 2:0x10a4c")),
        }
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Image(0) => f.write_str("image"),
            Self::Image(object) => write!(f, "image:{object}"),
            Self::Heap => f.write_str("heap"),
            Self::Stack => f.write_str("stack"),
            Self::MainStack => f.write_str("main-stack"),
            Self::Map(number) => write!(f, "map:{number}"),
        }
    }
}

impl FromStr for Region {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.split_once(':').map(|(kind, number)| (kind, number.parse()))) {
            ("image", _) => Ok(Self::Image(0)),
            ("heap", _) => Ok(Self::Heap),
            ("stack", _) => Ok(Self::Stack),
            ("main-stack", _) => Ok(Self::MainStack),
            (_, Some(("image", Ok(object)))) => Ok(Self::Image(object)),
            (_, Some(("map", Ok(number)))) => Ok(Self::Map(number)),
            _ => Err(format!("`{text}` is not image, image:N, heap, stack, main-stack or map:N")),
        }
    }
}

/// Parses while the deserializer still knows where the text is, so that an error has its line.
pub(crate) struct Parsing<T>(pub PhantomData<T>);

impl<T: FromStr<Err = String>> serde::de::Visitor<'_> for Parsing<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

macro_rules! stored_as_text {
    ($($type:ty),*) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                from.deserialize_str($crate::plan::Parsing(std::marker::PhantomData))
            }
        }
    )*};
}

pub(crate) use stored_as_text;

stored_as_text!(Address, Run);

/// Consecutive pages of a region: `heap 0..33`, which leaves out page 33.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    /// The region.
    pub region: Region,
    /// The first page, counted from the region's base.
    pub first: i64,
    /// How many.
    pub pages: u32,
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}..{}", self.region, self.first, self.end())
    }
}

impl FromStr for Run {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let parts = || {
            let (region, pages) = text.trim().split_once(' ')?;
            let (first, end) = pages.split_once("..")?;
            let (first, end): (i64, i64) = (first.trim().parse().ok()?, end.trim().parse().ok()?);
            Some((region, first, u32::try_from(end.checked_sub(first)?).ok()?))
        };
        let (region, first, pages) =
            parts().ok_or(format!("`{text}` is not a run of pages such as `heap 0..33`"))?;
        Ok(Self { region: region.parse()?, first, pages })
    }
}

impl Run {
    /// The page after its last.
    pub fn end(&self) -> i64 {
        self.first + i64::from(self.pages)
    }

    /// Its pages, when its region is measured from `base`.
    pub fn at(&self, base: Page) -> Range<Page> {
        let start = base + self.first as u64;
        start..start + self.pages.into()
    }
}

/// A loop or a recursion, with all that it calls. A thread is in one hot-spot at most.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HotSpot {
    /// For people.
    #[serde(default)]
    pub name: String,
    /// A thread that is in no hot-spot enters this one before any of these instructions.
    pub entries: Vec<Address>,
    /// A thread that is in it leaves before any of these.
    pub exits: Vec<Address>,
    /// Its partitions for the DTT.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dtt: Vec<crate::policies::dtt::Partition>,
    /// The caches whose tags are compressed.
    #[serde(default, rename = "dynamic-tags", skip_serializing_if = "Vec::is_empty")]
    pub dynamic_tags: Vec<Side>,
    /// The pages whose tags are reduced.
    #[serde(default, rename = "static-tags", skip_serializing_if = "Footprint::is_empty")]
    pub static_tags: Footprint,
    /// For code and then data, the steps that a search for fewer bits is worth, if that is known.
    #[serde(default, rename = "static-tags-search", skip_serializing_if = "Option::is_none")]
    pub static_tags_search: Option<[u64; 2]>,
    /// The pages whose tags the frame allocator keeps apart.
    #[serde(default, rename = "tag-allocator", skip_serializing_if = "Footprint::is_empty")]
    pub tag_allocator: Footprint,
    /// Its segments for the adder.
    #[serde(default, rename = "arithmetic-translation", skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<crate::policies::arithmetic_translation::PlannedSegment>,
    /// Its partitions of the data cache, the rest first.
    #[serde(default, rename = "partitioned-cache", skip_serializing_if = "Vec::is_empty")]
    pub slices: Vec<crate::policies::partitioned_cache::PlannedSlice>,
}

/// Pages that a hot-spot uses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Footprint {
    /// Through the instruction cache.
    pub code: Vec<Run>,
    /// Through the data cache.
    pub data: Vec<Run>,
}

impl Footprint {
    /// Whether it has no page.
    pub fn is_empty(&self) -> bool {
        self.code.is_empty() && self.data.is_empty()
    }

    /// Those in one cache.
    pub fn on(&self, side: Side) -> &[Run] {
        [&self.code, &self.data][side as usize]
    }
}

/// What is wrong with an entry in a mechanism's part of a hot-spot: its place, and why.
pub type EntryFault = (usize, String);

/// Says what is wrong with an entry's `instructions`, in a plan that lists `objects` ELF files.
pub(crate) fn unlisted<'a>(
    instructions: impl IntoIterator<Item = &'a Address>,
    objects: usize,
) -> Option<String> {
    let at = instructions.into_iter().find(|at| at.object as usize >= objects)?;
    Some(format!("{at} is in an object that the plan does not list"))
}

/// A page of some process, in words that hold for every run of its program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageName {
    /// The program's object.
    pub program: u32,
    /// Never [`Region::Stack`].
    pub region: Region,
    /// Counted from the region's base.
    pub page: i64,
}

/// Private pages that only some of a process's threads use.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sharing {
    /// The object that the process runs.
    #[serde(default)]
    pub program: u32,
    /// The threads, numbered from 0 in the order in which they first run.
    pub threads: Vec<u32>,
    /// The pages.
    pub runs: Vec<Run>,
}

impl Sharing {
    /// Threads from this number on cannot be told apart.
    pub const MOST_THREADS: u32 = 63;

    /// Says what is wrong with it, in a plan that lists `objects` ELF files.
    pub fn fault(&self, objects: usize) -> Option<String> {
        Some(if self.program as usize >= objects {
            format!("program {} is an object that the plan does not list", self.program)
        } else if self.threads.is_empty() || self.threads.iter().any(|&it| it >= Self::MOST_THREADS)
        {
            format!("`threads` needs one or more numbers from 0 to {}", Self::MOST_THREADS - 1)
        } else if self.runs.iter().any(|run| run.region == Region::Stack) {
            "`stack` differs from thread to thread; use `main-stack`, or a thread's `map:N`"
                .to_owned()
        } else {
            return None;
        })
    }
}

/// A place where few registers are live, so that a preemption is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchPoint {
    /// For people.
    #[serde(default)]
    pub name: String,
    /// The thread is stopped before this instruction.
    pub at: Address,
    /// What is live there.
    pub live: Registers,
    /// The block that begins there, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub block: Option<SwitchBlock>,
}

/// Instructions from a [`SwitchPoint`] on, before any of which a thread may be stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchBlock {
    /// Their size.
    pub bytes: u32,
    /// What is live at any of them, besides what is live at the point.
    #[serde(default)]
    pub also_live: Registers,
}

impl SwitchPoint {
    /// Says what is wrong with it, in a plan that lists `objects` ELF files.
    pub fn fault(&self, objects: usize) -> Option<String> {
        unlisted([&self.at], objects)
    }
}

/// The hot-spots of a workload, and what its threads share.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    /// The version of the file format.
    pub format: u32,
    /// The ELF files, the first program first.
    #[serde(rename = "object")]
    pub objects: Vec<Object>,
    /// The hot-spots.
    #[serde(default, rename = "hot_spot")]
    pub hot_spots: Vec<HotSpot>,
    /// What the threads share.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sharing: Vec<Sharing>,
    /// Where threads are best preempted, the most useful first.
    #[serde(default, rename = "switch_point", skip_serializing_if = "Vec::is_empty")]
    pub switch_points: Vec<SwitchPoint>,
}

impl Plan {
    /// The format that this version writes.
    pub const FORMAT: u32 = 1;
}
