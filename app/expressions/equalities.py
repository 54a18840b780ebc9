"""Tests for equality that hold only at isolated times or places, and so have no amount."""

from collections.abc import Collection

from fracrd.expressions.tree import Node, symbols, walk

_EQUALITIES = ("==", "!=")
_LEVEL = {*_EQUALITIES, "<", "<=", ">", ">=", "sign", "floor", "min", "max", "where", "lookup"}
_SINGULAR = {"/", "^", "log", "log10", "gamma"}


def holds_on_stretches(node: Node) -> bool:
    """Whether it tests something for equality that may be constant for a while, as max(0, t − 1) is."""
    return node.op in _EQUALITIES and any(part.op in _LEVEL for part in walk(node.args))


def isolated_equalities(tree: Node, variables: Collection[str]) -> set[str]:
    """Those of the variables that are tested at isolated values, as in t == 0.5.

    A test that guards a singularity, as in where(t == 0, 1, sin(t)/t), does not count.
    """
    nodes = list(walk([tree]))
    guards = {
        node.args[0]
        for node in nodes
        if node.op == "where" and node.args[0].op in _EQUALITIES
        for part in walk([node.args[2 if node.args[0].op == "==" else 1]])
        if part.op in _SINGULAR and symbols(part.args[-1 if part.op == "/" else 0]) & symbols(node.args[0])
    }
    tests = [node for node in nodes if node.op in _EQUALITIES and not holds_on_stretches(node)]
    return symbols(*(test for test in tests if test not in guards)) & set(variables)
