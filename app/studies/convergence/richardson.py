"""Observed orders and estimated errors, from the differences between ever finer runs."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_SLOWEST = 0.1  # a lower order is no convergence
_LARGE = 0.25  # of the solution's own range; runs that differ by more are different solutions


@dataclass(frozen=True)
class Expectation:
    """The orders that theory allows, and the relative differences that are noise.

    Each level is `ratio` times finer than the last. Where that is in a tolerance, the first is `tolerance`.
    Where the levels share a tolerance, it is `fixed_tolerance`, and differences below it are noise too.
    """

    low: float
    usual: float
    high: float
    noise: float
    ratio: float = 2
    tolerance: float | None = None
    fixed_tolerance: float = 0.0


@dataclass(frozen=True)
class Estimate:
    differences: list[float]  # between each run and the next
    orders: list[float | None]  # the logarithm, to the base `ratio`, of each difference over the next
    error: float  # of the coarsest run
    verdict: str


def estimate(
    differences: np.ndarray,
    distance: float,
    expected: Expectation,
    size: float,
    span: float,
    present: float | None = None,
) -> Estimate:
    """The coarsest run's error is its `distance` from the finest, plus the geometric series still to come.

    Differences of numbers keep their signs; those of fields are norms. The solution has a greatest
    magnitude `size`, and its values cover `span`. A tolerance refers to the `present` magnitude, which in a
    tail is far less.
    """
    present = size if present is None else present
    noise = max(expected.noise * size, expected.fixed_tolerance * present)
    sizes = abs(differences)
    if expected.tolerance:  # its errors have no steady sign
        differences = sizes
    orders = [
        math.log(a / b, expected.ratio) if min(abs(a), abs(b)) > 2e-14 * size and a / b > 0 else None
        for a, b in pairwise(differences)
    ]
    order = orders[-1] if orders else None
    regular = order is not None and expected.low <= order <= expected.high
    # Two orders that agree need no theory.
    if order is not None and len(orders) > 1 and not expected.tolerance:
        before = orders[-2]
        regular = before is not None and order > _SLOWEST and abs(order - before) <= (0.5 if regular else 0.1)

    def result(verdict: str, rate: float = math.inf) -> Estimate:
        error = distance + sizes[-1] / (expected.ratio**rate - 1)
        error = error if verdict == "asymptotic" else max(error, sizes.max())
        return Estimate(sizes.tolist(), orders, float(error), verdict)

    if order is not None and regular and sizes[0] <= _LARGE * span:
        return result("asymptotic", min(order, expected.usual) if expected.tolerance else order)
    if sizes[-1] <= noise:
        orders = [order if after > noise else None for order, after in zip(orders, sizes[1:], strict=True)]
        return result("rounding" if sizes[0] <= 10 * noise else "rough")
    if expected.tolerance and orders and max(distance, float(sizes.max())) <= expected.tolerance * present:
        return result("within tolerance", expected.usual)
    # At a very low order the next term of the error hides the first, and the differences stand still.
    if not orders or (expected.usual < 3 * _SLOWEST and order is not None and abs(order) <= _SLOWEST):
        return result("assumed order", expected.usual)
    rate = math.log(max(sizes[-2] / sizes[-1], 1), expected.ratio)
    return result("rough", min(rate, expected.usual)) if rate > _SLOWEST else result("not converging")
