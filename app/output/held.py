"""Saved states that are held in memory, and the observer that collects them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.output.schedule import Schedule
from fracrd.output.series import on_meshes
from fracrd.output.stored import STEP_COLUMNS
from fracrd.output.tables import TABLES, Tables
from fracrd.output.vtk import Grid, Piece
from fracrd.parallel import together
from fracrd.simulation.budget import in_bytes
from fracrd.simulation.integration import Integration, State


class MemoryRecorder:
    """Every rank collects the whole of each state, as each would read the whole of a folder."""

    def __init__(self, integration: Integration, schedule: Schedule) -> None:
        self._integration = integration
        self._field_times = schedule.field_times
        self._comm = integration.space.comm
        self.tables = Tables(integration)
        self._meshes = on_meshes(integration.layout, list(integration.case.species))
        self._times: list[float] = []
        count = len(schedule.field_times)
        shapes = [
            (len(group.names), self._comm.allreduce(len(series.grid.points)))
            for group, series in self._meshes
        ]
        with together(self._comm):
            try:
                self._fields = [np.empty((count, *shape)) for shape in shapes]
            except MemoryError:
                size = in_bytes(8 * count * sum(species * nodes for species, nodes in shapes))
                raise InputError(
                    f"{schedule.key}: the fields of {count:,} states need {size} of memory; "
                    "keep fewer with output.fields, or write them to a folder with fracrd.run"
                ) from None

    def observe(self, state: State) -> None:
        self.tables.observe(state)
        if state.time in self._field_times:
            for (group, series), fields in zip(self._meshes, self._fields, strict=True):
                nodal = series.nodal(group.compartment.space.with_ghosts(group.pick(state.values)))
                fields[len(self._times)] = np.hstack(self._comm.allgather(nodal))
            self._times.append(state.time)

    def held(self, info: dict[str, Any], cell_errors: np.ndarray) -> "HeldRun":
        integration = self._integration
        tables = {table: self.tables.by_column(table) for table in TABLES}
        if not integration.case.time.step and (log := integration.stepper.log) is not None:
            tables["steps"] = dict(zip(STEP_COLUMNS, np.array(log[:, :3]).T, strict=True))
        histories = []
        for (_, series), fields in zip(self._meshes, self._fields, strict=True):
            grid = _joined(self._comm.allgather(series.grid))
            numbers = None if series.numbers is None else np.concatenate(self._comm.allgather(series.numbers))
            histories.append((grid, fields[: len(self._times)], numbers))
        meshes = [group.names for group, _ in self._meshes]
        times = np.array(self._times) if meshes else tables["summary"]["t"]
        return HeldRun(integration.case, info, tables, times, meshes, histories, cell_errors)


@dataclass(eq=False)
class HeldRun:
    """Answers as a `StoredRun` does. `histories` has each mesh's grid, its fields and its nodes' numbers."""

    case: Case
    info: dict[str, Any]
    tables: dict[str, dict[str, np.ndarray]]
    times: np.ndarray
    meshes: list[list[str]]
    histories: list[tuple[Grid, np.ndarray, np.ndarray | None]]
    cell_errors: np.ndarray
    folder = None

    def read(self, index: int, mesh: int) -> Piece:
        grid, fields, numbers = self.histories[mesh]
        return Piece(grid, list(fields[index]), numbers)


def _joined(pieces: list[Grid]) -> Grid:
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return Grid(
        np.vstack([piece.points for piece in pieces]),
        np.vstack([piece.cells + start for piece, start in zip(pieces, starts, strict=False)]),
        pieces[0].cell_type,
        {name: np.concatenate([piece.cell_data[name] for piece in pieces]) for name in pieces[0].cell_data},
    )
