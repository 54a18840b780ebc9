"""The logarithm of a determinant whose entries may lie far outside the range of floating-point numbers."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numba import njit, vectorize


class Entries(NamedTuple):
    """A matrix as a sum. At its row and column, each part adds

        e^log × ((k + cutoff)^power − cutoff^power) × a function of z.

    Only tempered long jumps have a cutoff.
    """

    row: np.ndarray
    column: np.ndarray
    log: np.ndarray
    power: np.ndarray
    function: np.ndarray
    log_cutoff: np.ndarray

    def log_factors(self, log_k: np.ndarray) -> np.ndarray:
        """Of each part's factor in k, with a column for each k."""
        return log_factor(self.power[:, None], self.log_cutoff[:, None], log_k)


@vectorize("float64(float64, float64, float64)", cache=True)
def log_factor(power: float, log_cutoff: float, log_k: float) -> float:
    """log((k + cutoff)^power − cutoff^power), or 0 for the power 0."""
    if power == 0:
        return 0.0
    if log_cutoff == -np.inf:
        return power * log_k
    ratio = log_k - log_cutoff
    if ratio < -40:  # k is lost beside the cutoff
        return power * log_cutoff + math.log(power) + ratio
    rise = power * (max(ratio, 0) + math.log1p(math.exp(-abs(ratio))))
    return power * log_cutoff + rise + math.log(-math.expm1(-rise))


@njit(cache=True, error_model="numpy")
def log_determinant(
    functions: np.ndarray, log_k: np.ndarray, entries: Entries, rates: np.ndarray, damping: float
) -> np.ndarray:
    """Of the matrix plus diag(damping × rates): log det, its derivatives by z and log damping, the condition.

    `functions` has their logarithms and the derivatives of those, on the axes (2, function, point).
    """
    n = len(rates)
    count = len(entries.row)
    log_rates = np.log(rates)
    out = np.zeros((4, len(log_k)), np.complex128)
    matrix = np.empty((n, 2 * n), np.complex128)
    values = np.empty(count, np.complex128)
    sizes = np.empty((n, n))
    rows = np.empty(n)
    columns = np.zeros(n)
    coupled = ((entries.row != entries.column) & (entries.power > 0)).any()
    for point in range(len(log_k)):
        sizes[:] = -np.inf
        for i in range(n):
            sizes[i, i] = log_rates[i]
        for part in range(count):
            i, j = entries.row[part], entries.column[part]
            values[part] = entries.log[part] + functions[0, entries.function[part], point]
            values[part] += log_factor(entries.power[part], entries.log_cutoff[part], log_k[point])
            sizes[i, j] = max(sizes[i, j], values[part].real)
        if coupled:
            _assignment_scales(sizes, rows, columns)
        else:  # the large entries are on the diagonal
            for i in range(n):
                rows[i] = sizes[i].max()
        matrix[:] = 0
        for part in range(count):
            i, j = entries.row[part], entries.column[part]
            scaled = values[part] - rows[i] - columns[j]
            values[part] = cmath.exp(scaled) if scaled.real > -700 else 0
            matrix[i, j] += values[part]
        for i in range(n):
            out[0, point] += rows[i] + columns[i]
            rows[i] = math.exp(log_rates[i] - rows[i] - columns[i])  # from here on, the scaled rate
            matrix[i, i] += damping * rows[i]
            matrix[i, n + i] = 1
        out[0, point] += _invert(matrix)
        condition = 0.0
        for part in range(count):
            share = matrix[entries.column[part], n + entries.row[part]] * values[part]
            out[1, point] += share * functions[1, entries.function[part], point]
            if entries.power[part] and entries.row[part] != entries.column[part]:
                condition = max(condition, abs(share))
        for i in range(n):
            out[2, point] += matrix[i, n + i] * damping * rows[i]
            condition = max(condition, abs(matrix[i, n + i]) * rows[i])
        out[3, point] = condition
    return out


@njit(cache=True, error_model="numpy")
def _assignment_scales(sizes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Fill in scales with sizes[i, j] ≤ rows[i] + columns[j], and equality in the determinant's largest term.

    They are the dual variables of the assignment problem, from the Hungarian method. Dividing each row by its
    largest entry is not enough: if one column dominates several rows, the rest of those rows underflows.
    """
    n = len(rows)
    rows[:] = 0
    columns[:] = 0
    owner = np.full(n + 1, -1)  # column n is where each row's search starts
    previous = np.full(n, n)
    for row in range(n):
        slack = np.full(n, np.inf)
        reached = np.zeros(n + 1, np.bool_)
        column = n
        owner[n] = row
        while owner[column] >= 0:
            reached[column] = True
            i = owner[column]
            nearest = -1
            for j in range(n):
                if not reached[j]:
                    gap = rows[i] + columns[j] - sizes[i, j]
                    if gap < slack[j]:
                        slack[j] = gap
                        previous[j] = column
                    if nearest < 0 or slack[j] < slack[nearest]:
                        nearest = j
            step = slack[nearest]
            column = nearest
            rows[row] -= step
            for j in range(n):
                if reached[j]:
                    rows[owner[j]] -= step
                    columns[j] += step
                else:
                    slack[j] -= step
        while column != n:
            owner[column] = owner[previous[column]]
            column = previous[column]


@njit(cache=True, error_model="numpy")
def _invert(matrix: np.ndarray) -> complex:
    """Gauss-Jordan elimination of [A | I] to [I | A⁻¹]. Returns log det A, even at a root."""
    n = len(matrix)
    total = 0j
    for column in range(n):
        best = column
        for row in range(column + 1, n):
            if abs(matrix[row, column]) > abs(matrix[best, column]):
                best = row
        pivot = matrix[best, column] if abs(matrix[best, column]) > 1e-60 else 1e-60 + 0j
        total += cmath.log(pivot if best == column else -pivot)
        for j in range(column, 2 * n):
            matrix[best, j], matrix[column, j] = matrix[column, j], matrix[best, j] / pivot
        for row in range(n):
            factor = matrix[row, column]
            if row != column and factor != 0:
                for j in range(column, 2 * n):
                    matrix[row, j] -= factor * matrix[column, j]
    return total
