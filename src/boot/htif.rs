//! The host interface of Spike and of the RISC-V test suites: a word called `tohost`, which holds
//! `device << 56 | command << 48 | payload`, and one called `fromhost` for answers.

use frugal_emu::Machine;
use frugal_emu::address::PhysAddr;
use frugal_toolchain::Symbols;

use super::console::Console;
use super::images::{Images, physical};

const SITE: &str = "[host: htif]";
const WRITE: u64 = 64;
const EXIT: u64 = 93;
const EFAULT: i64 = 14;
const ENOSYS: i64 = 38;

pub(super) struct Htif {
    to_host: PhysAddr,
    from_host: Option<PhysAddr>,
    /// A byte of input has been asked for.
    pub wants_input: bool,
}

fn word(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes))
}

impl Htif {
    /// If an ELF file that is loaded has the symbol.
    pub fn new(images: &Images, machine: &mut Machine) -> Option<Self> {
        let find = |name: &str| {
            let mut loaded = images.named.iter().filter(|it| it.is_loaded);
            let at = loaded.find_map(|it| {
                Some(
                    physical(&it.image, Symbols::new(&it.image.bytes).address_of(name)?)?
                        .wrapping_add(it.bias),
                )
            });
            at.map(PhysAddr).filter(|&at| machine.is_ram(at, 8))
        };
        let htif =
            Self { to_host: find("tohost")?, from_host: find("fromhost"), wants_input: false };
        machine.watch_word(htif.to_host);
        Some(htif)
    }

    fn answer(&self, machine: &mut Machine, value: u64) {
        self.from_host.and_then(|at| machine.dma_write(SITE, at, &value.to_le_bytes()));
    }

    /// Hands over a byte that was asked for.
    pub fn give(&mut self, machine: &mut Machine, byte: u8) {
        self.wants_input = false;
        self.answer(machine, 1 << 56 | 0x100 | u64::from(byte));
    }

    /// Does what `tohost` asks, if anything. Returns the guest's exit code, if it has ended.
    pub fn serve(&mut self, machine: &mut Machine, console: &mut Console) -> Option<u64> {
        let request = Some(word(machine.peek(self.to_host, 8))).filter(|&it| it != 0)?;
        machine.dma_write(SITE, self.to_host, &[0; 8]);
        match (request >> 48, request % (1 << 48)) {
            (0, payload) if payload & 1 == 1 => return Some(payload >> 1),
            (0, block) => return self.call(machine, console, PhysAddr(block)),
            (0x100, _) => self.wants_input = true,
            (0x101, byte) => {
                console.write(&[byte as u8]);
                self.answer(machine, request >> 48 << 48 | 0x100 | byte & 0xff);
            }
            _ => {}
        }
        None
    }

    /// A system call, whose number and arguments are in a block of memory.
    fn call(&self, machine: &mut Machine, console: &mut Console, block: PhysAddr) -> Option<u64> {
        let bytes = machine.dma_read(SITE, block, 32)?;
        let reply = match [0, 8, 16, 24].map(|at| word(&bytes[at..])) {
            [EXIT, code, ..] => return Some(code),
            [WRITE, stream @ (1 | 2), start, size] => {
                match machine.dma_read(SITE, PhysAddr(start), size) {
                    Some(bytes) => {
                        if stream == 1 {
                            console.write(bytes)
                        } else {
                            console.write_error(bytes)
                        }
                        size as i64
                    }
                    None => -EFAULT,
                }
            }
            _ => -ENOSYS,
        };
        machine.dma_write(SITE, block, &reply.to_le_bytes());
        self.answer(machine, 1);
        None
    }
}
