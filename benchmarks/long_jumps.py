"""The targets for long jumps. Times are those of the processor.

usage: python benchmarks/long_jumps.py [step] [growth] [operator] [--cells 128]
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from timing import finish, table

import fracrd
from fracrd.case.source import open_case
from fracrd.simulation.integration import Integration, build_space

PARTS = ["growth", "step", "operator"]  # a child's peak memory starts from this process's, so growth is first
STEPPING = {"equal steps": {"step": 0.02}, "a tolerance": {}}
WARM = 10  # steps that are not timed as later ones


def fisher(cells: int, order: float, stepping: dict[str, float]) -> dict[str, float]:
    """Seconds for each step, of the whole run with its factorisations, and of its later part."""
    u = {
        "space_order": order,
        "diffusivity": 0.01,
        "reaction": "u*(1 - u)",
        "initial": "exp(-30*((x - 0.4)^2 + (y - 0.5)^2))",
    }
    mesh = {"shape": "rectangle", "size": 1, "cells": cells, "degree": 2}
    case = open_case({"mesh": mesh, "species": {"u": u}, "time": {"end": 0.8, **stepping}}, {}).validated()
    space = build_space(case, MPI.COMM_WORLD)
    times = [time.process_time()]
    stepper = Integration(case, space).stepper
    while stepper.time < case.time.end * (1 - 1e-6):
        stepper.advance(case.time.end, 1)
        times.append(time.process_time())
    return {
        "whole": (times[-1] - times[0]) / (len(times) - 1),
        "later": float(np.median(np.diff(times)[WARM:])),
    }


def step_rows(cells: int) -> Iterator[list[str]]:
    fisher(32, 1.5, {})  # loads the compiled code
    for name, stepping in STEPPING.items():
        jumping, plain = (fisher(cells, order, stepping) for order in (1.5, 2))
        for key, what in (("later", "a later step"), ("whole", "a step with the set-up's share")):
            ratio = f"{jumping[key] / plain[key]:.1f}"
            yield [f"{cells}², {name}, {what}: β = 1.5 / 2", "≤ 8", ratio, _pair(jumping[key], plain[key])]


def growth_rows(cells: int) -> Iterator[list[str]]:
    """Each size has a process of its own. The memory is the peak, less that of a run on a tiny mesh."""
    runs = [finish([sys.executable, __file__, "--alone", size]) for size in (cells, cells // 2, 8)]
    large, small, _ = (json.loads(output) for output, _, _ in runs)
    work = f"{cells}² / {cells // 2}²"
    for key, what in (("later", "a later step"), ("whole", "the whole run")):
        yield [f"{work}: {what}", "≤ 5", f"{large[key] / small[key]:.1f}", _pair(large[key], small[key])]
    more, less = ((peak - runs[2][2]) / 1e6 for _, _, peak in runs[:2])
    yield [f"{work}: the memory", "≤ 5", f"{more / less:.1f}", f"{more:.0f} MB / {less:.0f} MB"]


def operator_rows() -> Iterator[list[str]]:
    """The steady u with (−Δ)^{β/2} u = a sum of eigenfunctions, on meshes whose own error is far smaller."""
    waves = {
        "a line": ({"shape": "interval", "cells": 200}, [(1,), (3,), (10,), (30,)]),
        "a square": ({"shape": "rectangle", "cells": 28}, [(1, 1), (2, 3)]),
    }
    for name, (mesh, modes) in waves.items():
        for tolerance in (1e-4, 1e-6):
            errors = [
                _eigenfunction_error(mesh, modes, order, tolerance) for order in (0.2, 0.5, 1, 1.5, 1.9, 1.99)
            ]
            work = f"Eigenfunctions on {name}, β from 0.2 to 1.99: the error / {tolerance:g}"
            yield [work, "≤ 1", f"{max(errors) / tolerance:.2f}", f"{max(errors):.1e}"]


def _eigenfunction_error(
    mesh: dict[str, Any], modes: list[tuple[int, ...]], order: float, tolerance: float
) -> float:
    shapes = ["*".join(f"sin({n}*{axis})" for n, axis in zip(mode, "xy", strict=False)) for mode in modes]
    rates = [sum(n * n for n in mode) ** (order / 2) for mode in modes]
    common = {"steady": True, "space_order": order, "boundary": {"all": {"value": 0}}}
    species = {
        f"u{k}": common | {"reaction": f"{rate}*{shape}"}
        for k, (rate, shape) in enumerate(zip(rates, shapes, strict=True))
    }
    mesh = mesh | {"size": np.pi, "degree": 4}
    results = fracrd.solve({"mesh": mesh, "species": species, "time": {"end": 1, "tolerance": tolerance}})
    exact = [np.sin(results.points[:, : len(mode)] * mode).prod(axis=1) for mode in modes]
    return max(
        abs(found - wanted).max() for found, wanted in zip(results.state().values(), exact, strict=True)
    )


def _pair(first: float, second: float) -> str:
    return f"{1e3 * first:.0f} ms / {1e3 * second:.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--alone", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.alone:
        fisher(32 if options.alone > 32 else 8, 1.5, {})
        print(json.dumps(fisher(options.alone, 1.5, STEPPING["equal steps"])))
        return
    rows = {
        "step": step_rows(options.cells),
        "growth": growth_rows(options.cells),
        "operator": operator_rows(),
    }
    header = ["Work", "Target", "Ratio", "Measured"]
    table(header, (row for part in options.parts or PARTS for row in rows[part]))


if __name__ == "__main__":
    main()
