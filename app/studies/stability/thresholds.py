"""The diffusivities of the last species at which some wave grows.

F is linear in that diffusivity d. With F₀ and F₁ for the two ends of a range of d, it is a multiple of
F₀ + t F₁, t = (d − d₀)/(d₁ − d). A root enters or leaves the right half plane where F₁/F₀ = −1/t on its
border, so one pass round that border counts the growing roots for every d (Nyquist's criterion).
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracrd.studies.stability.contour import Pieces, trace, wrapped
from fracrd.studies.stability.dispersion import Dispersion
from fracrd.studies.stability.roots import MARGIN

REACH = 1e8  # d is scanned this factor either way


class Span(NamedTuple):
    """A range of unstable d, and the log k of the waves that set its ends."""

    low: float
    high: float
    log_k_low: float
    log_k_high: float


def usual_diffusivity(relation: Dispersion) -> float:
    """The last species' own, or if it is immobile a value that suits the others'."""
    others = relation.diffusivity[relation.diffusivity > 0]
    return float(relation.diffusivity[-1] or (np.exp(np.log(others).mean()) if len(others) else 1))


def unstable_spans(relation: Dispersion, zooms: int = 8) -> list[Span]:
    """In rising order. 0 and ∞ stand for the ends of the scan."""
    usual = usual_diffusivity(relation)
    ends = [relation.with_last_diffusivity(usual * factor) for factor in (1 / REACH, REACH)]
    log_k = relation.with_last_diffusivity(usual).wavenumber_grid(0.4, 30)
    spans = _union(found := _scan(ends, np.r_[-np.inf, log_k]))
    for _ in range(zooms):
        setters = [k for span in spans[:8] for d, k in zip(span[:2], span[2:], strict=True) if 0 < d < np.inf]
        places = np.searchsorted(log_k, setters)
        gaps = np.unique(np.clip(np.r_[places - 1, places], 0, len(log_k) - 2))
        if not len(gaps):
            break
        finer = np.linspace(log_k[gaps], log_k[gaps + 1], 5)[1:-1].ravel()
        log_k = np.unique(np.r_[log_k, finer])
        spans = _union(found := found + _scan(ends, finer))
    return spans


def critical_diffusivity(spans: list[Span], diffusivity: float) -> float | None:
    """Of the values at which the state changes its stability, the nearest to the case's own."""
    edges = np.array([edge for span in spans for edge in span[:2] if 0 < edge < np.inf])
    return float(edges[np.argmin(abs(np.log(edges / (diffusivity or edges[0]))))]) if len(edges) else None


def varied_orders(relation: Dispersion) -> np.ndarray:
    """The species whose α a map varies: those that share the lowest order, where it has an effect."""
    felt = relation.caputo | (relation.diffusivity > 0)
    felt[-1] = True
    return felt & (relation.alpha == relation.alpha[felt].min())


def stability_map(relation: Dispersion) -> dict[float, list[Span]]:
    """The spans at each order, in rising order. Orders are added where the spans change their kind."""
    varied, spans = varied_orders(relation), {}
    orders = np.unique(np.r_[np.arange(1, 21) / 20, relation.alpha].round(12)).tolist()
    for _ in range(5):
        for order in orders:
            spans[order] = unstable_spans(replace(relation, alpha=np.where(varied, order, relation.alpha)), 2)
        orders = [(a + b) / 2 for a, b in pairwise(sorted(spans)) if not alike(spans[a], spans[b])][:6]
    return dict(sorted(spans.items()))


def alike(first: list[Span], second: list[Span]) -> bool:
    """Whether two lists of spans have the same open and closed ends."""
    kinds = [[(span.low == 0, span.high == np.inf) for span in spans] for spans in (first, second)]
    return kinds[0] == kinds[1]


def _scan(ends: list[Dispersion], log_k: np.ndarray) -> list[Span]:
    """Each wave's unstable ranges. By symmetry the border's upper half will do; here z = log s."""
    left, right = ends[1].extent(log_k, 0.0)
    top = 1j * (np.pi / 2 - MARGIN)
    pieces = trace(ends, np.array([right, right + top, left + top, left]), log_k, 0.0)
    counts = np.bincount(pieces.path, pieces.changes[0].imag / np.pi, len(log_k)).round()
    waves, log_t, jumps = _crossings(ends, pieces, log_k)
    d0, d1 = (end.diffusivity[-1] for end in ends)
    t = np.exp(np.clip(log_t, -300, 300))
    values, spans = (d0 + t * d1) / (1 + t), []
    values = np.where(values < 10 * d0, 0, np.where(values > d1 / 10, np.inf, values))
    for wave, k in enumerate(log_k):
        own = np.flatnonzero(waves == wave)
        own = own[np.argsort(values[own])]
        edges, growing = np.r_[0, values[own], np.inf], counts[wave] + np.cumsum(np.r_[0, jumps[own]]) > 0
        growing &= edges[1:] > edges[:-1] * (1 + 1e-9)
        spans += [
            Span(low, high, k, k) for low, high in zip(edges[:-1][growing], edges[1:][growing], strict=True)
        ]
    return spans


def _crossings(ends: list[Dispersion], pieces: Pieces, log_k: np.ndarray) -> list[np.ndarray]:
    """Where F₁/F₀ is negative: the wave, log t, and the number of roots gained as t rises past it."""
    angles = wrapped((pieces.logs[:, 1] - pieces.logs[:, 0]).imag - np.pi)
    angles[(pieces.ends.imag == 0) & (abs(angles) < 1)] = 0  # a real root, which has no conjugate
    signs = np.sign(angles)
    crossed = (signs[0] != signs[1]) & (abs(angles[1] - angles[0]) < np.pi)
    waves, (start, end), signs = pieces.path[crossed], pieces.ends[:, crossed], signs[:, crossed]
    start, end = np.where(signs[1] == 0, end, start), np.where(signs[0] == 0, start, end)
    for _ in range(32):
        middle = (start + end) / 2
        ratio = np.subtract(*(relation.sample(middle, log_k[waves], 0.0).log for relation in ends[::-1]))
        before = np.sign(wrapped(ratio.imag - np.pi)) == signs[0]
        start, end = np.where(before, middle, start), np.where(before, end, middle)
    return [waves, -ratio.real, signs[1] - signs[0]]


def _union(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for span in sorted(spans):
        if not merged or span.low > merged[-1].high * (1 + 1e-6):
            merged.append(span)
        elif span.high > merged[-1].high:
            merged[-1] = merged[-1]._replace(high=span.high, log_k_high=span.log_k_high)
    return merged
