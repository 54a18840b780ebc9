"""Method II's modes as PETSc vectors."""

import numpy as np
from petsc4py import PETSc

from .fast_weights import FastWeights
from .history import ModeHistory
from .sweep import sweep


class VecHistory(ModeHistory):
    """A history whose `modes` are Vecs with the parallel layout of `like`.

    They are views of the block that the compiled pass updates, window fields included.
    `restore` and `refit` replace them, and so are collective, as are the constructor and `destroy`.
    """

    def __init__(self, kernel: FastWeights, like: PETSc.Vec) -> None:
        self._sizes, self._block_size = like.getSizes(), like.getBlockSize()
        # PETSc frees its communicator with the last object on it, and `like` may go first.
        self._anchor = PETSc.Vec().create(like.getComm())
        self.modes: list[PETSc.Vec] = []
        super().__init__(kernel, like.getLocalSize())
        sweep(self._block, self._table, 0, np.empty(0), np.empty(0))  # compiles now, not in the first step

    def _adopt(self, kernel: FastWeights, block: np.ndarray) -> None:
        super()._adopt(kernel, block)
        for mode in self.modes:
            mode.destroy()
        layout = self._sizes, self._block_size, self._anchor.getComm()
        self.modes = [PETSc.Vec().createWithArray(row, *layout) for row in self.fields]

    def destroy(self) -> None:
        for vector in (*self.modes, self._anchor):
            vector.destroy()
        self.modes = []
