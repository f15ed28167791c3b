"""The experiments of scripts/papers on four cores: those of the papers on snooping."""

from collections.abc import Sequence

from measuring import (
    THREADED,
    Result,
    dropped,
    publish,
    row,
    saving,
    spent,
    sweep,
)

PAGE = "papers.md"


def counted(result: Result, *prefixes: str) -> int:
    """The events of the program's own instructions, by what their counters begin with."""
    sites = (site["counters"] for site in result["sites"] if site["object"])
    return sum(n for it in sites for name, n in it.items() if name.startswith(prefixes))


def ideal(result: Result) -> float:
    """The share of a baseline's probes that an ideal filter would drop."""
    counts = result["counters"]
    return saving(counts["snoop.probes"], counts["snoop.ideal_probes"])


def plain(name: str, figures: Sequence[float]) -> list[str]:
    return [name, *(f"{figure:.1f}" for figure in figures)]


def sharing() -> None:
    published = {
        "fft": [74.4, 77.5, 71.0, 74.2, 66.8],
        "lu": [71.3, 78.7, 67.9, 75.3, 63.7],
        "radix": [54.7, 94.4, 51.3, 91.0, 47.1],
        "pipeline": [73.0, 92.7, 69.6, 89.3, 65.3],
    }
    runs, rows = sweep("sharing"), []
    for name in THREADED:
        variant, case = ("", ", untrusted") if name == "pigz" else (":trusted", "")
        designs = [f"shared-segments{variant}", f"shared-pages{variant}"]
        invalidating, updating = (
            runs[name, it + case] for it in ("invalidate", "update")
        )
        cases = [
            (invalidating, designs[0]),
            (updating, designs[0]),
            (invalidating, designs[1]),
        ]
        ours = [dropped(results[design]) for results, design in cases[:2]]
        for results, design in cases:
            both = (results["baseline"], results[design])
            ours.append(saving(*(spent(it, "snoop.probes", "shared-") for it in both)))
        best = ideal(invalidating["baseline"])
        cells = (
            row(name, ours, published[name]) if name in published else plain(name, ours)
        )
        rows.append([*cells, f"{best:.1f}"])
    heads = [
        "Probes, invalidate",
        "Probes, update",
        "Energy: segments, invalidate",
        "Segments, update",
        "Pages, invalidate",
    ]
    publish(PAGE, "sharing", ["Program", *heads, "Probes, ideal filter"], rows)


def streams() -> None:
    runs = sweep("streams")
    variants = [
        "",
        ":registers",
        ":registers:hamming",
        ":registers:no-wrap",
        ":snoop-caches",
    ]
    designs = [f"stream-registers{variant}" for variant in variants]
    rows = []
    for name in THREADED:
        results = runs[name,]
        best = ideal(results["baseline"])
        rows.append(plain(name, [*(dropped(results[it]) for it in designs), best]))
    rows.append(
        [
            "Published",
            "94 to 99",
            "90",
            "under 40 on two",
            "30",
            "82 to 99 at best",
            "99.97 or more",
        ]
    )
    heads = [
        "Both units",
        "Registers",
        "Registers, Hamming",
        "Registers, no wrap",
        "Snoop caches",
        "Ideal filter",
    ]
    publish(PAGE, "streams", ["Program", *heads], rows)


def regions() -> None:
    runs = sweep("regions")
    designs = [f"region-coherence:paper:{it}" for it in ("256", "512", "1024", "half")]
    rows = []
    for name in THREADED:
        results = runs[name,]
        needless = counted(results[designs[1]], "region-coherence.needless")
        requests = counted(
            results[designs[1]],
            "region-coherence.broadcasts.",
            "region-coherence.direct.",
        )
        removed = [
            100 * counted(results[it], "region-coherence.direct.") / needless
            for it in designs
        ]
        time = saving(*(results[it]["cycles"] for it in ("baseline", designs[1])))
        rows.append(plain(name, [100 * needless / requests, *removed, time]))
    rows.append(["Published", "67 (15 to 94)", "", "55 to 97", "", "", "8.8"])
    heads = [
        "Needless broadcasts",
        "Of those, removed: 256 bytes",
        "512",
        "1024",
        "512, half the sets",
        "Run time",
    ]
    publish(PAGE, "regions", ["Program", *heads], rows)


def serial() -> None:
    runs = sweep("serial")
    modes = ["pssfst", "pssfnt", "psnfnt", "sssfst", "sssfnt", "ssnfnt"]
    designs = [*(f"serial-snooping:{mode}" for mode in modes), "directory"]
    positions, costs = [], []
    for name in THREADED:
        results = runs[name,]
        counts = results[designs[5]]["counters"]
        places = ["first", "second", "third", "memory"]
        walks = [counts[f"serial-snooping.supplied.{place}"] for place in places]
        tags = sum(n * rank for n, rank in zip(walks, (1, 2, 3, 3), strict=True)) / sum(
            walks
        )
        shares = row(name, [100 * n / sum(walks) for n in walks], [31, 21, 20, 26])
        positions.append([*shares, f"{tags:.2f} (2.16)"])
        times = [
            it["tree.read_cycles"] / it["tree.reads"]
            for it in (results[it]["counters"] for it in designs)
        ]
        links = [counted(results[it], "tree.links.") for it in designs]
        pairs = zip(times[1:], links[1:], strict=True)
        costs.append(
            [
                name,
                *(
                    f"{-saving(times[0], t):+.0f} / {-saving(links[0], n):+.0f}"
                    for t, n in pairs
                ),
            ]
        )
    costs.append(
        [
            "The paper's",
            "+26 / -20",
            "+47 / -20",
            "+6 / -52",
            "+9 / -55",
            "+23 / -55",
            "- / -65",
        ]
    )
    publish(
        PAGE,
        "suppliers",
        ["Program", "Nearest", "Next", "Farthest", "Memory", "Tags a read"],
        positions,
    )
    heads = [f"`{design.split(':')[-1]}`" for design in designs[1:]]
    publish(PAGE, "serial", ["Program", *heads], costs)


def prediction() -> None:
    runs = sweep("prediction")
    name = "supplier-prediction"
    designs = [
        f"{name}:paper:ssr",
        f"{name}:paper:ssr:q4",
        f"{name}:stl",
        "serial-snooping",
    ]
    rows = []
    for program in THREADED:
        results = runs[program,]
        ssr, slow, stl, walk = (results[design] for design in designs)

        def saved(
            result: Result, prefix: str, base: Result = results["baseline"]
        ) -> float:
            return saving(counted(base, prefix), counted(result, prefix))

        def tags(result: Result, base: Result = results["baseline"]) -> float:
            return saving(*(it["counters"]["snoop.probes"] for it in (base, result)))

        hits = counted(ssr, f"{name}.directed_hits")
        skips = counted(stl, f"{name}.right_skips")
        ours = [
            saved(ssr, "tree.links."),
            saved(results["early"], "tree.links."),
            saved(ssr, "tree.switches."),
            *(tags(it) for it in (ssr, slow, stl, walk)),
            100 * hits / counted(ssr, "tree.reads_from_caches"),
            100 * hits / counted(ssr, f"{name}.directed_"),
            100 * skips / counted(stl, f"{name}.absences"),
            100 * skips / (skips + counted(stl, f"{name}.wrong_skips")),
        ]
        rows.append(plain(program, ours))
    rows.append(
        ["Published", "25", "", "29", "16", "9", "14.1", "15", "67", "89", "90", "96"]
    )
    heads = [
        "SSR: links",
        "Of that, by forking early",
        "Switches",
        "Tags",
        "Tags, 4 bits",
        "STL: tags",
        "Serial: tags",
    ]
    heads += ["SSR: coverage", "Accuracy", "STL: coverage", "Accuracy"]
    publish(PAGE, "prediction", ["Program", *heads], rows)
