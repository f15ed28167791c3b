//! What the protocol counts. Caches, banks and memory keep the counters that they have on the bus.

use crate::energy::{Array, Part::*, Picojoules, Pricer};
use crate::network;

/// A directory is two tables: each set's tags side by side, and the entries.
fn tables<'a>(pricer: &'a Pricer) -> Option<(Array<'a>, u32, Array<'a>)> {
    let config = pricer.config();
    let mesh = config.mesh.as_ref()?;
    let (geometry, tiles) = (mesh.directory, mesh.tiles() as u32);
    let tag_bits = config.tag_bits(geometry).saturating_sub(tiles.ilog2()) + 1;
    // A cache with virtual tags is asked by the name that the entry keeps.
    let name_bits = match config.extra_tag_bits {
        0 => 0,
        extra => extra + config.paging().page_bits(),
    };
    let entry_bits = tiles + tiles.next_power_of_two().ilog2() + 1 + name_bits;
    let entries = pricer.sram(geometry.entries() as u64, entry_bits);
    Some((pricer.sram(geometry.sets as u64, tag_bits), tag_bits, entries))
}

fn ways(pricer: &Pricer) -> f64 {
    pricer.config().mesh.as_ref().map_or(0.0, |mesh| mesh.directory.ways as f64)
}

fn lookup(pricer: &Pricer) -> Picojoules {
    tables(pricer).map_or(Picojoules(0.0), |(tags, bits, entries)| {
        (tags.energy("read_pj") + pricer.compare(bits)) * ways(pricer) + entries.energy("read_pj")
    })
}

fn write(pricer: &Pricer, is_tag: bool) -> Picojoules {
    let energy =
        |(tags, _, entries)| Array::energy(if is_tag { &tags } else { &entries }, "write_pj");
    tables(pricer).map_or(Picojoules(0.0), energy)
}

/// What the directories and the routers leak, in mW.
pub(crate) fn leakage_mw(pricer: &Pricer) -> f64 {
    let one = |(tags, _, entries): (Array, u32, Array)| {
        tags.leakage_mw() * ways(pricer) + entries.leakage_mw()
    };
    tables(pricer).map_or(0.0, one) * pricer.config().cores as f64 + network::leakage_mw(pricer)
}

crate::counters! {
    /// The counters of a machine with `interconnect = "mesh"`, besides its planes'.
    Tiled {
        Requests = "mesh.requests", "Messages from a cache, a walker or the kernel to a home";
        Forwards = "mesh.forwards", "Messages from a home to a cache or to memory, by each that got one";
        Responses = "mesh.responses", "Answers to either";
        Local = "mesh.local_messages", "Those of all three that stayed in their tile, and passed no router";
        Misses = "mesh.misses", "Requests that a core waited for";
        MissCycles = "mesh.miss_cycles", "The cycles that it waited for them";
        FromCaches = "mesh.supplied_by_caches", "Those that the home forwarded to the line's owner";
        Upgrades = "mesh.upgrades", "Those for the right to store to a line that was held shared",
            |p| [(if p.config().private_l2 { Memory } else { Tags }, p.snooped().energy("tag_write_pj"))];
        Retries = "mesh.lines_lost", "Lines that were taken away again before the waiting access had used them";
        Puts = "mesh.evictions", "Evictions that a cache reported to the home";
        Queued = "mesh.queued_requests", "Requests that had to wait at their home: for the line, for memory or for an entry";
        Lookups = "mesh.directory_lookups", "Searches of a directory", |p| [(Snoop, lookup(p))];
        Updates = "mesh.directory_updates", "Changes of an entry", |p| [(Snoop, write(p, false))];
        Fills = "mesh.directory_fills", "Entries that were given to a line", |p| [(Snoop, write(p, true))];
        Recalls = "mesh.directory_recalls", "Entries that were given up while caches had their line";
    }
}
