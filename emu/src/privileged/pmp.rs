//! Physical memory protection: 16 entries, with a grain of 4 bytes.

use std::ops::Range;

use super::Mode;
use crate::address::{Access, Rights};

const ENTRIES: usize = 16;
const LOCKED: u8 = 0x80;
/// The values of the A field.
const TOP_OF_RANGE: u8 = 1;
const FOUR_BYTES: u8 = 2;
const POWER_OF_TWO: u8 = 3;

#[derive(Clone, Debug, Default)]
pub(crate) struct Pmp {
    settings: [u8; ENTRIES],
    addresses: [u64; ENTRIES],
    /// The entries that are on, in their order.
    regions: Vec<(Range<u64>, u8)>,
}

impl Pmp {
    /// Entries that the machine lacks read as zero.
    pub fn setting(&self, entry: usize) -> u8 {
        self.settings.get(entry).copied().unwrap_or(0)
    }

    pub fn address(&self, entry: usize) -> u64 {
        self.addresses.get(entry).copied().unwrap_or(0)
    }

    pub fn set_setting(&mut self, entry: usize, setting: u8) {
        if entry < ENTRIES && self.setting(entry) & LOCKED == 0 {
            // Writing without reading is reserved, and so are bits 5 and 6.
            self.settings[entry] = setting & if setting & 1 == 0 { 0x9d } else { 0x9f };
            self.rebuild();
        }
    }

    pub fn set_address(&mut self, entry: usize, address: u64) {
        let next = self.setting(entry + 1);
        let bounds_locked = next & LOCKED != 0 && next >> 3 & 3 == TOP_OF_RANGE;
        if entry < ENTRIES && self.setting(entry) & LOCKED == 0 && !bounds_locked {
            self.addresses[entry] = address % (1 << 54);
            self.rebuild();
        }
    }

    fn rebuild(&mut self) {
        let region = |entry: usize| {
            let (setting, address) = (self.settings[entry], self.addresses[entry]);
            let words = match setting >> 3 & 3 {
                TOP_OF_RANGE => self.address(entry.wrapping_sub(1))..address,
                FOUR_BYTES => address..address + 1,
                POWER_OF_TWO => {
                    let size = 2 << address.trailing_ones();
                    address / size * size..address / size * size + size
                }
                _ => 0..0,
            };
            (!words.is_empty()).then(|| (4 * words.start..4 * words.end, setting))
        };
        self.regions = (0..ENTRIES).filter_map(region).collect();
    }

    /// Whether one access to all of `size` bytes would succeed. If so, one to any part would too.
    pub fn allows(&self, mode: Mode, start: u64, size: u64, access: Access) -> bool {
        let end = start.saturating_add(size);
        match self.regions.iter().find(|(bytes, _)| bytes.start < end && start < bytes.end) {
            None => mode == Mode::Machine,
            Some((bytes, _)) if start < bytes.start || bytes.end < end => false,
            Some((_, setting)) if mode == Mode::Machine && setting & LOCKED == 0 => true,
            Some(&(_, setting)) => Rights::from_bits(setting.into()).allow(access),
        }
    }
}
