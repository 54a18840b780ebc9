"""What an ODE adds to the choice of steps. Its `fun` cannot be read, and any of its steps may be output."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numba import njit

from fracrd.ode.problem import InitialValueProblem
from fracrd.stepping.controller import Collapse, ToleranceController, resolution
from fracrd.stepping.timeline import Timeline

from .norm import ToleranceNorm
from .system import GroupLayout, OdeSystem

_UNSEEN = 0.01  # of the span; within a longer step, fun is sampled for a pulse
_CHATTER = 200  # failures of Newton's method in quick succession; a sharp turn causes a few dozen
_REFUSED = 1000.0  # an error that has the step cut to about a quarter


class OdeController(ToleranceController):
    """The error of a step that is accepted regardless fades like (length / time since)^(1 − order).

    `faded` is the time by which all such errors so far are within the tolerance.
    """

    def __init__(
        self,
        problem: InitialValueProblem,
        layout: GroupLayout,
        system: OdeSystem,
        norm: ToleranceNorm,
        timeline: Timeline,
        orders: np.ndarray,
        rtol: float,
        every_time: bool,
        first_step: float | None,
    ) -> None:
        super().__init__(timeline, rtol, lambda t, span: 0.0)
        self._problem, self._layout, self._system, self._norm = problem, layout, system, norm
        self._span, self._first_step, self.faded = timeline.end, first_step, 0.0
        self._lowest, highest = min(float(orders.min()), 1), float(orders.max())
        self._fading = 1 / (1 - min(highest, 0.75))
        self._floor = 1e-250 ** (1 / max(highest, 1))  # keeps step^−order within range
        # A first step that changes y by the share δ is δ^(1/order) of y's time scale, and leaves that error.
        # At a tiny order, δ must still be small for that to hold in a nonlinear problem.
        self._first_change = 0.01 if highest > 1 else 1.0
        if not every_time and highest <= 1:
            self._first_change = max(min((0.01 * rtol) ** highest, 0.05) / rtol, 1)
        self._signs = np.where(orders <= 1, np.sign(problem.y0), 0)  # of components that have kept theirs
        self._steps, self._failed = 0, deque[tuple[int, float]](maxlen=_CHATTER)
        self._signed = bool(self._signs.any())

    def start(self, t: float, stop: float) -> None:
        super().start(t, stop)
        self._first, self._last_forced = True, t
        if self._first_step and t == 0:
            self.length = self.shortest = self._first_step

    def judge(self, t: float, error: Callable[[], float]) -> bool:
        if self._first and not self._short_enough(t):
            return False
        if self._system.stalled():
            self.fail(t)
            return False
        size = error()
        if size <= 1 and (self._skips_a_pulse() or self._crosses_zero_falsely()):
            size = _REFUSED
        if size > 1 and self.length <= 1.1 * resolution(t) and self._runs_away(t):
            raise Collapse
        accepted = super().judge(t, lambda: size)
        if accepted:
            self._first, self._steps = False, self._steps + 1
            if self.forced:
                self._last_forced = t
                self.faded = max(
                    self.faded, t + self.length * min(min(size, 1e30) ** self._fading, 1 / self._tolerance)
                )
        return accepted

    def fail(self, t: float) -> None:
        """On a discontinuity in y, the steps' equations keep having no solution, and time hardly passes."""
        super().fail(t)
        self._failed.append((self._steps, t))
        steps, then = self._failed[0]
        if (
            len(self._failed) == _CHATTER
            and self._steps - steps < 4 * _CHATTER
            and t - then < 0.05 * self._span
        ):
            raise Collapse

    def _short_enough(self, t: float) -> bool:
        """y leaves a start like t^order, which says how far to cut a first step that changes it too much."""
        values = self._layout.grouped(self._system.y)
        excess = self._norm(values - self._system.equation.last, values) / self._first_change
        floor = max(self._floor, resolution(t))
        if excess <= 1 or self.length <= floor:
            return True
        self.length = self.shortest = max(self.length * min(2 * excess, 1e6) ** (-1 / self._lowest), floor)
        return False

    def _runs_away(self, t: float) -> bool:
        """Whether y was already growing fast before the steps ran out, as towards a pole of fun in t.

        Before a jump of fun it is calm. Forcing steps across a pole would give a finite, wrong answer.
        """
        last = self._system.equation.last
        growth = (self._system.equation.guess - last) * np.sign(last)
        fast = (growth > 1e-3 * abs(last)) & (growth > 30 * self._norm.allowed_before)
        return bool(t - self._last_forced > 1000 * resolution(t) and fast.any())

    def _skips_a_pulse(self) -> bool:
        """Whether fun, at a fixed y, is rough in time within a long step, by enough to matter."""
        system, length = self._system, self.length
        if length <= _UNSEEN * self._span:
            return False
        count = max(math.ceil(2 * length / (_UNSEEN * self._span)), 4)
        samples = [system.rates]
        for k in range(1, count + 1):
            t = max(system.t - k * length / count, system.window[0] + 1e-6 * length)
            samples.append(self._problem.rates_or_nan(t, system.y))
        return _is_rough(np.array(samples), self._layout.original(system.a * self._norm.allowed))

    def _crosses_zero_falsely(self) -> bool:
        """Up to order 1, a component can first pass 0 only if fun drives it on there.

        A step that does so otherwise has leapt over a pole, as that of −y / (1e-6 + y).
        """
        system = self._system
        if not (self._signed and _any_negative(system.y, self._signs)):
            return False
        crossed = system.y * self._signs < 0
        clearly = crossed & (abs(system.y) > self._layout.original(self._norm.allowed))
        if clearly.any():
            rates = self._problem.rates_or_nan(system.t, np.where(clearly, 0, system.y))
            if (rates * self._signs >= 0)[clearly].any() and self.length > 4 * resolution(system.equation.t):
                return True
        self._signs[crossed] = 0
        self._signed = bool(self._signs.any())
        return False


@njit(cache=True)
def _any_negative(values: np.ndarray, signs: np.ndarray) -> bool:
    return (values * signs < 0).any()


@njit(cache=True)
def _is_rough(samples: np.ndarray, negligible: np.ndarray) -> bool:
    """Whether a column has a fourth difference that is comparable to its range, and not negligible."""
    for i in range(samples.shape[1]):
        f = samples[:, i]
        if f.max() == f.min():
            continue
        limit = max((f.max() - f.min()) / 2, abs(negligible[i]))
        for k in range(f.size - 4):
            if abs(f[k] - 4 * f[k + 1] + 6 * f[k + 2] - 4 * f[k + 3] + f[k + 4]) > limit:
                return True
    return False
