"""Writing a file so that a reader, or a crash, never meets half of it."""

import os
from pathlib import Path

DRAFT = ".partial"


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
