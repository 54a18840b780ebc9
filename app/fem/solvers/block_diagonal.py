"""Solves with a matrix for each species: each on all ranks in turn, or side by side on one rank each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.fem.solvers.choice import one_rank_each
from fracrd.fem.solvers.linear import LinearSolver
from fracrd.fem.solvers.options import Options
from fracrd.fem.solvers.profile import MatrixProfile

Blocks = Mapping[int, tuple[PETSc.Mat, MatrixProfile]]  # by species
Vectors = Sequence[PETSc.Vec]


def block_diagonal_solver(
    like: Sequence[PETSc.Vec], dimension: int, user_options: Options | None = None
) -> "BlockDiagonalSolver":
    """`like` has a vector of each species. Their sizes may differ."""
    if not user_options and one_rank_each(dimension, [vec.size for vec in like], like[0].comm.size):
        return GatheringSolver(like)
    return BlockDiagonalSolver(user_options)


class BlockDiagonalSolver:
    """All ranks share each species' solve. Every method is collective."""

    def __init__(self, user_options: Options | None = None) -> None:
        self._user_options = user_options
        self._solvers: dict[int, LinearSolver] = {}

    def factorise(self, blocks: Blocks) -> None:
        """Take over these matrices, in place of their species' last ones."""
        for row, (matrix, profile) in blocks.items():
            if row not in self._solvers:
                self._solvers[row] = LinearSolver(self._user_options)
            self._solvers[row].factorise(matrix, profile)

    def solve(self, right: Vectors, out: Vectors, rows: Sequence[int] | None = None) -> None:
        """For these `rows`, or else for all."""
        for row in self._solvers if rows is None else rows:
            self._solvers[row].solve(right[row], out[row])

    def report(self) -> dict[str, object]:
        solvers = self._solvers.values()
        return {
            "solver": ", ".join(dict.fromkeys(solver.name for solver in solvers)),
            "iterations_per_solve": max((solver.iterations_per_solve for solver in solvers), default=1),
        }


class GatheringSolver(BlockDiagonalSolver):
    """Species i is gathered on rank i mod ranks, and solved there."""

    def __init__(self, like: Sequence[PETSc.Vec]) -> None:
        super().__init__()
        self._comm = like[0].comm.tompi4py()
        self._counts = [np.diff(vec.getOwnershipRanges()).tolist() for vec in like]
        self._roots = [row % self._comm.size for row in range(len(like))]
        own = [row for row, root in enumerate(self._roots) if root == self._comm.rank]
        self._right = {row: PETSc.Vec().createSeq(like[row].size, comm=MPI.COMM_SELF) for row in own}
        self._out = {row: vec.duplicate() for row, vec in self._right.items()}

    def factorise(self, blocks: Blocks) -> None:
        gathered = {}
        for row, (matrix, profile) in blocks.items():
            count = profile.unknowns if row in self._right else 0
            (whole,) = matrix.createSubMatrices(PETSc.IS().createStride(count, 0, 1, MPI.COMM_SELF))
            matrix.destroy()
            if count:
                gathered[row] = whole, replace(profile, ranks=1)
        super().factorise(gathered)

    def solve(self, right: Vectors, out: Vectors, rows: Sequence[int] | None = None) -> None:
        rows = range(len(self._roots)) if rows is None else rows
        for row in rows:
            self._comm.Gatherv(right[row].array_r, self._buffer(self._right, row), self._roots[row])
        for row in self._solvers.keys() & rows:
            self._solvers[row].solve(self._right[row], self._out[row])
        for row in rows:
            self._comm.Scatterv(self._buffer(self._out, row), out[row].array, self._roots[row])

    def _buffer(self, wholes: Mapping[int, PETSc.Vec], row: int) -> tuple[np.ndarray, list[int]] | None:
        return (wholes[row].array, self._counts[row]) if row in wholes else None

    def report(self) -> dict[str, object]:
        own = [(solver.name, solver.iterations_per_solve) for solver in self._solvers.values()]
        found = self._comm.allreduce(own)
        return {
            "solver": f"{', '.join(dict.fromkeys(name for name, _ in found))}, a species a rank",
            "iterations_per_solve": max((iterations for _, iterations in found), default=1),
        }
