"""What may change when a run is resumed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fracrd.case.schema import Case
from fracrd.case.source import Source
from fracrd.errors import InputError
from fracrd.output.schedule import slack

_FREE = (
    "time.end",
    "time.tolerance",
    "time.max_step",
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
    horizon = source.validated().memory.horizon
    changed = source.overridden(overrides)
    if horizon and "memory.horizon" not in overrides:
        tables = changed.document | {"memory": changed.document["memory"] | {"horizon": None}}
        end = replace(changed, document=tables).validated().time.end
        return changed.overridden({"memory.horizon": end}) if end > horizon else changed
    return changed


def differences(before: Case, after: Case) -> Iterator[tuple[str, Any, Any]]:
    """Each key whose value differs, with the two values."""
    old = dict(_settings(before))
    new = dict(_settings(after))
    return ((key, old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key))


def check_changes(before: Case, after: Case, reached: float) -> None:
    """Refuse what would make the past, up to the time `reached`, that of another case."""
    if after.time.end + slack(after.time) < reached and before.time.step == after.time.step:
        raise InputError(f"time.end: the run has already reached t = {reached:g}")
    for key, old, new in differences(before, after):
        table = key.partition(".")[0]
        if key in _FREE or table in ("petsc", "fit") or _is_new(key, before):
            continue
        if key == "mesh.tolerance" and old and new:
            continue
        if key == "time.scheme" and bool(before.events) != bool(after.events):
            continue  # the run keeps its scheme, and `Integration` refuses events that this cannot take
        if key in ("events", "time.breaks"):
            if _past(before, reached)[key] == _past(after, reached)[key]:
                continue
            raise InputError(f"{key}: the run has reached t = {reached:g}, so only later ones can change")
        if table == "output":
            reason = "the rows already saved would lack the new columns"
        elif key == "time.step" and None in (old, new):
            reason = "equal steps and steps from a tolerance keep the past in different ways"
        else:
            reason = "the past that the run remembers was computed with " + repr(old)[:60]
        raise InputError(f"{key}: cannot change in a resumed run, as {reason}; {_NEW_RUN}")


def _is_new(key: str, before: Case) -> bool:
    """A parameter, function or definition that the past did not know, as for a later event."""
    table, _, rest = key.partition(".")
    return table in ("parameters", "functions", "definitions") and rest.partition(".")[0] not in getattr(
        before, table
    )


def _past(case: Case, reached: float) -> dict[str, object]:
    """An event at the time reached has happened. A break there only bears on the steps to come."""
    latest = reached + slack(case.time)
    events = [(t, event.add, event.scale) for event in case.events for t in event.time if t <= latest]
    return {
        "events": sorted(events, key=lambda event: event[0]),
        "time.breaks": {t for t in case.time.breaks if t < reached},
    }


def _settings(case: Case) -> Iterator[tuple[str, Any]]:
    tables = case.model_dump()
    tables["time"]["scheme"] = case.model_copy(update={"fit": None}).scheme if case.time.step else None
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
