//! The page: one HTML file that needs nothing else.

use std::io::{self, Write};

use crate::result::Collection;

pub(crate) fn write(_results: &Collection, _to: &mut dyn Write) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
