"""The drawing of a contact sheet. Call it through `isolated`."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from fracrd.errors import InputError
from fracrd.output.results import load
from fracrd.pictures import field
from fracrd.pictures.cells import Cells
from fracrd.pictures.line import Line
from fracrd.pictures.scene import Scene
from fracrd.pictures.style import panels, plain

_TILE = (3.3, 2.9)


def draw_tiles(tiles: Sequence[tuple[str, Path | None]], columns: int, target: Path) -> None:
    columns = max(1, min(columns, len(tiles)))
    dpi = min(130, 2500 / max(columns, math.ceil(len(tiles) / columns)))
    with panels(target, len(tiles), columns, _TILE, dpi) as all_axes:
        for axes, (label, folder) in zip(all_axes, tiles, strict=True):
            try:
                subject = _draw(axes, folder, dpi) if folder else _blank(axes, "failed")
            except InputError:
                subject = _blank(axes, "no readable result")
            lines = [part for line in label.splitlines() for part in textwrap.wrap(line, 38)]
            axes.set_title("\n".join([*map(plain, lines[:4]), subject]), fontsize=9)


def _draw(axes: Axes, folder: Path, dpi: float) -> str:
    results = load(folder)
    name, cells = results.species[0], Cells.of(results)
    if len(cells.axes) == 1:
        line = Line(results, cells, [name], samples=600)
        line.spacetime(axes, name)
        return plain(name)
    scene, ends = Scene(cells), field.scale(results, name, [-1])
    with scene.camera(3 * dpi) as shoot:
        field.place(axes, scene, shoot(results.state()[name], *ends), *ends)
    return field.title(name, results.times[-1])


def _blank(axes: Axes, cause: str) -> str:
    axes.set(xticks=[], yticks=[], facecolor="0.92")
    axes.text(0.5, 0.5, cause, ha="center", va="center", color="0.3")
    return ""
