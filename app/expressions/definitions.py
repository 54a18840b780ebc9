"""Named expressions, which are expanded on the parser's tree."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from fracrd.errors import InputError
from fracrd.expressions.parser import canonical, parse
from fracrd.expressions.tree import Node, rewrite, symbols


def read_definitions(texts: Mapping[str, str], functions: Collection[str]) -> dict[str, Node]:
    """Each definition's tree, free of the others. A definition comes after those that it uses."""
    trees = {}
    for name, text in texts.items():
        try:
            trees[canonical(name)] = parse(text, functions)
        except InputError as error:
            raise InputError(f"definitions.{name}: {error}") from None
    needs = {name: sorted(symbols(tree) & trees.keys()) for name, tree in trees.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"definitions.{circle[0]}: {' → '.join(circle[:10])} is a circular definition"
        ) from None
    definitions: dict[str, Node] = {}
    for name in order:
        definitions[name] = expanded(trees[name], definitions)
    return definitions


def expanded(tree: Node, definitions: Mapping[str, Node]) -> Node:
    """All uses of a definition share its nodes, so nesting them does not multiply the tree's size."""
    if not definitions:
        return tree
    return rewrite(
        tree, lambda node, args: node.with_args(args) if args else definitions.get(node.name, node)
    )
