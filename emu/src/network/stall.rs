//! What is said of a network that has stopped.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::grid::{LOCAL, PORT_NAMES, PORTS};
use super::plane::Plane;
use super::router::{LANES, Router, parts};
use super::{Network, Packet, cross};
use crate::cores_in as members;

/// The most lines of each list that are shown. The result has them all.
const MOST_SHOWN: usize = 16;

/// A mesh that makes no more progress.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stall {
    /// When that was seen.
    pub cycle: u64,
    /// What the cores and the homes wait for.
    pub waits: Vec<String>,
    /// Each buffer that has a packet: where it is, the packet, and what holds that up. The longest
    /// held come first.
    pub buffers: Vec<String>,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the mesh has stopped making progress, at cycle {}", self.cycle)?;
        for lines in [&self.waits, &self.buffers] {
            lines.iter().take(MOST_SHOWN).try_for_each(|line| write!(f, "\n  {line}"))?;
            if lines.len() > MOST_SHOWN {
                write!(f, "\n  and {} more", lines.len() - MOST_SHOWN)?;
            }
        }
        Ok(())
    }
}

/// What keeps the front flit of an input lane where it is.
fn hindrance(router: &Router, lane: usize) -> String {
    let input = router.inputs[lane];
    let port = |port: usize| {
        let (name, output) = (PORT_NAMES[port], usize::from(input.onward[port]));
        let beyond = match port {
            LOCAL => "its tile".to_owned(),
            _ => format!("router {}", router.neighbours[port]),
        };
        if router.wants_channel[port] >> lane & 1 != 0 {
            format!("a channel to {beyond}")
        } else if router.credits[output] == 0 {
            format!("room in VC {} of {beyond}", parts(output).1)
        } else {
            format!("the {name} port")
        }
    };
    let ports: Vec<_> = members(input.unserved.into()).map(port).collect();
    if ports.is_empty() { "its route".to_owned() } else { ports.join(" and ") }
}

/// Every tile and input lane of a plane that has a flit.
fn occupied(plane: &Plane) -> impl Iterator<Item = (usize, usize)> {
    let lanes = (0..plane.routers.len()).flat_map(|tile| (0..LANES).map(move |lane| (tile, lane)));
    lanes.filter(|&(tile, lane)| plane.routers[tile].inputs[lane].flits > 0)
}

impl<T: Copy> Network<T> {
    /// The cycle since which the longest held flit has been in its buffer.
    pub fn held_since(&self) -> Option<u64> {
        let since = |plane: &Plane| {
            let arrival = occupied(plane).map(|(tile, lane)| plane.front(tile, lane).arrival).min();
            Some(cross(arrival?, plane.design.mhz, self.design.core_mhz))
        };
        self.planes.iter().filter_map(since).min()
    }

    /// The [buffers](Stall::buffers) of a stall. `name` says what a packet carries.
    pub fn held(&self, name: impl Fn(&T) -> String) -> Vec<String> {
        let describe = |packet: u32, to: u64| {
            let Packet { from, class, content, .. } = &self.packets[packet as usize];
            let to: Vec<_> = members(to).map(|tile| tile.to_string()).collect();
            let class = format!("{class:?}").to_lowercase();
            format!("{} ({class}, tile {from} to {})", name(content), to.join(", "))
        };
        let mut lines = Vec::new();
        for (index, plane) in self.planes.iter().enumerate() {
            let prefix = if self.planes.len() > 1 { format!("plane {index}, ") } else { "".into() };
            for (tile, lane) in occupied(plane) {
                let (router, flit, (port, vc)) =
                    (&plane.routers[tile], plane.front(tile, lane), parts(lane));
                let line = format!(
                    "{prefix}router {tile}, {} VC {vc}, {} of {} flits: {} waits for {}",
                    PORT_NAMES[port % PORTS],
                    router.inputs[lane].flits,
                    self.design.vc_flits,
                    describe(flit.packet, flit.to),
                    hindrance(router, lane)
                );
                lines.push((flit.arrival, line));
            }
            for (tile, interface) in plane.interfaces.iter().enumerate() {
                for first in interface.queues.iter().filter_map(|queue| queue.front()) {
                    let packet = describe(first.packet, self.labels[first.packet as usize].to);
                    let line = format!("{prefix}interface {tile}: {packet} waits for its router");
                    lines.push((u64::MAX, line));
                }
            }
        }
        lines.sort_by_key(|&(since, _)| since);
        lines.into_iter().map(|(_, line)| line).collect()
    }
}
