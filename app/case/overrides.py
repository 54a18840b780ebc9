"""`--set KEY=VALUE`: changes to a case's tables before they are validated."""

import copy
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fracrd.case.text import parse_toml
from fracrd.errors import InputError, suggest
from fracrd.expressions.parser import canonical

# Setting a key withdraws the case's keys that it stands in place of.
_REPLACES = {
    "mesh.shape": ["file"],
    "mesh.file": ["shape", "size", "cells", "periodic"],
    "output.every": ["times"],
    "output.times": ["every"],
    "memory.tolerance": ["modes", "window"],
    "memory.modes": ["tolerance"],
    "memory.window": ["tolerance"],
    "boundary.value": ["flux"],
    "boundary.flux": ["value"],
}


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    parsed = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting[:80]!r}: write KEY=VALUE, such as time.end=50")
        parsed[key.strip()] = parse_value(text)
    return parsed


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare text: the shell has usually eaten the quotes."""
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        if re.fullmatch(r"\s*\[[^\[\]]*\]\s*", text):  # [x,y]
            return [parse_value(item) for item in text.strip()[1:-1].split(",")]
        return text.strip()
    return value if isinstance(value, int | float | str | list | dict) else text.strip()


def apply_overrides(document: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    document = copy.deepcopy(document)
    given: set[tuple[str, ...]] = set()
    for key, value in overrides.items():
        *tables, last = [
            (part[1] or part[2]).strip() for part in re.finditer(r'"([^"]+)"|([^."]+)', key)
        ] or [""]
        table = document
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                if name != "initial":
                    raise InputError(f"{key}: {name} is a value, with no keys of its own")
                table = document["species"][tables[1]]["initial"] = {}
        if tables == ["parameters"]:
            last = _parameter(last, table, [document, overrides.values()])
        kind = "boundary" if tables[2:3] == ["boundary"] else ".".join(tables)
        replaced = _REPLACES.get(f"{kind}.{last}", [])
        if (kind, last, str(value).lower()) == ("memory", "method", "direct"):
            replaced = ["modes", "window"]
        for other in replaced:
            if (*tables, other) not in given:
                table.pop(other, None)
        table[last] = _from_here([*tables, last], copy.deepcopy(value))
        given.add((*tables, last))
    return document


def _parameter(name: str, table: Mapping[str, Any], texts: object) -> str:
    """The case's spelling of a parameter. A new one that nothing uses is a slip."""
    for known in table:
        if canonical(known) == canonical(name):
            return known
    if not re.search(rf"(?<!\w){re.escape(name)}(?!\w|': )", repr(texts)):
        raise InputError(f"parameters.{name}: the case has no such parameter{suggest(name, table)}")
    return name


def _from_here(keys: list[str], value: Any) -> Any:
    """A path typed on the command line is relative to the shell's folder, if it is found there."""
    if isinstance(value, dict):
        return {key: _from_here([*keys, key], item) for key, item in value.items()}
    if keys[-2:] in (["mesh", "file"], ["initial", "run"]) and isinstance(value, str):
        try:
            return str(Path(value).resolve(strict=True))
        except (OSError, ValueError):
            return value
    return value
