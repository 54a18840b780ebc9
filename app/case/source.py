"""Finding a case, and turning its tables into a validated `Case`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
from pydantic import ValidationError

from fracrd.case.faults import describe
from fracrd.case.names import as_tables, build_scope, in_order_of_use
from fracrd.case.overrides import apply_overrides
from fracrd.case.schema import FORMAT, Case
from fracrd.case.text import read_toml
from fracrd.errors import InputError, suggest
from fracrd.parallel import on_root, together

if TYPE_CHECKING:
    from mpi4py import MPI

SHIPPED = Path(__file__).parent / "shipped"


@dataclass(frozen=True)
class Source:
    """A case as it was written: its tables, its name, and the folder that its paths start from."""

    document: dict[str, Any]
    name: str
    folder: Path

    def overridden(self, overrides: Mapping[str, Any] | None) -> "Source":
        if not isinstance(overrides or {}, Mapping):
            raise InputError('overrides: needs a dict from keys to values, such as {"time.end": 50}')
        return replace(
            self, document=in_todays_format(apply_overrides(self.document, _plain(overrides or {})))
        )

    @property
    def portable(self) -> bool:
        """Whether another process can be sent the case, which a Python function in it prevents."""
        return not _holds_callable(self.document)

    def validated(self) -> Case:
        document = in_todays_format(self.document)
        version = document.get("format", FORMAT)
        if version != FORMAT:
            raise InputError(
                f"format: this fracrd reads case formats 1 and {FORMAT}, not {repr(version)[:20]}"
            )
        scope = build_scope(document, self.folder)
        named = {
            "parameters": scope.parameters,
            "functions": as_tables(document.get("functions", {}), scope),
            "definitions": in_order_of_use(document.get("definitions", {}), scope),
        }
        try:
            return Case.model_validate(document | named, context=scope)
        except ValidationError as error:
            raise InputError(describe(error, document)) from None


CaseLike = str | os.PathLike[str] | Mapping[str, Any] | Source


def open_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> Source:
    """Read a path, a shipped name or a dict shaped like the file."""
    if isinstance(case, Mapping):
        case = Source(_plain(case), "case", Path.cwd())
    elif not isinstance(case, Source):
        if not isinstance(case, str | bytes | os.PathLike):
            raise InputError(f"a case is a path, a shipped name or a dict, not {type(case).__name__}")
        path = _locate(os.fspath(case))
        case = Source(_plain(read_toml(path)), _printable(path.stem), path.absolute().parent)
    return case.overridden(overrides)


def in_todays_format(document: dict[str, Any]) -> dict[str, Any]:
    """In format 1, a shape with no `cells` had 32."""
    if document.get("format") != 1:
        return document
    mesh = document.get("mesh")
    if isinstance(mesh, dict) and "shape" in mesh:
        document = document | {"mesh": mesh | {"cells": mesh.get("cells", 32)}}
    return document | {"format": FORMAT}


def open_on_ranks(case: CaseLike, overrides: Mapping[str, Any] | None, comm: "MPI.Comm") -> Source:
    """The first rank's case on every rank. One that holds a Python function is each rank's own."""

    def sendable() -> Source | None:
        source = open_case(case, overrides)
        return source if source.portable else None

    source = on_root(comm, sendable)
    with together(comm):
        return source or open_case(case, overrides)


def _holds_callable(value: Any) -> bool:
    return any(map(_holds_callable, value.values())) if isinstance(value, dict) else callable(value)


def shipped_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def shipped_text(name: str) -> str:
    """A shipped case as a file to start from, which finds its mesh wherever it is saved."""
    text = shipped_cases()[name].read_text(encoding="utf-8")
    return re.sub(
        '(?m)^file = "(.*?)"', lambda line: tomli_w.dumps({"file": str(SHIPPED / line[1])}).strip(), text
    )


def _printable(name: str) -> str:
    """A file's name may hold bytes that are no UTF-8, which libraries refuse. They are read as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), name)


def _locate(name: str) -> Path:
    shipped = shipped_cases()
    if name in shipped and not Path(name).is_file():
        return shipped[name]
    if os.path.isdir(name):  # noqa: PTH112  (Path's own raises on a name that is too long)
        inner = Path(name, "case.toml")
        hint = f"; its case is {inner}, and `fracrd resume` continues a run" * os.path.lexists(inner)
        raise InputError(f"{name}: is a folder, not a case file{hint}")
    if not os.path.lexists(name):
        if "\n" in name and "=" in name:
            raise InputError("a case is a path, a shipped name or a dict; tomllib.loads turns text into one")
        hint = suggest(name, [*shipped, *map(str, Path().glob("*.toml"))]) or "; `fracrd cases` lists them"
        hint = f"; did you mean '{name}.toml'?" if os.path.lexists(f"{name}.toml") else hint
        raise InputError(f"{name}: no such file or shipped case{hint}")
    return Path(name)


def _plain(value: Any, keys: tuple[str, ...] = ()) -> Any:
    """A copy in the types that TOML has. A key set to None counts as left out."""
    if len(keys) > 20:
        raise InputError("the case's lists or tables are nested too deeply")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, (*keys, str(key))) for key, item in value.items() if item is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        key = ".".join(keys)
        if not re.fullmatch(r"species\.[^.]+\.initial|functions\.[^.]+(\.values)?", key):
            raise InputError(
                f'{key}: needs a number or an expression in quotes, such as "u*(1 - u)"; '
                "a Python function can be a species' initial, or one of the functions"
            )
        return value
    if isinstance(value, date | time) and re.match(r"fit\..*\.(origin$|table\.)", ".".join(keys)):
        return str(value)  # which JSON can store too; under another key it would read as a subtraction
    if value is None and re.match(r"fit\..*\.table\.", ".".join(keys)):
        return np.nan  # a gap in a column
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "Mm":  # tolist() gives nanoseconds
        value = value.astype(str if value.dtype.kind == "M" else "timedelta64[us]")
    if hasattr(value, "tolist"):
        only_floats = str(getattr(value, "dtype", "")) == "float64" and not np.ma.isMaskedArray(value)
        return value.tolist() if only_floats else _plain(value.tolist(), keys)
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*keys, str(k))) for k, item in enumerate(value)]
    return value
