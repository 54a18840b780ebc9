"""The targets for multigrid, on Turing spots at a tolerance of 1e-3. Run nothing else meanwhile.

usage: python benchmarks/multigrid.py [plane] [box] [large_box] [ranks] [growth] [--against CHECKOUT]

The first three compare processor seconds with the other checkout. All five take about three minutes. With
`--end 200` the spots have time to settle, which takes three times as long.
"""

import argparse
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from timing import HERE, finish, launcher, table

WAVES = {
    2: "cos(0.7*x + 0.2*y) + sin(0.3*x - 0.6*y) + cos(0.1*x + 0.65*y + 1)",
    3: "cos(0.7*x + 0.2*y + 0.3*z) + sin(0.3*x - 0.6*y - 0.4*z) + cos(0.1*x + 0.65*y + 0.5*z + 1)",
}
CELL = {2: 70 / 128, 3: 1.5}
# The dimension, the quadratic cells along a side, and how many times sooner a run should end.
COMPARED = {"plane": (2, 128, 1.6), "box": (3, 14, 4), "large_box": (3, 20, 4)}
PARTS = [*COMPARED, "ranks", "growth"]


def spots(checkout: Path, dimension: int, cells: int, end: float, ranks: int = 1) -> dict[str, Any]:
    """The run's `run.json`, with its wall and processor seconds from start to exit, and its peak memory."""
    settings = {
        "mesh.shape": "rectangle" if dimension == 2 else "box",
        "mesh.size": cells * CELL[dimension],
        "mesh.cells": cells,
        "mesh.degree": 2,
        "species.u.initial": f"2 + 0.05*({WAVES[dimension]})",
        "species.v.initial": 1,
        "time.tolerance": 1e-3,
        "time.end": end,
        "output.every": end,
        "output.probes": [],
        "output.pictures": "false",
    }
    with tempfile.TemporaryDirectory() as folder:
        words = [checkout / "with-env", *launcher(ranks), "fracrd", "run", "brusselator-2d", "--quiet"]
        began = os.times()
        _, wall, peak = finish([*words, "--out", folder, *(f"--set={k}={v}" for k, v in settings.items())])
        ended = os.times()
        busy = ended.children_user + ended.children_system - began.children_user - began.children_system
        return json.loads(Path(folder, "run.json").read_text()) | {"wall": wall, "busy": busy, "peak": peak}


def rows(part: str, other: Path | None, end: float, shrink: int) -> Iterator[list[str]]:
    def row(work: str, target: str, first: float, second: float, unit: str) -> list[str]:
        return [work, target, f"{first / second:.2f}", f"{first:.3g} {unit} / {second:.3g} {unit}"]

    if part == "ranks":
        cells = 256 // shrink
        one, two = (spots(HERE.parent, 2, cells, end, ranks)["wall"] for ranks in (1, 2))
        yield row(f"{cells}²: 1 rank / 2", "≥ 1.6", one, two, "s")
    elif part == "growth":
        cells = 10 // shrink
        large, small = (spots(HERE.parent, 3, count, end) for count in (2 * cells, cells))
        work = f"{2 * cells}³ / {cells}³"
        yield row(f"{work}: a step", "≤ 10", large["seconds_per_step"], small["seconds_per_step"], "s")
        yield row(f"{work}: the peak memory", "≤ 10", large["peak"] / 1e6, small["peak"] / 1e6, "MB")
    elif other:
        dimension, cells, target = COMPARED[part]
        cells //= shrink
        theirs, ours = (spots(root, dimension, cells, end)["busy"] for root in (other, HERE.parent))
        yield row(
            f"{cells}{'²³'[dimension - 2]}: the other checkout / this", f"≥ {target}", theirs, ours, "s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all that can run by default")
    parser.add_argument("--against", type=Path, help="the folder of a second checkout")
    parser.add_argument("--end", type=float, default=40, help="the time at which the runs end")
    parser.add_argument("--shrink", type=int, default=1, help="divides the cells along each side")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if not options.against and COMPARED.keys() & set(options.parts):
        parser.error(f"{', '.join(COMPARED)} need --against")
    other = options.against and options.against.resolve()
    for checkout in filter(None, (HERE.parent, other)):  # compiles the forms and the kernels
        spots(checkout, 2, 4, 0.01)
        spots(checkout, 3, 7, 0.01)
    found = (rows(part, other, options.end, options.shrink) for part in options.parts or PARTS)
    table(["Work", "Target", "Ratio", "Measured"], (row for part in found for row in part))


if __name__ == "__main__":
    main()
