"""Saved fields at any points, from the polynomials of their cells."""

import itertools

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracrd.errors import InputError
from fracrd.expressions.program import AXES
from fracrd.meshes import MeshError
from fracrd.meshes.domain import Domain, coordinate_element, distribute_mesh
from fracrd.meshes.location.probes import Probes
from fracrd.output.series import equispaced_space
from fracrd.output.vtk import CELL_TYPES, Grid


class GridInterpolant:
    """A saved grid as a mesh on this rank alone. Its `order` takes a field to the mesh's numbering."""

    def __init__(self, grid: Grid, periodic: tuple[str, ...]) -> None:
        name = next(name for name, numbers in CELL_TYPES.items() if grid.cell_type in numbers)
        cell, nodes = basix.CellType[name], grid.cells.shape[1]
        degree = next(p for p in itertools.count(1) if coordinate_element(cell, p).dim >= nodes)
        cells = grid.cells[:, perm_vtk(CellType[name], nodes)]
        self._axes = max(basix.geometry(cell).shape[1], np.flatnonzero(grid.points.any(axis=0))[-1] + 1)
        mesh = distribute_mesh(MPI.COMM_SELF, cell, degree, cells, grid.points[:, : self._axes])
        periods = {axis: float(np.ptp(grid.points[:, axis])) for axis in map(AXES.index, periodic)}
        self._domain = Domain(mesh, {}, periods, origin=tuple(grid.points.min(axis=0)))
        self._space = equispaced_space(mesh, degree)
        self.order = np.empty(self._space.dofmap.index_map.size_local, int)
        self.order[self._space.dofmap.list] = cells[mesh.topology.original_cell_index]

    def locate(self, points: ArrayLike) -> Probes:
        try:
            places = np.array(points, float, ndmin=1)
        except (TypeError, ValueError):
            places = np.array([[np.nan]])
        if places.ndim == 1:  # places on a line, or else one point
            places = places.reshape(-1, 1 if self._axes == 1 else len(places) or self._axes)
        if places.ndim > 2 or not self._axes <= places.shape[1] <= 3 or not np.isfinite(places).all():
            raise InputError(f"points: needs a row of {self._axes} finite coordinate(s) for each point")
        try:
            return Probes(self._domain, self._space, np.pad(places, [(0, 0), (0, 3 - places.shape[1])]))
        except MeshError as error:
            raise InputError(f"points: {str(error).replace('probe', 'point', 1)}") from None
