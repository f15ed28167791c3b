//! The folder of finished points.
//!
//! Each is an ordinary result file, named by its key. It appears whole or not at all, and any two
//! writers of one key write the same result, so sweeps can share a store with no lock.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::output_file::OutputFile;
use crate::{Error, RunResult};

pub(crate) struct Store(PathBuf);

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
        (found == opening(key, members).as_bytes()).then_some(bytes)
    }

    /// A point that is damaged is as good as missing.
    pub fn has(&self, key: &str) -> bool {
        self.sound_bytes(key).is_some()
    }

    pub(super) fn load(&self, key: &str) -> Result<RunResult, Error> {
        let refusal = |why: String| Error::in_file(&self.path(key), why);
        let bytes = self.sound_bytes(key);
        let bytes = bytes.ok_or_else(|| refusal("the stored point is gone or damaged".into()))?;
        serde_json::from_slice(&bytes).map_err(|error| refusal(error.to_string()))
    }

    pub(super) fn save(&self, key: &str, result: &RunResult) -> Result<(), Error> {
        let mut text = serde_json::to_vec(result).map_err(Error::new)?;
        text.push(b'\n');
        let members = &text[1..];
        OutputFile::check(&self.path(key))?.write(|to| {
            to.write_all(opening(key, members).as_bytes())?;
            to.write_all(members)
        })
    }
}
