"""A run's folder as NumPy arrays."""

import csv
import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from fracrd.case.schema import Case
from fracrd.case.source import open_case
from fracrd.errors import InputError
from fracrd.output.points import weld

if TYPE_CHECKING:
    import pyvista

FORMAT = 1


def read_info(folder: Path) -> dict[str, Any]:
    """`run.json`, or nothing if it is missing or is not ours."""
    try:
        info = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(info, dict) or not {"format", "status", "steps"} <= set(info):
        return {}
    if info["format"] != FORMAT:
        raise InputError(f"{folder}: has run format {info['format']}, and this fracrd reads {FORMAT}")
    return info


class Results:
    """What a run has saved. Fields are read when they are first asked for.

    `times` has an entry for each saved state. `points` is (nodes, 3), sorted by x, then y, then z.
    `fields[name]` is (states, nodes). `probes` and `summary` are the CSV files by column, and `info`
    is `run.json`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.info = read_info(self.folder)
        if not self.info:
            raise InputError(f"{self.folder}: is not a run's folder, as it has no readable run.json")
        try:
            states = list(ElementTree.parse(self.folder / "fields.pvd").iter("DataSet"))
            self.times = np.array([float(state.attrib["timestep"]) for state in states])
            self._files = [self.folder.absolute() / state.attrib["file"] for state in states]
        except (OSError, ElementTree.ParseError, LookupError, ValueError):
            self._files = []
        if not self._files:
            raise InputError(f"{self.folder}: fields.pvd lists no saved state")
        self._case: Case = open_case(self.folder / "case.toml").validated()
        self.species = tuple(self._case.species)
        self.probes, self.summary = self._table("probes.csv"), self._table("summary.csv")
        self.fields: Mapping[str, np.ndarray] = _Fields(self)
        self._layout = np.empty((0, 3)), np.empty(0, int)

    @cached_property
    def points(self) -> np.ndarray:
        points = _read(self._files[0], self.species)[0]
        return points[self._order(points)]

    def state(self, index: int = -1) -> dict[str, np.ndarray]:
        """Each species at `points`, at one saved time."""
        points, fields = _read(self._files[index], self.species)
        order = self._order(points)
        return {name: values[order] for name, values in zip(self.species, fields, strict=True)}

    def grid(self, index: int = -1) -> "pyvista.UnstructuredGrid":
        """One saved state with its cells, for pyvista."""
        import pyvista

        return pyvista.wrap(_open(self._files[index]))

    def _order(self, points: np.ndarray) -> np.ndarray:
        if not np.array_equal(points, self._layout[0]):
            self._layout = points, weld(points)[0]
        return self._layout[1]

    def _table(self, name: str) -> dict[str, np.ndarray]:
        try:
            with (self.folder / name).open(encoding="utf-8-sig", newline="") as file:
                header, *rows = csv.reader(file)
            values = np.array(rows[: len(self.times)], float).reshape(-1, len(header))
        except (OSError, ValueError):
            raise InputError(
                f"{self.folder / name}: is missing or damaged; `fracrd resume` rebuilds it"
            ) from None
        return dict(zip(header, values.T, strict=True))


class _Fields(Mapping[str, np.ndarray]):
    def __init__(self, results: Results) -> None:
        self._results = results

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        results = self._results
        arrays = {name: np.empty((len(results.times), len(results.points))) for name in results.species}
        for index in range(len(results.times)):
            for name, values in results.state(index).items():
                arrays[name][index] = values
        return arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results.species)

    def __len__(self) -> int:
        return len(self._results.species)


def first_grid(results: Results) -> Any:
    """As VTK reads it. `Results.grid` imports pyvista, which takes longer than drawing a line."""
    return _open(results._files[0])


def _open(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkObject
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

    reader = vtkXMLPUnstructuredGridReader() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    talkative = vtkObject.GetGlobalWarningDisplay()
    vtkObject.SetGlobalWarningDisplay(0)
    read = reader.GetExecutive().Update()
    vtkObject.SetGlobalWarningDisplay(talkative)
    if not read or not reader.GetOutput().GetNumberOfPoints():
        raise InputError(f"{path}: is missing or damaged")
    return reader.GetOutput()


def _read(path: Path, names: tuple[str, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    grid = _open(path)
    arrays = [grid.GetPointData().GetArray(name) for name in names]
    if any(array is None for array in arrays):
        raise InputError(f"{path}: does not hold the species of case.toml")
    return np.array(memoryview(grid.GetPoints().GetData())), [np.array(memoryview(array)) for array in arrays]


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a run's folder, finished or not."""
    return Results(folder)
