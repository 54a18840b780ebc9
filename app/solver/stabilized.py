"""The paper's scheme: BDF2 with extrapolated reactions, and one constant matrix for each species."""

import numpy as np
from petsc4py import PETSc

from fracrd.fem.problem import Problem
from fracrd.fem.solvers.choice import MatrixProfile, one_rank_each
from fracrd.fem.solvers.placement import HostedSolves, SharedSolves
from fracrd.fem.space import Fields
from fracrd.solver.past import Past
from fracrd.solver.stabilization import INTERVAL, Stabilization, Watch


class Stabilized:
    def __init__(self, problem: Problem, past: Past, step: int, kappa: np.ndarray | None) -> None:
        """Prepare to go on from `step`, with the κ that was in use there if it is known."""
        self._problem, self._past, self._tau = problem, past, problem.case.time.step
        space, count = problem.space, len(problem.names)
        self._stabilization, self._watch = Stabilization(problem), Watch(problem, past)
        self.kappa = self._stabilization.kappa
        if kappa is None:
            self._stabilization.update(0, past.now.values, 0.0)
        else:
            self.kappa[:] = kappa
        self._owners = np.array([*range(count), *(flux.rows[0] for flux in self._stabilization.fluxes)])
        self._lagged = [
            source for source in problem.loads if source.uses_species or source is problem.reactions
        ]
        self._given = [source for source in problem.loads if source not in self._lagged]
        self._prescribed = [row for row, sides in enumerate(problem.boundaries) if sides.prescribed]
        self._known, self._right = Fields(space, count), Fields(space, count)
        self._rates, self._older_rates = np.zeros((2, count, space.owned))
        self._loads, self._older_loads = (Fields(space, count * bool(self._lagged)) for _ in range(2))
        self._lifts: dict[int, tuple[PETSc.Mat, PETSc.Vec, np.ndarray]] = {}
        hosted = one_rank_each(space, count) and not problem.case.petsc
        self._solves = HostedSolves(space, count) if hosted else SharedSolves(problem.case.petsc)
        self._solves.factorise({row: self._system(row) for row in range(count)})
        self._table = past.coefficients(self.kappa[:count], first=False)
        self._evaluate(past.before.values, max(step - 1, 0) * self._tau)  # at the start, u⁰ again

    def solve(self, n: int) -> int:
        """Put step n into `past.next`. Returns the first species that is not finite here, or −1."""
        past, mass, t = self._past, self._problem.space.mass, (n - 1) * self._tau
        if n <= INTERVAL or n % INTERVAL == 0 or self._watch.strikes:
            self._adapt(n, t)
        self._evaluate(past.now.values, t)
        if n == 1:  # F⁰ + F⁰/2 = 2F⁰ − F⁰/2
            self._older_rates *= 0.5
            self._older_loads.values *= 0.5
        past.known(self._table, self._rates, self._older_rates, self._known.values)
        mass.matMult(self._known.columns, self._right.columns)
        if self._problem.loads:
            self._add_loads(n)
        for row in self._prescribed:
            self._prescribe(row, n * self._tau)
        self._solves.solve(self._right, past.next)
        return past.unshift(self._table)

    def report(self) -> dict[str, object]:
        kappa = dict(zip(self._problem.names, self.kappa.tolist(), strict=False))
        return self._solves.report() | {"stabilization": kappa}

    def _evaluate(self, fields: np.ndarray, t: float) -> None:
        """The terms to extrapolate, at a new level."""
        self._rates, self._older_rates = self._older_rates, self._rates
        self._problem.rates(fields, t, self._rates)
        if self._lagged:
            self._loads, self._older_loads = self._older_loads, self._loads
            self._loads.values[:] = 0
            for source in self._lagged:
                source.add_load(fields, t, self._loads)

    def _adapt(self, n: int, t: float) -> None:
        """κ is revised at fixed step numbers, so that a resumed run revises it where an unbroken one does."""
        past, changed = self._past, set()
        if n > INTERVAL and not self._watch.warned:
            self._watch.look(self.kappa, t)
        if n <= INTERVAL or n % INTERVAL == 0:
            changed = set(self._owners[self._stabilization.update(n, past.now.values, t)].tolist())
        if changed:
            self._solves.factorise({row: self._system(row) for row in sorted(changed)})
            PETSc.garbage_cleanup(self._problem.space.comm)
        if changed or n <= 2:
            self._table = past.coefficients(self.kappa[: len(past.initial)], first=n == 1)

    def _add_loads(self, n: int) -> None:
        past, right = self._past, self._right
        if n == 1:
            half = Fields(self._problem.space, len(right.vecs))
            for source in self._given:
                source.add_load(past.initial, 0.0, half)
            right.values += half.values / 2
        for source in self._given:
            source.add_load(past.now.values, n * self._tau, right)
        if self._lagged:
            right.values += 2 * self._loads.values - self._older_loads.values
        for flux, kappa in zip(self._stabilization.fluxes, self.kappa[len(right.vecs) :], strict=True):
            row, nodes = flux.rows[0], flux.nodes
            expected = 2 * past.now.values[row, nodes] - past.before.values[row, nodes]
            flux.add_weighted(kappa * (expected + past.shift(self._table, row, nodes)), right.vecs[row])

    def _prescribe(self, row: int, t: float) -> None:
        """Move the prescribed unknowns' columns to the right side, which keeps the matrix symmetric."""
        sides, right = self._problem.boundaries[row], self._right.vecs[row]
        columns, values, diagonal = self._lifts[row]
        target = sides.values(t) + self._past.shift(self._table, row, sides.nodes)
        values.array[:] = -target[np.argsort(sides.nodes)]
        columns.multAdd(values, right, right)
        self._right.values[row, sides.nodes] = diagonal * target

    def _system(self, row: int) -> tuple[PETSc.Mat, MatrixProfile]:
        problem, count = self._problem, len(self._problem.names)
        inertia = self._past.inertia[row] + self.kappa[row]
        matrix = problem.diffusion[row].matrix(inertia, self._past.stiffness[row])
        for flux, kappa in zip(self._stabilization.fluxes, self.kappa[count:], strict=True):
            if flux.rows == [row]:
                matrix.axpy(kappa, flux.weight, PETSc.Mat.Structure.SUBSET)
        if row in self._prescribed:
            nodes, (first, last), comm = (
                problem.boundaries[row].nodes,
                matrix.getOwnershipRange(),
                matrix.comm,
            )
            fixed = PETSc.IS().createGeneral((first + np.sort(nodes)).astype(PETSc.IntType), comm)
            columns = matrix.createSubMatrix(PETSc.IS().createStride(last - first, first, 1, comm), fixed)
            diagonal = matrix.getDiagonal()
            self._lifts[row] = columns, columns.createVecRight(), diagonal.array[nodes]
            matrix.zeroRowsColumns(fixed, 1.0)
            matrix.setDiagonal(diagonal)
        return matrix, MatrixProfile.of(matrix, problem.space, inertia)
