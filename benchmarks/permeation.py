"""Permeation through two materials with traps, without memory, beside FESTIM 2.

usage: python permeation.py PYTHON, where PYTHON belongs to an environment with conda-forge's `festim`
prints: a Markdown table. Every ratio is of two processor times taken in this run, with set-up but no imports.

The error is the largest in the free and the trapped amount in the second material, at four times, over
the largest amount. FESTIM takes implicit Euler steps, on the same mesh as ours.
"""

import json
import sys
import time
from collections.abc import Iterator

import fracrd  # isort: skip  (limits the BLAS threads before NumPy loads)
import numpy as np
from timing import HERE, finish, table

CELLS = 32
DEGREE = 2


def ours(tolerance: float, cells: int = CELLS, degree: int = DEGREE) -> tuple[float, np.ndarray]:
    free = {
        "initial": 0,
        "diffusivity": "where(inside(first), 1, 0.2)",
        "partition": "where(inside(first), 1, 3)",
        "boundary": {"left": {"value": 1}, "right": {"value": 0}},
    }
    case = {
        "mesh": {
            "shape": "interval",
            "layers": {"first": 0.5, "second": 1},
            "cells": cells,
            "degree": degree,
        },
        "species": {"c": free, "m": {"initial": 0, "diffusivity": 0}},
        "reactions": [{"equation": "c -> m", "rate": "50*c*(2 - m) - 10*m"}],
        "time": {"end": 2, "tolerance": tolerance},
        "output": {"every": 0.5, "integrals": {"free": "c*inside(second)", "trapped": "m*inside(second)"}},
    }
    began = time.process_time()
    summary = fracrd.solve(case).summary
    return time.process_time() - began, np.array([summary["free"][1:], summary["trapped"][1:]])


def compared(python: str) -> Iterator[list[object]]:
    exact = ours(1e-8, 256, 3)[1]

    def error(amounts: np.ndarray) -> float:
        return float(abs(amounts - exact).max() / exact.max())

    ours(1e-2)
    own = [(seconds, error(amounts)) for seconds, amounts in map(ours, (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5))]
    for steps in (100, 1000):  # with more, its error no longer falls
        output = finish([python, HERE / "permeation_festim.py", CELLS, DEGREE, steps])[0]
        theirs = json.loads(output.splitlines()[-1])
        reached = error(np.array(theirs["amounts"]))
        seconds, found = min(pair for pair in own if pair[1] <= reached)
        times = f"{theirs['seconds']:.2f} s ({steps:,})", f"{seconds:.2f} s ({found:.0e})"
        yield [f"{reached:.0e}", *times, f"{theirs['seconds'] / seconds:.1f}"]


if __name__ == "__main__":
    table(["Error", "FESTIM (steps)", "fracrd (its error)", "Times sooner"], compared(sys.argv[1]))
