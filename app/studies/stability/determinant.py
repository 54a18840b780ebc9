"""The logarithm of a determinant whose entries may lie far outside the range of floating-point numbers."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numba import njit


class Entries(NamedTuple):
    """A matrix as a sum. Each part adds e^log × k^power × a function of z at its row and column."""

    row: np.ndarray
    column: np.ndarray
    log: np.ndarray
    power: np.ndarray
    function: np.ndarray


@njit(cache=True, error_model="numpy")
def log_determinant(
    functions: np.ndarray, log_k: np.ndarray, entries: Entries, rates: np.ndarray, damping: float
) -> np.ndarray:
    """Of the matrix plus diag(damping × rates): log det, its derivatives by z and log damping, the condition.

    `functions` has their logarithms and the derivatives of those, on the axes (2, function, point). The rows,
    and then the columns, are divided by their largest entries.
    """
    n, count, log_rates = len(rates), len(entries.row), np.log(rates)
    out, matrix = np.zeros((4, len(log_k)), np.complex128), np.empty((n, 2 * n), np.complex128)
    values, rows, columns = np.empty(count, np.complex128), np.empty(n), np.empty(n)
    for point in range(len(log_k)):
        rows[:] = log_rates
        for part in range(count):
            values[part] = entries.log[part] + functions[0, entries.function[part], point]
            if entries.power[part]:
                values[part] += entries.power[part] * log_k[point]
            rows[entries.row[part]] = max(rows[entries.row[part]], values[part].real)
        for i in range(n):
            columns[i] = log_rates[i] - rows[i]
        for part in range(count):
            values[part] -= rows[entries.row[part]]
            columns[entries.column[part]] = max(columns[entries.column[part]], values[part].real)
        matrix[:] = 0
        for part in range(count):
            scaled = values[part] - columns[entries.column[part]]
            values[part] = cmath.exp(scaled) if scaled.real > -700 else 0
            matrix[entries.row[part], entries.column[part]] += values[part]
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
def _invert(matrix: np.ndarray) -> complex:
    """Gauss-Jordan elimination of [A | I] to [I | A⁻¹]. Returns log det A, even at a root."""
    n, total = len(matrix), 0j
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
