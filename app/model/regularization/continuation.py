"""Harmless values for terms that are meant for u ≥ 0, where u is slightly negative.

Elements undershoot and iterates stray. A concentration may then reach the pole of u/(K + u), or the negative
root of a wall's −k u². No term changes where the species are positive, and a term changes alike wherever it
stands, so what one species loses another still gains. A reaction that is a polynomial stays as it is.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from fracrd.expressions.algebra import ZERO, derivative, substitute
from fracrd.expressions.tree import Node, number, rewrite, symbol, symbols, walk
from fracrd.model.model import Model
from fracrd.model.regularization.signs import Ranges
from fracrd.model.species import Species

# A denominator keeps this share of its value at u = 0. In the Riemann–Liouville form a loss can truly make u
# negative, and the equation then holds as written down to u = −K/2.
_LEAST_SHARE = 0.5
_NEARLY_ZERO = 1e-200  # where u^a log u has vanished for any a above 0.1
_LEAST_REMOVED = 1e-6  # of a species' size; what the memory holds of less than this does not matter


def is_regular(model: Model) -> bool:
    """Whether the reactions are polynomials, the boundary fluxes linear, and no removal uses a species."""
    names = model.names
    fluxes = [rate.tree for species in model.species for rate in species.rates[1:]]
    others = [derivative(flux, name) for flux in fluxes for name in symbols(flux).intersection(names)]
    others += [species.removal.tree for species in model.species]
    for node in walk(rate.tree for species in model.species for rate in species.rates):
        if node.op == "/" or (node.op == "^" and node.args[1].value >= 1):
            others.append(node.args[1])
        elif node.op not in ("+", "-", "*", "neg"):
            others += node.args
    return symbols(*others).isdisjoint(names)


def continued(model: Model, ranges: Ranges) -> Model:
    """With compartments, one species' flux may be another's reaction, so the two are treated alike."""
    exchanges = any(species.domain or species.volume for species in model.species)

    def rule(tree: Node, kind: str) -> Node:
        if symbols(tree).isdisjoint(ranges.non_negative):
            return tree
        if kind == "removal":
            return _at_positive_part(tree, ranges)
        tree = _without_logarithms(_without_poles(tree, ranges), ranges)
        return _with_odd_powers(tree, ranges) if kind == "flux" or exchanges else tree

    return model.with_rates(rule)


def with_finite_removal(model: Model, sizes: Mapping[str, Node]) -> Model:
    """A loss such as k √u is removal at a rate that is infinite at u = 0. There it is taken at a small u."""

    def finite(species: Species) -> Species:
        name = species.name
        at_zero = walk([substitute(species.removal.tree, {name: ZERO})])
        if all(math.isfinite(one.value) and not (one.op == "/" and one.args[1].equals(0)) for one in at_zero):
            return species
        least = Node("max", (symbol(name), Node("*", (number(_LEAST_REMOVED), sizes[name]))))
        tree = substitute(species.removal.tree, {name: least})
        return replace(species, removal=replace(species.removal, tree=tree))

    return replace(model, species=tuple(map(finite, model.species)))


def _at_positive_part(tree: Node, ranges: Ranges) -> Node:
    names = symbols(tree).intersection(ranges.non_negative)
    return substitute(tree, {name: Node("max", (symbol(name), ZERO)) for name in names})


def _without_poles(tree: Node, ranges: Ranges) -> Node:
    """A denominator that is positive for u ≥ 0 stays so."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "/":
            args = args[0], kept_positive(args[1])
        elif node.op == "^" and args[1].value < 0:
            args = kept_positive(args[0]), args[1]
        return node.with_args(args)

    def kept_positive(part: Node) -> Node:
        if part.op == "*":
            return part.with_args(tuple(map(kept_positive, part.args)))
        if part.op == "^":
            return part.with_args((kept_positive(part.args[0]), part.args[1]))
        if symbols(part).isdisjoint(ranges.non_negative) or not ranges.of(part)[0] > 0:
            return part
        if replace(ranges, non_negative=()).of(part)[0] > 0:
            return part
        return Node("max", (part, Node("*", (number(_LEAST_SHARE), _at_positive_part(part, ranges)))))

    return rewrite(tree, rule)


def _without_logarithms(tree: Node, ranges: Ranges) -> Node:
    """A term that vanishes with u, as u log u does, is 0 for u ≤ 0."""
    under: dict[Node, set[str]] = {}  # the species under a logarithm in each part, unless that is mended

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        new = node.with_args(args)
        names = under[node] = set().union(*(under[arg] for arg in node.args))
        if node.op in ("log", "log10"):
            names |= symbols(node).intersection(ranges.non_negative)
        for name in sorted(names) if node.op in ("*", "/") else ():
            others = dict.fromkeys(symbols(node).intersection(ranges.species), (1.0, 1.0))
            box = {**ranges.box, **others, name: (_NEARLY_ZERO, _NEARLY_ZERO)}
            low, high = replace(ranges, box=box).of(node)
            if max(-low, high) < _NEARLY_ZERO**0.05:
                new = Node("where", (Node(">", (symbol(name), ZERO)), new, ZERO))
                names.remove(name)
        return new

    return rewrite(tree, rule)


def _with_odd_powers(tree: Node, ranges: Ranges) -> Node:
    """u² becomes u |u|, however it is written, so that a loss never draws on a negative u."""
    odd: dict[Node, set[str]] = {}  # the species whose sign each product has

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        new = node.with_args(args)
        names = set()
        if node.name in ranges.non_negative:
            names = {node.name}
        elif node.op in ("neg", "/"):
            names = odd[node.args[0]]
        elif node.op == "^" and node.args[0].name in ranges.non_negative and args[1].value >= 1:
            names = odd[node.args[0]] if args[1].value.is_integer() else set()
            if args[1].value % 2 == 0:
                new = Node("*", (new, Node("sign", args[:1])))
        elif node.op == "*":
            names = odd[node.args[0]] | odd[node.args[1]]
            for name in sorted(odd[node.args[0]] & odd[node.args[1]]):
                new = Node("*", (new, Node("sign", (symbol(name),))))
        odd[node] = names
        return new

    return rewrite(tree, rule)
