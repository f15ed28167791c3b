//! The calls of "RISC-V Semihosting", which are those of Arm's "Semihosting for AArch32 and AArch64".
//! Files are confined to one folder, and time is the machine's own.

use std::ffi::OsStr;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, File, MetadataExt, OpenOptions};
use frugal_emu::Machine;
use frugal_emu::address::{PAGE_SIZE, PhysAddr, VirtAddr};
use frugal_emu::isa::{Reg, Xlen};
use rustix::io::Errno;

use super::Boot;
use super::console::Console;
use crate::Error;

const SITE: &str = "[host: semihosting]";
/// `ADP_Stopped_ApplicationExit`
const APPLICATION_EXIT: u64 = 0x20026;
/// It has `SH_EXT_EXIT_EXTENDED` and `SH_EXT_STDOUT_STDERR`.
const FEATURES: &[u8] = b"SHFB\x03";
const MOST_FILES: usize = 256;
const LONGEST_NAME: u64 = 4096;
/// A longer transfer is done in part, which the guest is told.
const LONGEST_TRANSFER: u64 = 16 << 20;

enum Stream {
    Input,
    Output,
    Error,
    Features(Cursor<&'static [u8]>),
    File(File),
}

pub(super) struct Semihost {
    folder: Option<Dir>,
    may_write: bool,
    /// The device and inode of the disk's image, which only the disk may change.
    disk: Option<(u64, u64)>,
    command_line: String,
    /// By handle.
    streams: Vec<Option<Stream>>,
    errno: i32,
    /// The guest's exit code, once it has asked to end.
    pub exit: Option<u64>,
    /// The last call that was asked for and is not provided.
    pub refused: Option<u64>,
}

/// The memory of the core that calls.
struct Caller<'a> {
    machine: &'a mut Machine,
    core: usize,
    block: u64,
}

impl Caller<'_> {
    fn width(&self) -> u64 {
        self.machine.config().xlen.bytes()
    }

    /// Visits the parts of `size` bytes that each lie in one page.
    fn each_part(
        &mut self,
        start: u64,
        size: u64,
        mut visit: impl FnMut(&mut Machine, PhysAddr, u64) -> Option<()>,
    ) -> io::Result<()> {
        let mut done = 0;
        while done < size {
            let address = VirtAddr(start) + done;
            let part = (size - done).min(PAGE_SIZE - address.offset());
            let at = self.machine.peek_address(self.core, address);
            at.and_then(|at| visit(self.machine, at, part)).ok_or(Errno::FAULT)?;
            done += part;
        }
        Ok(())
    }

    fn read(&mut self, start: u64, size: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.each_part(start, size, |machine, at, size| {
            machine.dma_read(SITE, at, size).map(|it| bytes.extend(it))
        })?;
        Ok(bytes)
    }

    fn write(&mut self, start: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.each_part(start, bytes.len() as u64, |machine, at, size| {
            machine.dma_write(SITE, at, bytes.split_off(..size as usize)?)
        })
    }

    fn arguments<const N: usize>(&mut self) -> io::Result<[u64; N]> {
        let width = self.width() as usize;
        let bytes = self.read(self.block, (N * width) as u64)?;
        let word = |n: usize| {
            bytes[n * width..][..width]
                .iter()
                .rev()
                .fold(0, |value, &byte| value << 8 | u64::from(byte))
        };
        Ok(std::array::from_fn(word))
    }

    fn name(&mut self, start: u64, size: u64) -> io::Result<PathBuf> {
        let size = Some(size).filter(|&it| it <= LONGEST_NAME).ok_or(Errno::NAMETOOLONG)?;
        Ok(OsStr::from_bytes(&self.read(start, size)?).into())
    }

    /// The core's ticks so far, and how many make a second.
    fn elapsed(&self) -> (u64, u64) {
        (self.machine.clock(self.core).now.ticks, self.machine.config().frequency_mhz * 1_000_000)
    }
}

impl Semihost {
    pub fn new(boot: &Boot, kernel: &str, may_write: bool) -> Result<Self, Error> {
        let open = |path: &Path| Dir::open_ambient_dir(path, cap_std::ambient_authority());
        let folder = match &boot.folder {
            Some(path) => Some(open(path).map_err(|why| Error::in_file(path, why))?),
            None => open(Path::new(".")).ok(),
        };
        Ok(Self {
            folder,
            may_write,
            disk: (boot.disk.as_deref().and_then(|path| rustix::fs::stat(path).ok()))
                .map(|it| (it.st_dev, it.st_ino)),
            command_line: format!("{kernel} {}", boot.append).trim_end().to_owned(),
            // Some libraries use the first three without opening them.
            streams: vec![Some(Stream::Input), Some(Stream::Output), Some(Stream::Error)],
            errno: 0,
            exit: None,
            refused: None,
        })
    }

    /// Serves the call that a core has just made.
    pub fn serve(&mut self, machine: &mut Machine, core: usize, console: &mut Console) {
        let [number, block] = [10, 11].map(|register| machine.hart(core).get(Reg::x(register)));
        let answer = self.call(number, &mut Caller { machine, core, block }, console);
        let answer = answer.unwrap_or_else(|error| self.fail(&error, u64::MAX));
        machine.hart(core).set(Reg::A0, answer);
    }

    fn fail(&mut self, error: &io::Error, answer: u64) -> u64 {
        self.errno = error.raw_os_error().unwrap_or(Errno::ACCESS.raw_os_error());
        answer
    }

    /// The folder, if `name` in it may be used so. Opening a pipe could block for ever.
    fn folder(&self, name: &Path, to_write: bool) -> io::Result<&Dir> {
        let folder =
            self.folder.as_ref().filter(|_| self.may_write || !to_write).ok_or(Errno::ROFS)?;
        match folder.metadata(name) {
            Ok(it) if to_write && self.disk == Some((it.dev(), it.ino())) => {
                Err(Errno::BUSY.into())
            }
            Ok(it) if !it.is_file() && !it.is_dir() => Err(Errno::ACCESS.into()),
            _ => Ok(folder),
        }
    }

    fn stream(&mut self, handle: u64) -> io::Result<&mut Stream> {
        Ok(self.streams.get_mut(handle as usize).and_then(Option::as_mut).ok_or(Errno::BADF)?)
    }

    fn call(&mut self, number: u64, caller: &mut Caller, console: &mut Console) -> io::Result<u64> {
        let (ticks, hertz) = caller.elapsed();
        match number {
            0x01 => {
                let [name, mode, size] = caller.arguments()?;
                return self.open(&caller.name(name, size)?, mode);
            }
            0x02 => {
                let [handle] = caller.arguments()?;
                self.stream(handle)?;
                self.streams[handle as usize] = None;
            }
            0x03 => console.write(&caller.read(caller.block, 1)?),
            0x04 => {
                for distance in 0..LONGEST_TRANSFER {
                    match caller.read(caller.block.wrapping_add(distance), 1)?[..] {
                        [0] => break,
                        ref byte => console.write(byte),
                    }
                }
            }
            // Both give the number of bytes that were left.
            0x05 | 0x06 => {
                let [handle, start, size] = caller.arguments()?;
                let span = (start, size.min(LONGEST_TRANSFER));
                let done = match number {
                    0x05 => self.write(handle, span, caller, console),
                    _ => self.read(handle, span, caller, console),
                };
                return Ok(size - done.unwrap_or_else(|error| self.fail(&error, 0)));
            }
            0x07 => return Ok(console.read(1).first().map_or(u64::MAX, |&byte| byte.into())),
            0x08 => {
                return Ok(
                    (caller.machine.config().xlen.signed(caller.arguments::<1>()?[0]) < 0).into()
                );
            }
            0x09 => {
                let stream = self.stream(caller.arguments::<1>()?[0])?;
                return Ok(matches!(stream, Stream::Input | Stream::Output | Stream::Error).into());
            }
            0x0a => {
                let [handle, offset] = caller.arguments()?;
                match self.stream(handle)? {
                    Stream::File(file) => _ = file.seek(SeekFrom::Start(offset))?,
                    Stream::Features(bytes) => bytes.set_position(offset),
                    _ => return Err(Errno::SPIPE.into()),
                }
            }
            0x0c => {
                return Ok(match self.stream(caller.arguments::<1>()?[0])? {
                    Stream::File(file) => file.metadata()?.len(),
                    Stream::Features(_) => FEATURES.len() as u64,
                    _ => 0,
                });
            }
            0x0e => {
                let [name, size] = caller.arguments()?;
                let name = caller.name(name, size)?;
                self.folder(&name, true)?.remove_file(&name)?;
            }
            0x0f => {
                let [old, old_size, new, new_size] = caller.arguments()?;
                let (old, new) = (caller.name(old, old_size)?, caller.name(new, new_size)?);
                self.folder(&old, true)?.rename(&old, self.folder(&new, true)?, &new)?;
            }
            0x10 => return Ok(ticks / (hertz / 100)),
            0x11 => return Ok(ticks / hertz),
            0x13 => return Ok(self.errno as u64),
            0x15 => {
                let [start, room] = caller.arguments()?;
                let size = Some(self.command_line.len() as u64)
                    .filter(|&it| it < room)
                    .ok_or(Errno::TOOBIG)?;
                caller.write(start, format!("{}\0", self.command_line).as_bytes())?;
                caller.write(
                    caller.block.wrapping_add(caller.width()),
                    &size.to_le_bytes()[..caller.width() as usize],
                )?;
            }
            // Zeros leave the heap and the stack to the program's own linker script.
            0x16 => {
                let [start] = caller.arguments()?;
                caller.write(start, &vec![0; 4 * caller.width() as usize])?;
            }
            0x18 | 0x20 => {
                let has_block = number == 0x20 || caller.machine.config().xlen == Xlen::Rv64;
                let [reason, code] =
                    if has_block { caller.arguments()? } else { [caller.block, 0] };
                self.exit = Some(if reason == APPLICATION_EXIT { code } else { 1 });
            }
            // In microseconds, so that the rate fits in any width.
            0x30 => caller.write(caller.block, &(ticks / (hertz / 1_000_000)).to_le_bytes())?,
            0x31 => return Ok(1_000_000),
            _ => {
                self.refused = Some(number);
                return Err(Errno::NOSYS.into());
            }
        }
        Ok(0)
    }

    /// The modes are those of `fopen`: r, w and a, each plain, with b, with + and with both.
    fn open(&mut self, name: &Path, mode: u64) -> io::Result<u64> {
        let (kind, both) = (mode / 4, mode & 2 != 0);
        let stream = match (name.as_os_str().as_bytes(), kind) {
            (_, 3..) => return Err(Errno::INVAL.into()),
            (b":tt", 0) => Stream::Input,
            (b":tt", 1) => Stream::Output,
            (b":tt", _) => Stream::Error,
            (b":semihosting-features", _) if mode < 2 => Stream::Features(Cursor::new(FEATURES)),
            _ => {
                let (mut options, writes) = (OpenOptions::new(), kind > 0 || both);
                options
                    .read(kind == 0 || both)
                    .write(writes)
                    .create(kind > 0)
                    .truncate(kind == 1)
                    .append(kind == 2);
                Stream::File(self.folder(name, writes)?.open_with(name, &options)?)
            }
        };
        // A handle is never 0.
        let free = (3..self.streams.len()).find(|&handle| self.streams[handle].is_none());
        let handle = Some(free.unwrap_or(self.streams.len()))
            .filter(|&it| it < MOST_FILES)
            .ok_or(Errno::MFILE)?;
        self.streams.resize_with(self.streams.len().max(handle + 1), || None);
        self.streams[handle] = Some(stream);
        Ok(handle as u64)
    }

    fn write(
        &mut self,
        handle: u64,
        (start, size): (u64, u64),
        caller: &mut Caller,
        console: &mut Console,
    ) -> io::Result<u64> {
        let bytes = caller.read(start, size)?;
        match self.stream(handle)? {
            Stream::Output => console.write(&bytes),
            Stream::Error => console.write_error(&bytes),
            Stream::File(file) => file.write_all(&bytes)?,
            _ => return Err(Errno::BADF.into()),
        }
        Ok(size)
    }

    fn read(
        &mut self,
        handle: u64,
        (start, size): (u64, u64),
        caller: &mut Caller,
        console: &mut Console,
    ) -> io::Result<u64> {
        let mut bytes = Vec::new();
        match self.stream(handle)? {
            Stream::Input => bytes = console.read(size as usize),
            Stream::Features(all) => _ = all.take(size).read_to_end(&mut bytes)?,
            Stream::File(file) => _ = file.take(size).read_to_end(&mut bytes)?,
            _ => return Err(Errno::BADF.into()),
        }
        caller.write(start, &bytes).map(|()| bytes.len() as u64)
    }
}
