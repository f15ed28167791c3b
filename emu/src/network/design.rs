//! The network's settings, and their checked form.

use super::grid::{Grid, Order};
use super::router::MOST_VCS;
use crate::settings::{Domain, Setting, SettingError, Settings};

/// No sum of stages may reach the length of a plane's calendar.
const STAGE: Domain = Domain::Count(0, 8);
const WIDTH: Domain = Domain::Bytes(0, 512);
const CLOCK: Domain = Domain::Count(0, 10_000);
/// The most planes that a mesh can have.
pub const MOST_PLANES: usize = 4;

/// The settings of the routers and links.
pub const SETTINGS: &[Setting] = crate::settings! {
    "mesh.columns" = "0", Count(0, 64), "Tiles in a row of the mesh, which has one for each core; 0 makes it as square as can be";
    "mesh.routing" = "xy", Choice(&["xy", "yx", "xy-yx"]), "The dimension that a packet travels first; xy-yx takes each in turn";
    "mesh.vcs" = "4", Count(1, MOST_VCS as u64), "Virtual channels of each input port, shared out among the message classes";
    "mesh.vc_flits" = "4", Count(1, 64), "Flits that each one buffers";
    "mesh.route_cycles" = "1", STAGE, "A router's cycles for finding a packet's route; 0 is look-ahead routing";
    "mesh.vc_cycles" = "1", STAGE, "For allocating a virtual channel; 0 does it in the cycle of the switch's allocation";
    "mesh.switch_cycles" = "1", STAGE, "For allocating the switch";
    "mesh.crossbar_cycles" = "1", STAGE, "For crossing it";
    "mesh.link_cycles" = "1", Count(1, 8), "Cycles to cross a link, for a flit or a credit";
    "mesh.credit_cycles" = "1", STAGE, "Cycles from freeing a buffer until its credit is on the link";
    "mesh.width" = "16", Bytes(1, 512), "Bytes in a flit";
    "mesh.mhz" = "0", CLOCK, "The routers' clock; 0 is the cores'";
    "mesh.planes" = "1", Count(1, MOST_PLANES as u64), "Meshes side by side, numbered from 0, each with its own routers and links";
    "mesh.split" = "rotate", Choice(&["rotate", "data", "class"]),
        "Which plane a packet takes: each in turn; of two, plane 1 if it carries a line; of three, that of its class";
    "mesh.plane1.width" = "0", WIDTH, "Bytes in a flit of plane 1; 0 is mesh.width";
    "mesh.plane1.mhz" = "0", CLOCK, "Its clock; 0 is that of plane 0";
    "mesh.plane2.width" = "0", WIDTH, "Bytes in a flit of plane 2; 0 is mesh.width";
    "mesh.plane2.mhz" = "0", CLOCK, "Its clock; 0 is that of plane 0";
    "mesh.plane3.width" = "0", WIDTH, "Bytes in a flit of plane 3; 0 is mesh.width";
    "mesh.plane3.mhz" = "0", CLOCK, "Its clock; 0 is that of plane 0";
    "mesh.patience" = "10000000", Count(1000, 1 << 40), "Cycles that one miss or flit may wait, while others move, before the mesh is taken to be stuck";
    "safeguard.channels" = "true", Flag, "On the mesh, each message class and each order of routing has virtual channels of its own";
};

/// What a message may have to wait for: a class depends only on those after it, so that the last
/// always drains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Class {
    Request,
    Forward,
    Response,
}

impl Class {
    /// Every class.
    pub const ALL: [Self; 3] = [Self::Request, Self::Forward, Self::Response];
}

/// The cycles of each stage, on a plane's own clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pipeline {
    pub route: u64,
    pub channel: u64,
    /// From winning the switch to being in the next buffer.
    pub onward: u64,
    pub link: u64,
    /// From freeing a buffer until the sender may use it again.
    pub credit: u64,
}

/// Which plane a packet takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Split {
    Rotate,
    Data,
    Class,
}

/// One plane's own settings.
#[derive(Clone, Copy, Debug)]
pub struct PlaneDesign {
    /// Bits in a flit.
    pub flit_bits: u32,
    /// Its clock.
    pub mhz: u64,
    /// By class and order, the virtual channels that a packet may take.
    pub(super) channels: [[u16; 2]; 3],
}

/// A network that can be built. [`SETTINGS`] describes the fields.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Design {
    pub grid: Grid,
    pub vcs: usize,
    pub vc_flits: usize,
    pub planes: Vec<PlaneDesign>,
    pub core_mhz: u64,
    pub patience: u64,
    pub(super) orders: &'static [Order],
    pub(super) pipeline: Pipeline,
    pub(super) split: Split,
}

impl Design {
    /// Checks the settings of a network that is to carry `classes`.
    pub fn new(settings: &Settings, classes: &[Class]) -> Result<Self, SettingError> {
        let number = |key: &str| settings.number(&format!("mesh.{key}"));
        let or = |own: u64, usual: u64| if own == 0 { usual } else { own };
        let orders: &[Order] = match settings.word("mesh.routing") {
            "xy" => &[Order::Xy],
            "yx" => &[Order::Yx],
            _ => &[Order::Xy, Order::Yx],
        };
        let (count, vcs) = (number("planes") as usize, number("vcs") as usize);
        let (split, needed) = match settings.word("mesh.split") {
            "data" => (Split::Data, 2),
            "class" => (Split::Class, Class::ALL.len()),
            _ => (Split::Rotate, count),
        };
        if count != needed {
            let word = settings.word("mesh.split");
            let why = format!("mesh.split = {word} needs mesh.planes = {needed}, not {count}");
            return Err(SettingError::Geometry(why));
        }
        let core_mhz = settings.number("frequency_mhz");
        let plane = |index: usize| {
            let own = |key| if index == 0 { 0 } else { number(&format!("plane{index}.{key}")) };
            let carried = if split == Split::Class { &Class::ALL[index..=index] } else { classes };
            Ok(PlaneDesign {
                flit_bits: 8 * or(own("width"), number("width")) as u32,
                mhz: or(own("mhz"), or(number("mhz"), core_mhz)),
                channels: match settings.flag("safeguard.channels") {
                    true => share_out(vcs, carried, orders)?,
                    false => [[(1 << vcs) - 1; 2]; 3],
                },
            })
        };
        let link = number("link_cycles");
        Ok(Self {
            grid: grid(settings)?,
            vcs,
            vc_flits: number("vc_flits") as usize,
            planes: (0..count).map(plane).collect::<Result<_, _>>()?,
            core_mhz,
            patience: number("patience"),
            orders,
            pipeline: Pipeline {
                route: number("route_cycles"),
                channel: number("vc_cycles"),
                onward: number("switch_cycles") + number("crossbar_cycles") + link,
                link,
                credit: number("credit_cycles") + link,
            },
            split,
        })
    }
}

fn grid(settings: &Settings) -> Result<Grid, SettingError> {
    let tiles = settings.number("cores") as usize;
    match settings.number("mesh.columns") as usize {
        0 => Ok(Grid::squarest(tiles)),
        columns if tiles.is_multiple_of(columns) => Ok(Grid { columns, rows: tiles / columns }),
        columns => Err(SettingError::Geometry(format!(
            "{tiles} cores do not fill rows of mesh.columns = {columns}"
        ))),
    }
}

/// Gives each class and order its own channels. Those left over go to the last classes, which
/// carry the lines.
fn share_out(
    vcs: usize,
    classes: &[Class],
    orders: &[Order],
) -> Result<[[u16; 2]; 3], SettingError> {
    let groups = classes.len() * orders.len();
    if vcs < groups {
        let why = match (classes.len(), orders.len()) {
            (_, 1) => "a request that must wait would hold up the response that it waits for",
            (1, _) => "XY and YX routes in one channel can close a circle",
            _ => "each of 3 message classes needs one for XY routes and one for YX",
        };
        return Err(SettingError::Deadlock(format!(
            "mesh.vcs is {vcs} and must be at least {groups}, since {why}"
        )));
    }
    let (mut channels, mut first) = ([[0; 2]; 3], 0);
    let pairs = classes.iter().flat_map(|&class| orders.iter().map(move |&order| (class, order)));
    for (index, (class, order)) in pairs.enumerate() {
        let count = (vcs - first) / (groups - index);
        channels[class as usize][order as usize] = ((1 << count) - 1) << first;
        first += count;
    }
    Ok(channels)
}
