"""What a step would pass over: a pulse in time, a source that moves, a window in a species, or a pole."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fracrd.expressions.algebra import ONE, derivative, substitute
from fracrd.expressions.enclosures.enclosure import Enclosure
from fracrd.expressions.gradients import gradients_in
from fracrd.expressions.parser import species_of
from fracrd.expressions.program import AXES
from fracrd.expressions.tree import Node, number, rewrite, symbol, symbols, walk
from fracrd.fem.cut_cells.pieces import split
from fracrd.fem.space.points import Evaluator, Nodes
from fracrd.fem.systems.problem import Problem
from fracrd.stepping.system import StepPath

_COMPARISONS = ("<", "<=", ">", ">=")
_SHARE = 0.1  # of a step's allowed error; what hides less is left to the error test
_NOISE = 1e-11  # of a species' size; so small a change is rounding, or the error of Newton's method


@dataclass(frozen=True)
class _Expression:
    """It belongs to species `row`, and is a reaction, a flux, a boundary value or a coefficient."""

    tree: Node
    row: int
    kind: str


class HiddenFeatures:
    """Encloses every expression of a problem over a step, at the nodes. All methods are collective."""

    def __init__(self, problem: Problem) -> None:
        space = problem.space
        self._problem = problem
        self._spacing = (space.comm.allreduce(space.nodal_volumes.sum()) / space.dofs) ** (
            1 / space.dimension
        )
        # A gradient has no path at a node, so within a step it counts as fixed, at its greatest size.
        used = gradients_in(*(formula.tree for formula in problem.model.formulas))
        self._gradients = {
            name: Node("setting", name=f"size of {name}", holder=[1.0])
            for name in used
            if species_of(name) in problem.names
        }
        self._steepness = Evaluator(list(map(symbol, self._gradients)), problem.names, Nodes(space))
        self._groups = [group for found in _expressions(problem) for group in self._place(*found)]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def passed_over(
        self, step: StepPath, allowed: np.ndarray, storage: np.ndarray, tolerance: float, noise: np.ndarray
    ) -> bool:
        """Whether something that the step's ends do not show would change a species by a share of `allowed`.

        A species that bulges by less than its `noise` counts as moving straight.
        `storage` is each species' least weight of its time derivative: a rate r adds about r / storage to it.
        A coefficient has no such measure, and may stray by √tolerance of its size. That is what the error
        test lets a corner do, so a corner that crosses the mesh costs no further steps.
        """
        shape = len(allowed), -1
        start = step.start.reshape(shape)
        end = step.end.reshape(shape)
        if self._gradients:
            self._measure_gradients(end)
        path = None
        if any(group.enclosure.rows for group in self._groups):
            bulge = step.bulge().reshape(shape)
            bulge[abs(bulge) < noise[:, None]] = 0
            path = np.where(abs(end - start) < _NOISE * abs(end), end, start), end, bulge
        units = {"value": allowed, "reaction": allowed * storage, "flux": allowed * storage * self._spacing}
        found = False
        for group in self._groups:
            if group.kind == "coefficient":
                negligible = math.sqrt(tolerance) * self._sizes(group, end, step.t1)
            else:
                negligible = _SHARE * units[group.kind][group.rows]
            found = found or group.enclosure.hides(step.t0, step.t1, group.along(path), negligible)
        return self._problem.space.comm.allreduce(found, MPI.LOR)

    def crosses_pole(self, start: np.ndarray, end: np.ndarray, t: float) -> bool:
        """Whether a reaction or a flux passes through infinity between two states."""
        groups = [group for group in self._groups if group.divides]
        if not groups:
            return False
        path = start, end, np.zeros_like(start)
        found = any(group.enclosure.has_pole(t, group.along(path)) for group in groups)
        return self._problem.space.comm.allreduce(found, MPI.LOR)

    def _measure_gradients(self, fields: np.ndarray) -> None:
        sizes = abs(self._steepness(fields)).max(axis=1, initial=0)
        self._problem.space.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        for setting, size in zip(self._gradients.values(), sizes.tolist(), strict=True):
            if size and setting.holder:
                setting.holder[0] = size

    def _sizes(self, group: "_Group", fields: np.ndarray, t: float) -> np.ndarray:
        values = abs(group.values(fields, t))
        sizes = values.max(axis=1, initial=0, where=np.isfinite(values))
        self._problem.space.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _place(self, expressions: list[_Expression], facets: np.ndarray | None) -> Iterator["_Group"]:
        """Each piece of an expression that jumps in space has its own nodes, as it may lie between them."""
        space = self._problem.space
        names = self._problem.names
        if self._gradients:
            expressions = [replace(one, tree=substitute(one.tree, self._gradients)) for one in expressions]
        gated = Enclosure([_between_breaks(one.tree) for one in expressions], names).gated
        expressions = [one for one, own in zip(expressions, gated, strict=True) if own]
        if not expressions:
            return
        kind = expressions[0].kind
        trees = [one.tree for one in expressions]
        nodes = slice(None) if facets is None else space.nodes_on(facets)
        pieces = None if kind == "value" else split(space, trees, facets)
        for own, places in [(piece.trees, piece.nodes) for piece in pieces or ()] or [(trees, nodes)]:
            variants = [
                _Expression(variant, one.row, kind)
                for tree, one in zip(own, expressions, strict=True)
                for variant in _with_moving_edges(tree, names, self._spacing)
            ]
            group = _Group(variants, names, Nodes(space, places, None if pieces else facets), places)
            if any(group.enclosure.gated):
                yield group


class _Group:
    """Expressions of one kind at the same nodes."""

    def __init__(
        self, expressions: list[_Expression], names: Sequence[str], places: Nodes, nodes: np.ndarray | slice
    ) -> None:
        trees = [one.tree for one in expressions]
        self.kind = expressions[0].kind
        self.rows = [one.row for one in expressions]
        self.enclosure = Enclosure(trees, names)
        self.enclosure.place(lambda fixed: Evaluator(fixed, (), places))
        self.values = Evaluator(trees, names, places)
        self._nodes = nodes
        denominators = [
            node.args[node.op == "/"]
            for node in walk(trees)
            if node.op in ("/", "tan") or (node.op == "^" and node.args[1].value < 0)
        ]
        self.divides = self.kind != "coefficient" and not symbols(*denominators).isdisjoint(names)

    def along(self, path: Sequence[np.ndarray] | None) -> list[list[np.ndarray]]:
        return [[fields[row, self._nodes] for row in self.enclosure.rows] for fields in path or ()]


def _expressions(problem: Problem) -> Iterator[tuple[list[_Expression], np.ndarray | None]]:
    """In groups of one kind, each with its facets, or None for the whole mesh."""
    species = list(enumerate(problem.model.species))
    yield [_Expression(one.reaction.tree, row, "reaction") for row, one in species], None
    for row, one in species:
        coefficients = [*one.transport.formulas, *one.memory_formulas]
        if varying := [part.tree for part in coefficients if part.constant is None]:
            yield [_Expression(tree, row, "coefficient") for tree in varying], None
        for name, facets in problem.boundaries[row].facets.items():
            side = one.boundary[name]
            for kind, formula in (("flux", side.flux), ("value", side.value)):
                if formula and formula.constant is None:
                    yield [_Expression(formula.tree, row, kind)], facets


def _between_breaks(tree: Node) -> Node:
    """A step ends where t passes a number, so such a comparison is as fixed within it as a coordinate is."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        timed = node.op in _COMPARISONS and {arg.name or arg.op for arg in args} == {"t", "number"}
        return symbol(AXES[0]) if timed else node.with_args(args)

    return rewrite(tree, rule)


def _with_moving_edges(tree: Node, species: Sequence[str], spacing: float) -> list[Node]:
    """The tree, and the tree with each region that moves grown and shrunk by the nodes' spacing.

    A spot or a hole that travels between two rows of nodes then touches them.
    """
    reaches = {}
    for node in walk([tree]):
        if node.op in _COMPARISONS:
            names = symbols(node)
            level = Node("-", node.args)
            sampled = any(part.op == "lookup" for part in walk([level]))
            if "t" in names and (axes := names.intersection(AXES)) and not sampled:
                reaches[node] = number(0)
                for axis in sorted(axes):
                    reach = Node("*", (number(spacing), Node("abs", (_steepness(level, axis),))))
                    reaches[node] = Node("+", (reaches[node], reach))

    def moved(grown: bool) -> Node:
        def rule(node: Node, args: tuple[Node, ...]) -> Node:
            if node in reaches:
                args = (
                    args[0],
                    Node("+" if grown == node.op.startswith("<") else "-", (args[1], reaches[node])),
                )
            return Node(node.op, args) if args else node

        return rewrite(tree, rule)

    return [tree, moved(True), moved(False)] if reaches else [tree]


def _steepness(tree: Node, axis: str) -> Node:
    """Its slope, but for the sign: that of |a| does not vanish at a = 0."""
    return rewrite(
        derivative(tree, axis), lambda node, args: ONE if node.op == "sign" else node.with_args(args)
    )
