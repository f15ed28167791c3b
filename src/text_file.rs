//! The one way in for users' text files.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::Error;

/// Far more than any machine, plan, price or source file needs.
const LARGEST_TEXT: u64 = 64 << 20;

/// A text file, as it was read.
#[derive(Clone, Debug)]
pub(crate) struct TextFile {
    pub path: PathBuf,
    pub text: String,
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::read_up_to(path, LARGEST_TEXT)
    }

    /// Takes UTF-8 and UTF-16, with or without a byte-order mark, and any line ends.
    pub fn read_up_to(path: &Path, limit: u64) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| match file.metadata()?.len() {
            size if size > limit => Ok(size),
            _ => file.take(limit + 1).read_to_end(&mut bytes).map(|size| size as u64),
        });
        if read.map_err(|error| Error::in_file(path, error))? > limit {
            return Err(Error::in_file(
                path,
                format!("the file is larger than {} MiB", limit >> 20),
            ));
        }
        let text = decode(bytes).map_err(|why| Error::in_file(path, why))?;
        let text = text.trim_start_matches('\u{feff}');
        let text = if text.contains('\r') {
            text.replace("\r\n", "\n").replace('\r', "\n")
        } else {
            text.to_owned()
        };
        Ok(Self { path: path.to_owned(), text })
    }

    /// An error that names the line at `span`.
    pub fn error_at(&self, span: Option<Range<usize>>, message: impl std::fmt::Display) -> Error {
        match span.and_then(|span| self.text.as_bytes().get(..span.start)) {
            Some(before) => {
                Error::new(format!("{}:{}: {message}", self.path.display(), line_after(before)))
            }
            None => Error::in_file(&self.path, message),
        }
    }

    pub fn toml_error(&self, error: &toml::de::Error) -> Error {
        self.error_at(error.span(), error.message())
    }

    /// Refuses a TOML file, of the `kind` named, whose `format` is not the `known` one.
    pub fn expect_format(&self, kind: &str, known: u32) -> Result<(), Error> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            format: u32,
        }
        match self.parse_toml()? {
            Versioned { format } if format == known => Ok(()),
            Versioned { format } => Err(Error::in_file(
                &self.path,
                format!("the {kind} has format {format}; this version reads {known}"),
            )),
        }
    }

    pub fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|error| self.toml_error(&error))
    }
}

fn line_after(bytes: &[u8]) -> usize {
    1 + bytes.iter().filter(|&&byte| byte == b'\n').count()
}

fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                let line = line_after(&error.as_bytes()[..error.utf8_error().valid_up_to()]);
                format!("line {line} is not UTF-8; save the file as UTF-8")
            });
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
    let whole = |text: &String| odd.is_empty() && !text.contains('\0');
    text.filter(whole).ok_or("neither UTF-8 nor UTF-16; save the file as UTF-8".to_owned())
}
