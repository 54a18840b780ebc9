"""The values of one compartment's species at the nodes of another."""

import numpy as np
from petsc4py import PETSc

from fracrd.fem.compartments.layout import Compartment
from fracrd.fem.space.space import Space
from fracrd.meshes.distribution.exchange import rows_by_key


def trace(source: Compartment, target: Compartment, side: int | None = None) -> PETSc.Mat:
    """The matrix from the source's nodal values to the target's. Collective.

    A row is empty where the source does not live.
    Of a node's copies along a cut, that on the target's own side counts. A membrane has a `side` 0 and 1.
    """
    space = target.space
    rows = np.arange(space.owned)
    if source.place.kind == "pool":
        columns = np.zeros_like(rows)
    elif target.place.kind == "pool":
        rows = columns = rows[:0]
    else:
        first = source.space.functions.dofmap.index_map.local_range[0]
        offered = np.column_stack([first + np.arange(source.space.owned), source.copies])
        found = rows_by_key(space.comm, source.whole_nodes, offered, target.whole_nodes[rows])
        wanted = target.copies[rows][:, [0, 1] if side is None else [side]]
        shared = (found[:, :, 1:, None] == wanted[:, None, None]).sum(axis=(2, 3))
        columns = found[np.arange(len(rows)), shared.argmax(axis=1), 0]
    return _selection(source.space, space, rows[columns >= 0], columns[columns >= 0])


def _selection(source: Space, target: Space, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """With a 1 in a global column for each of some sorted, owned rows."""
    starts = np.searchsorted(rows, np.arange(target.owned + 1))
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns))
    sizes = (target.owned, target.dofs), (source.owned, source.dofs)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=target.comm)
    matrix.assemble()
    return matrix
