"""The `[fit]` table: which parameters are free, and the measurements that decide them."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictStr, ValidationInfo, field_validator, model_validator

from fracrd.case.overrides import is_path
from fracrd.case.tables.base import KeyFault, Table
from fracrd.case.values import LISTED, Column, Location, choice, read_number, read_path, scope_of
from fracrd.errors import InputError, suggest
from fracrd.expressions.parser import canonical


def _bounds(value: Any, info: ValidationInfo) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError("needs its bounds, as [low, high]")
    low, high = (end if end in (-math.inf, math.inf) else read_number(end, info) for end in value)
    if not low < high:
        raise InputError(f"the lower bound {low:g} must be below the upper bound {high:g}")
    return [low, high]


def _column_or_number(value: Any, info: ValidationInfo) -> str | float:
    return value if isinstance(value, str) else read_number(value, info)


ColumnOrNumber = Annotated[str | float, BeforeValidator(_column_or_number)]


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class MeasurementsTable(Table):
    synonyms = {"t": "time", "sigma": "error", "weight": "error", "path": "file", "overrides": "set"}
    file: Location | None = None
    """A table of measurements, as text or .xlsx."""
    table: dict[str, Any] | None = None
    """In place of a file: the columns themselves, as a list of numbers for each name."""
    time: ColumnOrNumber
    """The column of times, or one number for a profile that was measured at one time."""
    value: Column
    """The column of measured values."""
    error: ColumnOrNumber | None = None
    """The column of each value's standard error, or one number for all. Residuals are divided by it."""
    x: ColumnOrNumber | None = None
    """The column of x coordinates, or one number. With it, `model` may use the species at that place."""
    y: ColumnOrNumber | None = None
    """The column of y coordinates, or one number."""
    z: ColumnOrNumber | None = None
    """The column of z coordinates, or one number."""
    model: StrictStr | None = None
    """What `value` measures: an expression in the parameters and the run's columns, such as `"A*u@0 + b"`.

    By default it is the species or column that is named like `value`, or else the only one that can be meant.
    """
    scale: Annotated[str, choice("linear", "log")] = "linear"
    """`log` fits the logarithms, so that a faint tail counts as much as the peak."""
    set: dict[str, Any] = {}
    """Overrides for this experiment alone, such as `{ "parameters.v" = 2 }`."""

    @field_validator("set")
    @classmethod
    def _as_overrides(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """TOML nests a dotted key that has no quotes. A path starts from the case's folder."""
        return {key: str(read_path(value, info)) if is_path(key) else value for key, value in _dotted(table)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise InputError("give either file or table")
        if self.x is None:
            self.refuse("y z", "needs x too")
        if isinstance(self.error, float) and self.error <= 0:
            raise KeyFault("error", f"must be above 0, not {self.error:g}")
        if isinstance(self.time, float) and self.time < 0:
            raise KeyFault("time", f"must be at least 0, not {self.time:g}")
        return self


class FitTable(Table):
    synonyms = {"parameters": "free", "bounds": "free", "vary": "free"}
    free: Annotated[dict[str, Annotated[tuple[float, float], BeforeValidator(_bounds)]], Field(min_length=1)]
    """The parameters to fit, each with its bounds `[low, high]`. `[parameters]` gives the start."""
    data: Annotated[tuple[MeasurementsTable, ...], LISTED, Field(min_length=1)]
    """The measurements: one `[[fit.data]]` table for each curve or profile."""

    @field_validator("free")
    @classmethod
    def _are_parameters(cls, free: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        known = {canonical(name): name for name in scope_of(info).parameters}
        for name in free:
            if canonical(name) not in known:
                hint = suggest(name, known.values()) or "; give it a starting value in [parameters]"
                raise KeyFault(name, f"is not a parameter{hint}")
        return {known[canonical(name)]: bounds for name, bounds in free.items()}
