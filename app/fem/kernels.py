"""Each species' memory on the mesh, as a time derivative for the variable stepper.

An order or a weight that varies changes only the modes' weights. Where it jumps, each region has its own
kernel and its own mass matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import zip_longest

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracrd.errors import InputError, RunError
from fracrd.expressions.formula import Formula
from fracrd.expressions.program import Program
from fracrd.expressions.tree import Node, number, symbols
from fracrd.fem.jumps import conditions, with_conditions
from fracrd.fem.pieces import pieces
from fracrd.fem.points import Evaluator, Nodes
from fracrd.fem.problem import Problem
from fracrd.fem.projection import nodal_values
from fracrd.memory.kernel import Kernel, Value, kernels
from fracrd.model.meaning import ABOVE_ONE
from fracrd.parallel import blame, warn
from fracrd.stepping.derivatives import Caputo, Derivative, Removal, RiemannLiouville

Coefficient = float | Callable[..., np.ndarray]  # a number, or a function of t that gives one row
_ZERO = Formula("0", number(0))
_TIMES = 33  # at which an order that depends on t is checked beforehand
_UNDERSHOOT = 0.1  # of its largest value; a removal that follows the species may fall this far below zero


class FieldMemory:
    """`region_masses` is empty unless the memory jumps. `typical` are kernels of about the right size."""

    def __init__(self, problem: Problem, row: int, end: float) -> None:
        self._problem, self._space = problem, problem.space
        species = self._species = problem.model.species[row]
        self._formulas, self._nodes = species.memory_formulas, Nodes(self._space)
        self._in_time = any("t" in formula.names for formula in self._formulas)
        listed = species.memory[0].key != f"species.{species.name}"
        self._key = f"species.{species.name}.{'memory' if listed else 'alpha'}"
        regions = self._split()
        self.region_masses = [mass for _, mass in regions] if len(regions) > 1 else []
        self._regions = [[self._coefficient(tree) for tree in trees] for trees, _ in regions]
        self._whole = [self._coefficient(formula.tree) for formula in self._formulas]
        self._nodal = any(symbols(*trees) - {"t"} for trees, _ in regions)
        self._extremes = dict.fromkeys(self._formulas, (np.inf, -np.inf))
        for t in np.linspace(1e-12 * end, end, _TIMES if self._in_time else 1):
            self._survey(t)
        self.typical = species.kernels(lambda formula: sum(self._extremes[formula]) / 2)
        self._removal = None
        if species.removal.constant is None:
            with blame(f"species.{species.name}.removal"):
                self._removal = Evaluator([species.removal.tree], problem.names, self._nodes)

    def derivative(self) -> Derivative:
        species, found = self._species, self._kernels(1e-300)
        if species.caputo:
            with blame(f"species.{species.name}.initial_rate"):
                rate = nodal_values(self._space, species.initial_rate)
                if species.initial_rate.constant != 0 and len(found[0]) == 1:
                    raise InputError("only an order above 1 takes one; otherwise the equation sets it")
            initial = [rate] if species.initial_rate.constant != 0 else []
            supports = [mass.getDiagonal().array != 0 for mass in self.region_masses]
            varying = self._kernels if self._in_time else None
            return Caputo(found, initial, varying, self._tempered(initial), supports)
        ((kernel,),), removal, shape = found, self._removal, (len(self._problem.names), self._space.owned)
        if not self._problem.model.moves(species):
            return Derivative()
        if not kernel.remembers:
            return Derivative(kernel.instant)
        if removal is None:
            return RiemannLiouville(kernel)
        return Removal(kernel, lambda values, t: removal(values.reshape(shape), t)[0])

    def check(self, fields: np.ndarray, t: float) -> None:
        """Refuse a removal that is negative, and an order that has left its range since the last check."""
        try:
            if self._in_time:
                self._survey(t)
            if self._removal:
                rates, follows = (
                    self._removal(fields, t)[0],
                    self._species.removal.names & set(self._problem.names),
                )
                least = (
                    -_UNDERSHOOT
                    * bool(follows)
                    * self._space.comm.allreduce(abs(rates).max(initial=0), MPI.MAX)
                )
                complaint = f"species.{self._species.name}.removal: must not cause growth, but is negative"
                self._space.require(~(rates < least), self._nodes.points, complaint)
        except InputError as error:
            raise (RunError(f"{error}, at t = {t:g}") if t else error) from None

    def _split(self) -> list[tuple[list[Node], PETSc.Mat]]:
        trees = [formula.tree for formula in self._formulas]
        with blame(self._key):
            found = pieces(self._space, trees)
        jumps = any(conditions([with_conditions(tree) for tree in piece.trees]) for piece in found)
        if (jumps or len(found) > 1) and not self._species.caputo:
            raise InputError(
                f"{self._key}: where the memory jumps in the "
                "riemann-liouville form, what moves is continuous and the concentration is not, which these "
                'elements cannot hold; set model.form = "caputo", or smooth the jump with tanh'
            )
        if jumps:
            warn(
                self._space.comm,
                f"{self._key}: the memory has too many jumps to follow, so it is taken at the nodes",
            )
        return [(piece.trees, piece.mass) for piece in found]

    def _coefficient(self, tree: Node) -> Coefficient:
        if tree.op == "number":
            return tree.value
        if symbols(tree) - {"t"}:
            return Evaluator([tree], (), self._nodes)
        return partial(Program([tree]), np.zeros((3, 1)))

    def _survey(self, t: float) -> None:
        """Check the orders and weights at one time, and note their extremes."""
        values = dict(zip(self._formulas, (_value(one, t) for one in self._whole), strict=True))
        for index, formula in enumerate(self._formulas):
            own = np.hstack(
                [values[formula], *(one[index] for one in self._regions if isinstance(one[index], float))]
            )
            low, high = self._extremes[formula]
            ends = np.array([-own.min(initial=low), own.max(initial=high)])
            ends[np.isnan(ends)] = np.inf
            self._space.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
            self._extremes[formula] = -ends[0], ends[1]
        for term in self._species.memory:
            self._require(
                f"{term.key}.weight", term.weight, values, 0, np.inf, "must be finite and not negative"
            )
            if isinstance(term.alpha, Formula):
                self._require(f"{term.key}.alpha", term.alpha, values, 1e-300, 2, "must lie between 0 and 2")
                low, high = self._extremes[term.alpha]
                if high > 1 and (term.cutoff or not self._species.caputo):
                    cause = "must be at most 1 with a cutoff" if self._species.caputo else ABOVE_ONE
                    raise InputError(f"{term.key}.alpha: reaches {high:g}, but {cause}")
                if low < 1 < high and "t" in term.alpha.names:
                    raise InputError(
                        f"{term.key}.alpha: an order that depends on t must stay on one side of 1"
                    )
        total = sum(values[term.weight] for term in self._species.memory) + np.zeros(self._space.owned)
        self._space.require(total > 0, self._nodes.points, f"{self._key}: every weight is 0")

    def _require(
        self, key: str, formula: Formula, values: dict[Formula, Value], least: float, below: float, rule: str
    ) -> None:
        low, high = self._extremes[formula]
        if not least <= low <= high < below:
            nodal = values[formula] + np.zeros(self._space.owned)
            worst = high if low >= least else low
            self._space.require(
                (least <= nodal) & (nodal < below),
                self._nodes.points,
                f"{key}: {rule}, but reaches {worst:g}",
            )
            raise InputError(f"{key}: {rule}, but reaches {worst:g}")

    def _kernels(self, t: float) -> list[list[Kernel]]:
        """For each region. Every rank gets the same kinds of mode, whichever orders its own nodes have."""
        found = []
        for region in self._regions:
            # A region's formula is also taken at nodes just beyond it, where it may leave its range.
            values = {
                formula: one if isinstance(one, float) else np.fmin(np.fmax(one(t=t)[0], low), high)
                for formula, one in zip(self._formulas, region, strict=True)
                for low, high in [self._range(formula)]
            }
            found.append(self._padded(self._species.kernels(values.__getitem__)))
        return found

    def _range(self, formula: Formula) -> tuple[float, float]:
        if "t" not in formula.names:
            return self._extremes[formula]
        return (1 + 1e-15, 2 - 1e-15) if self._extremes[formula][1] > 1 else (1e-300, 1)

    def _padded(self, own: Sequence[Kernel]) -> list[Kernel]:
        if not self._nodal:
            return list(own)
        zero, layouts = Kernel(np.zeros(self._space.owned)), []
        for end in () if self._species.classical else (0, 1):
            ends = {formula: np.array([extremes[end]]) for formula, extremes in self._extremes.items()}
            weightless = [replace(term, weight=_ZERO) for term in self._species.memory]
            layouts.append(
                replace(self._species, memory=tuple(weightless)).kernels((ends | {_ZERO: 0.0}).__getitem__)
            )
        return [reduce(Kernel.__add__, level, zero) for level in zip_longest(own, *layouts, fillvalue=zero)]

    def _tempered(self, initial: list[np.ndarray]) -> list[Kernel]:
        """The kernels of the tempered terms above order 1, which act on u less its initial slope."""
        terms = [term for term in self._species.memory if term.tempering and initial]
        if not terms:
            return []
        if not self._species.uniform_memory:
            raise InputError(
                f"{self._key}: with initial_rate and tempering, the orders and weights must be numbers"
            )
        found = [term.evaluated(lambda formula: formula.tree.value) for term in terms]
        above = [
            replace(one, alpha=(max(one.alpha[0], 1), one.alpha[1])) if isinstance(one.alpha, tuple) else one
            for one in found
            if np.max(one.alpha) > 1
        ]
        return kernels(above, caputo=True) if above else []


def _value(coefficient: Coefficient, t: float) -> Value:
    return coefficient if isinstance(coefficient, float) else coefficient(t=t)[0]
