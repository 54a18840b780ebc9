"""The outer iteration of a step whose equation has `Lagged` terms: a preconditioned Krylov method.

Each pass solves the sparse equation, and then moves the terms' bases towards the true solution. The result
always solves a sparse equation, so it has that one's amounts and boundary values.
"""

import math
from collections.abc import Callable

import numpy as np

from fracrd.stepping.anderson import Anderson
from fracrd.stepping.system import IterationNorm, System

# Of the change from the extrapolation, which measures the step's own error. What is left of it is taken
# explicitly, and BDF5 is stable up to a share of 1/63.
OF_CHANGE = 5e-3
_DEPTH = 30  # passes between two restarts, within which the correction must at least halve


def solve_lagged(
    system: System, solve: Callable[[np.ndarray], np.ndarray | None], start: np.ndarray, norm: IterationNorm
) -> np.ndarray | None:
    """`solve` takes a first change to the solution for the present bases. None if either iteration fails."""
    terms = system.lagged
    anderson = Anderson(system, _DEPTH)
    gap, scaled, step, moved, base = np.zeros((5, start.size))
    allowed = 1.0
    hidden = 1.0  # by how much a step has been seen to fall short of the error
    sizes: list[float] = []
    while (change := solve(start)) is not None:
        for term in terms:
            gap[term.part] = term.gap(change)
            scaled[term.part] = term.gain * gap[term.part]
        if not sizes and not any(term.steady for term in terms):
            allowed = max(OF_CHANGE * norm(gap, change), 1.0)
        if hidden * norm(scaled, change) <= allowed:
            return change
        last = step
        step = np.zeros(start.size)
        for term in terms:
            step[term.part] = term.precondition(gap[term.part])
        size = norm(step, change)
        if sizes and (response := norm(step - last, change)) > 1:
            hidden = max(hidden, norm(moved, change) / response)
        if hidden * size <= allowed:
            return change
        if not size < math.inf or (len(sizes) >= _DEPTH and size > sizes[-_DEPTH] / 2):
            return None
        if len(sizes) % _DEPTH == 0:
            anderson.restart()
        moved = anderson.improve(base + step, step, norm) - base
        base = base + moved
        for term in terms:
            term.move(moved[term.part], exact=bool(sizes) or not term.error * size <= allowed)
        sizes.append(size)
        start = change + (moved - gap)
    return None
