"""The experiment of scripts/papers on context switches."""

from measuring import Result, beside, publish, saving, sweep

PAGE = "papers.md"
DESIGNS = ["live-switch", "live-switch:blocks", "mapped-switch", "mapped-switch:blocks"]
UNCOMPRESSED = "-without"
# The cut in response time under each, for the first hot-spot.
PUBLISHED = {
    "matmul": [69, 63, 86, 90],
    "lu": [50, 48, 81, 82],
    "adpcm": [66, 66, 84, 84],
    "sha256": [75, 55, 83, 90],
    "dct": [66, 57, 88, 97],
}


def mean(result: Result, name: str) -> float:
    counts = result["counters"]
    return float(counts.get(f"switch.{name}", 0) / counts["kernel.preemptions"])


def switches() -> None:
    cuts, costs = [], []
    runs = {program: results for (program, *_), results in sweep("switches").items()}
    names = [program.removesuffix(UNCOMPRESSED) for program in runs]
    for program in sorted(
        runs, key=lambda it: names.index(it.removesuffix(UNCOMPRESSED))
    ):
        name, results = program.removesuffix(UNCOMPRESSED), runs[program]
        label = f"{name}, {'with C' if name == program else 'without'}"
        old = results["baseline"]
        ours = [
            saving(mean(old, "response_cycles"), mean(results[it], "response_cycles"))
            for it in DESIGNS
        ]
        cells = [f"{it:.1f}" for it in ours]
        if name in PUBLISHED:
            cells = [beside(*pair) for pair in zip(ours, PUBLISHED[name], strict=True)]
        cuts.append([label, *cells])
        three = [old, results["live-switch"], results["mapped-switch"]]
        costs.append(
            [
                label,
                " / ".join(f"{mean(it, 'registers_saved'):.1f}" for it in three),
                " / ".join(f"{mean(it, 'wait_cycles'):.1f}" for it in three),
                " / ".join(str(it["figures"]["switch.worst_response"]) for it in three),
                " / ".join(
                    f"{saving(old['energy_pj']['total'], it['energy_pj']['total']):.2f}"
                    for it in three
                ),
            ]
        )
    heads = ["Mean response", "CCS, points", "Blocks", "RMCS, points", "Blocks"]
    publish(PAGE, "switches", heads, cuts)
    heads = ["Words saved", "Mean wait", "Worst response", "Machine's energy saved"]
    publish(PAGE, "switch costs", ["Baseline / CCS / RMCS", *heads], costs)
