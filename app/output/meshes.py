"""One compartment's mesh and fields, as a run has saved them."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fracrd.errors import InputError
from fracrd.output.points import weld_nodes
from fracrd.output.vtk import Grid, Piece

if TYPE_CHECKING:
    import pyvista

    from fracrd.output.held import HeldRun
    from fracrd.output.stored import StoredRun


class SavedMesh:
    """The mesh of this `number` in a run, with the species `names` on it."""

    def __init__(self, run: "StoredRun | HeldRun", number: int) -> None:
        self._run = run
        self._number = number
        self.names: Sequence[str] = run.meshes[number]
        self._last_points = np.empty((0, 3))
        self._kept = np.empty(0, int)

    @cached_property
    def cells(self) -> Grid:
        grid, _, numbers = self._read(0)
        kept, renumbered = weld_nodes(grid.points, grid.cells, numbers)
        return grid._replace(points=grid.points[kept], cells=renumbered[grid.cells])

    def state(self, index: int) -> dict[str, np.ndarray]:
        grid, fields, numbers = self._read(index)
        if not np.array_equal(grid.points, self._last_points):
            self._last_points = grid.points
            self._kept = weld_nodes(grid.points, grid.cells, numbers)[0]
        return {name: values[self._kept] for name, values in zip(self.names, fields, strict=True)}

    def grid(self, index: int) -> "pyvista.UnstructuredGrid":
        import pyvista

        (points, cells, cell_type, cell_data), fields, _ = self._read(index)
        sized = np.insert(cells, 0, cells.shape[1], axis=1).ravel()
        grid = pyvista.UnstructuredGrid(sized, np.full(len(cells), cell_type, np.uint8), points.copy())
        grid.point_data.update(dict(zip(self.names, np.array(fields), strict=True)))
        grid.cell_data.update(cell_data)
        grid.set_active_scalars(self.names[0], "point")
        return grid

    def _read(self, index: int) -> Piece:
        if not len(self._run.times):
            raise InputError("output.fields: this run saved no fields, only `probes` and `summary`")
        return self._run.read(index, self._number)
