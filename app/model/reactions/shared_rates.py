"""The rate of a reaction between compartments as an unknown, where its integrals would otherwise differ.

Each compartment and each boundary flux integrates its terms by a rule of its own. All take them at the nodes,
unless jumps in space come with other detail, or the case asks for quadrature. The rate is then a steady field
on the reaction's place. That is a polynomial in each cell, which every rule integrates alike.
"""

from collections.abc import Sequence
from dataclasses import replace

from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import INSIDE
from fracrd.expressions.program import AXES
from fracrd.expressions.tree import CONDITIONS, STEP_FUNCTIONS, Node, number, rewrite, symbol, symbols, walk
from fracrd.model.geometry import Geometry, Place
from fracrd.model.species import Species, hidden_unknown

_JUMPS = (*STEP_FUNCTIONS, "lookup")


def rules_may_differ(trees: Sequence[Node], confined: bool) -> bool:
    """For all the reactions and fluxes of a model. A `confined` term jumps at the border of its place."""

    def without_fixed_jumps(node: Node, args: tuple[Node, ...]) -> Node:
        fixed = node.op in CONDITIONS and all(name in AXES for name in symbols(node))
        return number(1) if fixed else node.with_args(args)

    if symbols(*(rewrite(tree, without_fixed_jumps) for tree in trees)).isdisjoint(AXES):
        return False
    return confined or any(
        node.name.startswith(INSIDE) or (node.op in _JUMPS and not symbols(node).isdisjoint(AXES))
        for node in walk(trees)
    )


def rate_unknown(name: str, rate: Formula, place: Place, geometry: Geometry, caputo: bool) -> Species | None:
    """The field with the equation 0 = rate − field. None if no groups of the mesh make up the place."""
    groups = geometry.facet_groups if place.kind == "facets" else geometry.cell_groups
    within = tuple(group for group, zones in groups.items() if zones and zones <= place.zones)
    rivals = geometry.cell_groups if place.kind == "facets" else geometry.facet_groups
    exact = [(group,) for group in within if groups[group] == place.zones and group not in rivals]
    if place == geometry.whole:
        domain: tuple[str, ...] = ()
    elif exact:
        domain = exact[0]
    elif place.kind == "cells" and len(within) > 1 and geometry.place(within, name) == place:
        domain = within
    else:
        return None
    reaction = Formula(rate.text, Node("-", (rate.tree, symbol(name))))
    return replace(hidden_unknown(name, caputo), reaction=reaction, domain=domain)
