"""Stills and movies of a field that is not on a straight line. Call them through `isolated`."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from fracrd.output.results import Results, load
from fracrd.pictures.cells import Cells
from fracrd.pictures.scene import Scene
from fracrd.pictures.style import columns_for, drafting, limits, panels, plain, styled_figure

_SIDE = 2.7  # inches, of a square domain
_FRAMES_PER_SECOND = 20
_MOST_FRAMES = 600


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
    width = _size(scene)[0]
    axes.figure.colorbar(image, cax=axes.inset_axes((1 + 0.1 / width, 0, 0.12 / width, 1)))
    return image


def title(name: str, time: float) -> str:
    return f"{plain(name)} at $t$ = {time:.8g}"


def _size(scene: Scene) -> tuple[float, float]:
    """Inches of the domain itself. A long one takes the page's width."""
    longer = _SIDE * min(math.sqrt(max(scene.aspect, 1 / scene.aspect)), 2.2)
    return longer * min(scene.aspect, 1), longer * min(1 / scene.aspect, 1)


def _panel(scene: Scene) -> tuple[float, float]:
    width, height = _size(scene)
    return width + (1.45 if scene.flat else 0.95), height + (0.8 if scene.flat else 0.45)


def _columns(scene: Scene, count: int) -> int:
    return 1 if scene.aspect > 2.5 and count <= 6 else columns_for(count)


def draw_still(folder: Path, target: Path, names: Sequence[str], states: Sequence[int], dpi: float) -> None:
    """Several states make a row for each species, on one scale."""
    results = load(folder)
    scene, count = Scene(Cells.of(results)), len(names) * len(states)
    columns = len(states) if len(states) > 1 < len(names) and scene.aspect <= 2.5 else _columns(scene, count)
    fields = [results.state(index) for index in states]
    with (
        scene.camera(1.5 * dpi * max(_size(scene))) as shoot,
        panels(target, count, columns, _panel(scene), dpi) as all_axes,
    ):
        free = iter(all_axes)
        for name in names:
            ends = scale(results, name, states)
            for index, state, axes in zip(states, fields, free, strict=False):
                place(axes, scene, shoot(state[name], *ends), *ends)
                axes.set_title(title(name, results.times[index]))


def draw_movie(folder: Path, target: Path, names: Sequence[str], dpi: float) -> None:
    """A frame for each saved state, on one scale."""
    import imageio_ffmpeg

    results = load(folder)
    scene, count = Scene(Cells.of(results)), len(results.times)
    states = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int).tolist()
    scales = [scale(results, name, range(count)) for name in names]
    columns = _columns(scene, len(names))
    rows = math.ceil(len(names) / columns)
    size = np.multiply(_panel(scene), [columns, rows])
    dpi = min(dpi, 4000 / size.max())  # players stop at 4096 pixels
    with styled_figure(tuple(size), dpi) as figure, scene.camera(dpi * max(_size(scene))) as shoot:
        all_axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
        images = [
            place(axes, scene, np.ones((1, 1, 3)), *ends) for axes, ends in zip(all_axes, scales, strict=True)
        ]
        # Everything but the fields and the times is drawn once.
        titles = [axes.set_title(title(name, 0), alpha=0) for axes, name in zip(all_axes, names, strict=True)]
        canvas = figure.canvas
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)  # type: ignore[attr-defined]
        frame = np.asarray(canvas.buffer_rgba())  # type: ignore[attr-defined]
        frame = frame[: len(frame) // 2 * 2, : frame.shape[1] // 2 * 2]  # H.264 needs even sizes
        with drafting(target) as draft:
            encoder = imageio_ffmpeg.write_frames(
                str(draft.absolute()),
                frame.shape[1::-1],
                pix_fmt_in="rgba",
                fps=float(np.clip(len(states) / 4, 1, _FRAMES_PER_SECOND)),
                quality=None,
                macro_block_size=2,
                output_params=["-crf", "18", "-preset", "fast", "-f", "mp4"],
            )
            encoder.send(None)
            for index in states:
                state = results.state(index)
                canvas.restore_region(background)  # type: ignore[attr-defined]
                for name, ends, image, heading, axes in zip(
                    names, scales, images, titles, all_axes, strict=True
                ):
                    image.set_data(shoot(state[name], *ends))
                    heading.set(text=title(name, results.times[index]), alpha=1)
                    for artist in (image, heading, *(axes.spines.values() if scene.flat else ())):
                        axes.draw_artist(artist)
                encoder.send(frame.tobytes())
            encoder.close()
