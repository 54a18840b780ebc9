"""A movie of a field that is not on a straight line. Draw it through `isolated`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imageio_ffmpeg
import numpy as np

from fracrd.errors import RunError
from fracrd.output.results import load
from fracrd.pictures import field
from fracrd.pictures.cells import Cells
from fracrd.pictures.scene import Scene
from fracrd.pictures.style import drafting, styled_figure

_FRAMES_PER_SECOND = 20
_MOST_FRAMES = 600


def draw_movie(folder: Path, target: Path, names: Sequence[str], dpi: float) -> None:
    """A frame for each saved state, on one scale."""
    results = load(folder)
    scene, count = Scene(Cells.of(results)), len(results.times)
    states = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int).tolist()
    scales = {name: field.scale(results, name, range(count)) for name in names}
    columns = field.panel_columns(scene, len(names))
    rows = math.ceil(len(names) / columns)
    size = np.multiply(field.panel_size(scene), [columns, rows])
    dpi = min(dpi, 4000 / size.max())  # players stop at 4096 pixels
    with styled_figure(tuple(size), dpi) as figure, scene.camera(dpi * max(field.inches(scene))) as shoot:
        changing = {}
        for k, name in enumerate(names):
            axes = figure.add_subplot(rows, columns, k + 1)
            image = field.place(axes, scene, np.ones((1, 1, 3)), *scales[name])
            image.set_interpolation("nearest")  # the camera has the frame's own pixels
            changing[name] = axes, image, axes.set_title(field.title(name, 0), alpha=0)
        # Everything but the fields and the times is drawn once.
        canvas: Any = figure.canvas
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        with _encoder(target, canvas, min(max(len(states) / 4, 1), _FRAMES_PER_SECOND)) as add_frame:
            for index in states:
                state = results.state(index)
                canvas.restore_region(background)
                for name, (axes, image, heading) in changing.items():
                    image.set_data(shoot(state[name], *scales[name]))
                    heading.set(text=field.title(name, results.times[index]), alpha=1)
                    for artist in (image, heading, *(axes.spines.values() if scene.flat else ())):
                        axes.draw_artist(artist)
                add_frame()


@contextmanager
def _encoder(target: Path, canvas: Any, rate: float) -> Iterator[Callable[[], None]]:
    """A function that appends what the canvas shows."""
    frame = np.asarray(canvas.buffer_rgba())
    frame = frame[: len(frame) // 2 * 2, : frame.shape[1] // 2 * 2]  # H.264 needs even sizes
    with drafting(target) as draft:
        writer = imageio_ffmpeg.write_frames(
            str(draft.absolute()),
            frame.shape[1::-1],
            pix_fmt_in="rgba",
            fps=rate,
            quality=None,
            macro_block_size=2,
            output_params=["-crf", "18", "-preset", "veryfast", "-f", "mp4"],
        )
        writer.send(None)
        yield lambda: writer.send(frame.tobytes())
        writer.close()
        if not draft.exists() or not draft.stat().st_size:
            raise RunError("ffmpeg could not write it")
