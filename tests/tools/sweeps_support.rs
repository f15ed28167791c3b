//! What the tests of sweeps share.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::common::{Folder, Run, Target, build_text};

/// Its work depends on its input, its environment and the file that its first argument names.
const GUEST: &str = r#"
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static volatile int cells[4096];

__attribute__((noinline)) void work(long rounds) {
    for (long n = 0; n < rounds; n++) cells[n * 67 % 4096]++;
}

static long sum(FILE *file) {
    long total = 0;
    for (int c; file && (c = getc(file)) != EOF;) total += c;
    return total;
}

int main(int argc, char **argv) {
    const char *word = argc > 1 ? argv[1] : "", *more = getenv("MORE");
    FILE *trace = fopen("trace", "wx");
    if (!trace || fputs("trace", trace) < 0 || fclose(trace)) return 9;
    puts("from the guest");
    fputs("from the guest\n", stderr);
    if (!strcmp(word, "crash")) *(volatile int *)8 = 0;
    if (!strcmp(word, "need") && access("needed", F_OK)) return 3;
    if (!strcmp(word, "stall") && !access("stalling", F_OK)) for (;;) work(1);
    work(20000 + sum(stdin) + sum(fopen(word, "r")) + (more ? atoi(more) : 0));
    return 0;
}
"#;

pub fn guest() -> Vec<u8> {
    std::fs::read(build_text("guest.c", GUEST, Target::Glibc, &[])).unwrap()
}

/// A folder with `guest`, and `grid.toml` of this text after its `format`.
pub fn grid(text: &str) -> Folder {
    let folder = Folder::new();
    folder.write("guest", guest());
    write_grid(&folder, text);
    folder
}

pub fn write_grid(folder: &Folder, text: &str) {
    folder.write("grid.toml", format!("format = 1\n{text}"));
}

pub fn sweep(folder: &Folder, options: &str) -> Run {
    folder.frugal(&format!("sweep {options}"), "grid.toml", "")
}

pub fn json(folder: &Folder, name: &str) -> Value {
    serde_json::from_str(&folder.read(name)).unwrap()
}

/// The values of the axes of each of a collection's `results` or `failures`, joined by spaces.
pub fn points(collection: &Value, key: &str) -> Vec<String> {
    let values = |entry: &Value| {
        let pairs = entry["point"].as_array().unwrap().iter();
        pairs.map(|pair| pair[1].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    collection[key].as_array().into_iter().flatten().map(values).collect()
}

/// A table's lines, with single spaces.
pub fn rows(table: &str) -> Vec<String> {
    let squeezed = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    squeezed.filter(|line| !line.is_empty()).collect()
}

/// The names in a folder, sorted; none if it is missing.
pub fn names(folder: &Folder, name: &str) -> Vec<String> {
    let entries = std::fs::read_dir(folder.path(name)).into_iter().flatten();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

/// The limit only keeps a broken test from hanging.
#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(300), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(30));
    }
}

/// A command that runs beside the test, and does not outlive it. It must print little.
pub struct Started(pub Child);

impl Started {
    pub fn new(command: &mut Command) -> Self {
        let command = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.0.id());
        Run::of(Command::new("sh").args(["-c", &script]), b"").succeeded();
    }

    pub fn finish(mut self) -> Run {
        wait_until("the command ended", || self.0.try_wait().unwrap().is_some());
        let (mut stdout, mut stderr) = (String::new(), String::new());
        if let Some(pipe) = &mut self.0.stdout {
            pipe.read_to_string(&mut stdout).unwrap();
        }
        self.0.stderr.as_mut().unwrap().read_to_string(&mut stderr).unwrap();
        let status = self.0.wait().unwrap();
        let status = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap();
        Run { status, stdout_bytes: stdout.clone().into(), stdout, stderr }
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
