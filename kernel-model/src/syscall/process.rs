//! Making, replacing, ending and waiting for threads and processes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use frugal_emu::address::VirtAddr;
use frugal_emu::isa::Reg;

use super::{Call, Entry, Reply, Stop, calls, given, time};
use crate::errno::*;
use crate::event::{Event, Tid};
use crate::loader;
use crate::signal::{LAST_SIGNAL, SIGCHLD, Signal, ThreadSignals};
use crate::task::{Channel, Interruption, Life, Process, Resource, Thread, Wait};

pub(super) const CALLS: &[Entry] = calls![
    93 => exit,
    94 => exit_group,
    95 => waitid,
    220 => clone,
    221 => execve,
    260 | - => wait4,
    281 => execveat,
    435 => clone3,
];

const CLONE_VM: u64 = 0x100;
const CLONE_FS: u64 = 0x200;
const CLONE_FILES: u64 = 0x400;
const CLONE_SIGHAND: u64 = 0x800;
const CLONE_VFORK: u64 = 0x4000;
const CLONE_PARENT: u64 = 0x8000;
const CLONE_THREAD: u64 = 0x1_0000;
const CLONE_SETTLS: u64 = 0x8_0000;
const CLONE_PARENT_SETTID: u64 = 0x10_0000;
const CLONE_CHILD_CLEARTID: u64 = 0x20_0000;
const CLONE_CHILD_SETTID: u64 = 0x100_0000;
const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;
/// Namespaces, cgroups and pid descriptors.
const CLONE_UNSUPPORTED: u64 = 0x7e02_1080 | u64::MAX << 33;

/// What `clone` and `clone3` are asked.
struct Cloning {
    flags: u64,
    exit_signal: u64,
    stack: VirtAddr,
    tls: u64,
    parent_word: VirtAddr,
    child_word: VirtAddr,
}

fn clone(
    call: &mut Call,
    flags: u32,
    stack: VirtAddr,
    parent_word: VirtAddr,
    tls: u64,
    child_word: VirtAddr,
) -> Reply {
    let (flags, exit_signal) = (u64::from(flags & !0xff), u64::from(flags & 0xff));
    spawn(call, Cloning { flags, exit_signal, stack, tls, parent_word, child_word })
}

fn clone3(call: &mut Call, arguments: VirtAddr, size: u64) -> Reply {
    if size < 64 {
        return Err(EINVAL.into());
    }
    let mut fields = call.fields(arguments, 64)?;
    let [flags, _, child_word, parent_word, exit_signal, stack, stack_size, tls] =
        [(); 8].map(|()| fields.wide());
    if (stack == 0) != (stack_size == 0) {
        return Err(EINVAL.into());
    }
    let [stack, parent_word, child_word] =
        [stack.wrapping_add(stack_size), parent_word, child_word].map(VirtAddr);
    spawn(call, Cloning { flags, exit_signal, stack, tls, parent_word, child_word })
}

/// The same one if `share`, otherwise a copy.
fn inherit<T: Clone>(from: &Rc<RefCell<T>>, share: bool) -> Rc<RefCell<T>> {
    if share { from.clone() } else { Rc::new(RefCell::new(from.borrow().clone())) }
}

fn spawn(call: &mut Call, asked: Cloning) -> Reply {
    if call.request.progress != 0 {
        return await_space(call);
    }
    let has = |flag| asked.flags & flag != 0;
    if has(CLONE_UNSUPPORTED)
        || asked.exit_signal > LAST_SIGNAL.into()
        || has(CLONE_THREAD) && !has(CLONE_SIGHAND)
        || has(CLONE_SIGHAND) && !has(CLONE_VM)
    {
        return Err(EINVAL.into());
    }
    // At kernel.max_threads itself, `new_id` refuses and tells the user.
    let most = call.process().limits.soft(Resource::Threads);
    if call.kernel.threads.len() as u64 >= most && most < call.kernel.limits.max_threads as u64 {
        return Err(EAGAIN.into());
    }
    let (id, mut space) = (call.kernel.new_id().ok_or(EAGAIN)?, call.space);
    match has(CLONE_VM) {
        true => call.kernel.vm[space].users += 1,
        false => space = call.memory().fork_space(space)?,
    }
    // Like Linux, a bad pointer for the new id is not reported.
    let job = call.job;
    for (flag, space, word) in [
        (CLONE_PARENT_SETTID, call.space, asked.parent_word),
        (CLONE_CHILD_SETTID, space, asked.child_word),
    ] {
        if has(flag) {
            call.kernel.editor(job).copy_out(space, word, &id.0.to_le_bytes()).ok();
        }
    }

    let mut saved = call.kernel.hart(call.id).clone();
    saved.set(Reg::A0, 0);
    if given(asked.stack).is_some() {
        saved.set(Reg::SP, asked.stack.0);
        saved.calls = Default::default();
    }
    if has(CLONE_SETTLS) {
        saved.set(Reg::TP, asked.tls);
    }
    let process = if has(CLONE_THREAD) { call.pid } else { id };
    let parent = call.thread();
    let keeps_stack = !has(CLONE_VM) || has(CLONE_VFORK);
    let thread = Thread {
        process,
        space,
        saved,
        stack: given(asked.stack).unwrap_or(parent.stack),
        last_core: None,
        ticks: 0,
        descriptors: inherit(&parent.descriptors, has(CLONE_FILES)),
        directory: inherit(&parent.directory, has(CLONE_FS)),
        signals: ThreadSignals {
            blocked: parent.signals.blocked,
            alternate_stack: parent.signals.alternate_stack.filter(|_| keeps_stack),
            ..ThreadSignals::default()
        },
        clear_on_exit: if has(CLONE_CHILD_CLEARTID) { asked.child_word } else { VirtAddr(0) },
        robust_list: VirtAddr(0),
        hot_spot: None,
        interest: None,
        ..parent.clone()
    };
    call.kernel.threads.insert(id, thread);
    if has(CLONE_THREAD) {
        call.process().threads.insert(id);
        call.kernel.emit(job.core, Event::ThreadStarted { process, thread: id });
    } else {
        add_child(call, id, &asked);
        call.kernel.emit(job.core, Event::Fork { parent: call.pid, child: id, space });
    }
    call.kernel.make_ready(id, call.kernel.now(job.core));
    call.request.progress = id.0.into();
    await_space(call)
}

fn add_child(call: &mut Call, id: Tid, asked: &Cloning) {
    let own = call.pid;
    let parent = call.process();
    let mut child = Process {
        parent: if asked.flags & CLONE_PARENT != 0 { parent.parent } else { own },
        group: parent.group,
        session: parent.session,
        threads: [id].into(),
        life: Life::Alive,
        news: None,
        exit_code: 0,
        exit_signal: asked.exit_signal as u8,
        borrows_space: asked.flags & CLONE_VFORK != 0,
        has_executed: false,
        adopts: false,
        orphan_signal: 0,
        missing_library: None,
        started_as: None,
        launch: parent.launch.clone(),
        signals: parent.signals.inherited(),
        alarms: BTreeMap::new(),
        limits: parent.limits,
        ticks: 0,
        children_ticks: 0,
        peak_pages: 0,
        children_peak_pages: 0,
    };
    if asked.flags & CLONE_CLEAR_SIGHAND != 0 {
        child.signals.forget_handlers();
    }
    call.kernel.processes.insert(id, child);
}

/// Returns the child's id, once a `vfork` child has finished with its parent's memory.
fn await_space(call: &mut Call) -> Reply {
    let child = Tid(call.request.progress as u32);
    if call.kernel.processes.get(&child).is_some_and(|child| child.borrows_space) {
        let wait = Wait::on([Channel::Process(child)], "its vfork child");
        return Err(wait.interrupted(Interruption::Never).into());
    }
    Ok(child.0.into())
}

fn exit(call: &mut Call, code: u32) -> Reply {
    call.kernel.exit_thread(call.job, call.id, code as u8);
    Ok(0)
}

fn exit_group(call: &mut Call, code: u32) -> Reply {
    call.kernel.explain_loader_failure(call.id, code);
    call.kernel.end_process(call.job, call.pid, (code & 0xff) << 8, None);
    Ok(0)
}

fn execve(call: &mut Call, path: VirtAddr, arguments: VirtAddr, environment: VirtAddr) -> Reply {
    execveat(call, crate::files::AT_FDCWD, path, arguments, environment, 0)
}

fn execveat(
    call: &mut Call,
    directory: i32,
    path: VirtAddr,
    arguments: VirtAddr,
    environment: VirtAddr,
    flags: u32,
) -> Reply {
    let mut path = call.path(path)?;
    let file = call.open_executable(directory, &path, flags)?;
    if directory != crate::files::AT_FDCWD && !path.starts_with(b"/") {
        path = file.path();
    }
    // As in Linux, they may fill a quarter of the stack, up to a point.
    let mut room = (call.process().limits.stack() / 4).min(6 << 20);
    let (mut arguments, environment) =
        (strings(call, arguments, &mut room)?, strings(call, environment, &mut room)?);
    if arguments.is_empty() {
        arguments.push(Vec::new());
    }
    let name = String::from_utf8_lossy(&path).into_owned();
    let launch = loader::resolve(call, file, path, arguments, environment);
    let kernel = &mut *call.kernel;
    let launch = launch.map_err(|refusal| {
        if refusal.surprising {
            kernel.warn(format!("the guest could not run {name}: {}", refusal.why));
        }
        refusal.errno
    })?;
    if launch.program.image.xlen != call.xlen {
        kernel.warn(format!("the guest could not run {name}: its width is not the machine's"));
        return Err(ENOEXEC.into());
    }
    call.id = kernel.exec(call.job, call.id, launch).map_err(|_| ENOMEM)?;
    Ok(0)
}

/// A null-terminated array of strings, taken out of `room`.
fn strings(call: &mut Call, mut array: VirtAddr, room: &mut u64) -> Result<Vec<Vec<u8>>, Errno> {
    const LONGEST_ARGUMENT: usize = (128 << 10) - 1;
    let (mut all, word) = (Vec::new(), call.xlen.bytes());
    while given(array).is_some()
        && let Some(pointer) = given(VirtAddr(call.fields(array, word)?.long()))
    {
        let text = call.string(pointer, LONGEST_ARGUMENT, E2BIG)?;
        *room = room.checked_sub(text.len() as u64 + 1 + word).ok_or(E2BIG)?;
        all.push(text);
        array = array + word;
    }
    Ok(all)
}

const WNOHANG: u32 = 1;
const WSTOPPED: u32 = 2;
const WEXITED: u32 = 4;
const WCONTINUED: u32 = 8;
const WNOWAIT: u32 = 0x0100_0000;
/// `__WNOTHREAD`, `__WALL` and `__WCLONE`.
const WTHREADS: u32 = 0xe000_0000;

/// Which children a wait is for.
#[derive(Clone, Copy)]
enum Among {
    All,
    One(Tid),
    Group(Tid),
}

/// A child's id and its news, or `None` under `WNOHANG`.
fn await_child(
    call: &mut Call,
    among: Among,
    options: u32,
    usage: VirtAddr,
) -> Result<Option<(Tid, u32)>, Stop> {
    let chosen = |id: Tid, child: &Process| match among {
        Among::All => true,
        Among::One(one) => id == one,
        Among::Group(group) => child.group == group,
    };
    let mut children = call
        .kernel
        .processes
        .iter()
        .filter(|(id, child)| child.parent == call.pid && chosen(**id, child))
        .peekable();
    children.peek().ok_or(ECHILD)?;
    let wanted = |child: &Process| match child.life {
        Life::Zombie => options & WEXITED != 0,
        Life::Stopped => options & WSTOPPED != 0,
        Life::Alive => options & WCONTINUED != 0,
    };
    let Some((id, status)) =
        children.find_map(|(&id, child)| Some((id, child.news.filter(|_| wanted(child))?)))
    else {
        return match options & WNOHANG {
            0 => Err(Wait::on([Channel::Children(call.pid)], "a child process").into()),
            _ => Ok(None),
        };
    };
    let own_pages = call.kernel.peak_pages(id);
    let child = call.kernel.process(id);
    let pages = own_pages.max(child.children_peak_pages);
    let ticks = child.ticks + child.children_ticks;
    if options & WNOWAIT == 0 {
        child.news = None;
        if child.life == Life::Zombie {
            call.kernel.processes.remove(&id);
            let parent = call.process();
            parent.children_ticks += ticks;
            parent.children_peak_pages = parent.children_peak_pages.max(pages);
        }
    }
    if let Some(usage) = given(usage) {
        time::put_usage(call, usage, ticks, pages)?;
    }
    Ok(Some((id, status)))
}

fn wait4(call: &mut Call, which: i32, status: VirtAddr, options: u32, usage: VirtAddr) -> Reply {
    if options & !(WNOHANG | WSTOPPED | WCONTINUED | WTHREADS) != 0 {
        return Err(EINVAL.into());
    }
    let among = match which {
        -1 => Among::All,
        0 => Among::Group(call.process().group),
        1.. => Among::One(Tid(which as u32)),
        _ => Among::Group(Tid(which.unsigned_abs())),
    };
    let Some((id, news)) = await_child(call, among, options | WEXITED, usage)? else {
        return Ok(0);
    };
    call.put_if_asked(status, |to| to.int(news))?;
    Ok(id.0.into())
}

fn waitid(
    call: &mut Call,
    kind: u32,
    id: u32,
    info: VirtAddr,
    options: u32,
    usage: VirtAddr,
) -> Reply {
    const EVENTS: u32 = WSTOPPED | WEXITED | WCONTINUED;
    let among = match (kind, id) {
        _ if options & EVENTS == 0 || options & !(EVENTS | WNOHANG | WNOWAIT | WTHREADS) != 0 => {
            return Err(EINVAL.into());
        }
        (0, _) => Among::All,
        (1, _) => Among::One(Tid(id)),
        (2, 0) => Among::Group(call.process().group),
        (2, _) => Among::Group(Tid(id)),
        _ => return Err(EINVAL.into()),
    };
    let found = await_child(call, among, options, usage)?;
    let bytes = found
        .map_or(vec![0; 32], |(id, news)| Signal::from_child(SIGCHLD, id, news).info(call.xlen));
    call.put_if_asked(info, |to| to.raw(&bytes))?;
    Ok(0)
}
