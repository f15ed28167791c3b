//! ELF files, as far as loading them needs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use frugal_emu::address::{PAGE_SIZE, Rights};
use frugal_emu::isa::Xlen;
use goblin::container::Ctx;
use goblin::elf::header::{EM_RISCV, ET_DYN, ET_EXEC, ET_REL, machine_to_str};
use goblin::elf::program_header::{PF_X, PT_GNU_STACK, PT_INTERP, PT_LOAD};
use goblin::elf::{Elf, ProgramHeader};
use sha2::{Digest, Sha256};

use crate::memory::{Backing, FileId, private_limit};

const MAGIC: &[u8; 4] = b"\x7fELF";
/// Every ELF file of a run is kept, for its symbols. This bounds them together.
const MOST_BYTES: u64 = 1 << 30;

/// Why a file cannot be run.
#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    /// It does not begin as an ELF file does.
    #[error("not an ELF file")]
    NotElf,
    /// It ends before a part that it describes.
    #[error("the file is truncated: it ends at byte {0}, before the end of {1}")]
    Truncated(usize, &'static str),
    /// It is for another machine.
    #[error("built for {0}, not for little-endian RISC-V")]
    OtherCpu(String),
    /// It is ELF for RISC-V, but cannot be loaded.
    #[error("{0}")]
    Unloadable(String),
}

/// A `PT_LOAD` segment.
#[derive(Clone, Debug)]
pub struct Segment {
    /// Its virtual address.
    pub address: u64,
    /// Where a board's loader puts it.
    pub physical: u64,
    /// Its size in memory.
    pub size: u64,
    /// Its bytes in the file.
    pub file: Range<u64>,
    /// What it allows.
    pub rights: Rights,
}

/// A program or a library.
#[derive(Debug)]
pub struct Image {
    /// Its file name, without the folder.
    pub name: String,
    /// The whole file.
    pub bytes: Arc<[u8]>,
    /// The hash of the file, in hexadecimal.
    pub sha256: String,
    /// Its width.
    pub xlen: Xlen,
    /// The dynamic loader that it asks for.
    pub interpreter: Option<Vec<u8>>,
    /// The virtual address of its first instruction.
    pub entry: u64,
    /// It can be loaded anywhere.
    pub movable: bool,
    pub(crate) executable_stack: bool,
    /// What is loaded.
    pub segments: Vec<Segment>,
    /// The program headers' address, size and number.
    pub(crate) headers: [u64; 3],
}

impl Image {
    /// Checks that `bytes` can be loaded into a process.
    pub fn parse(name: &str, bytes: Arc<[u8]>) -> Result<Self, ImageError> {
        Self::parse_below(name, bytes, |xlen| private_limit(xlen).0)
    }

    /// The same for firmware or a kernel, which may lie at any address.
    pub fn parse_bare(name: &str, bytes: Arc<[u8]>) -> Result<Self, ImageError> {
        Self::parse_below(name, bytes, |_| u64::MAX)
    }

    /// Bytes that are no ELF file, and so have no segments.
    pub fn raw(name: &str, bytes: Arc<[u8]>, xlen: Xlen) -> Self {
        Self {
            name: name.rsplit('/').next().unwrap_or(name).to_owned(),
            sha256: Sha256::digest(&bytes).iter().map(|byte| format!("{byte:02x}")).collect(),
            xlen,
            interpreter: None,
            entry: 0,
            movable: false,
            executable_stack: false,
            segments: Vec::new(),
            headers: [0; 3],
            bytes,
        }
    }

    fn parse_below(
        name: &str,
        bytes: Arc<[u8]>,
        limit: fn(Xlen) -> u64,
    ) -> Result<Self, ImageError> {
        let unloadable = |why: &str| ImageError::Unloadable(why.to_owned());
        let within = |start: u64, size: u64, what| match start.checked_add(size) {
            Some(end) if end <= bytes.len() as u64 => Ok(start..end),
            _ => Err(ImageError::Truncated(bytes.len(), what)),
        };
        if !bytes.starts_with(MAGIC) {
            return Err(ImageError::NotElf);
        }
        within(0, if bytes.get(4) == Some(&1) { 52 } else { 64 }, "its header")?;
        let broken = |error| ImageError::Unloadable(format!("broken ELF header: {error}"));
        let header = Elf::parse_header(&bytes).map_err(broken)?;
        let context =
            Ctx::new(header.container().map_err(broken)?, header.endianness().map_err(broken)?);
        match (header.e_machine, context.is_little_endian()) {
            (EM_RISCV, true) => {}
            (EM_RISCV, false) => return Err(ImageError::OtherCpu("big-endian RISC-V".to_owned())),
            (other, _) => return Err(ImageError::OtherCpu(machine_to_str(other).to_owned())),
        }
        match header.e_type {
            ET_EXEC | ET_DYN => {}
            ET_REL => return Err(unloadable("an object file, not a program: link it first")),
            _ => return Err(unloadable("neither a program nor a library")),
        }
        let xlen = if context.is_big() { Xlen::Rv64 } else { Xlen::Rv32 };
        let (count, size) = (u64::from(header.e_phnum), u64::from(header.e_phentsize));
        if size != ProgramHeader::size(context) as u64 {
            return Err(unloadable("its program headers have the wrong size"));
        }
        let table = within(header.e_phoff, count * size, "its program headers")?;
        let parts = ProgramHeader::parse(&bytes, table.start as usize, count as usize, context);

        let (mut segments, mut interpreter, mut executable_stack) = (Vec::new(), None, false);
        for part in parts.map_err(broken)? {
            match part.p_type {
                PT_LOAD if part.p_memsz > 0 => {
                    let end = part.p_vaddr.checked_add(part.p_memsz);
                    if part.p_filesz > part.p_memsz {
                        return Err(unloadable("a segment is larger in the file than in memory"));
                    } else if end.is_none_or(|end| end > limit(xlen)) {
                        let at = part.p_vaddr;
                        return Err(unloadable(&format!(
                            "the segment at {at:#x} is outside user memory"
                        )));
                    }
                    let flags = u64::from(part.p_flags);
                    let offset = if part.p_filesz == 0 { 0 } else { part.p_offset };
                    segments.push(Segment {
                        address: part.p_vaddr,
                        physical: part.p_paddr,
                        size: part.p_memsz,
                        file: within(offset, part.p_filesz, "a segment")?,
                        rights: Rights::from_bits(flags >> 2 & 1 | flags & 2 | (flags & 1) << 2),
                    });
                }
                PT_INTERP => {
                    let path = within(part.p_offset, part.p_filesz, "its loader's name")?;
                    let path = &bytes[path.start as usize..path.end as usize];
                    interpreter = path.split(|&byte| byte == 0).next().map(<[u8]>::to_vec);
                }
                PT_GNU_STACK => executable_stack = part.p_flags & PF_X != 0,
                _ => {}
            }
        }
        if segments.is_empty() {
            return Err(unloadable("it has no segment to load"));
        }
        let sections = u64::from(header.e_shnum) * u64::from(header.e_shentsize);
        within(header.e_shoff, sections, "its section headers")?;
        let holder = segments.iter().find(|segment| segment.file.contains(&table.start));
        let address =
            holder.map_or(0, |segment| segment.address + (table.start - segment.file.start));
        Ok(Self {
            interpreter,
            entry: header.e_entry,
            movable: header.e_type == ET_DYN,
            executable_stack,
            segments,
            headers: [address, size, count],
            ..Self::raw(name, bytes, xlen)
        })
    }

    /// The whole pages that its segments span, by its own addresses.
    pub(crate) fn span(&self) -> Range<u64> {
        let start = self.segments.iter().map(|segment| segment.address).min();
        let end = self.segments.iter().map(|segment| segment.address + segment.size).max();
        start.unwrap_or(0) / PAGE_SIZE * PAGE_SIZE..end.unwrap_or(0).next_multiple_of(PAGE_SIZE)
    }
}

/// The ELF files of a run, numbered in the order in which they were first seen. A plan's files
/// are numbered first, so that its numbers and the kernel's agree.
#[derive(Debug, Default)]
pub(crate) struct Images {
    /// Each one's hash, and the file once it has been seen.
    pub numbered: Vec<(String, Option<Arc<Image>>)>,
    read: BTreeMap<FileId, (u64, Arc<Image>)>,
    by_content: BTreeMap<(String, String), Arc<Image>>,
    bytes: u64,
}

impl Images {
    pub fn number(&mut self, image: &Arc<Image>) -> u32 {
        let known = self.numbered.iter().position(|(hash, _)| *hash == image.sha256);
        let number = known.unwrap_or_else(|| {
            self.numbered.push((image.sha256.clone(), None));
            self.numbered.len() - 1
        });
        self.numbered[number].1.get_or_insert_with(|| image.clone());
        number as u32
    }

    /// Reads a file, unless it is unchanged since it was last read.
    pub fn read(&mut self, file: &dyn Backing) -> Result<Arc<Image>, ImageError> {
        if let Some((_, image)) =
            self.read.get(&file.id()).filter(|(seen, _)| *seen == file.version())
        {
            return Ok(image.clone());
        }
        let mut magic = [0; 4];
        file.read_at(0, &mut magic);
        if &magic != MAGIC {
            return Err(ImageError::NotElf);
        } else if file.size() > MOST_BYTES - self.bytes {
            return Err(ImageError::Unloadable(
                "with it, the run's ELF files would pass 1G in all".to_owned(),
            ));
        }
        let mut bytes = vec![0; file.size() as usize];
        file.read_at(0, &mut bytes);
        let image = Arc::new(Image::parse(&String::from_utf8_lossy(&file.path()), bytes.into())?);
        let image = self
            .by_content
            .entry((image.sha256.clone(), image.name.clone()))
            .or_insert_with(|| {
                self.bytes += (image.bytes.len() as u64).min(MOST_BYTES - self.bytes);
                image
            })
            .clone();
        self.read.insert(file.id(), (file.version(), image.clone()));
        Ok(image)
    }
}
