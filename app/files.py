"""Writing text files: whole or not at all, and with a user's text kept as text."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DRAFT = ".partial"
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def replace_file(path: Path, text: str, durable: bool = False) -> None:
    """`durable` also waits for the disk, which outlasts a power cut but can take milliseconds."""
    draft = path.with_name(path.name + DRAFT)
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def table_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = (
            isinstance(cell, str) and re.match(r"\s*[-+=@]|[\t\r]", cell) and not re.fullmatch(_NUMBER, cell)
        )
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()
