"""Random reaction networks without memory, against SciPy on their rate equations."""

import numpy as np
from scipy.integrate import solve_ivp

import fracrd
from families.problem import Problem

ALLOWED = 1e-3  # of the largest species: ten times the default tolerance


def random_network(rng, count):
    """For each reaction: the numbers on its two sides, and its table. None makes mass, so none blows up."""
    masses = rng.uniform(1, 2, count)
    for _ in range(rng.integers(2, 7)):
        left, right = (
            np.bincount(rng.integers(count, size=rng.integers(1, 3)), minlength=count) for _ in "lr"
        )
        right = right * (masses @ left) / (masses @ right) if rng.random() < 0.5 else right
        constants = 10 ** rng.uniform(-1, 1.5, 2)
        if masses @ right > masses @ left * (1 + 1e-9):
            left, right = right, left
        both = rng.random() < 0.5 and right.dtype == left.dtype and right.sum() == left.sum()
        sides = [
            " + ".join(f"{n!r} s{k}" for k, n in enumerate(side.tolist()) if n) for side in (left, right)
        ]
        table = {"equation": (" <-> " if both else " -> ").join(sides)}
        if both:
            yield left, right, table | {"forward": constants[0], "backward": constants[1]}
        elif rng.random() < 0.3:
            law = "*".join(f"s{k}/(0.3 + s{k})" for k in np.flatnonzero(left))
            yield left, right, table | {"rate": f"{constants[0]}*{law}", "forward": constants[0]}
        else:
            yield left, right, table | {"forward": constants[0]}


def network(rng):
    """In pools of unequal volumes, or uniform on a line."""
    count = int(rng.integers(3, 7))
    reactions = list(random_network(rng, count))
    initial = rng.uniform(0, 2, count) * (rng.random(count) < 0.7) + np.eye(count)[0]
    pools = rng.random() < 0.5
    volumes = 10 ** rng.uniform(-0.5, 0.5, count) if pools else np.ones(count)

    def slopes(_, u):
        amounts = np.zeros(count)
        for left, right, table in reactions:
            factors = np.where(left > 0, u / (0.3 + u), 1) if "rate" in table else u**left
            rate = table["forward"] * factors.prod()
            if "backward" in table:
                rate -= table["backward"] * (u**right).prod()
            amounts += (right - left) * rate * volumes[np.flatnonzero(left)[0]]
        return amounts / volumes

    exact = solve_ivp(slopes, (0, 2), initial, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    case = {
        "species": {
            f"s{k}": {"initial": initial[k], "volume": volumes[k] if pools else None} for k in range(count)
        },
        "reactions": [table | {"forward": None} if "rate" in table else table for *_, table in reactions],
        "mesh": None if pools else {"shape": "interval", "cells": 2, "degree": 1},
        "time": {"end": 2},
        "output": {"times": [2]},
    }

    def solve():
        summary = fracrd.solve(case).summary
        return [summary[f"s{k}_mean"][-1] for k in range(count)]

    return Problem(case, solve, exact, ALLOWED * exact.max())


KINDS = {"reaction network": network}
