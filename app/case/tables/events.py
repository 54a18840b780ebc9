"""An `[[events]]` table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fracrd.case.tables.base import NonNegative, Table
from fracrd.case.values import LISTED, OfSpace
from fracrd.errors import InputError


class EventTable(Table):
    synonyms = {"times": "time", "t": "time", "dose": "add", "bleach": "scale", "multiply": "scale"}
    time: Annotated[tuple[NonNegative, ...], LISTED, Field(min_length=1)]
    """A time, or a list of them. A state saved at that time is the one after the event."""
    add: dict[str, OfSpace] = {}
    """A dose: a table from species to an expression in x, y and z, which is added to it."""
    scale: dict[str, OfSpace] = {}
    """A bleach: a table from species to a factor for it and for its memory. It comes before `add`."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.add or self.scale):
            raise InputError(
                "an event needs add or scale; to stop and start again at a time, use time.breaks"
            )
        return self
