//! Which ELF file an instruction of a booted machine comes from. No loader says so, so it is the
//! first that has those very bits at that address.

use std::sync::Arc;

use frugal_emu::address::Access;
use frugal_emu::isa;
use frugal_emu::privileged::Mode;
use frugal_emu::sites::Location;
use frugal_kernel::image::Image;

use super::images::{Images, Named};

/// Each mode has an object for each file, and then one for the code that is in none.
pub(super) struct Namer<'a> {
    images: &'a Images,
}

impl Named {
    /// The rest of the segment of code in which the file has `address`.
    fn code_at(&self, address: u64) -> Option<&[u8]> {
        let mut segments = self.image.segments.iter().filter(|it| it.rights.allow(Access::Fetch));
        segments.find_map(|segment| {
            let bytes = &self.image.bytes[segment.file.start as usize..segment.file.end as usize];
            bytes
                .get(address.wrapping_sub(self.bias).checked_sub(segment.address)? as usize..)
                .filter(|it| !it.is_empty())
        })
    }
}

impl<'a> Namer<'a> {
    pub fn new(images: &'a Images) -> Self {
        Self { images }
    }

    /// By object.
    pub fn modes(&self) -> Vec<Mode> {
        Mode::ALL.into_iter().flat_map(|mode| vec![mode; self.images.named.len() + 1]).collect()
    }

    /// By object.
    pub fn objects(&self) -> Vec<Option<Arc<Image>>> {
        let of_mode = |mode: Mode| {
            let rest =
                Arc::new(Image::raw(&format!("[{}]", mode.name()), Arc::new([]), self.images.xlen));
            self.images.named.iter().map(|it| it.image.clone()).chain([rest])
        };
        Mode::ALL.into_iter().flat_map(of_mode).map(Some).collect()
    }

    /// The files that a debugger may fetch, the kernel first.
    pub fn files(&self) -> Vec<Arc<Image>> {
        let in_place = self.images.named.iter().filter(|it| it.is_loaded && it.bias == 0);
        in_place.rev().map(|it| it.image.clone()).collect()
    }

    /// A kernel patches its own code, so above U-mode the address alone will do.
    pub fn rename(&self, location: Location, bits: Option<u32>) -> Location {
        let (named, mode) = (&self.images.named, location.mode());
        let has_bits = |file: &Named| {
            let code = file.code_at(location.address);
            bits.zip(code).is_some_and(|(bits, code)| {
                code.starts_with(&bits.to_le_bytes()[..isa::length(bits) as usize])
            })
        };
        let has_address = |file: &Named| {
            file.code_at(location.address).is_some() && (mode != Mode::User || bits.is_none())
        };
        let index = named.iter().position(has_bits).or_else(|| named.iter().position(has_address));
        let rank = Mode::ALL.iter().position(|&it| it == mode).unwrap_or(0);
        Location {
            object: Some((rank * (named.len() + 1) + index.unwrap_or(named.len())) as u32),
            address: location.address.wrapping_sub(index.map_or(0, |index| named[index].bias)),
        }
    }
}
