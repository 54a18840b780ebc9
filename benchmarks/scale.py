"""Agreement, iterations and memory on more ranks than a laptop has cores. Times would mean nothing here.

usage: python benchmarks/scale.py
"""

import os
from collections.abc import Iterator

import numpy as np
from timing import CELL, ours, table

# The dimension, the cells along a side, and how much finer they are than in the other benchmarks.
WORK = {
    "256² quadratic": (2, 256, 1),
    "256², cells 20 times finer": (2, 256, 20),
    "24³ quadratic": (3, 24, 1),
    "24³, cells 20 times finer": (3, 24, 20),
}


def rows() -> Iterator[tuple[object, ...]]:
    for name, (dimension, cells, finer) in WORK.items():
        changes = {"mesh.size": cells * CELL / finer, "parameters.q": 0}
        for ranks in (1, 2, 4, 8):
            info = ours(dimension, cells, 2, 30, ranks, changes, keep=True)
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
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # waiting ranks give up their core
    table(("Work", "Ranks", "Solver", "Iterations a solve", "MB a rank", "Difference from 1 rank"), rows())
