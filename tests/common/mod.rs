//! Building guests, and running them under `frugal` and its oracles. A missing tool is a failure.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

pub mod steered;

use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use frugal_emu::random::Random;
use serde_json::Value;
use tempfile::TempDir;

/// A way to build a C, C++ or assembly file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// RV64, static glibc.
    Glibc,
    /// RV64, glibc as a shared library.
    GlibcDynamic,
    /// RV32, static musl.
    Musl32,
    /// RV64 and RV32, with no library at all.
    Bare64,
    Bare32,
    /// For the board itself, on picolibc and semihosting.
    Firmware64,
    Firmware32,
    /// This machine, whose Linux then gives the expected output.
    Host,
}

/// Under the older version of the manual, the base set has `fence.i`.
const PICOLIBC: &str = "--specs=picolibc.specs --oslib=semihost --crt0=semihost -mcmodel=medany -misa-spec=2.2 \
    -Wl,--defsym=__flash=0x80000000,--defsym=__flash_size=1M,--defsym=__ram=0x80100000,--defsym=__ram_size=1M";

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

static TOOLS: LazyLock<PathBuf> = LazyLock::new(|| {
    let printed = Run::of(Command::new(repository("scripts/install-tools")).arg("--path"), b"");
    PathBuf::from(printed.succeeded().stdout.trim())
});

/// A program that `scripts/install-tools` puts in its own folder.
pub fn tool(name: &str) -> PathBuf {
    TOOLS.join(name)
}

/// `FRUGAL_SEEDS` makes a search longer.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("FRUGAL_SEEDS").map_or(usual, |seeds| seeds.parse().unwrap())
}

/// `bytes`, with a few of the first `within` damaged.
pub fn mutate(bytes: &[u8], random: &mut Random, within: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..1 + random.draw() % 6 {
        let (at, dice) = (random.draw() as usize % within.min(bytes.len()), random.draw());
        match dice % 4 {
            0 => bytes[at] ^= 1 << ((dice >> 8) % 8),
            1 => bytes[at] = b"\0\xff\x7f\x80-9.\"e"[(dice >> 8) as usize % 9],
            2 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
            _ => bytes[at] = (dice >> 8) as u8,
        }
    }
    bytes
}

/// Checks that two figures differ by no more than rounding.
#[track_caller]
pub fn assert_near(a: f64, b: f64, case: &str) {
    assert!((a - b).abs() <= 1e-9 * a.abs().max(b.abs()), "{a} is not {b}: {case}");
}

/// Builds a file under `tests/programs`.
pub fn build(name: &str, target: Target, flags: &[&str]) -> PathBuf {
    compile(&repository("tests/programs").join(name), target, flags)
}

/// Builds `text` as a file called `name`.
pub fn build_text(name: &str, text: &str, target: Target, flags: &[&str]) -> PathBuf {
    let source = scratch_for(text).join(name);
    place(&source, |draft| std::fs::write(draft, text).unwrap());
    compile(&source, target, flags)
}

fn scratch_for(key: impl Hash) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("guests/{:016x}", hasher.finish()));
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

/// Makes a file once. Tests run in parallel, so it appears whole or not at all.
fn place(path: &Path, make: impl FnOnce(&Path)) {
    if !path.exists() {
        let folder = TempDir::new_in(path.parent().unwrap()).unwrap();
        let draft = folder.path().join(path.file_name().unwrap());
        make(&draft);
        std::fs::rename(draft, path).unwrap();
    }
}

fn compile(source: &Path, target: Target, flags: &[&str]) -> PathBuf {
    let folders =
        [repository("guest"), repository("tests/programs"), source.parent().unwrap().to_owned()];
    let files = folders
        .iter()
        .flat_map(|folder| std::fs::read_dir(folder).unwrap())
        .map(|entry| entry.unwrap().path());
    let mut inputs: Vec<_> =
        files.filter(|path| path == source || path.extension() == Some("h".as_ref())).collect();
    inputs.sort();
    let contents: Vec<_> = inputs.iter().map(|path| std::fs::read(path).unwrap()).collect();
    let program = scratch_for((source, contents, target, flags)).join(source.file_stem().unwrap());
    let compiler = if source.extension() == Some("cpp".as_ref()) { "g++" } else { "gcc" };
    let cross = PathBuf::from(format!("riscv64-linux-gnu-{compiler}"));
    let (tool, options) = match target {
        Target::Glibc => (cross, "-static -pthread"),
        Target::GlibcDynamic => (cross, "-pthread"),
        Target::Musl32 => (TOOLS.join("zig"), "cc -target riscv32-linux-musl"),
        Target::Bare64 => (cross, "-static -nostdlib -fno-pie -no-pie -mno-relax"),
        Target::Bare32 => {
            (cross, "-static -nostdlib -fno-pie -no-pie -mno-relax -march=rv32gc -mabi=ilp32d")
        }
        Target::Firmware64 => ("riscv64-unknown-elf-gcc".into(), "-march=rv64imafdc -mabi=lp64d"),
        Target::Firmware32 => ("riscv64-unknown-elf-gcc".into(), "-march=rv32imafdc -mabi=ilp32d"),
        Target::Host => (compiler.into(), "-pthread"),
    };
    place(&program, |draft| {
        let mut command = Command::new(tool);
        command
            .args(options.split(' '))
            .args(["-O2", "-g", "-o"])
            .args([draft, source])
            .args(flags);
        if matches!(target, Target::Firmware64 | Target::Firmware32) {
            command.args(PICOLIBC.split_whitespace());
        }
        command.args(folders.iter().flat_map(|folder| ["-I".as_ref(), folder.as_os_str()]));
        command.args((!matches!(target, Target::Bare64 | Target::Bare32)).then_some("-lm"));
        Run::of(&mut command, b"").succeeded();
    });
    program
}

/// The address of a symbol in a RISC-V program.
pub fn symbol(program: &Path, name: &str) -> u64 {
    let listing =
        Run::of(Command::new("riscv64-linux-gnu-nm").arg(program), b"").succeeded().stdout;
    let line = listing.lines().find(|line| line.ends_with(&format!(" {name}"))).expect(name);
    u64::from_str_radix(line.split(' ').next().unwrap(), 16).unwrap()
}

/// A command that has ended.
#[derive(Debug)]
pub struct Run {
    /// As a shell gives it.
    pub status: i32,
    pub stdout: String,
    pub stdout_bytes: Vec<u8>,
    pub stderr: String,
}

impl Run {
    /// Runs `command`, with `input` in a pipe.
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let spawned =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| {
            panic!("{command:?}: {error}; scripts/test installs the tools")
        });
        let mut pipe = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || pipe.write_all(input));
            child.wait_with_output().unwrap()
        });
        Self {
            status: output
                .status
                .code()
                .or(output.status.signal().map(|signal| 128 + signal))
                .unwrap(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stdout_bytes: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        self.ended_with(0)
    }

    #[track_caller]
    pub fn ended_with(self, status: i32) -> Self {
        assert_eq!(self.status, status, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    /// Checks that standard error has each of `phrases`.
    #[track_caller]
    pub fn said(self, phrases: &[&str]) -> Self {
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no `{phrase}` in:\n{}", self.stderr);
        }
        self
    }

    /// Checks that `frugal` gave up with status 125 and one line, which has each of `phrases`.
    #[track_caller]
    pub fn refused(self, phrases: &[&str]) {
        let run = self.ended_with(125).said(phrases);
        assert_eq!(run.stderr.lines().count(), 1, "{}", run.stderr);
    }
}

/// An empty working folder, in which commands run.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path());
        command
    }

    /// `frugal`, the words of `options`, then `program` unless that is empty, then the words of
    /// `arguments`.
    pub fn frugal_command(
        &self,
        options: &str,
        program: impl AsRef<OsStr>,
        arguments: &str,
    ) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_frugal"));
        command.args(options.split_whitespace());
        command
            .args(Some(program).filter(|program| !program.as_ref().is_empty()))
            .args(arguments.split_whitespace());
        command
    }

    pub fn frugal(&self, options: &str, program: impl AsRef<OsStr>, arguments: &str) -> Run {
        Run::of(&mut self.frugal_command(options, program, arguments), b"")
    }

    /// `frugal run --quiet`, and the result that it wrote.
    #[track_caller]
    pub fn measure(
        &self,
        options: &str,
        program: impl AsRef<OsStr>,
        arguments: &str,
    ) -> (Run, Measured) {
        std::fs::remove_file(self.path("result.json")).ok();
        let run =
            self.frugal(&format!("run --quiet --json result.json {options}"), program, arguments);
        assert!(self.path("result.json").exists(), "no result: {run:?}");
        (run, Measured(serde_json::from_str(&self.read("result.json")).unwrap()))
    }

    /// `frugal boot --quiet` with `input`, and the result that it wrote.
    #[track_caller]
    pub fn boot(&self, options: &str, kernel: impl AsRef<OsStr>, input: &[u8]) -> (Run, Measured) {
        std::fs::remove_file(self.path("result.json")).ok();
        let options = format!("boot --quiet --json result.json {options} --kernel");
        let run = Run::of(&mut self.frugal_command(&options, kernel, ""), input);
        assert!(self.path("result.json").exists(), "no result: {run:?}");
        (run, Measured(serde_json::from_str(&self.read("result.json")).unwrap()))
    }

    /// The oracle for a program built for `target`: QEMU, or the host itself.
    pub fn oracle(&self, target: Target, program: &Path) -> Command {
        let mut command = self.command(match target {
            Target::Host => program.as_os_str(),
            Target::Musl32 | Target::Bare32 => "qemu-riscv32".as_ref(),
            _ => "qemu-riscv64".as_ref(),
        });
        if target != Target::Host {
            command.args(["-L", "/usr/riscv64-linux-gnu"]).arg(program);
        }
        command
    }
}

/// The result of a run that must succeed.
#[track_caller]
pub fn measure(options: &str, program: impl AsRef<OsStr>, arguments: &str) -> Measured {
    let (run, result) = Folder::new().measure(options, program, arguments);
    run.succeeded();
    result
}

/// A JSON result, or one of its sites.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured(pub Value);

impl Measured {
    pub fn number(&self, key: &str) -> u64 {
        self.0[key].as_u64().expect(key)
    }

    pub fn text(&self, key: &str) -> &str {
        self.0[key].as_str().expect(key)
    }

    /// A site leaves out its zeros; a whole result has every counter, so a wrong name fails.
    #[track_caller]
    pub fn counter(&self, name: &str) -> u64 {
        let zero = self.0.get("format").is_none().then_some(0);
        self.0["counters"][name].as_u64().or(zero).expect(name)
    }

    pub fn energy(&self, part: &str) -> f64 {
        let zero = self.0.get("format").is_none().then_some(0.0);
        self.0["energy_pj"][part].as_f64().or(zero).expect(part)
    }

    pub fn list(&self, key: &str) -> Vec<Self> {
        self.0[key].as_array().expect(key).iter().cloned().map(Self).collect()
    }

    /// The site of the instruction at `address`.
    #[track_caller]
    pub fn site(&self, address: u64) -> Self {
        self.list("sites")
            .into_iter()
            .find(|site| site.number("address") == address)
            .expect("the site ran")
    }
}

/// The lines of a `--trace` file.
pub struct Trace(pub Vec<Measured>);

impl Trace {
    pub fn read(folder: &Folder, name: &str) -> Self {
        let parse = |line| Measured(serde_json::from_str(line).expect(line));
        Self(folder.read(name).lines().map(parse).collect())
    }

    /// Those of one kind.
    pub fn events(&self, kind: &str) -> impl Iterator<Item = &Measured> {
        self.0.iter().filter(move |line| line.text("event") == kind)
    }
}
