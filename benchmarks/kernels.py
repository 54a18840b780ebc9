"""The targets for general memories. Run nothing else meanwhile."""

from typing import Any

import mpmath
from speed import STEP, Rows, in_turn, ratio
from timing import table

import fracrd

MOBILE = [{"alpha": 1}, {"alpha": 0.6, "weight": 0.5}]
THREE = {
    "storage, a power law and an exchange": [*MOBILE, {"rate": 2, "weight": 0.3}],
    "three power laws": [{"alpha": alpha, "weight": 0.3} for alpha in (0.3, 0.6, 0.9)],
}


def pulse() -> Rows:
    """At x = 1 in a half-infinite column with the speed 1, from one travel time on."""
    sides = {"left": {"value": "t < 0.1"}, "right": {"outflow": True}}
    case = {
        "mesh": {"shape": "interval", "size": 3, "cells": 90, "degree": 3},
        "model": {"form": "caputo"},
        "species": {
            "u": {"initial": 0, "velocity": 1, "diffusivity": 0.05, "memory": MOBILE, "boundary": sides}
        },
        "time": {"end": 1e4, "tolerance": 1e-5},
        "output": {"times": {"first": 1, "per_decade": 5}, "probes": [[1]]},
    }
    results = fracrd.solve(case)

    def switched_on(t: Any) -> Any:
        return mpmath.invertlaplace(
            lambda s: mpmath.exp(10 * (1 - mpmath.sqrt(1 + 0.2 * (s + 0.5 * s**0.6)))) / s, t
        )

    with mpmath.workdps(30):
        exact = [float(switched_on(t) - switched_on(t - mpmath.mpf("0.1"))) for t in results.times[1:]]
    error = abs(results.probes["u@0"][1:] / exact - 1).max()
    yield (
        "A mobile–immobile pulse to 10⁴ travel times, at 1e-5: error of each value",
        "≤ 5e-4",
        f"{error:.1e}",
        "",
    )
    yield "The same: steps", "≤ 1,500", f"{results.info['steps']}", ""


def terms() -> Rows:
    def solve(memory: list[dict[str, Any]]) -> dict[str, Any]:
        case = {
            "mesh": {"shape": "rectangle", "size": 10, "cells": 64},
            "model": {"form": "caputo"},
            "species": {"u": {"initial": "exp(-x^2 - y^2)", "memory": memory}},
            "time": {"end": 10, "tolerance": 1e-5},
        }
        return fracrd.solve(case).info

    one, *others = in_turn(
        *(lambda memory=memory: solve(memory) for memory in ([{"alpha": 0.6}], *THREE.values()))
    )
    for name, three in zip(THREE, others, strict=True):
        yield ratio(f"64² quadratic: a step with {name} / with one term", "≤ 1.3", three[STEP], one[STEP])


if __name__ == "__main__":
    table(("Work", "Target", "Measured", "From"), (row for part in (pulse, terms) for row in part()))
