"""Many runs at a glance."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fracrd.pictures.isolation import isolated

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def contact_sheet(tiles: Sequence[tuple[str, Path | str]], columns: int, species: str) -> "Figure":
    """One species of each labelled run, row by row on one scale. A run that is missing has a text.

    Raises `RunError` if the sheet cannot be drawn.
    """
    return isolated(120 + 60 * len(tiles), "tiles.draw_tiles", list(tiles), columns, species)
