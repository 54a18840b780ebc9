"""A run on the shared stepper, with steps that follow a tolerance or are equal."""

import bisect
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fracrd.ode.dense import Polynomial, Steps
from fracrd.ode.grid import step_warnings
from fracrd.ode.problem import InitialValueProblem
from fracrd.ode.result import Request, Trajectory
from fracrd.ode.terms import LeftSide
from fracrd.stepping.controller import Controller, EqualController
from fracrd.stepping.timeline import SAME_TIME, Timeline
from fracrd.stepping.variable import Jump, StepCollapse, VariableStepper

from .control import OdeController
from .derivative import derivative_of
from .norm import ToleranceNorm
from .output import Output
from .schedule import BreakSchedule
from .system import GroupLayout, OdeSystem

_FIRST_OUTPUT = 1e-3  # of the span; without t_eval, the steps are accurate from there on at the latest
_ROUNDING = 2e-14  # the least relative error that a step can be held to


@dataclass(frozen=True, eq=False)
class Tolerances:
    rtol: np.ndarray
    atol: np.ndarray
    max_step: float = math.inf
    first_step: float | None = None


def solve_on_grid(
    problem: InitialValueProblem, left: LeftSide, schedule: BreakSchedule, times: np.ndarray, request: Request
) -> Trajectory:
    """With equal steps, which are then checked against a run with other ones."""
    step = (times[-1] - times[0]) / (times.size - 1)
    run = VariableSolver(problem, left, schedule, times, request)
    trajectory, count = run.solve(), len(run.output.on_grid)

    def rerun(factor: float) -> np.ndarray:
        steps = int((count - 1) / factor)
        grid = problem.t0 + factor * step * np.arange(steps + 1)
        other = VariableSolver(replace(problem, end=float(grid[-1])), left, schedule, grid, Request())
        other.solve()
        return np.array(other.output.on_grid)[:: 1 if factor > 1 else 2]

    if not trajectory.failure:
        trajectory.warnings += step_warnings(problem, np.array(run.output.on_grid), step, 2, rerun)
    return trajectory


def _local_share(rtol: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """The share of the tolerance that one step may use, so that the error of a decay stays near the whole.

    At order 5, a time scale takes about n = rtol^(−1/6) steps, and their errors add up like n^order.
    The factor in front was measured on D^order y = −y.
    """
    a = np.minimum(orders, 1)
    return np.clip(1.5 * rtol ** (a / 6) / a**3, _ROUNDING / rtol, 1)


class VariableSolver:
    """The stepper's time counts from t0. `steps` is the tolerances, or the user's equally spaced times."""

    def __init__(
        self,
        problem: InitialValueProblem,
        left: LeftSide,
        schedule: BreakSchedule,
        steps: Tolerances | np.ndarray,
        request: Request,
    ) -> None:
        self._problem, self._schedule, self._request = problem, schedule, request
        self._layout = GroupLayout(left.groups)
        layout, span, size = self._layout, problem.end - problem.t0, problem.y0.size
        self._controller: Controller
        if isinstance(steps, Tolerances):
            wanted = [] if request.t_eval is None else (request.t_eval - problem.t0).tolist()

            def next_wanted(t: float) -> float:
                if request.t_eval is None:
                    return t + _FIRST_OUTPUT * span
                return wanted[index] if (index := bisect.bisect_right(wanted, t)) < len(wanted) else math.inf

            timeline = Timeline(span, schedule.times, wanted=next_wanted, max_step=steps.max_step)
            share = _local_share(steps.rtol, left.order)
            rtol, atol = layout.grouped(share * steps.rtol), layout.grouped(share * steps.atol)
            norm = ToleranceNorm(rtol, atol, layout.parts, problem.is_complex)
            self._system, tolerance = OdeSystem(problem, layout, norm), float(rtol.min())
            every_time = bool(request.dense or request.events or schedule.delays.lags)
            self._controller = OdeController(
                problem,
                layout,
                self._system,
                norm,
                timeline,
                left.order,
                tolerance,
                every_time,
                steps.first_step,
            )
        else:  # the norm only ends Newton's iteration, far below the error of any equal steps
            timeline, tolerance = Timeline(span, schedule.times), 1e-10
            norm = ToleranceNorm(
                np.full(size, tolerance), np.zeros(size), layout.parts, problem.is_complex, 1e-14
            )
            self._system = OdeSystem(problem, layout, norm)
            self._controller = EqualController(span / (steps.size - 1), span / 8, lambda: math.inf)
        self._timeline, self._steps = timeline, Steps()
        self._last: Polynomial  # the last step's, or a constant after a start
        negligible = steps.atol / steps.rtol if isinstance(steps, Tolerances) else np.zeros(size)
        derivatives = [derivative_of(group, problem, negligible) for group in left.groups]
        self._stepper = VariableStepper(
            self._system,
            derivatives,
            layout.grouped(problem.y0),
            timeline,
            self._controller,
            norm,
            tolerance=tolerance,
            jump=self._jump,
        )
        self.output = Output(problem, request, tolerance, None if isinstance(steps, Tolerances) else steps)

    def solve(self) -> Trajectory:
        stepper, timeline, output, delays = self._stepper, self._timeline, self.output, self._schedule.delays
        original, controller, dense = self._layout.original, self._controller, self._request.dense
        delays.begin(self._problem, self._steps, self._current)
        output.begin(original(stepper.values))
        self._restart()
        with suppress(ArithmeticError):  # any other exception here is the user's to see
            self._problem.rates(
                self._system.window[0] + min(1e-100, 1e-20 * timeline.end), original(stepper.values)
            )
        failure, kept = None, bool(dense or delays.lags)
        while stepper.time < timeline.end * (1 - SAME_TIME) and not output.stopped:
            try:
                stepper.step()
            except StepCollapse as collapse:
                failure = self._cause(collapse.place, collapse.growing)
                break
            t = stepper.time
            differences = original(stepper.differences)
            last = Polynomial(
                self._last.origin,
                self._last.elapsed + stepper.length,
                stepper.length,
                differences.copy() if kept else differences,
            )
            self._last, delays.reached = last, t
            if kept:
                self._steps.append(t, last)
                if not dense:
                    self._steps.forget(t - max(delays.lags))
            if isinstance(controller, OdeController):
                output.faded = controller.faded
            at_break = self._stop <= t * (1 + SAME_TIME)
            output.step(t, last, original(stepper.values) if at_break else None, controller.counts(t))
            if at_break:
                self._restart()
        if dense and not output.stopped:
            self._steps.append(stepper.time, self._last)
        return output.trajectory(self._steps, failure)

    def _restart(self) -> None:
        """After a break, or at the start."""
        t, values = self._stepper.time, self._layout.original(self._stepper.values)
        self._stop = self._timeline.next_break(t)
        self._system.window = self._schedule.between(t, min(self._stop, self._timeline.end))
        self._last, self._system.t = (
            Polynomial(t, 0.0, 1.0, values[None].copy()),
            self._problem.t0 + self._timeline.end,
        )

    def _current(self, t: float, y: np.ndarray) -> np.ndarray:
        """For a lag shorter than the step: the last polynomial, bent as BDF bends it to end at y."""
        end, last = self._system.t - self._problem.t0, self._last
        s = (t - end) / max(end - self._schedule.delays.reached, 1e-300)
        share = math.prod((s + m) / m for m in range(1, max(len(last.differences), 2)))
        return last(t) + share * (y - last(end))

    def _jump(self, t: float) -> Jump:
        if (dose := self._schedule.dose(t)) is None:
            return ()
        return [
            (index, None, self._layout.grouped(dose)[part]) for index, part in enumerate(self._layout.parts)
        ]

    def _cause(self, place: str, growing: bool) -> str:
        problem, system, original = self._problem, self._system, self._layout.original
        y, when = original(self._stepper.values), f"t = {problem.t0 + self._stepper.time:.9g}"
        # A value that chatters moves fast too, but fun turns it back from just beyond.
        beyond = problem.rates_or_nan(problem.t0 + self._stepper.time, 1.01 * y)
        if growing and not (y * beyond)[system.located] < 0:
            return f"{place} blows up at {when}"
        rates = [system.rates, problem.rates_or_nan(system.t, original(system.equation.guess))]
        try:  # at the last good value, any other exception is the user's to see
            rates.append(problem.rates(system.t, y))
        except ArithmeticError:
            rates.append(y * np.nan)
        if not np.isfinite(rates).all():
            return f"fun is not finite just after {when}"
        if isinstance(self._controller, EqualController):
            return f"the step from {when} has no solution: {place} may blow up there, or need a shorter step"
        return (
            f"{place} chatters on a discontinuity of fun at {when}, or runs into a pole there; "
            "smooth the switch, or stop at it with a terminal event"
        )
