"""The elements of a mesh file, and how their nodes are ordered."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from basix import CellType

from . import MeshError
from .domain import coordinate_element
from .groups import Group


@dataclass(frozen=True)
class Block:
    """Elements of one kind, in the same groups. Each row of `nodes` is in Basix's order, vertices first."""

    cell: CellType
    degree: int
    nodes: np.ndarray
    groups: tuple[Group, ...] = ()

    @property
    def dimension(self) -> int:
        return len(basix.topology(self.cell)) - 1

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : len(basix.topology(self.cell)[0])]


# Gmsh's vertices, and the order and direction in which it walks through the edges and faces.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_GMSH_CELLS: dict[CellType, tuple[list, str]] = {
    CellType.interval: ([(0,), (1,)], ""),
    CellType.triangle: ([(0, 0), (1, 0), (0, 1)], "01 12 20"),
    CellType.quadrilateral: (_SQUARE, "01 12 23 30"),
    CellType.tetrahedron: ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "01 12 20 30 32 31 021 013 032 312"),
    CellType.hexahedron: (
        [(*corner, z) for z in (0, 1) for corner in _SQUARE],
        "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
    ),
}
_BORDERS = {2: CellType.interval, 3: CellType.triangle, 4: CellType.quadrilateral}


def from_gmsh_order(cell: CellType, degree: int, nodes: np.ndarray) -> np.ndarray:
    """Put each row of nodes in Basix's order. An 8-node quadrilateral lacks only its last node in both."""
    if cell == CellType.point:
        return nodes
    return nodes[:, _gmsh_order(cell, degree)[: nodes.shape[1]]]


def add_centres(points: np.ndarray, block: Block) -> tuple[np.ndarray, Block]:
    """Give 8-node quadrilaterals the ninth node that leaves their shape as it is."""
    if block.cell != CellType.quadrilateral or block.nodes.shape[1] != 8:
        return points, block
    centres = np.repeat([-0.25, 0.5], 4) @ points[block.nodes]
    nodes = np.column_stack([block.nodes, len(points) + np.arange(len(centres))])
    return np.vstack([points, centres]), Block(block.cell, block.degree, nodes, block.groups)


def split_quadrilaterals(points: np.ndarray, block: Block) -> Block:
    """Cut each quadrilateral along its shorter diagonal into two triangles of the same degree."""
    if block.cell != CellType.quadrilateral:
        return block
    square, half = _lattice(block.cell, block.degree), _lattice(CellType.triangle, block.degree)
    mirrored = np.column_stack([block.degree - half[:, 1], half[:, 0]])
    falling, rising = (
        [block.nodes[:, _positions(part, square)] for part in (first, block.degree - first)]
        for first in (half, mirrored)
    )
    a, b, c, d = points[block.vertices.T]
    shorter = np.linalg.norm(b - c, axis=1) <= np.linalg.norm(a - d, axis=1)
    # Only one diagonal lies inside a quadrilateral that is not convex.
    inside = np.vecdot(np.cross(b - a, c - a), np.cross(c - d, b - d)) > 0
    other_inside = np.vecdot(np.cross(d - b, a - b), np.cross(a - c, d - c)) > 0
    choice = np.where(inside == other_inside, shorter, inside)[:, None]
    return Block(CellType.triangle, block.degree, np.concatenate(np.where(choice, falling, rising)))


def unsupported(kind: str) -> MeshError:
    return MeshError(
        f"it holds {kind}; mesh it with complete lines, triangles, quadrilaterals, tetrahedra or hexahedra"
    )


def _lattice(cell: CellType, degree: int) -> np.ndarray:
    return np.rint(degree * coordinate_element(cell, degree).points).astype(np.int64)


def _positions(wanted: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    return (wanted[:, None] == lattice).all(axis=2).argmax(axis=1)


@cache
def _gmsh_order(cell: CellType, degree: int) -> np.ndarray:
    return _positions(_lattice(cell, degree), _gmsh_lattice(cell, degree))


def _gmsh_lattice(cell: CellType, degree: int) -> np.ndarray:
    """Reference coordinates, times the degree, of the nodes on the vertices, edges, faces and interior."""
    corners, borders = _GMSH_CELLS[cell]
    vertices = np.array(corners)
    if degree <= 0:
        return vertices[: 1 if degree == 0 else 0]
    rows = [degree * vertices]
    for border in borders.split():
        origin, *others = vertices[[int(digit) for digit in border]]
        axes = np.array([others[0], others[-1]][: len(others)]) - origin
        rows.append(degree * origin + _gmsh_interior(_BORDERS[len(border)], degree) @ axes)
    return np.vstack([*rows, _gmsh_interior(cell, degree)])


def _gmsh_interior(cell: CellType, degree: int) -> np.ndarray:
    """An edge's nodes run along it. Other interiors are ordered as a smaller cell of the same kind."""
    if cell == CellType.interval:
        return np.arange(1, degree)[:, None]
    layers = {CellType.triangle: 3, CellType.tetrahedron: 4}.get(cell, 2)
    return 1 + _gmsh_lattice(cell, degree - layers)
