"""A solution at chosen times, for studies that run many integrations on one space."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.output.rows import Rows, with_ghosts
from fracrd.output.tables import Tables
from fracrd.runs.loop import Observer, TimeLoop
from fracrd.simulation.integration import Integration, State


@dataclass(frozen=True)
class Observations:
    """Each array's first axis is that of the times asked for, in their order."""

    columns: dict[str, np.ndarray]  # of both tables
    # At only those times at which they were asked for, the species' owned rows: one array if they share a
    # compartment, and otherwise nested lists.
    values: Rows


class Reader(Protocol):
    def add(self, index: int, share: float, local: Rows, columns: Mapping[str, float]) -> None:
        """Add a `share` of what a state shows to the sample at the asked time `index`. Collective.

        `local` has each species' nodal values, ghosts included, and `columns` the state's row of the tables.
        """


def sampled_at(case: Case, times: ArrayLike) -> Case:
    """The case with these saved times. The first of them tells a tolerance how early it must hold."""
    output = case.output.model_copy(update={"every": None, "times": tuple(np.unique(times).tolist())})
    return case.model_copy(update={"output": output})


def sample(
    integration: Integration,
    times: ArrayLike,
    readers: Sequence[Reader] = (),
    *,
    keep_values: bool | np.ndarray = False,
    signals: Sequence[int] = (),
    shown: bool = False,
) -> Observations:
    """Integrate from t = 0 up to the last of `times`, which may come in any order and repeat.

    Between the steps of the paper's schemes the samples are linear, which keeps their second order.
    `keep_values` asks for the fields too, at all of the times or at those of a mask.
    """
    case = integration.case
    asked = np.asarray(times, float)
    if asked.min() < 0 or asked.max() > case.time.end * (1 + 1e-12):
        raise InputError(f"time.end: the times must lie between 0 and {case.time.end:g}")
    visited, before, after, weights = _neighbours(integration, np.minimum(asked, case.time.end))
    kept = np.broadcast_to(keep_values, asked.shape)
    stored = np.union1d(before[kept], after[kept])
    tables = Tables(integration)
    keeper = _Keeper(set(stored.tolist()))
    observers: list[Observer] = [tables, keeper]
    if readers:
        observers.append(_Feeder(readers, integration, tables, before, after, weights))
    TimeLoop(integration, signals, shown).run(visited, observers)
    sizes = [integration.layout.home(name).space.owned for name in case.species]
    flat = np.reshape(keeper.values, (len(stored), sum(sizes)))
    flat = _blend(flat, stored.searchsorted(before[kept]), stored.searchsorted(after[kept]), weights[kept])
    fields: Rows = [np.split(state, np.cumsum(sizes[:-1])) for state in flat]
    if len({integration.layout.home(name) for name in case.species}) == 1:
        fields = flat.reshape(len(flat), len(sizes), sizes[0])
    columns = tables.by_column("summary") | tables.by_column("probes")
    return Observations(
        {name: _blend(column, before, after, weights) for name, column in columns.items()} | {"t": asked},
        fields,
    )


class _Keeper:
    def __init__(self, kept: set[int]) -> None:
        self._kept = kept
        self._visits = itertools.count()
        self.values: list[np.ndarray] = []

    def observe(self, state: State) -> None:
        if next(self._visits) in self._kept:
            self.values.append(np.concatenate(state.values))


class _Feeder:
    """Shows each visited state to the readers, once for every asked time that it has a share in."""

    def __init__(
        self,
        readers: Sequence[Reader],
        integration: Integration,
        tables: Tables,
        before: np.ndarray,
        after: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._readers = readers
        self._layout = integration.layout
        self._names = list(integration.case.species)
        self._tables = tables
        self._visits = itertools.count()
        self._shares: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for visits, shares in ((before, 1 - weights), (after, weights)):
            for index in np.flatnonzero(shares).tolist():
                self._shares[int(visits[index])].append((index, float(shares[index])))

    def observe(self, state: State) -> None:
        local = with_ghosts(self._layout, self._names, state.values)
        columns: dict[str, float] = {}
        for table, names in self._tables.columns.items():
            columns.update(zip(names, self._tables.rows[table][-1], strict=True))
        for index, share in self._shares[next(self._visits)]:
            for reader in self._readers:
                reader.add(index, share, local, columns)


def _blend(rows: np.ndarray, before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    low, high = rows[before].T, rows[after].T
    with np.errstate(invalid="ignore"):
        return np.where(weights > 0, low + weights * (high - low), low).T


def _neighbours(
    integration: Integration, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The times to visit; for each time, those of them before and after it, and the weight of the later."""
    case = integration.case
    if not case.time.step or integration.scheme == "bdf":  # which interpolates, also beside an event
        visited, rows = np.unique(times, return_inverse=True)
        return visited, rows, rows, np.zeros(len(times))
    places = np.minimum((times / case.time.step).round(6), case.time.steps)  # a millionth off is on the step
    steps, rows = np.unique([np.floor(places), np.ceil(places)], return_inverse=True)
    before, after = rows.reshape(2, -1)
    return np.array([case.time.at(int(step)) for step in steps]), before, after, places % 1
