"""A rate divided by one of its species, on the tree, so that k u v gives k v even where u is 0."""

import numpy as np

from fracrd.expressions.algebra import ONE, ZERO, magnitude, product, substitute
from fracrd.expressions.parser import INSIDE
from fracrd.expressions.program import Program
from fracrd.expressions.tree import (
    CONDITIONS,
    NONLOCAL,
    Node,
    fingerprint,
    number,
    rewrite,
    symbol,
    symbols,
    walk,
)

_SAMPLES = 256
_DECADES = 6  # on each side of 1, over which the other symbols are tried
_NEARLY_ZERO = 1e-200  # stands for 0 where a rate such as u log u is not a number there
_USUAL = 0.37  # arbitrary; a sample counts if the tree is finite at this value
_ROUNDING = 1e-12


def quotient(tree: Node, name: str) -> Node:
    """tree/name, with the name cancelled if it is a factor of every term."""
    found: dict[Node, Node] = {}
    for node in walk([tree]):
        if cancelled := _cancelled(node, name, [found.get(arg) for arg in node.args]):
            found[node] = cancelled
    return substitute(found.get(tree) or Node("/", (tree, symbol(name))), {})


def _cancelled(node: Node, name: str, parts: list[Node | None]) -> Node | None:
    """The node's quotient, from those of its arguments."""
    if node.op == "symbol" and node.name == name:
        return ONE
    if node.equals(0):
        return ZERO
    match node.op, parts:
        case "*", [Node() as first, _]:
            return product(first, node.args[1])
        case "*", [_, Node() as second]:
            return product(node.args[0], second)
        case "/", [Node() as first, _]:
            return Node("/", (first, node.args[1]))
        case "^", [Node() as base, _] if node.args[1].op == "number":
            power = node.args[1].value - 1
            lower = node.args[0] if power == 1 else Node("^", (node.args[0], number(power)))
            return product(base, lower) if power else base
        case "where", [_, Node() as first, Node() as second]:
            return Node("where", (node.args[0], first, second))
        case "+" | "-" | "neg", _ if None not in parts:
            return Node(node.op, tuple(filter(None, parts)))
    return None


def _is_power(tree: Node, name: str) -> bool:
    """Whether the name enters only as a factor with a positive exponent, as in mass action."""
    factors = [tree]
    for factor in factors:
        factors += [arg for arg in factor.args if factor.op == "*" and arg not in factors]
    bases = [
        one.args[0] if one.op == "^" and one.args[1].value > 0 else one for one in factors if one.op != "*"
    ]
    own = [base for base in bases if name in symbols(base)]
    return bool(own) and all(base.op == "symbol" and base.name == name for base in own)


def vanishes(tree: Node, name: str) -> bool:
    """Whether the tree is 0 wherever the name is, tried at many values of all else."""
    if _is_power(tree, name):
        return True
    conditions = set[str]()

    def unknown(node: Node, args: tuple[Node, ...]) -> Node:
        """A condition may hold on too narrow a range for any sample, so it is tried both ways."""
        if node.op not in NONLOCAL and (node.op not in CONDITIONS or name in symbols(node)):
            return node.with_args(args)
        label = f"{node.op} {hash(fingerprint(node))}"
        if node.op in CONDITIONS:
            conditions.add(label)
        return symbol(label)

    tree = rewrite(tree, unknown)
    others = sorted(symbols(tree) - {name})
    rng = np.random.default_rng(0)
    values = 10 ** rng.uniform(-_DECADES, _DECADES, (len(others) + 1, _SAMPLES))
    for row, other in zip(values, others, strict=False):
        if other in conditions or other.startswith(INSIDE):
            row[:] = rng.integers(2, size=_SAMPLES)
    labels = [f"value {k}" for k in range(len(values))]  # x and t are rows like any other
    tree = substitute(tree, dict(zip([*others, name], map(symbol, labels), strict=True)))
    program = Program([tree, magnitude(tree)], labels)
    found = []
    with np.errstate(all="ignore"):
        for at in (0.0, _NEARLY_ZERO, _USUAL):
            values[-1] = at
            found.append(program(np.zeros((3, _SAMPLES)), values))
        (value, size), (nearby, _), (_, usual) = found
        holds = np.where(np.isnan(value), abs(nearby) <= _ROUNDING * usual, abs(value) <= _ROUNDING * size)
    return bool((holds & ~np.isinf(value) | ~np.isfinite(usual)).all())
