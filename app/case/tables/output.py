"""The `[output]` table."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import (
    Field,
    StrictBool,
    model_validator,
)

from fracrd.case.tables.base import KeyFault, NonNegative, Positive, Table
from fracrd.case.values import (
    LISTED,
    OfSolution,
    Real,
)


class OutputTable(Table):
    every: Positive | None = None
    times: Annotated[tuple[NonNegative, ...], LISTED] | None = None
    integrals: dict[str, OfSolution] = {}
    probes: tuple[Annotated[tuple[Real, ...], LISTED, Field(min_length=1, max_length=3)], ...] = ()
    checkpoint_seconds: NonNegative = 300
    pictures: StrictBool = True

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if self.every is not None:
            self.refuse("times", "give either every or times")
        return self

    def check_columns(self, species: Iterable[str]) -> None:
        taken = {"t", *(f"{name}_{kind}" for name in species for kind in ("min", "mean", "max"))}
        for name in self.integrals:
            if name in taken:
                raise KeyFault(f"output.integrals.{name}", "summary.csv already has a column of this name")
            if not (name[:1].isalpha() or name[:1] == "_") or not name.isprintable():
                raise KeyFault(
                    f"output.integrals.{name}", "a column's name is one line that starts with a letter"
                )
