"""What a tracer's steady head costs, against the same velocity as an expression.

usage: python benchmarks/steady.py [--cells 64] [--rounds 3]
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

from timing import table

import fracrd

TARGET = 1.3
# In layers along the flow the head is 1 − x/2, so Darcy's velocity is known: K/2 along x.
CONDUCTIVITY = "exp(sin(8*y))"
HEAD = {"steady": True, "diffusivity": "K", "boundary": {"left": {"value": 1}, "right": {"value": 0}}}
TRACER = {
    "memory": [{"alpha": 1}, {"alpha": 0.5, "weight": 0.5}],
    "diffusivity": 1e-4,
    "dispersivity": [0.02, 0.002],
    "initial": "exp(-50*(x - 0.4)^2 - 20*(y - 0.5)^2)",
    "boundary": {"left": {"flux": 0}, "right": {"outflow": True}},
}
SPECIES = {
    "given": {"c": TRACER | {"velocity": ["K/2", 0]}},
    "computed": {"h": HEAD, "c": TRACER | {"velocity": ["-K*grad_x(h)", "-K*grad_y(h)"]}},
}
STEPS = {"From a tolerance": {"end": 4}, "100 equal steps": {"end": 4, "step": 0.04}}


def rows(cells: int, rounds: int) -> Iterator[list[Any]]:
    """The first round compiles the forms, and does not count."""
    for title, clock in STEPS.items():
        seconds: dict[str, list[float]] = {name: [] for name in SPECIES}
        last = {}
        for count in (4, *[cells] * rounds):
            for name, species in SPECIES.items():
                case = {
                    "mesh": {"shape": "rectangle", "size": [2, 1], "cells": [2 * count, count]},
                    "model": {"form": "caputo"},
                    "definitions": {"K": CONDUCTIVITY},
                    "species": species,
                    "time": clock,
                    "output": {"every": 0.4},
                }
                began = time.process_time()
                last[name] = fracrd.solve(case).state()["c"]
                seconds[name].append(time.process_time() - began)
        given, computed = (min(seconds[name][1:]) for name in SPECIES)
        apart = abs(last["computed"] - last["given"]).max() / last["given"].max()
        yield [title, f"{given:.2f}", f"{computed:.2f}", f"{computed / given:.2f}", TARGET, f"{apart:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cells", type=int, default=64, help="across the strip, which has twice as many along"
    )
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    header = ["Steps", "Given velocity (s)", "With the head (s)", "Ratio", "Target", "Difference in c"]
    table(header, rows(options.cells, options.rounds))


if __name__ == "__main__":
    main()
