//! Running firmware or a real kernel on the whole machine, with no kernel model.

mod console;
mod debugging;
mod device_tree;
mod disk;
mod htif;
mod images;
mod naming;
mod runner;
mod semihosting;

use std::path::PathBuf;

use frugal_emu::config::Config;
use frugal_emu::energy::PriceTable;
use frugal_emu::isa::Xlen;
use frugal_emu::settings::Settings;
use frugal_emu::{Machine, board};
use frugal_kernel::Interest;
use frugal_kernel::cost::Work;
use frugal_kernel::gauge::Gauge;
use rayon::prelude::*;

use crate::experiment::Counting;
use crate::mechanisms::Need;
use crate::pricing::{self, Tariff};
use crate::recording::Recording;
use crate::result::{BootRecord, ObjectRecord};
use crate::{Design, Error, Experiment, RunResult, debugger};
use console::Console;
use disk::DiskFile;
use images::Images;
use naming::Namer;
use runner::Runner;
use semihosting::Semihost;

/// What a machine is booted from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Boot {
    pub kernel: PathBuf,
    pub bios: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    pub append: String,
    /// For images that are no ELF files.
    pub xlen: Option<Xlen>,
    /// Each with the address of its first byte, if that is not its own.
    pub symbols: Vec<(PathBuf, Option<u64>)>,
    pub disk: Option<PathBuf>,
    pub keep_writes: bool,
    /// The folder that semihosting reaches.
    pub folder: Option<PathBuf>,
    pub has_drivers: bool,
}

/// A boot whose files have been read.
struct Session<'a> {
    boot: &'a Boot,
    experiment: &'a Experiment,
    images: Images,
    prices: PriceTable,
    /// It has several passes, so none may read standard input or change a file.
    is_comparison: bool,
}

impl Boot {
    /// Boots each of `designs`, in parallel. Only the first is heard. `experiment` has the rest of
    /// what a run needs, and no programs.
    pub fn run(
        &self,
        experiment: &Experiment,
        designs: &[Design],
    ) -> Result<Vec<RunResult>, Error> {
        let session = Session {
            boot: self,
            experiment,
            images: Images::read(self)?,
            prices: pricing::load(experiment.prices.as_deref())?,
            is_comparison: designs.len() > 1,
        };
        designs.iter().try_for_each(|design| session.check(design))?;
        match designs {
            [only] => Ok(vec![session.measure(only, true)?]),
            _ => {
                designs.par_iter().enumerate().map(|(n, it)| session.measure(it, n == 0)).collect()
            }
        }
    }

    /// The device tree that a design's guest would get.
    pub fn device_tree(&self, design: &Design) -> Result<Vec<u8>, Error> {
        let images = Images::read(self)?;
        let config = Config::new(&design.settings()?, images.xlen).map_err(Error::new)?;
        Ok(images.place(&config, &self.append)?.tree)
    }
}

impl Session<'_> {
    fn check(&self, design: &Design) -> Result<(), Error> {
        if design.settings()?.flag("contention") {
            return Err(Error::new(
                "--contention needs the kernel model, which knows what each line holds",
            ));
        } else if design.has_mesh() {
            return Err(Error::new(
                "the mesh needs the kernel model: the board's devices have no place on it",
            ));
        }
        design.in_order().try_for_each(|mechanism| {
            let name = mechanism.name();
            let why = match mechanism.need() {
                Need::KernelModel(why) => format!("needs the kernel model, and no guest can drive it: {why}"),
                Need::Driver if !self.boot.has_drivers && !self.images.drives(name) => "does nothing unless the guest's kernel programs it, and no image has a driver for it; \
                     see FRUGAL_DRIVES in frugal_kernel.h, or give --has-drivers".to_owned(),
                Need::Driver | Need::Nothing => return Ok(()),
            };
            Err(Error::new(format!("`{name}` {why}")))
        })
    }

    fn build(&self, design: &Design, settings: &Settings) -> Result<Machine, Error> {
        let config = Config::new(settings, self.images.xlen).map_err(Error::new)?;
        let layout = self.images.place(&config, &self.boot.append)?;
        let mut machine = Machine::new(&config).map_err(Error::new)?;
        machine.expect_dense_frames();
        // Their zeros are among the keys that every result has.
        machine.register::<Work>();
        design.in_order().try_for_each(|mechanism| mechanism.fit(&mut machine, settings))?;
        let disk =
            self.boot.disk.as_deref().map(|path| DiskFile::open(path, self.boot.keep_writes));
        let disk = disk.transpose()?.map(|disk| Box::new(disk) as Box<dyn board::Disk>);
        layout.load(&mut machine, disk);
        Ok(machine)
    }

    fn measure(&self, design: &Design, is_heard: bool) -> Result<RunResult, Error> {
        let (boot, experiment, settings) = (self.boot, self.experiment, design.settings()?);
        let mut machine = self.build(design, &settings)?;
        let config = machine.config().clone();
        let tariff = Tariff::of(&self.prices, design, &mut machine, &settings)?;
        let interest = match experiment.counting {
            Counting::Everything => Interest::Everything,
            _ => Interest::Marks,
        };
        let gauge = Gauge::new(&mut machine, &settings, interest);
        let console = Console::new(&experiment.access, is_heard, !self.is_comparison);
        let semihost = Semihost::new(boot, &self.images.kernel.name, !self.is_comparison)?;
        let htif = htif::Htif::new(&self.images, &mut machine);
        let namer = Namer::new(&self.images);
        let most = experiment.max_instructions.unwrap_or(u64::MAX);
        let mut runner = Runner::new(machine, gauge, (console, semihost, htif), &namer, most);
        let outcome = match &experiment.debugger {
            Some(listener) => debugger::serve(listener, &mut runner, &experiment.access, &tariff)?,
            None => debugger::Guest::run_on(&mut runner, None)?,
        };
        runner.machine.sites().rename(|location, bits| namer.rename(location, bits));
        let recording = Recording {
            experiment: &Experiment {
                programs: vec![crate::Program::new("")],
                ..experiment.clone()
            },
            programs: std::slice::from_ref(&self.images.kernel),
            terminals: [runner.console.has_terminal(), false, false],
            design,
            settings: &settings,
            config: &config,
            plan: None,
            modes: &namer.modes(),
            tariff: &tariff,
            outcome: &outcome,
        };
        let mut result = recording.result(&mut runner.machine);
        let record = |image: &frugal_kernel::image::Image| ObjectRecord {
            name: image.name.clone(),
            sha256: image.sha256.clone(),
        };
        result.objects = self.images.named.iter().map(|it| record(&it.image)).collect();
        let disk = boot.disk.as_deref().and_then(|path| path.file_name());
        let disk = disk.map(|name| {
            (
                "disk".into(),
                ObjectRecord { name: name.display().to_string(), sha256: String::new() },
            )
        });
        let files =
            self.images.given().map(|(role, image)| (role.into(), record(image))).chain(disk);
        result.boot = Some(BootRecord { files: files.collect(), append: boot.append.clone() });
        Ok(result)
    }
}
