//! Where an instruction keeps its register numbers.

use frugal_emu::isa::{self, Operands, Reg};

/// The names that a 3-bit field can hold, one bit each.
pub(super) const COMPRESSED_SET: u32 = 0xff00;
/// The slot of the destination. The sources have 1 to 3.
pub(super) const DESTINATION: usize = 0;

/// The operands that there are, each with its slot.
pub(super) fn named(operands: &Operands) -> impl Iterator<Item = (usize, Reg)> {
    let slots = [operands.destination].into_iter().chain(operands.sources).enumerate();
    slots.filter_map(|(slot, reg)| Some((slot, reg?)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Field {
    shift: u32,
    width: u32,
}

impl Field {
    /// The field for a slot. It means nothing for the `sp` or `ra` that a compressed form implies.
    /// The forms that differ by width have their fields in the same places.
    pub fn of(bits: u32, slot: usize) -> Self {
        let (shift, width) = match (bits & 3, bits >> 13 & 7, slot) {
            _ if isa::length(bits) == 4 => ([7, 15, 20, 27][slot], 5),
            (0, _, 1) | (1, 4.., 0 | 1) => (7, 3),
            (0, ..) | (1, _, 2) => (2, 3),
            (_, _, 2) => (2, 5),
            _ => (7, 5),
        };
        Self { shift, width }
    }

    /// The names that it can hold.
    pub fn names(self) -> u32 {
        if self.width == 3 { COMPRESSED_SET } else { u32::MAX }
    }

    /// Puts `name` into the instruction that `bytes` begin with.
    pub fn write(self, bytes: &mut [u8], name: usize) {
        for bit in 0..self.width {
            let (byte, place) = ((self.shift + bit) as usize / 8, (self.shift + bit) % 8);
            bytes[byte] = bytes[byte] & !(1 << place) | (name as u8 >> bit & 1) << place;
        }
    }
}
