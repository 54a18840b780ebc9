"""Finding a case, and turning its tables into a validated `Case`."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from fracrd.case.overrides import apply_overrides
from fracrd.case.schema import FORMAT, Case
from fracrd.case.text import read_toml
from fracrd.case.values import Scope, check_names, resolve_parameters
from fracrd.errors import InputError, suggest

SHIPPED = Path(__file__).parent / "shipped"
_CAUSES = {
    "missing": "is required",
    "dict_type": "needs a table",
    "tuple_type": "needs a list",
    "bool_type": "needs true or false",
    "too_short": "needs at least {min_length} entry",
    "too_long": "takes at most {max_length} entries",
    "greater_than": "must be above {gt:g}, not {input}",
    "greater_than_equal": "must be at least {ge:g}, not {input}",
    "less_than": "must be below {lt:g}, not {input}",
    "less_than_equal": "must be at most {le:g}, not {input}",
}


@dataclass(frozen=True)
class Source:
    """A case as it was written: its tables, its name, and the folder that its paths start from."""

    document: dict[str, Any]
    name: str
    folder: Path

    def overridden(self, overrides: Mapping[str, Any] | None) -> "Source":
        return replace(self, document=apply_overrides(self.document, _plain(overrides or {})))

    def validated(self) -> Case:
        document = self.document
        version = document.get("format", FORMAT)
        if version != FORMAT:
            raise InputError(f"format: this fracrd reads case format {FORMAT}, not {repr(version)[:20]}")
        parameters, species = document.get("parameters", {}), document.get("species", {})
        for key, table in (("parameters", parameters), ("species", species)):
            if not isinstance(table, dict):
                raise InputError(f"{key}: needs a table")
        check_names(parameters, species)
        scope = Scope(resolve_parameters(parameters), tuple(species), self.folder)
        try:
            return Case.model_validate(document | {"parameters": scope.parameters}, context=scope)
        except ValidationError as error:
            raise InputError(_describe(error)) from None


CaseLike = str | os.PathLike[str] | Mapping[str, Any] | Source


def open_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> Source:
    """Read a path, a shipped name or a dict shaped like the file."""
    if isinstance(case, Mapping):
        case = Source(_plain(case), "case", Path.cwd())
    elif not isinstance(case, Source):
        path = _locate(os.fspath(case))
        case = Source(_plain(read_toml(path)), path.stem, path.absolute().parent)
    return case.overridden(overrides)


def shipped_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def shipped_text(name: str) -> str:
    """A shipped case as a file to start from, which finds its mesh wherever it is saved."""
    text = shipped_cases()[name].read_text(encoding="utf-8")
    return re.sub(
        '(?m)^file = "(.*?)"', lambda line: tomli_w.dumps({"file": str(SHIPPED / line[1])}).strip(), text
    )


def _locate(name: str) -> Path:
    shipped = shipped_cases()
    if name in shipped and not Path(name).is_file():
        return shipped[name]
    if os.path.isdir(name):  # noqa: PTH112  (Path's own raises on a name that is too long)
        raise InputError(f"{name}: is a folder, not a case file")
    if not os.path.lexists(name):
        hint = suggest(name, [*shipped, *map(str, Path().glob("*.toml"))]) or "; `fracrd cases` lists them"
        raise InputError(f"{name}: no such file or shipped case{hint}")
    return Path(name)


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy in the types that TOML has. A key set to None counts as left out."""
    if depth > 20:
        raise InputError("the case's lists or tables are nested too deeply")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [_plain(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value


def _describe(error: ValidationError) -> str:
    fault = error.errors()[0]
    context = fault.get("ctx", {})
    keys = [part for part in fault["loc"] if isinstance(part, str)]
    if "error" in context:
        keys += [context["error"].key] if hasattr(context["error"], "key") else []
        cause = str(context["error"])
    elif fault["type"] in _CAUSES:
        cause = _CAUSES[fault["type"]].format(**context, input=str(fault["input"])[:40])
    else:
        cause = fault["msg"]
    return f"{'.'.join(key[:80] for key in keys)}: {cause}"
