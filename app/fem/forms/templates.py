"""What is left of some trees when their numbers are taken out. A compiled form depends on that alone."""

from collections.abc import Collection, Sequence

from fracrd.expressions.algebra import substitute
from fracrd.expressions.gradients import on_axes
from fracrd.expressions.parser import species_of
from fracrd.expressions.roots import clip_roots
from fracrd.expressions.tree import Node, symbol, symbols, walk


class Templates:
    """In each tree, every greatest part that holds no species is replaced by a symbol.

    `of` maps each given tree to its template, and `parts` each symbol to the part that it stands for.
    `uniform` are the symbols whose parts are the same in all places. No step looks at a number's value.
    """

    def __init__(self, trees: Sequence[Node], species: Collection[str], axes: int = 3) -> None:
        """`axes` is the number of the mesh's coordinates."""
        self.parts: dict[str, Node] = {}
        self.uniform: set[str] = set()
        self._species = species
        self._symbols: dict[Node, Node] = {}
        self.of = {tree: self._template(clip_roots(on_axes(tree, axes), species)) for tree in trees}

    def filled(self, template: Node) -> Node:
        """A template, or one that was derived from it, with the parts put back."""
        return substitute(template, self.parts)

    def _template(self, tree: Node) -> Node:
        with_species: dict[Node, Node] = {}
        for node in walk([tree]):
            if node.op == "symbol" and not {node.name, species_of(node.name)}.isdisjoint(self._species):
                with_species[node] = node
            elif any(arg in with_species for arg in node.args):
                args = (with_species.get(arg) or self._symbol(arg) for arg in node.args)
                with_species[node] = Node(node.op, tuple(args))
        return with_species.get(tree) or self._symbol(tree)

    def _symbol(self, part: Node) -> Node:
        if part.op == "samples":
            return part
        if part not in self._symbols:
            uniform = symbols(part) <= {"t"}
            name = f"{'uniform' if uniform else 'varying'} {len(self.parts)}"  # no species' name has a space
            self._symbols[part] = symbol(name)
            self.parts[name] = part
            if uniform:
                self.uniform.add(name)
        return self._symbols[part]
