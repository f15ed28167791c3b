//! A server for GDB's remote protocol, which serves one debugger on loopback.

mod files;
mod guest;
mod link;
mod monitor;
mod registers;
mod signals;
mod target;

use std::io;
use std::net::{Ipv4Addr, TcpListener};

use frugal_emu::debugging::Halt;
use frugal_kernel::Pause;
use frugal_kernel::debugging::{Orders, Stop};
use frugal_kernel::event::Tid;
use frugal_kernel::files::Access;
use frugal_kernel::outcome::{Ending, Outcome};
use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine as Stub;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason};
use gdbstub::target::ext::breakpoints::WatchKind;

use crate::Error;
use crate::cli::say;
use crate::pricing::Tariff;
use crate::recording::{Names, sleeper};
use crate::report::printable;
pub(crate) use guest::Guest;
use link::Link;
pub(crate) use signals::SIGKILL;
use target::{Debuggee, remote};

type Reason = MultiThreadStopReason<u64>;

/// Large enough for programs to reach the debugger quickly.
const PACKET: usize = 1 << 16;

/// Port 0 is any that is free.
pub(crate) fn listen(port: u16) -> Result<TcpListener, Error> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(|error| {
        Error::new(format!("--gdb: cannot listen on port {port}: {}", error.kind()))
    })
}

/// Runs a guest under a debugger. Once that has gone, it runs on without it.
pub(crate) fn serve(
    listener: &TcpListener,
    guest: &mut dyn Guest,
    access: &Access,
    tariff: &Tariff,
) -> Result<Outcome, Error> {
    let address = listener.local_addr().map_err(Error::new)?;
    say(&format!("frugal: waiting for gdb: target remote {address}\n"));
    let link =
        Link::accept(listener, access).map_err(|error| Error::new(format!("--gdb: {error}")))?;
    let mut ending = None;
    if let Some(link) = link {
        let mut debuggee = Debuggee::new(guest, tariff);
        if let Err(why) = converse(link, &mut debuggee) {
            say(&format!(
                "frugal: warning: the debugger is gone: {}\n",
                printable(&why.to_string())
            ));
        }
        ending = debuggee.ending;
        guest.detach();
    }
    guest.run_on(ending)
}

fn converse(link: Link, debuggee: &mut Debuggee) -> Result<(), Box<dyn std::error::Error>> {
    let stub = GdbStub::builder(link).packet_buffer_size(PACKET).build()?;
    let mut stub = stub.run_state_machine(debuggee)?;
    loop {
        stub = match stub {
            Stub::Idle(mut idle) => match idle.borrow_conn().wait()? {
                Some(byte) => idle.incoming_data(debuggee, byte)?,
                None => return Ok(()),
            },
            Stub::Running(mut running) => match running.borrow_conn().poll()? {
                Some(byte) => running.incoming_data(debuggee, byte)?,
                None => match debuggee.advance(running.borrow_conn())? {
                    Some(reason) => running.report_stop(debuggee, reason)?,
                    None => running.into(),
                },
            },
            Stub::CtrlCInterrupt(asked) => {
                let reason = debuggee.signalled(None, Signal::SIGINT);
                asked.interrupt_handled(debuggee, reason)?
            }
            Stub::Disconnected(mut gone) => {
                if gone.get_reason() == DisconnectReason::Kill {
                    gone.borrow_conn().send("OK").ok();
                    let signals = debuggee.any_thread().map(|id| (id, signals::SIGKILL));
                    let orders =
                        Orders { signals: signals.into_iter().collect(), ..Orders::default() };
                    debuggee.guest.order(&debuggee.triggers, orders);
                }
                return Ok(());
            }
        }
    }
}

impl Debuggee<'_> {
    fn signalled(&self, thread: Option<Tid>, signal: Signal) -> Option<Reason> {
        Some(Reason::SignalWithThread { tid: remote(self.stopped_thread(thread)?), signal })
    }

    /// Runs for a while. Returns what the debugger is to be told, if the machine has stopped.
    fn advance(&mut self, link: &mut Link) -> io::Result<Option<Reason>> {
        if self.ending.is_some() {
            return Ok(Some(Reason::Terminated(Signal::SIGKILL)));
        }
        Ok(match self.guest.advance() {
            Pause::Busy => None,
            Pause::Stopped(Stop::Halted(id, why)) => self.halted(id, why),
            Pause::Stopped(Stop::Violation(id, finding)) => {
                link.tell(&self.findings(&[*finding]))?;
                self.signalled(Some(id), Signal::SIGTRAP)
            }
            Pause::Stopped(Stop::Dying(id, number)) => {
                self.signalled(Some(id), signals::to_gdb(number))
            }
            Pause::Stopped(Stop::Gone(status)) => Some(match status as u8 & 0x7f {
                0 => Reason::Exited((status >> 8) as u8),
                number => Reason::Terminated(signals::to_gdb(number)),
            }),
            // The threads are still there to be looked at, until the next `continue`.
            Pause::Ended(ending) => {
                link.tell(&self.last_words(&ending))?;
                let stays = !matches!(ending, Ending::Interrupted(_));
                self.ending = Some(ending);
                self.signalled(None, Signal::SIGSTOP).filter(|_| stays)
            }
        })
    }

    fn halted(&self, id: Tid, why: Halt) -> Option<Reason> {
        match why {
            Halt::Breakpoint => Some(Reason::SwBreak(remote(id))),
            Halt::Watchpoint(index, address) => {
                let kind = match &self.triggers.watchpoints[index] {
                    it if !it.reads => WatchKind::Write,
                    it if !it.writes => WatchKind::Read,
                    _ => WatchKind::ReadWrite,
                };
                Some(Reason::Watch { tid: remote(id), kind, addr: address.0 })
            }
            Halt::Step | Halt::Violation => self.signalled(Some(id), Signal::SIGTRAP),
        }
    }

    fn last_words(&self, ending: &Ending) -> String {
        let sleepers = match ending {
            Ending::Deadlock(sleepers) => sleepers,
            Ending::Stuck(why) => return format!("frugal: {}\n", printable(why)),
            Ending::Limit => {
                return "frugal: the run has reached a limit, and cannot go on\n".to_owned();
            }
            _ => return "frugal: the run cannot go on\n".to_owned(),
        };
        let images = self.guest.objects();
        let names = Names::new(&images, &[], self.xlen);
        sleepers.iter().map(|it| format!("frugal: {}\n", printable(&sleeper(&names, it)))).collect()
    }
}
