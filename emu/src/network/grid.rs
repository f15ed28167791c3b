//! The shape of a mesh, and its dimension-order routes. Tile `y * columns + x` is in row `y`, and
//! row 0 is the northmost.

/// A router's ports: the four directions, then its own tile.
pub(super) const PORTS: usize = 5;
pub(super) const LOCAL: usize = 4;
pub(super) const PORT_NAMES: [&str; PORTS] = ["east", "west", "south", "north", "local"];

/// Which dimension a packet travels first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Order {
    #[default]
    Xy,
    Yx,
}

/// At most 64 tiles, so that a set of them is one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// Tiles in a row.
    pub columns: usize,
    /// Tiles in a column.
    pub rows: usize,
}

impl Grid {
    /// The squarest grid of so many tiles.
    pub(super) fn squarest(tiles: usize) -> Self {
        let rows = (1..=tiles.isqrt()).rfind(|&rows| tiles.is_multiple_of(rows)).unwrap_or(1);
        Self { columns: tiles / rows, rows }
    }

    /// How many tiles it has.
    pub fn tiles(self) -> usize {
        self.columns * self.rows
    }

    /// A tile's column and row.
    pub fn place(self, tile: usize) -> (usize, usize) {
        (tile % self.columns, tile / self.columns)
    }

    /// The tile beyond a port, unless that is at the edge.
    pub(super) fn neighbour(self, tile: usize, port: usize) -> Option<usize> {
        let (x, y) = self.place(tile);
        match port {
            0 => (x + 1 < self.columns).then(|| tile + 1),
            1 => (x > 0).then(|| tile - 1),
            2 => (y + 1 < self.rows).then(|| tile + self.columns),
            3 => (y > 0).then(|| tile - self.columns),
            _ => None,
        }
    }

    /// For each port of `tile`, the tiles that it leads to.
    pub(super) fn reach(self, tile: usize, order: Order) -> [u64; PORTS] {
        let (x, y) = self.place(tile);
        let mut reach = [0; PORTS];
        for other in 0..self.tiles() {
            let (to_x, to_y) = self.place(other);
            let across = (to_x != x).then_some(usize::from(to_x < x));
            let along = (to_y != y).then_some(2 + usize::from(to_y < y));
            let port = if order == Order::Xy { across.or(along) } else { along.or(across) };
            reach[port.unwrap_or(LOCAL)] |= 1 << other;
        }
        reach
    }

    /// The tiles at its edge, clockwise from tile 0.
    pub fn rim(self) -> Vec<usize> {
        let (width, height) = (self.columns, self.rows);
        if width == 1 || height == 1 {
            return (0..self.tiles()).collect();
        }
        let east = (1..height).map(|y| y * width + width - 1);
        let south = (0..width - 1).rev().map(|x| (height - 1) * width + x);
        let west = (1..height - 1).rev().map(|y| y * width);
        (0..width).chain(east).chain(south).chain(west).collect()
    }
}

/// The port by which a flit that leaves by `port` enters the next router.
pub(super) fn facing(port: usize) -> usize {
    port ^ 1
}
