"""The look that all figures share. Nothing here touches pyplot, or outlasts a figure."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fracrd.files import DRAFT

COLOUR_MAP = "viridis"
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
DPI = 200
PANEL = (3.6, 2.8)  # inches; two fill the width of a journal's page
_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.offset_threshold": 5,
    "image.cmap": COLOUR_MAP,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextmanager
def styled_figure(size: tuple[float, float], dpi: float = DPI) -> Iterator[Figure]:
    """A figure of this size in inches, whatever the user's own Matplotlib settings are."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure = Figure(size, dpi, layout="constrained")
        FigureCanvasAgg(figure)
        yield figure


@contextmanager
def drawing(target: Path, size: tuple[float, float] = PANEL, dpi: float = DPI) -> Iterator[Figure]:
    """A styled figure that is saved when the block ends, in the format of the target's suffix."""
    with styled_figure(size, dpi) as figure:
        yield figure
        with drafting(target) as draft:
            figure.savefig(draft, format=target.suffix[1:])


@contextmanager
def panels(
    target: Path,
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = PANEL,
    dpi: float = DPI,
    projection: str | None = None,
) -> Iterator[list[Axes]]:
    """A `drawing` of `count` panels, each of this size, row by row."""
    columns = columns or columns_for(count)
    rows = math.ceil(count / columns)
    with drawing(target, (columns * size[0], rows * size[1]), dpi) as figure:
        yield [figure.add_subplot(rows, columns, k + 1, projection=projection) for k in range(count)]


@contextmanager
def drafting(target: Path) -> Iterator[Path]:
    """A file to write that takes the target's place only once it is whole."""
    draft = target.with_name(target.name + DRAFT)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def columns_for(count: int) -> int:
    return count if count <= 3 else math.ceil(math.sqrt(count))


def legend_above(axes: Axes, columns: int) -> None:
    """Where it hides no curve, and leaves the left corner to the scale's exponent."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.2,
    )


def plain(text: str, longest: int = 60) -> str:
    """A user's text as a label. Matplotlib would read what lies between dollar signs as TeX."""
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def limits(values: np.ndarray) -> tuple[float, float]:
    """The ends of a scale. A field that is constant but for rounding is drawn as constant."""
    finite = values[np.isfinite(values)]
    low, high = np.clip([finite.min(), finite.max()], -1e300, 1e300) if finite.size else (0.0, 0.0)
    if high - low <= max(1e-11 * max(-low, high), 1e-280):
        margin = 0.05 * abs(low) if abs(low) > 1e-270 else 1.0
        low, high = low - margin, high + margin
    return float(low), float(high)


def logarithmic(times: np.ndarray) -> bool:
    """Whether the times after 0 are spread by their ratios rather than by their differences."""
    later = times[times > 0]
    if len(later) < 4 or later[-1] < 30 * later[0]:
        return False
    # The larger gaps that a scale leaves, the worse it suits.
    linear, log = (np.sum((np.diff(t) / np.ptp(t)) ** 2) for t in (later, np.log(later)))
    return bool(log < linear)
