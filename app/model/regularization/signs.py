"""The values that a model's symbols can take, and which species cannot be negative."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from fracrd.expressions.algebra import ZERO, derivative, settled, substitute
from fracrd.expressions.enclosures.enclosure import bounds
from fracrd.expressions.parser import INSIDE
from fracrd.expressions.tree import Node, symbols
from fracrd.model.model import Model
from fracrd.model.species import Species


@dataclass(frozen=True)
class Ranges:
    """`box` has the range of each of x, y, z and t. A species has any value, unless `non_negative`."""

    box: Mapping[str, tuple[float, float]]
    species: Collection[str]
    non_negative: Collection[str] = ()

    def of(self, tree: Node) -> tuple[float, float]:
        """Bounds of a tree's values. inside() lies between 0 and 1, and a gradient anywhere."""
        tree = settled(tree)
        if tree.op == "number":
            return tree.value, tree.value
        ranges = dict.fromkeys(symbols(tree), (0.0, 1.0))
        for name in ranges:
            if not name.startswith(INSIDE):
                ranges[name] = 0.0 if name in self.non_negative else -math.inf, math.inf
        low, high = bounds([tree], ranges | dict(self.box))[0].tolist()
        return low, high


def with_signs(model: Model, ranges: Ranges) -> Ranges:
    """Of the species that start `non_negative`, those that stay so, by the maximum principle.

    Their data are not negative, nor are their rates where they are 0. Those may rely on each other's signs.
    """
    kept = {
        species.name: _inflows(model, species)
        for species in model.species
        if species.name in ranges.non_negative and not _can_overshoot(species, ranges)
    }
    ranges = replace(ranges, non_negative=kept)
    while doubtful := [name for name, trees in kept.items() if any(ranges.of(tree)[0] < 0 for tree in trees)]:
        for name in doubtful:
            del kept[name]
    return ranges


def _can_overshoot(species: Species, ranges: Ranges) -> bool:
    """Another species' gradient may drain it, and an order above 1 gives it inertia.

    A steady species has no maximum principle unless its rates fall as it rises.
    """
    slopes = (derivative(rate.tree, species.name) for rate in species.rates)
    if species.steady and any(ranges.of(slope)[1] > 0 for slope in slopes):
        return True
    orders = [term.alpha for term in species.memory if term.alpha is not None]
    highest = [order[1] if isinstance(order, tuple) else ranges.of(order.tree)[1] for order in orders]
    drains = [
        substitute(one.tree, {species.name: ZERO}) for one in species.transport.cross_diffusion.values()
    ]
    return max(highest, default=0) > 1 or any(ranges.of(tree) != (0, 0) for tree in drains)


def _inflows(model: Model, species: Species) -> list[Node]:
    name = species.name
    sides = species.boundary.values()
    rates = [species.reaction, *(side.flux for side in sides if side.flux)]
    data = [side.value for side in sides if side.value]
    data += [table[name] for event in model.events for table in (event.add, event.scale) if name in table]
    return [substitute(rate.tree, {name: ZERO}) for rate in rates] + [formula.tree for formula in data]
