"""The fully implicit scheme: all species at once, by PETSc's SNES."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.errors import RunError
from fracrd.fem.problem import Problem
from fracrd.fem.solvers.choice import MatrixProfile
from fracrd.fem.solvers.options import Options, configured, describe
from fracrd.parallel import warn
from fracrd.solver.implicit import ImplicitStep
from fracrd.solver.past import Past
from fracrd.solver.stabilization import INTERVAL

_RESIDUAL, _UPDATE = 1e-13, 1e-11  # each relative to its species' own size; either ends the iteration
_TINY = 1e-150  # a species this scarce counts as absent
_Reason = PETSc.SNES.ConvergedReason


def _choose(systems: list[MatrixProfile], users: Options) -> Options:
    ours: Options = {"snes_max_it": 50, "snes_rtol": 0, "snes_atol": 0, "snes_stol": _UPDATE}
    ours |= {"ksp_type": "gmres", "ksp_rtol": 1e-6, "ksp_atol": 0, "ksp_max_it": 300}
    if "ksp_type" not in users:
        ours["ksp_pc_side"] = "right"
    if "pc_type" in users:
        return ours | {"pc_type": users["pc_type"]}
    return ours | max(systems, key=lambda system: system.reach).coupled(len(systems))


class Newton:
    """The unknowns are the species' rows, one after another on each rank.

    Each linear system has the exact Jacobian. Its preconditioner is an older Jacobian's factorisation,
    renewed when it has gone stale.
    """

    def __init__(self, problem: Problem, past: Past) -> None:
        self._problem, self._past, self._comm = problem, past, problem.space.comm
        self._step, self.kappa = ImplicitStep(problem, past), np.zeros(len(problem.names))
        self._stale = self._warned = False
        self._iterations = self._solves = 0
        self._sizes = self._peaks(past.now.values)[0]
        self._rescale()
        self._step.linearise(past.now.values)
        self._lagged = self._step.jacobian.convert("aij", PETSc.Mat())
        self._x, residual = self._lagged.createVecs()
        snes = self._snes = PETSc.SNES().create(self._comm)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._jacobian, self._step.jacobian, self._lagged)
        ksp, users = snes.getKSP(), problem.case.petsc
        ours = _choose(self._step.systems, users)
        if ours["pc_type"] == "fieldsplit":
            ksp.getPC().setType("fieldsplit")
            ksp.getPC().setFieldSplitIS(
                *((str(i), rows) for i, rows in enumerate(self._step.jacobian.getNestISs()[0]))
            )
        with configured(snes, ours, users):
            ksp.setOperators(self._step.jacobian, self._lagged)
            residual.set(1.0)
            ksp.solve(residual, self._x)
        self._rtol, self._atol, self._stol, self._max_it = snes.getTolerances()
        snes.setConvergenceTest(self._converged)

    def solve(self, n: int) -> int:
        """Put step n into `past.next`. A failure is raised, since all ranks know of it."""
        past, step = self._past, self._step
        step.begin(n)
        # Extrapolation saves an iteration, and the last level is the safe start. Full steps come first,
        # since a line search crawls along the narrow valley of a stiff reaction.
        for lead, search in ((1, "none"), (0, "none"), (0, "bt")):
            guess = past.now.values + lead * (past.now.values - past.before.values)
            self._limit = min(self._max_it, 8) if lead else self._max_it
            if "snes_linesearch_type" not in self._problem.case.petsc:
                self._snes.getLineSearch().setType(search)
            self._rescale()
            step.impose(guess)
            self._x.array[:] = guess.ravel()
            self._snes.solve(None, self._x)
            self._iterations += self._snes.getIterationNumber()
            if self._snes.getConvergedReason() > 0:
                break
            self._stale = True
        else:
            worst = self._peaks(np.nan_to_num(step.residual(self._rows(self._x)), nan=np.inf))[0].argmax()
            raise RunError(
                f"Newton's method found no finite solution for {self._problem.names[worst]} at "
                f"t = {step.t:g}; shorten time.step, or check whether the reaction blows up or leaves "
                "its domain there"
            )
        self._solves += 1
        past.next.values[:] = self._rows(self._x)
        if n % INTERVAL == 1 and not self._warned and self._comm.allreduce(step.outrun(past.next.values)):
            self._warned = True
            warn(
                self._comm,
                f"near t = {step.t:g}, a reaction grows too fast for the step; shorten time.step",
            )
        return -1

    def report(self) -> dict[str, object]:
        return {
            "solver": f"{self._snes.getType()}+{describe(self._snes.getKSP())}",
            "iterations_per_solve": self._iterations / max(self._solves, 1),
        }

    def _rows(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.array_r.reshape(self._step.shift.shape).copy()

    def _peaks(self, *fields: np.ndarray) -> np.ndarray:
        peaks = abs(np.array(fields)).max(axis=2, initial=0)
        self._comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return peaks

    def _rescale(self) -> None:
        """Follow the species' sizes from afar, as each change spoils the preconditioner."""
        present = (self._sizes > _TINY) & (self._sizes < np.inf)
        sizes = np.where(present, self._sizes, self._step.scales)
        if (abs(np.log10(sizes / self._step.scales)) > 2).any():
            self._step.rescale(sizes)
            self._stale = True

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._step.residual(self._rows(x)).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._step.linearise(self._rows(x))
        ksp = snes.getKSP()
        patience = {"lu": 5, "redundant": 5, "asm": 8}.get(ksp.getPC().getType(), 25)
        if self._stale or ksp.getIterationNumber() > patience or ksp.getType() == "preonly":
            self._step.jacobian.convert("aij", self._lagged)
            self._stale = False

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        fields = self._rows(self._x)
        change = self._rows(snes.getSolutionUpdate()) if iteration else fields
        residual, update, size, shift = self._peaks(
            self._rows(snes.getFunction()[0]), change, fields, self._step.shift
        )
        self._sizes = size + shift
        solved = residual * self._step.scales <= _RESIDUAL * self._sizes + _TINY
        if iteration:
            solved |= update <= self._stol * self._sizes
        else:
            self._first_norm = norms[2]
        if solved.all() or norms[2] <= max(self._atol, self._rtol * self._first_norm):
            return _Reason.CONVERGED_FNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= self._limit else _Reason.ITERATING
