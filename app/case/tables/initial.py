"""The kinds of initial data."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import (
    PlainValidator,
    ValidationInfo,
)

from fracrd.case.tables.base import Table
from fracrd.case.values import (
    AS_TEXT,
    Location,
    read_formula,
)
from fracrd.expressions.formula import Formula

Function = Callable[[Any], Any]  # of the (3, n) coordinates, in a case given from Python


class EarlierRun(Table):
    run: Location
    """The folder of an earlier run. Its last state is interpolated onto this mesh, without its memory."""


def _initial(value: Any, info: ValidationInfo) -> Formula | EarlierRun | Function:
    if callable(value):
        return value
    if isinstance(value, dict):
        return EarlierRun.model_validate(value, context=info.context)
    return read_formula(value, info, "noise")


Initial = Annotated[Formula | EarlierRun | Function, PlainValidator(_initial), AS_TEXT]
