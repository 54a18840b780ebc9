"""Many runs at a glance."""

from collections.abc import Sequence
from pathlib import Path

from fracrd.pictures.isolation import isolated


def contact_sheet(tiles: Sequence[tuple[str, Path | None]], columns: int, target: Path) -> Path:
    """Draw the first species of each labelled run, row by row. None stands for a run that failed.

    Raises `RunError` if the sheet cannot be drawn.
    """
    isolated(120 + 60 * len(tiles), "tiles.draw_tiles", list(tiles), columns, target)
    return target
