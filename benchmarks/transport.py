"""What drift and a nonlinear diffusivity cost, as ratios of steps on 128 × 128 quadratic cells.

usage: python benchmarks/transport.py
"""

import time
from collections.abc import Iterator
from typing import Any

from timing import table

import fracrd

CELLS, STEP = 128, 0.002
ROUNDS, STEPS = 10, 20  # the variants take turns, which spreads the machine's moods over all of them
OUTLETS = {"right": {"outflow": True}, "top": {"outflow": True}}


def simulation(scheme: str | None, **keys: Any) -> fracrd.Simulation:
    """A Fisher front from a bump."""
    u = {"alpha": 0.7, "diffusivity": 0.01, "reaction": "5*u*(1 - u)"}
    case = {
        "mesh": {"shape": "rectangle", "cells": CELLS, "degree": 2},
        "species": {"u": u | {"initial": "exp(-50*((x - 0.3)^2 + (y - 0.3)^2))"} | keys},
        "time": {"step": STEP, "end": ROUNDS * STEPS * STEP, "scheme": scheme},
    }
    return fracrd.Simulation(case)


def seconds_per_step(*simulations: fracrd.Simulation) -> list[float]:
    """The mean over a whole run, so that the divided first steps and new factorisations count."""
    totals = [0.0] * len(simulations)
    for _ in range(ROUNDS):
        for index, one in enumerate(simulations):
            began = time.process_time()
            one.advance(STEPS)
            totals[index] += time.process_time() - began
    return [total / (ROUNDS * STEPS) for total in totals]


def rows() -> Iterator[tuple[str, str, str, str]]:
    drift = {"velocity": [0.4, 0.3], "boundary": OUTLETS}
    works = {
        ("stabilized", "≤ 2"): {
            "Constant drift / none": drift,
            "The same at a cell Péclet number of 1e5": drift | {"diffusivity": 0.25 / CELLS / 1e5},
        },
        ("newton", "≤ 3"): {
            "d = 0.01 (1 + u²) / a nonlinear reaction alone": {"diffusivity": "0.01*(1 + u^2)"},
            "The same with the default scheme, which divides the first steps": {
                "diffusivity": "0.01*(1 + u^2)",
                "scheme": None,
            },
        },
    }
    for (scheme, target), variants in works.items():
        plain, *others = seconds_per_step(
            *(simulation(**{"scheme": scheme} | keys) for keys in ({}, *variants.values()))
        )
        for work, seconds in zip(variants, others, strict=True):
            yield work, target, f"{seconds / plain:.2f}", f"{1e3 * seconds:.1f} ms / {1e3 * plain:.1f} ms"


if __name__ == "__main__":
    table(["Work", "Target", "Ratio", "Steps"], rows())
