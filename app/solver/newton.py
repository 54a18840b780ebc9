"""The fully implicit scheme: all species at once, by PETSc's SNES with the exact Jacobian."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.errors import RunError
from fracrd.fem.problem import Problem
from fracrd.fem.space import Fields
from fracrd.solver.linear import LARGEST_FACTOR, SMALL
from fracrd.solver.options import Options, configured, describe, factorisation, multigrid, redundant
from fracrd.solver.past import Past

_RESIDUAL, _UPDATE = 1e-13, 1e-11  # each relative to its species' own size; either ends the iteration
_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """The unknowns are the species' rows, one after another on each rank.

    Each linear system has the exact Jacobian. Its preconditioner is an older Jacobian's factorisation,
    renewed when it has gone stale.
    """

    def __init__(self, problem: Problem, past: Past) -> None:
        self._problem, self._past, self._space = problem, past, problem.space
        space, count = problem.space, len(problem.names)
        self.kappa = np.zeros(count)
        self._matrices = [
            term.matrix(past.inertia[row], past.stiffness[row]) for row, term in enumerate(problem.diffusion)
        ]
        self._diagonal = np.array([matrix.getDiagonal().array.copy() for matrix in self._matrices])
        self._fixed, self._free = Fields(space, count), Fields(space, count)
        for row, sides in enumerate(problem.boundaries):
            self._fixed.values[row, sides.nodes] = self._diagonal[row, sides.nodes]
        self._free.values[:] = self._fixed.values == 0
        self._sources = [problem.reactions, *problem.fluxes]
        pairs = {(i, i) for i in range(count)}.union(*(source.pairs for source in self._sources))
        self._blocks = {pair: space.mass.duplicate() for pair in sorted(pairs)}
        nested = [[self._blocks.get((i, j)) for j in range(count)] for i in range(count)]
        self._jacobian = PETSc.Mat().createNest(nested, comm=space.comm)
        self._work, self._load = Fields(space, count), Fields(space, count)
        self._known, self._rates, self._shift = np.zeros((3, count, space.owned))
        self._first_load: np.ndarray | float = 0.0
        self._targets: list[np.ndarray] = []
        self._t, self._stale, self._iterations, self._solves = 0.0, False, 0, 0
        self._set_up(problem.case.petsc)

    def _set_up(self, users: Options) -> None:
        self._linearise(self._past.now.values)
        self._lagged = self._jacobian.convert("aij", PETSc.Mat())
        self._x, residual = self._lagged.createVecs()
        snes = self._snes = PETSc.SNES().create(self._space.comm)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._update_jacobian, self._jacobian, self._lagged)
        ksp, ours = snes.getKSP(), self._choose(users)
        if users.get("pc_type", ours["pc_type"]) == "fieldsplit":
            ksp.getPC().setType("fieldsplit")
            ksp.getPC().setFieldSplitIS(
                *((str(i), rows) for i, rows in enumerate(self._jacobian.getNestISs()[0]))
            )
        with configured(snes, ours, users):
            ksp.setOperators(self._jacobian, self._lagged)
            residual.set(1.0)
            ksp.solve(residual, self._x)
        self._rtol, self._atol, self._stol, self._max_it = snes.getTolerances()
        snes.setConvergenceTest(self._converged)

    def _choose(self, users: Options) -> Options:
        space, count = self._space, len(self.kappa)
        ours = {"snes_max_it": 50, "snes_rtol": 0, "snes_atol": 0, "snes_stol": _UPDATE, "snes_max_funcs": -1}
        ours |= {"ksp_type": "gmres", "ksp_rtol": 1e-6, "ksp_atol": 0, "ksp_max_it": 300}
        if "ksp_type" not in users:
            ours["ksp_pc_side"] = "right"
        if "pc_type" in users:
            return ours | {"pc_type": users["pc_type"]}
        if space.comm.size > 1 and space.dofs <= SMALL:
            return ours | dict(redundant("lu"))
        if space.dofs * count <= LARGEST_FACTOR[space.dimension] / (3 if space.dimension == 2 else 1):
            return ours | dict(factorisation("lu", space.comm.size))
        if count == 1:
            return ours | dict(multigrid())
        for row in range(count):
            ours |= multigrid(f"fieldsplit_{row}_")
        return ours | {"pc_type": "fieldsplit"}

    def solve(self, n: int) -> int:
        """Put step n into `past.next`."""
        past, problem = self._past, self._problem
        table, half = past.coefficients(self.kappa, first=n == 1), np.zeros_like(self._rates)
        self._t, self._first_load = n * problem.case.time.step, 0.0
        if n == 1:
            problem.rates(past.initial, 0.0, half)
            self._first_load = self._loads(past.initial, 0.0) / 2
        past.known(table, half / 2, half / 2, self._known)
        self._shift[:] = [past.shift(table, row) for row in range(len(table))]
        self._targets = [sides.values(self._t) for sides in problem.boundaries]
        # Extrapolation saves an iteration on a smooth solution; the last level is the safe start.
        for guess in (2 * past.now.values - past.before.values, past.now.values.copy()):
            problem.impose(guess, self._t)
            self._x.array[:] = guess.ravel()
            self._snes.solve(None, self._x)
            self._iterations += self._snes.getIterationNumber()
            if self._snes.getConvergedReason() > 0:
                break
            self._stale = True
        else:
            raise RunError(self._failure())
        self._solves += 1
        past.next.values[:] = self._rows(self._x)
        return -1

    def report(self) -> dict[str, object]:
        return {
            "solver": f"{self._snes.getType()}+{describe(self._snes.getKSP())}",
            "iterations_per_solve": self._iterations / max(self._solves, 1),
        }

    def _rows(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.array_r.reshape(self._rates.shape).copy()

    def _loads(self, fields: np.ndarray, t: float) -> np.ndarray:
        self._load.values[:] = 0
        for source in self._problem.loads:
            source.add_load(fields, t, self._load)
        return self._load.values

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """A (u + s) − M (b + c s + f(u)) − loads(u)."""
        fields, work, total = self._rows(x), self._work, self._load
        with np.errstate(all="ignore"):
            total.values[:] = -self._loads(fields, self._t) - self._first_load
            self._problem.rates(fields, self._t, self._rates)
            work.values[:] = -self._known - self._rates
            for term, row in zip(work.vecs, total.vecs, strict=True):
                self._space.mass.multAdd(term, row, row)
            work.values[:] = fields + self._shift
            for matrix, term, row in zip(self._matrices, work.vecs, total.vecs, strict=True):
                matrix.multAdd(term, row, row)
            for i, (sides, target) in enumerate(zip(self._problem.boundaries, self._targets, strict=True)):
                if sides.prescribed:
                    total.values[i, sides.nodes] = self._diagonal[i, sides.nodes] * (
                        fields[i, sides.nodes] - target
                    )
        out.array[:] = total.values.ravel()

    def _linearise(self, fields: np.ndarray) -> None:
        for (i, j), block in self._blocks.items():
            if i == j:
                self._matrices[i].copy(block, PETSc.Mat.Structure.SAME)
            else:
                block.zeroEntries()
        for source in self._sources:
            source.subtract_jacobian(fields, self._t, self._blocks)
        for (i, j), block in self._blocks.items():
            if self._problem.boundaries[i].prescribed:
                block.diagonalScale(L=self._free.vecs[i])
                if i == j:
                    block.setDiagonal(self._fixed.vecs[i], PETSc.InsertMode.ADD_VALUES)
        self._jacobian.assemble()

    def _update_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._linearise(self._rows(x))
        ksp = snes.getKSP()
        patience = 6 if ksp.getPC().getType() in ("lu", "redundant") else 25
        if self._stale or ksp.getIterationNumber() > patience or ksp.getType() == "preonly":
            self._jacobian.convert("aij", self._lagged)
            self._stale = False

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Species by species, so that a scarce one is solved as well as an abundant one."""
        if not iteration:
            self._first_norm = norms[2]
        fields = self._rows(self._x)
        update = self._rows(snes.getSolutionUpdate()) if iteration else fields
        terms = (
            self._rows(snes.getFunction()[0]),
            self._diagonal * (abs(fields) + abs(self._shift)),
            update,
            fields,
        )
        sizes = abs(np.array(terms)).max(axis=2, initial=0)
        self._space.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        solved = (sizes[0] <= _RESIDUAL * sizes[1]) | (iteration > 0) & (sizes[2] <= self._stol * sizes[3])
        if solved.all() or norms[2] <= max(self._atol, self._rtol * self._first_norm):
            return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= self._max_it else _Reason.ITERATING

    def _failure(self) -> str:
        worst = np.nan_to_num(abs(self._load.values / self._diagonal), nan=np.inf).max(axis=1, initial=0)
        self._space.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
        name = self._problem.names[worst.argmax()]
        return (
            f"Newton's method found no finite solution for {name} at t = {self._t:g}; shorten time.step, "
            "or check whether the reaction blows up or leaves its domain there"
        )
