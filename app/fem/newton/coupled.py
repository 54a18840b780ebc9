"""Kept factors or a multigrid cycle of the whole Jacobian, with all species coupled."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numba import njit
from petsc4py import PETSc

from fracrd.fem.solvers.choice import prefers_cycles, takes_blocks
from fracrd.fem.solvers.conservation import SINGULAR
from fracrd.fem.solvers.linear import LinearSolver
from fracrd.fem.solvers.multigrid import LinearElements
from fracrd.fem.solvers.options import Options
from fracrd.fem.solvers.profile import MatrixProfile, Task
from fracrd.fem.systems.jacobian import Jacobian
from fracrd.fem.systems.residual import Residual

_CHEAP = 5  # iterations; such a factorisation is renewed whenever the step changes
_CYCLE_SET_UP = 25  # iterations, at any size
_NEARLY_UNIFORM = 0.1  # of its mean; such a residual has no front, ahead of which a constant could grow


def size_profile(residual: Residual) -> MatrixProfile:
    """What is known of the Jacobian before the first step."""
    space = residual.problem.space
    nodes = (space.dofs,) * residual.shape[0]
    return MatrixProfile(Task.COUPLED, space.dimension, space.degree, nodes, space.comm.size, 0.0)


def coupled_profile(residual: Residual) -> MatrixProfile:
    return replace(size_profile(residual), diffusion=float(residual.diffusion.max()))


class CoupledFactors:
    """Each row is divided by its a, so that a change of the step alone leaves the mass term right."""

    def __init__(self, jacobian: Jacobian, user_options: Options) -> None:
        self._jacobian = jacobian
        self._residual = jacobian.residual
        self._solver = LinearSolver(user_options)
        self._matrix: PETSc.Mat = None
        self._same = False  # whether the present step has the weights that were factorised
        self._factorised = False
        self._a = self._w = self._diffusion = self._stiffness = np.zeros(1)  # at the last factorisation
        self._linear = jacobian.problem.linear
        space = jacobian.problem.space
        # Nested dissection costs n^1.5 on a plane and n^2 in space, against n log n and n^(4/3) for a solve.
        self.cost = (3, max(space.dofs**0.5 / 4, 3), max(space.dofs ** (2 / 3) / 4, 3))[space.dimension - 1]
        self._linear_elements: LinearElements | None = None
        if prefers_cycles(size_profile(self._residual)):
            self.cost = _CYCLE_SET_UP
            if space.degree > 1:
                prescribed = {row: sides.nodes for row, sides in self._residual.prescribed.items()}
                self._linear_elements = LinearElements(space, self._residual.shape[0], prescribed)

    @property
    def name(self) -> str:
        return self._solver.name and f"newton+{self._solver.name}"

    @property
    def direct(self) -> bool:
        return self._solver.direct

    @property
    def exact(self) -> bool:
        solved = self._linear and self._solver.direct and self._same
        return solved and self._residual.diffusion.max() < SINGULAR / 1e4

    def try_out(self) -> None:
        """Refuse bad options before the run begins."""
        self.factorise(np.zeros(self._residual.shape).ravel())
        self._factorised = False

    def mismatch(self) -> float:
        residual = self._residual
        equation = residual.equation
        if not self._factorised:
            return math.inf
        uniform = not (equation.regions or equation.extra_moving) and all(
            isinstance(weight, float) for weight in (*equation.a, *equation.w)
        )
        unchanged = residual.a.tolist() == self._a.tolist() and residual.w.tolist() == self._w.tolist()
        self._same = unchanged and uniform
        if not unchanged and self.cost <= _CHEAP:
            return math.inf
        shrinkage = self._shrinkage()
        ratios = (1 + residual.diffusion + self._stiffness * shrinkage) / (
            1 + self._diffusion + self._stiffness
        )
        if residual.any_steady:  # a flux may act through a steady species, and not show on the diagonal
            ratios = np.r_[ratios, shrinkage]
        return max(ratios.max(), 1 / ratios.min())

    def _shrinkage(self) -> np.ndarray:
        """Each species' a in the factors over its present one. It is 1 for a steady species."""
        residual = self._residual
        if not residual.any_steady:
            return self._a / residual.a
        return np.divide(self._a, residual.a, out=np.ones(len(residual.a)), where=~residual.steady)

    def factorise(self, change: np.ndarray, rough: bool = False) -> None:
        """With `rough`, a single cycle may take the place of each solve."""
        residual = self._residual
        profile = replace(coupled_profile(residual), rough=rough)
        matrix = self._jacobian.assemble(change, not self._solver.user_options and takes_blocks(profile))
        self._factorised = True
        self._a = residual.a
        self._w = residual.w
        self._diffusion = residual.diffusion
        self._stiffness = residual.stiffness
        self._same = not residual.equation.extra_moving
        if matrix is not self._matrix:
            self._matrix = matrix
            self._solution, self._right = matrix.createVecs()
        coarse = self._linear_elements
        coarsen = partial(coarse.attach, matrix, self._jacobian.row_scales) if coarse else None
        self._solver.factorise(matrix, profile, coarsen)

    def solve(self, right: np.ndarray) -> np.ndarray:
        scaled = right if self._same else right * self._shrinkage()[:, None]
        self._jacobian.scaled(scaled, self._right)
        if self._solver.direct:
            self._solver.solve(self._right, self._solution)
            return self._jacobian.unscaled(self._solution)
        constants = self._remove_uniform_part(scaled)
        self._solver.solve(self._right, self._solution)
        if constants is not None:
            self._solution.array.reshape(-1, len(constants))[:] += constants
        solution = self._jacobian.unscaled(self._solution)
        self._jacobian.conserve(scaled, solution)
        return solution

    def _remove_uniform_part(self, right: np.ndarray) -> np.ndarray | None:
        """Solve for a constant in each species whose residual is nearly uniform, by least squares.

        An iteration would leave a rough error in a uniform field, from which a pattern could grow.
        """
        residual = self._residual
        comm = residual.problem.space.comm
        means = comm.allreduce(right.sum(axis=1)) / residual.volume
        largest = _deviations(right, means, residual.volumes, residual.mass_diagonal)
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        uniform = np.flatnonzero(largest < _NEARLY_UNIFORM * abs(means))
        if not len(uniform):
            return None
        responses = np.empty((len(uniform), right.size))
        for response, row in zip(responses, uniform, strict=True):
            self._solution.zeroEntries()
            self._solution.array[row :: len(right)] = 1
            response[:] = (self._matrix @ self._solution).array_r
        normal = comm.allreduce(responses @ responses.T)
        if not np.isfinite(normal).all():
            return None
        constants = np.zeros(len(right))
        constants[uniform] = np.linalg.lstsq(normal, comm.allreduce(responses @ self._right.array_r))[0]
        self._right.array[:] -= constants[uniform] @ responses
        return constants


@njit(cache=True, fastmath=True)
def _deviations(loads: np.ndarray, means: np.ndarray, volumes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """For each row, about how far the density of the load is from its mean at most."""
    largest = np.zeros(len(loads))
    for row in range(len(loads)):
        most = 0.0
        for node in range(len(volumes)):
            most = max(most, abs(loads[row, node] - means[row] * volumes[node]) / masses[node])
        largest[row] = most
    return largest
