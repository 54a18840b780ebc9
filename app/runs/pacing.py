"""Steps in batches, so that a run notices a signal soon and its ranks seldom wait for one another."""

import time

import numpy as np
from mpi4py import MPI

from fracrd.simulation.integration import Integration

_BATCH_SECONDS = 0.1


class Pacer:
    """`stop` is the signal that any rank has had, or 0. `seconds` is the time spent on steps."""

    def __init__(self, integration: Integration, signals: list[int], longest: float = _BATCH_SECONDS) -> None:
        self._stepper, self._comm = integration.stepper, integration.space.comm
        self._signals, self._longest = signals, min(longest, _BATCH_SECONDS)
        self._batch, self.seconds = 1, 0.0
        self.stop: int = self._comm.allreduce(max(signals, default=0), MPI.MAX)

    def advance(self, until: float) -> None:
        """Take one batch, which ends once the time `until` is reached, or before."""
        first, began = self._stepper.steps, time.perf_counter()
        self._stepper.advance(until, self._batch)
        steps = max(self._stepper.steps - first, 1)
        spent = time.perf_counter() - began
        self.seconds += spent
        news = np.array([max(self._signals, default=0), spent / steps])
        self._comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        self.stop, self._batch = int(news[0]), max(1, min(4 * self._batch, int(self._longest / news[1])))
