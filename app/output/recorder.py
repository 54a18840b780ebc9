"""The observer that saves states to a run's folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fracrd.files import append_text, replace_file, sync, table_text
from fracrd.output import vtk
from fracrd.output.schedule import Schedule
from fracrd.output.series import series_of
from fracrd.output.stored import STEP_COLUMNS
from fracrd.output.tables import TABLES, Tables
from fracrd.parallel import together
from fracrd.simulation.integration import Integration, State


class FileRecorder:
    """Every rank keeps the small tables, and a checkpoint stores them: their files can always be rebuilt.

    `saved` has the ranks that wrote each field file, by its number. That is its step where the steps are
    equal, and otherwise its row in the tables.
    """

    def __init__(self, integration: Integration, schedule: Schedule, folder: Path) -> None:
        self._clock, self._space, self._folder = integration.case.time, integration.space, folder
        self._names, self._field_times = list(integration.case.species), schedule.field_times
        self._stepper, self._comm = integration.stepper, integration.space.comm
        self.tables = Tables(integration)
        self._series = series_of(self._space)
        self._piece = vtk.EncodedGrid(self._series.grid) if len(self._series.grid.cells) else None
        self._writers = np.flatnonzero(self._comm.allgather(self._piece is not None))
        self.saved: dict[int, int] = {}
        self._unsynced: list[Path] = []
        self._listed, self._logged = -1, 0

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.tables.rows = {table: state[f"output/{table}"].tolist() for table in TABLES}
        self.saved = dict(state["output/saved"].tolist())

    def begin(self) -> None:
        """Start the files, or cut them back to what a checkpoint knew."""
        with together(self._comm):
            if self._comm.rank == 0:
                (self._folder / "fields").mkdir(exist_ok=True)
                for table in TABLES:
                    rows: list[Sequence[object]] = [self.tables.columns[table], *self.tables.rows[table]]
                    replace_file(self._folder / f"{table}.csv", table_text(rows))
                if not self._clock.step:
                    replace_file(self._folder / "steps.csv", table_text([STEP_COLUMNS]))
                self.publish()

    def observe(self, state: State) -> None:
        self.tables.observe(state)
        if state.time in self._field_times:
            row = len(self.tables.rows["summary"]) - 1
            self.write_fields(round(state.time / self._clock.step) if self._clock.step else row, state)
        with together(self._comm):
            for table in TABLES if self._comm.rank == 0 else ():
                append_text(self._folder / f"{table}.csv", table_text(self.tables.rows[table][-1:]))

    def write_fields(self, number: int, state: State) -> None:
        nodal = self._series.nodal(self._space.with_ghosts(state.values))
        rank, ranks = self._comm.rank, self._comm.size
        index = self._folder / self.file(number, ranks)
        with together(self._comm):
            if self._piece:
                path = index.with_name(f"{index.stem}-{rank}.vtu") if ranks > 1 else index
                with path.open("wb") as file:
                    file.writelines(self._piece.chunks(self._names, nodal))
                self._unsynced.append(path)
            if ranks > 1 and rank == 0:
                pieces = (f"{index.stem}-{writer}.vtu" for writer in self._writers)
                index.write_text(vtk.pieces_index(self._series.grid, self._names, pieces), encoding="utf-8")
                self._unsynced.append(index)
        self.saved[number], self._listed = ranks, -1

    def file(self, number: int, ranks: int) -> str:
        stem = f"step-{number:09d}" if self._clock.step else f"state-{number:06d}"
        return f"fields/{stem}.{'pvtu' if ranks > 1 else 'vtu'}"

    def time(self, number: int) -> float:
        return self._clock.at(number) if self._clock.step else self.tables.rows["summary"][number][0]

    def publish(self) -> None:
        """Bring `fields.pvd` and `steps.csv` up to date. For one rank to call, now and then."""
        if self._listed != len(self.saved):
            states = ((self.time(number), self.file(number, ranks)) for number, ranks in self.saved.items())
            replace_file(self._folder / "fields.pvd", vtk.collection(states))
            self._listed = len(self.saved)
        if not self._clock.step and (steps := self._stepper.log) is not None:
            log = steps[self._logged :, :3].tolist()
            append_text(self._folder / "steps.csv", table_text((t, step, int(k)) for t, step, k in log))
            self._logged += len(log)

    def lists(self) -> list[Path]:
        """The files that `begin` can rebuild from a checkpoint."""
        tables = [*TABLES, *([] if self._clock.step else ["steps"])]
        return [self._folder / name for name in ("fields.pvd", *(f"{table}.csv" for table in tables))]

    def sync(self) -> None:
        """Wait for the disk to hold the fields, so that no checkpoint counts on what a power cut may lose."""
        with together(self._comm):  # a file that the user has deleted to make room must not end the run
            sync(*filter(Path.exists, [*self._unsynced, self._folder / "fields"]))
        self._unsynced.clear()

    def state(self) -> dict[str, np.ndarray]:
        tables = {f"output/{table}": self.tables.array(table) for table in TABLES}
        return tables | {"output/saved": np.array(list(self.saved.items()), np.int64).reshape(-1, 2)}
