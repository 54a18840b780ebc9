"""The one picture that ends a run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fracrd.output.results import load
from fracrd.pictures.cells import Cells
from fracrd.pictures.isolation import isolated, patience

_DPI = 150
_MOST_SPECIES = 6


def draw_pattern(folder: Path) -> Path:
    """Write `pattern.png`: space against time on a line, and the last field elsewhere."""
    target = folder / "pattern.png"
    with _silence():
        target.unlink(missing_ok=True)  # a resumed run must not keep the picture of its earlier end
        results = load(folder)
        names, cells = results.species[:_MOST_SPECIES], Cells.of(results)
        if len(cells.axes) > 1:
            isolated(patience(results), "field.draw_still", folder, target, names, [-1], _DPI)
            return target
        # Matplotlib alone is safe in this process, which saves starting another.
        from fracrd.pictures.line import Line
        from fracrd.pictures.style import panels

        line = Line(results, cells, names, samples=800)
        with panels(target, len(names), dpi=_DPI) as all_axes:
            for axes, name in zip(all_axes, names, strict=True):
                line.spacetime(axes, name)
    return target


@contextmanager
def _silence() -> Iterator[None]:
    """Matplotlib has remarks on its caches and fonts, which are no news of the run."""
    log = logging.getLogger("matplotlib")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.setLevel(level)
