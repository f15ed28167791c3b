//! `frugal rewrite`.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::arguments::{JobOptions, examples};
use super::interruption::Interruption;
use super::progress::Progress;
use super::say;
use crate::Error;
use crate::output_file::OutputFile;
use crate::report::printable;
use crate::report::rewriting::rewriting;
use crate::rewriting::Rewritten;

#[derive(Args)]
#[command(after_help = examples(&[
    "rewrite --output cool ./program its arguments",
    "rewrite --output sha256.cool --set heat.partitions=8 sha256",
]))]
pub(super) struct RewriteOptions {
    /// Write the new program here
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Do not compare the two programs instruction by instruction, which is the slowest check
    #[arg(long)]
    no_lock_step: bool,
    #[command(flatten)]
    job: JobOptions,
}

impl RewriteOptions {
    pub fn execute(&self, interruption: &Interruption) -> Result<u8, Error> {
        let (design, file) = (self.job.machine.design()?, OutputFile::check(&self.output)?);
        let mut experiment = interruption.watch(self.job.experiment()?)?;
        let rewritten = Progress::during(&mut experiment, false, |it| {
            Rewritten::new(it, &design, &file, !self.no_lock_step)
        })?;
        file.spare(&self.job.inputs(&experiment, &[], &[]))?;
        for warning in &rewritten.warnings {
            say(&format!("frugal: warning: {}\n", printable(warning)));
        }
        file.write(|to| to.write_all(&rewritten.rewriting.bytes))?;
        make_executable(&self.output).map_err(|error| {
            Error::in_file(&self.output, format!("cannot be made executable: {}", error.kind()))
        })?;
        say(&rewriting(&rewritten));
        Ok(0)
    }
}

/// Whoever may read it may run it. A pipe or a device stays as it is.
fn make_executable(path: &Path) -> std::io::Result<()> {
    let metadata = path.metadata()?;
    let mode = metadata.permissions().mode();
    match metadata.is_file() {
        true => std::fs::set_permissions(path, Permissions::from_mode(mode | (mode & 0o444) >> 2)),
        false => Ok(()),
    }
}
