"""The unit disk and sphere in curved triangles, as arrays of cells and nodes.

Both are made of a few large triangles, each cut into a regular lattice. Doubling `cells` halves every edge.
"""

import itertools

import basix
import numpy as np

from .domain import coordinate_element


def sphere(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """An octahedron blown up so that its edges are cut into equal arcs."""
    octants = np.array([np.diag(signs) for signs in itertools.product((1, -1), repeat=3)])
    inward = np.linalg.det(octants) < 0
    octants[inward] = octants[inward, ::-1]
    triangles, lattice = _number_nodes(_node_weights(degree) @ _subdivide(cells), octants)
    nodes = np.sin(np.pi / 2 * lattice / (cells * degree))
    return triangles, nodes / np.linalg.norm(nodes, axis=1, keepdims=True)


def disk(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A hexagon whose rings of vertices are spread evenly on circles. Only the rim's cells are curved."""
    rings = (cells + 1) // 2
    corners = _subdivide(rings)
    weights = _node_weights(degree)
    spokes = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
    sectors = np.stack([np.zeros_like(spokes), spokes, np.roll(spokes, -1, axis=0)], axis=1)
    triangles, lattice = _number_nodes(weights @ corners, sectors)

    # The first sector, in the complex plane.
    ring = corners[..., 1] + corners[..., 2]
    angle = np.pi / 3 * corners[..., 2] / np.maximum(ring, 1)
    vertices = ring / rings * np.exp(1j * angle)
    z = vertices @ weights.T / degree

    # Bend the rim's cells by λ1 λ2 (arc − chord)(s) / (s (1 − s)), with s = (1 + λ2 − λ1) / 2. This map's
    # k-th derivatives are O(h^k), without which the order of convergence drops from degree 3 on.
    rim = (ring[:, 1:] == rings).all(axis=1)
    moved = (weights[:, 1:] > 0).all(axis=1)
    first, second = weights[moved, 1:].T / degree
    s = (1 + second - first) / 2
    along = np.array([1 - s, s])
    gap = np.exp(1j * angle[rim, 1:] @ along) - vertices[rim, 1:] @ along
    z[np.ix_(rim, moved)] += first * second / (s * (1 - s)) * gap

    nodes = np.empty(len(lattice), complex)
    for turn, sector in enumerate(np.split(triangles, 6)):
        nodes[sector] = z * np.exp(1j * np.pi / 3 * turn)
    return triangles, np.column_stack([nodes.real, nodes.imag])


def _subdivide(count: int) -> np.ndarray:
    """The count² parts of a triangle: their corners' barycentric coordinates, times count."""
    i, j = np.indices((count, count)).reshape(2, -1)
    base = np.column_stack([count - 1 - i - j, i, j])[:, None]
    unit = np.eye(3, dtype=np.int64)
    return np.concatenate([base[i + j < count] + unit, base[i + j < count - 1] + (0, 1, 1) - unit])


def _node_weights(degree: int) -> np.ndarray:
    """The barycentric coordinates of a curved triangle's nodes, times its degree."""
    points = np.rint(degree * coordinate_element(basix.CellType.triangle, degree).points).astype(np.int64)
    return np.column_stack([degree - points.sum(axis=1), points])


def _number_nodes(weights: np.ndarray, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay cells on each patch and join the nodes that meet. Returns the cells and the lattice points."""
    reach = weights.max()
    shape = (2 * reach + 1,) * patches.shape[2]
    keys = [
        np.ravel_multi_index(tuple(np.moveaxis(weights @ patch + reach, 2, 0)), shape) for patch in patches
    ]
    places, cells = np.unique(keys, return_inverse=True)
    return cells.reshape(-1, weights.shape[1]), np.column_stack(np.unravel_index(places, shape)) - reach
