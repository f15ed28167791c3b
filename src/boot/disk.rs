//! A disk image. Unless its writes are to be kept, they go to a private file, and it is only read.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use frugal_emu::board::{Disk, SECTOR};

use rustix::fs::{FlockOperation, flock};

use crate::Error;

/// The unit in which the image is copied to the private file.
const BLOCK: u64 = 1 << 16;

pub(super) struct DiskFile {
    image: File,
    size: u64,
    /// The private file, and the blocks that it has.
    overlay: Option<(File, BTreeSet<u64>)>,
}

impl DiskFile {
    pub fn open(path: &Path, keep_writes: bool) -> Result<Self, Error> {
        let refuse = |why: std::io::Error| Error::in_file(path, why);
        let kind = path.metadata().map_err(refuse)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let what = if kind.is_dir() { "folder" } else { "stream" };
            return Err(Error::in_file(path, format!("it is a {what}, not a disk image")));
        }
        let mut image = File::options().read(true).write(keep_writes).open(path).map_err(refuse)?;
        let size = image.seek(SeekFrom::End(0)).map_err(refuse)?;
        let mut magic = [0; 4];
        if image.read_exact_at(&mut magic, 0).is_ok() && magic == *b"QFI\xfb" {
            return Err(Error::in_file(
                path,
                "it is a qcow2 image; `qemu-img convert -O raw` makes a raw one",
            ));
        } else if size == 0 || !size.is_multiple_of(SECTOR) {
            return Err(Error::in_file(
                path,
                format!("its {size} bytes are not a whole number of {SECTOR}-byte sectors"),
            ));
        } else if keep_writes
            && flock(&image, FlockOperation::NonBlockingLockExclusive)
                == Err(rustix::io::Errno::WOULDBLOCK)
        {
            return Err(Error::in_file(path, "another run is writing to it"));
        }
        let private = (!keep_writes).then(tempfile::tempfile).transpose();
        let private = private.map_err(|why| {
            Error::new(format!("cannot keep the disk's writes apart: {why}; set TMPDIR"))
        })?;
        Ok(Self { image, size, overlay: private.map(|file| (file, BTreeSet::new())) })
    }
}

/// The parts of a transfer that each lie in one block: their offsets on the disk, and in it.
fn parts(offset: u64, size: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let end = offset + size as u64;
    (offset / BLOCK..end.div_ceil(BLOCK)).map(move |block| {
        let (start, stop) = (offset.max(block * BLOCK), end.min((block + 1) * BLOCK));
        (start, (start - offset) as usize..(stop - offset) as usize)
    })
}

impl Disk for DiskFile {
    fn sectors(&self) -> u64 {
        self.size / SECTOR
    }

    fn read(&mut self, offset: u64, into: &mut [u8]) -> bool {
        parts(offset, into.len()).all(|(at, part)| {
            let copy = self.overlay.as_ref().filter(|(_, blocks)| blocks.contains(&(at / BLOCK)));
            copy.map_or(&self.image, |(file, _)| file).read_exact_at(&mut into[part], at).is_ok()
        })
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> bool {
        let Some((file, blocks)) = &mut self.overlay else {
            return self.image.write_all_at(bytes, offset).is_ok();
        };
        parts(offset, bytes.len()).all(|(at, part)| {
            let start = at / BLOCK * BLOCK;
            if !blocks.contains(&(at / BLOCK)) {
                let mut old = vec![0; BLOCK.min(self.size - start) as usize];
                if self
                    .image
                    .read_exact_at(&mut old, start)
                    .and_then(|()| file.write_all_at(&old, start))
                    .is_err()
                {
                    return false;
                }
                blocks.insert(at / BLOCK);
            }
            file.write_all_at(&bytes[part], at).is_ok()
        })
    }

    fn flush(&mut self) -> bool {
        self.overlay.is_some() || self.image.sync_data().is_ok()
    }
}
