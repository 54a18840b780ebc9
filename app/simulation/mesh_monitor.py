"""A run's error in space: each cell's indicator and, given a run of another degree, their difference."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from fracrd.expressions.formula import Formula
from fracrd.fem.checks.discontinuities import error_weights
from fracrd.fem.checks.indicator import indicator_of
from fracrd.fem.checks.symptoms import rounding_floors
from fracrd.fem.cut_cells.jumps import has_jumps
from fracrd.fem.space.space import Space
from fracrd.simulation.integration import Integration, State
from fracrd.simulation.variable_steps import timeline_of
from fracrd.stepping.bdf.timeline import SAME_TIME

BETWEEN = 15  # steps between two looks at a trial, within which a front crosses few cells
_LEAST_SHARE = 0.25  # of the difference of two degrees, that the higher is taken to leave
_SPARED = 0.02
_UNIFORM = 1e-2  # of a species' size: the least that its range counts for
_FADED = 1e-3  # of its greatest size in the run: the same
_ROUNDED = 1e3  # times the rounding in its reaction: the same
_LEAST_STEPS = 20  # between two looks, each of which costs about one of the cheapest steps
_SPACING = 1.25  # of the steps so far, likewise
_SOME_TIME = 0.618  # of the run, at which coefficients are taken; no round time, where they may vanish


@dataclass
class Reference:
    """A run of another degree on the same mesh: its nodal values and ghosts by time, and its indicators."""

    space: Space
    states: dict[float, np.ndarray] = field(default_factory=dict)
    indicators: np.ndarray | float = 0.0


class MeshMonitor:
    """An observer. All methods are collective, and errors are relative to each species' range at the time.

    `indicators` and `differences` have the greatest so far in each of this rank's cells. `history` has a row
    for each comparison, with its time and its greatest difference. `peaks` are the species' greatest sizes,
    which an earlier run may supply, and `measured_peaks` are this run's own.
    """

    def __init__(self, integration: Integration, reference: Reference | None = None) -> None:
        case = integration.case
        model = case.equations()
        self.integration = integration
        self._space = integration.space
        self.reference = reference
        self._indicator = indicator_of(self._space)
        self._given = np.array([species.scale or 0.0 for species in model.species])
        self._breaks = np.array([0, *timeline_of(case, integration.model).breaks])
        self._weights = _weights(integration)
        self._due = 0
        self._looked = 0  # the step of the last look
        self._last = 0.0  # the last saved time that was judged
        self.peaks = np.zeros(len(model.species))
        self.measured_peaks = self.peaks.copy()
        self.indicators = np.zeros(self._weights.shape[1])
        self.differences = np.zeros(self._weights.shape[1])
        self._lower = np.zeros(self._weights.shape[1])  # the indicators of a reference of lower degree
        self.history: list[list[float]] = []

    def observe(self, state: State) -> None:
        steps = self.integration.stepper.steps
        other = self.reference.states.get(state.time) if self.reference else None
        ended = state.time >= self.integration.case.time.end * (1 - SAME_TIME)
        if other is not None or (not self.reference and (steps >= self._due or ended)):
            self.judge(state.values, state.time, other)

    def judge(self, values: np.ndarray, t: float, other: np.ndarray | None = None) -> None:
        """A saved state. The first is exact, and one at an event may jump anywhere, so its amount counts."""
        if t == 0:
            return
        self._due = int(_SPACING * self.integration.stepper.steps) + _LEAST_STEPS
        if (abs(self._breaks - t) <= SAME_TIME * t).any():
            self._measure(values, t, self._weights * self._indicator.sizes / self._indicator.extent, other)
        else:
            self._last = t
            self._measure(values, t, self._weights, other)

    def between_saved_times(self, saved: np.ndarray | None = None) -> None:
        """Judge the present state, unless none has been saved since the last start, when layers are thin.

        Given the `saved` times, only a small part of the way to the next one is spared.
        """
        stepper = self.integration.stepper
        started = self._breaks[self._breaks <= stepper.time * (1 + SAME_TIME)].max()
        settled = self._last > started
        if saved is not None:
            following = saved[min(int(saved.searchsorted(stepper.time)), len(saved) - 1)]
            settled |= stepper.time - started > _SPARED * (following - started)
        if settled and stepper.steps >= self._looked + BETWEEN:
            self._measure(stepper.values.reshape(len(self.peaks), -1), stepper.time, self._weights, None)

    def greatest(self, errors: np.ndarray) -> float:
        return float(self._space.comm.allreduce(errors.max(initial=0), MPI.MAX))

    @property
    def errors(self) -> np.ndarray:
        """Each cell's. Where a higher degree gains little, as at a corner, it leaves more of the difference.

        The two indicators tell that gain, unless the difference has come from elsewhere.
        """
        shares: float | np.ndarray = 1.0
        if self._space.degree > 1:
            gains = self.indicators / np.maximum(np.maximum(self._lower, self.differences / 10), 1e-300)
            shares = np.clip(2 * gains, _LEAST_SHARE, 1)
        return np.fmin(np.maximum(self.indicators, shares * self.differences), 1)

    def error(self) -> float:
        """The estimated relative error in space, which is at most 1."""
        return self.greatest(self.errors)

    def cell_errors(self) -> np.ndarray:
        """A row for each cell of all ranks: its centre, and its error."""
        return np.vstack(self._space.comm.allgather(np.column_stack([self._indicator.centres, self.errors])))

    def state(self) -> dict[str, np.ndarray]:
        """The cells come in the order in which a checkpoint stores them."""
        parts = self._space.comm.gather(np.array([self.indicators, self.differences, self._lower]))
        return {
            "mesh_error/cells": np.hstack(parts or [np.empty((3, 0))]),
            "mesh_error/history": np.reshape(self.history, (-1, 2)),
            "mesh_error/peaks": self.peaks,
            "mesh_error/due": np.array(self._due),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        numbers = self._space.mesh.topology.original_cell_index
        cells = state["mesh_error/cells"].take(numbers, axis=1, mode="clip")
        self.indicators[:], self.differences[:], self._lower[:] = cells
        self.history = state["mesh_error/history"].tolist()
        self.peaks = np.maximum(self.peaks, state["mesh_error/peaks"])
        self._due = int(state["mesh_error/due"])

    def _measure(self, values: np.ndarray, t: float, weights: np.ndarray, other: np.ndarray | None) -> None:
        self._looked = self.integration.stepper.steps
        local = self._space.with_ghosts(values)
        ranges, sizes = self._scales(values, t)
        shares = weights / ranges[:, None]
        for row, share in zip(local, shares, strict=True):
            np.fmax(self.indicators, share * self._indicator(row), out=self.indicators)
        if other is not None:
            assert self.reference
            if self.reference.space.degree < self._space.degree:
                self._lower[:] = self.reference.indicators
            apart = self._apart(local, other)
            # What all cells have in common shifts a species, and counts against its size.
            common = apart.min(axis=1, initial=np.inf)
            self._space.comm.Allreduce(MPI.IN_PLACE, common, MPI.MIN)
            shifts = common / np.maximum(sizes, ranges)
            differences = (shares * (apart - common[:, None]) + shifts[:, None]).max(axis=0)
            np.fmax(self.differences, differences, out=self.differences)
            self.history.append([t, self.greatest(differences)])

    def _scales(self, values: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Each species' range, with its floors, and its size."""
        ends = np.array([values.max(axis=1, initial=-np.inf), -values.min(axis=1, initial=np.inf)])
        self._space.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        sizes = ends.max(axis=0)
        self.peaks = np.fmax(self.peaks, sizes)
        self.measured_peaks = np.fmax(self.measured_peaks, sizes)
        floors = [_UNIFORM * sizes, _FADED * self.peaks, self._given - sizes]
        if self.peaks.min() < _FADED * self.peaks.max():
            floors.append(_ROUNDED * rounding_floors(self.integration.problems[0], values, t))
        return np.maximum(np.max([ends.sum(axis=0), *floors], axis=0), 1e-280), sizes

    def _apart(self, local: np.ndarray, other: np.ndarray) -> np.ndarray:
        """For each species and cell, the greatest difference at the nodes of the higher degree."""
        assert self.reference
        pairs = (self._space, local), (self.reference.space, other)
        (low, coarse), (high, fine) = sorted(pairs, key=lambda pair: pair[0].degree)
        points = high.functions.element.basix_element.points
        basis = low.functions.element.basix_element.tabulate(0, points)[0, :, :, 0]
        raised = basis @ coarse[:, low.functions.dofmap.list.T]
        return abs(raised - fine[:, high.functions.dofmap.list.T]).max(axis=1)


def _weights(integration: Integration) -> np.ndarray:
    """Jumps are excused only so that refining ends. A mesh that is kept reports their whole error."""
    case = integration.case
    if not case.mesh.tolerance:
        return np.ones((len(case.species), len(integration.space.functions.dofmap.list)))
    data = [species.initial for species in case.species.values()]
    data += [one for event in case.events for one in (*event.add.values(), *event.scale.values())]
    rough = any(not isinstance(one, Formula) or has_jumps(one.tree) for one in data)
    return error_weights(integration.problems[0], _SOME_TIME * case.time.end, rough)
