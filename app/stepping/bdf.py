"""Backward differentiation formulas on a quasi-constant step, after Shampine and Reichelt.

A quantity is kept as its backward differences on the last step's length, and they are re-interpolated
when the length changes. At order k the new value is its extrapolation plus a `change`, which is ∇^{k+1}:

    BDF[v] = (1/τ) Σ_{m=1..k} ∇^m v / m.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit

from fracrd.memory.variable import MAX_ORDER

_HARMONIC = np.r_[0, np.cumsum(1 / np.arange(1, MAX_ORDER + 1))].tolist()


@dataclass(frozen=True)
class BdfStep:
    """A proposed step. Its matrices act on the stored ∇¹ … ∇^order."""

    length: float
    order: int
    slope: float  # ∂BDF[v] / ∂change
    rescaling: np.ndarray | None  # gives them on the new length; None if that is the old one
    predictor: np.ndarray  # gives ∇¹ … ∇^order of the extrapolation
    extrapolation: np.ndarray  # gives its increment and its BDF


@lru_cache(maxsize=256)
def bdf_step(length: float, order: int, last_length: float) -> BdfStep:
    """After a start, `last_length` is infinite: the extrapolation is then constant."""
    rescaling, predictor, extrapolation = _matrices(order, length / last_length, length)
    slope = _HARMONIC[order] / length
    return BdfStep(
        length, order, slope, None if length == last_length else rescaling, predictor, extrapolation
    )


@njit(cache=True)
def _matrices(order: int, ratio: float, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rescaling, extrapolation = np.eye(order), np.zeros((2, order))
    if ratio != 1:  # the polynomial at the new points, less its last value; then the differences of those
        back = np.arange(1, order + 1)
        differences, values = _newton_basis(-1.0 * back, order)[0], _newton_basis(-ratio * back, order)[0]
        for i in range(order):
            for j in range(i, order):
                rescaling[i, j] = (differences[i] * values[:, j]).sum()
    predictor = rescaling.copy()
    for i in range(order - 1, -1, -1):
        if i < order - 1:
            predictor[i] += predictor[i + 1]
        extrapolation[1] += predictor[i] / ((i + 1) * length)
    extrapolation[0] = predictor[0]
    return rescaling, predictor, extrapolation


@njit(cache=True)
def _newton_basis(s: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """b_m(s) = s (s+1) … (s+m−1) / m! and its derivative, for m = 1 … order, with a row for each s."""
    values, slopes = np.empty((len(s), order)), np.empty((len(s), order))
    for i in range(len(s)):
        value, slope = 1.0, 0.0
        for m in range(order):
            value, slope = value * (s[i] + m) / (m + 1), (slope * (s[i] + m) + value) / (m + 1)
            values[i, m], slopes[i, m] = value, slope
    return values, slopes


class Differences:
    """Row m of `rows` is ∇^m v. The two rows beyond the order judge the next higher one."""

    def __init__(self, initial: np.ndarray) -> None:
        self.rows = np.zeros((MAX_ORDER + 3, initial.size))
        self.rows[0] = initial

    def extrapolate(self, step: BdfStep) -> np.ndarray:
        """The increment over the step, and the BDF at its end, if the change is zero."""
        return step.extrapolation.dot(self.rows[1 : step.order + 1])

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        if step.rescaling is not None:
            self.rows[1 : step.order + 1] = step.rescaling.dot(self.rows[1 : step.order + 1])
        _accumulate(self.rows, step.order, change)

    def interpolate(self, s: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The value s steps after the last (s ≤ 0), and its derivative with respect to s."""
        values, slopes = _newton_basis(np.array([s]), order)
        return self.rows[0] + values[0] @ self.rows[1 : order + 1], slopes[0] @ self.rows[1 : order + 1]


@njit(cache=True)
def _accumulate(rows: np.ndarray, order: int, change: np.ndarray) -> None:
    for i in range(change.size):
        rows[order + 2, i] = change[i] - rows[order + 1, i]
        rows[order + 1, i] = change[i]
    for m in range(order, -1, -1):
        for i in range(change.size):
            rows[m, i] += rows[m + 1, i]
