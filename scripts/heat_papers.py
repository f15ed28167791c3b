"""The experiment of scripts/papers on register reassignment."""

import subprocess
import tempfile
from pathlib import Path

from measuring import FRUGAL, MADE, ROOT, inputs, publish

PAGE = "papers.md"
# PD/AV before and after, and the fall in peak temperature, with 4 and then 8 partitions.
PUBLISHED: dict[str, list[tuple[float, float, float]]] = {
    "adpcm": [(1.78, 0.01482, 3.3), (1.87, 0.010, 4)],
    "sha256": [(2.07, 0.0004, 4.5), (2.21, 0.004, 5.4)],
    "dct": [(2.59, 0.00086, 4.4), (2.7, 0.06, 5.1)],
    "lu": [(1.45, 0, 5), (1.6, 0, 6.3)],
}
PROGRAMS = [*PUBLISHED, "fir", "matmul", "mixed"]


def rewritten(program: Path, partitions: int) -> list[float]:
    """Of the integer registers: PD/AV before and after, its bound, and the degrees saved."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["-o", f"{folder}/new", "--set", f"heat.partitions={partitions}"]
        command = [str(FRUGAL), "rewrite", *options, "--cores", "1", str(program), "1"]
        report = subprocess.run(command, check=True, capture_output=True, text=True)

    def figures(label: str) -> list[float]:
        line = report.stderr.split(f"\n  {label}  ")[1].splitlines()[0]
        return [float(word) for word in line.split()]

    before, after = figures("steady peak, C")
    return [*figures("imbalance"), before - after]


def heat() -> None:
    inputs()
    builds = {"with C": ROOT / "guest/elf", "without": MADE / "uncompressed"}
    for place, partitions in enumerate([4, 8]):
        rows = []
        for name in PROGRAMS:
            for build, folder in builds.items():
                *ratios, saved = rewritten(folder / f"{name}.rv32", partitions)
                cells = [*(f"{ratio:.2f}" for ratio in ratios), f"{saved:.2f}"]
                if name in PUBLISHED:
                    for at, figure in zip(
                        [0, 1, 3], PUBLISHED[name][place], strict=True
                    ):
                        cells[at] += f" ({figure:g})"
                rows.append([f"{name}, {build}", *cells])
        first = f"{partitions} partitions"
        heads = [first, "PD/AV before", "After", "Bound", "Degrees saved"]
        publish(PAGE, f"heat {partitions}", heads, rows)
