"""The variable stepper, set up for a case: with a tolerance, or at equal steps."""

import bisect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fracrd.case.saved_times import asked_times
from fracrd.case.schema import Case
from fracrd.errors import RunError
from fracrd.expressions.enclosures.enclosure import peak_times
from fracrd.expressions.switches import jump_times
from fracrd.fem.newton.growth import FieldGrowth
from fracrd.fem.newton.norm import FieldNorm
from fracrd.fem.newton.system import FieldSystem
from fracrd.fem.space.points import centre
from fracrd.fem.space.space import Fields
from fracrd.fem.systems.balance import Balance
from fracrd.fem.systems.memory import FieldMemory, derivative_ratios
from fracrd.fem.systems.problem import Problem
from fracrd.fem.terms.events import Events
from fracrd.memory.vectors import VecMemory
from fracrd.model.start import fading
from fracrd.parallel import warn
from fracrd.simulation.start import start_stiffness
from fracrd.stepping.bdf.collapse import StepCollapse
from fracrd.stepping.bdf.controller import Controller, ReplayController, ToleranceController
from fracrd.stepping.bdf.growth import GrowthTest
from fracrd.stepping.bdf.stepper import VariableStepper
from fracrd.stepping.bdf.timeline import SAME_TIME, Timeline
from fracrd.stepping.system import StepPath

# Of the tolerance. The extrapolation magnifies what the iteration leaves up to 63 times, and patterns grow
# from that, so a larger share takes more steps, and is no faster.
_ITERATION_SHARE = 0.01
_STRICT_SHARE = 0.003  # where it would add up in a balance, or be noise in a fit's differences
_WINDOW = 2000  # steps over which the pace is taken
_MOST_WINDOWS = 1e4  # still to go at that pace, before the run warns
_TIME_SCALE = 100  # steps; a solution changes beyond recognition within fewer
_FAINTEST = 1e-7  # of the allowed error; at the default tolerance, some thousand times the rounding
_MOST_SAMPLES = 40  # times of each kind at which the sources' strength is taken


class FieldStepper(VariableStepper):
    after_step: Callable[[np.ndarray], None] | None = None

    def __init__(
        self,
        case: Case,
        problem: Problem,
        start: np.ndarray | Mapping[str, np.ndarray],
        balance: Balance | None,
        events: Events,
        replay: np.ndarray | None,
    ) -> None:
        """`start` is the initial data, or an earlier `state()`. `replay` is a `log` whose steps to repeat."""
        self._case = case
        self._problem = problem
        self._crawls = False
        time = case.time
        initial = start if isinstance(start, np.ndarray) else start["now/fields"]
        self._memories = [FieldMemory(problem, row, time.end) for row in range(len(initial))]
        regions = {
            row: memory.region_masses for row, memory in enumerate(self._memories) if memory.region_masses
        }
        equal = case.time.tolerance is None
        system = self._fields = FieldSystem(problem, initial, case.petsc, balance, regions, precise=equal)
        timeline = timeline_of(case, problem)
        self._events = events
        controller, norm = self._control(timeline, replay)
        # The spectrum's own margin is 300, so this gives weights that are good to memory.tolerance.
        modes = min(100 * case.memory.tolerance, 1e-3)
        if time.tolerance:
            modes = min(time.tolerance, modes if "tolerance" in case.memory.model_fields_set else 1e-3)
        controller.fading = fading(problem.model, equal_steps=bool(time.step))
        growth = None
        if time.tolerance and replay is None:
            growth = GrowthTest(FieldGrowth(norm.floors, self._memories), time.tolerance)
        super().__init__(
            system,
            [memory.derivative() for memory in self._memories],
            initial,
            timeline,
            controller,
            norm,
            tolerance=modes,
            iteration_share=_STRICT_SHARE if balance or replay is not None or time.step else _ITERATION_SHARE,
            jump=events.at,
            make_memory=partial(VecMemory, like=Fields(problem.space, 1).vecs[0]),
            balance_size=balance.size if balance else 0,
            growth=growth,
            passes_over=self._hides if system.hidden else None,
            resumed=not isinstance(start, np.ndarray),
        )
        self.compile_loops()
        if isinstance(start, np.ndarray):
            for memory in self._memories:
                memory.coefficients.check(start, 0.0)
        else:
            self.restore(start)
            events.bleached = start["bleached"].tolist()
        self._name_unused_keys()

    def _control(self, timeline: Timeline, replay: np.ndarray | None) -> tuple[Controller, FieldNorm]:
        time = self._case.time
        assert time.tolerance
        norm = FieldNorm(
            self._fields, time.tolerance, times=source_times(timeline, self._problem), reach=self._reach
        )
        if replay is not None:
            return ReplayController(replay), norm
        return ToleranceController(timeline, time.tolerance, self._stiffness), norm

    def step(self) -> None:
        if self.after_step and self._starting:  # a boundary value may jump to far more than the species has
            imposed = self.values.copy()
            self._problem.impose(imposed, self.time * (1 + SAME_TIME) + 1e-300)
            self.after_step(imposed)
        self._problem.poll()
        try:
            super().step()
        except StepCollapse as collapse:
            advice = "; time.tolerance in place of time.step tells whether the step is to blame"
            raise RunError(f"{collapse}{advice if self._case.time.step else ''}") from None
        if self.after_step:
            self.after_step(self.values)
        self._problem.check(self.values, self.time)
        for memory in self._memories:
            memory.coefficients.check(self.values, self.time)
        if not self._case.time.step and len(self._log) % _WINDOW == 0:
            self._warn_of_crawling()

    def _warn_of_crawling(self) -> None:
        covered = sum(row[1] for row in self._log[-_WINDOW:])
        left = self._case.time.end - self.time
        if left > _MOST_WINDOWS * covered and not self._crawls:
            self._crawls = True
            rough = abs(self._unknowns.rows[self.order + 1]) * self._norm.weights
            warn(
                self._problem.space.comm,
                f"near t = {self.time:g} the steps stay as short as {covered / _WINDOW:.1e}, for "
                f"{self._fields.locate(rough)}; if that is only noise about zero, give the species a scale",
            )

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"bleached": np.reshape(self._events.bleached, (-1, 3))}

    def report(self) -> dict[str, Any]:
        return {"scheme": "bdf", "solver": self._fields.solver, **super().report()}

    def _reach(self) -> np.ndarray:
        """See `Floors`. A size matters at the first saved time, and later on the solution's time scale."""
        length = self._controller.length or self.length
        early = self._controller.early
        span = early if self._elapsed < early else min(self._elapsed, _TIME_SCALE * length)
        return derivative_ratios(self._memories, 1 / length, 1 / max(span, length))

    def _stiffness(self, t: float, span: float) -> float:
        return start_stiffness(self._problem, self._memories, self.values, t, span)

    def _hides(self, path: StepPath) -> bool:
        weights = self._norm.weights.reshape(len(self._memories), -1).max(axis=1, initial=0)
        storage = [np.min(a, initial=math.inf) for a in self._fields.residual.nodal_a]
        changes = abs(path.end - path.start).reshape(len(weights), -1).max(axis=1, initial=0)
        extremes = np.array([weights, np.negative(storage), changes])
        self._problem.space.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        allowed = np.divide(1, extremes[0], out=np.zeros(len(weights)), where=extremes[0] > 0)
        tolerance, factor = self._allowed()
        allowed *= factor
        counted = np.minimum(
            allowed, extremes[2] + _FAINTEST * allowed
        )  # a faint kick may end a steady state
        return self._fields.hidden.passed_over(path, counted, -extremes[1], tolerance, noise=allowed)

    def _allowed(self) -> tuple[float, float]:
        """The relative error that a step may have, and how many times the norm's tolerance that is."""
        assert self._case.time.tolerance
        return self._case.time.tolerance, 1.0

    def _name_unused_keys(self) -> None:
        case = self._case
        unused = [
            f"species.{name}.stabilization"
            for name, one in case.species.items()
            if one.stabilization is not None
        ]
        unused += ["memory.horizon"] * bool(case.memory.horizon and not case.time.step)
        if unused:
            cause = "this model takes implicit steps" if case.time.step else "the steps follow time.tolerance"
            warn(self._problem.space.comm, f"{', '.join(unused)}: unused, since {cause}")


def timeline_of(case: Case, problem: Problem) -> Timeline:
    """Everything in a case that steps must respect."""
    end = case.time.end
    model = problem.model
    trees = [formula.tree for formula in model.formulas if "t" in formula.names]
    horizon = max(end, case.memory.horizon or 0) if case.time.step else end  # a Simulation may go that far
    jumps = jump_times(trees, horizon)
    breaks = sorted({*jumps.tolist(), *case.time.breaks, *(event.time for event in model.events)})
    saved = [] if case.time.step else asked_times(case).tolist()  # equal steps do not look at them

    def next_saved(t: float) -> float:
        index = bisect.bisect_right(saved, t)
        return saved[index] if index < len(saved) else math.inf

    return Timeline(end, breaks, next_saved, case.time.max_step or math.inf)


def source_times(timeline: Timeline, problem: Problem) -> list[float]:
    if not (trees := [formula.tree for formula in problem.model.formulas if "t" in formula.names]):
        return []
    edges = np.array([0, *timeline.breaks[:_MOST_SAMPLES], timeline.end])
    even = np.linspace(0, timeline.end, _MOST_SAMPLES)[1:]
    return [
        *even.tolist(),
        *((edges[1:] + edges[:-1]) / 2).tolist(),
        *peak_times(trees, timeline.end, centre(problem.space))[:_MOST_SAMPLES],
    ]
