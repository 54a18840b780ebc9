"""The one picture that ends a run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fracrd.output.results import load

_DPI = 150
_MOST_SPECIES = 6


def draw_pattern(folder: Path) -> Path:
    """Write `pattern.png`: space against time on a line or else the last field, and the measured curves."""
    target = folder / "pattern.png"
    with _silence():
        from fracrd.pictures.appearance import Appearance
        from fracrd.pictures.figures import Illustrator
        from fracrd.pictures.style import COLOURS, save

        target.unlink(missing_ok=True)  # a resumed run must not keep the picture of its earlier end
        results = load(folder)
        fields = [name for name in results.species if name not in results.pools]
        names = [*fields[:_MOST_SPECIES], *results.pools[: len(COLOURS)]]
        save(Illustrator(results, names, [-1], Appearance(), _DPI).pattern(), target)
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
