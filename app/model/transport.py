"""How a species moves."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fracrd.expressions.formula import Formula

Tensor = tuple[tuple[Formula, ...], ...]  # its rows


@dataclass(frozen=True)
class Transport:
    """The flux of what moves, g:

        J = −d ∇g + g (v + Σ_c χ_c ∇c) − Σ_w e_w ∇g_w

    d is the `diffusivity` and v the `velocity`, which is empty where there is none. `taxis` maps each
    species c to χ_c, and `cross_diffusion` each species w to e_w.
    """

    diffusivity: Formula | Tensor
    velocity: tuple[Formula, ...] = ()
    taxis: Mapping[str, Formula] = field(default_factory=dict)
    cross_diffusion: Mapping[str, Formula] = field(default_factory=dict)

    @property
    def diffusivities(self) -> list[Formula]:
        """The one diffusivity, or the tensor's entries row by row."""
        if isinstance(self.diffusivity, Formula):
            return [self.diffusivity]
        return [entry for row in self.diffusivity for entry in row]

    @property
    def formulas(self) -> list[Formula]:
        return [*self.diffusivities, *self.velocity, *self.taxis.values(), *self.cross_diffusion.values()]

    @property
    def immobile(self) -> bool:
        """Whether the flux is zero. Another species' cross-diffusion may still use this one's g."""
        return all(formula.constant == 0 for formula in self.formulas)

    @property
    def drifts(self) -> bool:
        """Whether a velocity or taxis carries the species."""
        return any(formula.constant != 0 for formula in (*self.velocity, *self.taxis.values()))


@dataclass(frozen=True)
class Boundary:
    """One side's condition: a prescribed `value`, the whole inflow `flux`, or a free `outflow`.

    With none of them the side is closed.
    """

    value: Formula | None = None
    flux: Formula | None = None
    outflow: bool = False
