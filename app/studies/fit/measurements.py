"""One `[[fit.data]]` table's numbers, and how a prediction is compared with them."""

from dataclasses import dataclass

import numpy as np

from fracrd.case.tables.fit import MeasurementsTable
from fracrd.data.tables import given_columns, left_out, read_columns
from fracrd.errors import InputError
from fracrd.expressions.program import AXES
from fracrd.parallel import blame

FLOOR = 1e-4  # of a measured value; below it a prediction's logarithm is continued to negative numbers


@dataclass(frozen=True)
class Sites:
    """When and where: n `times`, and (n, 3) `points` unless only the run's columns are measured."""

    times: np.ndarray
    points: np.ndarray | None


@dataclass(frozen=True)
class Measurements:
    """`labels` has the heading of each key that names a column, and `lines` each value's line in the file."""

    key: str
    settings: MeasurementsTable
    sites: Sites
    values: np.ndarray
    errors: np.ndarray | None
    lines: np.ndarray
    labels: dict[str, str]
    notes: list[str]

    @property
    def logarithmic(self) -> bool:
        return self.settings.scale == "log"

    @property
    def name(self) -> str:
        return self.settings.file.name if self.settings.file else self.key

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """Measured less predicted, or the same for their natural logarithms.

        A rough start can predict zero or less in a tail, which must count as far off, but not as a failure.
        """
        if not self.logarithmic:
            return self.values - predicted
        ratio = predicted / self.values
        return -np.log(np.maximum(ratio, FLOOR)) - np.arcsinh(np.minimum(ratio / FLOOR - 1, 0))

    @property
    def weights(self) -> np.ndarray:
        """One over each residual's standard error. That of a logarithm is the relative error."""
        if self.errors is None:
            return np.ones(len(self.values))
        return (self.values if self.logarithmic else 1) / self.errors


def read_measurements(key: str, settings: MeasurementsTable) -> Measurements:
    given = {name: getattr(settings, name) for name in ("time", "value", "error", *AXES)}
    named = {name: column for name, column in given.items() if isinstance(column, str | int)}
    with blame(f"{key}.{'file' if settings.file else 'table'}"):
        if settings.file:
            table = read_columns(settings.file, list(named.values()))
        else:
            table = given_columns(settings.table or {}, list(named.values()))
    count, unit = len(table.lines), "line" if settings.file else "row"
    columns = {name: np.full(count, value) for name, value in given.items() if isinstance(value, float)}
    columns |= dict(zip(named, table.values, strict=True))
    origin = f"{settings.file}: " if settings.file else ""
    if "error" in columns and (columns["error"] <= 0).any():
        line = table.lines[np.argmax(columns["error"] <= 0)]
        raise InputError(f"{key}.error: {origin}{unit} {line}: a standard error must be above 0")
    early = columns["time"] < 0
    faint = ~early & (columns["value"] <= 0) & (settings.scale == "log")
    reasons = {"the time is before 0": table.lines[early], "the value has no logarithm": table.lines[faint]}
    notes = left_out({reason: lines.tolist() for reason, lines in reasons.items()}, unit)
    if not (kept := ~early & ~faint).any():
        raise InputError(f"{key}: {origin}no row is left; {notes[0]}")
    points = np.array([columns.get(axis, np.zeros(count)) for axis in AXES]).T[kept]
    return Measurements(
        key,
        settings,
        Sites(columns["time"][kept], points if "x" in columns else None),
        columns["value"][kept],
        columns["error"][kept] if "error" in columns else None,
        table.lines[kept],
        dict(zip(named, table.headings, strict=True)),
        [f"{key}: {note}" for note in (*table.notes, *(origin + note for note in notes))],
    )
