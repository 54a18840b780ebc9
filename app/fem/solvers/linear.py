"""The solve with one species' matrix cM + wK."""

import math

import numpy as np
from petsc4py import PETSc

from fracrd.errors import InputError, RunError
from fracrd.fem.solvers.choice import ITERATE, MatrixProfile
from fracrd.fem.solvers.options import Options, configured, describe, multigrid
from fracrd.parallel import warn

_ROUNDING = 1e-12  # the error allowed to a localised solver, for a solution between 1 and 2


class LinearSolver:
    """`solve(b, x)` is exact to rounding, or has checked its residual."""

    def __init__(self, matrix: PETSc.Mat, system: MatrixProfile, users: Options) -> None:
        self._matrix, self._comm, self._users = matrix, matrix.comm.tompi4py(), users
        self.iterations = self.solves = 0
        self._ksp: PETSc.KSP
        self._recent: list[PETSc.Vec] = []
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        for ours in () if users else system.localised():
            self._set_up(ours, {})
            if self._probe() <= _ROUNDING:
                return
            self._ksp.destroy()
        self._set_up(system.beneath(users), users)

    def _set_up(self, ours: Options, users: Options) -> None:
        ksp = self._ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(self._matrix)
        if users.get("ksp_type") == "preonly":
            ours = {name: value for name, value in ours.items() if name not in ITERATE}
        with configured(ksp, ours, users):
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if users:
                self._try_out()
        self.name = describe(ksp)
        self.solve = ksp.solve if ksp.getType() == "preonly" else self._iterate
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")

    def _probe(self) -> float:
        """The largest error in a known solution that has both a smooth and a rough part."""
        known, found = self._matrix.createVecs()
        known.array[:] = 1 + np.random.default_rng(self._comm.rank).random(known.local_size)
        self._ksp.solve(self._matrix @ known, found)
        return (found - known).norm(PETSc.NormType.INFINITY)

    def _try_out(self) -> None:
        """A method that tests no residual must be exact."""
        error = self._probe()
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS and not error <= 1e-5:
            raise InputError(f"petsc.ksp_type: {describe(self._ksp)} is not exact and checks no residual")

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Start from the polynomial through the last solutions."""
        count = len(self._recent)
        x.zeroEntries()
        x.maxpy([-((-1) ** k) * math.comb(count, k) for k in range(1, count + 1)], self._recent)
        b.stateIncrease()
        self._ksp.solve(b, x)
        self.iterations += self._ksp.getIterationNumber()
        self.solves += 1
        if self._ksp.getConvergedReason() < 0:
            self._recover(b, x)
        self._recent.insert(0, x.copy(self._recent.pop() if count == 5 else None))

    def _recover(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not math.isfinite(b.norm()):
            x.set(math.nan)  # the solution has blown up, which the stepper reports
            return
        failed = self.name
        self._ksp.destroy()
        self._set_up({"ksp_type": "cg", **ITERATE, "ksp_max_it": 2000, **multigrid()}, {})
        if self._users:
            warn(self._comm, f"petsc: {failed} did not converge; going on with {self.name}")
        x.zeroEntries()
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            raise RunError(f'neither {failed} nor {self.name} converged; try petsc.pc_type = "cholesky"')

    def destroy(self) -> None:
        for owned in (self._ksp, self._matrix, *self._recent):
            owned.destroy()
