//! Files: paths, descriptors, pipes, sockets, and the machine's own `/proc`, `/sys` and `/dev`.
//!
//! A job has one [`World`], and each of its passes a [`Host`]. A pass keeps the guest's files as a
//! tree (`tree`, `node`), resolves paths in it (`walk`) and changes it (`change`, `content`). Only
//! `disk` and `standard` know whether the pass is the visible one.

mod buffers;
mod calls;
mod change;
mod content;
mod descriptors;
mod device;
mod disk;
mod epoll;
mod eventfd;
mod input;
mod ledger;
mod locks;
mod machine;
mod node;
mod open;
mod pipe;
mod programs;
mod socket;
mod standard;
mod stream;
mod terminal;
mod tree;
mod walk;
mod world;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub(crate) use calls::{AT_FDCWD, CALLS};
pub(crate) use descriptors::{Descriptors, WorkingDir};
pub use world::{Access, Host, Input, Onlooker, Output, Sightings, Streams, World};

use crate::errno::*;
use crate::event::Tid;
use crate::task::Channel;
use descriptors::Descriptor;
use disk::explain;
use locks::{Locks, Owner};
use node::{Dentry, Kind, Node, Place, Sight, Volume};
use open::*;
use standard::{Console, Standard};
use tree::Tree;
use walk::{Found, Last, Walk};

const FIRST_UMASK: u32 = 0o022;

/// All of one pass's files.
pub(crate) struct Files {
    tree: Tree,
    /// The host's working directory.
    start: Place,
    console: Rc<Console>,
    /// The standard streams, when they look like pipes.
    pipes: Vec<Place>,
    /// The programs that were started, by their `argv[0]`.
    started: BTreeMap<Vec<u8>, Place>,
    locks: Rc<Locks>,
    /// Last, so that the gate opens when all else has gone.
    _host: Host,
}

impl Files {
    pub fn new(host: Host) -> Result<Self, String> {
        let tree =
            Tree::new(&host).map_err(|errno| format!("cannot read /: {}", explain(errno)))?;
        let access = &host.world.clone().0.access;
        let mut files = Self {
            start: working_directory(&tree),
            console: Rc::new(Console::new(&host, &tree.ledger)),
            pipes: Vec::new(),
            started: BTreeMap::new(),
            locks: Rc::new(Locks::new(tree.ledger.new_bell())),
            tree,
            _host: host,
        };
        let pipe = |number| files.anonymous("pipe", Kind::Standard(number));
        files.pipes = (0..3).map(pipe).collect();
        if let Some(path) = &access.sysroot {
            files.tree.sysroot = Some(files.grant_folder("--sysroot", path, Sight::ReadOnly)?);
        }
        let grant = |path: &PathBuf| files.grant_folder("--dir", path, Sight::Full);
        let folders: Vec<_> =
            access.sandbox.iter().flatten().map(grant).collect::<Result<_, _>>()?;
        if let Some(sysroot) = files.tree.sysroot.as_ref().filter(|_| files.tree.is_sandbox) {
            // A folder that merely holds the sysroot does not make it writable.
            files.tree.make_read_only(sysroot);
            for folder in folders.iter().filter(|folder| folder.is_within(sysroot)) {
                files.tree.grant(folder, Sight::Full);
            }
        }
        Ok(files)
    }

    fn find_for_user(&self, path: &Path) -> Result<Found, Errno> {
        Walk::for_user(&self.tree).find(&self.start, path.as_os_str().as_bytes(), Last::Follow)
    }

    fn grant_folder(&self, option: &str, path: &Path, sight: Sight) -> Result<Rc<Dentry>, String> {
        let why = match self.find_for_user(path).and_then(Found::existing) {
            Ok(place) if place.node().volume.is_host() && place.node().is_folder() => {
                self.tree.grant(&place.dentry, sight);
                return Ok(place.dentry);
            }
            _ if path.is_dir() => "no guest may use the host's /proc, /sys or /dev".to_owned(),
            Ok(_) => "it is not a folder".to_owned(),
            Err(errno) => explain(errno),
        };
        Err(format!("{option} {}: {why}", path.display()))
    }

    /// The descriptors and working directory of a program that the user starts.
    pub fn start(&mut self, streams: &Streams) -> Result<(Descriptors, WorkingDir), String> {
        let mut descriptors = Descriptors::default();
        let paths = [&streams.input, &streams.output, &streams.error];
        for (number, path) in paths.into_iter().enumerate() {
            let file = match path {
                Some(path) => self.redirected_stream(number, path).map_err(|errno| {
                    format!("cannot open {}: {}", path.display(), explain(errno))
                })?,
                None => self.standard_stream(number).map_err(explain)?,
            };
            let descriptor = Descriptor { file, closes_on_exec: false };
            descriptors.0.insert(number as i32, descriptor);
        }
        let (place, umask) = (self.start.clone(), FIRST_UMASK);
        Ok((descriptors, WorkingDir { place, umask }))
    }

    fn standard_stream(&self, number: usize) -> Result<Rc<OpenFile>, Errno> {
        let (place, flags) = match number {
            _ if self.console.is_terminal(number) => {
                (Place::new(self.tree.terminal.clone()), O_RDWR)
            }
            0 => (self.pipes[number].clone(), O_RDONLY),
            _ => (self.pipes[number].clone(), O_WRONLY),
        };
        let console = self.console.clone();
        self.wrap(place, Object::Standard(Standard { console, number }), flags)
    }

    fn redirected_stream(&self, number: usize, path: &Path) -> Result<Rc<OpenFile>, Errno> {
        // Outputs append, so that several can share a file.
        let (flags, sight) = match number {
            0 => (O_RDONLY, Sight::ReadOnly),
            _ => (O_WRONLY | O_CREAT | O_APPEND, Sight::Full),
        };
        let found = self.find_for_user(path)?;
        match &found.target {
            Some(place) if place.node().is_folder() => return Err(EISDIR),
            Some(place) => self.tree.grant(&place.dentry, sight),
            None => {}
        }
        // The user may make a file where a sandboxed guest may not.
        let folder = found.folder.dentry.clone();
        let usual = folder.sight.replace(Sight::Full);
        let opened = self.open(found, flags, 0o666 & !FIRST_UMASK);
        folder.sight.set(usual);
        let file = opened?;
        if let Some(handle) = file.handle().filter(|_| number > 0) {
            handle.resize(0)?;
        }
        Ok(file)
    }

    /// The signal that has interrupted the job, if one has.
    pub fn interruption(&self) -> Option<u8> {
        self.tree.disk.world.0.access.interruption()
    }

    pub fn report_progress(&self, instructions: u64) {
        self.tree.disk.world.0.access.onlooker.iter().for_each(|it| it.progress(instructions));
    }

    /// Why the job cannot go on, if it cannot.
    pub fn failure(&self) -> Option<&String> {
        self.tree.disk.world.0.failure.get()
    }

    /// The host's errors that no guest could be given.
    pub fn take_complaints(&self) -> impl IntoIterator<Item = String> + use<> {
        self.tree.disk.complaints.take()
    }

    /// Channels on which something has changed since this was last called.
    pub fn take_wakeups(&mut self) -> Vec<Channel> {
        self.tree.ledger.wakeups.take()
    }

    /// Closing any descriptor of a file frees the process's record locks on it.
    fn close(&self, process: Tid, closed: impl IntoIterator<Item = Descriptor>) {
        for Descriptor { file, .. } in closed.into_iter().filter(|it| !it.file.has(O_PATH)) {
            self.locks.release(Owner::Process(process), Some(file.node().id));
        }
    }

    pub fn close_on_exec(&self, process: Tid, descriptors: &mut Descriptors) {
        self.close(process, descriptors.take(0..=i32::MAX, |it| it.closes_on_exec));
    }

    pub fn end_process(&self, process: Tid) {
        self.locks.release(Owner::Process(process), None);
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.console.terminal.restore_host();
    }
}

/// One that a guest cannot have, such as the host's `/dev`, is like one that has been removed.
fn working_directory(tree: &Tree) -> Place {
    let root = Place::new(tree.root.clone());
    let path = std::env::current_dir().unwrap_or_default();
    let found = Walk::for_user(tree).find(&root, path.as_os_str().as_bytes(), Last::Follow);
    found.and_then(Found::existing).unwrap_or_else(|_| {
        let node = Node::new(&tree.ledger, Volume::Anonymous, Kind::Folder, 0o555);
        let lost = Place::unnamed(path.as_os_str().as_bytes(), node);
        lost.dentry.removed.set(true);
        lost
    })
}
