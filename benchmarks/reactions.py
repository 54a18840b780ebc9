"""Steps for listed binding that is far faster than the run, at α = 0.6 and the tolerance 1e-4."""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import table

import fracrd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from laplace import inverse

ALPHA = 0.6
END = 10
DIFFUSIVITY = 0.002
TIMES = np.array([0.1, 1, END])
POINTS = np.linspace(0, 1, 9)


def binding(equation: str, rate: float, species: dict[str, Any], tolerance: float = 1e-4) -> dict[str, Any]:
    return {
        "mesh": {"shape": "interval", "cells": 32},
        "species": {
            name: {"alpha": ALPHA, "diffusivity": DIFFUSIVITY} | keys for name, keys in species.items()
        },
        "reactions": [{"equation": equation, "forward": rate, "backward": rate}],
        "time": {"end": END, "tolerance": tolerance},
        "output": {"times": TIMES, "probes": POINTS[:, None]},
    }


def solved(case: dict[str, Any]) -> tuple[np.ndarray, int, float]:
    """A at the times and points, the steps, and the seconds."""
    began = time.process_time()
    results = fracrd.solve(case)
    values = np.transpose([results.probes[f"A@{k}"][1:] for k in range(len(POINTS))])
    return values, results.info["steps"], time.process_time() - began


def exact_first_order(rate: float) -> np.ndarray:
    """With p = s + rate, a wave of the free A solves (p + d q² p^(1−α) − rate²/p) Â = A(0)."""

    def wave(number: float) -> np.ndarray:
        def transform(s: np.ndarray) -> np.ndarray:
            p = s + rate
            return p / (s * (s + 2 * rate) + DIFFUSIVITY * number**2 * p ** (2 - ALPHA))

        return inverse(transform, TIMES)[:, None] * np.cos(number * POINTS)

    return wave(0) + wave(np.pi)


def rows(rate: float) -> Iterator[tuple[str, ...]]:
    free = {"initial": "1 + cos(pi*x)"}
    bound = {"initial": 0, "diffusivity": 0}
    models = {
        "A <-> C": {"A": free, "C": bound},
        "A + S <-> C": {"A": free, "S": bound | {"initial": 1}, "C": bound},
        "A + B <-> C": {"A": free, "B": {"initial": "1 - cos(pi*x)"}, "C": {"initial": 0}},
    }
    for equation, species in models.items():
        values, steps, seconds = solved(binding(equation, rate, species))
        linear = len(species) == 2
        exact = exact_first_order(rate) if linear else solved(binding(equation, rate, species, 1e-7))[0]
        error = abs(values - exact).max() / abs(exact).max()
        reference = "Laplace inversion" if linear else "tolerance 1e-7"
        yield equation, "≤ 1500", str(steps), f"{error:.1e}", reference, f"{seconds:.2f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=1e3, help="the rate constant of each direction")
    table(("Reaction", "Target", "Steps", "Error", "Against", "Time"), rows(parser.parse_args().rate))
