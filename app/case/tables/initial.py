"""The kinds of initial data."""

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


class EarlierRun(Table):
    run: Location


def _initial(value: Any, info: ValidationInfo) -> Formula | EarlierRun:
    if isinstance(value, dict):
        return EarlierRun.model_validate(value, context=info.context)
    return read_formula(value, info, "noise")


Initial = Annotated[Formula | EarlierRun, PlainValidator(_initial), AS_TEXT]
