"""Gradients in a tree: their symbols, and the terms that hold them."""

from fracrd.expressions.algebra import ZERO, substitute
from fracrd.expressions.parser import GRADIENTS
from fracrd.expressions.tree import SOLVED, Node, rewrite, symbols


def axis_of(name: str) -> int | None:
    """The axis of a symbol for a gradient, or None for any other symbol."""
    prefix = name.removeprefix(SOLVED)[: len(GRADIENTS[0])]
    return GRADIENTS.index(prefix) if prefix in GRADIENTS else None


def gradients_in(*trees: Node) -> list[str]:
    return sorted(name for name in symbols(*trees) if axis_of(name) is not None)


def on_axes(tree: Node, axes: int) -> Node:
    """With 0 for each gradient along an axis that the mesh does not have."""
    absent = {name: ZERO for name in gradients_in(tree) if (axis_of(name) or 0) >= axes}
    return substitute(tree, absent) if absent else tree


def separated(tree: Node) -> tuple[Node, Node]:
    """The terms without a gradient, and those with one. Products are multiplied out as far as need be."""
    parts: dict[Node, tuple[Node, Node]] = {}

    def combined(op: str, a: Node, b: Node) -> Node:
        if (a is ZERO and op in "*/") or (b is ZERO and op == "*"):
            return ZERO
        if b is ZERO and op in "+-":
            return a
        return b if a is ZERO and op == "+" else Node(op, (a, b))

    def rule(node: Node, _: tuple[Node, ...]) -> Node:
        own = [parts[arg] for arg in node.args]
        if node.op == "symbol" and axis_of(node.name) is not None:
            parts[node] = ZERO, node
        elif all(rest is ZERO for _, rest in own):
            parts[node] = node, ZERO
        elif node.op == "neg":
            parts[node] = combined("-", ZERO, own[0][0]), combined("-", ZERO, own[0][1])
        elif node.op in ("+", "-"):
            parts[node] = combined(node.op, own[0][0], own[1][0]), combined(node.op, own[0][1], own[1][1])
        elif node.op in ("*", "/") and own[1][1] is ZERO:
            parts[node] = combined(node.op, own[0][0], own[1][0]), combined(node.op, own[0][1], own[1][0])
        elif node.op == "*" and own[0][1] is ZERO:
            parts[node] = combined("*", own[0][0], own[1][0]), combined("*", own[0][0], own[1][1])
        else:
            parts[node] = ZERO, node
        return node

    rewrite(tree, rule)
    return parts[tree]
