"""Stills of a field that is not on a straight line. Draw them through `isolated`."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from fracrd.output.results import Results, load
from fracrd.pictures.cells import Cells
from fracrd.pictures.scene import Scene
from fracrd.pictures.style import columns_for, limits, panels, plain

_SIDE = 2.7  # inches, of a square domain


def scale(results: Results, name: str, states: Sequence[int]) -> tuple[float, float]:
    """One colour scale for these states."""
    ends = [results.summary[f"{name}_{end}"][list(states)] for end in ("min", "max")]
    return limits(np.concatenate(ends))


def place(axes: Axes, scene: Scene, pixels: np.ndarray, low: float, high: float) -> AxesImage:
    """Put a rendered field on the axes, with its coordinates and a colour bar."""
    image = axes.imshow(
        pixels, vmin=low, vmax=high, aspect="auto", extent=scene.bounds if scene.flat else None
    )
    axes.set_box_aspect(1 / scene.aspect)
    if scene.flat:
        across, up = (f"${'xyz'[axis]}$" for axis in scene.cells.axes)
        axes.set(xlabel=across, ylabel=up)
    else:
        axes.set_axis_off()
    width = inches(scene)[0]
    axes.figure.colorbar(image, cax=axes.inset_axes((1 + 0.1 / width, 0, 0.12 / width, 1)))
    return image


def title(name: str, time: float) -> str:
    return f"{plain(name)} at $t$ = {time:.8g}"


def inches(scene: Scene) -> tuple[float, float]:
    """Inches of the domain itself. A long one takes the page's width."""
    longer = _SIDE * min(math.sqrt(max(scene.aspect, 1 / scene.aspect)), 2.2)
    return longer * min(scene.aspect, 1), longer * min(1 / scene.aspect, 1)


def panel_size(scene: Scene) -> tuple[float, float]:
    width, height = inches(scene)
    return width + (1.45 if scene.flat else 0.95), height + (0.8 if scene.flat else 0.45)


def panel_columns(scene: Scene, count: int) -> int:
    return 1 if scene.aspect > 2.5 and count <= 6 else columns_for(count)


def draw_still(folder: Path, target: Path, names: Sequence[str], states: Sequence[int], dpi: float) -> None:
    """Several states make a row for each species, on one scale."""
    results = load(folder)
    scene, count = Scene(Cells.of(results)), len(names) * len(states)
    columns = (
        len(states) if len(states) > 1 < len(names) and scene.aspect <= 2.5 else panel_columns(scene, count)
    )
    fields = [results.state(index) for index in states]
    with (
        scene.camera(1.5 * dpi * max(inches(scene))) as shoot,
        panels(target, count, columns, panel_size(scene), dpi) as all_axes,
    ):
        free = iter(all_axes)
        for name in names:
            ends = scale(results, name, states)
            for index, state, axes in zip(states, fields, free, strict=False):
                place(axes, scene, shoot(state[name], *ends), *ends)
                axes.set_title(title(name, results.times[index]))
