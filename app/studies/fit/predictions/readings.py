"""What a run hands back for a data set: the species at some sites, or a camera's frames."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracrd.errors import InputError
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import Node, fingerprint, symbols
from fracrd.fem.compartments.layout import Layout
from fracrd.output.probes import SpeciesProbes
from fracrd.output.rows import Rows
from fracrd.studies.fit.data.camera import Camera
from fracrd.studies.fit.data.measurements import Sites


@dataclass(frozen=True)
class Frames:
    """The camera's frames of some `fields` at the `times`.

    Each field is a tree in the place, t, and symbols that stand for the species and columns in `names`.
    """

    times: np.ndarray
    camera: Camera
    fields: Mapping[str, Node]
    names: Mapping[str, str]

    @property
    def key(self) -> Hashable:
        return fingerprint(*self.fields.values())


Request = Sites | Frames


class _Reader:
    """`indices` has the place of each of the request's times among the run's."""

    def __init__(self, indices: np.ndarray) -> None:
        self._order = np.argsort(indices, kind="stable")
        self._sorted = indices[self._order]

    def _rows(self, index: int) -> np.ndarray:
        return self._order[slice(*self._sorted.searchsorted([index, index + 1]))]


class SiteReader(_Reader):
    """Takes each point only at its own times, so that a moving probe costs no more than a fixed one.

    A species is nan where it does not live.
    """

    def __init__(self, layout: Layout, species: Sequence[str], sites: Sites, indices: np.ndarray) -> None:
        points, self._places = sites.distinct_points
        super().__init__(indices)
        self._probes = SpeciesProbes(layout, species, points)
        self._values = np.zeros((len(species), len(indices)))
        self.samples = dict(zip(species, self._values, strict=True))

    def add(self, index: int, share: float, local: Rows, columns: Mapping[str, float]) -> None:
        if len(rows := self._rows(index)):
            self._values[:, rows] += share * self._probes.sample(local, self._places[rows])


class FrameReader(_Reader):
    """Bins each frame at once, so that a run holds no more than the binned data.

    The camera sees nothing of a species where it does not live.
    """

    def __init__(self, layout: Layout, species: Sequence[str], frames: Frames, indices: np.ndarray) -> None:
        super().__init__(indices)
        self._camera = frames.camera
        self._points = frames.camera.points.T.copy()
        trees = list(frames.fields.values())
        used = sorted(symbols(*trees) - {*AXES, "t"})
        of_species = [name for name in used if frames.names[name] in species]
        of_columns = [name for name in used if name not in of_species]
        shown = [frames.names[name] for name in of_species]
        for name in shown:
            if layout.home(name).place.kind == "facets":
                raise InputError(
                    f"{name} lives on a surface, which fills no pixel; fit its values along it instead"
                )
        self._probes = SpeciesProbes(layout, shown, frames.camera.points, typed=False)
        self._species = [species.index(name) for name in shown]
        self._columns = [frames.names[name] for name in of_columns]
        self._program = Program(trees, [*of_species, *of_columns])
        self._inputs = np.empty((len(used), self._points.shape[1]))
        self.samples = {name: np.zeros((len(indices), *self._camera.shape)) for name in frames.fields}

    def add(self, index: int, share: float, local: Rows, columns: Mapping[str, float]) -> None:
        for row in self._rows(index):
            values = self._probes.sample([local[k] for k in self._species])
            self._inputs[: len(self._species)] = np.where(np.isnan(values), 0, values)
            for k, name in enumerate(self._columns, len(self._species)):
                self._inputs[k] = columns[name]
            fields = self._program(self._points, self._inputs, columns["t"])
            for frames, field in zip(self.samples.values(), fields, strict=True):
                frames[row] += share * self._camera.frame(field)


def reader_for(
    request: Request, layout: Layout, species: Sequence[str], indices: np.ndarray
) -> SiteReader | FrameReader | None:
    """None if the run's columns are all that is asked for."""
    if isinstance(request, Frames):
        return FrameReader(layout, species, request, indices)
    return None if request.points is None else SiteReader(layout, species, request, indices)
