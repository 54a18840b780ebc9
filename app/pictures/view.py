"""How a domain that is not a straight line lies in its panel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage

from fracrd.pictures.appearance import Appearance
from fracrd.pictures.cells import Cells
from fracrd.pictures.colours import ColourScale
from fracrd.pictures.style import OUTLINE, columns_for, plain

_SIDE = 2.7  # inches, of a square domain


class Layer(NamedTuple):
    """A field in a panel, on the scene's mesh of this number."""

    mesh: int
    field: np.ndarray
    scale: ColourScale


@dataclass(frozen=True)
class View:
    """`aspect` is the picture's width over its height.

    A flat domain is seen from above, and `bounds` is its (left, right, bottom, top). A body has none.
    """

    aspect: float
    bounds: tuple[float, float, float, float] | None = None

    @property
    def inches(self) -> tuple[float, float]:
        """Of the domain itself. A long one takes the page's width."""
        longer = _SIDE * min(math.sqrt(max(self.aspect, 1 / self.aspect)), 2.2)
        return longer * min(self.aspect, 1), longer * min(1 / self.aspect, 1)

    def columns(self, count: int) -> int:
        return 1 if self.aspect > 2.5 and count <= 6 else columns_for(count)

    def place(
        self, axes: Axes, cells: Cells, pixels: np.ndarray, chosen: Appearance, scales: Sequence[ColourScale]
    ) -> AxesImage:
        """Put a rendered field on the axes, with its coordinates, its cell groups and each scale's bar."""
        image = axes.imshow(pixels, aspect="auto", extent=self.bounds)
        axes.set_box_aspect(1 / self.aspect)
        for place, scale in enumerate(scales):
            bar = scale.bar_beside(axes, self.inches[0], place)
            if len(scales) > 1:
                bar.ax.set_xlabel(scale.label)
        if not self.bounds:
            axes.set_axis_off()
            if len(cells.interfaces().nodes):
                caption = plain(f"outlined: {', '.join(cells.groups)}", 50)
                axes.text(0.5, 0, caption, ha="center", va="top", fontsize=7, transform=axes.transAxes)
            return image
        left, right, bottom, top = self.bounds
        across, up = ("xyz"[axis] for axis in cells.axes)
        xlim = chosen.ends(left, right, across)
        ylim = chosen.ends(bottom, top, up)
        labels = [chosen.label(cells.axis_name(axis), "xyz"[axis]) for axis in cells.axes]
        axes.set(xlabel=labels[0], ylabel=labels[1], xlim=xlim, ylim=ylim)
        axes.set_box_aspect(np.ptp(ylim) / (top - bottom) * (right - left) / np.ptp(xlim) / self.aspect)
        _groups(axes, cells)
        if cells.mirrored:
            axes.axvline(0, color="white", linewidth=0.5, linestyle="-.")
        return image


def title(scales: Sequence[ColourScale], time: float, chosen: Appearance) -> str:
    return f"{', '.join(scale.label for scale in scales)} at {chosen.time(time)}"


def _groups(axes: Axes, cells: Cells) -> None:
    borders = cells.interfaces()
    if len(borders.nodes) and cells.dimension == 2:
        edges = borders.cut(borders.parts_for(2000, most=8))
        edges = edges.with_mirror_image() if cells.mirrored else edges
        axes.add_collection(
            LineCollection(list(edges.points[edges.corners][..., cells.axes]), **OUTLINE), False
        )
    for name, place in cells.group_places().items():
        box = {"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 1}
        looks: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7, "bbox": box}
        axes.annotate(plain(name, 16), tuple(place[cells.axes]), **looks).set_in_layout(False)
