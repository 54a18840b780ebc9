"""A solve with one species' matrix that need only be roughly right, as Newton's method corrects it."""

import math

from petsc4py import PETSc

from fracrd.fem.solvers.choice import MatrixProfile
from fracrd.fem.solvers.options import Options, configured, describe


class Preconditioner:
    def __init__(self, matrix: PETSc.Mat, profile: MatrixProfile, users: Options) -> None:
        self.iterations = self.solves = 0
        self._set_up(matrix, profile.approximate(matrix.isSymmetricKnown() == (True, True)))

    def _set_up(self, matrix: PETSc.Mat, options: Options) -> None:
        self._matrix, self._options = matrix, options
        self._entries = matrix.getInfo()["nz_used"]
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        with configured(self._ksp, options, {}):
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        self.name = describe(self._ksp)

    def refactorise(self, matrix: PETSc.Mat, profile: MatrixProfile) -> None:
        """Take over another matrix. Its ordering and its pattern of fill are kept if they still suit."""
        options = profile.approximate(matrix.isSymmetricKnown() == (True, True))
        if options == self._options and matrix.getInfo()["nz_used"] == self._entries:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME)
            matrix.destroy()
        else:
            self.destroy()
            self._set_up(matrix, options)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.stateIncrease()
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            x.set(math.nan)

    def destroy(self) -> None:
        self._ksp.destroy()
        self._matrix.destroy()
