"""The solve with one species' matrix cM + wK, chosen from the size, the dimension and the ranks."""

import math

import numpy as np
from petsc4py import PETSc

from fracrd.errors import InputError, RunError
from fracrd.fem.space import Space
from fracrd.parallel import warn
from fracrd.solver.options import Options, configured, describe, factorisation, multigrid, redundant

SMALL = 4_000  # unknowns that every rank may as well solve for itself
LARGEST_FACTOR = {1: 10**8, 2: 3_000_000, 3: 12_000}  # unknowns on a rank, by dimension
_ITERATE = {"ksp_rtol": 1e-12, "ksp_atol": 1e-300, "ksp_norm_type": "unpreconditioned", "ksp_max_it": 500}


def reach(matrix: PETSc.Mat, space: Space, mass: float) -> float:
    """About how many cells a disturbance crosses in one step: √(w d / c) / h, read off the diagonals."""
    ratio, weights = matrix.getDiagonal(), space.mass.getDiagonal()
    ratio.pointwiseDivide(ratio, weights)
    return math.sqrt(max(ratio.max()[1] / mass - 1, 0) / (8 * space.degree**2.4))


def choose(space: Space, cells: float) -> Options:
    """`cells` is the reach. The inverse decays like exp(−distance / reach), so a short one is local."""
    ranks, share = space.comm.size, space.dofs / space.comm.size
    if ranks > 1 and space.dofs <= SMALL:
        return {"ksp_type": "preonly", **redundant("cholesky")}
    if ranks == 1 and share <= LARGEST_FACTOR[space.dimension]:
        return {"ksp_type": "preonly", **factorisation("cholesky", 1)}
    if space.dimension == 3 or share > LARGEST_FACTOR[space.dimension]:
        local = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        return {"ksp_type": "cg", **_ITERATE, **(local if cells < 3 else multigrid())}
    overlap = math.ceil(12 * max(cells, 0.7))
    if overlap > (60 if space.dimension == 2 else 5000):
        if ranks <= 16 and space.dofs <= LARGEST_FACTOR[2]:
            return {"ksp_type": "preonly", **factorisation("cholesky", ranks)}
        return {"ksp_type": "cg", **_ITERATE, **multigrid()}
    schwarz = {"pc_type": "asm", "pc_asm_overlap": overlap, "sub_pc_type": "cholesky"}
    return {
        "ksp_type": "richardson",
        **_ITERATE,
        "ksp_max_it": 8,
        **schwarz,
        "sub_pc_factor_mat_ordering_type": "nd",
    }


def _beneath(users: Options, ours: Options, space: Space) -> Options:
    """Our defaults under a user's own method, whose halves must still fit together."""
    kind = users.get("pc_type")
    if kind in ("lu", "cholesky"):
        method = {
            "ksp_type": "preonly",
            **(_ITERATE if users.get("ksp_type", "preonly") != "preonly" else {}),
        }
        return (
            method
            if "pc_factor_mat_solver_type" in users
            else method | dict(factorisation(kind, space.comm.size))
        )
    if kind or "ksp_type" in users:
        symmetric = {} if kind else multigrid() if ours["pc_type"] == "asm" else ours
        return {**symmetric, **_ITERATE, "ksp_type": "gmres", "ksp_max_it": 10_000}
    return ours


class LinearSolver:
    """`solve(b, x)` is exact to rounding, or has checked its residual."""

    def __init__(self, matrix: PETSc.Mat, space: Space, mass: float, users: Options) -> None:
        self._matrix, self._space, self._users = matrix, space, users
        self.iterations = self.solves = 0
        self._recent: list[PETSc.Vec] = []
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._set_up(_beneath(users, choose(space, reach(matrix, space, mass)), space), users)

    def _set_up(self, ours: Options, users: Options) -> None:
        ksp = self._ksp = PETSc.KSP().create(self._space.comm)
        ksp.setOperators(self._matrix)
        if users.get("ksp_type") == "preonly":
            ours = {name: value for name, value in ours.items() if name not in _ITERATE}
        with configured(ksp, ours, users):
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if users:
                self._try_out()
        self.name = describe(ksp)
        self.solve = ksp.solve if ksp.getType() == "preonly" else self._iterate
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")

    def _try_out(self) -> None:
        """A method that tests no residual must be exact."""
        x, b = self._matrix.createVecs()
        b.array[:] = np.cos(np.arange(*b.getOwnershipRange()))
        self._ksp.solve(b, x)
        residual = self._matrix @ x - b
        unchecked = self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if unchecked and not residual.norm() <= 1e-5 * b.norm():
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
        self._recent.insert(0, x.copy(self._recent.pop() if count == 4 else None))

    def _recover(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not math.isfinite(b.norm()):
            x.set(math.nan)  # the solution has blown up, which the stepper reports
            return
        failed = self.name
        self._ksp.destroy()
        self._set_up({"ksp_type": "cg", **_ITERATE, "ksp_max_it": 2000, **multigrid()}, {})
        if self._users:
            warn(self._space.comm, f"petsc: {failed} did not converge; going on with {self.name}")
        x.zeroEntries()
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            raise RunError(f'neither {failed} nor {self.name} converged; try petsc.pc_type = "cholesky"')

    def destroy(self) -> None:
        for owned in (self._ksp, self._matrix, *self._recent):
            owned.destroy()
