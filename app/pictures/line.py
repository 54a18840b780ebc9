"""Fields on a straight line: maps and surfaces over space and time, and profiles."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from fracrd.output.results import Results
from fracrd.pictures.cells import Cells
from fracrd.pictures.style import COLOUR_MAP, legend_above, limits, logarithmic, plain

SURFACE = (3.8, 3.0)  # inches of a surface's panel
_MOST_STATES = 2000  # more than a picture has rows
_SMOOTH_FROM = 50  # fewer states are drawn as bands, since a blend would show fields that never were


class Line:
    """A run sampled at evenly spaced `x`, with NaN where the mesh has a gap."""

    def __init__(self, results: Results, cells: Cells, names: Sequence[str], samples: int = 1500) -> None:
        self._results, self._names, axis = results, names, cells.axes[0]
        self.label = f"${'xyz'[axis]}$"
        self._segments = cells.cut(cells.parts_for(2 * samples, most=samples))
        self._places = self._segments.points[:, axis]
        self.x = np.linspace(self._places[0], self._places[-1], samples)
        covered = np.zeros(len(self._places), bool)
        covered[self._segments.corners.min(axis=1)] = True
        self._gaps = ~covered[np.searchsorted(self._places[1:-1], self.x)]

        times = results.times
        self.log_time = logarithmic(times)
        shown = np.flatnonzero(times > 0) if self.log_time else np.arange(len(times))
        shown = shown[np.linspace(0, len(shown) - 1, min(len(shown), _MOST_STATES)).round().astype(int)]
        self.times, self._shown = times[shown], shown

    @cached_property
    def _histories(self) -> dict[str, np.ndarray]:
        states = map(self._results.state, self._shown)
        rows = [[self._sample(state[name]) for name in self._names] for state in states]
        return dict(zip(self._names, np.swapaxes(rows, 0, 1), strict=True))

    def _sample(self, field: np.ndarray) -> np.ndarray:
        values = np.interp(self.x, self._places, self._segments.sample(np.clip(field, -1e300, 1e300)))
        return np.where(self._gaps, np.nan, values)

    def _rows(self, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Heights spread evenly up the time axis, and the field at each."""
        history, heights = self._histories[name], np.log10(self.times) if self.log_time else self.times
        even = np.linspace(heights[0], heights[-1], count)
        position = np.interp(even, heights, np.arange(len(heights)))
        if len(heights) < _SMOOTH_FROM:
            return even, history[position.round().astype(int)]
        below = np.minimum(position.astype(int), len(heights) - 2)
        share = (position - below)[:, None]
        return even, (1 - share) * history[below] + share * history[below + 1]

    def _image(self, axes: Axes, rows: np.ndarray, **options: Any) -> AxesImage:
        # Placed on the axes rather than on the data, which a logarithmic scale would bend.
        options |= {"extent": (0, 1, 0, 1), "transform": axes.transAxes, "origin": "lower", "aspect": "auto"}
        image = axes.imshow(rows, interpolation_stage="data", **options)
        axes.set(xlim=self.x[[0, -1]], xlabel=self.label, ylabel="$t$")
        if len(self.times) > 1:
            axes.set(ylim=self.times[[0, -1]], yscale="log" if self.log_time else "linear")
        else:
            axes.set(ylim=self.times[0] + np.array([-1, 1]), yticks=self.times)
        return image

    def spacetime(self, axes: Axes, name: str) -> None:
        low, high = limits(self._histories[name])
        image = self._image(axes, self._rows(name, 501)[1], vmin=low, vmax=high)
        axes.figure.colorbar(image, pad=0.02)
        axes.set_title(plain(name))

    def threshold(self, axes: Axes, name: str, level: float, meaning: str) -> None:
        """Black where the species is at or above the level, to within rounding."""
        rows = self._rows(name, 1001)[1]
        above = np.where(np.isnan(rows), np.nan, rows >= level - 1e-12 * abs(level))
        self._image(axes, above, cmap="gray_r", vmin=0, vmax=1)
        axes.set_title(f"black: {plain(name)} ≥ {level:.6g}, {meaning}", fontsize=9)

    def surface(self, axes: Any, name: str) -> None:
        """On axes with the 3d projection."""
        low, high = limits(self._histories[name])
        heights, rows = self._rows(name, 100)
        x, t = np.meshgrid(self.x[::3], heights)
        relief = (rows[:, ::3] - low) / (high - low)
        # Lit from the left, so that low ripples show; flat parts keep their colour.
        light = 1 + 0.3 * np.tanh(np.nan_to_num(np.gradient(relief, axis=1)) * relief.shape[1] / 25)
        colours = (colormaps[COLOUR_MAP](relief)[..., :3] * light[..., None]).clip(0, 1)
        options = {"linewidth": 0, "antialiased": False, "rasterized": True, "shade": False}
        axes.plot_surface(x, t, rows[:, ::3], rstride=1, cstride=1, facecolors=colours, **options)
        axes.set(xlabel=self.label, ylabel=r"$\log_{10} t$" if self.log_time else "$t$", zlim=(low, high))
        axes.set_title(plain(name), y=0.97)
        axes.view_init(elev=38, azim=-62)
        axes.set_box_aspect((1.25, 1.25, 0.6), zoom=0.93)
        axes.locator_params(nbins=5)
        axes.tick_params(pad=0, labelsize=8)
        axes.tick_params(axis="z", pad=4)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_pane_color("white")

    def profiles(self, axes: Axes, name: str, states: Sequence[int]) -> None:
        rows = np.array([self._sample(self._results.state(index)[name]) for index in states])
        for index, row in zip(states, rows, strict=True):
            axes.plot(self.x, row, label=f"$t$ = {self._results.times[index]:.8g}")
        low, high = limits(rows)
        margin = 0.05 * (high - low)
        axes.set(xlim=self.x[[0, -1]], ylim=(low - margin, high + margin))
        axes.set(xlabel=self.label, ylabel=plain(name))
        legend_above(axes, 3)
