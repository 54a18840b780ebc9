"""A whole system of species, and what happens to it."""

from collections.abc import Mapping
from dataclasses import dataclass

from fracrd.expressions.formula import Formula
from fracrd.model.species import Species


@dataclass(frozen=True)
class Event:
    """At `time`, each species in `scale` is multiplied by a factor, and then each in `add` gets a dose."""

    key: str
    time: float
    add: Mapping[str, Formula]
    scale: Mapping[str, Formula]


@dataclass(frozen=True)
class Model:
    """`parameters` are the values that the formulas were read with. `events` are sorted by time."""

    species: tuple[Species, ...]
    parameters: Mapping[str, float]
    events: tuple[Event, ...] = ()

    @property
    def names(self) -> list[str]:
        return [species.name for species in self.species]

    @property
    def caputo(self) -> bool:
        return self.species[0].caputo

    def moves(self, species: Species) -> bool:
        """Whether any flux needs what moves of this species."""
        carried = any(species.name in other.transport.cross_diffusion for other in self.species)
        return carried or not species.transport.immobile

    @property
    def formulas(self) -> list[Formula]:
        return [formula for species in self.species for formula in species.formulas]
