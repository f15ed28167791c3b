//! What the user gives a job, and how its passes share it.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::IsTerminal;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};

use super::disk::explain;
use super::input::SharedInput;
use crate::errno::Errno;

/// Where the run's standard input comes from.
#[derive(Clone, Debug, Default)]
pub enum Input {
    /// The host's standard input.
    #[default]
    Inherit,
    /// These bytes, and then the end.
    Bytes(Vec<u8>),
}

/// Where the visible pass's standard output or error goes.
#[derive(Clone, Debug, Default)]
pub enum Output {
    /// To the host's own.
    #[default]
    Inherit,
    /// Nowhere.
    Discard,
    /// To the end of this buffer.
    Capture(Arc<Mutex<Vec<u8>>>),
}

/// One who shows how far a job has come, on the terminal that the guest may also use.
pub trait Onlooker: std::fmt::Debug + Send + Sync {
    /// Some pass has run so many more instructions.
    fn progress(&self, instructions: u64);
    /// The guest is about to use a standard stream.
    fn make_way(&self);
    /// It has done so, and has written this.
    fn resume(&self, written: &[u8]);
}

/// Paths, each with what was there when it was first looked at.
pub type Sightings = BTreeMap<PathBuf, Option<Metadata>>;

/// What a guest may reach on the host.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Standard input.
    pub input: Input,
    /// Standard output.
    pub output: Output,
    /// Standard error.
    pub error: Output,
    /// The folder under which absolute paths are tried first.
    pub sysroot: Option<PathBuf>,
    /// `Some` confines the guest to the sysroot (read-only) and these folders.
    pub sandbox: Option<Vec<PathBuf>>,
    /// Storing a signal's number here ends every pass early, and in good order.
    pub interrupt: Arc<AtomicUsize>,
    /// Gets the host files that the passes come upon, and the names that they seek in vain.
    pub sightings: Option<Arc<Mutex<Sightings>>>,
    /// Hears how far the passes have come.
    pub onlooker: Option<Arc<dyn Onlooker>>,
}

impl Access {
    /// The signal that has interrupted the job, if one has.
    pub fn interruption(&self) -> Option<u8> {
        Some(self.interrupt.load(Ordering::Relaxed) as u8).filter(|&signal| signal != 0)
    }
}

/// Host files in place of a program's standard streams.
#[derive(Clone, Debug, Default)]
pub struct Streams {
    /// Read from its start.
    pub input: Option<PathBuf>,
    /// Created or emptied.
    pub output: Option<PathBuf>,
    /// Created or emptied; it may be the same file as the output.
    pub error: Option<PathBuf>,
}

pub(super) struct Common {
    pub access: Access,
    pub input: SharedInput,
    pub terminals: [bool; 3],
    /// The terminal's rows and columns, asked once so that all passes agree.
    pub window: [u16; 2],
    /// The files behind standard output and error, before the visible pass wrote to them.
    outputs: Vec<Metadata>,
    /// Why the passes can no longer be kept alike.
    pub failure: OnceLock<String>,
    extra_passes: Mutex<usize>,
    pass_ended: Condvar,
}

/// What the passes of one job share: the recorded standard input, and the gate that keeps the
/// visible pass from changing files that an extra pass may still read.
#[derive(Clone)]
pub struct World(pub(super) Arc<Common>);

/// A pass that panicked must not take the others with it.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for World {
    fn default() -> Self {
        Self::new(Access::default())
    }
}

impl World {
    /// A world in which no pass has run.
    pub fn new(access: Access) -> Self {
        use rustix::stdio::{stderr, stdin, stdout};
        let terminals = [
            matches!(access.input, Input::Inherit) && stdin().is_terminal(),
            matches!(access.output, Output::Inherit) && stdout().is_terminal(),
            matches!(access.error, Output::Inherit) && stderr().is_terminal(),
        ];
        let window = [stdin(), stdout(), stderr()]
            .into_iter()
            .find_map(|stream| rustix::termios::tcgetwinsize(stream).ok())
            .map_or([24, 80], |size| [size.ws_row, size.ws_col]);
        let outputs = [stdout(), stderr()]
            .into_iter()
            .filter_map(|stream| File::from(stream.try_clone_to_owned().ok()?).metadata().ok())
            .filter(Metadata::is_file)
            .collect();
        Self(Arc::new(Common {
            outputs,
            failure: OnceLock::new(),
            access,
            input: SharedInput::default(),
            terminals,
            window,
            extra_passes: Mutex::new(0),
            pass_ended: Condvar::new(),
        }))
    }

    /// For a pass that leaves no trace. Make it before the visible pass starts, and never hold it
    /// on the thread that runs that pass, which waits for it to be dropped.
    pub fn extra_pass(&self) -> Host {
        *lock(&self.0.extra_passes) += 1;
        self.0.input.start_recording();
        Host { world: self.clone(), visible: false }
    }

    /// For the one pass whose output and file writes reach the host.
    pub fn visible_pass(&self) -> Host {
        Host { world: self.clone(), visible: true }
    }

    /// Whether the guest is told that standard input, output and error are terminals.
    pub fn terminals(&self) -> [bool; 3] {
        self.0.terminals
    }

    pub(super) fn note_sighting(&self, path: &Path, found: Option<&Metadata>) {
        if let Some(all) =
            self.0.access.sightings.as_ref().filter(|_| found.is_none_or(Metadata::is_file))
        {
            lock(all).entry(path.to_owned()).or_insert_with(|| found.cloned());
        }
    }

    /// A host file's status as it was when the job began. The gate does not hold output back.
    pub(super) fn at_start(&self, now: Metadata) -> Metadata {
        let same = |old: &&Metadata| (old.dev(), old.ino()) == (now.dev(), now.ino());
        self.0.outputs.iter().find(same).cloned().unwrap_or(now)
    }

    /// Ends the job: a guest that was given this error would differ from those of other passes.
    pub(super) fn fail_in_tmpdir(&self, error: impl Into<Errno>) -> Errno {
        let (errno, folder) = (error.into(), std::env::temp_dir());
        self.0.failure.get_or_init(|| {
            let (folder, why) = (folder.display(), explain(errno));
            format!(
                "cannot keep a private copy in {folder}: {why}; set TMPDIR to a folder with room"
            )
        });
        errno
    }

    /// The gate.
    pub(super) fn wait_for_extra_passes(&self) {
        let running = lock(&self.0.extra_passes);
        drop(self.0.pass_ended.wait_while(running, |count| *count > 0));
    }
}

/// One pass's way to the host.
pub struct Host {
    pub(super) world: World,
    pub(super) visible: bool,
}

impl Drop for Host {
    fn drop(&mut self) {
        if !self.visible {
            *lock(&self.world.0.extra_passes) -= 1;
            self.world.0.pass_ended.notify_all();
        }
    }
}
