//! What is to happen in a plane's next 64 cycles.

const SPAN: u64 = 64;

/// A lane of a router, and for some events one of that router's ports.
#[derive(Clone, Copy, Debug)]
#[repr(align(4))]
pub(super) struct Spot {
    pub tile: u8,
    pub lane: u8,
    pub port: u8,
}

impl Spot {
    #[inline(always)]
    pub fn new(tile: usize, lane: usize, port: usize) -> Self {
        Self { tile: tile as u8, lane: lane as u8, port: port as u8 }
    }
}

/// The events of one cycle. They are kept by kind, so that the host need not guess which comes next.
#[derive(Default)]
pub(super) struct Day {
    /// The packet at the front of an input lane has been routed.
    pub routed: Vec<Spot>,
    /// The flit at its front may ask for the switch.
    pub ready: Vec<Spot>,
    /// The buffer that an output lane or an interface sends to has room for one more.
    pub credits: Vec<Spot>,
}

pub(super) struct Calendar {
    days: [Day; SPAN as usize],
    /// A bit for each day that has events.
    booked: u64,
}

impl Calendar {
    pub fn new() -> Self {
        Self { days: std::array::from_fn(|_| Day::default()), booked: 0 }
    }

    /// A cycle's events, to be added to.
    #[inline(always)]
    pub fn book(&mut self, cycle: u64) -> &mut Day {
        self.booked |= 1 << (cycle % SPAN);
        &mut self.days[(cycle % SPAN) as usize]
    }

    /// The same, to be taken away.
    #[inline(always)]
    pub fn take(&mut self, cycle: u64) -> &mut Day {
        self.booked &= !(1 << (cycle % SPAN));
        &mut self.days[(cycle % SPAN) as usize]
    }

    /// The first cycle from `now` on that has events.
    #[inline]
    pub fn next(&self, now: u64) -> Option<u64> {
        let ahead = self.booked.rotate_right((now % SPAN) as u32);
        (ahead != 0).then(|| now + u64::from(ahead.trailing_zeros()))
    }
}
