"""The keys of a species that jumps far."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fracrd.case.tables.base import KeyFault
from fracrd.case.tables.compartments import CompartmentKeys
from fracrd.case.tables.mesh import MeshTable
from fracrd.case.tables.time import MemoryTable, TimeTable
from fracrd.case.values import Real
from fracrd.model.long_jumps import LongJumps

_AT_EQUAL_STEPS = 1e-6  # below the error of second-order steps, unless they are many thousands
_SHARE = 0.5  # of a tolerance


def jump_tolerance(time: TimeTable, memory: MemoryTable, mesh: MeshTable) -> float:
    """The relative error of the fractional Laplacian. It costs two more solves for each digit."""
    asked = [time.tolerance, mesh.tolerance, "tolerance" in memory.model_fields_set and memory.tolerance]
    shares = [_SHARE * tolerance for tolerance in asked if tolerance]
    return min(shares if time.tolerance else [*shares, _AT_EQUAL_STEPS])


class JumpKeys(CompartmentKeys):
    synonyms = {
        **dict.fromkeys(["beta", "β", "s", "levy", "spatial_order", "fractional_laplacian"], "space_order"),
        **CompartmentKeys.synonyms,
    }
    space_order: Annotated[Real, Field(gt=0, le=2)] = 2
    """The order β of the diffusion in space, above 0 and at most 2. Below 2 the species makes long jumps."""
    space_tempering: Annotated[Real, Field(ge=0, le=1e100)] = 0
    """κ, in 1/length. Jumps much longer than 1/κ are rare."""

    @model_validator(mode="after")
    def _jumps_have_room(self) -> Self:
        if self.volume:
            self.refuse("space_order space_tempering", "a well-mixed pool has no transport")
        if self.space_tempering and "space_order" not in self.model_fields_set:
            raise KeyFault("space_tempering", "shortens long jumps, so it needs a space_order")
        if self.dispersivity and self.space_order < 2:
            raise KeyFault("dispersivity", "long jumps take one diffusivity for all places and directions")
        return self

    def long_jumps(self, tolerance: float) -> LongJumps | None:
        """At the order 2 the operator is the Laplacian, whatever the tempering."""
        return LongJumps(self.space_order, self.space_tempering, tolerance) if self.space_order < 2 else None
