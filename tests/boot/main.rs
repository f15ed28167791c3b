//! `frugal boot`: the whole machine, with no kernel model.

#[path = "../common/mod.rs"]
mod common;
mod firmware;
mod linux;
mod mechanisms;
mod refusals;

use std::path::{Path, PathBuf};

use common::{Folder, Run, Target, build, build_text};

const WIDTHS: [Target; 2] = [Target::Firmware64, Target::Firmware32];

fn firmware(name: &str, target: Target) -> PathBuf {
    build(&format!("boot/{name}.c"), target, &[])
}

/// Assembly that begins at the start of RAM.
fn assemble(text: &str, target: Target) -> PathBuf {
    let source = format!(".globl _start\n_start:\n{text}\n");
    build_text(
        "start.s",
        &source,
        target,
        &["-Wl,-Ttext=0x80000000,-N,--build-id=none,--no-warn-rwx-segments"],
    )
}

/// QEMU's `virt` board, with the serial port on its streams. The program's semihosting output is
/// in the file `console`.
fn qemu(folder: &Folder, is_wide: bool, options: &str, kernel: &Path, input: &[u8]) -> Run {
    let bits = if is_wide { 64 } else { 32 };
    let line = format!(
        "60 qemu-system-riscv{bits} -M virt -cpu rv{bits},h=false -display none -serial stdio -monitor none -bios none \
         -chardev file,id=c,path=console -semihosting-config enable=on,chardev=c {options} -kernel"
    );
    Run::of(folder.command("timeout").args(line.split_whitespace()).arg(kernel), input)
}
