"""The solve with one species' matrix cM + wK."""

import math

import numpy as np
from petsc4py import PETSc

from fracrd.errors import InputError, RunError
from fracrd.fem.solvers.choice import ITERATE, MatrixProfile
from fracrd.fem.solvers.options import Options, configured, describe, factorisation, multigrid
from fracrd.parallel import warn

_ROUNDING = 1e-12  # the error allowed to a localised solver, for a solution between 1 and 2
_RESIDUAL, _BACKWARD = 1e-12, 1e-15  # a user's solver must leave less than these of |b| and of |A| |x|
_PASSES = 12  # of a user's solver, each for what the last one left
_SLOW = 25  # iterations with an incomplete factorisation, beyond which a whole one is faster
_NEAR_ONE = 1e-6, 1e6  # PETSc's test for a zero pivot is absolute, so a diagonal outside this range is scaled
_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu", "cg": "gmres"}


class LinearSolver:
    """`solve(b, x)` is exact to rounding, or has checked its residual. The matrix says if it is symmetric."""

    def __init__(self, matrix: PETSc.Mat, profile: MatrixProfile, users: Options) -> None:
        self._matrix, self._comm, self._users = matrix, matrix.comm.tompi4py(), users
        self._symmetric, self._profile = matrix.isSymmetricKnown() == (True, True), profile
        self.iterations = self.solves = 0
        self._ksp: PETSc.KSP
        self._recent: list[PETSc.Vec] = []
        self._residual, self._change = matrix.createVecs()
        self._size, self._scale = matrix.getDiagonal().norm(PETSc.NormType.INFINITY), 1.0
        if not _NEAR_ONE[0] < self._size < _NEAR_ONE[1]:
            self._scale = 2.0 ** -math.frexp(self._size)[1]
            matrix.scale(self._scale)
            matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
            self._size, self._scaled_right = self._size * self._scale, matrix.createVecLeft()
        self._incomplete = profile.wide and profile.dimension > 1 and not users
        if self._incomplete:
            self._set_up(profile.incomplete(levels=2 if profile.dimension == 2 else 1), {})
            return
        for ours in () if users else profile.localised():
            self._set_up(ours, {})
            if self._probe() <= _ROUNDING:
                return
            self._ksp.destroy()
        self._set_up(profile.beneath(users), users)

    def _set_up(self, ours: Options, users: Options) -> None:
        ksp = self._ksp = PETSc.KSP().create(self._comm)
        # Some options change the matrix, by which their answers are to be judged.
        ksp.setOperators(self._matrix.copy() if users else self._matrix)
        if not self._symmetric:
            ours = {name: _UNSYMMETRIC.get(value, value) for name, value in ours.items()}
        if users.get("ksp_type") == "preonly":
            ours = {name: value for name, value in ours.items() if name not in ITERATE}
        with configured(ksp, ours, users):
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if users:
                self._try_out()
        self.name, self._users = describe(ksp), users
        direct = ksp.getType() == "preonly" and not users
        self._solve = ksp.solve if direct else self._iterate
        self.solve = self._solve if self._scale == 1 else self._solve_scaled
        # Some methods report success on a wrong answer if they start from a guess.
        ksp.setInitialGuessNonzero(not (direct or users))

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

    def _solve_scaled(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        np.multiply(b.array_r, self._scale, out=self._scaled_right.array)
        self._solve(self._scaled_right, x)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Start from the polynomial through the last solutions."""
        count, before = len(self._recent), self.iterations
        x.zeroEntries()
        x.maxpy([-((-1) ** k) * math.comb(count, k) for k in range(1, count + 1)], self._recent)
        b.stateIncrease()
        self.solves += 1
        if not (self._refine(b, x) if self._users else self._converges(b, x)):
            self._recover(b, x)
        elif self._incomplete and count == 5 and self.iterations - before > _SLOW:
            self._replace(self._profile.general())
        self._recent.insert(0, x.copy(self._recent.pop() if count == 5 else None))

    def _converges(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        self._ksp.solve(b, x)
        self.iterations += self._ksp.getIterationNumber()
        return bool(self._ksp.getConvergedReason() > 0)

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """The true residual decides, whatever the user's solver and tolerances say."""
        residual, size, (rtol, *_), last = self._residual, b.norm(), self._ksp.getTolerances(), math.inf
        if size == 0:
            x.zeroEntries()
        for passes in range(_PASSES + 1):
            self._matrix.mult(x, residual)
            residual.aypx(-1, b)
            left = residual.norm()
            if left <= _RESIDUAL * size + _BACKWARD * self._size * x.norm() < math.inf:
                return True
            if not left < last / 2 or passes == _PASSES:
                return False
            residual.scale(1 / left)  # which gives an absolute tolerance no hold
            self._ksp.setTolerances(rtol=min(max(rtol, 0.5 * _RESIDUAL * size / left), 0.1))
            try:
                self._converges(residual, self._change)
            except PETSc.Error:
                return False
            self._ksp.setTolerances(rtol=rtol)
            x.axpy(left, self._change)
            last = left
        return False

    def _recover(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not math.isfinite(b.norm()):
            x.set(math.nan)  # the solution has blown up, which the stepper reports
            return
        failed, users = self.name, self._users
        iteration = {"ksp_type": "cg", **ITERATE, "ksp_max_it": 2000, **multigrid()}
        whole = {"ksp_type": "preonly", **factorisation("cholesky", self._comm.size)}
        for ours in (iteration, whole) if self._symmetric else (whole,):
            self._replace(ours)
            x.zeroEntries()
            if self._converges(b, x):
                if users:
                    warn(self._comm, f"petsc: {failed} did not converge; going on with {self.name}")
                return
        raise RunError(f"neither {failed} nor {self.name} could solve a step; try a shorter time.step")

    def _replace(self, ours: Options) -> None:
        self._ksp.destroy()
        self._incomplete = False
        self._set_up(ours, {})

    def destroy(self) -> None:
        for owned in (self._ksp, self._matrix, self._residual, self._change, *self._recent):
            owned.destroy()
