//! The folder of finished points.
//!
//! Each is an ordinary result file, named by its key. It appears whole or not at all, and is right for
//! the files that it lists, so sweeps can share a store with no lock.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use frugal_kernel::files::Sightings;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::output_file::OutputFile;
use crate::{Error, RunResult};

pub(crate) struct Store(PathBuf);

/// The first member after the checksum: the [`Stamps`] of what the guest came upon.
const FILES: &str = "\"files\":";
/// The nodes of a cluster each have their own.
const SYSTEM_FOLDERS: [&str; 4] = ["/etc", "/lib", "/opt/riscv", "/usr"];

/// By path, a file's size and time, or nothing for one that was not there.
type Stamps = BTreeMap<String, Option<(u64, i64, i64)>>;

fn stamp(found: Option<&Metadata>) -> Option<(u64, i64, i64)> {
    found.map(|it| (it.size(), it.mtime(), it.mtime_nsec()))
}

fn are_unchanged(members: &[u8]) -> bool {
    let read = |text| Stamps::deserialize(&mut serde_json::Deserializer::from_slice(text)).ok();
    members.strip_prefix(FILES.as_bytes()).and_then(read).is_some_and(|stamps| {
        stamps
            .iter()
            .all(|(path, then)| stamp(std::fs::symlink_metadata(path).ok().as_ref()) == *then)
    })
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// How a file begins whose other `members` are these. A damaged digit is still JSON, so only a
/// checksum can tell.
fn opening(key: &str, members: &[u8]) -> String {
    let sum = Sha256::new().chain_update(key).chain_update(members).finalize();
    format!("{{\"checksum\":\"{}\",", hex(&sum))
}

impl Store {
    /// One that may not exist yet, and is only to be read.
    pub fn at(folder: &Path) -> Result<Self, Error> {
        let absolute = folder.canonicalize().or_else(|_| std::path::absolute(folder));
        absolute.map(Self).map_err(|error| Error::in_file(folder, error))
    }

    /// Makes the folder, and checks that it can be written.
    pub fn create(&mut self) -> Result<(), Error> {
        let made = std::fs::create_dir_all(&self.0).and_then(|()| tempfile::tempfile_in(&self.0));
        self.0 = made.and_then(|_| self.0.canonicalize()).map_err(|error| {
            let why =
                if self.0.is_file() { "it is a file".into() } else { error.kind().to_string() };
            Error::in_file(&self.0, format!("cannot be written: {why}; name another --store"))
        })?;
        Ok(())
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    pub fn path(&self, key: &str) -> PathBuf {
        self.0.join(format!("{key}.json"))
    }

    fn sound_bytes(&self, key: &str) -> Option<Vec<u8>> {
        let bytes = std::fs::read(Some(self.path(key)).filter(|path| path.is_file())?).ok()?;
        let (found, members) = bytes.split_at_checked(opening(key, b"").len())?;
        (found == opening(key, members).as_bytes() && are_unchanged(members)).then_some(bytes)
    }

    /// A point that is damaged, or whose guest would now find other files, is as good as missing.
    pub fn has(&self, key: &str) -> bool {
        self.sound_bytes(key).is_some()
    }

    pub(super) fn load(&self, key: &str) -> Result<RunResult, Error> {
        let refusal = |why: String| Error::in_file(&self.path(key), why);
        let bytes = self.sound_bytes(key);
        let bytes = bytes.ok_or_else(|| {
            refusal(
                "the stored point is gone or damaged, or a file that its guest read has changed"
                    .into(),
            )
        })?;
        serde_json::from_slice(&bytes).map_err(|error| refusal(error.to_string()))
    }

    pub(super) fn save(
        &self,
        key: &str,
        result: &RunResult,
        seen: &Sightings,
    ) -> Result<(), Error> {
        // A program is known by its bytes, so that building it again changes nothing.
        let is_program = |path: &Path| result.programs.iter().any(|it| path.ends_with(&it.name));
        let is_system = |path: &Path| SYSTEM_FOLDERS.iter().any(|it| path.starts_with(it));
        let own = seen.iter().filter(|(path, _)| !is_program(path) && !is_system(path));
        let stamps: Stamps = own
            .filter_map(|(path, it)| Some((path.to_str()?.to_owned(), stamp(it.as_ref()))))
            .collect();
        let text = serde_json::to_string(result).map_err(Error::new)?;
        let members = format!("{FILES}{},{}\n", serde_json::json!(stamps), &text[1..]);
        let members = members.as_bytes();
        OutputFile::check(&self.path(key))?.write(|to| {
            to.write_all(opening(key, members).as_bytes())?;
            to.write_all(members)
        })
    }
}
