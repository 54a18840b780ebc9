"""The equations of one fully implicit step, and their exact Jacobian."""

import numpy as np
from petsc4py import PETSc

from fracrd.fem.problem import Problem
from fracrd.fem.solvers.choice import MatrixProfile
from fracrd.fem.space import Fields
from fracrd.solver.past import Past


class ImplicitStep:
    """R(u) = A (u + s) − M (b + c s + f(u)) − loads(u), with u − g in the rows of prescribed nodes.

    Each row is divided by A's diagonal and by its species' `scales`, so that a scarce species and a
    small cell count as much as an abundant one and a large one.
    """

    def __init__(self, problem: Problem, past: Past) -> None:
        self._problem, self._past, space, count = problem, past, problem.space, len(problem.names)
        self._matrices = [
            term.matrix(past.inertia[row], past.stiffness[row]) for row, term in enumerate(problem.diffusion)
        ]
        self.systems = [
            MatrixProfile.of(one, space, c) for one, c in zip(self._matrices, past.inertia, strict=True)
        ]
        self._diagonal = np.array([matrix.getDiagonal().array.copy() for matrix in self._matrices])
        self._free, self._fixed, self._work, self._total = (Fields(space, count) for _ in range(4))
        self._known, self._rates, self.shift = np.zeros((3, count, space.owned))
        self._sources = [problem.reactions, *problem.fluxes]
        pairs = {(i, i) for i in range(count)}.union(*(source.pairs for source in self._sources))
        self._blocks = {pair: space.mass.duplicate() for pair in sorted(pairs)}
        nested = [[self._blocks.get((i, j)) for j in range(count)] for i in range(count)]
        self.jacobian = PETSc.Mat().createNest(nested, comm=space.comm)
        self._table = past.coefficients(np.zeros(count), first=False)
        self.rescale(np.ones(count))
        self.begin(1)

    def rescale(self, scales: np.ndarray) -> None:
        self.scales = scales
        self._free.values[:] = 1 / self._diagonal / scales[:, None]
        for row, sides in enumerate(self._problem.boundaries):
            self._free.values[row, sides.nodes], self._fixed.values[row, sides.nodes] = 0, 1 / scales[row]

    def begin(self, n: int) -> None:
        """Gather what step n knows beforehand. Step 1 has half of every source at t = 0 besides."""
        past, problem, table = self._past, self._problem, self._table
        self.t, self._rates[:] = n * problem.case.time.step, 0
        self._first_load: np.ndarray | float = 0.0
        if n == 1:
            table = past.coefficients(np.zeros(len(table)), first=True)
            problem.rates(past.initial, 0.0, self._rates)
            self._rates /= 2
            self._first_load = self._loads(past.initial, 0.0) / 2
        past.known(table, self._rates, self._rates, self._known)
        self.shift[:] = [past.shift(table, row) for row in range(len(table))]
        self._targets = {
            row: sides.values(self.t) for row, sides in enumerate(problem.boundaries) if sides.prescribed
        }

    def impose(self, fields: np.ndarray) -> None:
        for row, target in self._targets.items():
            fields[row, self._problem.boundaries[row].nodes] = target

    def residual(self, fields: np.ndarray) -> np.ndarray:
        work, total = self._work, self._total
        total.values[:] = -self._loads(fields, self.t) - self._first_load
        self._problem.rates(fields, self.t, self._rates)
        work.values[:] = -self._known - self._rates
        for term, row in zip(work.vecs, total.vecs, strict=True):
            self._problem.space.mass.multAdd(term, row, row)
        np.add(fields, self.shift, out=work.values)
        for matrix, term, row in zip(self._matrices, work.vecs, total.vecs, strict=True):
            matrix.multAdd(term, row, row)
        residual = total.values * self._free.values
        for i, target in self._targets.items():
            nodes = self._problem.boundaries[i].nodes
            residual[i, nodes] = (fields[i, nodes] - target) / self.scales[i]
        return residual

    def linearise(self, fields: np.ndarray) -> None:
        for (i, j), block in self._blocks.items():
            if i == j:
                self._matrices[i].copy(block, PETSc.Mat.Structure.SAME)
            else:
                block.zeroEntries()
        for source in self._sources:
            source.subtract_jacobian(fields, self.t, self._blocks)
        for (i, j), block in self._blocks.items():
            block.diagonalScale(L=self._free.vecs[i])
            if i == j and i in self._targets:
                block.setDiagonal(self._fixed.vecs[i], PETSc.InsertMode.ADD_VALUES)
        self.jacobian.assemble()

    def outrun(self, fields: np.ndarray) -> bool:
        """Whether a reaction grows faster than c at some node here: det(c − ∂f/∂u) < 0.

        The step's equations then have several solutions, and the nearest need not be the true one.
        """
        reactions, count = self._problem.reactions, len(fields)
        slopes = reactions.slopes(fields, self.t)
        slopes = slopes[:, :: 1 + slopes.shape[1] * count**2 // 10**6]  # a sample of a large mesh
        matrices = np.tile(np.diag(self._past.inertia), (slopes.shape[1], 1, 1))
        for (i, j), values in zip(reactions.pairs, slopes, strict=True):
            matrices[:, i, j] -= values
        return bool((np.linalg.slogdet(matrices)[0] < 0).any())

    def _loads(self, fields: np.ndarray, t: float) -> np.ndarray:
        self._total.values[:] = 0
        for source in self._problem.loads:
            source.add_load(fields, t, self._total)
        return self._total.values
