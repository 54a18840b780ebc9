"""`--set KEY=VALUE`: changes to a case's tables before they are validated."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fracrd.case.text import parse_toml
from fracrd.data.images import is_image
from fracrd.errors import InputError, suggest
from fracrd.expressions.parser import canonical

# Setting a key withdraws the case's keys that it stands in place of. One with a dot is in another table.
_REPLACES = {
    r"mesh\.shape": "file boundary_file labels",
    r"mesh\.file": "shape size cells periodic origin layers labels",
    r"time\.step": "tolerance max_step",
    r"time\.tolerance": "step start scheme memory.modes memory.window memory.method",
    r"output\.every": "times",
    r"output\.times": "every",
    r"memory\.tolerance": "modes window",
    r"memory\.(modes|window)": "tolerance",
    r"species\.[^.]+\.domain": "volume",
    r"species\.[^.]+\.volume": "domain",
    r"species\.[^.]+\.memory": "alpha tempering",
    r"species\.[^.]+\.(alpha|tempering)": "memory",
    r"species\.[^.]+\.memory\.\d+\.alpha": "rate",
    r"species\.[^.]+\.memory\.\d+\.rate": "alpha tempering cutoff",
    r"species\.[^.]+\.memory\.\d+\.tempering": "cutoff",
    r"species\.[^.]+\.memory\.\d+\.cutoff": "tempering",
    r"species\.[^.]+\.boundary\..+\.value": "flux outflow",
    r"species\.[^.]+\.boundary\..+\.flux": "value outflow",
    r"species\.[^.]+\.boundary\..+\.outflow": "value flux",
    r"reactions\.\d+\.rate": "forward backward",
    r"reactions\.\d+\.forward": "rate",
    r"functions\.[^.]+\.file": "points values",
    r"functions\.[^.]+\.(points|values)": "file columns size frame channel",
    r"fit\.data\.\d+\.file": "table",
    r"fit\.data\.\d+\.table": "file",
}
_PATHS = r"mesh\.(boundary_)?file|species\.[^.]+\.initial\.run|functions\.[^.]+\.file|fit\.data(\.\d+)?\.file"
_MAY_BECOME_TABLES = r"species\.[^.]+\.initial|output\.times"

_EXAMPLES = {"events": "[{ time = 1, add = { u = 1 } }]", "reactions": '[{ equation = "u ->", forward = 1 }]'}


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
    """A changed copy. A key is dotted, and names a list's entry by its place from 0."""
    document = _copied(document)
    given: set[tuple[str, ...]] = set()
    for key, value in overrides.items():
        path = [(part[1] or part[2]).strip() for part in re.finditer(r'"([^"]+)"|([^."]+)', key)] or [""]
        if path[:-1] == ["parameters"] and isinstance(known := document.get("parameters", {}), dict):
            path[-1] = _parameter(path[-1], known, [document, overrides.values()])
        if len(path) == 1 and (meant := _full_key(key, value, document)):
            raise InputError(f"{key}: an override needs the whole key, as in {meant}")
        holder: Any = document
        for depth, name in enumerate(path, 1):
            place: Any = _entry(holder, name, path[: depth - 1], key) if isinstance(holder, list) else name
            given.add(tuple(path[:depth]))
            if isinstance(holder, dict):
                _withdraw(document, holder, path[:depth], value, given)
            if depth == len(path):
                holder[place] = _from_here(path, _copied(value))
                break
            if depth == 1 and name in _EXAMPLES and path[1].isdecimal() and name not in holder:
                raise InputError(
                    f"{key}: the case has no {name}; give a list, as in {name}={_EXAMPLES[name]}"
                )
            inner = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
            indexed = isinstance(inner, list) and path[depth].isdecimal()
            if not (indexed or isinstance(inner, dict)):
                if re.fullmatch(_MAY_BECOME_TABLES, ".".join(path[:depth])):
                    inner = holder[place] = {}
                elif not isinstance(inner, list):
                    raise InputError(f"{key}: {name} is a value, with no keys of its own")
            holder = inner
    return document


def _full_key(name: str, value: Any, document: dict[str, Any]) -> str | None:
    """The case's key that ends in this name, if the name is given a value that no top-level key takes."""
    if name in document or name == "format" or isinstance(value, dict | list):
        return None
    species = document.get("species")
    tables = {"parameters": document.get("parameters")} | document
    tables |= {f"species.{one}": table for one, table in species.items()} if isinstance(species, dict) else {}
    keys = (f"{key}.{name}" for key, table in tables.items() if isinstance(table, dict) and name in table)
    return next((key for key in keys if key != f"species.{name}"), None)


def _entry(entries: list[Any], name: str, path: list[str], key: str) -> int:
    if not name.isdecimal() or len(name) > 9 or int(name) >= len(entries):
        cause = f"is a list of {len(entries)}; name an entry by its place from 0, as in {path[-1]}.0"
        raise InputError(f"{key}: {'.'.join(path)} {cause}")
    return int(name)


def _withdraw(
    document: dict[str, Any], table: dict[str, Any], path: list[str], value: Any, given: set[tuple[str, ...]]
) -> None:
    """Remove what the key at `path` stands in place of, unless the same overrides gave it."""
    key = ".".join(path)
    others = next((keys for pattern, keys in _REPLACES.items() if re.fullmatch(pattern, key)), "")
    if (key, str(value)[:7].lower()) == ("memory.method", "direct"):
        others = "modes window"
    if key == "mesh.file" and "file" in table and is_image(Path(str(value))):
        others = "boundary_file"  # another image has the same size and labels
    for other in others.split():
        home, _, name = other.rpartition(".")
        owner = document.get(home) if home else table
        if isinstance(owner, dict) and (*([home] if home else path[:-1]), name) not in given:
            owner.pop(name, None)


def _copied(value: Any) -> Any:
    """Quicker than a deep copy where a case holds an image as lists, and it leaves Python functions alone."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) if isinstance(item, dict | list) else item for item in value]
    return value


def _parameter(name: str, table: Mapping[str, Any], texts: object) -> str:
    """The case's spelling of a parameter. A new one that nothing uses is a slip."""
    for known in table:
        if canonical(known) == canonical(name):
            return known
    if not re.search(rf"(?<!\w){re.escape(name)}(?!\w|': )", repr(texts)):
        raise InputError(f"parameters.{name}: the case has no such parameter{suggest(name, table)}")
    return name


def is_path(key: str) -> bool:
    return bool(re.fullmatch(_PATHS, key))


def _from_here(keys: list[str], value: Any) -> Any:
    """A path typed on the command line is relative to the shell's folder, if it is found there."""
    if isinstance(value, dict):
        return {key: _from_here([*keys, key], item) for key, item in value.items()}
    if isinstance(value, list) and keys == ["fit", "data"]:
        return [_from_here([*keys, str(k)], item) for k, item in enumerate(value)]
    if isinstance(value, str) and is_path(".".join(keys)):
        try:
            return str(Path(value).resolve(strict=True))
        except (OSError, ValueError):
            return value
    return value
