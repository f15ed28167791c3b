//! The interrupt controller of the "RISC-V Platform-Level Interrupt Controller Specification".
//! Each core has two contexts: M-mode's, and then S-mode's. Every source is level-triggered.

/// The sources are numbered from 1 to this.
pub const SOURCES: u32 = 31;
const PENDING: u64 = 0x1000;
const ENABLES: u64 = 0x2000;
const CONTEXTS: u64 = 0x20_0000;
const HIGHEST_PRIORITY: u32 = 7;

#[derive(Clone, Copy, Default)]
struct Context {
    enabled: u32,
    threshold: u32,
}

pub(super) struct Plic {
    priorities: [u32; SOURCES as usize + 1],
    pending: u32,
    /// Sources whose gateways wait for a completion.
    claimed: u32,
    contexts: Vec<Context>,
}

/// Writes a register if there is a value for it, and returns what it had.
fn exchange(register: Option<&mut u32>, stored: Option<u32>, mask: u32) -> u32 {
    register
        .map_or(0, |register| std::mem::replace(register, stored.map_or(*register, |it| it & mask)))
}

impl Plic {
    pub fn new(cores: usize) -> Self {
        let contexts = vec![Context::default(); 2 * cores];
        Self { priorities: [0; SOURCES as usize + 1], pending: 0, claimed: 0, contexts }
    }

    /// `levels` has a bit for each source that is raised.
    pub fn sense(&mut self, levels: u32) {
        self.pending |= levels & !self.claimed;
    }

    /// The most urgent of a context's pending sources above a priority, or 0.
    fn above(&self, context: usize, least: u32) -> u32 {
        let asking = self.pending & self.contexts[context].enabled;
        let sources =
            (1..u32::BITS - asking.leading_zeros()).filter(|source| asking >> source & 1 == 1);
        let priority = |source: &u32| self.priorities[*source as usize];
        sources.rev().filter(|source| priority(source) > least).max_by_key(priority).unwrap_or(0)
    }

    /// The source that interrupts a context, or 0.
    pub fn best(&self, context: usize) -> u32 {
        self.above(context, self.contexts[context].threshold)
    }

    /// Whether a load from `offset` claims an interrupt.
    pub fn is_claim(offset: u64) -> bool {
        offset >= CONTEXTS && offset % 0x1000 == 4
    }

    /// Registers of sources and contexts that are not there read as zero.
    pub fn access(&mut self, offset: u64, stored: Option<u32>) -> u32 {
        match offset {
            4..PENDING => {
                exchange(self.priorities.get_mut(offset as usize / 4), stored, HIGHEST_PRIORITY)
            }
            PENDING => self.pending,
            ENABLES..CONTEXTS if offset.is_multiple_of(0x80) => {
                let context = self.contexts.get_mut((offset - ENABLES) as usize / 0x80);
                exchange(context.map(|it| &mut it.enabled), stored, !1)
            }
            CONTEXTS.. => {
                let index = (offset - CONTEXTS) as usize / 0x1000;
                let Some(context) = self.contexts.get_mut(index) else { return 0 };
                match (offset % 0x1000, stored) {
                    (0, _) => exchange(Some(&mut context.threshold), stored, HIGHEST_PRIORITY),
                    (4, Some(source)) => {
                        self.claimed &= !(1u32.checked_shl(source).unwrap_or(0) & context.enabled);
                        0
                    }
                    // A claim pays no heed to the threshold.
                    (4, None) => {
                        let source = self.above(index, 0);
                        self.pending &= !(1 << source);
                        self.claimed |= 1 << source;
                        source
                    }
                    _ => 0,
                }
            }
            _ => 0,
        }
    }
}
