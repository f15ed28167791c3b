"""What scripts/savings and scripts/papers share: inputs, sweeps, and tables in the manual."""

import functools
import json
import math
import os
import random
import re
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SWEEPS = ROOT / "papers"
MADE = SWEEPS / "made"
FRUGAL = Path(os.environ.get("FRUGAL") or ROOT / "target/release/frugal").absolute()

Result = dict[str, Any]
LARGEST_GAP = 10

# Five seconds of a rising tone at 8 kHz, and a gradient of 320 by 240 pixels.
TONE = [int(9000 * math.sin(n * (0.05 + n * 1e-5))) for n in range(40000)]
SOUND = struct.pack(f"<{len(TONE)}h", *TONE)
PIXELS = [
    (n % 320 * (n // 320 + c)) // 64 % 256 for n in range(76800) for c in range(3)
]
# About 700 KB of words, some far commoner than others.
DICE = random.Random(1)
WORDS = [f"{int(DICE.random() * 16**6):x}"[: 2 + n % 5] for n in range(4000)]
TEXT = " ".join(WORDS[int(4000 * DICE.random() ** 3)] for _ in range(140000))
DATA = {
    "tone.raw": SOUND,
    "gradient.ppm": b"P6 320 240 255\n" + bytes(PIXELS),
    "words.txt": TEXT.encode(),
}
BUILDS = ["stress", "loop_nests", "loop_nests -DN=128", "loop_nests -DN=256"]
THREADED = ["fft", "lu", "radix", "pipeline", "pigz"]


def place(name: str, content: bytes) -> None:
    """Leaves an input alone if it is right, since a sweep may be reading it."""
    path = MADE / name
    if not path.exists() or path.read_bytes() != content:
        path.write_bytes(content)


@functools.cache
def prepare() -> str:
    """Installs the tools, and builds frugal unless $FRUGAL names one. Returns Debian's sysroot."""
    tools = ROOT / "scripts/install-tools"
    subprocess.run([tools], check=True)
    if not os.environ.get("FRUGAL"):
        build = ["cargo", "build", "--quiet", "--release", "--target-dir", "target"]
        subprocess.run(build, cwd=ROOT, check=True)
    return subprocess.check_output([tools, "--sysroot"], text=True).strip()


@functools.cache
def inputs() -> None:
    """Fills papers/made."""
    sysroot = Path(prepare())
    MADE.mkdir(exist_ok=True)
    if (MADE / "debian").resolve() != sysroot.resolve():
        (MADE / "debian").unlink(missing_ok=True)
        (MADE / "debian").symlink_to(sysroot)
    subprocess.run([ROOT / "scripts/build-guests", "--uncompressed"], check=True)
    for name, content in DATA.items():
        place(name, content)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "output"
        for source, *flags in map(str.split, BUILDS):
            compiler = ["riscv64-linux-gnu-gcc", "-O2", "-static", "-pthread", *flags]
            path = ROOT / f"tests/programs/{source}.c"
            subprocess.run(
                [*compiler, "-o", output, path], check=True, capture_output=True
            )
            place("-".join([source, *flags]), output.read_bytes())
        planning = ["plan", "-o", str(output), "--with", "dtt:paper", "lu", "1", "1"]
        subprocess.run([FRUGAL, *planning], check=True, capture_output=True)
        place("plan", output.read_bytes())


def sweep(name: str, status: int = 0) -> dict[tuple[str, ...], dict[str, Result]]:
    """Runs papers/NAME.toml, which must end with `status`.

    Gives its results by the values of the axes that they have, and then by design.
    """
    inputs()
    with tempfile.TemporaryDirectory() as folder:
        output, file = Path(folder) / "result.json", SWEEPS / f"{name}.toml"
        command = [str(FRUGAL), "sweep", "--json", str(output), str(file)]
        run = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if run.returncode != status:
            sys.exit(f"{run.stdout}frugal sweep {file}: status {run.returncode}")
        results = json.loads(output.read_text())["results"]
    groups: dict[tuple[str, ...], dict[str, Result]] = {}
    for result in results:
        *values, design = (value for _, value in result["point"] if value)
        groups.setdefault(tuple(values), {})[design] = result
    return groups


def spent(result: Result, *prefixes: str) -> float:
    """The picojoules of the counters whose names begin with one of `prefixes`."""
    prices, counts = result["prices"]["event_pj"], result["counters"]
    chosen = (name for name in prices if name.startswith(prefixes))
    return float(sum(sum(prices[name].values()) * counts[name] for name in chosen))


def beside(ours: float, published: float) -> str:
    """Ours, in bold if it is far off, and then the paper's."""
    shown = f"{ours:.1f}"
    return f"{f'**{shown}**' if abs(ours - published) > LARGEST_GAP else shown} ({published:g})"


def row(name: str, ours: Sequence[float], published: Sequence[float]) -> list[str]:
    return [name, *(beside(*pair) for pair in zip(ours, published, strict=True))]


def saving(old: float, new: float) -> float:
    return 100 * (old - new) / old


def dropped(result: Result) -> float:
    """The share of a broadcast's probes that were spared, in percent."""
    counts = result["counters"]
    return float(100 * counts["snoop.dropped"] / (3 * counts["bus.requests"]))


def mean_bits(result: Result, cache: str) -> float:
    widths: dict[str, int] = result["tag_widths"][cache]
    return sum(int(bits) * n for bits, n in widths.items()) / sum(widths.values())


def publish(
    page: str, name: str, heads: Sequence[str], rows: Iterable[Sequence[str]]
) -> None:
    """Prints a table; with --write, also puts it under its comment on a page of docs/."""
    body = list(rows)
    rule = ["--:" if re.match(r"[-+*]*\d", cell) else "---" for cell in body[0]]
    lines = [heads, rule, *body]
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    print(f"{name}\n\n{table}", flush=True)
    if "--write" in sys.argv[1:]:
        path, mark = ROOT / "docs" / page, f"<!-- table: {name} -->\n\n"
        old = re.compile(re.escape(mark) + r"(\|.*\n)*\n?")
        text, found = old.subn(lambda _: f"{mark}{table}\n", path.read_text())
        if found != 1:
            sys.exit(f"{path} has no place for the table `{name}`")
        path.write_text(text.rstrip() + "\n")
