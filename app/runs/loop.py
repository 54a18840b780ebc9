"""The one time loop. It takes an integration through some times, and hands each state to observers."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fracrd.output.schedule import slack
from fracrd.runs.progress import logarithmic_from, progress
from fracrd.runs.signals import stop_if_signalled
from fracrd.simulation.integration import Integration, State
from fracrd.stepping.bdf.timeline import SAME_TIME

_BATCH_SECONDS = 0.1  # short enough to answer a signal at once, long enough that ranks seldom wait
_BATCH_GROWTH = 4  # the first steps may be much cheaper than later ones


class Observer(Protocol):
    def observe(self, state: State) -> None:
        """Collective. The next step reuses `state.values`, so copy what is to be kept."""


class TimeLoop:
    """`signals` is the list from `caught_signals`, and `shown` asks for progress on standard error.

    A `batch` has so many steps, or else as many as take a moment. `seconds` has the time spent on "stepping"
    and on "output".
    """

    def __init__(
        self,
        integration: Integration,
        signals: Sequence[int] = (),
        shown: bool = False,
        batch: int | None = None,
    ) -> None:
        self._batch = batch
        self._integration = integration
        self._stepper = integration.stepper
        self._comm = integration.space.comm
        self._signals = signals
        self._shown = shown and self._comm.rank == 0
        self.seconds = {"stepping": 0.0, "output": 0.0}

    def run(
        self,
        times: Sequence[float] | np.ndarray,
        observers: Sequence[Observer],
        between: Callable[[], None] = lambda: None,
    ) -> None:
        """Observe the state at each of the rising `times`. The paper's schemes need times of steps.

        Steps go in batches. `between` is called before each, when every time passed has been observed, so it
        may write a checkpoint. A signal raises `RunStopped` at such a moment, or within an implicit step,
        which is then given up. Either way the state is fit for a checkpoint.
        """
        case = self._integration.case
        stepper = self._stepper
        longest = min(_BATCH_SECONDS, case.output.checkpoint_seconds)
        batch = self._batch or 1
        scale = None if case.time.step else logarithmic_from(times)
        poll = partial(stop_if_signalled, self._signals, self._comm)
        with (
            np.errstate(all="ignore"),
            progress(case.time, stepper.time, self._shown, scale) as show,
            self._integration.polling(poll),
        ):
            for due in map(float, times):
                while stepper.time < due * (1 - SAME_TIME) - slack(case.time):
                    poll()
                    between()
                    pace = self._advance(due, batch)
                    batch = self._batch or max(1, min(_BATCH_GROWTH * batch, int(longest / pace)))
                    show(stepper.time)
                began = time.perf_counter()
                state = self._integration.at(due)
                for observer in observers:
                    observer.observe(state)
                self.seconds["output"] += time.perf_counter() - began

    def _advance(self, until: float, most: int) -> float:
        """Returns the seconds a step on the slowest rank."""
        first = self._stepper.steps
        began = time.perf_counter()
        try:
            self._stepper.advance(until, most)
        finally:
            spent = time.perf_counter() - began
            self.seconds["stepping"] += spent
        return self._comm.allreduce(spent / max(self._stepper.steps - first, 1), MPI.MAX) or _BATCH_SECONDS
