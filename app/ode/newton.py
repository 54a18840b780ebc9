"""Newton's method for one implicit step, v = known + gain × fun(t, baseline + v)."""

import math
from contextlib import suppress

import numpy as np
from numba import njit

from .problem import Problem

# Rows of the one work array that the compiled calls share.
V, Y, RATES, KNOWN, BASELINE, GAIN, _RESIDUAL, _SIZES = range(8)

# An error left in one step acts as a forcing of size error / step^order, so go down to rounding.
_CONVERGED = 1e-15
_NOISE = 1e-7  # if the iteration stalls below this, fun itself is no more accurate
_OUTSIDE_DOMAIN = (ArithmeticError, ValueError)  # what the math module raises at a bad guess
_MOST_TRIALS = 500
_MOST_EIGENVALUES = 64


class StepError(ArithmeticError):
    """An implicit step has no solution that Newton's method can find."""


class Newton:
    """Reuses a Jacobian while it converges quickly, and falls back on a damped iteration."""

    def __init__(self, problem: Problem, gain: np.ndarray) -> None:
        self._problem, size = problem, gain.size
        self.work = np.zeros((8, size))
        self.work[GAIN] = gain
        self._y, self._rates = self.work[Y], self.work[RATES]
        self._matrices = np.zeros((2, size, size))  # (1 − gain J)^−1 and |gain J|
        self._usable = False
        # A Jacobian by differences costs `size` calls, so a large system bears with more iterations.
        self._patience, self._wasted = 4 + size, 0

    def solve(self, t: float, previous: np.ndarray) -> None:
        """Improve the guess in `work`. `previous` is v at the last step."""
        if not (self._usable and self._iterate(t)):
            self._continue(t, previous)
        elif self._wasted > 4 * self._patience:
            self._adopt(self._jacobian(t))

    def _iterate(self, t: float) -> bool:
        fun, y, rates, work, matrices = self._problem.fun, self._y, self._rates, self.work, self._matrices
        last = 0.0
        for iteration in range(12):
            try:
                rates[:] = fun(t, y.copy())
            except _OUTSIDE_DOMAIN:
                return False
            change = _improve(work, matrices)
            # With a contraction θ = change / last, about θ × change is left.
            if change * change <= _CONVERGED * max(last - change, _CONVERGED):
                if iteration > 1:
                    self._wasted += iteration - 1
                return True
            if not change < (0.3 * last if iteration else math.inf):
                return change <= 100 * _CONVERGED
            last = change
        return False

    def _continue(self, t: float, v: np.ndarray) -> None:
        """Follow dv/ds = residual(v) to rest by implicit steps of length 1 / shift.

        With no shift this is Newton's method. A shift carries it past a fold, and keeps it from the
        false roots, at which the solution grows too fast for the step to follow.
        """
        # At the last step's value, an exception from fun is the user's to see.
        with suppress(ArithmeticError):
            self._problem.rates(t, self.work[BASELINE] + v)
        residual, shift, identity = self._residual(t, v), 0.0, np.eye(v.size)
        if not np.isfinite(residual).all():
            raise StepError("fun is not finite there")
        jacobian, last = self._jacobian(t), math.inf
        for _ in range(_MOST_TRIALS):
            if not np.isfinite(jacobian).all():
                raise StepError("the Jacobian is not finite there")
            inverse = _stable_inverse((1 + shift) * identity - jacobian)
            if inverse is None:
                shift = max(4 * shift, 0.01)
                continue
            move = inverse @ residual
            sizes = abs(self.work[KNOWN]) + abs(v) + abs(jacobian) @ (abs(v) + abs(self.work[BASELINE]))
            change = (abs(move) / (abs(inverse) @ sizes + 1e-300)).max()
            if shift == 0 and (change <= 4 * _CONVERGED or _NOISE > change > last / 2):
                self.work[V] = v + move
                self._adopt(jacobian)
                return
            trial = self._residual(t, v + move)
            # Accept the move if the linear model foretold its outcome well enough.
            surprise = abs(inverse @ (trial - shift * move)).max()
            if surprise <= 0.6 * abs(move).max() or (change < _NOISE and np.isfinite(surprise)):
                v, residual, last = v + move, trial, change if shift == 0 else math.inf
                shift = shift / 4 if shift > 0.01 else 0
                jacobian = self._jacobian(t)
            else:
                shift = max(4 * shift, 0.25)
        raise StepError("Newton's method finds no solution; it may blow up there, or need a smaller step")

    def _residual(self, t: float, v: np.ndarray) -> np.ndarray:
        work = self.work
        work[V], work[Y] = v, work[BASELINE] + v
        return work[KNOWN] + work[GAIN] * self._try(t, work[Y]) - v

    def _try(self, t: float, y: np.ndarray) -> np.ndarray:
        try:
            return self._problem.rates(t, y)
        except _OUTSIDE_DOMAIN:
            return np.full(y.size, np.nan)

    def _jacobian(self, t: float) -> np.ndarray:
        """gain × J at the point in `work`."""
        problem, y, gain = self._problem, self.work[Y], self.work[GAIN]
        if problem.jac:
            return gain[:, None] * problem.jac(t, y)
        rates, jacobian = self._try(t, y), np.empty((y.size, y.size))
        sizes = np.maximum(abs(y), 1e-5 * (abs(self.work[V]) + abs(self.work[KNOWN])))
        sizes[sizes < 1e-280] = 1e-3 * (sizes.max() if sizes.max() > 1e-280 else 1)
        for column, size in enumerate(sizes):
            for direction in (1, -1):  # y may lie at the edge of fun's domain
                moved = y.copy()
                moved[column] += direction * 1.5e-8 * size
                jacobian[:, column] = (self._try(t, moved) - rates) / (moved[column] - y[column])
                if np.isfinite(jacobian[:, column]).all():
                    break
        return gain[:, None] * jacobian

    def _adopt(self, jacobian: np.ndarray) -> None:
        inverse = _stable_inverse(np.eye(len(jacobian)) - jacobian)
        self._usable, self._wasted = inverse is not None, 0
        if inverse is not None:
            self._matrices[0], self._matrices[1] = inverse, abs(jacobian)


def _stable_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse, or None if an eigenvalue has passed through zero."""
    if not np.isfinite(matrix).all() or np.linalg.slogdet(matrix)[0] <= 0:
        return None
    if 1 < len(matrix) <= _MOST_EIGENVALUES:  # the determinant misses them in pairs
        values = np.linalg.eigvals(matrix)
        if ((values.real < -1e-13 * abs(values).max()) & (abs(values.imag) < -1e-3 * values.real)).any():
            return None
    return np.linalg.inv(matrix)


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _improve(work: np.ndarray, matrices: np.ndarray) -> float:
    """One Newton update. Returns its size relative to the terms whose rounding it inherits."""
    size, largest = work.shape[1], 0.0
    for i in range(size):
        work[_RESIDUAL, i] = work[KNOWN, i] + work[GAIN, i] * work[RATES, i] - work[V, i]
        terms = abs(work[KNOWN, i]) + abs(work[V, i])
        for k in range(size):
            terms += matrices[1, i, k] * (abs(work[V, k]) + abs(work[BASELINE, k]))
        work[_SIZES, i] = terms
    for i in range(size):
        move, scale = 0.0, 1e-300
        for k in range(size):
            move += matrices[0, i, k] * work[_RESIDUAL, k]
            scale += abs(matrices[0, i, k]) * work[_SIZES, k]
        work[V, i] += move
        work[Y, i] = work[BASELINE, i] + work[V, i]
        if not math.isfinite(work[Y, i]):
            return math.inf
        largest = max(largest, abs(move) / (scale + abs(move)))
    return largest
