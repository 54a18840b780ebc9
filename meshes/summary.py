"""A mesh in one line: its dimension, cells, measure, groups and separate pieces."""

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracrd.meshes.distribution.exchange import first_index
from fracrd.meshes.domain import Domain, cell_facets, coordinate_element
from fracrd.meshes.names import BUILT_IN, list_names
from fracrd.meshes.rows import components

_BATCH = 2**13  # cells at a time
_PLURALS = {"interval": "lines", "tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}
_MEASURES = ("length", "area", "volume")


def describe(domain: Domain) -> str:
    """One line with the dimension, cells, measure, separate pieces and groups. Collective."""
    mesh = domain.mesh
    tdim = mesh.topology.dim
    gdim = mesh.geometry.dim
    kind = f"{tdim}D" if tdim == gdim else f"a {('curve', 'surface')[tdim - 1]} in {gdim}D"
    size = _MEASURES[tdim - 1]
    if domain.symmetry:
        kind += f" with {domain.symmetry} symmetry"
        size = "area" if (tdim, domain.symmetry) == (1, "cylindrical") else "volume"
    if domain.periods:
        kind += f", periodic in {' and '.join('xyz'[axis] for axis in domain.periods)}"
    pieces = count_pieces(mesh)
    return (
        f"{kind}, {_cells(mesh)}, {size} {measure(domain):.6g}, "
        f"{'1 piece' if pieces == 1 else f'{pieces:,} separate pieces'}; "
        f"boundaries: {_titles(mesh, domain.boundaries)}; cell groups: {_titles(mesh, domain.regions)}"
        + (f"; interfaces: {_titles(mesh, domain.interfaces)}" if domain.interfaces else "")
    )


def _cells(mesh: Mesh) -> str:
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    name = mesh.basix_cell().name
    kind = name.replace("interval", "line") if count == 1 else _PLURALS.get(name, f"{name}s")
    degree = mesh.geometry.cmaps[0].degree
    return f"{count:,} {kind}" + f" of order {degree}" * (degree > 1)


def measure(domain: Domain) -> float:
    """The length, area or volume, of the solid of revolution if there is a symmetry. Collective."""
    mesh = domain.mesh
    cell = mesh.basix_cell()
    degree = mesh.geometry.cmaps[0].degree
    tdim = mesh.topology.dim
    element = coordinate_element(cell, degree)
    power, factor = {"spherical": (2, 4 * np.pi), "cylindrical": (1, 2 * np.pi)}.get(
        domain.symmetry or "", (0, 1)
    )
    affine = element.dim == tdim + 1
    points, weights = basix.make_quadrature(cell, degree * (power + (0 if affine else tdim)))
    table = element.tabulate(1, points)[..., 0]
    total = 0.0
    cells = mesh.geometry.dofmaps[0]
    for batch in np.split(cells, range(_BATCH, len(cells), _BATCH)):
        x = mesh.geometry.x[batch]
        tangents = table[1:, None] @ (x - x[:, :1])
        spanned = tangents[0] if tdim == 1 else np.cross(tangents[0], tangents[1])
        density = np.abs(np.vecdot(spanned, tangents[2])) if tdim == 3 else np.linalg.norm(spanned, axis=-1)
        total += factor * ((density * (x[..., 0] @ table[0].T) ** power) @ weights).sum()
    return mesh.comm.allreduce(float(total))


def count_pieces(mesh: Mesh) -> int:
    """The number of parts between which nothing can diffuse, as they share no facet. Collective."""
    comm = mesh.comm
    facet_map = mesh.topology.index_map(mesh.topology.dim - 1)
    facets = cell_facets(mesh)
    owned = facet_map.size_local
    links = np.column_stack([facets[:, :-1].ravel(), facets[:, 1:].ravel()])
    count, labels = components(owned + facet_map.num_ghosts, links)
    labels = labels + np.int64(first_index(comm, count))
    # A facet between two ranks links a piece on each.
    owners = dolfinx.la.vector(facet_map, dtype=np.int64)
    owners.array[:] = labels
    owners.scatter_forward()
    links = np.unique(np.column_stack([labels, owners.array])[owned:], axis=0)
    return components(comm.allreduce(count), np.concatenate(comm.allgather(links)))[0]


def _titles(mesh: Mesh, groups: dict[str, np.ndarray]) -> str:
    """The names, with a number in brackets after the name of the same group."""
    names = list(groups)
    repeats = [k > 0 and np.array_equal(groups[name], groups[names[k - 1]]) for k, name in enumerate(names)]
    titles: list[str] = []
    for k, repeated in enumerate(np.all(mesh.comm.allgather(repeats), axis=0)):
        if repeated and names[k].isdigit() and not (names[k - 1].isdigit() or names[k - 1] in BUILT_IN):
            titles[-1] += f" ({names[k]})"
        else:
            titles.append(names[k])
    return list_names(titles) or "none"
