"""Linear elements on the same mesh, as the first coarse level of PETSc's multigrid."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fracrd.fem.solvers.dirichlet import constrain
from fracrd.fem.space.space import Space
from fracrd.meshes.distribution.exchange import first_index


class Unknowns(NamedTuple):
    """Some species on one space, interleaved node by node. Each has its nodes with `prescribed` values."""

    space: Space
    prescribed: Sequence[np.ndarray]


class LinearElements:
    """The coarse level of a matrix. It leaves the prescribed values alone. All methods are collective."""

    def __init__(self, groups: Sequence[Unknowns], expansion: PETSc.Mat | None = None) -> None:
        """On each rank, the `groups` follow one another.

        An `expansion` gives some unknowns the values of others. The matrix then leaves those alone too.
        """
        self._comm = groups[0].space.comm
        matrices, fixed, vertices = zip(*map(_group_interpolation, groups), strict=True)
        self._fixed = np.flatnonzero(np.concatenate(fixed))
        self._interpolation = matrices[0]
        if len(matrices) > 1:
            diagonal = [[one if one is own else None for one in matrices] for own in matrices]
            self._interpolation = PETSc.Mat().createNest(diagonal, comm=self._comm).convert("aij")
        if expansion:
            self._merge(expansion, np.flatnonzero(np.concatenate(vertices)))

    def _merge(self, expansion: PETSc.Mat, vertices: np.ndarray) -> None:
        """Interpolate from the vertex whose value another takes."""
        first = expansion.getOwnershipRange()[0]
        chosen = PETSc.IS().createGeneral((first + vertices).astype(PETSc.IntType), self._comm)
        own = expansion.getDiagonal()
        self._interpolation = self._interpolation.matMult(expansion.createSubMatrix(chosen, chosen))
        self._interpolation.diagonalScale(L=own)
        self._fixed = np.union1d(self._fixed, np.flatnonzero(own.array[vertices] == 0))

    def attach(
        self, matrix: PETSc.Mat, row_scales: Sequence[np.ndarray], cycle: PETSc.PC, blocks: bool
    ) -> None:
        """Give a cycle the Galerkin product PᵀAP, where A is the matrix before its rows were scaled.

        `row_scales` has, for each group, a row for each species.
        """
        weights = []
        for scales in row_scales:
            least = scales.min(axis=1, initial=np.inf)
            self._comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
            weights.append((least[:, None] / scales).T.ravel())
        unscaling = matrix.createVecLeft()
        unscaling.array = np.concatenate(weights)
        plain = matrix.convert("aij", PETSc.Mat())
        plain.diagonalScale(L=unscaling)
        product = plain.ptap(self._interpolation)
        plain.destroy()
        constrain(product, self._fixed, 1.0)
        coarse = product.convert(matrix.getType() if blocks else "aij", PETSc.Mat())
        product.destroy()
        restriction = self._interpolation.transpose(PETSc.Mat())
        restriction.diagonalScale(R=unscaling)
        cycle.setMGInterpolation(1, self._interpolation)
        cycle.setMGRestriction(1, restriction)
        cycle.getMGCoarseSolve().setOperators(coarse)


def _group_interpolation(group: Unknowns) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
    """From the values at the vertices to those at all nodes; whether each of the first is fixed; and whether
    each of the second is at a vertex."""
    space = group.space
    count = len(group.prescribed)
    free = np.ones((space.owned, count), bool)
    for row, nodes in enumerate(group.prescribed):
        free[nodes, row] = False
    vertices, weights = space.cached("linear elements", lambda: _interpolation(space))
    whole = sparse.kron(weights, sparse.eye_array(count), format="csr")
    matrix = PETSc.Mat().createAIJ(
        ((count * space.owned, None), (count * len(vertices), None)),
        bsize=count,
        csr=(whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data),
        comm=space.comm,
    )
    columns, rows = matrix.createVecs()
    rows.array = free.ravel()
    columns.array = free[vertices].ravel()
    matrix.diagonalScale(rows, columns)
    return matrix, ~free[vertices].ravel(), np.isin(np.arange(space.owned), vertices).repeat(count)


def _interpolation(space: Space) -> tuple[np.ndarray, sparse.csr_array]:
    """The owned nodes that are vertices, and each owned node's weights of all ranks' vertices.

    They come from the cells' own numbering of their nodes, so periodic sides need no care.
    """
    element = space.functions.element.basix_element
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    table = linear.tabulate(0, element.points)[0, :, :, 0]
    table[abs(table) < 1e-12] = 0
    cells = space.functions.dofmap.list
    corners = cells[:, [nodes[0] for nodes in element.entity_dofs[0]]]
    vertices = np.unique(corners[corners < space.owned])
    numbers = np.zeros(space.owned)
    numbers[vertices] = first_index(space.comm, len(vertices)) + np.arange(len(vertices))
    columns = space.with_ghosts([numbers])[0].astype(np.int64)
    places = np.empty(len(columns), np.int64)
    places[cells.ravel()] = np.arange(cells.size)  # any one cell of a node will do
    cell, local = np.divmod(places[: space.owned], cells.shape[1])
    rows, corner = np.nonzero(table[local])
    entries = table[local[rows], corner], (rows, columns[corners[cell[rows], corner]])
    return vertices, sparse.csr_array(entries, shape=(space.owned, space.comm.allreduce(len(vertices))))
