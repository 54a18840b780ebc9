"""The columns of `output.integrals` and `output.means`."""

import numpy as np

from fracrd.case.schema import Case
from fracrd.errors import InputError
from fracrd.expressions.parser import species_of
from fracrd.expressions.tree import Node, number
from fracrd.fem.compartments.layout import Layout
from fracrd.fem.cut_cells.jumps import is_fixed
from fracrd.output.amounts import Amounts
from fracrd.output.rows import Rows, with_ghosts

_CANCELLED = 1e-4  # of ∫ |over|; across a curved jump, an integral is known no better than this


class IntegralColumns:
    """A mean is ∫ of × over / ∫ over. It is nan while a weight that moves integrates to 0."""

    def __init__(self, case: Case, layout: Layout) -> None:
        integrals = case.output.integrals
        means = case.output.means
        self.names = [*integrals, *means]
        if not self.names:
            return
        amounts = self._amounts = Amounts(case.equations(), layout)
        self._plain = [
            amounts.add((f"output.integrals.{name}", one.tree))[0] for name, one in integrals.items()
        ]
        self._means = []
        for name, mean in means.items():
            product = _weighted(mean.of.tree, mean.over.tree)
            key = f"output.means.{name}"
            self._means.append(
                amounts.add((f"{key}.over", mean.over.tree), (f"{key}.of", product), ratio=True)
            )
        amounts.prepare()
        if means:
            ones = [np.ones(layout.home(name).space.owned) for name in case.species]
            with np.errstate(all="ignore"):
                found = amounts(with_ghosts(layout, list(case.species), ones), 0.0)
            for (name, mean), (weight, _) in zip(means.items(), self._means, strict=True):
                size, magnitude = found[weight]
                moves = set(map(species_of, mean.over.names)) & {"t", *case.species}
                if not (_defined(size, magnitude) or moves):
                    raise InputError(f"output.means.{name}.over: {mean.over.text[:60]!r} {_fault(magnitude)}")

    def __call__(self, local: Rows, t: float) -> list[float]:
        """Collective. `local` has a row for each species, ghosts included."""
        if not self.names:
            return []
        found = self._amounts(local, t)
        means = (
            found[of][0] / found[over][0] if _defined(*found[over]) else np.nan for over, of in self._means
        )
        return [*(float(found[name][0]) for name in self._plain), *map(float, means)]


def _weighted(tree: Node, weight: Node) -> Node:
    """Their product. Where the weight is 0 the tree may be undefined, as log(u) is where u = 0."""
    product = Node("*", (tree, weight))
    if weight.op == "number":
        return product
    # A bare condition would be followed as a jump, along each ripple in a species' faint tail.
    present = weight if is_fixed(weight) else Node("!=", (weight, number(0)))
    return Node("where", (present, product, number(0)))


def _defined(size: float, magnitude: float) -> bool:
    return abs(size) > _CANCELLED * magnitude


def _fault(magnitude: float) -> str:
    if magnitude == 0:
        return "covers none of the mesh on which its species live"
    if np.isfinite(magnitude):
        return "integrates to 0, so it gives no mean; put the product into output.integrals"
    return "is not finite on the mesh"
