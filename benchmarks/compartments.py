"""What a surface adds to the cost of a step.

usage: python compartments.py [--plane CELLS] [--solid CELLS]
prints: a Markdown table. Every ratio is of two processor times taken in this run.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import fracrd  # noqa: F401  # isort: skip  (limits the BLAS threads before NumPy loads)
from mpi4py import MPI
from timing import table

from fracrd.case.source import open_case
from fracrd.simulation.integration import Integration, build_space

BINDING = "u*(0.5 + 4*v^2/(1 + v^2)) - v"


def polarity(shape: str, cells: int, surface: bool) -> dict[str, Any]:
    """A subdiffusive cytosol that binds to its membrane. Alone, it binds to one that stays as it is."""
    start = "0.5 + 0.4*x"
    flux = f"-({BINDING if surface else BINDING.replace('v', f'({start})')})"
    species: dict[str, Any] = {"u": {"initial": 1, "alpha": 0.7, "boundary": {"all": {"flux": flux}}}}
    if surface:
        species["v"] = {"initial": start, "domain": "all", "diffusivity": 0.01, "reaction": BINDING}
    mesh = {"shape": shape, "size": 1, "cells": cells}
    return {"mesh": mesh, "species": species, "time": {"end": 5}}


def cost(case: dict[str, Any]) -> tuple[float, int, int]:
    """Seconds for a step, the steps, and the nodes of the whole mesh."""
    validated = open_case(case, {}).validated()
    run = Integration(validated, build_space(validated, MPI.COMM_WORLD))
    began = time.process_time()
    run.stepper.advance(validated.time.end, 10**6)
    return (time.process_time() - began) / run.stepper.steps, run.stepper.steps, run.space.dofs


def surfaces(plane: int, solid: int) -> Iterator[list[object]]:
    for surface in (False, True):  # loads the compiled loops
        cost(polarity("disk", 4, surface))
    for shape, cells in (("disk", plane), ("ball", solid)):
        alone, both = (cost(polarity(shape, cells, surface)) for surface in (False, True))
        times = (f"{1000 * seconds:.1f} ms ({steps})" for seconds, steps, _ in (alone, both))
        yield [f"{shape}, {alone[2]:,} nodes", *times, f"{both[0] / alone[0]:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plane", type=int, default=128)
    parser.add_argument("--solid", type=int, default=14)
    options = parser.parse_args()
    table(["Mesh", "Bulk alone (steps)", "With the surface", "Ratio"], surfaces(options.plane, options.solid))
