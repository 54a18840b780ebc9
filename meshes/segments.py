"""Meshes that stand for points. DOLFINx can assemble no form on a mesh of points."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracrd.meshes.distribution.exchange import first_index
from fracrd.meshes.spaces import renumbered_space


def unit_segments(comm: MPI.Comm, points: np.ndarray) -> Mesh:
    """A cell of length 1 along y at the x of each of this rank's (n, 3) points. Collective."""
    count = len(points)
    first = first_index(comm, count)
    cells = np.arange(2 * count, dtype=np.int32).reshape(count, 2)
    x = np.column_stack([points[:, 0].repeat(2), np.tile([0.0, 1.0], count)])
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    cmap = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object  # type: ignore[call-arg]
    vertices = IndexMap(comm, 2 * count)
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.CellType.interval,
        vertices,
        IndexMap(comm, count),
        dolfinx.cpp.graph.AdjacencyList_int32(cells),
        first + np.arange(count),
    )
    geometry = dolfinx.cpp.mesh.Geometry_float64(vertices, cells, cmap, x, 2 * first + np.arange(2 * count))
    mesh = Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
    mesh.topology.create_connectivity(0, 1)
    return mesh


def point_space(mesh: Mesh) -> FunctionSpace:
    """Linear elements on unit segments, with both ends of each as one unknown."""
    count = len(mesh.geometry.dofmaps[0])
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    return renumbered_space(space, IndexMap(mesh.comm, count), np.arange(count).repeat(2).reshape(count, 2))
