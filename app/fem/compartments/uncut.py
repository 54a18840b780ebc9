"""A cut space with its copies of each node joined again, for an operator that reaches across the cuts."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracrd.fem.space.space import Space
from fracrd.meshes.spaces import global_nodes


class Uncut:
    """`space` is the `cut` one itself if that has no cuts, and then arrays pass as they are. Collective."""

    def __init__(self, cut: Space) -> None:
        self.space = cut
        self._copying: PETSc.Mat | None = None
        self._counts: float | np.ndarray = 1.0
        if cut.domain.cuts is None:
            return
        self.space = Space(replace(cut.domain, cuts=None), cut.degree)
        columns = np.empty(cut.scratch.x.array.size, PETSc.IntType)
        columns[cut.functions.dofmap.list] = global_nodes(self.space.functions)
        csr = np.arange(cut.owned + 1, dtype=PETSc.IntType), columns[: cut.owned], np.ones(cut.owned)
        sizes = (cut.owned, cut.dofs), (self.space.owned, self.space.dofs)
        self._copying = PETSc.Mat().createAIJ(sizes, csr=csr, comm=cut.comm)
        self._copying.assemble()
        self._joined, self._copies = self._copying.createVecs()
        self._counts = self.summed(np.ones(cut.owned))

    def summed(self, loads: np.ndarray) -> np.ndarray:
        """From the cut space: the sum over each node's copies."""
        if self._copying is None:
            return loads
        self._copies.array = loads
        self._copying.multTranspose(self._copies, self._joined)
        return self._joined.array_r.copy()

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same with the mean, in a new array."""
        return self.summed(values) / self._counts

    def copied(self, values: np.ndarray) -> np.ndarray:
        """To the cut space: each copy has its node's value."""
        if self._copying is None:
            return values
        self._joined.array = values
        self._copying.mult(self._joined, self._copies)
        return self._copies.array_r.copy()

    def shared(self, loads: np.ndarray) -> np.ndarray:
        """The same with an equal share, in a new array."""
        return self.copied(loads / self._counts)
