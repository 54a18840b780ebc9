"""Saving a state: its fields, its probes and its row of the summary."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.expressions.program import Program
from fracrd.fem.quadrature import Quadrature
from fracrd.fem.space import Space
from fracrd.files import replace_file, table_text
from fracrd.meshes.probes import Probes
from fracrd.output import vtk
from fracrd.output.series import Series, state_file
from fracrd.parallel import blame, together

_TABLES = ("probes", "summary")


class Recorder:
    """Every rank keeps the small tables, and a checkpoint stores them: the files can always be rebuilt."""

    def __init__(self, case: Case, space: Space, folder: Path) -> None:
        self._case, self._space, self._folder, names = case, space, folder, list(case.species)
        self._series = Series(space, names)
        self._probes = locate_probes(case, space)
        ones, volumes = space.mass.createVecs()
        ones.set(1.0)
        space.mass.mult(ones, volumes)
        self._shares = volumes.array / volumes.sum()
        integrals = case.output.integrals
        self._integrands = Program([formula.tree for formula in integrals.values()], names)
        self._rule = Quadrature(space, 2 * space.degree + 2) if integrals else None
        self.columns = {
            "probes": ["t", *(f"{name}@{k}" for k in range(len(case.output.probes)) for name in names)],
            "summary": [
                "t",
                *(f"{name}_{of}" for name in names for of in ("min", "mean", "max")),
                *integrals,
            ],
        }
        self.rows: dict[str, list[list[float]]] = {table: [] for table in _TABLES}
        self.saved: list[tuple[int, int]] = []  # each state's step, and the ranks that wrote it
        self._listed = -1

    def begin(self, state: Mapping[str, np.ndarray] | None) -> None:
        """Start the files, or cut them back to what a checkpoint knew."""
        if state is not None:
            self.rows = {table: state[f"output/{table}"].tolist() for table in _TABLES}
            self.saved = [(step, ranks) for step, ranks in state["output/saved"].tolist()]
        with together(self._space.comm):
            if self._space.comm.rank == 0:
                (self._folder / "fields").mkdir(exist_ok=True)
                self.publish()
                for table in _TABLES:
                    replace_file(
                        self._folder / f"{table}.csv", table_text([self.columns[table], *self.rows[table]])
                    )

    def save(self, step: int, values: np.ndarray) -> None:
        comm, t = self._space.comm, self._case.time.at(step)
        local = self._space.with_ghosts(values)
        nodal = self._series.nodal(local)
        rows = {
            "probes": [t, *self._probes.sample(local).T.ravel().tolist()],
            "summary": [t, *self._summarise(values, local, nodal, t)],
        }
        with together(comm):
            self._series.write(self._folder, step, nodal)
            for table in _TABLES if comm.rank == 0 else ():
                _append(self._folder / f"{table}.csv", table_text([rows[table]]))
        for table in _TABLES:
            self.rows[table].append(rows[table])
        self.saved.append((step, comm.size))

    def publish(self) -> None:
        """List the complete states in `fields.pvd`. For one rank to call, now and then."""
        if self._listed != len(self.saved):
            states = ((self._case.time.at(step), state_file(step, ranks)) for step, ranks in self.saved)
            replace_file(self._folder / "fields.pvd", vtk.collection(states))
            self._listed = len(self.saved)

    def state(self) -> dict[str, np.ndarray]:
        tables = {f"output/{table}": np.array(self.rows[table]) for table in _TABLES}
        return tables | {"output/saved": np.array(self.saved, np.int64)}

    def _summarise(self, values: np.ndarray, local: np.ndarray, nodal: np.ndarray, t: float) -> list[float]:
        totals = values @ self._shares
        if self._rule:
            integrands = self._integrands(self._rule.points, self._rule.sample(local), t)
            totals = np.concatenate([totals, integrands @ self._rule.weights])
        extremes = np.array([-nodal.min(axis=1, initial=np.inf), nodal.max(axis=1, initial=-np.inf)])
        self._space.comm.Allreduce(MPI.IN_PLACE, totals)
        self._space.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        means, integrals = totals[: len(values)], totals[len(values) :]
        return [*np.array([-extremes[0], means, extremes[1]]).T.ravel().tolist(), *integrals.tolist()]


def locate_probes(case: Case, space: Space) -> Probes:
    points, dimension = case.output.probes, space.mesh.geometry.dim
    with blame("output.probes"):
        for k, point in enumerate(points):
            if len(point) < dimension or any(point[dimension:]):
                raise InputError(f"probe {k} has {len(point)} coordinate(s), and the mesh has {dimension}")
        return Probes(space.domain, space.functions, np.array([(*point, 0.0, 0.0)[:3] for point in points]))


def _append(path: Path, line: str) -> None:
    with path.open("ab", buffering=0) as file:
        size, data = file.tell(), line.encode()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(size)  # half a number would read as another number
            raise
