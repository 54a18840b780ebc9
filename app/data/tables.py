"""Columns of numbers, found among a table's titles, headings, units, gaps and footers."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fracrd.data.numbers import Cell, decimal_marks, is_missing, is_number, to_float
from fracrd.data.sheets import Row, Sheet, read_sheets
from fracrd.errors import InputError, suggest

_MAX_PREAMBLE = 1000  # rows before the headings
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|median|std|sd)\b", re.IGNORECASE)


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
            except _NoTableError as error:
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
    chosen = [name - 1 if isinstance(name, int) else _position(name, Row(0, headings)) for name in wanted]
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


class _NoTableError(InputError):
    """The sheet does not hold the columns, though another may."""


def _columns(sheet: Sheet, wanted: Sequence[str | int]) -> Columns:
    header, positions, body = _locate(sheet.rows, wanted)
    headings = [" ".join(str(header[k]).split()) or f"column {k + 1}" for k in positions]
    complete = [row for row in body if all(is_number(row[k]) for k in positions) and not _is_summary(row)]
    if not complete:
        _refuse_text(body[-1:], positions, headings)
        raise _NoTableError(f"has no row with a number in each of {', '.join(map(repr, headings))}")
    reasons: dict[str, list[int]] = defaultdict(list)
    for row in body:
        cells = [row[k] for k in positions]
        outside = not complete[0].line <= row.line <= complete[-1].line
        if row.line < complete[0].line and not any(map(is_number, cells)) and not _is_garbled(cells):
            continue  # units, or a second line of headings
        if row.line > complete[-1].line and _is_summary(row):
            reasons["a summary follows the data"].append(row.line)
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
    rows = [
        row for row in body if row.line <= complete[-1].line and all(is_number(row[k]) for k in positions)
    ]
    _check_widths(sheet, header, rows)
    values, notes = _values(sheet, rows, positions)
    return Columns(headings, values, np.array([row.line for row in rows]), left_out(reasons) + notes)


def _is_summary(row: Row) -> bool:
    return bool(_SUMMARY.match(str(next(cell for cell in row.cells if cell != ""))))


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


def _locate(rows: list[Row], wanted: Sequence[str | int]) -> tuple[Row, list[int], list[Row]]:
    """The row of headings, the columns' places, and the rows below it that are no comments."""
    names = [name for name in wanted if isinstance(name, str)]
    top = rows[:_MAX_PREAMBLE]
    if names:
        fitting = (k for k, row in enumerate(top) if all(_position(name, row) is not None for name in names))
        start = next(fitting, None)
        if start is None:
            raise _missing_heading(top, names)
        header, start = rows[start], start + 1
    else:
        header, start = _guess_header(top)
    filled = [[k for k, cell in enumerate(row.cells) if cell != ""] for row in rows[start : start + 100]]
    margin = min((places[0] for places in filled), default=0)  # a table need not start in column A
    positions = [margin + name - 1 if isinstance(name, int) else _position(name, header) for name in wanted]
    return header, [position or 0 for position in positions], [row for row in rows[start:] if not row.comment]


def _guess_header(rows: list[Row]) -> tuple[Row, int]:
    """The first of the full rows of text that stand just above the numbers, and where the data begin."""
    counts = [0 if row.comment else sum(map(is_number, row.cells)) for row in rows]
    start = next((k for k, count in enumerate(counts) if count >= min(2, max(counts)) > 0), len(rows))
    while start and counts[start - 1]:
        start -= 1  # the first rows of data may have gaps
    first = start
    while first and start - first < 2 and not counts[first - 1]:
        if sum(cell != "" for cell in rows[first - 1].cells) < 2:
            break
        first -= 1
    return (rows[first], first + 1) if first < start else (Row(0, []), start)


def _missing_heading(rows: list[Row], names: list[str]) -> InputError:
    best = max(rows, key=lambda row: sum(_position(name, row) is not None for name in names), default=None)
    if best is None or not any(re.search(r"\d", str(cell)) for row in rows for cell in row.cells):
        return _NoTableError("has no rows of numbers")
    if all(_position(name, best) is None for name in names):
        best = _guess_header(rows)[0]
    name = next(name for name in names if _position(name, best) is None)
    headings = [str(cell)[:40] for cell in best.cells if cell != ""]
    if not headings:
        return _NoTableError(f"has no heading {name!r}; without headings, give the columns' numbers from 1")
    hint = suggest(name, headings) or f"; line {best.line} has {', '.join(map(repr, headings[:8]))}"
    return _NoTableError(f"has no column {name!r}{hint}")


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", text).casefold())


def _unitless(text: str) -> str:
    return _folded(re.sub(r"(?<=.)[(\[].*[)\]]\s*$", "", text))


def _position(name: str, row: Row) -> int | None:
    """By the exact heading, so that t and T can differ; then in any case; then without a unit."""
    spellings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str, str),
        (_folded, _folded),
        (_folded, _unitless),
        (_unitless, _folded),
    ]
    for ours, theirs in spellings:
        found = [k for k, cell in enumerate(row.cells) if cell != "" and theirs(_shown(cell)) == ours(name)]
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1}"
            raise InputError(f"line {row.line}: {both} are both {name!r}; give the column's number")
        if found:
            return found[0]
    return None


def _shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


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


def _values(sheet: Sheet, rows: list[Row], positions: list[int]) -> tuple[np.ndarray, list[str]]:
    values, notes = np.empty((len(positions), len(rows))), []
    anywhere = decimal_marks(cell for row in rows[:_MAX_PREAMBLE] for cell in row.cells)
    for column, k in zip(values, positions, strict=True):
        cells = [row[k] for row in rows]
        marks = decimal_marks(cells) or anywhere
        if not marks and sheet.separator != ";" and not any("," in str(cell) for cell in cells):
            marks = {"."}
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
