"""The dispersion curve, and the map of instability over α and a coefficient."""

import math
from itertools import pairwise

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fracrd.pictures.style import COLOURS, grid, plain
from fracrd.studies.stability.analysis import Growth, Threshold
from fracrd.studies.stability.order_map import OrderMap, alike
from fracrd.studies.stability.report import described
from fracrd.studies.stability.roots import find_roots
from fracrd.studies.stability.thresholds import Span, thresholds, usual_size
from fracrd.studies.stability.waves import GrowthCurve, log_squares

CURVE = COLOURS[0]
MARK = COLOURS[1]
UNSTABLE = "#f6ddb0"


def draw_dispersion(growth: Growth) -> Figure:
    q = _wavenumbers(growth)
    curve = GrowthCurve.at(growth.relation, log_squares(q))
    roots = find_roots(growth.relation, log_squares(q))
    wave = growth.fastest
    fitting = growth.fitting
    moves = np.nan_to_num(abs(np.diff(curve.s.real + 1j * abs(curve.s.imag))))
    # The curve is broken where another root takes the lead.
    jumps = 2 + np.flatnonzero(moves[1:-1] > 10 * (moves[:-2] + moves[2:]))
    with grid(2) as (figure, (rates, frequencies)):
        for axes, part, label in (
            (rates, np.real, "growth rate Re s"),
            (frequencies, lambda s: abs(np.imag(s)), "frequency |Im s|"),
        ):
            for band, (low, high) in enumerate(growth.bands):
                axes.axvspan(low, min(high, q[-1]), color=UNSTABLE, lw=0, label=None if band else "unstable")
            axes.axhline(0, color="black", lw=0.5)
            axes.plot(
                np.insert(q, jumps, np.nan),
                np.insert(part(curve.s), jumps, np.nan),
                color=CURVE,
                label="leading root",
                zorder=3,
            )
            if growth.bands and wave and wave.wavenumber <= q[-1]:
                s = complex(wave.growth_rate, wave.frequency)
                axes.plot(
                    wave.wavenumber, part(s), "o", color=MARK, label="fastest wave", zorder=4, clip_on=False
                )
            axes.set(xlabel="wavenumber q", ylabel=label, xscale="linear" if q[0] == 0 else "log")
            axes.set(xlim=q[[0, -1]], ylim=_growth_limits(curve) if axes is rates else axes.get_ylim())
        others = roots.s != curve.s[roots.wave]
        if others.any():
            rates.plot(
                q[roots.wave[others]], roots.s[others].real, ".", ms=1, color="0.6", label="other roots"
            )
        if fitting and fitting.wavenumbers[-1] > q[-1]:
            rates.plot(fitting.wavenumbers, fitting.s.real, "|", color="black", ms=6, label="fits the domain")
        if np.isnan(curve.s).any():
            shift = growth.relation.shift
            decay = f"decay at the rate {shift:.3g}" if shift else "algebraic decay"
            _note(frequencies, f"no curve: no root on the\nprincipal branch, {decay}")
        handles, labels = rates.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=5)
    return figure


def draw_map(growth: Growth, curves: OrderMap, names: list[str]) -> Figure:
    """A panel for each threshold. Beside taxis or cross-diffusion, a diffusivity with none is left out."""
    shown = list(zip(growth.thresholds, curves.spans, strict=True))
    if len(shown) > 1 and not any(map(thresholds, shown[0][1].values())):
        shown = shown[1:]
    with grid(len(shown), size=(4.2, 3.2)) as (figure, all_axes):
        handles: list[Artist] = [Patch(color=UNSTABLE, label="unstable")]
        for axes, (threshold, spans) in zip(all_axes, shown, strict=True):
            _map_panel(axes, threshold, spans, usual_size(growth.relation.linear, threshold.coefficient))
            if threshold.value:
                point = curves.order, abs(threshold.value)
                handles[1:] = axes.plot(
                    *point, "o", color=MARK, ms=5, label="this case", clip_on=False, zorder=4
                )
            axes.set_xlabel(plain(f"order α of {', '.join(names[row] for row in curves.species)}"))
            label = described(threshold.coefficient, names, symbol=True)
            axes.set_ylabel(plain("minus the " * (threshold.value < 0) + label))
        figure.legend(handles=handles, loc="outside upper center", ncols=2)
    return figure


def _map_panel(axes: Axes, threshold: Threshold, spans: dict[float, list[Span]], own: float) -> None:
    edges = [edge.size for column in spans.values() for edge in thresholds(column)]
    shown = np.clip([own, *edges], *np.multiply(sorted([own, abs(threshold.critical or own)]), [1e-3, 1e3]))
    low, high = (shown.min() / 2, shown.max() * 2) if edges else (own / 30, own * 30)
    axes.set(yscale="log", xlim=(min(0.05, *spans), max(1, *spans)), ylim=(low, high))
    _shade(axes, spans, low / 10, high * 10)
    if not any(spans.values()):
        _note(axes, "stable for every order and every value")
    if high < 100 * low:
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda d, _: f"{d:g}" if f"{d:e}"[0] in "235" else "")


def _shade(axes: Axes, spans: dict[float, list[Span]], low: float, high: float) -> None:
    """Neighbouring orders are joined where their spans correspond, and otherwise meet halfway."""
    for a, b in pairwise(spans):
        left, right = (
            np.clip(np.reshape([span.sizes for span in spans[order]], (-1, 2)), low, high) for order in (a, b)
        )
        strips = [([a, b], left, right)]
        if not alike(spans[a], spans[b]):
            strips = [([a, (a + b) / 2], left, left), ([(a + b) / 2, b], right, right)]
        for x, starts, ends in strips:
            for bottom, top in np.stack([starts, ends], axis=2):
                axes.fill_between(x, bottom, top, color=UNSTABLE, lw=0.4)
                axes.plot(x, bottom, x, top, color=CURVE, solid_capstyle="round")


def _wavenumbers(growth: Growth) -> np.ndarray:
    """From 0 to past the features of the curve, or by ratios if those lie far apart."""
    marks = [edge for band in growth.bands for edge in band]
    marks += [growth.fastest.wavenumber] if growth.fastest else []
    marks = [q for q in marks if 0 < q < 1e100]
    if not marks:
        scales = growth.relation.log_k_at(growth.relation.rates[0])
        marks = [math.exp(scales.max() / 2) if len(scales) else 1.0]
    if max(marks) > 40 * min(marks):
        return np.geomspace(min(marks) / 5, max(marks) * 3, 400)
    closed = growth.bands and math.isfinite(growth.bands[-1][1])
    return np.linspace(0, max(marks) * (1.5 if closed else 3), 400)


def _growth_limits(curve: GrowthCurve) -> tuple[float, float]:
    """Strong damping is cut off, or it would flatten the part that matters."""
    rates = np.r_[0, curve.s.real[np.isfinite(curve.s)]]
    top = rates.max()
    bottom = rates.min()
    if curve.growing.any() and top > 0:
        bottom = max(bottom, -3 * top)
    margin = 0.08 * (top - bottom) or 1
    return bottom - margin, top + margin


def _note(axes: Axes, text: str) -> None:
    axes.text(0.97, 0.96, text, transform=axes.transAxes, ha="right", va="top", fontsize=7, color="0.3")
