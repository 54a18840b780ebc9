"""Probes, the summary and spectra, as curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from fracrd.output.results import Results
from fracrd.pictures.style import COLOUR_MAP, COLOURS, legend_above, limits, logarithmic, plain
from fracrd.pictures.waves import Spectrum


def probes(axes: Axes, results: Results, name: str, places: Sequence[Sequence[float]]) -> None:
    many = len(places) > len(COLOURS)
    named = np.linspace(0, len(places) - 1, len(COLOURS)).round()
    for k, place in enumerate(places):
        text = ", ".join(f"{value:.6g}" for value in place)
        label = f"$x$ = {text}" if len(place) == 1 else f"({text})"
        colour = colormaps[COLOUR_MAP](0.9 * k / len(places)) if many else COLOURS[k]
        _history(axes, results.probes, f"{name}@{k}", color=colour, label=label if k in named else None)
    _frame(axes, results.probes["t"], name)
    legend_above(axes, 3 if len(places[0]) == 1 else 2)


def extremes(axes: Axes, results: Results, name: str) -> None:
    for of, colour in (("max", 1), ("mean", 6), ("min", 0)):
        _history(axes, results.summary, f"{name}_{of}", color=COLOURS[colour], label=of)
    _frame(axes, results.summary["t"], name)
    legend_above(axes, 3)


def integral(axes: Axes, results: Results, name: str) -> None:
    """On logarithmic times a positive integral is drawn log-log, where a power of t is a straight line."""
    _history(axes, results.summary, name)
    values = np.asarray(axes.lines[0].get_ydata())
    finite = values[np.isfinite(values)]
    _frame(axes, results.summary["t"], name)
    if axes.get_xscale() == "log" and finite.size and finite.min() > 0 and finite.max() > 2 * finite.min():
        axes.set_ylim(finite.min() / 1.3, finite.max() * 1.3)
        axes.set_yscale("log")


def _history(axes: Axes, table: dict[str, np.ndarray], column: str, **looks: object) -> None:
    times = table["t"]
    shown = times > 0 if logarithmic(times) else slice(None)
    values = np.where(np.isfinite(table[column]), table[column].clip(-1e300, 1e300), np.nan)
    axes.plot(times[shown], values[shown], "o-" if len(times) < 30 else "-", **looks)  # type: ignore[arg-type]


def _frame(axes: Axes, times: np.ndarray, name: str) -> None:
    low, high = limits(np.concatenate([line.get_ydata() for line in axes.lines]))
    margin = 0.05 * (high - low)
    axes.set(xlabel="$t$", ylabel=plain(name, 36), ylim=(low - margin, high + margin))
    axes.set_xscale("log" if logarithmic(times) else "linear")


def spectra(axes: Axes, name: str, times: Sequence[float], found: Sequence[Spectrum | None]) -> None:
    axes.set(xlabel="wavenumber $q$", ylabel=f"spectral density of {plain(name, 20)}")
    for time, spectrum in zip(times, found, strict=True):
        if spectrum is None:
            axes.plot([], [], label=f"$t$ = {time:.8g}: uniform")
            continue
        label = f"$t$ = {time:.8g}: wavelength {2 * np.pi / spectrum.peak:.3g} ($q$ = {spectrum.peak:.3g})"
        (curve,) = axes.plot(spectrum.wavenumbers, spectrum.density, label=label)
        axes.axvline(spectrum.peak, color=curve.get_color(), linestyle=":", linewidth=0.8)
    # Far enough to hold most of the variance, but not so far that the peak is lost.
    ends = [np.clip(1.3 * s.quantile(0.97), 2 * s.peak, 12 * s.peak) for s in found if s]
    axes.set(xlim=(0, max(ends, default=1)), ylim=(0, None if ends else 1))
    legend_above(axes, 1)
