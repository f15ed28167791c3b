//! A 16550A serial port whose line is infinitely fast.

use std::collections::VecDeque;

const FIFO: usize = 16;
/// In the interrupt enable register.
const ON_RECEIPT: u8 = 1;
const ON_EMPTY: u8 = 2;
/// In the line control register: the first two registers are the divisor's.
const DIVISOR_ACCESS: u8 = 0x80;
/// In the modem control register.
const LOOPBACK: u8 = 0x10;
/// A driver that reads the line status this much more often than it sends is waiting for a byte.
const IMPATIENCE: u8 = 16;

/// The port.
#[derive(Default)]
pub struct Uart {
    /// What the guest has sent, for the host to take.
    pub sent: Vec<u8>,
    /// The host's input. Clearing the FIFO loses none of it.
    arriving: VecDeque<u8>,
    looped: VecDeque<u8>,
    divisor: [u8; 2],
    enabled: u8,
    has_fifos: bool,
    line: u8,
    modem: u8,
    scratch: u8,
    /// The interrupt for an empty transmitter has not been seen yet.
    emptied: bool,
    /// It has been claimed at the PLIC. As under QEMU, it is not raised again with nothing new.
    claimed: bool,
    polls: u8,
}

impl Uart {
    /// Whether the guest would take input now, and has none.
    pub fn is_listening(&self) -> bool {
        self.arriving.is_empty() && (self.enabled & ON_RECEIPT != 0 || self.polls >= IMPATIENCE)
    }

    /// The host has input for the guest.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.arriving.extend(bytes);
    }

    fn received(&mut self) -> &mut VecDeque<u8> {
        if self.modem & LOOPBACK == 0 { &mut self.arriving } else { &mut self.looped }
    }

    /// The low bits of the interrupt identification register.
    fn reason(&mut self) -> u8 {
        if self.enabled & ON_RECEIPT != 0 && !self.received().is_empty() {
            4
        } else if self.enabled & ON_EMPTY != 0 && self.emptied {
            2
        } else {
            1
        }
    }

    pub(super) fn interrupts(&mut self) -> bool {
        matches!((self.reason(), self.claimed), (4, _) | (2, false))
    }

    pub(super) fn note_claim(&mut self) {
        self.claimed |= self.reason() == 2;
    }

    pub(super) fn access(&mut self, register: u8, stored: Option<u8>) -> u8 {
        let Self { line, modem, scratch, .. } = *self;
        let has_divisor = line & DIVISOR_ACCESS != 0;
        self.polls = match (register, stored) {
            (5, _) => self.polls.saturating_add(1),
            (0, Some(_)) => self.polls.saturating_sub(1),
            _ => 0,
        };
        self.claimed &= register > 1 || stored.is_none();
        match (register, stored) {
            (0 | 1, None) if has_divisor => return self.divisor[usize::from(register)],
            (0 | 1, Some(value)) if has_divisor => self.divisor[usize::from(register)] = value,
            (0, None) => return self.received().pop_front().unwrap_or(0),
            (0, Some(byte)) => {
                match self.modem & LOOPBACK {
                    0 => self.sent.push(byte),
                    _ => self.looped.extend((self.looped.len() < FIFO).then_some(byte)),
                }
                self.emptied = true;
            }
            (1, None) => return self.enabled,
            (1, Some(value)) => {
                self.emptied |= value & !self.enabled & ON_EMPTY != 0;
                self.enabled = value & 0x0f;
            }
            (2, None) => {
                let reason = self.reason();
                self.emptied &= reason != 2;
                return reason | if self.has_fifos { 0xc0 } else { 0 };
            }
            (2, Some(value)) => {
                self.has_fifos = value & 1 == 1;
                self.looped.retain(|_| value & 2 == 0);
            }
            (3, _) => return std::mem::replace(&mut self.line, stored.unwrap_or(line)),
            (4, _) => {
                return std::mem::replace(&mut self.modem, stored.map_or(modem, |it| it & 0x1f));
            }
            // The transmitter is always empty.
            (5, None) => return 0x60 | u8::from(!self.received().is_empty()),
            (6, None) if self.modem & LOOPBACK == 0 => return 0xb0,
            // DTR, RTS, OUT1 and OUT2 come back as DSR, CTS, RI and DCD.
            (6, None) => return (modem & 0x0c) << 4 | (modem & 1) << 5 | (modem & 2) << 3,
            (7, _) => return std::mem::replace(&mut self.scratch, stored.unwrap_or(scratch)),
            _ => {}
        }
        0
    }
}
