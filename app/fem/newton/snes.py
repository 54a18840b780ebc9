"""PETSc's own nonlinear solver, for a case that has options for it."""

import weakref

import numpy as np
from petsc4py import PETSc

from fracrd.fem.newton.coupled import coupled_profile
from fracrd.fem.solvers.choice import with_user_options
from fracrd.fem.solvers.options import Options, configured, describe
from fracrd.fem.systems.jacobian import Jacobian
from fracrd.parallel import warn


def asks_for_snes(user_options: Options) -> bool:
    return any(name.startswith(("snes_", "npc_", "fas_")) for name in user_options)


class SnesSolver:
    """Its answer is where our own iteration begins, so no option can turn a wrong one into a success."""

    def __init__(self, jacobian: Jacobian, user_options: Options) -> None:
        self._jacobian = jacobian
        self._residual = jacobian.residual
        self._broken = False
        self._matrix = jacobian.assemble(np.zeros(self._residual.shape).ravel(), blocked=False).copy()
        self._x, right = self._matrix.createVecs()
        snes = self._snes = PETSc.SNES().create(self._matrix.comm)
        own = weakref.proxy(self)  # Python cannot collect a circle of references that passes through PETSc
        snes.setFunction(lambda *arguments: own._evaluate(*arguments), right)
        snes.setJacobian(lambda *arguments: own._linearise(*arguments), self._matrix)
        ours = with_user_options(coupled_profile(self._residual), user_options) | {
            "snes_rtol": 1e-10,
            "snes_atol": 1e-14,
            "ksp_rtol": 1e-6,
        }
        with configured(snes, ours, user_options):
            self._x.zeroEntries()
            snes.setUp()
            snes.setErrorIfNotConverged(False)
            snes.solve(None, self._x)
            if snes.getUseKSP():  # options that are read at first use, should the values solve this step
                right.set(1.0)
                snes.getKSP().setOperators(self._matrix)
                snes.getKSP().solve(right, self._x)
        self.name = snes.getType() + (f"+{describe(snes.getKSP())}" if snes.getUseKSP() else "")

    def solve(self, start: np.ndarray) -> np.ndarray:
        if self._broken:
            return start
        jacobian = self._jacobian
        jacobian.choose_scales(start)
        self._x.array[:] = (start.reshape(self._residual.shape) / jacobian.column_scales).T.ravel()
        try:
            self._snes.solve(None, self._x)
        except PETSc.Error:
            self._broken = True
            warn(self._residual.problem.space.comm, f"petsc: {self.name} fails; going on without the options")
        solved = not self._broken and self._snes.getConvergedReason() > 0
        return jacobian.unscaled(self._x).ravel() if solved else start

    def _evaluate(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._jacobian.scaled(
            self._residual(self._jacobian.unscaled(x).ravel()).reshape(self._residual.shape), out
        )

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, __: PETSc.Mat) -> None:
        exact = self._jacobian.assemble(self._jacobian.unscaled(x).ravel(), blocked=False, rescale=False)
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        exact.copy(self._matrix, PETSc.Mat.Structure.DIFFERENT)
        operator.assemble()
