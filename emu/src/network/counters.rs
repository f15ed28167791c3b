//! What a plane's routers and links count, and what that costs.

use super::grid::PORTS;
use super::{MOST_PLANES, Work};
use crate::counters::{CounterSet, CounterSpec};
use crate::energy::{Array, Part::Network, Picojoules, Pricer};

/// The width for which the table has the crossbar's price. Its wires grow with its width.
const CROSSBAR_BITS: f64 = 128.0;
/// Beside a flit go its kind and its virtual channel; back comes a credit, with the channel.
fn side_bits(pricer: &Pricer) -> f64 {
    f64::from(3 + 2 * vcs(pricer).next_power_of_two().ilog2())
}

fn vcs(pricer: &Pricer) -> usize {
    pricer.config().mesh.as_ref().map_or(1, |mesh| mesh.network.vcs)
}

/// Zero for a plane that the machine lacks.
fn flit_bits(pricer: &Pricer, plane: usize) -> u32 {
    let plane = pricer.config().mesh.as_ref().and_then(|mesh| mesh.network.planes.get(plane));
    plane.map_or(0, |plane| plane.flit_bits)
}

/// A port's buffers are one array. One that is wider than any in the table is several side by side.
fn buffers<'a>(pricer: &'a Pricer, plane: usize) -> (Array<'a>, f64) {
    const WIDEST: u32 = 128;
    let flits = pricer.config().mesh.as_ref().map_or(1, |mesh| mesh.network.vc_flits);
    let (bits, entries) = (flit_bits(pricer, plane), (vcs(pricer) * flits) as u64);
    let slices = bits.div_ceil(WIDEST).max(1);
    (pricer.sram(entries, bits.div_ceil(slices)), slices.into())
}

fn buffer(pricer: &Pricer, plane: usize, access: &str) -> Picojoules {
    let (array, slices) = buffers(pricer, plane);
    array.energy(access) * slices
}

fn crossbar(pricer: &Pricer, plane: usize) -> Picojoules {
    let bits = f64::from(flit_bits(pricer, plane));
    pricer.constant("mesh.crossbar_bit") * (bits * bits / CROSSBAR_BITS)
}

fn link(pricer: &Pricer, plane: usize) -> Picojoules {
    pricer.constant("mesh.link_bit") * (f64::from(flit_bits(pricer, plane)) + side_bits(pricer))
}

/// What the buffers of every router leak, in mW.
pub fn leakage_mw(pricer: &Pricer) -> f64 {
    let Some(mesh) = &pricer.config().mesh else { return 0.0 };
    let port = |plane| {
        let (array, slices) = buffers(pricer, plane);
        array.leakage_mw() * slices
    };
    let ports = (PORTS * mesh.network.grid.tiles()) as f64;
    (0..mesh.network.planes.len()).map(port).sum::<f64>() * ports
}

macro_rules! plane {
    ($set:ident, $plane:literal) => {
        crate::counters! {
            /// The counters of one plane, in the order of [`Work::counts`].
            $set {
                Flits = concat!("mesh.plane", $plane, ".flits"), "Flits that entered the plane";
                BufferWrites = concat!("mesh.plane", $plane, ".buffer_writes"),
                    "Flits written to a router's buffer", |p| [(Network, buffer(p, $plane, "write_pj"))];
                BufferReads = concat!("mesh.plane", $plane, ".buffer_reads"),
                    "Reads of them; one serves all the branches that a flit takes in a cycle",
                    |p| [(Network, buffer(p, $plane, "read_pj"))];
                Crossbars = concat!("mesh.plane", $plane, ".crossbars"), "Flits through a crossbar",
                    |p| [(Network, crossbar(p, $plane))];
                Links = concat!("mesh.plane", $plane, ".links"),
                    "Flits over a link between two routers, each with its credit",
                    |p| [(Network, link(p, $plane))];
                Arbitrations = concat!("mesh.plane", $plane, ".arbitrations"),
                    "Requests for a free channel or for the switch, won or lost",
                    |p| [(Network, p.constant("mesh.arbitration"))];
            }
        }
    };
}

#[allow(dead_code, reason = "the counters are reached by their order")]
mod planes {
    use super::*;
    plane!(Zero, 0);
    plane!(One, 1);
    plane!(Two, 2);
    plane!(Three, 3);
}

/// By plane, the declarations of [`Work::counts`].
pub const PLANE_COUNTERS: [&[CounterSpec]; MOST_PLANES] =
    [planes::Zero::SPECS, planes::One::SPECS, planes::Two::SPECS, planes::Three::SPECS];

impl Work {
    /// Its counts, in the order of a plane's counters.
    pub fn counts(self) -> [u32; 6] {
        let Self { flits, buffer_writes, buffer_reads, crossbars, links, arbitrations } = self;
        [flits, buffer_writes, buffer_reads, crossbars, links, arbitrations]
    }
}
