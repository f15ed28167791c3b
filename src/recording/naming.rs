//! Files, functions and source lines for the places of a run.

use std::collections::BTreeSet;
use std::sync::Arc;

use frugal_emu::isa::{self, Kind, Xlen};
use frugal_emu::sites::{self, Location, Place};
use frugal_kernel::image::Image;
use frugal_kernel::outcome::Spot;
use frugal_toolchain::Symbols;

use crate::Site;
use crate::report::whereabouts;

pub(crate) struct Names<'a> {
    /// By object number.
    objects: Vec<(&'a str, Symbols<'a>)>,
    /// Where functions seem to begin, for code that has no symbols.
    starts: BTreeSet<Location>,
}

impl<'a> Names<'a> {
    /// `sites` are in order.
    pub fn new(images: &'a [Option<Arc<Image>>], sites: &[&sites::Site], xlen: Xlen) -> Self {
        let object = |image: &'a Option<Arc<Image>>| match image {
            Some(image) => (image.name.as_str(), Symbols::new(&image.bytes)),
            None => ("", Symbols::new(&[])),
        };
        // A function begins where a call lands, and wherever nothing in its file jumps or falls.
        let (mut starts, mut reached, mut all) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        for site in sites {
            let Place::Code(here) = site.place else {
                continue;
            };
            let insn = isa::decode(site.encoding, xlen);
            let at =
                |distance: u64| Location { address: here.address.wrapping_add(distance), ..here };
            all.push(here);
            match (insn.kind, insn.is_call()) {
                (Kind::Jal, true) => starts.insert(at(insn.imm as u64)),
                (Kind::Jalr, _) => false,
                (kind, _) => {
                    kind.class() == isa::Class::Branch && reached.insert(at(insn.imm as u64))
                }
            };
            if insn.is_call() || !matches!(insn.kind, Kind::Jal | Kind::Jalr) {
                reached.insert(at(isa::length(site.encoding)));
            }
        }
        starts.extend(all.into_iter().filter(|here| !reached.contains(here)));
        Self { objects: images.iter().map(object).collect(), starts }
    }

    fn object(&self, location: Location) -> Option<&(&'a str, Symbols<'a>)> {
        self.objects.get(location.object? as usize)
    }

    /// A site with no counts for each of `places`, which are in order.
    pub fn sites(&self, places: &[Place]) -> Vec<Site> {
        let file = |place: &Place| match place {
            Place::Code(location) => location.object,
            Place::Pseudo(_) => None,
        };
        let mut sites: Vec<_> = places.iter().map(|&place| self.without_line(place)).collect();
        let mut rest = &mut sites[..];
        for group in places.chunk_by(|a, b| file(a) == file(b)) {
            let own = rest.split_off_mut(..group.len()).unwrap_or_default();
            let Some((_, symbols)) =
                file(&group[0]).and_then(|object| self.objects.get(object as usize))
            else {
                continue;
            };
            let lines = symbols.lines(&own.iter().map(|site| site.address).collect::<Vec<_>>());
            for (site, line) in own.iter_mut().zip(lines) {
                (site.file, site.line) = line.unwrap_or_default();
            }
        }
        sites
    }

    pub fn site(&self, place: Place) -> Site {
        self.sites(&[place]).remove(0)
    }

    fn without_line(&self, place: Place) -> Site {
        let location = match place {
            Place::Pseudo(name) => {
                return Site { function: name.to_owned(), ..Site::default() };
            }
            Place::Code(location) => location,
        };
        let object = self.object(location);
        let guessed = self
            .starts
            .range(..=location)
            .next_back()
            .filter(|start| start.object == location.object);
        let symbols = object.map(|(_, symbols)| symbols);
        let known = symbols.and_then(|symbols| symbols.function_start(location.address));
        let function_address = known.unwrap_or(guessed.unwrap_or(&location).address);
        let function = symbols.and_then(|symbols| symbols.function(location.address));
        Site {
            object: object.map_or("[memory]", |(name, _)| name).to_owned(),
            address: location.address,
            function: function.unwrap_or_else(|| format!("fn_{function_address:x}")),
            function_address,
            ..Site::default()
        }
    }

    /// `pc 0x10a4c in main (main.c:12)`, or as much of that as is known. An instruction with no
    /// source line is followed by the call that left the code that has them.
    pub fn spot(&self, spot: &Spot) -> String {
        let site = |location| self.site(Place::Code(location));
        let words = |site: &Site| whereabouts(&site.function, &site.file, site.line);
        let here = spot.location.map(site).unwrap_or_default();
        let leaving = spot
            .callers
            .iter()
            .filter(|call| call.callee.is_none_or(|callee| site(callee).line == 0));
        let caller = leaving
            .map(|call| site(call.at))
            .take_while(|_| here.line == 0)
            .find(|site| site.line != 0);
        let caller =
            caller.map_or(String::new(), |site| format!(", probably under a call{}", words(&site)));
        format!("pc {}{}{caller}", spot.pc, words(&here))
    }

    pub fn variable(&self, location: Location) -> Option<String> {
        self.object(location)?.1.variable(location.address)
    }
}
