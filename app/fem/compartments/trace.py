"""The values of one compartment's species at the nodes of another."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.fem.compartments.layout import Compartment
from fracrd.fem.space.space import Space
from fracrd.meshes.distribution.exchange import Route


def trace(source: Compartment, target: Compartment, facets: np.ndarray | None = None) -> PETSc.Mat:
    """The matrix from the source's nodal values to the target's. Collective.

    A row is empty where the source does not live; and given some of the target's `facets`, off those.
    """
    space = target.space
    rows = np.arange(space.owned) if facets is None else np.sort(space.nodes_on(facets))
    if source.place.kind == "pool":
        columns = np.zeros_like(rows)
    elif target.place.kind == "pool":
        rows = columns = rows[:0]
    else:
        first = source.space.functions.dofmap.index_map.local_range[0]
        numbers = first + np.arange(source.space.owned)
        columns = _look_up(space.comm, source.whole_nodes, numbers, target.whole_nodes[rows])
    return _selection(source.space, space, rows[columns >= 0], columns[columns >= 0])


def _look_up(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The value that any rank has for each wanted key, or −1."""
    keys, values = Route(comm, keys % comm.size).send(np.column_stack([keys, values])).T
    order = np.argsort(keys)
    route = Route(comm, wanted % comm.size)
    asked = route.send(wanted)
    places = np.searchsorted(keys[order], asked)
    found = np.append(keys[order], -1)[places] == asked
    return route.reply(np.where(found, np.append(values[order], -1)[places], -1))


def _selection(source: Space, target: Space, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """With a 1 in a global column for each of some sorted, owned rows."""
    starts = np.searchsorted(rows, np.arange(target.owned + 1))
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns))
    sizes = (target.owned, target.dofs), (source.owned, source.dofs)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=target.comm)
    matrix.assemble()
    return matrix
