//! The standard streams. Each looks like a pipe, or like the terminal if the host's is one.
//!
//! They are always ready, and the whole machine stands still while the host is slow, since the
//! host's timing must not reach the guest.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use rustix::event::{PollFd, PollFlags, poll};

use super::buffers::{Buffers, CHUNK};
use super::ledger::{Bell, Ledger, READING, WRITING};
use super::stream::*;
use super::terminal::Terminal;
use super::world::lock;
use super::{Host, Input, Output, World};
use crate::errno::*;
use crate::syscall::Call;

const LONGEST_CAPTURE: usize = 1 << 30;
/// The longest line of a terminal, and what `FIONREAD` looks ahead.
const LINE: u64 = 4096;

pub(super) fn host_stream(number: usize) -> BorrowedFd<'static> {
    use rustix::stdio::{stderr, stdin, stdout};
    [stdin(), stdout(), stderr()][number]
}

/// One pass's side of the three streams.
pub(super) struct Console {
    world: World,
    visible: bool,
    pub terminal: Terminal,
    /// How far this pass has come in the world's input.
    cursor: Cell<u64>,
    /// Input that has been fetched and not yet read.
    ahead: RefCell<VecDeque<u8>>,
    ended: Cell<bool>,
    bell: Rc<Bell>,
}

impl Console {
    pub fn new(host: &Host, ledger: &Ledger) -> Self {
        Self {
            world: host.world.clone(),
            visible: host.visible,
            terminal: Terminal::new(host),
            cursor: Cell::new(0),
            ahead: RefCell::default(),
            ended: Cell::new(false),
            bell: ledger.new_bell(),
        }
    }

    pub fn is_terminal(&self, number: usize) -> bool {
        self.world.0.terminals[number]
    }

    /// Keeps the onlooker off the terminal while the guest reads it, or writes `bytes` to it.
    fn alone<T>(&self, on_terminal: bool, bytes: &[u8], act: impl FnOnce() -> T) -> T {
        let onlooker = self.world.0.access.onlooker.as_ref().filter(|_| on_terminal);
        onlooker.inspect(|it| it.make_way());
        let outcome = act();
        onlooker.inspect(|it| it.resume(bytes));
        outcome
    }

    /// Fetches one piece of input, and says whether it was more than an end of file.
    fn fetch(&self, most: u64) -> Result<bool, Errno> {
        let mut cursor = self.cursor.get();
        let access = &self.world.0.access;
        let piece = match &access.input {
            Input::Inherit => self
                .alone(self.is_terminal(0), &[], || {
                    self.world.0.input.next(&mut cursor, most as usize, access)
                })
                .map_err(|error| self.world.fail_in_tmpdir(error))?,
            Input::Bytes(bytes) => {
                let start = cursor as usize;
                cursor = (cursor + most).min(bytes.len() as u64);
                bytes[start..cursor as usize].to_vec()
            }
        };
        self.cursor.set(cursor);
        self.ahead.borrow_mut().extend(&piece);
        Ok(!piece.is_empty())
    }

    fn held(&self) -> u64 {
        self.ahead.borrow().len() as u64
    }

    /// Has `size` bytes to hand unless the input ends, however the host cuts them up.
    fn fill(&self, size: u64) -> Result<(), Errno> {
        while self.held() < size && !self.ended.get() {
            self.ended.set(!self.fetch(size - self.held())?);
        }
        Ok(())
    }

    fn read(&self, call: &mut Call, into: &mut Buffers) -> Result<u64, Errno> {
        // More is always ready, and an edge-triggered reader must be told so.
        self.bell.ring(READING);
        if self.is_terminal(0) {
            if self.held() == 0 && into.left() > 0 {
                self.fetch(LINE)?;
            }
            return into.drain(call, &mut self.ahead.borrow_mut());
        }
        let mut done = 0;
        loop {
            self.fill(into.left().min(CHUNK))?;
            match into.drain(call, &mut self.ahead.borrow_mut()) {
                Err(errno) if done == 0 => return Err(errno),
                Ok(0) | Err(_) => return Ok(done),
                Ok(count) => done += count,
            }
        }
    }

    fn write(&self, number: usize, bytes: &[u8]) -> Result<(), Errno> {
        let access = &self.world.0.access;
        match [&Output::Inherit, &access.output, &access.error][number] {
            _ if !self.visible => Ok(()),
            Output::Discard => Ok(()),
            Output::Inherit => self
                .alone(self.is_terminal(number), bytes, || write_host(host_stream(number), bytes)),
            Output::Capture(buffer) => {
                let mut buffer = lock(buffer);
                let fits = buffer.len() + bytes.len() <= LONGEST_CAPTURE;
                fits.then(|| buffer.extend(bytes)).ok_or(ENOSPC)
            }
        }
    }
}

fn write_host(stream: BorrowedFd, mut bytes: &[u8]) -> Result<(), Errno> {
    use rustix::io::Errno as HostErrno;
    while !bytes.is_empty() {
        match rustix::io::write(stream, bytes) {
            Ok(0) => return Err(EIO),
            Ok(count) => bytes = &bytes[count..],
            Err(HostErrno::INTR) => {}
            Err(HostErrno::AGAIN) => _ = poll(&mut [PollFd::new(&stream, PollFlags::OUT)], None),
            Err(HostErrno::BADF) => return Err(EPIPE),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

pub(super) struct Standard {
    pub console: Rc<Console>,
    /// The host stream that it stands for.
    pub number: usize,
}

impl Standard {
    /// `/dev/tty`, if any of the streams is a terminal.
    pub fn terminal(console: &Rc<Console>) -> Option<Self> {
        let number = [1, 2, 0].into_iter().find(|&n| console.is_terminal(n))?;
        let console = console.clone();
        Some(Self { console, number })
    }

    pub fn is_terminal(&self) -> bool {
        self.console.is_terminal(self.number)
    }

    fn has_input(&self) -> bool {
        self.number == 0 || self.is_terminal() && self.console.is_terminal(0)
    }
}

impl Stream for Standard {
    fn read(&self, call: &mut Call, into: &mut Buffers) -> Result<u64, Errno> {
        match self.has_input() {
            true => self.console.read(call, into),
            false => Ok(0),
        }
    }

    fn write(&self, call: &mut Call, from: &mut Buffers) -> Result<u64, Errno> {
        let bytes = from.take(call, CHUNK)?;
        self.console.bell.ring(WRITING);
        match self.console.write(self.number, &bytes) {
            Err(EPIPE) => Err(call.broken_pipe()),
            written => written.map(|()| bytes.len() as u64),
        }
    }

    fn ready(&self) -> u32 {
        when(self.has_input(), READABLE) | when(self.number > 0 || self.is_terminal(), WRITABLE)
    }

    fn bells(&self) -> Vec<Rc<Bell>> {
        vec![self.console.bell.clone()]
    }

    fn unread(&self) -> Result<u64, Errno> {
        if !self.has_input() {
            return Ok(0);
        } else if !self.is_terminal() {
            self.console.fill(LINE)?;
        }
        Ok(self.console.held().min(LINE))
    }
}
