"""The speed and memory targets, as ratios measured side by side. Run nothing else meanwhile.

usage: python benchmarks/speed.py [line] [plane] [ranks] [unknowns] [steps] [whole] [modes]
"""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
from timing import ours, plain, run, table

from fracrd.memory.fitting import fit_kernel
from fracrd.memory.history import ModeHistory
from fracrd.runs.progress import duration

Rows = Iterator[tuple[str, str, str, str]]
STEP = "seconds_per_step"


def in_turn(*jobs: Callable[[], dict[str, Any]], rounds: int = 3) -> list[dict[str, Any]]:
    """Each job's median run. Taking turns spreads the machine's moods over all of them."""
    runs = [[job() for job in jobs] for _ in range(rounds)]
    return [sorted(own, key=lambda info: info[STEP])[rounds // 2] for own in zip(*runs, strict=True)]


def ratio(work: str, target: str, top: float, bottom: float, unit: str = "s") -> tuple[str, str, str, str]:
    show = {"s": duration, "B": lambda size: f"{size / 1e6:,.0f} MB", "": "{:g}".format}[unit]
    return work, target, f"{top / bottom:.3g}", f"{show(top)} / {show(bottom)}"


def line() -> Rows:
    slow, fast = in_turn(lambda: plain(1, 256, 3, 5000), lambda: ours(1, 256, 3, 20_000))
    yield ratio("1D, 256 cubic cells: plain script's step / ours", "≥ 12", slow[STEP], fast[STEP])


def plane() -> Rows:
    slow, fast, classical = in_turn(
        lambda: plain(2, 128, 2, 100),
        lambda: ours(2, 128, 2, 300),
        lambda: ours(2, 128, 2, 300, changes={"parameters.alpha": 1}),
    )
    yield ratio("2D, 128 × 128 quadratic: plain script's step / ours", "≥ 8", slow[STEP], fast[STEP])
    yield ratio("The same: our peak memory / the plain script's", "≤ 0.7", fast["peak"], slow["peak"], "B")
    yield ratio("The same: our step at α = 0.5 / at α = 1", "≤ 1.7", fast[STEP], classical[STEP])
    yield ratio("The same: a checkpoint / a step", "< 50", fast["seconds"]["checkpoints"], fast[STEP])


def modes() -> Rows:
    for size in (66_049, 1_002_001):
        history = ModeHistory(fit_kernel(0.5, 50_000, step=0.01), size)
        block, field, out = np.ones((history.vectors, size)), np.ones(size), np.empty(size)
        passes, updates = [], []
        for _ in range(40):
            began = time.perf_counter()
            block *= 1.0000001
            passes.append(time.perf_counter() - began)
            history.advance(field, out)
            updates.append(time.perf_counter() - began - passes[-1])
        yield ratio(
            f"An in-place pass / the mode update, {size:,} unknowns", "≥ 0.8", median(passes), median(updates)
        )


def ranks() -> Rows:
    def side_by_side() -> dict[str, Any]:
        with ThreadPoolExecutor() as pool:
            return {
                STEP: 1 / sum(1 / info[STEP] for info in pool.map(lambda _: ours(2, 256, 2, 200), range(2)))
            }

    one, two, pair = in_turn(
        lambda: ours(2, 256, 2, 200), lambda: ours(2, 256, 2, 200, ranks=2), side_by_side
    )
    yield ratio("256 × 256 quadratic: a step on 1 rank / on 2", "≥ 1.3", one[STEP], two[STEP])
    yield ratio("The same: what two independent runs gain", "", one[STEP], pair[STEP])


def unknowns() -> Rows:
    runs = in_turn(*(lambda cells=cells: ours(2, cells, 2, 120) for cells in (125, 250, 500)))
    for small, large in pairwise(runs):
        work = f"{large['dofs']:,} unknowns / {small['dofs']:,}"
        yield ratio(f"{work}: step", "≤ 5", large[STEP], small[STEP])
        yield ratio(f"{work}: peak memory", "≤ 4.5", large["peak"], small["peak"], "B")


def steps() -> Rows:
    short, long = in_turn(lambda: ours(1, 256, 3, 50_000), lambda: ours(1, 256, 3, 500_000))
    yield ratio("500,000 steps / 50,000: step", "≤ 1.3", long[STEP], short[STEP])
    yield ratio("The same: history vectors", "≤ 1.3", long["history_vectors"], short["history_vectors"], "")
    yield ratio("The same: peak memory", "", long["peak"], short["peak"], "B")


def whole() -> Rows:
    slow, fast = in_turn(lambda: plain(1, 256, 3, 50_000), lambda: run("brusselator-1d", {}))
    yield ratio(
        "`fracrd run brusselator-1d` / the plain script, start to exit", "≤ 0.33", fast["wall"], slow["wall"]
    )
    for name, info in (("brusselator-1d", fast), ("brusselator-2d", run("brusselator-2d", {}))):
        writing = info["seconds"]["output"] + info["seconds"]["checkpoints"]
        yield ratio(f"`{name}`: writing the output / the run", "< 0.1", writing, info["wall"])


if __name__ == "__main__":
    # `modes` comes last: a child inherits the peak memory of this process.
    parts = {part.__name__: part for part in (line, plane, ranks, unknowns, steps, whole, modes)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    ours(1, 8, 3, 10), ours(2, 8, 2, 10), plain(1, 8, 3, 10), plain(2, 8, 2, 10)  # warm the caches
    table(
        ("Ratio", "Target", "Measured", "From"),
        (row for name in sys.argv[1:] or parts for row in parts[name]()),
    )
