"""The one wrapper of PETSc's KSP."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fracrd.errors import InputError, RunError
from fracrd.fem.solvers.choice import Method, methods, prefers_cycles, with_user_options
from fracrd.fem.solvers.options import Options, configured, describe
from fracrd.fem.solvers.profile import MatrixProfile, Task
from fracrd.parallel import warn

_BACKWARD_ERROR = 1e-15  # of |A| |x|: the residual that rounding leaves to any solver
_LEAST_GAIN = 0.1  # Newton's method converges with any solver that leaves this share of the residual
_MOST_PASSES = 12  # of iterative refinement; each should gain a digit
_NEAR_ONE = 1e-6, 1e6  # PETSc's test for a zero pivot is absolute, so a diagonal outside this range is scaled
_EXTRAPOLATED = 5  # solutions; a higher polynomial through them would magnify their own errors

Coarsen = Callable[[PETSc.PC, bool], None]  # gives a multigrid cycle its coarse level, in blocks or not


class LinearSolver:
    """Solves with one matrix at a time, as accurately as its profile's task asks.

    It takes the first of `methods`, and goes on to the next when one fails. A case's own options go before
    those, and the true residual judges their answers.
    """

    def __init__(self, user_options: Options | None = None) -> None:
        self.user_options = user_options or {}  # emptied once they have failed
        self.name = ""
        self.direct = False  # whether a solve is one application of factors
        self._ksp: PETSc.KSP = None
        self._method = Method({})
        self._solves = 0
        self._iterations = 0

    @property
    def iterations_per_solve(self) -> float:
        return self._iterations / self._solves if self._solves else 1

    def factorise(self, matrix: PETSc.Mat, profile: MatrixProfile, coarsen: Coarsen | None = None) -> None:
        """Take over a new matrix, or the last one with new entries. Collective."""
        self._profile = profile
        self._coarsen = coarsen
        self._exact = profile.task is Task.EXACT
        self._untried = methods(profile)
        method = Method(with_user_options(profile, self.user_options)) if self.user_options else None
        method = method or next(self._untried)
        renewed = self._exact or (prefers_cycles(profile) and not self.user_options)
        if renewed or method != self._method or not self._refill(matrix):
            self._adopt(matrix)
            self._set_up(method)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """x is nan if b is not finite, or if an iteration fails Newton's method, whose step then shrinks."""
        if self._scale != 1:
            np.multiply(b.array_r, self._scale, out=self._scaled.array)
            b = self._scaled
        if self._exact and self.direct:
            self._ksp.solve(b, x)
            return
        b.stateIncrease()  # NumPy may have written to it, and PETSc would reuse the norm that it remembers
        self._solves += 1
        self._extrapolate(x)
        while not (self._refine(b, x) if self.user_options else self._iterate(b, x)):
            if not ((self._exact or self.user_options) and math.isfinite(b.norm())):
                x.set(math.nan)
                return
            if self._recent:  # the start may be to blame, if the solution has fallen by many orders
                self._recent.clear()
            else:
                self._fall_back()
            x.zeroEntries()
        if self._exact:
            self._remember(x)

    def _refill(self, matrix: PETSc.Mat) -> bool:
        """Keep the ordering and the pattern of fill, if the matrix has the last one's pattern."""
        if matrix is self._matrix:
            return True
        same = self._profile.task is Task.SPLIT and _entries(matrix) == _entries(self._matrix)
        if same:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME)
            matrix.destroy()
        return same

    def _adopt(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._comm = matrix.comm.tompi4py()
        self._recent: list[PETSc.Vec] = []
        self._scale = 1.0
        self._size = matrix.getDiagonal().norm(PETSc.NormType.INFINITY)
        if self._exact and not _NEAR_ONE[0] < self._size < _NEAR_ONE[1]:  # Newton's matrices come scaled
            self._scale = 2.0 ** -math.frexp(self._size)[1]
            self._size *= self._scale
            self._scaled = matrix.createVecLeft()
            matrix.scale(self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, self._profile.symmetric)

    def _set_up(self, method: Method) -> None:
        if self._ksp:
            self._ksp.destroy()
        ksp = self._ksp = PETSc.KSP().create(self._comm)
        kind = method.options.get("pc_type")
        if self.user_options and self._exact:  # some options change the matrix, by which they are judged
            ksp.setOperators(self._matrix.copy())
        elif kind != "mg" and not method.blocks and "baij" in self._matrix.getType():
            ksp.setOperators(self._matrix.convert("aij", PETSc.Mat()))
        else:  # a Jacobian is refilled in place
            ksp.setOperators(self._matrix)
        with configured(ksp, method.options, self.user_options):
            if kind == "mg" and self._coarsen:
                self._coarsen(ksp.getPC(), method.blocks)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            # PETSc reads some options only in the first solve.
            tested = method.test_error or self.user_options or "fieldsplit" in str(method.options)
            error = self._test_error(method) if tested else 0.0
        self._method = method
        self.name = describe(ksp)
        self.direct = ksp.getType() == "preonly" and kind != "mg" and not self.user_options
        if method.test_error and not error <= method.test_error:
            self._set_up(next(self._untried))
        elif self._exact and self.user_options:
            unchecked = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
            if unchecked and not error <= 1e-5:  # a factorisation does better, however ill-conditioned
                raise InputError(f"petsc.ksp_type: {self.name} is not exact and checks no residual")
        elif self._exact and not self.direct:
            ksp.setInitialGuessNonzero(True)

    def _test_error(self, method: Method) -> float:
        """The largest error in a known solution between 1 and 2, which has a smooth and a rough part."""
        error, found = self._matrix.createVecs()
        error.array[:] = 1 + np.random.default_rng(self._comm.rank).random(error.local_size)
        for _ in range(method.test_passes):
            self._ksp.solve(self._matrix @ error, found)
            error.axpy(-1, found)
            largest = error.norm(PETSc.NormType.INFINITY)
            if not largest > (method.test_error or 0):
                break
        return largest if math.isfinite(error.norm()) else math.inf

    def _fall_back(self) -> None:
        failed = self.name
        method = next(self._untried, None)
        if method is None:
            raise RunError(f"no linear solver could solve a step, not even {failed}; try a shorter time.step")
        ignored = self.user_options
        self.user_options = {}
        self._set_up(method)
        if ignored:
            warn(self._comm, f"petsc: {failed} did not converge; going on with {self.name}")

    def _extrapolate(self, x: PETSc.Vec) -> None:
        """Start from the polynomial through the last solutions."""
        if not self.direct:
            count = len(self._recent)
            x.zeroEntries()
            x.maxpy([-((-1) ** k) * math.comb(count, k) for k in range(1, count + 1)], self._recent)

    def _remember(self, x: PETSc.Vec) -> None:
        settled = len(self._recent) == _EXTRAPOLATED
        self._recent.insert(0, x.copy(self._recent.pop() if settled else None))
        if settled and self._ksp.getIterationNumber() > self._method.patience:
            self._fall_back()

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        self._ksp.solve(b, x)
        self._iterations += self._ksp.getIterationNumber()
        return bool(self._ksp.getConvergedReason() > 0)

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Iterative refinement on the true residual, as some methods report success on a wrong answer."""
        residual, change = self._matrix.createVecs()
        allowed = (Task.EXACT.residual if self._exact else _LEAST_GAIN) * b.norm()
        rtol = self._ksp.getTolerances()[0]
        last = math.inf
        if allowed == 0:
            x.zeroEntries()
        try:
            for _ in range(_MOST_PASSES + 1):
                self._matrix.mult(x, residual)
                residual.aypx(-1, b)
                left = residual.norm()
                if left <= allowed + _BACKWARD_ERROR * self._size * x.norm() < math.inf:
                    return True
                if not left < last / 2:
                    break
                residual.scale(1 / left)  # which gives an absolute tolerance no hold
                if self._exact:  # the last pass need not overshoot
                    self._ksp.setTolerances(rtol=min(max(rtol, allowed / left / 2), _LEAST_GAIN))
                self._iterate(residual, change)
                x.axpy(left, change)
                last = left
        except PETSc.Error:
            return False
        finally:
            self._ksp.setTolerances(rtol=rtol)
            residual.destroy()
            change.destroy()
        return False


def _entries(matrix: PETSc.Mat) -> float:
    return matrix.getInfo()["nz_used"]
