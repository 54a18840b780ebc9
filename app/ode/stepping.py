"""The time loop. With v the departure from the initial data, step n solves

step^−order (Σ_k ω_{n−k} v^k + Σ_{k=1..m} w_{n,k} v^k) = fun(t_n, y^n).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from fracrd.memory.convolution import Convolution
from fracrd.memory.starting import correction

from .newton import BASELINE, KNOWN, Newton, StepError, V, Y
from .problem import Problem

_REFINEMENT = 16
_LEVELS = 7


@dataclass(frozen=True)
class Group:
    """The components that share an order and a tempering, and so a history."""

    components: np.ndarray
    convolution: Convolution
    exponents: np.ndarray
    basis: str


@dataclass(frozen=True)
class Failure:
    time: float
    reason: str


def starting_values(
    problem: Problem, groups: Sequence[Group], count: int, levels: int = _LEVELS
) -> tuple[np.ndarray, Failure | None]:
    """v at the first steps, by the same scheme with a shorter step, which is started in the same way.

    The shortest step goes without corrections; little of its error reaches the longest.
    """
    if count == 0:
        return np.empty((0, problem.y0.size)), None
    step = groups[0].convolution.step / _REFINEMENT
    finest = levels == 1 or step < 1e5 * np.spacing(abs(problem.t0))
    finer = [
        replace(
            group,
            convolution=replace(group.convolution, step=step, method="direct"),
            exponents=group.exponents[: 0 if finest else None],
        )
        for group in groups
    ]
    needed = max(group.exponents.size for group in finer)
    values, failure = starting_values(problem, finer, needed, levels - 1)
    if not failure:
        values, failure = march(
            problem, finer, problem.t0 + step * np.arange(count * _REFINEMENT + 1), values
        )
    return values[_REFINEMENT::_REFINEMENT], failure


def march(
    problem: Problem, groups: Sequence[Group], times: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, Failure | None]:
    """v at each time, or up to a failure, given its values at the first few after t0."""
    size, step = problem.y0.size, groups[0].convolution.step
    # Until step n is solved, its row holds the starting weights' sum.
    values = np.zeros((times.size, size))
    if len(start) >= times.size - 1:
        values[1:] = start[: times.size - 1]
        return values, None

    # The histories see the components sorted by group, so that each has a contiguous part.
    place = np.argsort(np.concatenate([group.components for group in groups]))
    exchange, constants = np.zeros((2, size)), np.array([problem.y0, problem.dy0 * step, np.empty(size)])
    gain, advances = np.empty(size), []
    for group in groups:
        components, convolution = group.components, group.convolution
        history = convolution.history(times.size - 1, components.size)
        constants[2, components] = history.leading
        gain[components] = step**convolution.order / history.leading
        field, out = exchange[:, place[components[0]] : place[components[-1]] + 1]
        advances.append((history.advance, field, out))
        if group.exponents.size:
            first = start[: group.exponents.size, components]
            values[:, components] = correction(convolution, group.exponents, group.basis, first, times.size)

    values[1 : len(start) + 1] = start
    for row in values[: len(start) + 1]:
        exchange[0, place] = row
        for advance, field, out in advances:
            advance(field, out)

    newton = Newton(problem, gain)
    work, solve, time = newton.work, newton.solve, times.item
    for n in range(len(start) + 1, times.size):
        _prepare(work, values, n, exchange, place, constants)
        try:
            solve(time(n), values[n - 1])
        except StepError as error:
            return values[:n], Failure(time(n), str(error))
        _keep(work, values, n, exchange, place)
        for advance, field, out in advances:
            advance(field, out)
    return values, None


@njit(cache=True, error_model="numpy")
def _prepare(
    work: np.ndarray,
    values: np.ndarray,
    n: int,
    exchange: np.ndarray,
    place: np.ndarray,
    constants: np.ndarray,
) -> None:
    """Set up step n, with a first guess by extrapolation."""
    for i in range(values.shape[1]):
        work[KNOWN, i] = -(exchange[1, place[i]] + values[n, i]) / constants[2, i]
        work[BASELINE, i] = constants[0, i] + n * constants[1, i]
        work[V, i] = values[n - 1, i]
        if n > 3:
            work[V, i] = 3 * (values[n - 1, i] - values[n - 2, i]) + values[n - 3, i]
        work[Y, i] = work[BASELINE, i] + work[V, i]


@njit(cache=True)
def _keep(work: np.ndarray, values: np.ndarray, n: int, exchange: np.ndarray, place: np.ndarray) -> None:
    for i in range(values.shape[1]):
        values[n, i] = exchange[0, place[i]] = work[V, i]
