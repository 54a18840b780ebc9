"""The drawing of a contact sheet. Call it through `isolated`."""

import math
import pickle
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from fracrd.errors import InputError
from fracrd.output.results import Results, load
from fracrd.pictures import field
from fracrd.pictures.cells import Cells
from fracrd.pictures.line import Line
from fracrd.pictures.scene import Scene
from fracrd.pictures.style import limits, plain, styled_figure

_TILE = (2.9, 2.9)  # inches
_BAR = 0.9  # inches, for the colour bar with its labels


def draw_tiles(tiles: Sequence[tuple[str, Path | str]], columns: int, name: str, target: Path) -> None:
    """Pickles the figure into `target`. A line shows its whole history, any other domain its last field."""
    columns = max(1, min(columns, len(tiles)))
    rows = math.ceil(len(tiles) / columns)
    dpi = min(130, 2500 / max(columns, rows))
    runs = [_opened(content, name) for _, content in tiles]
    ends = limits(np.array([end for run in runs if isinstance(run, tuple) for end in _extremes(*run, name)]))
    with styled_figure((columns * _TILE[0] + _BAR, rows * _TILE[1]), dpi) as figure:
        all_axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(tiles))]
        for axes, (label, _), run in zip(all_axes, tiles, runs, strict=True):
            try:
                subject = _draw(axes, *run, name, ends, dpi) if isinstance(run, tuple) else _blank(axes, run)
            except InputError:
                subject = _blank(axes, "no readable result")
            lines = [part for line in label.splitlines() for part in textwrap.wrap(line, 34)]
            axes.set_title("\n".join([*map(plain, lines[:4]), *subject]), fontsize=9)
        colours, shrink = ScalarMappable(Normalize(*ends)), min(1, 1.5 / rows)
        figure.colorbar(
            colours, ax=all_axes, label=plain(name), shrink=shrink, aspect=20 * rows * shrink, pad=0.02
        )
        figure.draw_without_rendering()
    target.write_bytes(pickle.dumps(figure))


def _opened(content: Path | str, name: str) -> tuple[Results, Cells] | str:
    if isinstance(content, str):
        return content
    try:
        results = load(content)
        if name not in results.species:
            return f"no species {plain(name)}"
        return (results, Cells.of(results)) if len(results.times) else "no saved fields"
    except InputError:
        return "no readable result"


def _extremes(results: Results, cells: Cells, name: str) -> tuple[float, float]:
    rows = np.searchsorted(
        results.summary["t"], results.times if len(cells.axes) == 1 else results.times[-1:]
    )
    return results.summary[f"{name}_min"][rows].min(), results.summary[f"{name}_max"][rows].max()


def _draw(
    axes: Axes, results: Results, cells: Cells, name: str, ends: tuple[float, float], dpi: float
) -> list[str]:
    """Returns the lines that the title needs beside the label."""
    if len(cells.axes) == 1:
        Line(results, cells, [name], samples=round(4 * dpi)).spacetime(axes, name)
        subject = []
    else:
        scene = Scene(cells)
        with scene.camera(3 * dpi) as shoot:
            field.place(axes, scene, shoot(results.state()[name], *ends), *ends)
        subject = [f"$t$ = {results.times[-1]:.8g}"]
    image = axes.images[0]
    image.set_clim(*ends)
    if image.colorbar:  # the sheet has one for all
        image.colorbar.remove()
    return subject


def _blank(axes: Axes, cause: str) -> list[str]:
    axes.set(xticks=[], yticks=[], facecolor="0.92", box_aspect=1)
    axes.text(0.5, 0.5, cause, ha="center", va="center", color="0.3", transform=axes.transAxes)
    return []
