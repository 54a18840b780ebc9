"""The error of a state that is reported within a few steps of a jump in the data, or of the start.

Let R be the solve with the step's matrix, scaled so that it keeps slow components and removes fast ones. The
slow ones are followed well, and the fast ones have settled. Those that relax in about one step are neither,
and R (1 − R) picks them from the solution's last change. A memory of order α spreads that relaxation over
many steps, and the error then falls about like α³.
"""

from typing import Protocol

import numpy as np
from mpi4py import MPI

from fracrd.stepping.convolution.forcing import Forcing, StepData
from fracrd.stepping.convolution.past import Past
from fracrd.stepping.convolution.smoothing import STEPS, Repeatable
from fracrd.stepping.convolution.system import Discretisation
from fracrd.stepping.monitor import POOR_STATE, steps_of

_SHARE = 0.8  # of those components; for u′ = −k u, the first step is off by so much where it is worst
_SMOOTH = 0.4  # the fast share of a change below which the error gains another power of the step
_LINEAR = 1e-3  # so small a part of the change gets a linear response


class Scheme(Repeatable, Protocol):
    @property
    def stiffness(self) -> float:
        """About the largest |∂f/∂u| over the weight of the time derivative."""


class JumpErrors:
    def __init__(self, system: Discretisation, past: Past, forcing: Forcing) -> None:
        settings, self._system, self._past = past.settings, system, past
        self._jumps = np.union1d(
            [] if settings.paper_start else [1], steps_of(forcing.switches, settings.step)
        )
        self._switches = forcing.sources.switches / settings.step
        self._source_jumps = steps_of(forcing.sources.switches, settings.step)
        self._orders = np.array([law.order if settings.caputo else 1 - law.order for law in settings.laws])

    def estimate(self, n: int, scheme: Scheme, data: StepData, lag: np.ndarray | None) -> np.ndarray | None:
        """For each species, or None if no jump can have spoilt step n. `lag` is `Smoothing`'s. Collective."""
        later, past = int(self._jumps.searchsorted(n, "right")), self._past
        if not later or n - self._jumps[later - 1] >= STEPS:
            return None
        change = past.now.values - past.before.values if lag is None else 3 * lag
        within = n - self._switches[(self._switches > n - 1 + 1e-6) & (self._switches < n - 1e-6)]
        moved, sizes = self._largest(change, past.now.values)
        if not within.size and (moved <= POOR_STATE * sizes).all():
            return None
        fast = change - self._slow(change, scheme, data)
        middling = self._slow(fast, scheme, data)
        unsettled, settled, quick = self._largest(
            middling, fast - middling - self._system.on_boundary(fast), fast
        )
        sharpness = self._orders**3
        if not past.settings.caputo:  # the reactions have no memory
            sharpness = np.maximum(sharpness, min(2 * scheme.stiffness, 1))
        errors = _SHARE * sharpness * unsettled * np.minimum(quick / moved / _SMOOTH, 1)
        if not past.settings.caputo and n in self._source_jumps:
            # Under fast transport a new source builds up like t^β, and the mean over the step is reported.
            errors = np.maximum(errors, _SHARE * settled * (1 - 1 / (2 - self._orders)))
        if within.size:
            # What has settled follows a source's mean over the step, and not its value at the step's end.
            left, rates = within[-1], 1.5 * settled / (unsettled + 1e-300)
            missed = 1 if within.size > 1 else (1 - left) / left
            errors = np.maximum(errors, settled / 1.5 * missed * -np.expm1(-rates * left**self._orders))
        return np.nan_to_num(errors)

    def _slow(self, values: np.ndarray, scheme: Scheme, data: StepData) -> np.ndarray:
        """R × values."""
        offsets = np.zeros_like(values) if data.offsets is None else data.offsets
        found = scheme.repeat(_LINEAR * values, offsets)
        return values if found is None else (found[0] - self._past.now.values) / _LINEAR

    def _largest(self, *fields: np.ndarray) -> np.ndarray:
        sizes = np.array([abs(rows).max(axis=1, initial=0) for rows in fields])
        self._system.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes
