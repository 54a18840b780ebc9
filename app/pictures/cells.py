"""A run's Lagrange cells, cut into straight simplices that are small enough to look smooth."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fracrd.meshes.rows import distinct
from fracrd.output.points import weld
from fracrd.output.results import Results, first_grid


@dataclass(frozen=True)
class Simplices:
    """Segments, triangles or tetrahedra; `corners` has a row of indices into `points` for each."""

    points: np.ndarray
    corners: np.ndarray
    _nodes: np.ndarray
    _basis: np.ndarray
    _kept: np.ndarray

    def sample(self, field: np.ndarray) -> np.ndarray:
        """The cells' polynomials at `points`, from a field at the run's nodes."""
        return (field[self._nodes] @ self._basis).ravel()[self._kept]


@dataclass(frozen=True)
class Cells:
    """`nodes` has a row for each cell, of indices into `points`, which are those of `Results.points`."""

    points: np.ndarray
    nodes: np.ndarray
    reference: Any  # a VTK cell of their kind

    @classmethod
    def of(cls, results: Results) -> Self:
        grid = first_grid(results)
        reference = grid.GetCell(0)
        numbers = weld(np.asarray(memoryview(grid.GetPoints().GetData())))[1]
        connectivity = np.asarray(memoryview(grid.GetCells().GetConnectivityArray()))
        nodes = numbers[connectivity].reshape(grid.GetNumberOfCells(), -1)
        # The ranks' pieces may share cells.
        return cls(results.points, nodes[distinct(np.sort(nodes))[0]], reference)

    @property
    def dimension(self) -> int:
        return self.reference.GetCellDimension()

    @property
    def axes(self) -> list[int]:
        """The coordinates that vary: one for a straight line, two for a flat domain."""
        extent = np.ptp(self.points, axis=0)
        return np.flatnonzero(extent > 1e-9 * extent.max()).tolist()

    @property
    def degree(self) -> int:
        edge = self.reference.GetEdge(0) if self.dimension > 1 else self.reference
        return edge.GetNumberOfPoints() - 1

    def skin(self) -> Self:
        """The faces that bound solid cells."""
        solid, local = self.reference, []
        for index in range(solid.GetNumberOfFaces()):
            face = solid.GetFace(index)
            local.append(
                [solid.GetPointIds().IsId(face.GetPointId(k)) for k in range(face.GetNumberOfPoints())]
            )
        faces = self.nodes[:, local].reshape(-1, len(local[0]))
        first, numbers = distinct(np.sort(faces[:, : face.GetNumberOfEdges()]))
        return replace(self, nodes=faces[first[np.bincount(numbers) == 1]], reference=face)

    def parts_for(self, total: float, most: int = 64, always: bool = False) -> int:
        """Parts per edge for about `total` small cells. Linear ones stay whole unless `always`."""
        if self.nodes.shape[1] == self.dimension + 1 and not always:
            return 1
        return int(np.clip((total / max(len(self.nodes), 1)) ** (1 / self.dimension), 1, most))

    def cut(self, parts: int) -> Simplices:
        simplex = self.dimension == 1 or self.reference.GetNumberOfFaces() == 4
        lattice, local = _lattice(self.dimension, parts, simplex or self.reference.GetNumberOfEdges() == 3)
        basis = np.empty((len(lattice), self.nodes.shape[1]))
        for place, row in zip(lattice, basis, strict=True):
            self.reference.InterpolateFunctions([*place, 0, 0][:3], row)
        points = (basis @ self.points[self.nodes]).reshape(-1, 3)
        kept, numbers = weld(points)
        corners = numbers.reshape(len(self.nodes), -1)[:, local].reshape(-1, self.dimension + 1)
        return Simplices(points[kept], corners, self.nodes, basis.T, kept)


def _lattice(dimension: int, parts: int, simplex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices that fill the unit cube or simplex: Kuhn's paths across each small cube."""
    origins = np.indices([parts] * dimension).reshape(dimension, -1).T
    steps = np.array(list(itertools.permutations(np.eye(dimension, dtype=int))))
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    corners = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    if simplex:  # the part x ≥ y ≥ z of the cube, sheared
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    places = corners.reshape(-1, dimension)
    first, numbers = distinct(places)
    return places[first] / parts, numbers.reshape(-1, dimension + 1)
