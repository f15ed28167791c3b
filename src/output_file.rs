//! The one way out for users' files: checked before a run, and replaced only whole.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

use crate::Error;

/// A file that can be written.
pub(crate) struct OutputFile {
    /// As the user gave it.
    name: PathBuf,
    target: PathBuf,
}

/// One that is being written. If it is dropped, the old one stays.
pub(crate) struct Draft<'a> {
    output: &'a OutputFile,
    temporary: Option<TempPath>,
}

/// Where a file is or would be, past any links.
fn resolved(path: &Path) -> PathBuf {
    links(path).last().unwrap_or(path.to_owned())
}

/// `path` in its real folder, and then each place that it links to, even if nothing is there.
fn links(path: &Path) -> impl Iterator<Item = PathBuf> {
    const MOST_LINKS: usize = 40;
    let beside = |path: &Path| Some(folder_of(path).canonicalize().ok()?.join(path.file_name()?));
    let next = move |link: &PathBuf| beside(&folder_of(link).join(link.read_link().ok()?));
    std::iter::successors(beside(path), next).take(MOST_LINKS)
}

/// The open file that `/dev/stdout` and its like stand for. Opening it again would empty it.
fn descriptor(path: &Path) -> Option<i32> {
    let own = Path::new("/proc/self/fd").canonicalize().ok()?;
    let number = |link: PathBuf| link.strip_prefix(&own).ok()?.to_str()?.parse().ok();
    links(path).find_map(number)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl OutputFile {
    pub fn check(path: &Path) -> Result<Self, Error> {
        let output = Self { name: path.to_owned(), target: resolved(path) };
        if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(Error::in_file(path, "cannot be written: it is a folder"));
        } else if !output.is_stream() {
            output.temporary().map_err(|error| output.refusal(&error))?;
        }
        Ok(output)
    }

    /// Whether it would take the place of the file at `path`.
    pub fn replaces(&self, path: &Path) -> bool {
        !self.is_stream() && self.target == resolved(path)
    }

    /// A pipe or a device cannot be replaced, only written.
    fn is_stream(&self) -> bool {
        descriptor(&self.name).is_some() || self.name.metadata().is_ok_and(|it| !it.is_file())
    }

    fn open_stream(&self) -> io::Result<File> {
        match descriptor(&self.name) {
            Some(1) => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            Some(2) => io::stderr().as_fd().try_clone_to_owned().map(File::from),
            _ => File::options().append(true).open(&self.name),
        }
    }

    /// Refuses to take the place of a file that the command reads.
    pub fn spare(&self, inputs: &[PathBuf]) -> Result<(), Error> {
        match inputs.iter().any(|input| input.exists() && self.replaces(input)) {
            true => Err(Error::in_file(
                &self.name,
                "this input would be lost; give the output another name",
            )),
            false => Ok(()),
        }
    }

    /// It has the old file's permissions, or those that any other new file gets.
    fn temporary(&self) -> io::Result<NamedTempFile> {
        let old = match File::options().write(true).open(&self.target) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            old => Some(old?.metadata()?.permissions()),
        };
        let mut builder = tempfile::Builder::new();
        let new = builder
            .prefix(".frugal")
            .make_in(folder_of(&self.target), |path| File::create_new(path))?;
        // Some file systems have no permissions to set.
        old.and_then(|permissions| new.as_file().set_permissions(permissions).ok());
        Ok(new)
    }

    fn refusal(&self, error: &io::Error) -> Error {
        Error::in_file(&self.name, format!("cannot be written: {}", error.kind()))
    }

    pub fn begin(&self) -> Result<(File, Draft<'_>), Error> {
        let opened = match self.is_stream() {
            true => self.open_stream().map(|file| (file, None)),
            false => self
                .temporary()
                .map(NamedTempFile::into_parts)
                .map(|(file, path)| (file, Some(path))),
        };
        let (file, temporary) = opened.map_err(|error| self.refusal(&error))?;
        Ok((file, Draft { output: self, temporary }))
    }

    /// A reader that has seen enough is not an error.
    pub fn write(&self, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Error> {
        let (file, draft) = self.begin()?;
        let mut writer = BufWriter::new(file);
        match fill(&mut writer).and_then(|()| writer.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(self.refusal(&error)),
            _ => draft.keep(),
        }
    }
}

impl Draft<'_> {
    pub fn keep(self) -> Result<(), Error> {
        let kept = self.temporary.map_or(Ok(()), |path| path.persist(&self.output.target));
        kept.map_err(|failure| self.output.refusal(&failure.error))
    }
}
