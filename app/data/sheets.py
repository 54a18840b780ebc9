"""A text table or a workbook, cut into rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fracrd.data.numbers import SPREADSHEET_ERROR, Cell, is_number
from fracrd.data.text import decode, read_bytes
from fracrd.errors import InputError

MAX_BYTES = 20_000_000
MAX_ROWS = 200_000
_MAX_UNPACKED = 5 * MAX_BYTES  # a workbook's XML is several times the size of its table as text
_MAX_COLUMNS = 1000  # of a workbook; formatting can stretch a sheet to 16,384
_SEPARATORS = "\t;|, "  # the first of these wins a tie
_SAMPLE = 300  # lines from each end of a file, which decide its separator
# A line that starts with a spreadsheet's error and goes on with another cell is a row with a gap.
_COMMENT = re.compile(rf"(?!\s*(?i:{SPREADSHEET_ERROR})(?: *[\t;|,]| +[-+.\d#]))\s*(#|%|//)+\s*")


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[Cell]
    comment: bool = False

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def commented_out(self) -> bool:
        """Whether it is a comment with several numbers, and at most a label beside them."""
        numbers = sum(map(is_number, self.cells)) if self.comment else 0
        return numbers >= max(2, sum(cell != "" for cell in self.cells) - 1)


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty. A workbook's sheet has a `name`, and a text table a `separator`."""

    rows: list[Row]
    name: str = ""
    separator: str = ""


def read_sheets(path: Path, names: Sequence[str] = ()) -> list[Sheet]:
    """`names` are headings to keep whole where spaces separate the cells."""
    data = read_bytes(path, MAX_BYTES, "a table")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old or encrypted Excel workbook; save it as .xlsx or .csv")
    lines = decode(data).rstrip("\x1a").split("\n")
    _check_length(len(lines) - 1)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)  # Excel's own hint
    sample = lines[:_SAMPLE] + lines[_SAMPLE:][-_SAMPLE:]
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda mark: _fitness(sample, mark))
    rows = _rows(lines, separator, names)
    return [Sheet(rows[bool(declared) :], separator=separator)]


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"has more than {MAX_ROWS:,} rows, the limit for a table")


def _fitness(lines: list[str], separator: str) -> tuple[int, ...]:
    """The right separator finds the most rows of numbers, and leaves the least else in them."""
    try:
        rows = _rows(lines, separator, ())
    except InputError:
        return (0,)
    plain = [row.cells for row in rows if not row.comment]
    counts = [(sum(map(is_number, cells)), sum(cell != "" for cell in cells)) for cells in plain]
    several = [filled - numbers for numbers, filled in counts if numbers > 1]
    commented = sum(row.commented_out for row in rows)
    return len(several), -sum(several), sum(numbers > 0 for numbers, _ in counts), commented


def _rows(lines: list[str], separator: str, names: Sequence[str]) -> list[Row]:
    marks = [_COMMENT.match(line) for line in lines]
    lines = [line[mark.end() :] if mark else line for line, mark in zip(lines, marks, strict=True)]
    if separator == " ":
        whole = "".join(rf"{re.escape(name)}(?!\S)|" for name in sorted(names, key=len, reverse=True) if name)
        word = re.compile(rf'"[^"]*"|(?:{whole}[^ \t]+)(?: [(\[][^)\]]*[)\]])?', re.IGNORECASE)
        split = [(k, [cell.strip('"') for cell in word.findall(line)]) for k, line in enumerate(lines)]
    else:
        split, start = [], 0
        quotable = (
            line.replace('"', "") if mark and line.count('"') % 2 else line
            for line, mark in zip(lines, marks, strict=True)
        )
        reader = csv.reader((line + "\n" for line in quotable), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if reader.line_num - start > 20:  # a heading may be wrapped, but not over a page
                    raise csv.Error
                split.append((start, cells))
                start = reader.line_num
        except csv.Error:
            raise InputError(f"line {start + 1}: a quotation mark is not closed, or a cell is huge") from None
    rows = (Row(k + 1, [_trimmed(cell) for cell in cells], bool(marks[k])) for k, cells in split)
    filled = [row for row in rows if any(row.cells)]
    signs = {k + 1: mark[0].lstrip() for k, mark in enumerate(marks) if mark}
    return _with_labels(filled, signs, separator) if signs else filled


def _with_labels(rows: list[Row], signs: Mapping[int, str], separator: str) -> list[Row]:
    """Give back the `signs`, by line, that begin a first cell and no comment.

    #1 is a label unless other rows begin with a digit, and #A1 is one if all rows are labelled like it.
    """

    def shape(row: Row) -> tuple[int, ...]:
        return tuple(k for k, cell in enumerate(row.cells) if k and is_number(cell))

    shapes = Counter(filter(None, map(shape, rows[:_SAMPLE] + rows[_SAMPLE:][-_SAMPLE:])))
    if not shapes:
        return rows
    usual = shapes.most_common(1)[0][0]
    others = [str(row[0]) for row in rows if not row.comment and shape(row) == usual]
    labelled = not any(first[:1].isdigit() or is_number(first) for first in others)
    width = max(len(row.cells) for row in rows if shape(row) == usual)

    def restored(row: Row) -> Row:
        sign, first = signs[row.line], str(row[0])
        if separator == "\t" and sign.endswith("\t") and len(row.cells) == width - 1:  # # is itself a heading
            return Row(row.line, [sign.strip(), *row.cells], comment=True)
        if labelled and sign == "#" and shape(row) and (first[:1].isdigit() or (first and not others)):
            return Row(row.line, [sign + first, *row.cells[1:]])
        return row

    return [restored(row) if row.comment else row for row in rows]


def _trimmed(text: str) -> str:
    """Spreadsheets keep a number as text by writing '12 or ="12"."""
    text = text.strip().strip("\ufeff\u200b")
    return text.strip("'=\"") if text[:1] in ("'", "=") else text


def _workbook(data: bytes) -> list[Sheet]:
    import openpyxl

    sheets = []
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED:
            raise InputError(f"unpacks to more than {_MAX_UNPACKED // 10**6} MB, the limit for a workbook")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = []
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = [_cell(value) for value in values[:_MAX_COLUMNS]]
                    if any(cell != "" for cell in cells):
                        rows.append(Row(line, cells))
                        _check_length(len(rows))
                sheets.append(Sheet(rows, sheet.title))
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError("is damaged, or no Excel workbook; save it as .xlsx or .csv") from None
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _trimmed(str(value))
