"""The one time loop. It takes an integration through some times, and hands each state to observers."""

import signal
import time
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fracrd.errors import RunStopped
from fracrd.output.schedule import slack
from fracrd.runs.progress import logarithmic_from, progress
from fracrd.simulation.integration import Integration, State

_BATCH_SECONDS = 0.1  # short enough to answer a signal at once, long enough that ranks seldom wait
_BATCH_GROWTH = 4  # the first steps may be much cheaper than later ones


class Observer(Protocol):
    def observe(self, state: State) -> None:
        """Collective. The next step reuses `state.values`, so copy what is to be kept."""


class TimeLoop:
    """`signals` is the list from `caught_signals`, and `shown` asks for progress on standard error.

    `seconds` has the time spent on "stepping" and on "output".
    """

    def __init__(self, integration: Integration, signals: Sequence[int] = (), shown: bool = False) -> None:
        self._integration, self._stepper, self._comm = (
            integration,
            integration.stepper,
            integration.space.comm,
        )
        self._signals, self._shown = signals, shown and self._comm.rank == 0
        self.seconds = {"stepping": 0.0, "output": 0.0}

    def run(
        self,
        times: Sequence[float] | np.ndarray,
        observers: Sequence[Observer],
        between: Callable[[], None] = lambda: None,
    ) -> None:
        """Observe the state at each of the rising `times`. The paper's schemes need times of steps.

        Steps go in batches. `between` is called before each, when every time passed has been observed, so it
        may write a checkpoint. A signal raises `RunStopped` at such a moment too.
        """
        case, stepper = self._integration.case, self._stepper
        longest = min(_BATCH_SECONDS, case.output.checkpoint_seconds)
        stop, batch = self._comm.allreduce(max(self._signals, default=0), MPI.MAX), 1
        scale = None if case.time.step else logarithmic_from(times)
        with np.errstate(all="ignore"), progress(case.time, stepper.time, self._shown, scale) as show:
            for due in map(float, times):
                while stepper.time < due - slack(case.time):
                    if stop:
                        raise RunStopped(f"stopped by {signal.Signals(stop).name}", stop)
                    between()
                    stop, pace = self._advance(due, batch)
                    batch = max(1, min(_BATCH_GROWTH * batch, int(longest / pace)))
                    show(stepper.time)
                began, state = time.perf_counter(), self._integration.at(due)
                for observer in observers:
                    observer.observe(state)
                self.seconds["output"] += time.perf_counter() - began

    def _advance(self, until: float, most: int) -> tuple[int, float]:
        """The signal that any rank has had, or 0; and the seconds a step on the slowest rank."""
        first, began = self._stepper.steps, time.perf_counter()
        try:
            self._stepper.advance(until, most)
        finally:
            spent = time.perf_counter() - began
            self.seconds["stepping"] += spent
        news = np.array([max(self._signals, default=0), spent / max(self._stepper.steps - first, 1)])
        self._comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        return int(news[0]), news[1] or _BATCH_SECONDS
