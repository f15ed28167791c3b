//! The settings of the homes and the memory controllers, and their checked form.

use crate::cache::Replacement;
use crate::config::Geometry;
use crate::network::{self, Class};
use crate::protocol::{FAULTS, Kind};
use crate::settings::{Setting, SettingError, Settings};

/// The settings of a machine with `interconnect = "mesh"`, besides the network's own.
pub const SETTINGS: &[Setting] = crate::settings! {
    "mesh.directory_entries" = "4096", Count(1, 1 << 16), "Lines that each tile's directory can list; one that it gives up is recalled from the caches";
    "mesh.directory_ways" = "8", Count(1, 64), "Its ways";
    "mesh.directory_cycles" = "2", Count(1, 1000), "Cycles for a home to answer, or latency.l2 if it reads its bank and that is longer";
    "mesh.home_queue" = "8", Count(1, 4096), "Requests that can wait in a home; more stay in the network";
    "mesh.cache_cycles" = "1", Count(1, 1000), "Cycles for a cache to answer a message, or latency.l2 if a private L2 supplies the line";
    "mesh.eviction_buffers" = "2", Count(1, 64), "Evicted lines that can wait for their home before a miss must wait for them";
    "mesh.put_shared" = "true", Flag, "A cache tells the home when it evicts a shared copy";
    "mesh.multicast" = "true", Flag, "An invalidation for several caches is one packet that forks";
    "mesh.memory_controllers" = "4", Count(1, 64), "Memory controllers, spread round the edge; at most one for each tile there";
    "mesh.memory_interval" = "4", Count(0, 1000), "Cycles for which each line keeps a controller busy";
    "mesh.jitter" = "0", Count(0, 1000), "Each message is held back by up to so many cycles, at random, to test a protocol";
    "mesh.fault" = "none", Choice(FAULTS), "A mistake to put into the protocol's tables, to see it caught";
};

/// A tiled machine that can be built. [`SETTINGS`] describes the fields.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Design {
    pub network: network::Design,
    pub directory: Geometry,
    pub directory_cycles: u64,
    pub home_queue: usize,
    pub cache_cycles: u64,
    pub eviction_buffers: usize,
    pub put_shared: bool,
    pub multicast: bool,
    /// Their tiles.
    pub controllers: Vec<usize>,
    pub memory_interval: u64,
    pub jitter: u64,
    pub fault: String,
}

impl Design {
    pub(crate) fn new(settings: &Settings, line: Geometry) -> Result<Self, SettingError> {
        let number = |key: &str| settings.number(&format!("mesh.{key}"));
        let refuse = |why: &str| Err(SettingError::Mesh(why.to_owned()));
        if settings.word("coherence") != "moesi" {
            return refuse("its directory protocol is MOESI, so `coherence` must be moesi");
        } else if settings.word("l1d.write") != "back" && !settings.flag("l2.private") {
            return refuse(
                "its protocol writes lines back, so a write-through L1D needs l2.private",
            );
        } else if settings.flag("bus.snoop_fetches") {
            return refuse(
                "it has no bus for bus.snoop_fetches; fetches always go to a line's home",
            );
        } else if !settings.flag("safeguard.snoop") {
            return refuse("it has no snoops for safeguard.snoop to turn off; see mesh.fault");
        }
        let network = network::Design::new(settings, &Class::ALL)?;
        let (entries, ways) = (number("directory_entries"), number("directory_ways"));
        if !entries.is_multiple_of(ways) || !(entries / ways).is_power_of_two() {
            return Err(SettingError::Geometry(format!(
                "mesh.directory_entries {entries} is not {ways} ways x a power of two of sets"
            )));
        }
        let rim = network.grid.rim();
        let count = rim.len().min(number("memory_controllers") as usize);
        // Half a step in, so that four are at the middles of the sides and not in the corners.
        let controller = |index: usize| rim[(2 * index + 1) * rim.len() / (2 * count)];
        Ok(Self {
            network,
            directory: Geometry {
                sets: (entries / ways) as usize,
                ways: ways as usize,
                unit_bits: line.unit_bits,
                replacement: Replacement::Lru,
            },
            directory_cycles: number("directory_cycles"),
            home_queue: number("home_queue") as usize,
            cache_cycles: number("cache_cycles"),
            eviction_buffers: number("eviction_buffers") as usize,
            put_shared: settings.flag("mesh.put_shared"),
            multicast: settings.flag("mesh.multicast"),
            controllers: (0..count).map(controller).collect(),
            memory_interval: number("memory_interval"),
            jitter: number("jitter"),
            fault: settings.word("mesh.fault").to_owned(),
        })
    }

    /// Its tiles, one for each core.
    pub fn tiles(&self) -> usize {
        self.network.grid.tiles()
    }

    /// The bits of a message without its data, on a machine with addresses of `physical_bits`: its
    /// kind, its line, a count, and the numbers of its destination and its requester.
    pub fn header_bits(&self, physical_bits: u32) -> u32 {
        let tile_bits = self.tiles().next_power_of_two().ilog2();
        Kind::BITS + physical_bits - self.directory.unit_bits + 3 * tile_bits
    }
}
