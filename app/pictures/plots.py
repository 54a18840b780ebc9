"""`fracrd plot`: which pictures a run has, and the drawing of each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from fracrd.case.source import open_case
from fracrd.errors import InputError, RunError, suggest
from fracrd.files import replace_file
from fracrd.model.steady import steady_state
from fracrd.output.results import load
from fracrd.parallel import log
from fracrd.pictures import charts
from fracrd.pictures.cells import Cells
from fracrd.pictures.isolation import isolated, patience
from fracrd.pictures.kinds import KINDS, OF_ONE_TIME, SCRIPT
from fracrd.pictures.line import SURFACE, Line
from fracrd.pictures.style import DPI, PANEL, panels
from fracrd.pictures.waves import Waves

_MOST_SPECIES = 16
_MOST_TIMES = 8


def plot(
    folder: Path,
    out: Path | None = None,
    *,
    kinds: Sequence[str] = (),
    species: Sequence[str] = (),
    times: Sequence[float] = (),
    suffix: str = "png",
    dpi: float = DPI,
) -> Iterator[Path]:
    """Draw the run's pictures, and give each file as it is done. One that fails does not stop the rest."""
    plots = _Plots(folder, out or folder / "plots", species, times, suffix, dpi)
    for kind in kinds:
        if cause := plots.lacks(kind):
            raise InputError(f"--only {kind}: {cause}")
    if times and kinds and not set(kinds) & set(OF_ONE_TIME):
        raise InputError(f"--time: applies only to {' and '.join(OF_ONE_TIME)}")
    try:
        plots.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{plots.out}: cannot hold pictures: {error.strerror}; choose another --out"
        ) from None
    if (status := plots.results.info["status"]) != "finished":
        log.warning(f"the run's status is {status!r}; it is drawn up to t = {plots.results.times[-1]:g}")
    failures: dict[str, list[str]] = {}
    for kind in KINDS:
        if kind in (kinds or KINDS) and not plots.lacks(kind):
            target = plots.target(kind)
            try:
                getattr(plots, kind)(target)
            except RunError as error:
                failures.setdefault(str(error), []).append(target.name)
            else:
                yield target
    if failures:
        raise RunError("; ".join(f"{' and '.join(files)}: {cause}" for cause, files in failures.items()))


class _Plots:
    """Has a method for each of `KINDS`."""

    def __init__(
        self, folder: Path, out: Path, species: Sequence[str], times: Sequence[float], suffix: str, dpi: float
    ) -> None:
        self.results, self.out, self._suffix, self._dpi = load(folder), out, suffix, dpi
        self._case = open_case(folder / "case.toml").validated()
        self._names, self._states = self._chosen_species(species), self._chosen_states(times)
        self._cells = Cells.of(self.results)
        self._straight = len(self._cells.axes) == 1

    def _chosen_species(self, asked: Sequence[str]) -> list[str]:
        known = self.results.species
        for name in asked:
            if name not in known:
                hint = suggest(name, known) or f"; the run has {', '.join(known)}"
                raise InputError(f"--species {name}: no such species{hint}")
        names = list(dict.fromkeys(asked or known))
        if len(names) > _MOST_SPECIES:
            log.warning(f"a figure holds the first {_MOST_SPECIES} species; choose others with --species")
        return names[:_MOST_SPECIES]

    def _chosen_states(self, asked: Sequence[float]) -> list[int]:
        saved = self.results.times
        for time in asked:
            if not (math.isfinite(time) and saved[0] <= time <= saved[-1] * (1 + 1e-6)):
                raise InputError(f"--time {time:g}: the saved times run from {saved[0]:g} to {saved[-1]:.8g}")
        if len(asked) > _MOST_TIMES:
            raise InputError(f"--time: a figure holds at most {_MOST_TIMES} times")
        return sorted({int(abs(saved - time).argmin()) for time in asked or saved[-1:]})

    def lacks(self, kind: str) -> str | None:
        """Why the run has no picture of this kind."""
        if kind in ("spacetime", "surface", "threshold") and not self._straight:
            return "needs a run on a straight line"
        if kind == "movie" and self._straight:
            return "a run on a line has its spacetime map in place of a movie"
        if kind in ("surface", "movie") and len(self.results.times) < 2:
            return "the run has saved only one state"
        if kind == "probes" and not self._case.output.probes:
            return "the case has no output.probes"
        return None

    def target(self, kind: str) -> Path:
        return self.out / {"movie": "movie.mp4", "paraview": SCRIPT}.get(kind, f"{kind}.{self._suffix}")

    @cached_property
    def _line(self) -> Line:
        return Line(self.results, self._cells, self._names)

    def _panels(
        self, target: Path, extra: int = 0, size: tuple[float, float] = PANEL, projection: str | None = None
    ) -> AbstractContextManager[list[Axes]]:
        return panels(target, len(self._names) + extra, size=size, dpi=self._dpi, projection=projection)

    def spacetime(self, target: Path) -> None:
        with self._panels(target) as all_axes:
            for axes, name in zip(all_axes, self._names, strict=True):
                self._line.spacetime(axes, name)

    def surface(self, target: Path) -> None:
        with self._panels(target, size=SURFACE, projection="3d") as all_axes:
            for axes, name in zip(all_axes, self._names, strict=True):
                self._line.surface(axes, name)

    def threshold(self, target: Path) -> None:
        means = np.array([self.results.summary[f"{name}_mean"][0] for name in self.results.species])
        try:
            levels, meaning = steady_state(self._case.equations(), means), "the steady state"
        except InputError:
            levels, meaning = means, "the initial mean"
        with self._panels(target) as all_axes:
            for axes, name in zip(all_axes, self._names, strict=True):
                self._line.threshold(axes, name, levels[self.results.species.index(name)], meaning)

    def field(self, target: Path) -> None:
        if self._straight:
            with self._panels(target) as all_axes:
                for axes, name in zip(all_axes, self._names, strict=True):
                    self._line.profiles(axes, name, self._states)
        else:
            seconds = patience(self.results, len(self._names) * len(self._states))
            arguments = self.results.folder, target, self._names, self._states, self._dpi
            isolated(seconds, "field.draw_still", *arguments)

    def movie(self, target: Path) -> None:
        seconds = patience(self.results, len(self._names) * len(self.results.times))
        isolated(seconds, "movie.draw_movie", self.results.folder, target, self._names, self._dpi)

    def probes(self, target: Path) -> None:
        with self._panels(target) as all_axes:
            for axes, name in zip(all_axes, self._names, strict=True):
                charts.probes(axes, self.results, name, self._case.output.probes)

    def summary(self, target: Path) -> None:
        integrals = list(self._case.output.integrals)
        with self._panels(target, extra=len(integrals)) as all_axes:
            for axes, name in zip(all_axes, [*self._names, *integrals], strict=True):
                draw = charts.extremes if all_axes.index(axes) < len(self._names) else charts.integral
                draw(axes, self.results, name)

    def spectrum(self, target: Path) -> None:
        mesh = self._case.mesh
        waves = Waves(self._cells, {axis: mesh.size[axis] for axis in map("xyz".index, mesh.periodic)})
        states = [self.results.state(index) for index in self._states]
        with self._panels(target, size=(PANEL[0], PANEL[1] + 0.2 * len(states))) as all_axes:
            for axes, name in zip(all_axes, self._names, strict=True):
                found = [waves.spectrum(state[name]) for state in states]
                charts.spectra(axes, name, self.results.times[self._states].tolist(), found)

    def paraview(self, target: Path) -> None:
        """The script finds its run from its own place, unless --out has parted them."""
        script = resources.files("fracrd.pictures").joinpath(SCRIPT).read_text(encoding="utf-8")
        folder = self.results.folder.resolve()
        script = script.replace('RUN = ""', f"RUN = {str(folder)!a}")
        replace_file(target, script.replace('SPECIES = ""', f"SPECIES = {self._names[0]!a}"))
