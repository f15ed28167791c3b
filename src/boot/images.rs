//! The files that a machine boots from, and where in RAM each goes.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use frugal_emu::Machine;
use frugal_emu::address::{PAGE_SIZE, PhysAddr, RAM_BASE};
use frugal_emu::board::Disk;
use frugal_emu::config::Config;
use frugal_emu::isa::Xlen;
use frugal_emu::settings::show_bytes;
use frugal_kernel::image::{Image, ImageError};

use super::{Boot, device_tree};
use crate::{Error, benchmarks};

const LARGEST_IMAGE: u64 = 2 << 30;
/// A kernel for RV32 maps no more than the first gigabyte early on.
const HIGHEST: u64 = RAM_BASE.0 + (1 << 30);
/// The device tree has this much to itself, at the top, since firmware makes it grow in place.
const TREE_ROOM: u64 = 2 << 20;
/// OpenSBI's `fw_dynamic_info` begins with "OSBI".
const HANDOVER_MAGIC: u64 = 0x4942_534f;
/// What `FRUGAL_DRIVES` puts before a mechanism's name.
const DRIVER_MARK: &str = "frugal drives ";

/// An ELF file whose symbols are used.
pub(super) struct Named {
    pub image: Arc<Image>,
    /// What is added to its own addresses.
    pub bias: u64,
    /// It is loaded too.
    pub is_loaded: bool,
}

pub(super) struct Images {
    pub xlen: Xlen,
    pub kernel: Arc<Image>,
    bios: Option<Arc<Image>>,
    initrd: Option<Arc<Image>>,
    pub named: Vec<Named>,
}

/// Bytes for RAM, and the room that they need there.
struct Piece<'a> {
    owner: &'a str,
    span: Range<u64>,
    bytes: &'a [u8],
}

/// What is in RAM at reset.
pub(super) struct Layout<'a> {
    pieces: Vec<Piece<'a>>,
    pub tree: Vec<u8>,
    tree_at: u64,
    entry: u64,
    /// What tells OpenSBI where the kernel is. It lies at the end of the tree's room.
    handover_at: u64,
    handover: Vec<u8>,
}

fn read(path: &Path) -> Result<Arc<[u8]>, Error> {
    let mut bytes = Vec::new();
    let size = File::open(path).and_then(|file| match file.metadata()?.len() {
        size if size > LARGEST_IMAGE => Ok(size),
        _ => file.take(LARGEST_IMAGE + 1).read_to_end(&mut bytes).map(|size| size as u64),
    });
    match size.map_err(|error| Error::in_file(path, error))? {
        0 => Err(Error::in_file(path, "the file is empty")),
        1..=LARGEST_IMAGE => Ok(bytes.into()),
        _ => Err(Error::in_file(
            path,
            format!("an image can have {} at most", show_bytes(LARGEST_IMAGE)),
        )),
    }
}

/// An ELF file, or else bytes that are loaded as they are.
fn read_code(path: &Path) -> Result<Image, Error> {
    let name = path.to_string_lossy();
    let (name, bytes) = match benchmarks::find_kernel(&name).filter(|_| !path.is_file()) {
        Some((name, bytes)) => (name, bytes.into()),
        None => (name.into_owned(), read(path)?),
    };
    let is_packed = [&b"\x1f\x8b\x08"[..], b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"]
        .iter()
        .any(|it| bytes.starts_with(it));
    match Image::parse_bare(&name, bytes.clone()) {
        Err(ImageError::NotElf) if is_packed => {
            Err(Error::in_file(path, "it is compressed; unpack it first"))
        }
        Err(ImageError::NotElf) => Ok(Image::raw(&name, bytes, Xlen::Rv64)),
        other => other.map_err(|why| Error::in_file(path, why)),
    }
}

fn is_elf(image: &Image) -> bool {
    !image.segments.is_empty()
}

fn lowest(image: &Image) -> u64 {
    image.segments.iter().map(|segment| segment.address).min().unwrap_or(0)
}

/// The room that a Linux `Image` says it needs, by the header of the kernel's boot documentation.
fn linux_size(image: &Image) -> Option<u64> {
    let size = image.bytes.get(0x10..)?.first_chunk()?;
    (image.bytes.get(0x38..0x3c)? == b"RSC\x05").then_some(u64::from_le_bytes(*size))
}

/// What is added to the addresses of an image that has none of its own, to put it at `place`.
fn bias(image: &Image, place: u64) -> u64 {
    if image.movable && lowest(image) < RAM_BASE.0 { place - lowest(image) } else { 0 }
}

/// An image's pieces, and its entry. One that has no addresses of its own goes to `place`.
fn pieces(image: &Image, place: u64) -> (Vec<Piece<'_>>, u64) {
    let piece = |start: u64, size, bytes| Piece {
        owner: &image.name,
        span: start..start.saturating_add(size),
        bytes,
    };
    if !is_elf(image) {
        let size = linux_size(image).unwrap_or(0).max(image.bytes.len() as u64);
        return (vec![piece(place, size, &image.bytes[..])], place);
    }
    let bias = bias(image, place);
    let all = image.segments.iter().map(|it| {
        let (start, bytes) = (
            it.physical.saturating_add(bias),
            &image.bytes[it.file.start as usize..it.file.end as usize],
        );
        // With `-Ttext`, a linker maps the file's own headers into the page before the code.
        let below = RAM_BASE.0.saturating_sub(start);
        let is_header = it.file.start == 0 && below <= PAGE_SIZE && below < bytes.len() as u64;
        let cut =
            if is_header && image.entry.wrapping_sub(it.address) >= below { below } else { 0 };
        piece(start + cut, it.size - cut, &bytes[cut as usize..])
    });
    (all.collect(), physical(image, image.entry).unwrap_or(image.entry).wrapping_add(bias))
}

/// Where an ELF file's loader puts the byte at a virtual address.
pub(super) fn physical(image: &Image, address: u64) -> Option<u64> {
    let segment = image.segments.iter().find(|it| address.wrapping_sub(it.address) < it.size)?;
    Some(segment.physical.wrapping_add(address - segment.address))
}

/// Where OpenSBI's `fw_jump` goes on to.
fn kernel_place(xlen: Xlen, has_bios: bool) -> u64 {
    RAM_BASE.0 + u64::from(has_bios) * if xlen == Xlen::Rv32 { 4 << 20 } else { 2 << 20 }
}

impl Images {
    pub fn read(boot: &Boot) -> Result<Self, Error> {
        let kernel = Arc::new(read_code(&boot.kernel)?);
        let bios = boot.bios.as_deref().map(read_code).transpose()?.map(Arc::new);
        if bios.is_none() && linux_size(&kernel).is_some() {
            return Err(Error::in_file(
                &boot.kernel,
                "a Linux kernel needs firmware under it; give OpenSBI's fw_jump.bin with --bios",
            ));
        }
        let elves = || bios.iter().chain([&kernel]).filter(|image| is_elf(image));
        let xlen = boot.xlen.or(elves().next().map(|image| image.xlen)).unwrap_or(Xlen::Rv64);
        let places = [RAM_BASE.0, kernel_place(xlen, bios.is_some())];
        let loaded = [bios.as_ref(), Some(&kernel)].into_iter().zip(places);
        let loaded =
            loaded.filter_map(|(image, place)| Some((image.filter(|it| is_elf(it))?, place)));
        let mut named: Vec<_> = loaded
            .map(|(image, place)| Named {
                image: image.clone(),
                bias: bias(image, place),
                is_loaded: true,
            })
            .collect();
        for (path, start) in &boot.symbols {
            let image = Image::parse_bare(&path.to_string_lossy(), read(path)?)
                .map_err(|why| Error::in_file(path, why))?;
            let bias =
                start.map_or(bias(&image, RAM_BASE.0), |start| start.wrapping_sub(lowest(&image)));
            named.push(Named { image: Arc::new(image), bias, is_loaded: false });
        }
        if let Some(Named { image, .. }) = named.iter().find(|it| it.image.xlen != xlen) {
            let [own, bits] = [image.xlen, xlen].map(|xlen| 8 * xlen.bytes());
            return Err(Error::new(format!(
                "{}: it is for RV{own}, and the machine is RV{bits}",
                image.name
            )));
        }
        let raw =
            |path: &Path| Ok(Arc::new(Image::raw(&path.to_string_lossy(), read(path)?, xlen)));
        Ok(Self { xlen, initrd: boot.initrd.as_deref().map(raw).transpose()?, kernel, bios, named })
    }

    /// Those that are loaded, by their options' names.
    pub fn given(&self) -> impl Iterator<Item = (&'static str, &Image)> {
        let all = [
            ("bios", self.bios.as_deref()),
            ("kernel", Some(&*self.kernel)),
            ("initrd", self.initrd.as_deref()),
        ];
        all.into_iter().filter_map(|(role, image)| Some((role, image?)))
    }

    /// Whether one says that it has a driver for a mechanism.
    pub fn drives(&self, mechanism: &str) -> bool {
        let mark = format!("{DRIVER_MARK}{mechanism}\0");
        self.given().any(|(_, image)| memchr::memmem::find(&image.bytes, mark.as_bytes()).is_some())
    }

    pub fn place(&self, config: &Config, append: &str) -> Result<Layout<'_>, Error> {
        let ram = RAM_BASE.0..RAM_BASE.0 + config.memory;
        let (mut all, kernel_entry) =
            pieces(&self.kernel, kernel_place(self.xlen, self.bios.is_some()));
        let (firmware, entry) =
            self.bios.as_ref().map_or((Vec::new(), kernel_entry), |it| pieces(it, ram.start));
        all.splice(..0, firmware);
        let too_small = |what: &str| {
            Error::new(format!(
                "{what} does not fit in {} of RAM with the other images; raise --memory",
                show_bytes(config.memory)
            ))
        };
        check(&all, &ram)?;
        if !ram.contains(&entry) {
            return Err(Error::new(format!(
                "{}: its entry point {entry:#x} is not in RAM",
                all[0].owner
            )));
        }

        // The tree and the initial RAM disk go as high as they can, below whatever is there.
        let top = ram.end.min(HIGHEST.max(all.iter().map(|it| it.span.end).max().unwrap_or(0)));
        let find_room = |all: &[Piece], size: u64, unit: u64| {
            let ends = [top, ram.end].into_iter().chain(all.iter().map(|it| it.span.start));
            let starts = ends.filter_map(|end| Some(end.checked_sub(size)? / unit * unit));
            let is_free = |start: &u64| {
                all.iter().all(|it| it.span.end <= *start || start + size <= it.span.start)
            };
            starts.filter(|start| *start >= ram.start && start + size <= 1 << 32).find(is_free)
        };
        let least = device_tree::build(config, append, Some(0..0))?.len().next_multiple_of(8)
            as u64
            + PAGE_SIZE;
        let rooms = [(TREE_ROOM.max(least), TREE_ROOM), (least, PAGE_SIZE)].into_iter();
        let mut rooms = rooms.filter_map(|(size, unit)| Some((find_room(&all, size, unit)?, size)));
        let (tree_at, room) = rooms.next().ok_or_else(|| too_small("the device tree"))?;
        all.push(Piece { owner: "the device tree", span: tree_at..tree_at + room, bytes: &[] });
        let mut initrd = None;
        if let Some(image) = &self.initrd {
            let size = image.bytes.len() as u64;
            let start = find_room(&all, size, PAGE_SIZE).ok_or_else(|| too_small(&image.name))?;
            all.push(Piece { owner: &image.name, span: start..start + size, bytes: &image.bytes });
            initrd = Some(start..start + size);
        }
        // Version 2: the next stage's address and mode, no options, and core 0 to boot on.
        let words = [HANDOVER_MAGIC, 2, kernel_entry, 1, 0, 0].into_iter();
        let handover =
            words.flat_map(|word| word.to_le_bytes().into_iter().take(self.xlen.bytes() as usize));
        let tree = device_tree::build(config, append, initrd)?;
        Ok(Layout {
            pieces: all,
            tree,
            tree_at,
            entry,
            handover_at: tree_at + room - 64,
            handover: handover.collect(),
        })
    }
}

fn check(all: &[Piece], ram: &Range<u64>) -> Result<(), Error> {
    let at = |span: &Range<u64>| format!("{:#x} to {:#x}", span.start, span.end);
    for (index, Piece { owner, span, .. }) in all.iter().enumerate() {
        let is_met = |other: &&Piece| {
            !std::ptr::eq(other.owner, *owner)
                && other.span.start < span.end
                && span.start < other.span.end
        };
        let why = match all[..index].iter().find(is_met) {
            _ if span.start < ram.start => format!(
                "it has a segment at {:#x}, below RAM, which begins at {RAM_BASE}; link it for there, or use `frugal run` for a Linux program",
                span.start
            ),
            _ if span.end > ram.end => format!(
                "it needs {}, and does not fit in RAM, which is {}; raise --memory",
                at(span),
                at(ram)
            ),
            Some(other) => {
                format!("at {}, it overlaps {} at {}", at(span), other.owner, at(&other.span))
            }
            None => continue,
        };
        return Err(Error::new(format!("{owner}: {why}")));
    }
    Ok(())
}

impl Layout<'_> {
    /// Fills RAM, and turns the power on.
    pub fn load(&self, machine: &mut Machine, disk: Option<Box<dyn Disk>>) {
        self.pieces.iter().for_each(|piece| machine.load(PhysAddr(piece.span.start), piece.bytes));
        machine.load(PhysAddr(self.tree_at), &self.tree);
        machine.load(PhysAddr(self.handover_at), &self.handover);
        machine.power_on(PhysAddr(self.entry), [self.tree_at, self.handover_at], disk);
    }
}
