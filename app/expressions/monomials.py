"""A tree multiplied out, so that terms which cancel between two trees can be matched."""

from collections import Counter, defaultdict
from collections.abc import Hashable

from fracrd.expressions.tree import Node, walk

Monomial = frozenset[tuple[int, int]]  # each factor's number, with its power
Polynomial = dict[Monomial, float]
_MOST_TERMS = 1000  # of a product; a larger one is kept as a factor


class Expansion:
    """What is no sum, product or quotient is a factor. Equal factors get the same number in all trees."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def __call__(self, tree: Node) -> Polynomial:
        found: dict[Node, Polynomial] = {}
        for node in walk([tree]):
            found[node] = self._expanded(node, [found[arg] for arg in node.args])
        return found[tree]

    def _expanded(self, node: Node, args: list[Polynomial]) -> Polynomial:
        if node.op == "number":
            return {frozenset(): node.value} if node.value else {}
        if node.op in ("+", "-", "neg"):
            total = defaultdict(float, {} if node.op == "neg" else args[0])
            for monomial, coefficient in args[-1].items():
                total[monomial] += coefficient if node.op == "+" else -coefficient
            return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
        if node.op == "/":
            return _product(args[0], self._inverse(args[1]))
        if node.op == "*" and len(args[0]) * len(args[1]) <= _MOST_TERMS:
            return _product(*args)
        if node.op == "^" and len(args[0]) == 1 and node.args[1].value in (2, 3, 4):
            result = args[0]
            for _ in range(int(node.args[1].value) - 1):
                result = _product(result, args[0])
            return result
        return self._factor((node.op, node.name, node.samples and node.samples.digest), args)

    def _inverse(self, divisor: Polynomial) -> Polynomial:
        if len(divisor) != 1:
            return self._factor("inverse", [divisor])
        ((monomial, coefficient),) = divisor.items()
        return {frozenset((factor, -power) for factor, power in monomial): 1 / coefficient}

    def _factor(self, kind: Hashable, args: list[Polynomial]) -> Polynomial:
        identity = kind, *(frozenset(arg.items()) for arg in args)
        return {frozenset({(self._numbers.setdefault(identity, len(self._numbers)), 1)}): 1.0}


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for first, a in one.items():
        for second, b in other.items():
            powers = Counter(dict(first))
            powers.update(dict(second))
            total[frozenset(pair for pair in powers.items() if pair[1])] += a * b
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
