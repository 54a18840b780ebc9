"""The dispersion curve, and the map of instability over α and d."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fracrd.pictures.style import COLOURS, drawing, panels, plain
from fracrd.studies.stability.analysis import Growth
from fracrd.studies.stability.roots import find_roots
from fracrd.studies.stability.thresholds import Span, alike, stability_map, usual_diffusivity, varied_orders
from fracrd.studies.stability.waves import Curve, log_squares

CURVE, MARK, UNSTABLE = COLOURS[0], COLOURS[1], "#f6ddb0"


def draw_dispersion(growth: Growth, target: Path) -> None:
    q = _wavenumbers(growth)
    curve, roots = Curve.at(growth.relation, log_squares(q)), find_roots(growth.relation, log_squares(q))
    wave, fitting = growth.fastest, growth.fitting
    moves = np.nan_to_num(abs(np.diff(curve.s)))
    jumps = 2 + np.flatnonzero(
        moves[1:-1] > 10 * (moves[:-2] + moves[2:])
    )  # where another root takes the lead
    with panels(target, 2) as (rates, frequencies):
        for axes, part, label in (
            (rates, np.real, "growth rate Re s"),
            (frequencies, np.imag, "frequency Im s"),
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
        if len(fitting.s) and fitting.wavenumbers[-1] > q[-1]:
            rates.plot(fitting.wavenumbers, fitting.s.real, "|", color="black", ms=6, label="fits the domain")
        if np.isnan(curve.s).any():
            _note(frequencies, "no curve: no root on the\nprincipal branch, algebraic decay")
        handles, labels = rates.get_legend_handles_labels()
        rates.figure.legend(handles, labels, loc="outside upper center", ncols=5)


def draw_map(growth: Growth, names: list[str], target: Path) -> None:
    relation, spans = growth.relation, stability_map(growth.relation)
    own, varied = usual_diffusivity(relation), varied_orders(relation)
    edges = [edge for column in spans.values() for span in column for edge in span[:2] if 0 < edge < math.inf]
    shown = np.clip([own, *edges], *np.multiply(sorted([own, growth.critical or own]), [1e-3, 1e3]))
    low, high = (shown.min() / 2, shown.max() * 2) if edges else (own / 30, own * 30)
    with drawing(target, (4.2, 3.2)) as figure:
        axes = figure.add_subplot(yscale="log", xlim=(0.05, 1), ylim=(low, high))
        _shade(axes, spans, low / 10, high * 10)
        point = relation.alpha[varied][0], relation.diffusivity[-1]
        handles: list[Artist] = [Patch(color=UNSTABLE, label="unstable")]
        if point[1]:
            handles += axes.plot(*point, "o", color=MARK, ms=5, label="this case", clip_on=False, zorder=4)
        if not any(spans.values()):
            _note(axes, "stable for every order and diffusivity")
        if high < 100 * low:
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(lambda d, _: f"{d:g}" if f"{d:e}"[0] in "235" else "")
        axes.set_xlim(left=min(spans))
        axes.set_xlabel(plain(f"order α of {', '.join(np.array(names)[varied])}"))
        axes.set_ylabel(plain(f"diffusivity d of {names[-1]}"))
        figure.legend(handles=handles, loc="outside upper center", ncols=2)


def _shade(axes: Axes, spans: dict[float, list[Span]], low: float, high: float) -> None:
    """Neighbouring orders are joined where their spans correspond, and otherwise meet halfway."""
    for a, b in pairwise(spans):
        left, right = (
            np.clip(np.reshape([span[:2] for span in spans[order]], (-1, 2)), low, high) for order in (a, b)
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


def _growth_limits(curve: Curve) -> tuple[float, float]:
    """Strong damping is cut off, or it would flatten the part that matters."""
    rates = np.r_[0, curve.s.real[np.isfinite(curve.s)]]
    top, bottom = rates.max(), rates.min()
    if curve.growing.any() and top > 0:
        bottom = max(bottom, -3 * top)
    margin = 0.08 * (top - bottom) or 1
    return bottom - margin, top + margin


def _note(axes: Axes, text: str) -> None:
    axes.text(0.97, 0.96, text, transform=axes.transAxes, ha="right", va="top", fontsize=7, color="0.3")
