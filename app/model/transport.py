"""How a species moves."""

from dataclasses import dataclass

from fracrd.expressions.formula import Formula


@dataclass(frozen=True)
class Transport:
    """The flux J = −d ∇g of what moves, g."""

    diffusivity: Formula

    @property
    def formulas(self) -> list[Formula]:
        return [self.diffusivity]

    @property
    def immobile(self) -> bool:
        return self.diffusivity.constant == 0


@dataclass(frozen=True)
class Boundary:
    """One side's condition: a prescribed `value`, or the inflow `flux`."""

    value: Formula | None = None
    flux: Formula | None = None
