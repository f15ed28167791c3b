//! The guest's files, as one tree that is filled in from the host as names are asked for.
//!
//! Once a name is in the tree, the tree is the truth about it. Every answer and every refusal
//! comes from here, so all passes get the same ones.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{Access, AtFlags, CWD};

use super::Host;
use super::content::Content;
use super::device::Device;
use super::disk::{self, Disk};
use super::ledger::Ledger;
use super::machine::{self, Observer};
use super::node::*;
use crate::errno::*;

/// Rights, with the values that `access` gives them.
pub(super) const EXECUTE: u32 = 1;
pub(super) const WRITE: u32 = 2;
pub(super) const READ: u32 = 4;

/// Files that a C library reads unasked, by folder and name. The host's would change the counts.
const HOST_SETTINGS: [(&[u8], &[u8]); 4] = [
    (b"/etc", b"ld.so.cache"),
    (b"/etc", b"ld.so.preload"),
    (b"/etc", b"localtime"),
    (b"/usr/lib/locale", b"locale-archive"),
];

/// Where a loader looks first. The host's must not come before a sysroot's `/lib`.
const HOST_LIBRARIES: [(&[u8], &[u8]); 2] =
    [(b"/lib", b"riscv64-linux-gnu"), (b"/usr/lib", b"riscv64-linux-gnu")];

pub(super) struct Tree {
    pub disk: Rc<Disk>,
    pub ledger: Rc<Ledger>,
    pub root: Rc<Dentry>,
    pub sysroot: Option<Rc<Dentry>>,
    pub is_sandbox: bool,
    /// `/.frugal`.
    pub published: Rc<Dentry>,
    /// `/dev/tty`.
    pub terminal: Rc<Dentry>,
    /// Host files with several names, by the host's device and inode.
    linked: RefCell<BTreeMap<(u64, u64), Rc<Node>>>,
}

impl Tree {
    pub fn new(host: &Host) -> Result<Self, Errno> {
        let ledger = Rc::new(Ledger::new());
        let node = host_node(&ledger, "/".into(), &std::fs::metadata("/")?)?;
        let root = Dentry::new(None, b"", Rc::new(node), None);
        let mount = |folder: &Rc<Dentry>, name: &[u8], volume, kind, permissions| {
            let node = Rc::new(Node::new(&ledger, volume, kind, permissions));
            let dentry = Dentry::new(Some(folder), name, node, None);
            dentry.attach(folder, name);
            dentry
        };
        let [_, _, devices, published] = ["proc", "sys", "dev", ".frugal"]
            .map(|name| mount(&root, name.as_bytes(), Volume::Machine, Kind::Folder, 0o555));
        mount(&devices, b"shm", Volume::Memory, Kind::Folder, 0o1777);
        let terminal = Kind::Device(Device::Terminal);
        let terminal = mount(&devices, b"tty", Volume::Machine, terminal, 0o666);
        let is_sandbox = host.world.0.access.sandbox.is_some();
        if is_sandbox {
            root.sight.set(Sight::Passage);
        }
        Ok(Self {
            disk: Rc::new(Disk::new(host)),
            ledger,
            root,
            sysroot: None,
            is_sandbox,
            published,
            terminal,
            linked: RefCell::default(),
        })
    }

    /// Whether only a sysroot may supply this name.
    pub fn is_host_setting(&self, folder: &Rc<Dentry>, name: &[u8]) -> bool {
        let libraries = HOST_LIBRARIES.iter().filter(|_| self.sysroot.is_some());
        let mut all = HOST_SETTINGS.iter().chain(libraries);
        all.any(|&(path, file)| file == name && path == folder.path(None))
    }

    /// A name in a folder, whether or not a sandbox hides it.
    pub fn child(
        &self,
        observer: Option<Observer>,
        folder: &Rc<Dentry>,
        name: &[u8],
    ) -> Result<Option<Rc<Dentry>>, Errno> {
        if let Some(known) = folder.children.borrow().get(name) {
            return Ok(Some(known.clone()));
        } else if folder.node.volume == Volume::Machine {
            return Ok(machine::child(&self.ledger, observer, folder, name));
        } else if folder.gone.borrow().contains(name) {
            return Ok(None);
        }
        let Some(path) = self.disk.source(folder) else {
            return Ok(None);
        };
        let path = path.join(OsStr::from_bytes(name));
        let found = disk::inspect(&path, folder.node.volume)?;
        self.disk.world.note_sighting(&path, found.as_ref());
        let Some(found) = found else {
            return Ok(None);
        };
        let found = self.disk.world.at_start(found);
        let dentry = Dentry::new(Some(folder), name, self.adopt(path, &found)?, None);
        dentry.as_found.set(true);
        dentry.attach(folder, name);
        Ok(Some(dentry))
    }

    fn adopt(&self, path: PathBuf, found: &Metadata) -> Result<Rc<Node>, Errno> {
        let (mut linked, key) = (self.linked.borrow_mut(), (found.dev(), found.ino()));
        if let Some(known) = linked.get(&key).filter(|known| known.links.get() > 0) {
            return Ok(known.clone());
        }
        let node = Rc::new(host_node(&self.ledger, path, found)?);
        if node.links.get() > 1 {
            linked.insert(key, node.clone());
        }
        Ok(node)
    }

    /// What the guest sees in a folder, sorted by name.
    pub fn list(
        &self,
        observer: Option<Observer>,
        folder: &Rc<Dentry>,
    ) -> Result<Vec<Rc<Dentry>>, Errno> {
        let mut names: BTreeSet<_> = folder.children.borrow().keys().cloned().collect();
        if folder.node.volume == Volume::Machine {
            names.extend(machine::names(observer, folder));
        } else if folder.sight.get() > Sight::Passage
            && let Some(path) = self.disk.source(folder)
        {
            names.extend(disk::names_in(&path)?);
        }
        Ok(names
            .iter()
            .filter(|name| !self.is_host_setting(folder, name))
            .filter_map(|name| self.child(observer, folder, name).ok()?)
            .filter(|child| child.sight.get() != Sight::Hidden)
            .collect())
    }

    /// Lets a sandboxed guest have a host file, or a folder and all below it.
    pub fn grant(&self, dentry: &Rc<Dentry>, sight: Sight) {
        let mut pending = vec![dentry.clone()];
        while let Some(dentry) = pending.pop() {
            if dentry.sight.get() < sight {
                dentry.sight.set(sight);
                pending.extend(dentry.children.borrow().values().cloned());
            }
        }
    }

    /// Takes back the right to change a host folder and all below it.
    pub fn make_read_only(&self, folder: &Rc<Dentry>) {
        let mut pending = vec![folder.clone()];
        while let Some(dentry) = pending.pop() {
            if dentry.node.volume.is_host() {
                dentry.sight.set(Sight::ReadOnly);
                pending.extend(dentry.children.borrow().values().cloned());
            }
        }
    }

    /// Checks each of `rights`. The host decides on what the guest found there, and the owner's
    /// bits on all else.
    pub fn permit(&self, dentry: &Rc<Dentry>, rights: u32) -> Result<(), Errno> {
        let node = &dentry.node;
        let is_stored = matches!(node.kind, Kind::Regular(_) | Kind::Folder);
        if rights & WRITE != 0 && is_stored && dentry.sight.get() != Sight::Full {
            return Err(EROFS);
        }
        let origin = node.origin.as_ref().filter(|_| !node.permissions_set.get());
        for bit in (0..3).filter(|bit| rights >> bit & 1 != 0) {
            let ask = |origin: &Origin| {
                let known = &origin.rights[bit];
                let from_host = || Some(host_allows(&self.disk.source(dentry)?, 1 << bit));
                known.set(known.get().or_else(from_host));
                known.get()
            };
            match origin.and_then(ask) {
                Some(answer) => answer?,
                None if node.permissions.get() >> (6 + bit) & 1 == 0 => return Err(EACCES),
                None => {}
            }
        }
        Ok(())
    }

    /// Checks that the guest may change a file's permissions, owner or times.
    pub fn permit_owner(&self, dentry: &Rc<Dentry>) -> Result<(), Errno> {
        if dentry.sight.get() != Sight::Full || self.permit(dentry, WRITE) == Err(EROFS) {
            Err(EROFS)
        } else if dentry.node.foreign {
            Err(EPERM)
        } else {
            Ok(())
        }
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        let mut pending = vec![self.root.clone()];
        while let Some(dentry) = pending.pop() {
            pending.extend(dentry.children.take().into_values());
        }
        self.disk.remove_private_files();
    }
}

fn host_allows(path: &Path, right: u32) -> Result<(), Errno> {
    let right = Access::from_bits_truncate(right);
    Ok(rustix::fs::accessat(CWD, path, right, AtFlags::empty())?)
}

fn host_node(ledger: &Ledger, path: PathBuf, found: &Metadata) -> Result<Node, Errno> {
    let kind = match found.mode() & S_IFMT {
        S_IFREG => Kind::Regular(Content::on_host(found.len())),
        S_IFDIR => Kind::Folder,
        S_IFLNK => Kind::Symlink(std::fs::read_link(&path)?.into_os_string().into_vec()),
        S_IFIFO => Kind::Fifo(RefCell::default()),
        other => Kind::Sealed(other),
    };
    let volume = Volume::Host(found.dev());
    let mut node = Node::new(ledger, volume, kind, found.mode() & PERMISSIONS);
    let user = rustix::process::geteuid();
    node.foreign = !user.is_root() && user.as_raw() != found.uid();
    node.origin = Some(Origin { path, rights: Default::default() });
    if !found.is_dir() {
        node.links.set(found.nlink() as u32);
    }
    // The host's other two times move when a file is read or copied, so they would not repeat.
    for time in [&node.accessed, &node.modified, &node.changed] {
        time.set(Time::Date(found.mtime(), found.mtime_nsec() as u32));
    }
    Ok(node)
}
