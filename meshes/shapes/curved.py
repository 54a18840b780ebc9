"""The unit disk, sphere and ball in curved cells, as arrays of cells and nodes.

Each is made of a few large simplices, cut into regular lattices. Doubling `cells` halves every edge.
"""

import itertools

import basix
import numpy as np

from fracrd.meshes.domain import coordinate_element


def sphere(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """An octahedron blown up so that its edges are cut into equal arcs."""
    octants = np.array([np.diag(signs) for signs in itertools.product((1, -1), repeat=3)])
    inward = np.linalg.det(octants) < 0
    octants[inward] = octants[inward, ::-1]
    triangles, lattice = _number_nodes(_node_weights(degree) @ _subdivide(cells), octants)
    return triangles, _on_sphere(lattice / (cells * degree))


def ball(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """An octahedron whose shells of vertices are blown up as `sphere` is. Only the outer cells are curved."""
    corners = _subdivide_octant(cells)
    weights = _node_weights(degree, basix.CellType.tetrahedron)
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    tetrahedra, lattice = _number_nodes(weights @ corners, signs[:, None] * np.eye(3, dtype=np.int64))

    # The first octant.
    shell = corners.sum(axis=2)
    vertices = np.zeros(corners.shape)
    level = shell[shell > 0][:, None]
    vertices[shell > 0] = level / cells * _on_sphere(corners[shell > 0] / level)
    x = weights @ vertices / degree
    for count in (2, 3):
        for part in map(list, itertools.combinations(range(4), count)):
            outer = (shell[:, part] == cells).all(axis=1)
            x[outer] += _bulge(corners[outer][:, part] / cells, weights[:, part] / degree)

    nodes = np.empty(lattice.shape)
    for sign, octant in zip(signs, np.split(tetrahedra, 8), strict=True):
        nodes[octant] = sign * x
    return tetrahedra, nodes


def _on_sphere(points: np.ndarray) -> np.ndarray:
    """From the unit octahedron's surface to the sphere, with equal steps along an edge giving equal arcs."""
    sines = np.sin(np.pi / 2 * points)
    return sines / np.linalg.norm(sines, axis=-1, keepdims=True)


def _bulge(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far the nodes with barycentric `weights` λ move, so that an edge or a face lies on the sphere.

    As in `disk`, it is gap(μ) Πλ / Πμ, where μ is λ raised evenly to a sum of 1. A face's gap is what the
    bulges of its edges leave. `corners` holds each edge's or face's vertices on the octahedron.
    """
    count = weights.shape[1]
    moved = (weights > 0).all(axis=1)
    raised = weights[moved] + (1 - weights[moved].sum(axis=1, keepdims=True)) / count
    gap = _on_sphere(raised @ corners) - raised @ _on_sphere(corners)
    if count == 3:
        for edge in map(list, itertools.combinations(range(3), 2)):
            gap -= _bulge(corners[:, edge], raised[:, edge])
    shifts = np.zeros((len(corners), len(weights), 3))
    shifts[:, moved] = (weights[moved] / raised).prod(axis=1, keepdims=True) * gap
    return shifts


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


def with_shells(
    cells: np.ndarray, nodes: np.ndarray, cell: basix.CellType, degree: int, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A unit disk or ball as the core of the first radius, within shells that reach each of the others.

    Each facet of the core is drawn out into prisms, whose nodes lie on the rays through its own. So a shell
    may be far thinner than its cells are curved. A prism is cut into simplices by the order of its vertices'
    numbers, on which its neighbours agree.
    """
    if len(radii) == 1:
        return cells, radii[0] * nodes
    dimension = nodes.shape[1]
    weights = _node_weights(degree, cell)
    node_with = np.zeros((degree + 1,) * (dimension + 1), int)
    node_with[tuple(weights.T)] = np.arange(len(weights))

    vertices = cells[:, : dimension + 1]
    outer = np.isclose(np.linalg.norm(nodes[vertices], axis=2), 1, rtol=1e-12, atol=0)
    rim = np.flatnonzero(outer.sum(axis=1) == dimension)
    facets = np.argsort(np.where(outer, vertices, len(nodes))[rim], axis=1)[:, :dimension]

    # A node is known by the core's node on its ray, and by its level, of which each shell has `degree`.
    keys = []
    for last in range(dimension):  # the facet's vertices up to this one below, and from this one on above
        feet = facets[:, [*range(last + 1), *range(last, dimension)]]
        in_core = weights @ np.eye(dimension + 1, dtype=int)[feet]
        rays = cells[rim[:, None], node_with[tuple(np.moveaxis(in_core, 2, 0))]]
        levels = degree * np.arange(len(radii) - 1)[:, None, None] + weights[:, last + 1 :].sum(axis=1)
        keys.append((levels * len(nodes) + rays).reshape(-1, len(weights)))
    used, numbers = np.unique(np.concatenate([cells, *keys]), return_inverse=True)
    level, ray = np.divmod(used, len(nodes))
    distances = np.interp(level / degree, np.arange(len(radii)), radii)
    return numbers.reshape(-1, len(weights)), distances[:, None] * nodes[ray]


def _subdivide(count: int) -> np.ndarray:
    """The count² parts of a triangle: their corners' barycentric coordinates, times count."""
    i, j = np.indices((count, count)).reshape(2, -1)
    base = np.column_stack([count - 1 - i - j, i, j])[:, None]
    unit = np.eye(3, dtype=np.int64)
    return np.concatenate([base[i + j < count] + unit, base[i + j < count - 1] + (0, 1, 1) - unit])


def _subdivide_octant(count: int) -> np.ndarray:
    """The corners of Freudenthal's count³ parts of the tetrahedron x, y, z ≥ 0, x + y + z ≤ count."""
    steps = np.eye(3, dtype=np.int64)[list(itertools.permutations(range(3)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    # A grid in (x + y + z, y + z, z), whose blocks are cut as a box's are.
    sums = (np.indices((count,) * 3).reshape(3, -1).T[:, None, None] + paths).reshape(-1, 4, 3)
    corners = -np.diff(sums, append=0)
    return corners[(corners >= 0).all(axis=(1, 2))]


def _node_weights(degree: int, cell: basix.CellType = basix.CellType.triangle) -> np.ndarray:
    """The barycentric coordinates of a curved simplex's nodes, times its degree."""
    points = np.rint(degree * coordinate_element(cell, degree).points).astype(np.int64)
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
