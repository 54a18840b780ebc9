"""Quotients that are 0/0 at some value of a species, such as the rate v/(1 − exp(−v)) of a channel.

There they are not a number, and close by they are mostly rounding. So near that value both the numerator and
the denominator become their Taylor series, and the common power cancels.
"""

import math
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fracrd.expressions.algebra import ONE, ZERO, derivative, magnitude, substitute
from fracrd.expressions.program import Program
from fracrd.expressions.tree import PIECEWISE, Node, number, rewrite, symbol, symbols, walk
from fracrd.model.model import Model

_HIGHEST_ORDER = 2  # of a denominator's zero, as in (1 − cos v)/v²
_TERMS = 3
_NEAR = (
    1e-3  # of a function's own scale; up to here the series is good to 1e-9, and from here on the quotient
)
_ROUNDING = 1e-12  # of a value's terms; less than this is a zero
_PLACE = np.array([[0.37], [0.53], [0.71]])  # arbitrary, like the time
_TIME = 0.61
_LINEAR = ("+", "-", "symbol")


def with_limits(model: Model) -> Model:
    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        new = node.with_args(args)
        for zero in _zeros(node, model.names) if node.op == "/" else ():
            if near := _expanded(node, zero):
                return Node("where", (*near, new))
        return new

    return model.with_rates(lambda tree, _: rewrite(tree, rule))


@dataclass(frozen=True)
class _Zero:
    """A species, and its `value` there, which may use other species."""

    name: str
    value: Node

    def holds(self, tree: Node) -> bool:
        """Whether the tree vanishes there, tried at arbitrary values of the other symbols."""
        names, program = _compiled(tree)
        if self.name not in names:
            return not _evaluated(tree)
        fields = _arbitrary(names).repeat(2, axis=1)
        fields[names.index(self.name)] = _evaluated(self.value) * np.array([1, 1 + _ROUNDING])
        (value, beside), (size, _) = program(_PLACE.repeat(2, axis=1), fields, _TIME).tolist()
        return value == 0 or abs(value) <= _ROUNDING * size + abs(beside - value) < math.inf

    def series(self, tree: Node) -> tuple[int, list[Node]]:
        """The order of the tree's zero, and its first Taylor coefficients from that one on."""
        order = 0
        while order <= _HIGHEST_ORDER and self.holds(tree):
            order += 1
            tree = derivative(tree, self.name)
        slopes = [tree]
        while order and len(slopes) < _TERMS:
            slopes.append(derivative(slopes[-1], self.name))
        return order, [
            substitute(Node("/", (slope, number(math.factorial(k)))), {self.name: self.value})
            for k, slope in enumerate(slopes, order)
        ]


@lru_cache(maxsize=4)  # a denominator is tried at many points
def _compiled(tree: Node) -> tuple[list[str], Program]:
    names = sorted(symbols(tree))
    return names, Program([tree, magnitude(tree)], names)


def _arbitrary(names: list[str]) -> np.ndarray:
    """A value between 0 and 1 for each name, which is the same in every tree."""
    return np.array([zlib.crc32(name.encode()) / 2**32 for name in names]).reshape(-1, 1)


def _evaluated(tree: Node) -> float:
    if tree.op == "number":
        return tree.value
    names, program = _compiled(tree)
    return float(program(_PLACE, _arbitrary(names), _TIME)[0, 0])


def _zeros(quotient: Node, species: Collection[str]) -> Iterator[_Zero]:
    """The denominator's, at which a linear part of the quotient is 0, or that under a logarithm is 1."""
    denominator = quotient.args[1]
    if symbols(denominator).isdisjoint(species):
        return
    operations = [node for node in walk([quotient]) if node.op not in ("+", "-")]
    parts = list(dict.fromkeys(arg for node in operations for arg in node.args if arg.op in _LINEAR))
    parts += [Node("-", (node.args[0], ONE)) for node in operations if node.op in ("log", "log10")]
    for part in parts:
        for name in sorted(symbols(part).intersection(species))[:1]:
            slope = derivative(part, name)
            if name not in symbols(slope) and not slope.equals(0):
                rest = Node("/", (Node("neg", (part,)), slope))
                if (zero := _Zero(name, substitute(rest, {name: ZERO}))).holds(denominator):
                    yield zero


def _expanded(quotient: Node, zero: _Zero) -> tuple[Node, Node] | None:
    """Where the series hold, and their quotient. None for a pole, or if there are no series."""
    if any(node.op in PIECEWISE and zero.name in symbols(node) for node in walk([quotient])):
        return None
    if not zero.holds(quotient.args[0]):
        return None
    (above, top), (below, bottom) = map(zero.series, quotient.args)
    constants = [term.value for term in top + bottom]
    if not below <= min(above, _HIGHEST_ORDER) or not all(map(math.isfinite, constants)):
        return None
    if all(term.equals(0) for term in top[1:] + bottom[1:]):
        return None  # nothing tells how far the series hold
    distance = Node("-", (symbol(zero.name), zero.value))
    near = Node("*", (_converges(top, distance), _converges(bottom, distance)))
    numerator = _polynomial([ZERO] * (above - below) + top, distance)
    return near, Node("/", (numerator, _polynomial(bottom, distance)))


def _converges(coefficients: list[Node], distance: Node) -> Node:
    """Whether each later term is as small as it is at `_NEAR` times the function's own scale."""
    first, *later = coefficients
    scaled = Node("/", (Node("abs", (distance,)), number(_NEAR)))
    rest = _polynomial([ZERO, *(Node("abs", (term,)) for term in later)], scaled)
    return substitute(Node("<=", (rest, magnitude(first))), {})


def _polynomial(coefficients: list[Node], argument: Node) -> Node:
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = Node("+", (coefficient, Node("*", (argument, total))))
    return total
