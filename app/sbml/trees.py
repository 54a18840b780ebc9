"""Algebra on expression trees that keeps them as readable as they were written."""

from collections.abc import Iterable
from functools import reduce

from fracrd.expressions.algebra import ONE, ZERO, product, summed
from fracrd.expressions.tree import Node, number, symbols


def negated(tree: Node) -> Node:
    if tree.op == "number":
        return number(0 - tree.value)
    return tree.args[0] if tree.op == "neg" else Node("neg", (tree,))


def factors(tree: Node) -> tuple[list[Node], list[Node]]:
    """Those above and those below the line. A sign is a factor of −1."""
    found: tuple[list[Node], list[Node]] = [], []
    stack = [(tree, False)]
    while stack:
        node, below = stack.pop()
        if node.op in ("*", "/"):
            stack += [(node.args[1], below != (node.op == "/")), (node.args[0], below)]
        elif node.op == "neg" or (node.op == "number" and node.value < 0):
            found[0].append(number(-1))
            stack.append((negated(node), below))
        elif not node.equals(1):
            found[below].append(node)
    return found


def fraction(above: Iterable[Node], below: Iterable[Node] = ()) -> Node:
    """The product of some trees over that of others, without the names that cancel, such as a volume's."""
    top, bottom = factors(Node("/", (reduce(product, above, ONE), reduce(product, below, ONE))))
    for divisor in [one for one in bottom if one.op == "symbol"]:
        if same := [one for one in top if one.name == divisor.name]:
            top.remove(same[0])
            bottom.remove(divisor)
    if any(one.equals(0) for one in top):
        return ZERO
    result = reduce(product, (one for one in top if not one.equals(-1)), ONE)
    if bottom:
        result = Node("/", (result, reduce(product, bottom)))
    return negated(result) if sum(one.equals(-1) for one in top) % 2 else result


def signed_terms(tree: Node) -> tuple[list[Node], list[Node]]:
    """The terms that a sum adds, and those that it subtracts."""
    found: tuple[list[Node], list[Node]] = [], []
    stack = [(tree, False)]
    while stack:
        node, minus = stack.pop()
        if node.op in ("+", "-"):
            stack += [(node.args[1], minus != (node.op == "-")), (node.args[0], minus)]
        elif (term := fraction([node])).op == "neg" or term.value < 0:
            stack.append((negated(term), not minus))
        else:
            found[minus].append(term)
    return found


def linear(tree: Node, name: str) -> tuple[Node, Node] | None:
    """The a and b of a × name + b, if the tree is written in such a form."""
    if name not in symbols(tree):
        return ZERO, tree
    parts = [linear(arg, name) for arg in tree.args]
    match tree.op, parts:
        case "symbol", _:
            return ONE, ZERO
        case "neg", [(a, b)]:
            return negated(a), negated(b)
        case "+", [(a, b), (c, d)]:
            return summed([a, c]), summed([b, d])
        case "-", [(a, b), (c, d)]:
            return summed([a, negated(c)]), summed([b, negated(d)])
        case "*", [(a, b), (c, d)] if a.equals(0) or c.equals(0):
            return summed([fraction([a, d]), fraction([b, c])]), fraction([b, d])
        case "/", [(a, b), (c, d)] if c.equals(0):
            return fraction([a], [d]), fraction([b], [d])
    return None
