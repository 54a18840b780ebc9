"""Building a long, thin mesh in time proportional to its cells.

DOLFINx's `create_mesh` reorders the cells by the Gibbs-Poole-Stockmeyer algorithm, which takes a time
proportional to their number times the mesh's length in cells. Sorting them along that length does as well.
"""

from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from fracrd.meshes.distribution.exchange import Route, fetch_rows, first_index

LONG = 20_000  # The length in cells from which the reordering costs more than the rest of `create_mesh`.


def long_axis(comm: MPI.Comm, low: np.ndarray, high: np.ndarray, tdim: int) -> int | None:
    """The axis along which a mesh is `LONG`, if any, from the corners of its cells' bounding boxes."""
    count = comm.allreduce(len(low))
    start = np.min(comm.allgather(low.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(comm.allgather(high.max(axis=0, initial=-np.inf)), axis=0) - start
    if tdim == 1:
        return int(extent.argmax()) if count > LONG else None
    widths = comm.allreduce((high - low).sum(axis=0)) / count
    lengths = extent / np.where(widths > 0, widths, np.inf)
    return int(lengths.argmax()) if lengths.max() > LONG else None


def create_sorted(
    comm: MPI.Comm, element: Any, cells: np.ndarray, nodes: np.ndarray, ranks: np.ndarray, places: np.ndarray
) -> Any:
    """The C++ mesh in which cell i goes to `ranks[i]`, and each rank's cells are sorted by `places`."""
    cell = dolfinx.mesh.CellType[element.cell_type.name]
    cmap = dolfinx.fem.coordinate_element(element)._cpp_object  # type: ignore[call-arg]
    numbers = first_index(comm, len(cells)) + np.arange(len(cells))
    route = Route(comm, ranks)
    order = np.argsort(route.send(places), kind="stable")
    cells = route.send(cells)[order]
    numbers = route.send(numbers)[order]
    vertices = cells[:, : dolfinx.cpp.mesh.cell_num_vertices(cell)]
    maybe_shared = np.unique_counts(vertices).values.tolist() if comm.size > 1 else []
    topology = dolfinx.cpp.mesh.create_topology(
        comm, [cell], [vertices.ravel().tolist()], [numbers.tolist()], [[]], maybe_shared, 0
    )
    if cmap.degree > 1:
        for dimension in range(1, topology.dim):
            topology.create_entities(dimension)
        topology.create_entity_permutations()
    used = np.unique_counts(cells).values  # by sorting, which is far quicker than plain `unique`
    x = fetch_rows(comm, nodes, used)
    geometry = dolfinx.cpp.mesh.create_geometry(topology, [cmap], used, cells.ravel(), x.ravel(), x.shape[1])
    return dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry)
