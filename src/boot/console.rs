//! The host's standard streams, as a booted machine has them.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use frugal_kernel::files::Access;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::stdio::stdin;
use rustix::termios::{
    InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetpgrp,
    tcsetattr,
};

/// How often a wait looks for an interruption of the job.
const GLANCE: Duration = Duration::from_millis(50);
const LONGEST_LINE: usize = 256;

pub(super) struct Console {
    access: Access,
    is_heard: bool,
    unwritten: Vec<u8>,
    unread: VecDeque<u8>,
    /// No more input will come.
    has_ended: bool,
    is_terminal: bool,
    /// The terminal's modes, while they are changed.
    saved: Option<Termios>,
    /// Why output can no longer be written.
    pub failure: Option<io::Error>,
}

impl Console {
    pub fn new(access: &Access, is_heard: bool, has_input: bool) -> Self {
        let is_terminal = has_input && stdin().is_terminal();
        // A job in the background would be stopped for touching its terminal.
        let is_behind =
            is_terminal && tcgetpgrp(stdin()).is_ok_and(|it| it != rustix::process::getpgrp());
        Self {
            access: access.clone(),
            is_heard,
            unwritten: Vec::new(),
            unread: VecDeque::new(),
            has_ended: !has_input || is_behind,
            is_terminal,
            saved: None,
            failure: None,
        }
    }

    pub fn has_terminal(&self) -> bool {
        self.is_terminal
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended && self.unread.is_empty()
    }

    pub fn interruption(&self) -> Option<u8> {
        self.access.interruption()
    }

    pub fn report_progress(&self, instructions: u64) {
        self.access.onlooker.iter().for_each(|it| it.progress(instructions));
    }

    /// Keeps the line of progress away while `to` is written.
    fn send(&mut self, mut to: impl Write + IsTerminal, bytes: &[u8]) {
        let onlooker = self.access.onlooker.as_ref().filter(|_| to.is_terminal());
        onlooker.inspect(|it| it.make_way());
        let written = to.write_all(bytes).and_then(|()| to.flush());
        onlooker.inspect(|it| it.resume(bytes));
        self.failure = self.failure.take().or(written.err());
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.unwritten.extend(bytes.iter().filter(|_| self.is_heard));
        if self.unwritten.len() > 1 << 16 {
            self.flush();
        }
    }

    pub fn write_error(&mut self, bytes: &[u8]) {
        if self.is_heard {
            self.flush();
            self.send(io::stderr(), bytes);
        }
    }

    pub fn flush(&mut self) {
        if !self.unwritten.is_empty() {
            let bytes = std::mem::take(&mut self.unwritten);
            self.send(io::stdout(), &bytes);
        }
    }

    /// A guest's serial driver does its own echoing and editing. Ctrl-C still ends the run.
    pub fn pass_keys_on(&mut self) {
        if self.is_terminal
            && !self.has_ended
            && self.saved.is_none()
            && let Ok(old) = tcgetattr(stdin())
        {
            let mut raw = old.clone();
            raw.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
            raw.input_modes -= InputModes::ICRNL | InputModes::IXON;
            // A suspension or a core dump would leave the terminal like this.
            raw.special_codes[SpecialCodeIndex::VSUSP] = 0;
            raw.special_codes[SpecialCodeIndex::VQUIT] = 0;
            self.saved = tcsetattr(stdin(), OptionalActions::Now, &raw).ok().map(|()| old);
        }
    }

    pub fn restore(&mut self) {
        self.saved.take().inspect(|old| _ = tcsetattr(stdin(), OptionalActions::Now, old));
    }

    /// Waits until there is input, or its end, for `patience` at most.
    fn fetch(&mut self, patience: Option<Duration>) {
        let began = Instant::now();
        while self.unread.is_empty() && !self.has_ended && self.interruption().is_none() {
            let left = patience.map_or(GLANCE, |it| it.saturating_sub(began.elapsed()).min(GLANCE));
            if !left.is_zero() {
                self.flush();
            }
            let timeout = Timespec { tv_sec: 0, tv_nsec: left.subsec_nanos().into() };
            if poll(&mut [PollFd::new(&stdin(), PollFlags::IN)], Some(&timeout)) == Ok(1) {
                let mut bytes = [0; 4096];
                match rustix::io::read(stdin(), &mut bytes) {
                    Ok(size @ 1..) => self.unread.extend(&bytes[..size]),
                    Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {}
                    _ => self.has_ended = true,
                }
            } else if left.is_zero() {
                return;
            }
        }
    }

    /// What has come of a line, after a wait of `patience` at most.
    pub fn line(&mut self, patience: Option<Duration>) -> Vec<u8> {
        self.fetch(patience);
        let end = self
            .unread
            .iter()
            .position(|&byte| byte == b'\n')
            .map_or(self.unread.len(), |at| at + 1);
        self.unread.drain(..end.min(LONGEST_LINE)).collect()
    }

    /// A byte, if one has come.
    pub fn byte(&mut self) -> Option<u8> {
        self.fetch(Some(Duration::ZERO));
        self.unread.pop_front()
    }

    /// Waits for `most` bytes, however the host cuts them up; on a terminal, only for some.
    pub fn read(&mut self, most: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.access.onlooker.iter().for_each(|it| it.make_way());
        while bytes.len() < most && (bytes.is_empty() || !self.is_terminal) {
            self.fetch(None);
            let size = self.unread.len().min(most - bytes.len());
            bytes.extend(self.unread.drain(..size));
            if size == 0 {
                break;
            }
        }
        self.access.onlooker.iter().for_each(|it| it.resume(&bytes));
        bytes
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.restore();
    }
}
