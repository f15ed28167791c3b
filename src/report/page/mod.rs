//! The page: one HTML file that needs nothing else.
//!
//! Whatever comes from a result is in one block of JSON, and the scripts put it into text nodes
//! only. They draw a page of each table at a time, so the document stays small.

mod code;
mod detail;
mod excerpts;
mod overview;

use std::io::{self, Write};

use sha2::{Digest, Sha256};

use super::printable;
use super::table::shortened;
use crate::result::Collection;

const STYLE: &str = concat!(
    include_str!("assets/layout.css"),
    include_str!("assets/tables.css"),
    include_str!("assets/registers.css")
);
const SCRIPT: &str = concat!(
    "'use strict';\n",
    include_str!("assets/dom.js"),
    include_str!("assets/units.js"),
    include_str!("assets/model.js"),
    include_str!("assets/table.js"),
    include_str!("assets/figure.js"),
    include_str!("assets/charts.js"),
    include_str!("assets/overview.js"),
    include_str!("assets/designs.js"),
    include_str!("assets/changes.js"),
    include_str!("assets/code.js"),
    include_str!("assets/timeline.js"),
    include_str!("assets/registers.js"),
    include_str!("assets/mesh.js"),
    include_str!("assets/findings.js"),
    include_str!("assets/provenance.js"),
    include_str!("assets/main.js"),
);

/// Of a name, a path, a message or a line of source, in characters.
const LONGEST_TEXT: usize = 500;

pub(crate) fn write(results: &Collection, to: &mut dyn Write) -> io::Result<()> {
    // Without a `<`, nothing in the data can end its element or open a comment.
    let data = serde_json::to_string(&overview::Page::of(results))?.replace('<', "\\u003c");
    write!(
        to,
        include_str!("assets/page.html"),
        style_hash = base64(&Sha256::digest(STYLE)),
        script_hash = base64(&Sha256::digest(SCRIPT)),
        style = STYLE,
        data = data,
        script = SCRIPT,
    )
}

fn clipped(text: &str) -> String {
    printable(&shortened(text, LONGEST_TEXT))
}

/// The form in which a Content-Security-Policy takes a hash.
fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let group = |chunk: &[u8]| {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*chunk.get(at).unwrap_or(&0)));
        [0, 1, 2, 3].map(|at| match at <= chunk.len() {
            true => char::from(DIGITS[bits >> (18 - 6 * at) & 63]),
            false => '=',
        })
    };
    bytes.chunks(3).flat_map(group).collect()
}
