"""Values of fields at fixed points."""

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy.sparse import csr_array

from fracrd.meshes import MeshError
from fracrd.meshes.domain import Domain, bounding_box, flat_sides
from fracrd.meshes.location.locate import SNAP, Locator, describe_extent, describe_point, wrap

# In parts of the mesh's diagonal: for a point on a curve typed to three digits, or on a plane to seven.
_CURVED_SLACK = 3e-3
_BOX_SLACK = 1e-6


class Probes:
    """Locates (n, 3) points once. A point just off the mesh moves to the nearest point of it. Collective.

    `distances` says how far each has moved. Unless the points are `required`, one may lie further off. Its
    distance is then infinite, and its values are 0.
    """

    def __init__(
        self, domain: Domain, space: FunctionSpace, points: np.ndarray, required: bool = True
    ) -> None:
        mesh = domain.mesh
        points = np.asarray(points, dtype=float).reshape(-1, 3)
        self._comm = mesh.comm
        shape = len(points), space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        self._matrix = csr_array(shape)
        self.distances = np.empty(0)
        if not len(points):
            return

        low, high = bounding_box(mesh)
        snap, slack = (0.0, _BOX_SLACK) if _is_box(mesh) else (SNAP, _CURVED_SLACK)
        found = Locator(mesh, snap, slack * float(np.linalg.norm(high - low))).locate(wrap(domain, points))
        distances = np.array(self._comm.allgather(found.distances))
        self.distances = distances.min(axis=0)
        lost = np.flatnonzero(np.isinf(self.distances))
        if len(lost) and required:
            gdim = mesh.geometry.dim
            raise MeshError(
                f"probe {lost[0]} at {describe_point(points[lost[0]], gdim)} is outside the mesh, "
                f"which lies within {describe_extent(low, high, gdim)}"
            )
        mine = np.flatnonzero((distances.argmin(axis=0) == self._comm.rank) & np.isfinite(self.distances))
        nodes, weights = found.stencils(space, mine)
        self._matrix = csr_array((weights.ravel(), (mine.repeat(nodes.shape[1]), nodes.ravel())), shape)

    def sample(self, values: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """The (k, n) values at all or some points, on every rank, of (k, owned + ghost) nodal values."""
        matrix = self._matrix if chosen is None else self._matrix[chosen]
        samples = np.zeros((len(values), matrix.shape[0]))
        if not samples.size:
            return samples
        for row, nodal in zip(samples, values, strict=True):
            row[:] = matrix @ nodal
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, samples)
        return samples


def contains(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Which of (n, 3) points lie in a cell, or on its boundary. Collective."""
    low, high = bounding_box(domain.mesh)
    locator = Locator(domain.mesh, 0.0, _BOX_SLACK * float(np.linalg.norm(high - low)))
    found = np.isfinite(locator.locate(wrap(domain, points)).distances)
    domain.mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
    return found


def _is_box(mesh: Mesh) -> bool:
    """Whether the mesh fills its bounding box, so that its boundary stands for no curve."""
    sides = flat_sides(mesh)
    flat = np.isin(sides.pop("all"), np.concatenate(list(sides.values()))).all()
    return mesh.comm.allreduce(bool(flat), MPI.LAND) and mesh.topology.dim == mesh.geometry.dim
