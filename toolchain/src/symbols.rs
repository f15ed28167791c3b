//! Names and source lines for an ELF file's addresses. A damaged or missing table only means
//! fewer answers.

use std::borrow::Cow;
use std::ops::Range;

use addr2line::gimli::{Dwarf, DwarfSections, EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};

/// A compressed section that claims to be larger than this is left alone.
const LARGEST_SECTION: u64 = 1 << 30;

struct Symbol<'a> {
    span: Range<u64>,
    name: &'a str,
}

/// The symbols of one ELF file.
pub struct Symbols<'a> {
    file: Option<object::File<'a>>,
    /// Each is sorted by address, and then with the best name last.
    functions: Vec<Symbol<'a>>,
    variables: Vec<Symbol<'a>>,
    sections: Vec<Range<u64>>,
}

/// A short C name, such as `m`, would pass for a mangled type.
fn demangle(name: &str) -> Cow<'_, str> {
    let is_mangled = name.starts_with("_Z") || name.starts_with("_R");
    if is_mangled { addr2line::demangle_auto(name.into(), None) } else { name.into() }
}

/// The demangled name of a template's instance begins with its return type.
fn without_return_type(function: &str) -> &str {
    let (mut depth, mut start) = (0, 0);
    for (at, letter) in function.char_indices() {
        match letter {
            '<' => depth += 1,
            '>' => depth -= 1,
            '(' if depth <= 0 => break,
            ' ' if depth == 0 => start = at + 1,
            _ => {}
        }
    }
    &function[start..]
}

fn covering<'s, 'a>(symbols: &'s [Symbol<'a>], address: u64) -> Option<&'s Symbol<'a>> {
    let below = &symbols[..symbols.partition_point(|symbol| symbol.span.start <= address)];
    // A few are enough to step over aliases and labels inside the one that covers it.
    below.iter().rev().take(8).find(|symbol| symbol.span.contains(&address))
}

impl<'a> Symbols<'a> {
    /// Reads the symbol tables of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        let file = object::File::parse(bytes).ok();
        let (mut functions, mut variables, mut sections) = (Vec::new(), Vec::new(), Vec::new());
        if let Some(file) = &file {
            let span = |start: u64, size| start..start.saturating_add(size);
            let loaded = |section: &object::Section| {
                section.address() != 0 && section.kind() != SectionKind::UninitializedTls
            };
            sections = file
                .sections()
                .filter(loaded)
                .map(|section| span(section.address(), section.size()))
                .collect();
            for symbol in file.symbols().chain(file.dynamic_symbols()) {
                let Some(section) =
                    symbol.section_index().and_then(|index| file.section_by_index(index).ok())
                else {
                    continue;
                };
                // `$x` and `.L` mark places for tools; they name nothing.
                let Some(name) = symbol
                    .name()
                    .ok()
                    .filter(|name| !name.is_empty() && !name.starts_with(['$', '.']))
                else {
                    continue;
                };
                let found = Symbol { span: span(symbol.address(), symbol.size()), name };
                match (symbol.kind(), section.kind()) {
                    (SymbolKind::Data, _) => variables.push(found),
                    (
                        SymbolKind::Text | SymbolKind::Unknown | SymbolKind::Label,
                        SectionKind::Text,
                    ) => functions.push(found),
                    _ => {}
                }
            }
        }
        for symbols in [&mut functions, &mut variables] {
            let plainness = |name: &str| {
                std::cmp::Reverse((name.len() - name.trim_start_matches('_').len(), name.len()))
            };
            symbols.sort_by_key(|symbol| (symbol.span.start, plainness(symbol.name), symbol.name));
        }
        // A label from assembly has no size. Outside any function, it reaches the next symbol.
        let labels = (0..functions.len()).filter(|&n| functions[n].span.is_empty());
        for n in labels
            .filter(|&n| covering(&functions, functions[n].span.start).is_none())
            .collect::<Vec<_>>()
        {
            let start = functions[n].span.start;
            let next =
                functions[n..].iter().map(|symbol| symbol.span.start).find(|&next| next > start);
            let section = sections
                .iter()
                .find(|section| section.contains(&start))
                .map_or(start, |section| section.end);
            functions[n].span.end = next.map_or(section, |next| next.min(section));
        }
        Self { file, functions, variables, sections }
    }

    /// The function that holds `address`, demangled.
    pub fn function(&self, address: u64) -> Option<String> {
        covering(&self.functions, address).map(|symbol| demangle(symbol.name).into_owned())
    }

    /// The variable that holds `address`, as `name` or `name+8`.
    pub fn variable(&self, address: u64) -> Option<String> {
        let symbol = covering(&self.variables, address)?;
        Some(match address - symbol.span.start {
            0 => demangle(symbol.name).into_owned(),
            offset => format!("{}+{offset}", demangle(symbol.name)),
        })
    }

    /// The address of the symbol that is spelled `name`, whatever it stands for.
    pub fn address_of(&self, name: &str) -> Option<u64> {
        self.file
            .as_ref()?
            .symbol_by_name(name)
            .filter(|it| !it.is_undefined())
            .map(|it| it.address())
    }

    /// The whole variable that holds `address`; failing that, the whole section.
    pub fn extent(&self, address: u64) -> Option<Range<u64>> {
        let variable = covering(&self.variables, address).map(|symbol| &symbol.span);
        variable
            .or_else(|| self.sections.iter().find(|section| section.contains(&address)))
            .cloned()
    }

    /// Where the function that holds `address` begins.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        covering(&self.functions, address).map(|symbol| symbol.span.start)
    }

    /// Every function's name, without its types.
    pub fn function_names(&self) -> impl Iterator<Item = String> {
        let bare = |name: &str| {
            without_return_type(name).split(['(', '<']).next().unwrap_or_default().to_owned()
        };
        self.functions.iter().map(move |symbol| bare(&demangle(symbol.name)))
    }

    /// Where the functions called `name` begin; see [`Self::is_called`].
    pub fn functions_called(&self, name: &str) -> Vec<u64> {
        let named =
            |symbol: &&Symbol| symbol.name == name || Self::is_called(&demangle(symbol.name), name);
        self.functions.iter().filter(named).map(|symbol| symbol.span.start).collect()
    }

    /// Whether `function` is `name`, one of its overloads or instances, or a copy that the compiler
    /// specialised. The cold part of a function is not the function.
    pub fn is_called(function: &str, name: &str) -> bool {
        let fits = |rest: &str| {
            rest.is_empty() || rest.starts_with(['(', '<', '.', '[']) && !rest.contains(".cold")
        };
        [function, without_return_type(function)]
            .iter()
            .any(|function| function.strip_prefix(name).is_some_and(fits))
    }

    /// The source file and line of each of `addresses`.
    pub fn lines(&self, addresses: &[u64]) -> Vec<Option<(String, u32)>> {
        let load = |id: SectionId| -> Result<Cow<[u8]>, ()> {
            let section = self.file.as_ref().and_then(|file| file.section_by_name(id.name()));
            let data = section.and_then(|section| section.compressed_data().ok());
            let data = data.filter(|data| data.uncompressed_size <= LARGEST_SECTION);
            Ok(data.and_then(|data| data.decompress().ok()).unwrap_or_default())
        };
        let sections = DwarfSections::load(load).unwrap_or_default();
        let dwarf: Dwarf<_> = sections.borrow(|section| EndianSlice::new(section, LittleEndian));
        let context = addr2line::Context::from_dwarf(dwarf).ok();
        let line = |&address: &u64| {
            let location = context.as_ref()?.find_location(address).ok()??;
            Some((location.file?.trim_start_matches("./").to_owned(), location.line?))
        };
        addresses.iter().map(line).collect()
    }
}
