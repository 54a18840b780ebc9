"""The names that a case defines: its parameters, functions and species."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fracrd.case.faults import describe
from fracrd.case.functions import samples_of
from fracrd.case.tables.base import KeyFault
from fracrd.case.tables.functions import FunctionTable
from fracrd.case.values import Scope, constant
from fracrd.errors import InputError
from fracrd.expressions.formula import RESERVED
from fracrd.expressions.parser import BUILT_IN, CALLED, canonical, parse
from fracrd.expressions.samples import Samples
from fracrd.expressions.tree import symbols

_KINDS = ("parameters", "functions", "species")


def build_scope(document: Mapping[str, Any], folder: Path) -> Scope:
    """Parameters and functions may be defined by one another, in any order."""
    tables = {kind: document.get(kind, {}) for kind in _KINDS}
    _check_names(tables)
    parameters: dict[str, float] = {}
    functions: dict[str, Samples] = {}
    needs = dependencies(document)
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise InputError(f"parameters: {' → '.join(error.args[1][:10])} is a circular definition") from None
    for name in order:
        kind = "functions" if name in tables["functions"] else "parameters"
        used = {other: parameters[other] for other in needs[name] if other in parameters}
        scope, written = Scope(used, (), folder, functions), tables[kind][name]
        try:
            if kind == "functions":
                functions[name] = samples_of(FunctionTable.model_validate(written, context=scope))
            else:
                parameters[name] = constant(written, scope)
        except ValidationError as error:
            fault = describe(error, written)
            raise InputError(f"functions.{name}{'' if fault[0] == ':' else '.'}{fault}") from None
        except InputError as error:
            key = f".{error.key}" if isinstance(error, KeyFault) else ""
            raise InputError(f"{kind}.{name}{key}: {error}") from None
    ordered = {name: parameters[name] for name in tables["parameters"]}
    return Scope(ordered, tuple(tables["species"]), folder, functions)


def dependencies(document: Mapping[str, Any]) -> dict[str, list[str]]:
    """For each parameter and function, those that its definition uses."""
    parameters, functions = document.get("parameters", {}), document.get("functions", {})
    spelling = {canonical(name): name for name in parameters}
    spelling |= {CALLED + canonical(name): name for name in functions}
    texts = {("parameters", name): [value] for name, value in parameters.items()}
    for name, table in functions.items():
        size = table.get("size") if isinstance(table, dict) else None
        texts["functions", name] = size if isinstance(size, list) else [size]
    needs = {}
    for (kind, name), values in texts.items():
        try:
            trees = [parse(value, functions) for value in values if isinstance(value, str)]
        except InputError as error:
            raise InputError(f"{kind}.{name}: {error}") from None
        needs[name] = [spelling[used] for used in sorted(symbols(*trees)) if used in spelling]
    return needs


def _check_names(tables: Mapping[str, Any]) -> None:
    taken: dict[str, str] = {}
    for kind, names in tables.items():
        if not isinstance(names, dict):
            raise InputError(f"{kind}: needs a table")
        for name in names:
            key, plain = f"{kind}.{name[:80]}", canonical(name)
            if not plain.isidentifier() or len(name) > 60 or re.search("[⁰¹²³⁴-⁹·]", name):
                raise InputError(f"{key}: a name is a letter, then up to 59 letters, digits or _")
            if plain in RESERVED:
                raise InputError(f"{key}: {', '.join(RESERVED)} are reserved; choose another name")
            if kind == "functions" and plain in BUILT_IN:
                raise InputError(f"{key}: {plain}(…) is built in; choose another name")
            if taken.setdefault(plain, key) != key:
                raise InputError(f"{key}: the name is already taken by {taken[plain]}")
