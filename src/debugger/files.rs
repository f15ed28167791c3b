//! The debugger may fetch the ELF files that the program has mapped, and no others. They come from
//! memory, so that it needs no path to a built-in benchmark and no sysroot.

use std::sync::Arc;

use frugal_kernel::image::Image;
use gdbstub::common::Pid;
use gdbstub::target::TargetResult;
use gdbstub::target::ext::exec_file::ExecFile;
use gdbstub::target::ext::host_io::*;

use super::target::{Debuggee, part_of};

impl Debuggee<'_> {
    /// A descriptor is the file's number in the run.
    fn opened(&self, descriptor: u32) -> HostIoResult<Arc<Image>, Self> {
        let image = self.guest.objects().into_iter().nth(descriptor as usize).flatten();
        image.ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}

impl ExecFile for Debuggee<'_> {
    fn get_exec_file(
        &self,
        _: Option<Pid>,
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let path = self.guest.files().first().map(|program| format!("/{}", program.name));
        Ok(part_of(path.unwrap_or_default().as_bytes(), offset, length, into))
    }
}

impl HostIo for Debuggee<'_> {
    fn support_open(&mut self) -> Option<HostIoOpenOps<'_, Self>> {
        Some(self)
    }

    fn support_close(&mut self) -> Option<HostIoCloseOps<'_, Self>> {
        Some(self)
    }

    fn support_pread(&mut self) -> Option<HostIoPreadOps<'_, Self>> {
        Some(self)
    }

    fn support_fstat(&mut self) -> Option<HostIoFstatOps<'_, Self>> {
        Some(self)
    }
}

impl HostIoOpen for Debuggee<'_> {
    /// The loader knows a library by the name of a link, which begins the name of the file.
    fn open(
        &mut self,
        path: &[u8],
        _: HostIoOpenFlags,
        _: HostIoOpenMode,
    ) -> HostIoResult<u32, Self> {
        let (path, mapped) = (String::from_utf8_lossy(path), self.guest.files());
        let name = path.rsplit('/').next().unwrap_or_default();
        let linked = || mapped.iter().find(|it| name.contains(".so") && it.name.starts_with(name));
        let image = mapped.iter().find(|image| image.name == name).or_else(linked);
        let is_it = |other: &Option<Arc<Image>>| {
            other.as_ref().zip(image).is_some_and(|(a, b)| a.sha256 == b.sha256)
        };
        let number = self.guest.objects().iter().position(is_it);
        number.map(|number| number as u32).ok_or(HostIoError::Errno(HostIoErrno::ENOENT))
    }
}

impl HostIoClose for Debuggee<'_> {
    fn close(&mut self, descriptor: u32) -> HostIoResult<(), Self> {
        self.opened(descriptor).map(drop)
    }
}

impl HostIoPread for Debuggee<'_> {
    fn pread(
        &mut self,
        descriptor: u32,
        length: usize,
        offset: u64,
        into: &mut [u8],
    ) -> HostIoResult<usize, Self> {
        Ok(part_of(&self.opened(descriptor)?.bytes, offset, length, into))
    }
}

impl HostIoFstat for Debuggee<'_> {
    fn fstat(&mut self, descriptor: u32) -> HostIoResult<HostIoStat, Self> {
        let size = self.opened(descriptor)?.bytes.len() as u64;
        Ok(HostIoStat {
            st_dev: 1,
            st_ino: descriptor + 1,
            st_mode: HostIoOpenMode::S_IFREG | HostIoOpenMode::S_IRUSR,
            st_nlink: 1,
            st_uid: 0,
            st_gid: 0,
            st_rdev: 0,
            st_size: size,
            st_blksize: 512,
            st_blocks: size.div_ceil(512),
            st_atime: 0,
            st_mtime: 0,
            st_ctime: 0,
        })
    }
}
