"""A mesh with its named boundaries, regions and periodic axes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.distribution.exchange import fetch_rows
from fracrd.meshes.distribution.partition import assign_ranks
from fracrd.meshes.distribution.slender import LONG, create_sorted, long_axis
from fracrd.meshes.names import SIDES, find_name, list_names

INNER = (
    "lies inside the mesh, with the species on both sides. A condition needs it on one side only, so give "
    "the species a `domain`; for a membrane, use the species' `interface` table"
)


class Ancestry(NamedTuple):
    """For each local cell of a refined mesh: its number, and how it lies in a cell of the first mesh.

    `corners` are that cell's vertices, and `weights` their shares in each vertex of this one.
    """

    numbers: np.ndarray
    corners: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Domain:
    """`boundaries` and `regions` hold sorted local facets and cells, under the same names on every rank.

    `periods` holds the length of each wrapped axis, which starts at the `origin`. That is a shape's lowest
    corner, or its centre if it is round. With a `symmetry`, x is the radius.
    `refusals` says, under "boundary" and "cell group", why a name from the file cannot be used. `warnings`
    are what a user should hear about the file. The mesh has no ghost cells.

    `interfaces` has the inner facets of a file's groups. One between two ranks is listed on both.
    If the nodes are doubled anywhere, so that a field may jump, `cuts` has the inner facets along that.
    """

    mesh: Mesh
    boundaries: dict[str, np.ndarray]
    periods: dict[int, float] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    symmetry: str | None = None
    refusals: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    ancestry: Ancestry | None = None
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    interfaces: dict[str, np.ndarray] = field(default_factory=dict)
    cuts: np.ndarray | None = None

    def facets(self, name: str) -> np.ndarray:
        """This rank's facets of a boundary."""
        if (found := find_name(name, self.boundaries)) is not None:
            return self.boundaries[found]
        if name in self.interfaces:
            raise MeshError(f"'{name}' {INNER}")
        known = list_names(self.boundaries) or "no boundary at all"
        if refusal := self.refusals.get("boundary", {}).get(name):
            raise MeshError(f"'{name}' {refusal}")
        wrapped = [axis for axis in self.periods if name in SIDES[axis]]
        reason = f", as {'xyz'[wrapped[0]]} is periodic" if wrapped else ""
        if name in self.regions:
            reason = ", which is a group of cells"
        raise MeshError(f"there is no boundary '{name}'{reason}; this mesh has {known}")

    def cells(self, name: str) -> np.ndarray:
        """This rank's cells of a group. As in an expression, spaces and quotes in the name do not count."""
        if (found := find_name(name, self.regions)) is not None:
            return self.regions[found]
        refusals = self.refusals.get("cell group", {})
        if refused := find_name(name, refusals):
            raise MeshError(f"'{name}' {refusals[refused]}")
        reason = ", which is a boundary" if name in self.boundaries else ""
        groups = list_names(self.regions) or "none; they come from a mesh file or from mesh.layers"
        raise MeshError(f"there is no cell group '{name}'{reason}; this mesh has {groups}")


def coordinate_element(cell: basix.CellType, degree: int) -> Any:
    """The Basix element that maps the reference cell to each cell, with equispaced nodes as in files."""
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)


def distribute_mesh(
    comm: MPI.Comm, cell: basix.CellType, degree: int, cells: np.ndarray, nodes: np.ndarray
) -> Mesh:
    """Partition a mesh of which each rank holds any run of the cells and any run of the nodes."""
    vertices, tdim = basix.geometry(cell).shape
    gdim = nodes.shape[1]
    cells = np.asarray(cells, np.int64)
    nodes = np.ascontiguousarray(nodes, float)
    ranks, places = _arrange(comm, cells[:, :vertices], nodes, tdim)
    element = basix.ufl.element(
        "Lagrange", cell, degree, lagrange_variant=basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    if places is None:
        cmap = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object  # type: ignore[call-arg]
        partitioner: Any = (
            (lambda *_: dolfinx.cpp.graph.AdjacencyList_int32(ranks)) if comm.size > 1 else None
        )
        # Curves and surfaces may branch, so that any number of cells meet at a facet.
        cells_per_facet = 2 if tdim == gdim else None
        # dolfinx.mesh.create_mesh takes three times as long, as its binding inspects each row of cells.
        built = dolfinx.cpp.mesh.create_mesh(
            comm, [cells.ravel()], [cmap], nodes, partitioner, cells_per_facet
        )
    else:
        built = create_sorted(comm, element.basix_element, cells, nodes, ranks, places)
    mesh = Mesh(built, ufl.Mesh(element))
    mesh.topology.create_connectivity(tdim - 1, tdim)
    mesh.topology.create_connectivity(tdim, tdim - 1)
    return mesh


def _arrange(
    comm: MPI.Comm, vertices: np.ndarray, nodes: np.ndarray, tdim: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each cell's rank and, if the mesh is long and thin, its place along it."""
    ranks = np.zeros(len(vertices), np.int32)
    if comm.size > 1:
        used, where = np.unique(vertices.T, return_inverse=True)
        corners = fetch_rows(comm, nodes, used)[where.reshape(vertices.shape[1], -1)]
    elif len(vertices) > LONG:
        corners = nodes[vertices.T]
    else:
        return ranks, None
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    del corners
    axis = long_axis(comm, low, high, tdim)
    if comm.size > 1:
        ranks = assign_ranks(comm, low, high)
    return ranks, None if axis is None else low[:, axis] + high[:, axis]


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest x, y and z of the whole mesh."""
    x = mesh.geometry.x
    corners = np.array(mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))))
    return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)


def cell_facets(mesh: Mesh) -> np.ndarray:
    """Each local cell's facets, in the reference cell's order."""
    tdim = mesh.topology.dim
    count = len(basix.topology(mesh.basix_cell())[tdim - 1])
    return mesh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, count)


def cells_at_facets(mesh: Mesh) -> np.ndarray:
    """The number of cells at each local facet, on all ranks together."""
    cells = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1), dtype=np.int32)
    cells.array[:] = np.bincount(cell_facets(mesh).ravel(), minlength=len(cells.array))
    cells.scatter_reverse(dolfinx.la.InsertMode.add)
    cells.scatter_forward()
    return cells.array.copy()


def exterior_facets(mesh: Mesh) -> np.ndarray:
    """Facets of one cell only. In 1D, DOLFINx 0.11's own list also holds the vertices between ranks."""
    return np.flatnonzero(cells_at_facets(mesh) == 1).astype(np.int32)


def facets_of_faces(mesh: Mesh, groups: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Local facets from faces. Face n·c + i is facet i of the n of cell c, as given to `distribute_mesh`.

    A group must hold an inner facet's faces in both of its cells.
    """
    facets = cell_facets(mesh)
    count = facets.shape[1]
    cells = local_cells(mesh, {name: faces // count for name, faces in groups.items()})
    numbers = mesh.topology.original_cell_index
    return {
        name: np.unique(facets[own][np.isin(numbers[own, None] * count + np.arange(count), groups[name])])
        for name, own in cells.items()
    }


def local_cells(mesh: Mesh, groups: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each group's cells on this rank, from their numbers as given to `distribute_mesh`."""
    if not groups:
        return {}
    order = np.argsort(mesh.topology.original_cell_index).astype(np.int32)
    numbers = np.append(mesh.topology.original_cell_index[order], -1)
    regions = {}
    for name, group in groups.items():
        places = np.searchsorted(numbers[:-1], group)
        regions[name] = np.sort(order[places[numbers[places] == group]])
    return regions


def flat_sides(mesh: Mesh) -> dict[str, np.ndarray]:
    """The boundary facets that lie in each face of the bounding box, and all of them."""
    exterior = exterior_facets(mesh)
    facets = cell_facets(mesh)
    cells, local = np.nonzero(np.isin(facets, exterior))
    element = coordinate_element(mesh.basix_cell(), mesh.geometry.cmaps[0].degree)
    facet_nodes = np.array(element.entity_closure_dofs[mesh.topology.dim - 1])
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:, None], facet_nodes[local]]]
    low, high = bounding_box(mesh)
    sides = {}
    # A curve or surface can lie within a plane, and has no sides that way.
    thinnest = 0 if mesh.topology.dim == mesh.geometry.dim else 1e-10 * (high - low).max()
    for axis in np.flatnonzero(high - low > thinnest):
        # Loose enough for a file written in single precision.
        tolerance = 1e-6 * (high - low)[axis]
        level = np.ptp(x[:, :, axis], axis=1) <= 1e-6 * np.ptp(x, axis=1).max(axis=1)
        for name, plane in zip(SIDES[axis], (low[axis], high[axis]), strict=True):
            within = level & (np.abs(x[:, 0, axis] - plane) <= tolerance)
            sides[name] = np.sort(facets[cells[within], local[within]])
    return sides | {"all": exterior}


def name_boundaries(
    mesh: Mesh, periods: Mapping[int, float] | None = None, groups: Mapping[str, np.ndarray] | None = None
) -> Domain:
    """Name the flat sides and a file's groups of faces. A group hides a side of the same name."""
    periods = dict(periods or {})
    boundaries = flat_sides(mesh)
    for axis in periods:
        for name in SIDES[axis]:
            boundaries["all"] = np.setdiff1d(boundaries["all"], boundaries.pop(name))
    boundaries |= facets_of_faces(mesh, groups or {})
    sizes = mesh.comm.allreduce(np.array([len(facets) for facets in boundaries.values()]))
    return Domain(
        mesh, {name: boundaries[name] for name, size in zip(boundaries, sizes, strict=True) if size}, periods
    )
