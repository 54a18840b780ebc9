"""A `[species.NAME]` table."""

from typing import Annotated

from pydantic import (
    Field,
)

from fracrd.case.tables.base import NonNegative, written
from fracrd.case.tables.initial import Initial
from fracrd.case.tables.transport import TransportKeys
from fracrd.case.values import (
    OfSolution,
    Real,
)
from fracrd.expressions.formula import Formula
from fracrd.model.species import MemoryTerm, Species


class SpeciesTable(TransportKeys):
    synonyms = {
        **dict.fromkeys(["α", "order"], "alpha"),
        **dict.fromkeys(["σ", "sigma"], "tempering"),
        **dict.fromkeys(["κ", "kappa"], "stabilization"),
        **TransportKeys.synonyms,
    }
    initial: Initial
    reaction: OfSolution = written(0)
    alpha: Annotated[Real, Field(gt=0, le=1)] = 1
    tempering: NonNegative = 0
    stabilization: NonNegative | None = None

    def equation(self, name: str, caputo: bool) -> Species:
        zero, one, alpha = (Formula.read(repr(value), {}) for value in (0, 1, self.alpha))
        memory = (MemoryTerm(f"species.{name}", alpha, None, one, self.tempering, 0),)
        sides = {side: table.condition() for side, table in self.boundary.items()}
        return Species(name, caputo, memory, self.transport(), self.reaction, sides, zero, zero, None)
