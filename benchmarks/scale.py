"""Agreement, iterations and memory on more ranks than a laptop has cores. Times would mean nothing here.

usage: python benchmarks/scale.py
"""

from collections.abc import Iterator

import numpy as np
from timing import ours, table

WORK = {
    "plane, 256² quadratic": (2, 256, 2, 0.01),
    "plane, 256² quadratic, step 5": (2, 256, 2, 5),
    "box, 24³ quadratic": (3, 24, 2, 0.01),
    "box, 24³ quadratic, step 5": (3, 24, 2, 5),
}


def rows() -> Iterator[tuple[object, ...]]:
    for name, (dimension, cells, degree, step) in WORK.items():
        changes = {"time.step": step, "time.end": 30 * step, "output.every": 30 * step, "parameters.q": 0}
        changes |= {"memory.horizon": 50_000 * step}
        for ranks in (1, 2, 4, 8):
            info = ours(dimension, cells, degree, 30, ranks, changes, keep=True)
            if ranks == 1:
                serial = info["last"]
            difference, memory = np.abs(info["last"] - serial).max(), info["peak_bytes_per_rank"] / 1e6
            yield (
                name,
                ranks,
                info["solver"],
                f"{info['iterations_per_solve']:.1f}",
                f"{memory:.0f}",
                f"{difference:.0e}",
            )


if __name__ == "__main__":
    table(("Work", "Ranks", "Solver", "Iterations a solve", "MB a rank", "Difference from 1 rank"), rows())
