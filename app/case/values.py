"""The kinds of value that a key can take. Each reads its names from the validation's `Scope`."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from fracrd.errors import InputError, suggest
from fracrd.expressions.formula import RESERVED, Formula
from fracrd.expressions.parser import MINUS_SIGNS, canonical, parse
from fracrd.expressions.program import AXES
from fracrd.expressions.tree import symbols


@dataclass(frozen=True)
class Scope:
    parameters: Mapping[str, float]
    species: tuple[str, ...]
    folder: Path  # what the case's paths are relative to


def check_names(parameters: Mapping[str, Any], species: Mapping[str, Any]) -> None:
    taken: dict[str, str] = {}
    for table, names in (("parameters", parameters), ("species", species)):
        for name in names:
            key, plain = f"{table}.{name[:80]}", canonical(name)
            if not plain.isidentifier() or len(name) > 60 or re.search("[⁰¹²³⁴-⁹·]", name):
                raise InputError(f"{key}: a name is a letter, then up to 59 letters, digits or _")
            if plain in RESERVED:
                raise InputError(f"{key}: {', '.join(RESERVED)} are reserved; choose another name")
            if taken.setdefault(plain, key) != key:
                raise InputError(f"{key}: the name is already taken by {taken[plain]}")


def resolve_parameters(table: Mapping[str, Any]) -> dict[str, float]:
    """Parameters may be defined by one another, in any order."""
    spelling = {canonical(name): name for name in table}
    values: dict[str, float] = {}
    needs = {}
    try:
        for name, value in table.items():
            needs[name] = [spelling[used] for used in symbols(parse(_text(value))) if used in spelling]
        for name in TopologicalSorter(needs).static_order():
            values[name] = _constant(table[name], {used: values[used] for used in needs[name]})
    except CycleError as error:
        raise InputError(f"parameters: {' → '.join(error.args[1][:10])} is a circular definition") from None
    except InputError as error:
        raise InputError(f"parameters.{name}: {error}") from None
    return {name: values[name] for name in table}


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"needs a number or an expression in quotes, not {repr(value)[:40]}")
    if not abs(value) <= 1.7e308:
        raise InputError("needs a finite number")
    return repr(value)


def _constant(value: Any, parameters: Mapping[str, float]) -> float:
    text = _text(value)
    return Formula.read(text, parameters).tree.value if isinstance(value, str) else float(value)


def scope_of(info: ValidationInfo) -> Scope:
    assert isinstance(info.context, Scope)
    return info.context


def read_number(value: Any, info: ValidationInfo) -> float:
    return _constant(value, scope_of(info).parameters)


def _whole(value: Any, info: ValidationInfo) -> int:
    if type(value) is int:
        return value
    real = read_number(value, info)
    if not math.isclose(real, round(real), rel_tol=1e-12):
        raise InputError(f"needs a whole number, not {real:g}")
    return round(real)


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError("needs a path in quotes")
    return scope_of(info).folder / (Path.home() / value[2:] if value.startswith("~/") else value)


def _column(value: Any) -> str | int:
    if not isinstance(value, str) and (type(value) is not int or value < 1):
        raise InputError("needs a column's name in quotes, or its number from 1")
    return value


def read_formula(value: Any, info: ValidationInfo, *extra: str) -> Formula:
    """An expression in x, y and z, and in those of "t", "species" and "noise" that are named."""
    scope = scope_of(info)
    variables = [*(scope.species if "species" in extra else ()), *AXES, *(["t"] if "t" in extra else [])]
    return Formula.read(_text(value), scope.parameters, variables, noisy="noise" in extra)


def choice(*choices: str) -> BeforeValidator:
    """One of some words, in any case and with any kind of dash."""

    def read(value: Any) -> str:
        word = re.sub(f"[{MINUS_SIGNS}_ ]", "-", str(value).strip().lower())
        if word not in choices:
            hint = suggest(word, choices) or f"; choose from {', '.join(choices)}"
            raise InputError(f"{repr(value)[:40]} is not a choice{hint}")
        return word

    return BeforeValidator(read)


def _formula(*extra: str) -> Callable[[Any, ValidationInfo], Formula]:
    return lambda value, info: read_formula(value, info, *extra)


AS_TEXT = PlainSerializer(lambda value: getattr(value, "text", str(value)))
LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])

Real = Annotated[float, BeforeValidator(read_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Location = Annotated[Path, BeforeValidator(_path)]
Column = Annotated[str | int, BeforeValidator(_column)]
OfSpace = Annotated[Formula, PlainValidator(_formula()), AS_TEXT]
OfSpaceTime = Annotated[Formula, PlainValidator(_formula("t")), AS_TEXT]
OfSolution = Annotated[Formula, PlainValidator(_formula("t", "species")), AS_TEXT]
