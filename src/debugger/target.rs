//! The program as the protocol sees it: threads, registers, memory, triggers and resumption.

use std::convert::Infallible;

use frugal_emu::address::VirtAddr;
use frugal_emu::debugging::{Triggers, Watchpoint};
use frugal_emu::isa::{Hart, Xlen};
use frugal_kernel::debugging::Orders;
use frugal_kernel::event::Tid;
use frugal_kernel::outcome::Ending;
use gdbstub::common::{Signal, Tid as RemoteTid};
use gdbstub::target::ext::auxv::{Auxv, AuxvOps};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::base::single_register_access::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::ext::exec_file::ExecFileOps;
use gdbstub::target::ext::host_io::HostIoOps;
use gdbstub::target::ext::monitor_cmd::MonitorCmdOps;
use gdbstub::target::ext::target_description_xml_override::*;
use gdbstub::target::ext::thread_extra_info::*;
use gdbstub::target::{Target, TargetError, TargetResult};

use super::registers::{Packed, Register, Riscv, description, value_of};
use super::{Guest, signals};
use crate::pricing::Tariff;
use crate::report::printable;

pub(super) struct Debuggee<'a> {
    pub guest: &'a mut dyn Guest,
    pub tariff: &'a Tariff,
    pub xlen: Xlen,
    pub triggers: Triggers,
    /// The run is over, though the debugger may still be looking.
    pub ending: Option<Ending>,
    /// An address is here once for each breakpoint on it.
    breakpoints: Vec<VirtAddr>,
    auxiliary: Vec<u8>,
    /// Those that are being given, and the threads that they name.
    orders: Orders,
    named: Vec<Tid>,
    locked: bool,
}

pub(super) fn remote(id: Tid) -> RemoteTid {
    RemoteTid::new(id.0 as usize).unwrap_or(RemoteTid::MIN)
}

fn local(id: RemoteTid) -> Tid {
    Tid(id.get() as u32)
}

/// Copies what `bytes` has at `offset`, and says how much that is.
pub(super) fn part_of(bytes: &[u8], offset: u64, length: usize, into: &mut [u8]) -> usize {
    let rest = bytes.get(offset as usize..).unwrap_or_default();
    let size = rest.len().min(length).min(into.len());
    into[..size].copy_from_slice(&rest[..size]);
    size
}

impl<'a> Debuggee<'a> {
    pub fn new(guest: &'a mut dyn Guest, tariff: &'a Tariff) -> Self {
        Self {
            auxiliary: guest.attach(),
            xlen: guest.machine().config().xlen,
            guest,
            tariff,
            triggers: Triggers { violations: true, ..Triggers::default() },
            ending: None,
            breakpoints: Vec::new(),
            orders: Orders::default(),
            named: Vec::new(),
            locked: false,
        }
    }

    pub fn any_thread(&self) -> Option<Tid> {
        self.guest.threads().first().map(|&(id, _)| id)
    }

    /// The thread that a stop is reported for. GDB takes none but one that it has let run.
    pub fn stopped_thread(&self, own: Option<Tid>) -> Option<Tid> {
        let is_let_run = |id: &Tid| !self.locked || self.named.contains(id);
        let mut alive = self.guest.threads().into_iter().map(|(id, _)| id);
        own.filter(is_let_run).or_else(|| alive.find(is_let_run)).or(own).or(self.any_thread())
    }

    pub fn is_booted(&self) -> bool {
        self.any_thread().is_some_and(|id| self.guest.core(id).is_some())
    }

    fn hart(&mut self, id: RemoteTid) -> TargetResult<&mut Hart, Self> {
        self.guest.registers(local(id)).ok_or(TargetError::NonFatal)
    }

    fn name(&mut self, id: RemoteTid, signal: Option<Signal>) -> Result<(), Infallible> {
        self.named.push(local(id));
        self.orders.signals.extend(signal.and_then(signals::from_gdb).map(|it| (local(id), it)));
        Ok(())
    }
}

impl Target for Debuggee<'_> {
    type Arch = Riscv;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, Riscv, Infallible> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }

    fn support_auxv(&mut self) -> Option<AuxvOps<'_, Self>> {
        Some(self)
    }

    fn support_exec_file(&mut self) -> Option<ExecFileOps<'_, Self>> {
        Some(self)
    }

    fn support_host_io(&mut self) -> Option<HostIoOps<'_, Self>> {
        Some(self)
    }

    fn support_target_description_xml_override(
        &mut self,
    ) -> Option<TargetDescriptionXmlOverrideOps<'_, Self>> {
        Some(self)
    }
}

impl TargetDescriptionXmlOverride for Debuggee<'_> {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(part_of(description(self.xlen, self.is_booted()).as_bytes(), offset, length, into))
    }
}

impl Auxv for Debuggee<'_> {
    fn get_auxv(&self, offset: u64, length: usize, into: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(part_of(&self.auxiliary, offset, length, into))
    }
}

impl MultiThreadBase for Debuggee<'_> {
    fn read_registers(&mut self, into: &mut Packed, id: RemoteTid) -> TargetResult<(), Self> {
        let xlen = self.xlen;
        self.hart(id).map(|hart| *into = Packed::new(hart, xlen))
    }

    /// `fcsr` overlaps its fields, so only what differs is written.
    fn write_registers(&mut self, new: &Packed, id: RemoteTid) -> TargetResult<(), Self> {
        let (old, mut rest) = (self.hart(id)?.clone(), &new.bytes[..]);
        for register in Register::all() {
            let bytes = rest.split_off(..register.size(self.xlen)).ok_or(TargetError::NonFatal)?;
            if bytes != register.read(&old, self.xlen) {
                self.write_register(id, register, bytes)?;
            }
        }
        Ok(())
    }

    fn read_addrs(
        &mut self,
        from: u64,
        into: &mut [u8],
        id: RemoteTid,
    ) -> TargetResult<usize, Self> {
        let size = self.guest.peek(local(id), VirtAddr(from), into);
        Some(size).filter(|&size| size > 0).ok_or(TargetError::NonFatal)
    }

    fn write_addrs(&mut self, to: u64, bytes: &[u8], id: RemoteTid) -> TargetResult<(), Self> {
        let done = bytes.is_empty() || self.guest.poke(local(id), VirtAddr(to), bytes);
        done.then_some(()).ok_or(TargetError::NonFatal)
    }

    fn list_active_threads(&mut self, each: &mut dyn FnMut(RemoteTid)) -> Result<(), Infallible> {
        self.guest.threads().into_iter().for_each(|(id, _)| each(remote(id)));
        Ok(())
    }

    fn support_single_register_access(
        &mut self,
    ) -> Option<SingleRegisterAccessOps<'_, RemoteTid, Self>> {
        Some(self)
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl SingleRegisterAccess<RemoteTid> for Debuggee<'_> {
    fn read_register(
        &mut self,
        id: RemoteTid,
        register: Register,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let (xlen, core) = (self.xlen, self.guest.core(local(id)));
        let bytes = match (register, core) {
            (Register::Csr(number), Some(core)) => {
                self.guest.machine().read_csr(core, number).unwrap_or(0).to_le_bytes().into()
            }
            (Register::Mode, Some(core)) => {
                (self.guest.machine().csrs(core).mode as u64).to_le_bytes().into()
            }
            _ => register.read(self.hart(id)?, xlen),
        };
        Ok(part_of(&bytes, 0, register.size(xlen), into))
    }

    fn write_register(
        &mut self,
        id: RemoteTid,
        register: Register,
        bytes: &[u8],
    ) -> TargetResult<(), Self> {
        match (register, self.guest.core(local(id))) {
            (Register::Csr(number), Some(core)) => {
                self.guest.machine().write_csr(core, number, value_of(bytes))
            }
            (Register::Csr(_) | Register::Mode, _) => return Err(TargetError::NonFatal),
            _ => register.write(self.hart(id)?, bytes),
        }
        self.guest.note_meddling();
        Ok(())
    }
}

impl ThreadExtraInfo for Debuggee<'_> {
    fn thread_extra_info(&self, id: RemoteTid, into: &mut [u8]) -> Result<usize, Infallible> {
        let found = self.guest.threads().into_iter().find(|(own, _)| *own == local(id));
        let words = found.map(|(_, words)| printable(&words)).unwrap_or_default();
        Ok(part_of(words.as_bytes(), 0, usize::MAX, into))
    }
}

impl MultiThreadResume for Debuggee<'_> {
    fn resume(&mut self) -> Result<(), Infallible> {
        let orders =
            Orders { only: self.locked.then(|| self.named.clone()), ..self.orders.clone() };
        self.triggers.breakpoints = self.breakpoints.iter().copied().collect();
        if self.ending.is_none() {
            self.guest.order(&self.triggers, orders);
        }
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<(), Infallible> {
        (self.orders, self.named, self.locked) = Default::default();
        Ok(())
    }

    fn set_resume_action_continue(
        &mut self,
        id: RemoteTid,
        signal: Option<Signal>,
    ) -> Result<(), Infallible> {
        self.name(id, signal)
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Debuggee<'_> {
    fn set_resume_action_step(
        &mut self,
        id: RemoteTid,
        signal: Option<Signal>,
    ) -> Result<(), Infallible> {
        self.orders.steps.push(local(id));
        self.name(id, signal)
    }
}

impl MultiThreadSchedulerLocking for Debuggee<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Infallible> {
        self.locked = true;
        Ok(())
    }
}

impl Breakpoints for Debuggee<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

/// Neither kind of breakpoint is written to memory.
impl SwBreakpoint for Debuggee<'_> {
    fn add_sw_breakpoint(&mut self, at: u64, _: usize) -> TargetResult<bool, Self> {
        self.breakpoints.push(VirtAddr(at));
        Ok(true)
    }

    fn remove_sw_breakpoint(&mut self, at: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(remove(&mut self.breakpoints, &VirtAddr(at)))
    }
}

impl HwBreakpoint for Debuggee<'_> {
    fn add_hw_breakpoint(&mut self, at: u64, size: usize) -> TargetResult<bool, Self> {
        self.add_sw_breakpoint(at, size)
    }

    fn remove_hw_breakpoint(&mut self, at: u64, size: usize) -> TargetResult<bool, Self> {
        self.remove_sw_breakpoint(at, size)
    }
}

/// Takes out one of those that equal `item`, if there is one.
fn remove<T: PartialEq>(list: &mut Vec<T>, item: &T) -> bool {
    list.iter().position(|it| it == item).map(|index| list.remove(index)).is_some()
}

fn watchpoint(at: u64, size: u64, kind: WatchKind) -> Watchpoint {
    let (reads, writes) = (kind != WatchKind::Write, kind != WatchKind::Read);
    Watchpoint { bytes: at..at.saturating_add(size), reads, writes }
}

impl HwWatchpoint for Debuggee<'_> {
    fn add_hw_watchpoint(
        &mut self,
        at: u64,
        size: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        self.triggers.watchpoints.push(watchpoint(at, size, kind));
        Ok(true)
    }

    fn remove_hw_watchpoint(
        &mut self,
        at: u64,
        size: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(remove(&mut self.triggers.watchpoints, &watchpoint(at, size, kind)))
    }
}
