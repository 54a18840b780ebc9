"""Solving for the steady parts of the unknowns while the others are held, as after a start or a jump.

The system sees an ordinary step: a = 0 in the steady parts, and an a so large in the others that they stay.
"""

from collections.abc import Collection

import numpy as np

from fracrd.errors import RunError
from fracrd.memory.kernel import Value
from fracrd.stepping.newton import Newton
from fracrd.stepping.system import ErrorNorm, StepEquation, System

HELD = 1e100  # the a of a part that is held: beyond any rate, and its square is still finite
_SHARE = 1e-3  # of a step's allowed error, that the iteration may leave
_OF_GUESS = 1e-6  # a guess may be far too large, so only this share of it counts as a size
_PSEUDO_STEPS = 120  # attempts; a third of them find any time scale from 1e-20 to 1e20
_FACTOR = 4.0  # by which a step in pseudo-time grows or shrinks
_TRIALS = 50  # damped iterations


class NoSteadyState(RunError):
    """The equations of the steady parts could not be solved."""


class SteadySolver:
    """Newton's method is tried undamped, so that it finds only a solution that lies near the guess.

    From a poor guess, implicit Euler steps of growing length then follow the path on which the parts would
    relax if they had a time derivative (pseudo-transient continuation). A damped iteration comes last.
    All methods are collective.
    """

    def __init__(self, system: System, norm: ErrorNorm, steady: Collection[int]) -> None:
        """`steady` are the indices of the steady parts."""
        self._system = system
        self._norm = norm
        self._steady = steady
        self._guess = np.empty(0)
        self.newton = Newton(system)

    def solve(self, values: np.ndarray, t: float) -> np.ndarray:
        """The flat `values`, with their steady parts solved for. The norm is left as it was."""
        remembered = self._norm.state()
        sizes = values.copy()
        for index in self._steady:
            sizes[self._system.parts[index]] *= _OF_GUESS
        self._norm.accept(sizes)
        try:
            found = self._step(values, t, 0.0)
            if found is None:
                found = self._relax(values, t)
            if found is None:
                found = self._step(values, t, 0.0, _TRIALS)
            if found is None:
                raise self._failure(t)
            return found
        finally:
            self._norm.restore(remembered)

    def _relax(self, values: np.ndarray, t: float) -> np.ndarray | None:
        a = 1.0
        for _ in range(_PSEUDO_STEPS):
            reached = self._step(values, t, a)
            if reached is None:
                a *= _FACTOR**2
                continue
            values = reached
            a /= _FACTOR
            if (found := self._step(values, t, 0.0)) is not None:
                return found
        return None

    def _step(self, values: np.ndarray, t: float, a: float, trials: int = 0) -> np.ndarray | None:
        """An implicit Euler step of the length 1/a in the steady parts. None if it fails."""
        system = self._system
        count = len(system.parts)
        weights: list[Value] = [a if index in self._steady else HELD for index in range(count)]
        equation = StepEquation(t, values, values, 0 * values, values, weights, [1.0] * count)
        start = system.begin(equation)
        self._norm.begin(equation)
        self._guess = values
        self.newton.renew()
        change = self.newton.solve(start, self, lambda: start, trials)
        if change is None or (a and not system.stable(change)):
            return None
        found = values.copy()
        for index in self._steady:
            part = system.parts[index]
            found[part] += change[part]
        return found

    def _failure(self, t: float) -> NoSteadyState:
        correction = self.newton.last_correction
        sizes = np.zeros(correction.size)
        for index in self._steady:
            part = self._system.parts[index]
            sizes[part] = np.nan_to_num(abs(correction[part]) * self._norm.weights[part], nan=np.inf)
        when = f" at t = {t:.9g}" if t > 1e-299 else ""
        return NoSteadyState(
            f"no steady solution was found{when}, for {self._system.locate(sizes)}: there is none, "
            "or the species needs a better guess as its initial value"
        )

    @property
    def weights(self) -> np.ndarray:
        return self._norm.weights

    def __call__(self, error: np.ndarray, change: np.ndarray) -> float:
        """The size of a correction, as an `IterationNorm`."""
        return self._norm.iteration(error, self._guess + change) / _SHARE
