"""The keys of a species that say how it moves, and what its boundaries do."""

from typing import Self

from pydantic import (
    model_validator,
)

from fracrd.case.tables.base import KeyFault, Table, written
from fracrd.case.values import (
    OfSolution,
    OfSpace,
    OfSpaceTime,
)
from fracrd.errors import InputError
from fracrd.model.transport import Boundary, Transport


class BoundaryTable(Table):
    synonyms = {"dirichlet": "value", "neumann": "flux", "robin": "flux"}
    value: OfSpaceTime | None = None
    flux: OfSolution | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.value is None) == (self.flux is None):
            raise InputError("give either value or flux")
        return self

    def condition(self) -> Boundary:
        return Boundary(self.value, self.flux)


class TransportKeys(Table):
    synonyms = dict.fromkeys(["d", "D"], "diffusivity")
    diffusivity: OfSpace = written(1)
    boundary: dict[str, BoundaryTable] = {}

    @model_validator(mode="after")
    def _diffuses_forward(self) -> Self:
        if (self.diffusivity.constant or 0) < 0:
            raise KeyFault("diffusivity", f"must not be negative, but is {self.diffusivity.constant:g}")
        return self

    def transport(self) -> Transport:
        return Transport(self.diffusivity)
