"""The fields as a series that ParaView opens."""

from pathlib import Path

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.cpp.io import perm_vtk

from fracrd.fem.space import Space
from fracrd.output import vtk

# VTK's numbers for the straight cell and for the Lagrange cell of any degree.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


class Series:
    """VTK takes a cell's nodes to be equispaced, and of one degree for shape and field alike.

    The solution is re-expressed in that space, which holds it exactly, and is never periodic.
    """

    def __init__(self, space: Space, names: list[str]) -> None:
        mesh, self._names, self._comm = space.mesh, names, space.comm
        degree = max(space.degree, mesh.geometry.cmaps[0].degree)
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, lagrange_variant=variant)
        written = fem.functionspace(mesh, element)
        cells, points = written.dofmap.list, written.tabulate_dof_coordinates()
        basis = space.functions.element.basix_element.tabulate(0, element.basix_element.points)[0, :, :, 0]
        basis = np.where(abs(basis - basis.round()) < 1e-12, basis.round(), basis)
        # Each written node takes its value from one of the cells that hold it.
        cell, local = np.divmod(np.unique(cells, return_index=True)[1], cells.shape[1])
        if np.array_equal(basis, np.eye(len(basis))):
            self._sources, self._weights = space.functions.dofmap.list[cell, local], None
        else:
            self._sources, self._weights = space.functions.dofmap.list[cell], basis[local]
        order = np.argsort(perm_vtk(mesh.topology.cell_type, cells.shape[1]))
        cell_type = _CELL_TYPES[mesh.topology.cell_name()][degree > 1]
        self._piece = vtk.Piece(points, cells[:, order], cell_type) if len(cells) else None
        self._writers = np.flatnonzero(space.comm.allgather(len(cells)))

    def nodal(self, local: np.ndarray) -> np.ndarray:
        """Rows of the solution, ghosts included, at the written nodes."""
        if self._weights is None:
            return local[:, self._sources]
        return np.array([np.einsum("ij,ij->i", row[self._sources], self._weights) for row in local])

    def write(self, folder: Path, step: int, nodal: np.ndarray) -> None:
        """Write this rank's files for a state, with no communication."""
        rank, ranks = self._comm.rank, self._comm.size
        index = folder / state_file(step, ranks)
        if self._piece:
            path = index.with_name(f"{index.stem}-{rank}.vtu") if ranks > 1 else index
            with path.open("wb") as file:
                file.writelines(self._piece.chunks(self._names, nodal))
        if ranks > 1 and rank == 0:
            pieces = (f"{index.stem}-{writer}.vtu" for writer in self._writers)
            index.write_text(vtk.pieces_index(self._names, pieces), encoding="utf-8")


def state_file(step: int, ranks: int) -> str:
    return f"fields/step-{step:09d}.{'pvtu' if ranks > 1 else 'vtu'}"
