//! `frugal boot`

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use frugal_emu::isa::Xlen;

use super::arguments::{MachineOptions, whole_number};
use super::exports::ExportOptions;
use super::interruption::Interruption;
use super::progress::Progress;
use super::suspicions::warn_of_unused;
use super::{say, say_notices};
use crate::boot::Boot;
use crate::experiment::Counting;
use crate::output_file::OutputFile;
use crate::recording::VIOLATION;
use crate::report::comparison::comparison;
use crate::report::summary::summary;
use crate::result::Collection;
use crate::{Design, Error, Experiment, debugger};

#[derive(Args)]
pub(super) struct BootOptions {
    /// An ELF file, a raw image, or example-kernel
    #[arg(long, value_name = "FILE")]
    kernel: PathBuf,
    /// Firmware that runs first, such as OpenSBI's fw_jump.bin; without it there is one core by default
    #[arg(long, value_name = "FILE")]
    bios: Option<PathBuf>,
    /// An initial RAM disk
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// The kernel's command line, which semihosting gives too
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true,
        allow_hyphen_values = true
    )]
    append: String,
    /// The width, if no image is an ELF file [default: 64]
    #[arg(long, value_name = "BITS", value_parser = PossibleValuesParser::new(["32", "64"]).map(|bits| if bits == "32" { Xlen::Rv32 } else { Xlen::Rv64 }))]
    xlen: Option<Xlen>,
    /// Take names from this ELF file too; ADDRESS is where its first segment lies
    #[arg(long, value_name = "FILE[@ADDRESS]", value_parser = placed)]
    symbols: Vec<(PathBuf, Option<u64>)>,
    /// A raw image for the virtio disk; it is left unchanged
    #[arg(long, value_name = "FILE")]
    disk: Option<PathBuf>,
    /// Let the guest's writes change that image
    #[arg(long, requires = "disk", conflicts_with = "compare")]
    keep_writes: bool,
    /// The one folder that semihosting can reach [default: the working folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Turn a mechanism on
    #[arg(long, value_name = "MECHANISM[:VARIANT]")]
    with: Vec<String>,
    /// Boot the baseline and each --with as a design of its own, and print one table
    #[arg(long, requires = "with", conflicts_with_all = ["gdb", "fast"])]
    compare: bool,
    /// The guest drives the mechanisms, though no image says so
    #[arg(long)]
    has_drivers: bool,
    /// Run with no models: count only instructions
    #[arg(long)]
    fast: bool,
    /// Wait for GDB on this port of 127.0.0.1; 0 takes any that is free
    #[arg(long, value_name = "PORT")]
    gdb: Option<u16>,
    /// Count everything, whatever marks the guest passes
    #[arg(long)]
    no_roi: bool,
    /// Stop after this many instructions, with status 124
    #[arg(long, value_name = "N", value_parser = whole_number)]
    max_instructions: Option<u64>,
    /// Write the device tree here before the run
    #[arg(long, value_name = "FILE")]
    dump_dtb: Option<PathBuf>,
    /// Show only warnings, problems and violations
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    machine: MachineOptions,
    #[command(flatten)]
    exports: ExportOptions,
}

/// A file's own name may have an `@` in it too.
fn placed(text: &str) -> Result<(PathBuf, Option<u64>), &'static str> {
    match text.rsplit_once("@0x") {
        Some((file, digits)) => u64::from_str_radix(&digits.replace('_', ""), 16)
            .map(|address| (file.into(), Some(address)))
            .map_err(|_| "expected FILE, or FILE@0x80200000"),
        None => Ok((text.into(), None)),
    }
}

impl BootOptions {
    fn designs(&self) -> Result<Vec<Design>, Error> {
        let mut base = self.machine.design_for(&self.exports)?;
        // Every core starts at the entry point, and most programs for bare metal expect only one.
        if self.bios.is_none() && base.changed_keys().all(|key| key != "cores") {
            base = base.set("cores", "1")?;
        }
        if self.compare {
            let base = base.in_step()?;
            let asked = self.with.iter().map(|text| base.clone().with(text));
            return base.line_up(asked.collect::<Result<_, _>>()?);
        }
        let base = if self.fast { base.set("models", "false")? } else { base };
        Ok(vec![self.with.iter().try_fold(base, |design, text| design.with(text))?])
    }

    fn inputs(&self) -> Vec<PathBuf> {
        let images = [&self.bios, &self.initrd, &self.disk].into_iter().flatten();
        let images = images.chain(self.symbols.iter().map(|(path, _)| path)).chain([&self.kernel]);
        images.cloned().chain(self.machine.inputs()).collect()
    }

    pub fn boot(self, interruption: &Interruption) -> Result<u8, Error> {
        let designs = self.designs()?;
        let exports = self.exports.check()?.spare(&self.inputs(), self.dump_dtb.as_deref())?;
        let mut experiment = interruption.watch(Experiment {
            counting: if self.no_roi { Counting::Everything } else { Counting::Marks },
            max_instructions: self.max_instructions,
            prices: self.machine.prices.clone(),
            debugger: self.gdb.map(debugger::listen).transpose()?.map(Into::into),
            ..Experiment::of(Vec::new())
        })?;
        let boot = Boot {
            kernel: self.kernel,
            bios: self.bios,
            initrd: self.initrd,
            append: self.append,
            xlen: self.xlen,
            symbols: self.symbols,
            disk: self.disk,
            keep_writes: self.keep_writes,
            folder: self.dir,
            has_drivers: self.has_drivers,
        };
        if let Some(path) = &self.dump_dtb {
            let (file, tree) = (OutputFile::check(path)?, boot.device_tree(&designs[0])?);
            file.write(|to| to.write_all(&tree))?;
        }
        warn_of_unused(&experiment, &designs);
        let is_silent = self.quiet || self.gdb.is_some();
        let mut results =
            Progress::during(&mut experiment, is_silent, |it| boot.run(it, &designs))?;
        match &results[..] {
            _ if self.quiet => {}
            [only] => say(&summary(only)),
            _ if experiment.access.interruption().is_some() => {}
            several => say(&comparison(several)),
        }
        say_notices(&results);
        let violated = results.iter().any(|result| !result.violations.is_empty());
        let status = if violated { VIOLATION } else { results[0].status };
        let all = if self.compare {
            Collection::new(results, Vec::new())
        } else {
            Collection::of_run(results.remove(0))
        };
        exports.write(&all).map(|()| status)
    }
}
