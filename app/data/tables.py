"""Columns of numbers, found among a table's titles, headings, units, gaps and footers."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fracrd.data.headings import MAX_PREAMBLE, NoTableError, heading_position, locate, title_length
from fracrd.data.numbers import Cell, decimal_marks, is_ambiguous, is_missing, is_number, to_float
from fracrd.data.sheets import Row, Sheet, read_sheets
from fracrd.errors import InputError, suggest

_SUMMARY = re.compile(
    r"(grand |overall |sub-?)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|s\.?d|sem|std"
    r"|(st|std|standard)\.? ?(dev|deviation|err|error)|summe|gesamt|mittelwert|moyenne)"
    r"( values?| of .*)?\.? *([(\[].*[)\]])? *[:=]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Columns:
    """A row of `values` for each column, the line that each entry came from, and what the reader left out."""

    headings: list[str]
    values: np.ndarray
    lines: np.ndarray
    notes: list[str]


def read_columns(path: Path, wanted: Sequence[str | int]) -> Columns:
    """The columns with these headings, or these numbers from 1. Rows in which one is empty are left out."""
    try:
        sheets = read_sheets(path, [name for name in wanted if isinstance(name, str)])
        found, faults = [], []
        for sheet in sheets:
            try:
                found.append((sheet.name, _columns(sheet, wanted)))
            except NoTableError as error:
                faults.append(error)
            except InputError as error:
                if not found:
                    raise InputError(f"sheet {sheet.name!r}, {error}" if sheet.name else error) from None
        if not found:
            raise faults[0] if faults else InputError("has no visible sheet")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    name, columns = found[0]
    notes = columns.notes + [f"{len(found)} sheets have such columns; {name!r} was read"] * (len(found) > 1)
    return replace(columns, notes=[f"{path}: {note}" for note in notes])


def given_columns(table: Mapping[str, Any], wanted: Sequence[str | int]) -> Columns:
    """The same from lists in memory, in which NaN marks a gap."""
    headings = list(table)
    chosen = [
        name - 1 if isinstance(name, int) else heading_position(name, Row(0, headings)) for name in wanted
    ]
    for name, position in zip(wanted, chosen, strict=True):
        if position is None or position >= len(headings):
            raise InputError(f"has no column {name!r}{suggest(str(name), headings)}")
    names = [headings[position or 0] for position in chosen]
    try:
        values = np.array([table[name] for name in names], float)
    except (ValueError, TypeError, OverflowError):
        values = np.empty(0)
    if values.ndim != 2 or not (kept := np.isfinite(values).all(axis=0)).any():
        raise InputError("needs lists of numbers, all of one length")
    lines = np.arange(1, len(kept) + 1)
    notes = left_out({"a value is not finite": lines[~kept].tolist()}, "row")
    return Columns(names, values[:, kept], lines[kept], notes)


def left_out(reasons: Mapping[str, Sequence[int]], unit: str = "line") -> list[str]:
    """One sentence that says how many rows were left out, and why; or none."""
    parts = [
        f"{len(lines)} where {reason} ({unit}{'s' * (len(lines) > 1)} "
        f"{', '.join(map(str, lines[:5]))}{', …' * (len(lines) > 5)})"
        for reason, lines in reasons.items()
        if len(lines)
    ]
    total = sum(map(len, reasons.values()))
    return [f"{total} row{' was' if total == 1 else 's were'} left out: {'; '.join(parts)}"] if total else []


def _columns(sheet: Sheet, wanted: Sequence[str | int]) -> Columns:
    title = 0 if any(isinstance(name, str) for name in wanted) else title_length(sheet.rows)
    header, positions, body = locate(sheet.rows[title:], wanted)
    headings = [" ".join(str(header[k]).split()) or f"column {k + 1}" for k in positions]
    complete = [row for row in body if all(is_number(row[k]) for k in positions) and not _is_summary(row)]
    commented = [
        row.line
        for row in sheet.rows[title:]
        if row.comment and row.line > header.line and all(is_number(row[k]) for k in positions)
    ]
    if not complete:
        _refuse_text(body[-1:], positions, headings)
        if commented:
            raise InputError(
                f"line {commented[0]}: is a comment, as all rows of numbers are; remove the sign"
            )
        raise NoTableError(f"has no row with a number in each of {', '.join(map(repr, headings))}")
    reasons: dict[str, list[int]] = defaultdict(list, {"the line begins as a comment does": commented})
    for row in sheet.rows[:title]:
        if not row.comment and all(is_number(row[k]) for k in positions):
            reasons["numbers stand apart above the data, as a title does"].append(row.line)
    for row in body:
        cells = [row[k] for k in positions]
        outside = not complete[0].line <= row.line <= complete[-1].line
        if row.line < complete[0].line and not any(map(is_number, cells)) and not _is_garbled(cells):
            continue  # units, or a second line of headings
        if _is_summary(row):
            place = "follows" if row.line > complete[-1].line else "stands among"
            reasons[f"a summary {place} the data"].append(row.line)
        elif all(map(is_number, cells)):
            continue
        elif all(is_number(cell) or is_missing(cell) for cell in cells):
            empty = next(name for name, cell in zip(headings, cells, strict=True) if is_missing(cell))
            reasons[f"{empty!r} has no value"].append(row.line)
        elif row.cells == header.cells:
            reasons["the headings are repeated"].append(row.line)
        elif outside and not is_number(cells[0]) and not _is_garbled(cells):
            reasons["text stands beside the data"].append(row.line)
        else:
            _refuse_text([row], positions, headings)
    _check_widths(sheet, header, complete)
    values, notes = _values(sheet, complete, positions)
    return Columns(headings, values, np.array([row.line for row in complete]), left_out(reasons) + notes)


def _is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(str(next(cell for cell in row.cells if cell != ""))))


def _is_garbled(cells: Sequence[Cell]) -> bool:
    """Whether a cell looks like a measurement, as `<0.01` and `3 mg` do, and the unit `1/s` does not."""
    pattern = r".*\d" if any(map(is_number, cells)) else r"[-+<>~.,]?\s*\d(?!/)"
    return any(not is_number(cell) and re.match(pattern, str(cell)) for cell in cells)


def _refuse_text(rows: Sequence[Row], positions: Sequence[int], headings: Sequence[str]) -> None:
    for row in rows:
        for k, name in zip(positions, headings, strict=True):
            if not is_number(row[k]) and not is_missing(row[k]):
                text = str(row[k])
                clock = re.search(r"\d:\d\d|\d[-/.]\d+[-/.]\d", text)
                fix = "give times as plain numbers" if clock else "write a number, or leave the cell empty"
                raise InputError(f"line {row.line}: {text[:40]!r} in {name!r} is not a number; {fix}")


def _check_widths(sheet: Sheet, header: Row, rows: list[Row]) -> None:
    """A cell too many or too few shifts the rest of its row into other columns."""
    usual = len(header.cells) or Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if sheet.separator == ",":
        usual = max((k + 1 for k, cell in enumerate(header.cells) if cell != ""), default=usual)
        for row in rows:
            if any(map(is_number, row.cells[usual:])):
                raise InputError(
                    f"line {row.line}: has more than the table's {usual} columns; if its commas are decimal "
                    "marks or group thousands, separate the cells by semicolons"
                )
    elif sheet.separator == " ":
        widths = [sum(is_number(cell) or is_missing(cell) for cell in row.cells) for row in rows]
        for row, width in zip(rows, widths, strict=True):
            if width < max(widths) or (header.cells and len(row.cells) > usual and width > usual):
                raise InputError(
                    f"line {row.line}: has {width} values, unlike other lines, and spaces cannot show which "
                    "column each is in; write nan in a gap, or separate the cells by commas"
                )
    elif sheet.separator:
        for row in rows:
            if any(map(is_number, row.cells[usual:])):
                raise InputError(
                    f"line {row.line}: has more than the table's {usual} columns; remove the extra cell, "
                    "or give every column a heading"
                )


def _values(sheet: Sheet, rows: list[Row], positions: list[int]) -> tuple[np.ndarray, list[str]]:
    values, notes = np.empty((len(positions), len(rows))), []
    anywhere = decimal_marks(cell for row in rows[:MAX_PREAMBLE] for cell in row.cells)
    for column, k in zip(values, positions, strict=True):
        cells = [row[k] for row in rows]
        marks = decimal_marks(cells) or anywhere
        if not marks and sheet.separator != ";" and not any("," in str(cell) for cell in cells):
            marks = {"."}
            for row in [row for row in rows if sheet.separator != "," and is_ambiguous(row[k])][:1]:
                notes.append(
                    f"line {row.line}: {row[k]!r} was read with a decimal point; if the points in its column "
                    "group thousands, remove them"
                )
        grouped = []
        for n, row in enumerate(rows):
            try:
                column[n], doubtful = to_float(row[k], marks)
            except InputError as error:
                raise InputError(f"line {row.line}: {error}") from None
            grouped += [n] * doubtful
        for n in grouped[:1]:
            notes.append(
                f"line {rows[n].line}: {cells[n]!r} was read as {column[n]:g}, with grouped thousands"
            )
    return values, notes
