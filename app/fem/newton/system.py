"""A model on a mesh, as the implicit schemes see it: the residual of a step, and its solves."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.fem.checks.hidden import HiddenFeatures
from fracrd.fem.newton.coupled import CoupledFactors, size_profile
from fracrd.fem.newton.snes import SnesSolver
from fracrd.fem.newton.split import SplitFactors
from fracrd.fem.solvers.choice import prefers_split
from fracrd.fem.solvers.options import Options
from fracrd.fem.systems.balance import Balance
from fracrd.fem.systems.jacobian import Jacobian
from fracrd.fem.systems.problem import Problem
from fracrd.fem.systems.residual import Residual
from fracrd.fem.systems.stiffness import FactoredSlopes
from fracrd.stepping.system import StepEquation


class FieldSystem:
    """The unknowns are the species' rows of owned nodal values, one after another.

    A plane of some size begins with each species' own factors, and goes over to the coupled Jacobian's when
    the reactions are too stiff for those.
    """

    def __init__(
        self,
        problem: Problem,
        initial: np.ndarray,
        user_options: Options,
        balance: Balance | None = None,
        region_masses: Mapping[int, Sequence[PETSc.Mat]] | None = None,
        precise: bool = True,
    ) -> None:
        """`user_options` are the case's PETSc options, which are tried out at the values `initial`.

        `region_masses` has the mass matrix of each region, for the species whose memory jumps in space.
        Equal steps are `precise`: each is solved to many digits, for which single cycles are too slow.
        """
        space = problem.space
        count = len(problem.names)
        self.problem = problem
        self._balance = balance
        self._may_be_rough = not (precise or user_options)
        self._comm = space.comm
        self.parts = [slice(row * space.owned, (row + 1) * space.owned) for row in range(count)]
        self.residual = Residual(problem, region_masses or {})
        self.hidden = HiddenFeatures(problem)
        jacobian = self._jacobian = Jacobian(self.residual)
        own_snes = any(name.startswith(("snes_", "npc_", "fas_")) for name in user_options)
        self._slopes = FactoredSlopes(self.residual)
        self._coupled = CoupledFactors(jacobian, {} if own_snes else user_options)
        split = prefers_split(size_profile(self.residual)) and SplitFactors.suits(self.residual)
        self._split = SplitFactors(jacobian) if split and not user_options else None
        self._factors: CoupledFactors | SplitFactors = self._split or self._coupled
        self._split_limit = np.inf
        self._snes = None
        if user_options:
            self.residual.begin(self.residual.trial_equation(initial))
            if own_snes:
                self._snes = SnesSolver(Jacobian(self.residual), user_options)
            else:
                self._coupled.try_out()

    @property
    def factorisation_cost(self) -> float:
        return self._factors.cost

    @property
    def exact(self) -> bool:
        return self._factors is self._coupled and self._coupled.exact

    @property
    def solver(self) -> str:
        return self._snes.name if self._snes else self._factors.name

    def begin(self, equation: StepEquation) -> np.ndarray:
        start = self.residual.begin(equation)
        return self._snes.solve(start) if self._snes else start

    def correction(self, residual: np.ndarray) -> np.ndarray:
        rows = residual.reshape(self.residual.shape)
        correction = self._factors.solve(rows)
        self._jacobian.make_exact(rows, correction, self._factors.solve)
        return np.negative(correction, out=correction).ravel()

    def mismatch(self) -> float:
        own = self._factors.mismatch()
        return own if self._factors is self._split else max(own, self._slopes.mismatch())

    def hidden_error(self, change: np.ndarray, correction: np.ndarray) -> np.ndarray | None:
        if self._factors is self._split:
            self._slopes.note_guess()
        excess = self._slopes.excess(change)
        return None if excess is None else excess * correction

    def factorise(self, change: np.ndarray, full: bool) -> bool:
        self.problem.poll()
        stiffness = float(self.residual.stiffness.max())
        if full and self._factors is self._split:
            self._split_limit = stiffness / 2
        split = self._split and not full and stiffness < self._split_limit
        rough = self._may_be_rough and not (full and self._factors is self._coupled)
        if split and self._split:
            self._factors = self._split
            self._split.factorise(change)
        else:
            self._factors = self._coupled
            self._coupled.factorise(change, rough)
            self._slopes.note(change)
        if self._comm.size > 1:
            PETSc.garbage_cleanup(self._comm)
        return not split and (self._coupled.direct or not rough)

    def factorise_frozen(self, change: np.ndarray) -> bool:
        if not self.problem.transport.nonlinear:
            return False
        self._jacobian.frozen = True
        self.factorise(change, full=True)
        self._jacobian.frozen = False
        return True

    def admissible(self, change: np.ndarray) -> bool:
        residual = self.residual
        return not self.hidden.crosses_pole(
            residual.equation.last.reshape(residual.shape), residual.fields(change), residual.equation.t
        )

    def stable(self, change: np.ndarray) -> bool:
        """det(a − ∂f/∂u) > 0 at every node of a sample."""
        residual = self.residual
        count = len(self.parts)
        slopes = self.problem.reactions.slopes(residual.fields(change), residual.equation.t)
        sample = slice(None, None, 1 + slopes.shape[1] * count**2 // 10**6)
        matrices = np.tile(np.eye(count), (slopes[:, sample].shape[1], 1, 1))
        for (i, j), values in zip(self.problem.reactions.pairs, slopes, strict=True):
            matrices[:, i, j] -= (values / residual.nodal_a[i])[sample] * (residual.a[i] > 0)
        return not self._comm.allreduce(bool((np.linalg.slogdet(matrices)[0] < 0).any()))

    def balance_rates(self, change: np.ndarray) -> np.ndarray:
        if self._balance is None:
            return np.empty(0)
        residual = self.residual
        stored = residual.storage_rates(change)
        return self._balance.rates(
            residual.raw(change),
            residual.fields(change),
            residual.moving(change),
            stored,
            residual.equation.t,
        )

    def total(self, local: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, local)
        return local

    def locate(self, values: np.ndarray) -> str:
        space = self.problem.space
        found = -np.inf, 0, [0.0]
        if values.size:
            row, node = divmod(int(values.argmax()), space.owned)
            found = float(values.max()), row, space.points[: space.mesh.geometry.dim, node].tolist()
        _, row, place = max(self._comm.allgather(found))
        return f"{self.problem.names[row]} at ({', '.join(f'{x:.6g}' for x in place)})"
