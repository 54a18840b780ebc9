"""A table as measurements. Each key is a column, a number, or an expression in the columns."""

import re

import numpy as np

from fracrd.case.tables.base import KeyFault
from fracrd.case.tables.fit import COLUMN_KEYS, MeasurementsTable
from fracrd.case.values import Scope
from fracrd.data.dates import elapsed_seconds, joined
from fracrd.data.tables import FileTable, GivenTable
from fracrd.data.tables.columns import Columns, left_out
from fracrd.errors import InputError
from fracrd.expressions.algebra import derivative, substitute
from fracrd.expressions.formula import known_names
from fracrd.expressions.parser import INSIDE, NOISE, parse
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import Node, number, symbol, symbols
from fracrd.parallel import blame
from fracrd.studies.fit.data.measurements import Measurements, Sites
from fracrd.studies.fit.data.times import date_columns, only_possible, snapped

_CALL = re.compile(r"""(?<!\w)column\s*\(\s*(?:"([^"]*)"|'([^']*)'|[“„]([^”“]*)[”“]|([0-9]{1,9}))\s*\)""")
_STAND_IN = "_column"  # and the column's place among those that are read


class ColumnReader:
    """`mentioned` has the parameters that each key's expression uses."""

    def __init__(self, key: str, settings: MeasurementsTable, scope: Scope) -> None:
        self._key = key
        self._settings = settings
        self._scope = scope
        self._source_key = f"{key}.{'file' if settings.file else 'table'}"
        self._file = f"{settings.file}: " if settings.file else ""
        self._unit = "line" if settings.file else "row"
        with blame(self._source_key):
            self._table = FileTable(settings.file) if settings.file else GivenTable(settings.table or {})
        self._wanted: list[str | int] = []
        self._trees: dict[str, Node] = {}
        self.mentioned: dict[str, set[str]] = {}
        for name in COLUMN_KEYS:
            if (given := getattr(settings, name)) is not None:
                with blame(f"{key}.{name}"):
                    self._trees[name] = self._tree(name, given)
        if not self._used("value"):
            raise KeyFault("value", "uses no column; give a column's number without quotes")

    def read(self, end: float) -> Measurements:
        """`end` is that of the run, and tells which reading of a date can be meant."""
        settings = self._settings
        as_text = [self._wanted[k] for k in self._used("time")] if settings.date_format else []
        with blame(self._source_key):
            table = self._table.columns(self._wanted, dates=True, text=as_text)
        self._check_numbers(table)
        columns = {name: self._evaluated(name, table, table.values) for name in self._trees if name != "time"}
        columns["time"] = self._times(table, end)
        finite = np.isfinite(list(columns.values())).all(axis=0)
        if "error" in columns and (wrong := finite & (columns["error"] <= 0)).any():
            place = f"{self._file}{self._unit} {table.lines[wrong.argmax()]}"
            raise KeyFault("error", f"{place}: a standard error must be above 0")
        early = finite & (columns["time"] < 0)
        faint = finite & ~early & (columns["value"] <= 0) & (settings.scale == "log")
        reasons = {"an expression is not finite": ~finite, "the time is before 0": early}
        reasons["the value has no logarithm"] = faint
        notes = left_out({reason: table.lines[rows].tolist() for reason, rows in reasons.items()}, self._unit)
        if not (kept := finite & ~early & ~faint).any():
            raise InputError(f"{self._key}: {self._file}no row is left; {notes[0]}")
        points = np.array([columns.get(axis, np.zeros(len(kept))) for axis in AXES]).T[kept]
        return Measurements(
            self._key,
            settings,
            Sites(columns["time"][kept], points if "x" in columns else None),
            columns["value"][kept],
            columns["error"][kept] if "error" in columns else None,
            table.lines[kept],
            self._labels(table),
            [f"{self._key}: {note}" for note in (*table.notes, *(self._file + note for note in notes))],
        )

    def _tree(self, name: str, given: str | float) -> Node:
        """In stand-ins for the columns."""
        if isinstance(given, str):
            return self._column(given) if self._table.has_heading(given) else self._expression(name, given)
        return self._column(int(given)) if name == "value" else number(given)

    def _column(self, column: str | int) -> Node:
        if column == 0:
            raise InputError("columns are counted from 1")
        if column not in self._wanted:
            self._wanted.append(column)
        return symbol(f"{_STAND_IN}{self._wanted.index(column)}")

    def _expression(self, name: str, text: str) -> Node:
        def stand_in(call: re.Match[str]) -> str:
            return f" {self._column(int(call[4]) if call[4] else call[call.lastindex or 0]).name} "

        scope = self._scope
        plain = text if "column" in scope.functions else _CALL.sub(stand_in, text)
        stand_ins = {f"{_STAND_IN}{k}" for k in range(len(self._wanted))}
        try:
            names = symbols(parse(plain, scope.functions)) - stand_ins
        except InputError as error:
            raise InputError(self._misspelt(text, str(error))) from None
        known = {*known_names(scope.parameters, scope.functions), *scope.definitions}
        for shared in sorted(names & known):
            if self._table.has_heading(shared):
                kind = "definition" if shared in scope.definitions else "parameter"
                raise InputError(
                    f'{shared} is both a {kind} and a heading; rename one, or write column("{shared}")'
                )
        self.mentioned[name] = names & known
        headings = sorted(names - known)
        if any(heading.startswith((NOISE, INSIDE)) for heading in headings):
            raise InputError("noise() and inside() cannot be used here")
        formula = scope.read(plain, [*stand_ins, *headings])
        return substitute(formula.tree, {heading: self._column(heading) for heading in headings})

    def _misspelt(self, text: str, fault: str) -> str:
        """The text may have been meant as a heading, or as an expression."""
        fault = re.sub(rf"{_STAND_IN}\d+", "column(…)", fault)
        if fault.startswith("unknown function 'column'"):
            return (
                'column takes a number from 1 or a heading in quotes, as in column(2) or column("Time (s)")'
            )
        if not _CALL.search(text):
            try:
                self._table.columns([text])
            except InputError as error:
                return f"{error} (and as an expression: {fault.partition(';')[0]})"
        return fault

    def _used(self, name: str) -> list[int]:
        """The places of a key's columns among those that are read."""
        return sorted(int(stand_in.removeprefix(_STAND_IN)) for stand_in in symbols(self._trees[name]))

    def _evaluated(self, name: str, table: Columns, values: np.ndarray) -> np.ndarray:
        if name != "time" and (dated := [table.headings[k] for k in self._used(name) if k in table.texts]):
            raise KeyFault(name, f"{self._file}{dated[0]!r} holds dates or clock times, and no numbers")
        program = Program([self._trees[name]], [f"{_STAND_IN}{k}" for k in range(len(values))])
        return program(np.zeros((3, len(table.lines))), np.ascontiguousarray(values))[0]

    def _check_numbers(self, table: Columns) -> None:
        """A whole number is the same for all rows. But it may have been meant as a column that is not used,
        if the value's column is given by its number too, or if nothing else tells the rows apart."""
        alike = not any(self._used(name) for name in ("time", *AXES) if name in self._trees)
        for name in (name for name in self._trees if name != "value"):
            given = getattr(self._settings, name)
            spare = isinstance(given, int) and 1 <= given <= table.width and given not in table.numbers
            if spare and (isinstance(self._settings.value, int) or (alike and name != "error")):
                raise KeyFault(
                    name,
                    f'{given} is ambiguous; write "column({given})" for that column, '
                    f"or {given}.0 if it is the {name} of every row",
                )

    def _times(self, table: Columns, end: float) -> np.ndarray:
        if table.texts.keys().isdisjoint(self._used("time")):
            self._settings.refuse("origin date_format", "goes with dates or clock times, and time has none")
            return snapped(self._evaluated("time", table, table.values))
        slopes = {k: derivative(self._trees["time"], f"{_STAND_IN}{k}") for k in self._used("time")}
        first, *others = date_columns(table, slopes, self._file)
        lines = table.texts[first].lines
        cells = table.texts[first].cells
        for clock in (table.texts[k] for k in others):
            lines, own, theirs = np.intersect1d(lines, clock.lines, return_indices=True)
            cells = [joined(cells[i], clock.cells[j]) for i, j in zip(own, theirs, strict=True)]
        places = [f"{self._unit} {line}" for line in lines.tolist()]
        with blame(f"{self._key}.time: {self._file}".removesuffix(": ")):
            readings = elapsed_seconds(cells, places, self._settings.origin, self._settings.date_format)
        values = table.values.copy()
        values[others] = 0
        times = []
        for seconds in readings:
            values[first] = seconds[lines.searchsorted(table.lines)]
            times.append(snapped(self._evaluated("time", table, values)))
        return times[0] if len(times) == 1 else only_possible(readings, times, end, cells[-1], self._file)

    def _labels(self, table: Columns) -> dict[str, str]:
        labels = {"value": str(self._settings.value)}
        for name, tree in self._trees.items():
            if tree.op == "symbol":
                (k,) = self._used(name)
                labels[name] = "time (s)" if k in table.texts else table.headings[k]
        return labels
