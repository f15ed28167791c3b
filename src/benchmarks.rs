//! The built-in benchmarks, and their sources for `annotate`.

use include_dir::{Dir, include_dir};

static GUEST: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest");

/// Each one's name, and what it does.
pub(crate) const BENCHMARKS: &[(&str, &str)] = &[
    ("adpcm", "ADPCM speech coder"),
    ("dct", "DCT image coder"),
    ("fir", "FIR filter"),
    ("matmul", "Matrix multiplication"),
    ("sor", "Successive over-relaxation"),
    ("sha256", "SHA-256"),
    ("fft", "Fourier transform, a thread per core"),
    ("lu", "LU factorisation, a thread per core"),
    ("radix", "Radix sort, a thread per core"),
    ("pipeline", "Four threads joined by queues"),
    ("mixed", "Sort, hash table, filter, LZ matching and a bytecode loop"),
];

/// The ELF file for `fft`, `fft.rv64` or `fft.rv32`, and its full name.
pub(crate) fn find(name: &str) -> Option<(String, &'static [u8])> {
    BENCHMARKS.iter().any(|(known, _)| name.split('.').next() == Some(known)).then(|| elf(name))?
}

/// The same for `example-kernel`.
pub(crate) fn find_kernel(name: &str) -> Option<(String, &'static [u8])> {
    (name.split('.').next() == Some("example-kernel")).then(|| elf(name))?
}

/// Any ELF file that is built in.
pub(crate) fn elf(name: &str) -> Option<(String, &'static [u8])> {
    let full = if name.contains('.') { name.to_owned() } else { format!("{name}.rv64") };
    let bytes = GUEST.get_file(format!("elf/{full}"))?.contents();
    Some((full, bytes))
}

/// A source file, by the path that the benchmarks' line tables give.
pub(crate) fn source(path: &str) -> Option<&'static str> {
    GUEST.get_file(path.strip_prefix("guest/")?)?.contents_utf8()
}
