"""The estimate of the error at equal steps, set up for a case."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.errors import RunError
from fracrd.fem.problem import Problem
from fracrd.fem.symptoms import blow_up
from fracrd.simulation.variable_steps import FieldStepper, timeline_of
from fracrd.stepping.monitor import Monitored, StepMonitor

_ROUNDING = 1e-9  # of what a reaction's terms would each add in a step


def step_monitor(case: Case, problem: Problem, jumps: Sequence[float] | np.ndarray) -> StepMonitor:
    """`jumps` are the times at which the data jump."""
    step, model, comm = case.time.step, problem.model, problem.space.comm
    assert step
    species = [
        Monitored(
            one.name,
            one.power_law[0] if one.caputo and one.power_law else 1.0,
            one.scale or 0.0,
            table.stabilization is not None,
        )
        for one, table in zip(model.species, case.species.values(), strict=True)
    ]
    spans = step ** np.array([one.order for one in species])

    def floors(values: np.ndarray, t: float) -> np.ndarray:
        """A species whose terms cancel holds rounding errors alone."""
        terms, reactions = np.zeros(len(values)), problem.reactions
        for (i, j), slopes in zip(reactions.pairs, reactions.slopes(values, t), strict=True):
            terms[i] += abs(slopes * values[j]).max(initial=0)
        comm.Allreduce(MPI.IN_PLACE, terms, MPI.MAX)
        return _ROUNDING * spans * terms

    def growth(row: int, values: np.ndarray, t: float, rise: float) -> None:
        found = blow_up(problem, row, values, t, rise, spans[row])
        if found and t + found[1] * step <= case.time.end + step / 2:
            raise RunError(
                f"{problem.names[row]} at ({found[0]}) blows up near t = {t + found[1] * step:.4g}, "
                "faster than time.step can follow; time.tolerance in its place finds the exact time"
            )

    driven = any("t" in formula.names for formula in model.formulas)
    return StepMonitor(
        species, comm, step, case.time.steps, jumps, driven=driven, floors=floors, check_growth=growth
    )


class MonitoredFieldStepper(FieldStepper):
    """The variable stepper at equal steps. Call `monitor` once after it is made."""

    def monitor(self, start: np.ndarray | Mapping[str, np.ndarray]) -> None:
        timeline, step = timeline_of(self._case, self._problem), self._case.time.step
        narrow = timeline.peaks[0, timeline.peaks[1] < (step or 0)]
        self._monitor = step_monitor(self._case, self._problem, [*timeline.breaks, *narrow])
        self._undamped = np.zeros(len(self._problem.names))
        if isinstance(start, np.ndarray):
            self._monitor.observe(0, self.values, self._undamped)
        elif "monitor" in start:
            self._monitor.restore(start["monitor"])

    def advance(self, until: float, most: int) -> None:
        for _ in range(most):
            before = self.steps
            super().advance(until, 1)
            if self.steps == before:
                return
            if self.steps >= self._monitor.due:
                self._monitor.observe(self.steps, self.values, self._undamped)

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"monitor": self._monitor.state()}
