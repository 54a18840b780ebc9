"""A field as pixels, by pyvista. Use it only inside `isolated`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyvista

from fracrd.pictures.cells import Cells, Simplices
from fracrd.pictures.style import COLOUR_MAP

_LONGEST = 8  # a flat domain that is thinner than this is stretched; its axes give the true size
_KINDS = {2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE, 4: pyvista.CellType.TETRA}
_EYE = np.array([1.0, -1.4, 0.95]) / np.linalg.norm([1.0, -1.4, 0.95])
_SIDES = np.sign(_EYE)


class Scene:
    """A flat domain seen from above and filling the picture, or a body in space.

    `bounds` is a flat picture's (left, right, bottom, top), and `aspect` its width over its height.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.flat = cells, len(cells.axes) == 2
        outside = cells.skin() if cells.dimension == 3 else cells
        self._outside = outside.cut(
            outside.parts_for(4e4, most=32) if len(outside.nodes) < 2500 else _few(outside)
        )
        points = self._outside.points
        self._centre, extent = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
        self._scale, self.aspect = np.full(3, 2 / extent.max()), 1.0
        if self.flat:
            size = extent[cells.axes] + (0.1 * extent.max() if cells.dimension == 1 else 0)
            self.aspect = float(np.clip(size[0] / size[1], 1 / _LONGEST, _LONGEST))
            self._scale[cells.axes] = 2 * np.array([self.aspect, 1]) / size
            self.bounds = tuple((self._centre[cells.axes, None] + np.outer(size, [-0.5, 0.5])).ravel())
        self._cuts = [self._slab(axis) for axis in range(3)] if cells.dimension == 3 else []

    def _slab(self, axis: int) -> Simplices | None:
        """The solid cells that a plane through the centre meets."""
        heights = (self.cells.points[self.cells.nodes, axis] - self._centre[axis]) * self._scale[axis]
        met = (heights.min(axis=1) <= 1e-3) & (heights.max(axis=1) >= -1e-3)
        slab = replace(self.cells, nodes=self.cells.nodes[met])
        return slab.cut(max(slab.parts_for(3e4, most=12), min(slab.degree, 2))) if met.any() else None

    def _grid(self, simplices: Simplices) -> Any:
        # OpenGL works in single precision, so positions and values are scaled to about 1 first.
        points = (simplices.points - self._centre) * self._scale
        if self.flat:
            points = np.pad(points[:, self.cells.axes], [(0, 0), (0, 1)])
        return pyvista.UnstructuredGrid({_KINDS[simplices.corners.shape[1]]: simplices.corners}, points)

    def _cutaway(self, outside: Any, field: np.ndarray) -> Any:
        """A solid without the eighth that faces the eye: its skin alone can hide the whole pattern."""
        corner = -1e-4 * _SIDES  # off the planes of a regular mesh's faces
        parts, rest = [], outside
        for axis, slab in enumerate(self._cuts):
            normal = np.eye(3)[axis] * _SIDES
            if rest.n_cells:
                parts.append(rest.clip(normal, origin=corner))
                rest = rest.clip(-normal, origin=corner)
            if slab:
                grid = self._grid(slab)
                grid["field"] = slab.sample(field)
                face = grid.slice(normal, origin=corner)
                for other in {0, 1, 2} - {axis}:
                    face = face.clip(-np.eye(3)[other] * _SIDES, origin=corner) if face.n_cells else face
                parts.append(face)
        return pyvista.merge([part for part in parts if part.n_cells], merge_points=False)

    def _aim(self, plotter: Any, points: np.ndarray) -> None:
        plotter.enable_parallel_projection()
        if self.flat:
            plotter.camera_position, half_height = [(0, 0, 20), (0, 0, 0), (0, 1, 0)], 1.0
        else:
            eye = _EYE
            spreads, directions = np.linalg.eigh(np.cov(points.T))
            if self.cells.dimension < 3 and spreads[0] < 0.02 * spreads[1]:  # not a sheet's edge
                eye = eye + directions[:, 0] * np.copysign(1, directions[:, 0] @ eye)
            right = np.cross([0, 0, 1], eye)
            frame = np.array([right, np.cross(eye, right)])
            frame /= np.linalg.norm(frame, axis=1, keepdims=True)
            seen = points @ frame.T
            focus = (seen.min(axis=0) + seen.max(axis=0)) / 2 @ frame
            plotter.camera_position = [focus + 20 * eye, focus, frame[1]]
            half_height = 0.52 * np.ptp(seen, axis=0).max()
        plotter.camera.parallel_scale = half_height
        plotter.reset_camera_clipping_range()

    @contextmanager
    def camera(self, pixels: float) -> Iterator[Callable[[np.ndarray, float, float], np.ndarray]]:
        """A function from a field and its scale to an RGB image, `pixels` along its longer side."""
        size = (pixels * np.minimum([self.aspect, 1 / self.aspect], 1)).round().clip(8, 4096).astype(int)
        if self.flat:
            self._scale[self.cells.axes[0]] *= size[0] / size[1] / self.aspect
            self.aspect = size[0] / size[1]
        outside = self._grid(self._outside)
        outside["field"] = np.zeros(outside.n_points)
        theme = pyvista.themes.Theme()
        plotter: Any = pyvista.Plotter(
            off_screen=True, window_size=size.tolist(), theme=theme, lighting="none"
        )
        # White light from above the eye: it shades the colours, and does not tint them.
        plotter.add_light(pyvista.Light(position=(-0.25, 0.4, 1), light_type="camera light"))
        plotter.set_background("white")
        plotter.disable_anti_aliasing()
        lit = not self.flat and self.cells.dimension > 1
        looks = {"lighting": lit, "ambient": 0.6 if lit else 0.0, "diffuse": 0.45 if lit else 1.0}
        shown = outside.copy()
        plotter.add_mesh(
            shown,
            scalars="field",
            cmap=COLOUR_MAP,
            clim=(0, 1),
            line_width=max(2, pixels / 70),
            show_scalar_bar=False,
            **looks,
        )
        self._aim(plotter, np.asarray(outside.points))
        plotter.show(auto_close=False, interactive=False)

        def shoot(field: np.ndarray, low: float, high: float) -> np.ndarray:
            scaled = (np.clip(field, -1e300, 1e300) - low) / (high - low)
            outside["field"] = self._outside.sample(scaled)
            shown.copy_from(self._cutaway(outside, scaled) if self._cuts else outside, deep=False)
            plotter.render()
            return np.asarray(plotter.screenshot(return_img=True))[:, :, :3]

        try:
            yield shoot
        finally:
            plotter.close()


def _few(cells: Cells) -> int:
    """Cells of a few pixels need little more than their own nodes."""
    return cells.parts_for(4e5, most=2 * cells.degree)
