"""The dispersion relation of a uniform steady state.

A wave of wavenumber q grows like e^{st} where F = det(diag(x) − J) = 0, with k = q² and

    riemann-liouville:   x = s + k d (s + σ)^{1−α}
    caputo:              x = (s + σ)^α + k d

F is evaluated at z = log(s + shift), and in logarithms throughout. The principal branch is then the strip
|Im z| < π, and the slowest waves, such as s = q^{−200} at α = 0.99, do not underflow.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components

from fracrd.case.schema import Case

# Every species is given a decay of this share of its fastest rate. That settles the neutral modes of
# conservation laws, whose sign would otherwise be left to rounding.
DAMPING = 1e-12


class Sample(NamedTuple):
    log: np.ndarray  # log F
    slope: np.ndarray  # d log F / dz
    condition: np.ndarray  # of the matrix; F carries this many rounding errors
    sensitivity: np.ndarray  # d log F / d log DAMPING


@dataclass(frozen=True, eq=False)
class Dispersion:
    jacobian: np.ndarray
    diffusivity: np.ndarray
    alpha: np.ndarray
    tempering: np.ndarray
    caputo: bool = False
    idle_rate: float = 1.0  # the scale of rates where the reactions have none

    @classmethod
    def of_case(cls, case: Case, jacobian: np.ndarray, diffusivity: np.ndarray) -> "Dispersion":
        alpha, tempering = np.array([one.power_law for one in case.equations().species], float).T
        return cls(jacobian, diffusivity, alpha, tempering, case.caputo, 1 / case.time.end)

    def with_last_diffusivity(self, value: float) -> "Dispersion":
        return replace(self, diffusivity=np.r_[self.diffusivity[:-1], value])

    @cached_property
    def reactions(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix with the principal minors of J, whatever the species' units, and each species' damping."""
        groups = connected_components(self.jacobian != 0, connection="strong")[1]
        matrix = matrix_balance(self.jacobian * (groups[:, None] == groups), permute=False)[0]
        sizes = abs(matrix).max(axis=1)
        for members in (groups == group for group in np.unique(groups)):
            block = matrix[np.ix_(members, members)]
            if not block.any():
                sizes[members] = sizes[sizes > 0].min() if sizes.any() else self.idle_rate
            elif np.linalg.cond(block / sizes[members, None]) > 0.01 / DAMPING:
                sizes[members] = sizes[members].max()  # unequal dampings can cancel, or even feed a mode
        return np.ascontiguousarray(matrix), DAMPING * sizes

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest rate of the reactions."""
        matrix, dampings = self.reactions
        rates = np.r_[abs(np.linalg.eigvals(matrix)), dampings / DAMPING]
        return float(rates[rates > 100 * dampings.min()].min()), float(rates.max())

    @cached_property
    def fractional(self) -> np.ndarray:
        return (self.alpha < 1) & (self.caputo | (self.diffusivity > 0))

    @property
    def shift(self) -> float:
        """The branch cut is s ≤ −shift."""
        return float(self.tempering[self.fractional].min()) if self.fractional.any() else 0.0

    @cached_property
    def _terms(self) -> np.ndarray:
        """The log c, σ and p of the two terms c (s + σ)^p of each x. The second is multiplied by k."""
        zero = np.zeros(len(self.alpha))
        with np.errstate(divide="ignore"):
            log_d = np.log(self.diffusivity)
        if self.caputo:
            return np.array([[zero, self.tempering, self.alpha], [log_d, zero, zero]])
        return np.array([[zero, zero, zero + 1], [log_d, self.tempering, (1 - self.alpha) * self.fractional]])

    def sample(self, z: np.ndarray, log_k: np.ndarray, shift: float) -> Sample:
        values = _evaluate(z.astype(complex), log_k.astype(float), float(shift), self._terms, *self.reactions)
        return Sample(values[0], values[1], values[2].real, values[3])

    def extent(self, log_k: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """For each k, bounds on Re z. Below them F is constant, and above them diag(x) outweighs J."""
        matrix, dampings = self.reactions
        floor, rates = math.log(dampings.min()) - 10, abs(matrix).sum(axis=1) + dampings
        lows, highs = [np.full(len(log_k), floor)], [np.full(len(log_k), -np.inf)]
        for term, factor in zip(self._terms, (0 * np.nan_to_num(log_k), log_k), strict=True):
            for log_c, sigma, power in term.T[term[2] > 0]:
                scale = np.where(np.isfinite(factor), factor + log_c, floor)
                if sigma == shift:
                    lows.append((floor - scale) / power)
                else:
                    lows.append(np.full(len(log_k), math.log(abs(sigma - shift)) - 36))
        for rate, log_d, alpha, sigma in zip(
            rates, self._terms[1, 0], self.alpha, self.tempering, strict=True
        ):
            highs.append(np.full(len(log_k), math.log(8 * (sigma + shift) or 1e-300)))
            highs.append(np.full(len(log_k), math.log(4 * rate) / (alpha if self.caputo else 1)))
            highs.append((math.log(4) + log_k + log_d) / alpha)
        return np.min(lows, axis=0) - 1, np.max(highs, axis=0) + 1

    def log_k_at(self, rate: float) -> np.ndarray:
        """For each mobile species, the log k at which its diffusion matches a rate of reaction."""
        mobile = self.diffusivity > 0
        memory = 0 if self.caputo else (1 - self.alpha[mobile]) * np.log(rate + self.tempering[mobile])
        return math.log(rate) - np.log(self.diffusivity[mobile]) - memory

    def wavenumber_grid(self, spacing: float, margin: float) -> np.ndarray:
        """Values of log k: even where diffusion and reaction compete, and ever sparser over a margin.

        Untempered subdiffusion stalls as s → 0, so that no wave is too short to grow: the grid goes on.
        """
        scales = np.concatenate([self.log_k_at(rate) for rate in self.rates])
        low, high = (scales.min() - 2, scales.max() + 2) if len(scales) else (-2, 2)
        stalls = not self.caputo and (self.fractional & (self.tempering == 0)).any()
        gaps = np.cumsum(spacing * 1.3 ** np.arange(60))
        core = np.linspace(low, high, min(math.ceil((high - low) / spacing), 400) + 1)
        return np.r_[low - gaps[gaps < margin][::-1], core, high + gaps[gaps < (2e4 if stalls else margin)]]


@njit(cache=True, error_model="numpy")
def _evaluate(
    z: np.ndarray,
    log_k: np.ndarray,
    shift: float,
    terms: np.ndarray,
    jacobian: np.ndarray,
    dampings: np.ndarray,
) -> np.ndarray:
    """The fields of a `Sample`. Each row of the matrix is divided by its largest entry."""
    n = len(dampings)
    out, matrix = np.zeros((4, len(z)), np.complex128), np.empty((n, 2 * n), np.complex128)
    logs, turns = np.empty(2, np.complex128), np.empty(2, np.complex128)
    slopes, shrink = np.empty(n, np.complex128), np.empty(n)
    for point in range(len(z)):
        for i in range(n):
            for term in range(2):
                power, offset = terms[term, 2, i], terms[term, 1, i] - shift
                base, turn = z[point], 1 + 0j  # log(s + σ), and its derivative
                if offset != 0 and power != 0:
                    top = max(base.real, math.log(abs(offset)))
                    own = cmath.exp(base - top)
                    total = own + offset * math.exp(-top) + 1e-150
                    base, turn = top + cmath.log(total), own / total
                logs[term] = power * base + (terms[term, 0, i] + (log_k[point] if term else 0.0))
                turns[term] = power * turn
            top = max(logs[0].real, logs[1].real, math.log(dampings[i] / DAMPING))
            shrink[i], slopes[i] = math.exp(-top), 0
            out[0, point] += top
            for j in range(n):
                matrix[i, j], matrix[i, n + j] = -shrink[i] * jacobian[i, j], i == j
            for term in range(2):
                if logs[term].real - top > -700:
                    value = cmath.exp(logs[term] - top)
                    matrix[i, i] += value
                    slopes[i] += turns[term] * value
            matrix[i, i] += shrink[i] * dampings[i]
        out[0, point] += _invert(matrix)
        for i in range(n):
            diagonal = matrix[i, n + i]
            out[1, point] += diagonal * slopes[i]
            out[2, point] = max(out[2, point].real, abs(diagonal) * shrink[i] * dampings[i] / DAMPING)
            out[3, point] += diagonal * shrink[i] * dampings[i]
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
