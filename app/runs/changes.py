"""What may change when a run is resumed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import InputError

_FREE = (
    "time.end",
    "memory.horizon",
    "output.every",
    "output.times",
    "output.times.first",
    "output.times.per_decade",
    "output.fields",
    "output.checkpoint_seconds",
    "output.pictures",
)
_NEW_RUN = 'start a new run, with initial = { run = "DIR" } if it should begin from this one\'s last state'


def extended(source: Source, overrides: Mapping[str, Any]) -> Source:
    """Apply the overrides. An end beyond the case's horizon takes the horizon with it."""
    horizon, changed = source.validated().memory.horizon, source.overridden(overrides)
    if horizon and "memory.horizon" not in overrides:
        tables = changed.document | {"memory": changed.document["memory"] | {"horizon": None}}
        end = replace(changed, document=tables).validated().time.end
        return changed.overridden({"memory.horizon": end}) if end > horizon else changed
    return changed


def differences(before: Case, after: Case) -> Iterator[tuple[str, Any, Any]]:
    """Each key whose value differs, with the two values."""
    old, new = dict(_settings(before)), dict(_settings(after))
    return ((key, old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key))


def check_changes(before: Case, after: Case) -> None:
    for key, old, _ in differences(before, after):
        if key in _FREE or key.partition(".")[0] in ("petsc", "fit"):
            continue
        if key.startswith("output."):
            reason = "the rows already saved would lack the new columns"
        else:
            reason = "the past that the run remembers was computed with " + repr(old)[:60]
        raise InputError(f"{key}: cannot change in a resumed run, as {reason}; {_NEW_RUN}")


def _settings(case: Case) -> Iterator[tuple[str, Any]]:
    tables = case.model_dump()
    tables["time"]["scheme"] = case.scheme
    yield from _flatten(tables)
    yield "species", list(case.species)
    yield "output.integrals", list(case.output.integrals)
    yield "output.means", list(case.output.means)
    for name, species in case.species.items():
        yield f"species.{name}.boundary", list(species.boundary)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
