//! What an ELF file says of its code: the instructions, where functions begin, and what is constant.

use std::collections::BTreeSet;
use std::ops::Range;

use addr2line::gimli::{BaseAddresses, CieOrFde, EhFrame, LittleEndian, UnwindSection};
use frugal_emu::address::Access;
use frugal_emu::isa::{self, Operands};
use frugal_kernel::image::Image;
use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};

use super::{Control, Instruction};

/// Analysis takes about 200 bytes for an instruction.
const MOST_CODE: u64 = 32 << 20;

pub(super) struct Text {
    pub instructions: Vec<Instruction>,
    /// Function symbols, the starts of unwind records and of sections, and the entry point.
    pub entries: BTreeSet<u64>,
    /// Functions whose unwind record names a table of landing pads.
    pub catchers: BTreeSet<u64>,
    /// The procedure linkage table.
    pub linkage: Range<u64>,
    /// The unwind records, which name every function and call none.
    pub unwinding: Range<u64>,
    /// The loaded bytes that are not code: their address, and their place in the file.
    pub data: Vec<(u64, Range<usize>)>,
}

impl Text {
    /// The error says why nothing can be known of the file's code.
    pub fn read(image: &Image) -> Result<Self, &'static str> {
        let file = object::File::parse(&*image.bytes).map_err(|_| "its sections are damaged")?;
        let mut code = image.segments.iter().filter(|it| it.rights.allow(Access::Fetch));
        if code.any(|segment| segment.rights.allow(Access::Write)) {
            return Err("its code is writable");
        }
        let sections = file.sections().filter(|section| section.kind() == SectionKind::Text);
        let mut spans: Vec<_> = sections.map(|section| span(&section)).collect();
        spans.retain(|span| !span.is_empty());
        spans.sort_by_key(|span| span.start);
        if spans.is_empty() {
            return Err("it has no section of code");
        } else if spans.windows(2).any(|pair| pair[0].end > pair[1].start) {
            return Err("its sections of code overlap");
        } else if spans.iter().map(|span| span.end - span.start).sum::<u64>() > MOST_CODE {
            return Err("it has more than 32M of code");
        }
        let symbols = file.symbols().chain(file.dynamic_symbols());
        let functions = symbols.filter(|it| it.kind() == SymbolKind::Text && !it.is_undefined());
        let starts = spans.iter().map(|span| span.start).chain([image.entry]);
        let mut text = Self {
            instructions: Vec::new(),
            entries: functions.map(|symbol| symbol.address()).chain(starts).collect(),
            catchers: BTreeSet::new(),
            linkage: file.section_by_name(".plt").map_or(0..0, |section| span(&section)),
            unwinding: file.section_by_name(".eh_frame").map_or(0..0, |section| span(&section)),
            data: Vec::new(),
        };
        text.read_unwind_records(&file, image);
        let mut places = Vec::new();
        for span in spans {
            let place = constant(image, span.clone()).ok_or("a section of code is not loaded")?;
            text.decode(image, span, place.start);
            places.push(place);
        }
        places.sort_by_key(|place| place.start);
        for segment in &image.segments {
            let (mut start, end) = (segment.file.start as usize, segment.file.end as usize);
            let address = |place: usize| segment.address + (place as u64 - segment.file.start);
            for code in places.iter().filter(|code| segment.file.contains(&(code.start as u64))) {
                text.data.push((address(start), start..code.start.max(start)));
                start = code.end.clamp(start, end);
            }
            text.data.push((address(start), start..end));
        }
        Ok(text)
    }

    fn read_unwind_records(&mut self, file: &object::File, image: &Image) -> Option<()> {
        let section = file.section_by_name(".eh_frame")?;
        let mut frames = EhFrame::new(section.data().ok()?, LittleEndian);
        frames.set_address_size(image.xlen.bytes() as u8);
        let bases = BaseAddresses::default().set_eh_frame(section.address());
        let mut records = frames.entries(&bases);
        while let Some(record) = records.next().ok()? {
            if let CieOrFde::Fde(record) = record {
                let record = record.parse(EhFrame::cie_from_offset).ok()?;
                self.entries.insert(record.initial_address());
                self.catchers.extend(record.lsda().map(|_| record.initial_address()));
            }
        }
        Some(())
    }

    /// One instruction after another. A word that would run over an entry is taken for data.
    fn decode(&mut self, image: &Image, span: Range<u64>, place: usize) {
        let mut address = span.start;
        while span.end - address >= 2 {
            let offset = place + (address - span.start) as usize;
            let half = |at: usize| u32::from(image.bytes[at]) | u32::from(image.bytes[at + 1]) << 8;
            let fits = || span.end - address >= 4 && !self.entries.contains(&(address + 2));
            let bits = match isa::length(half(offset)) {
                2 => half(offset),
                _ if fits() => half(offset) | half(offset + 2) << 16,
                _ => 0,
            };
            self.instructions.push(Instruction {
                address,
                offset,
                bits,
                insn: isa::decode(bits, image.xlen),
                operands: Operands::of(bits, image.xlen),
                control: Control::Unknown,
                function: 0,
            });
            address += isa::length(bits);
        }
    }
}

fn span(section: &object::Section) -> Range<u64> {
    section.address()..section.address().saturating_add(section.size())
}

/// Where the bytes at `span` are in the file, if they are loaded from it and cannot be written.
pub(super) fn constant(image: &Image, span: Range<u64>) -> Option<Range<usize>> {
    image.segments.iter().find_map(|segment| {
        let start = segment.file.start.checked_add(span.start.checked_sub(segment.address)?)?;
        let end = start.checked_add(span.end.checked_sub(span.start)?)?;
        let holds = end <= segment.file.end && !segment.rights.allow(Access::Write);
        holds.then_some(start as usize..end as usize)
    })
}
