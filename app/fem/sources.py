"""What adds to a species' load: the reactions, and the fluxes through the boundary."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracrd.expressions.formula import Formula, jacobian
from fracrd.expressions.program import Program
from fracrd.fem.quadrature import Quadrature
from fracrd.fem.space import Fields, Space

Blocks = Mapping[tuple[int, int], PETSc.Mat]


class NodalSource:
    """The load W g(u, x, t): expressions taken at nodes, weighted by a mass matrix W.

    Row k of g belongs to species `rows[k]`. `pairs` lists the (species, species) at which ∂g/∂u is not 0.
    """

    def __init__(
        self,
        space: Space,
        formulas: Mapping[int, Formula],
        species: Sequence[str],
        weight: PETSc.Mat,
        nodes: np.ndarray | slice = slice(None),
    ) -> None:
        self.space, self.weight, self.nodes, self.rows = space, weight, nodes, list(formulas)
        self.points = np.ascontiguousarray(space.points[:, nodes])
        trees = [formula.tree for formula in formulas.values()]
        self.program = Program(trees, species)
        pairs, self._slopes = jacobian(trees, species)
        self.pairs = [(self.rows[k], j) for k, j in pairs]
        self.uses_species = any(formula.names & set(species) for formula in formulas.values())

    def values(self, fields: np.ndarray, t: float) -> np.ndarray:
        return self.program(self.points, np.ascontiguousarray(fields[:, self.nodes]), t)

    def slopes(self, fields: np.ndarray, t: float) -> np.ndarray:
        """∂g/∂u at the nodes, a row for each pair."""
        return _finite(self._slopes(self.points, np.ascontiguousarray(fields[:, self.nodes]), t))

    def add_load(self, fields: np.ndarray, t: float, load: Fields) -> None:
        for row, values in zip(self.rows, self.values(fields, t), strict=True):
            self.add_weighted(values, load.vecs[row])

    def add_weighted(self, values: np.ndarray, load: PETSc.Vec) -> None:
        self.weight.multAdd(self._spread(values), load, load)

    def subtract_jacobian(self, fields: np.ndarray, t: float, blocks: Blocks) -> None:
        structure = PETSc.Mat.Structure
        pattern = structure.SAME if self.weight is self.space.mass else structure.SUBSET
        for pair, slopes in zip(self.pairs, self.slopes(fields, t), strict=True):
            self.weight.copy(self._scaled, structure.SAME)
            self._scaled.diagonalScale(R=self._spread(slopes))
            blocks[pair].axpy(-1.0, self._scaled, pattern)

    def _spread(self, values: np.ndarray) -> PETSc.Vec:
        self._work.values[0, self.nodes] = values
        self._work.touch()
        return self._work.vecs[0]

    @cached_property
    def _work(self) -> Fields:
        return Fields(self.space, 1)

    @cached_property
    def _scaled(self) -> PETSc.Mat:
        return self.weight.duplicate()


class QuadratureSource(NodalSource):
    """The load ∫ f(u, x, t) w dx as the paper has it. The rule is exact for a cubic f."""

    def __init__(self, space: Space, formulas: Mapping[int, Formula], species: Sequence[str]) -> None:
        super().__init__(space, formulas, species, space.mass)
        self._rule = Quadrature(space, 4 * space.degree)

    def add_load(self, fields: np.ndarray, t: float, load: Fields) -> None:
        for row, values in zip(self.rows, self._at_points(self.program, fields, t), strict=True):
            load.values[row] += self._rule.load(values)

    def subtract_jacobian(self, fields: np.ndarray, t: float, blocks: Blocks) -> None:
        for pair, slopes in zip(self.pairs, self._at_points(self._slopes, fields, t), strict=True):
            self._rule.add_weighted_mass(blocks[pair], -_finite(slopes))

    def _at_points(self, program: Program, fields: np.ndarray, t: float) -> np.ndarray:
        return program(self._rule.points, self._rule.sample(self.space.with_ghosts(fields)), t)


def _finite(slopes: np.ndarray) -> np.ndarray:
    """An infinite slope, such as that of sqrt(u) at 0, is of no use to Newton's method or to κ."""
    slopes[~np.isfinite(slopes)] = 0.0
    return slopes
