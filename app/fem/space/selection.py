"""Copying entries between two arrays that are spread over the ranks."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


class Selection:
    """A matrix with at most one 1 in each row. Arrays are this rank's parts. All methods are collective."""

    def __init__(self, comm: MPI.Comm, columns: np.ndarray, size: int) -> None:
        """`columns` has each target's number among the sources of all ranks, or −1 if it has none.

        This rank holds `size` of the sources.
        """
        present = columns >= 0
        starts = np.r_[0, np.cumsum(present)].astype(PETSc.IntType)
        csr = starts, columns[present].astype(PETSc.IntType), np.ones(starts[-1])
        self._matrix = PETSc.Mat().createAIJ(((len(columns), None), (size, None)), csr=csr, comm=comm)
        self._matrix.assemble()
        self._sources, self._targets = self._matrix.createVecs()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """For each target, its source's value, or else 0."""
        self._sources.array = values
        self._matrix.mult(self._sources, self._targets)
        return self._targets.array_r.copy()

    def transposed(self, loads: np.ndarray) -> np.ndarray:
        """For each source, the sum over its targets."""
        self._targets.array = loads
        self._matrix.multTranspose(self._targets, self._sources)
        return self._sources.array_r.copy()
