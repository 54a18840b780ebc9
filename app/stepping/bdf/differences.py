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


@dataclass(eq=False, slots=True)
class BdfStep:
    """A proposed step. Its matrices act on the stored ∇¹ … ∇^order, and are shared between steps."""

    length: float
    order: int
    slope: float  # ∂BDF[v] / ∂change
    rescaling: np.ndarray  # gives them on the new length; empty if that is the old one
    predictor: np.ndarray  # gives ∇¹ … ∇^order of the extrapolation


def bdf_step(length: float, order: int, last_length: float) -> BdfStep:
    """After a start, `last_length` is infinite: the extrapolation is then constant."""
    return BdfStep(length, order, _HARMONIC[order] / length, *_matrices(order, length / last_length))


@lru_cache(maxsize=1024)
@njit(cache=True)
def _matrices(order: int, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    rescaling = np.eye(order)
    if ratio != 1:  # the polynomial at the new points, less its last value; then the differences of those
        back = np.arange(1, order + 1)
        differences = _newton_basis(-1.0 * back, order)[0]
        values = _newton_basis(-ratio * back, order)[0]
        for i in range(order):
            for j in range(i, order):
                rescaling[i, j] = (differences[i] * values[:, j]).sum()
    predictor = rescaling.copy()
    for i in range(order - 2, -1, -1):
        predictor[i] += predictor[i + 1]
    return rescaling[: order * (ratio != 1)], predictor


@njit(cache=True)
def _newton_basis(s: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """b_m(s) = s (s+1) … (s+m−1) / m! and its derivative, for m = 1 … order, with a row for each s."""
    values = np.empty((len(s), order))
    slopes = np.empty((len(s), order))
    for i in range(len(s)):
        value = 1.0
        slope = 0.0
        for m in range(order):
            value, slope = value * (s[i] + m) / (m + 1), (slope * (s[i] + m) + value) / (m + 1)
            values[i, m] = value
            slopes[i, m] = slope
    return values, slopes


class Differences:
    """Row m of `rows` is ∇^m v. The two rows beyond the order estimate the error of the next higher one."""

    def __init__(self, initial: np.ndarray) -> None:
        self.rows = np.zeros((MAX_ORDER + 3, initial.size))
        self.rows[0] = initial
        self._size = initial.size

    def extrapolate(self, step: BdfStep) -> tuple[np.ndarray, np.ndarray]:
        """The increment over the step, and the BDF at its end, if the change is zero."""
        increment = np.empty(self._size)
        bdf = np.empty(self._size)
        _extrapolate(self.rows, step.predictor, step.length, increment, bdf)
        return increment, bdf

    def bdf(self, step: BdfStep, columns: slice) -> np.ndarray:
        """The BDF of `extrapolate`, for some columns."""
        weights = 1 / (step.length * np.arange(1, step.order + 1)) @ step.predictor
        return weights @ self.rows[1 : step.order + 1, columns]

    def bulge(self, step: BdfStep, change: np.ndarray) -> np.ndarray:
        """By how much the proposed step's polynomial lies above its chord in the middle."""
        weights = _newton_basis(np.array([-0.5]), step.order)[0][0]
        weights[0] = 0
        return (weights @ step.predictor) @ self.rows[1 : step.order + 1] + weights.sum() * change

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        _accept(self.rows, step.rescaling, step.order, change)

    def interpolate(self, s: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The value s steps after the last (s ≤ 0), and its derivative with respect to s."""
        values, slopes = _newton_basis(np.array([s]), order)
        return self.rows[0] + values[0] @ self.rows[1 : order + 1], slopes[0] @ self.rows[1 : order + 1]


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _extrapolate(
    rows: np.ndarray, predictor: np.ndarray, length: float, increment: np.ndarray, bdf: np.ndarray
) -> None:
    weights = np.zeros((2, MAX_ORDER))
    for j in range(len(predictor)):
        weights[0, j] = predictor[0, j]
        for m in range(j + 1):
            weights[1, j] += predictor[m, j] / ((m + 1) * length)
    (a1, a2, a3, a4, a5), (b1, b2, b3, b4, b5) = weights[0], weights[1]
    for i in range(bdf.size):
        d1, d2, d3, d4, d5 = rows[1, i], rows[2, i], rows[3, i], rows[4, i], rows[5, i]
        increment[i] = a5 * d5 + a4 * d4 + a3 * d3 + a2 * d2 + a1 * d1
        bdf[i] = b5 * d5 + b4 * d4 + b3 * d3 + b2 * d2 + b1 * d1


@njit(cache=True, fastmath={"contract"})
def _accept(rows: np.ndarray, rescaling: np.ndarray, order: int, change: np.ndarray) -> None:
    for m in range(len(rescaling)):  # in place, since the matrix is upper triangular
        rows[m + 1] *= rescaling[m, m]
        for j in range(m + 1, order):
            weight = rescaling[m, j]
            for i in range(change.size):
                rows[m + 1, i] += weight * rows[j + 1, i]
    for i in range(change.size):
        rows[order + 2, i] = change[i] - rows[order + 1, i]
        rows[order + 1, i] = change[i]
    for m in range(order, -1, -1):
        for i in range(change.size):
            rows[m, i] += rows[m + 1, i]
