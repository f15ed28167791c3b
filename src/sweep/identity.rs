//! What decides a point's result, as one hash.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use frugal_emu::energy::PriceTable;
use frugal_kernel::Source;
use sha2::{Digest, Sha256};

use super::grid::{Grid, Group};
use super::store::{Store, hex};
use crate::experiment::USUAL_SYSROOTS;
use crate::{Design, Error};

const KEY_BYTES: usize = 12;
/// A folder is looked over again after each point.
const MOST_FILES: usize = 100_000;
/// All that a guest is expected to want of the sysroot `/`.
const HOST_LIBRARIES: &str = "/usr/lib/riscv64-linux-gnu";

/// A point that can be run.
#[derive(Clone)]
pub(crate) struct Job<'a> {
    /// Its group's place in the grid, and its own in the group.
    pub(super) index: (usize, usize),
    pub(super) group: &'a Group,
    pub(super) design: &'a Design,
    /// Points with the same key have the same result.
    pub key: String,
    inputs: Arc<[Arc<Input>]>,
}

impl Job<'_> {
    /// A result of other files than those that were hashed must not be stored under this key.
    pub(super) fn check_inputs(&self, store: &Store) -> Result<(), Error> {
        let changed = |it: &&Arc<Input>| stamp(&it.path, store).ok().as_ref() != Some(&it.stamp);
        self.inputs.iter().find(changed).map_or(Ok(()), |input| {
            Err(Error::in_file(&input.path, "it changed while the sweep ran"))
        })
    }
}

/// A file or a folder, as it was when the sweep began.
struct Input {
    path: PathBuf,
    stamp: String,
    /// A file's bytes, hashed; a folder's stamp.
    content: String,
    modified: (i64, i64),
}

fn hash(thing: impl Debug) -> String {
    hex(&Sha256::digest(format!("{thing:?}")))
}

fn hash_file(path: &Path) -> io::Result<String> {
    let (mut file, mut hash) =
        (BufReader::with_capacity(1 << 18, File::open(path)?), Sha256::new());
    while let piece @ [_, ..] = file.fill_buf()? {
        let size = piece.len();
        hash.update(piece);
        file.consume(size);
    }
    Ok(hex(&hash.finalize()))
}

/// Changes when a file is written, or any file in a folder, and needs none to be read.
fn stamp(path: &Path, store: &Store) -> io::Result<String> {
    let outline = |it: &Metadata| (it.len(), it.mode(), it.mtime(), it.mtime_nsec());
    let found = fs::metadata(path)?;
    if found.is_file() {
        return Ok(hash((outline(&found), found.ino())));
    } else if !found.is_dir() {
        return Err(io::Error::other("it is neither a regular file nor a folder"));
    }
    let (mut files, mut folders) = (BTreeMap::new(), vec![path.canonicalize()?]);
    while let Some(folder) = folders.pop() {
        // What cannot be listed here cannot be listed by a guest.
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let path = entry.path();
            if path == store.folder() {
                continue;
            } else if entry.file_type()?.is_dir() {
                folders.push(path.clone());
            }
            let file = fs::metadata(&path).ok().filter(Metadata::is_file);
            files.insert(path.clone(), (file.as_ref().map(outline), fs::read_link(path).ok()));
            if files.len() > MOST_FILES {
                let why = format!("it has over {MOST_FILES} files, too many to watch for changes");
                return Err(io::Error::other(why));
            }
        }
    }
    Ok(hash(files))
}

/// Makes jobs of points, and reads each file only once.
pub(crate) struct Identifier<'a> {
    grid: &'a Grid,
    store: &'a Store,
    /// This build of `frugal`, and the guests' working folder.
    surroundings: String,
    inputs: BTreeMap<PathBuf, Result<Arc<Input>, Error>>,
}

impl<'a> Identifier<'a> {
    pub fn new(grid: &'a Grid, store: &'a Store) -> Result<Self, Error> {
        // Those who work on a mechanism do not change the version with each build.
        let own = Path::new("/proc/self/exe");
        let build = hash_file(own).map_err(|error| Error::in_file(own, error))?;
        let surroundings = hash((build, std::env::current_dir().ok()));
        Ok(Self { grid, store, surroundings, inputs: BTreeMap::new() })
    }

    /// For each group, for each of its designs, the job or why there can be none.
    pub fn all(mut self) -> Vec<Vec<Result<Job<'a>, Error>>> {
        (0..self.grid.groups.len()).map(|group| self.jobs(group)).collect()
    }

    pub(super) fn jobs(&mut self, number: usize) -> Vec<Result<Job<'a>, Error>> {
        let Some(group) = self.grid.groups.get(number) else {
            return Vec::new();
        };
        let shared = self.describe(group).map(|(text, inputs)| (text, Arc::<[_]>::from(inputs)));
        let job = |(index, (name, design)): (usize, &'a (String, Result<Design, Error>))| {
            let design = design.as_ref().map_err(Error::clone)?;
            let (shared, inputs) = shared.clone()?;
            // A profile is taken on the baseline, with the settings that a mechanism replaces.
            let profiled = design.takes_plan().then(|| settings(&design.baseline())).transpose()?;
            let mechanisms: Vec<_> = design.mechanisms.iter().map(ToString::to_string).collect();
            let policy = design.policy.as_ref().map(|it| (&it.name, &it.source));
            let mut key = hash((shared, name, mechanisms, policy, settings(design)?, profiled));
            key.truncate(2 * KEY_BYTES);
            Ok(Job { index: (number, index), group, design, key, inputs })
        };
        group.designs.iter().enumerate().map(job).collect()
    }

    /// The hash of all but the design, and the files that went into it.
    fn describe(&mut self, group: &Group) -> Result<(String, Vec<Arc<Input>>), Error> {
        let (guest, experiment) = (&group.guest, &group.experiment);
        let sysroot = experiment.access.sysroot.as_deref();
        if let Some(folder) = sysroot.filter(|folder| !folder.is_dir()) {
            return Err(Error::in_file(folder, "the sysroot is not a folder"));
        }
        let is_file = |name: &&PathBuf| PriceTable::names().all(|it| *name != Path::new(it));
        let prices = experiment.prices.iter().filter(is_file);
        let mut loaded: Vec<_> =
            prices.chain(&experiment.plan).chain(&guest.stdin).cloned().collect();
        // The guest sees the modification times of what it opens for itself.
        let mut opened = guest.inputs.clone();
        for program in &experiment.programs {
            let program = program.for_kernel(sysroot)?;
            if let Source::File(path) = program.source {
                loaded.push(path);
                opened.extend(libraries(sysroot));
            }
            opened.extend(program.streams.input);
            let words = program.arguments.iter().chain(&program.environment);
            opened.extend(words.flat_map(|word| paths_in(word)));
        }
        let mut inputs = Vec::new();
        let mut contents = Vec::new();
        for (number, path) in loaded.iter().chain(&opened).enumerate() {
            let input = self.input(path)?;
            let modified = (number >= loaded.len()).then_some(input.modified);
            contents.push((path, input.content.clone(), modified));
            inputs.push(input);
        }
        let run = (&experiment.programs, &experiment.counting, experiment.max_instructions);
        let given = (sysroot, &experiment.prices, &experiment.plan, &guest.stdin, guest.status);
        Ok((hash((&self.surroundings, run, given, contents)), inputs))
    }

    fn input(&mut self, path: &Path) -> Result<Arc<Input>, Error> {
        let look = || {
            let (stamp, found) = (stamp(path, self.store)?, fs::metadata(path)?);
            let (content, modified) = match found.is_file() {
                true => (hash_file(path)?, (found.mtime(), found.mtime_nsec())),
                false => (stamp.clone(), (0, 0)),
            };
            Ok(Arc::new(Input { path: path.to_owned(), stamp, content, modified }))
        };
        let look = || look().map_err(|error: io::Error| Error::in_file(path, error));
        self.inputs.entry(path.to_owned()).or_insert_with(look).clone()
    }
}

/// Those that the design reads, so that a baseline is run once however a mechanism's settings vary.
fn settings(design: &Design) -> Result<String, Error> {
    let all = design.settings()?;
    Ok(hash(all.values().filter(|(key, _)| design.uses(key)).collect::<Vec<_>>()))
}

/// The folder from which a program gets its loader and libraries.
fn libraries(sysroot: Option<&Path>) -> Option<PathBuf> {
    let is_host = |folder: &Path| folder.canonicalize().is_ok_and(|it| it == Path::new("/"));
    match sysroot {
        Some(folder) if is_host(folder) => {
            Some(HOST_LIBRARIES.into()).filter(|it: &PathBuf| it.is_dir())
        }
        Some(folder) => Some(folder.to_owned()),
        None => USUAL_SYSROOTS.map(PathBuf::from).into_iter().find(|folder| folder.is_dir()),
    }
}

/// What an argument names, whole or after its `=`. An absolute folder is more often a place for
/// output or a search path than an input, and the host's kernel files are not the guest's.
fn paths_in(word: &[u8]) -> impl Iterator<Item = PathBuf> {
    let value = word.iter().position(|&byte| byte == b'=').map(|at| &word[at + 1..]);
    let paths = [word].into_iter().chain(value).map(|it| PathBuf::from(OsStr::from_bytes(it)));
    paths.filter(|path| {
        let is_modelled = ["/proc", "/sys", "/dev"].iter().any(|folder| path.starts_with(folder));
        !is_modelled && (path.is_file() || path.is_dir() && path.is_relative())
    })
}
