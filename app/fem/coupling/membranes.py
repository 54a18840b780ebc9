"""Each membrane as a surface with no species of its own, whose guests are g on its two sides.

The guests' reactions are ∓ P (g₀/S₀ − g₁/S₁), so what one side loses the other gains.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracrd.errors import InputError, RunError
from fracrd.expressions.formula import Formula
from fracrd.expressions.tree import Node, number, symbol
from fracrd.fem.compartments.layout import Layout
from fracrd.fem.compartments.zones import geometry_of
from fracrd.fem.space.points import Evaluator, Nodes, check_regions
from fracrd.fem.space.space import Space
from fracrd.model.geometry import Place
from fracrd.model.model import Model
from fracrd.model.species import Species, hidden_unknown
from fracrd.parallel import blame


@dataclass(frozen=True)
class Membrane:
    """One species' membrane, or a part of it with one `partition` coefficient on each side."""

    key: str
    species: Species
    permeability: Formula
    partition: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """Of the guest for each side."""
        return [f"side {side} of {self.key}" for side in (0, 1)]

    def guests(self) -> list[Species]:
        potentials = (
            Node("*", (number(1 / partition), symbol(name)))
            for name, partition in zip(self.names, self.partition, strict=True)
        )
        flux = Node("*", (self.permeability.tree, Node("-", tuple(potentials))))
        return [
            replace(hidden_unknown(name, self.species.caputo), reaction=Formula(self.permeability.text, gain))
            for name, gain in zip(self.names, (Node("neg", (flux,)), flux), strict=True)
        ]


def membranes_by_place(model: Model, layout: Layout) -> dict[Place, list[Membrane]]:
    found = defaultdict(list)
    for species in model.species:
        for place, membrane in _membranes(species, layout):
            found[place].append(membrane)
    return found


def _membranes(species: Species, layout: Layout) -> Iterator[tuple[Place, Membrane]]:
    for name, permeability in species.interfaces.items():
        key = f"species.{species.name}.interface.{name}.permeability"
        with blame(key):
            check_regions(layout.whole, permeability.tree)
        crossing = layout.crossings[species.name]
        sides = geometry_of(layout.whole.domain).sides
        parts = defaultdict(set)
        for zone in sorted(crossing.membranes[name]):
            parts[tuple(crossing.partition[list(sides[zone])].tolist())].add(zone)
        for partition, zones in parts.items():
            yield Place("facets", frozenset(zones)), Membrane(key, species, permeability, partition)


class PermeabilityCheck:
    """Refuses a permeability that is negative or not finite: as bad input if t is 0. Collective."""

    def __init__(self, membrane: Membrane, space: Space, names: Sequence[str]) -> None:
        self._key = membrane.key
        self._space = space
        self._values = Evaluator([membrane.permeability.tree], names, Nodes(space))
        self._follows_species = not membrane.permeability.names.isdisjoint(names)

    def __call__(self, fields: np.ndarray, t: float) -> None:
        values = self._values(fields, max(t, 1e-300))[0]
        if t and self._follows_species:  # the species' own error may take it below zero
            return
        complaint = f"{self._key}: must be finite and not negative, but is not"
        try:
            self._space.require(np.isfinite(values) & (values >= 0), self._space.points, complaint)
        except InputError as error:
            raise (RunError(f"{error}, at t = {t:g}") if t else error) from None
