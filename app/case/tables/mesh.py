"""The `[mesh]` table."""

from typing import Annotated, Self

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fracrd.case.tables.base import KeyFault, Table, written
from fracrd.case.values import (
    LISTED,
    Location,
    Real,
    Whole,
    choice,
)
from fracrd.errors import InputError
from fracrd.expressions.program import AXES

AXIS_COUNTS = {"interval": 1, "rectangle": 2, "box": 3}  # the other shapes are round


class MeshTable(Table):
    synonyms = {"length": "size", "radius": "size", "order": "degree", "path": "file"}
    shape: Annotated[str, choice(*AXIS_COUNTS, "disk", "sphere")] | None = None
    file: Location | None = None
    size: Annotated[tuple[Annotated[Real, Field(ge=1e-30, le=1e30)], ...], LISTED] = written([1])
    cells: Annotated[tuple[Annotated[Whole, Field(ge=1, le=10**9)], ...], LISTED] = written([32])
    degree: Annotated[Whole, Field(ge=1, le=4)] = 2
    periodic: Annotated[tuple[Annotated[str, choice(*AXES)], ...], LISTED] = written([])

    @field_validator("size", "cells")
    @classmethod
    def _one_per_axis(cls, values: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        shape = info.data.get("shape")
        axes = AXIS_COUNTS.get(shape or "", 1)
        if shape and len(values) not in (1, axes):
            raise InputError(f"the {shape} takes one number{f' or {axes}' * (axes > 1)}, not {len(values)}")
        return values * axes if len(values) == 1 else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.shape is None) == (self.file is None):
            raise InputError("give either shape or file")
        if self.file:
            self.refuse("size cells", "a mesh file sets its own size and cells")
        for axis in self.periodic:
            if axis not in AXES[: AXIS_COUNTS.get(self.shape or "", 0)]:
                raise KeyFault("periodic", f"the {self.shape or 'mesh file'} has no {axis} axis to wrap")
        return self
