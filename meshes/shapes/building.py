"""A shape's mesh on all ranks, with its sides and its layers."""

import math
from collections.abc import Mapping
from dataclasses import replace

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.distribution.exchange import share
from fracrd.meshes.domain import Domain, coordinate_element, distribute_mesh, name_boundaries
from fracrd.meshes.shapes.curved import ball, disk, sphere, with_shells
from fracrd.meshes.shapes.layers import layer_ends, planes, shell_radii

# How DOLFINx cuts one block of a grid into simplices. Bit a of a corner's number is its step along axis a.
_GRIDS = {
    "interval": (basix.CellType.interval, [[0, 1]]),
    "rectangle": (basix.CellType.triangle, [[0, 1, 3], [0, 2, 3]]),
    "box": (
        basix.CellType.tetrahedron,
        [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]],
    ),
}
_ROUND = {
    "disk": (disk, basix.CellType.triangle, 2),
    "sphere": (sphere, basix.CellType.triangle, 3),
    "ball": (ball, basix.CellType.tetrahedron, 3),
}


def build_shape(
    comm: MPI.Comm,
    shape: str,
    size: tuple[float, ...],
    cells: tuple[int, ...],
    degree: int,
    periodic: tuple[int, ...] = (),
    origin: tuple[float, ...] = (),
    layers: Mapping[str, float] | None = None,
) -> Domain:
    """Mesh a shape for elements of this degree. `periodic` holds the numbers of the axes to wrap.

    `origin` is its lowest corner or its centre. `layers` are cell groups, by their last x or radius.
    """
    if shape not in _GRIDS and shape not in _ROUND:
        raise MeshError(f"there is no shape '{shape}'; choose from {', '.join([*_GRIDS, *_ROUND])}")
    for axis in periodic:
        if shape in _ROUND or axis >= len(size):
            raise MeshError(f"the {shape} cannot be periodic in {'xyz'[axis]}")
    layers = layers or {}
    start = np.pad(np.array(origin, float), (0, 3 - len(origin)))
    if shape in _GRIDS:
        ends = [[low, low + length] for low, length in zip(start, size, strict=False)]
        ends[0][1:] = layer_ends(layers, *ends[0])
        mesh = _grid(comm, shape, list(map(planes, ends, cells)))
    else:
        radii = shell_radii(layer_ends(layers, 0, size[0]), cells[0])
        mesh = _round(comm, shape, radii, cells[0], max(degree, 2), start)
    domain = name_boundaries(mesh, {axis: float(size[axis]) for axis in sorted(periodic)})
    return replace(domain, origin=tuple(start.tolist()), regions=_regions(mesh, shape, start, layers))


def _regions(
    mesh: Mesh, shape: str, origin: np.ndarray, layers: Mapping[str, float]
) -> dict[str, np.ndarray]:
    if not layers:
        return {}
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : mesh.topology.dim + 1]]
    places = vertices[..., 0] if shape in _GRIDS else np.linalg.norm(vertices - origin, axis=2)
    numbers = np.searchsorted(list(layers.values()), places.mean(axis=1))
    return {name: np.flatnonzero(numbers == k).astype(np.int32) for k, name in enumerate(layers)}


def _round(
    comm: MPI.Comm, shape: str, radii: np.ndarray, cells: int, degree: int, centre: np.ndarray
) -> Mesh:
    build, cell, gdim = _ROUND[shape]
    if comm.rank == 0:
        rows, nodes = with_shells(*build(cells, degree), cell, degree, radii)
    else:
        rows = np.empty((0, coordinate_element(cell, degree).dim), np.int64)
        nodes = np.empty((0, gdim))
    return distribute_mesh(comm, cell, degree, rows, nodes + centre[:gdim])


def _grid(comm: MPI.Comm, shape: str, axes: list[np.ndarray]) -> Mesh:
    """Each rank makes only its share of the vertices and blocks, both numbered with x fastest."""
    cell, simplices = _GRIDS[shape]
    counts = np.array([len(axis) - 1 for axis in axes])
    steps = np.unravel_index(np.arange(*share(comm, math.prod(counts + 1))), counts + 1, "F")
    nodes = np.column_stack([axis[step] for axis, step in zip(axes, steps, strict=True)])

    blocks = np.unravel_index(np.arange(*share(comm, math.prod(counts))), counts, "F")
    first = np.ravel_multi_index(blocks, counts + 1, order="F")
    offsets = np.ravel_multi_index(np.unravel_index(simplices, (2,) * len(axes), "F"), counts + 1, order="F")
    return distribute_mesh(comm, cell, 1, (first[:, None, None] + offsets).reshape(-1, len(axes) + 1), nodes)
