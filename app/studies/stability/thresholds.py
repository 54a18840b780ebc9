"""The sizes of one transport coefficient at which some wave grows.

F is linear in such a coefficient d, which stands in one row. With F₀ and F₁ for the two ends of a range of d,
it is a multiple of F₀ + t F₁, t = (d − d₀)/(d₁ − d). A root enters or leaves the right half plane where
F₁/F₀ = −1/t on its border, so one pass round that border counts the growing roots for every d (Nyquist's
criterion).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracrd.studies.stability.bounds import resolved, root_bounds, wavenumber_grid
from fracrd.studies.stability.contour import Pieces, trace, wrapped
from fracrd.studies.stability.directions import climb, first_directions
from fracrd.studies.stability.dispersion import Dispersion
from fracrd.studies.stability.linearization import Coefficient, Linearization
from fracrd.studies.stability.roots import MARGIN

REACH = 1e8  # the coefficient is scanned this factor either way
_ZOOMS = 8  # each divides by 4 the spacing of log k about the wave that sets a threshold


class Edge(NamedTuple):
    """An end of a range of unstable sizes, and the wave that sets it. 0 and ∞ are the ends of the scan."""

    size: float
    log_k: float
    direction: tuple[float, ...]


class Span(NamedTuple):
    low: Edge
    high: Edge

    @property
    def sizes(self) -> tuple[float, float]:
        return self.low.size, self.high.size


def thresholds(spans: list[Span]) -> list[Edge]:
    return [edge for span in spans for edge in span if 0 < edge.size < np.inf]


def nearest_threshold(spans: list[Span], size: float) -> Edge | None:
    """Of the sizes at which the state changes its stability, the nearest in ratio, or the least for 0."""
    return min(
        thresholds(spans), key=lambda edge: abs(np.log(edge.size / size)) if size else edge.size, default=None
    )


def usual_size(linear: Linearization, coefficient: Coefficient) -> float:
    """The coefficient's own, or for an immobile species a diffusivity that suits the others'."""
    others = linear.diffusivity.max(axis=(1, 2))
    suitable = np.exp(np.log(others[others > 0]).mean()) if others.any() else 1
    return abs(linear.value(coefficient)) or float(suitable)


def unstable_spans(linear: Linearization, coefficient: Coefficient) -> list[Span]:
    """For the waves of all directions, in rising order."""
    found = spans_along(linear, coefficient, first_directions(linear))
    edge = nearest_threshold(found, abs(linear.value(coefficient)))
    if linear.isotropic or not edge:
        return found
    sign = 1 if any(span.high == edge for span in found) else -1

    def reach(direction: np.ndarray) -> float:
        """How far the unstable range extends at this edge, in this direction."""
        spans = spans_along(linear, coefficient, [direction])
        found.extend(spans)
        near = nearest_threshold(spans, edge.size)
        return sign * near.size if near and any(span[sign > 0] == near for span in spans) else -np.inf

    climb(reach, np.array(edge.direction), sign * edge.size)
    return _union(found)


def spans_along(
    linear: Linearization,
    coefficient: Coefficient,
    directions: Sequence[np.ndarray] | np.ndarray,
    zooms: int = _ZOOMS,
) -> list[Span]:
    """For the waves of these directions. Only those that set a threshold are looked into."""
    scans = {tuple(direction): _NyquistScan(linear, coefficient, direction) for direction in directions}
    spans = _union([span for scan in scans.values() for span in scan(np.r_[-np.inf, scan.log_k])])
    for _ in range(zooms):
        edges = thresholds(spans[:8])
        for direction in {edge.direction for edge in edges}:
            spans += scans[direction].zoom([edge.log_k for edge in edges if edge.direction == direction])
        spans = _union(spans)
    return spans


def spans_in_domain(linear: Linearization, coefficient: Coefficient, lowest: np.ndarray) -> list[Span]:
    """For the uniform disturbance, the `lowest` values of log k that fit the domain, and all above those."""
    scan = _NyquistScan(linear, coefficient, first_directions(linear)[0])
    scan.log_k = np.r_[lowest[-1], scan.log_k[scan.log_k > lowest[-1]]]
    spans = _union(scan(np.r_[-np.inf, lowest[:-1], scan.log_k]))
    for _ in range(_ZOOMS):
        spans = _union(
            spans + scan.zoom([edge.log_k for edge in thresholds(spans[:8]) if edge.log_k >= lowest[-1]])
        )
    return spans


class _NyquistScan:
    """The unstable ranges of the waves of one direction. `log_k` is the grid so far."""

    def __init__(self, linear: Linearization, coefficient: Coefficient, direction: np.ndarray) -> None:
        usual = usual_size(linear, coefficient)
        self._sizes = (usual / REACH, usual * REACH)
        self._direction = tuple(direction)
        self._ends = [Dispersion(linear.with_size(coefficient, size), direction) for size in self._sizes]
        self.log_k = wavenumber_grid(Dispersion(linear.with_size(coefficient, usual), direction), 0.4, 30)
        for end in self._ends:
            self.log_k = resolved(end, self.log_k)

    def zoom(self, log_k: list[float]) -> list[Span]:
        """Of further waves on either side of these."""
        if not log_k or len(self.log_k) < 2:
            return []
        places = np.searchsorted(self.log_k, log_k)
        gaps = np.unique(np.clip(np.r_[places - 1, places], 0, len(self.log_k) - 2))
        finer = np.linspace(self.log_k[gaps], self.log_k[gaps + 1], 5)[1:-1].ravel()
        self.log_k = np.unique(np.r_[self.log_k, finer])
        return self(finer)

    def __call__(self, log_k: np.ndarray) -> list[Span]:
        """Here z = log s. Where roots come in conjugate pairs, the border's upper half will do."""
        ends = self._ends
        top = 1j * (np.pi / 2 - MARGIN)
        left, right = root_bounds(ends[1], log_k, 0.0)
        if ends[0].linear.steady.any():  # the less a steady species spreads, the more it may feed back
            right = np.maximum(right, root_bounds(ends[0], log_k, 0.0)[1])
        if ends[1].real:
            corners = [right, right + top, left + top, left]
            copies = 2
        else:
            corners = [right + top, left + top, left - top, right - top, right + top]
            copies = 1
        pieces = trace(ends, np.array(corners), log_k, 0.0)
        counts = np.bincount(pieces.path, copies * pieces.changes[0].imag / (2 * np.pi), len(log_k)).round()
        waves, log_t, jumps = _crossings(ends, pieces, log_k)
        d0, d1 = self._sizes
        t = np.exp(np.clip(log_t, -300, 300))
        values = (d0 + t * d1) / (1 + t)
        spans = []
        values = np.where(values < 10 * d0, 0, np.where(values > d1 / 10, np.inf, values))
        for wave, k in enumerate(log_k):
            own = np.flatnonzero(waves == wave)
            own = own[np.argsort(values[own])]
            edges = np.r_[0, values[own], np.inf]
            roots = counts[wave] + copies * np.cumsum(np.r_[0, jumps[own]])
            growing = roots % 2 == 1 if ends[1].stationary_only and k > -np.inf else roots > 0
            growing &= edges[1:] > edges[:-1] * (1 + 1e-9)
            spans += [
                Span(Edge(low, k, self._direction), Edge(high, k, self._direction))
                for low, high in zip(edges[:-1][growing].tolist(), edges[1:][growing].tolist(), strict=True)
            ]
        return spans


def _crossings(ends: list[Dispersion], pieces: Pieces, log_k: np.ndarray) -> list[np.ndarray]:
    """Where F₁/F₀ is negative: the wave, log t, and the number of roots gained as t rises past it."""
    angles = wrapped((pieces.logs[:, 1] - pieces.logs[:, 0]).imag - np.pi)
    angles[(pieces.ends.imag == 0) & (abs(angles) < 1) & ends[1].real] = (
        0  # a real root, which has no conjugate
    )
    signs = np.sign(angles)
    crossed = (signs[0] != signs[1]) & (abs(angles[1] - angles[0]) < np.pi)
    waves = pieces.path[crossed]
    start, end = pieces.ends[:, crossed]
    signs = signs[:, crossed]
    start, end = np.where(signs[1] == 0, end, start), np.where(signs[0] == 0, start, end)
    for _ in range(32):
        middle = (start + end) / 2
        ratio = np.subtract(*(relation(middle, log_k[waves], 0.0).log for relation in ends[::-1]))
        before = np.sign(wrapped(ratio.imag - np.pi)) == signs[0]
        start, end = np.where(before, middle, start), np.where(before, end, middle)
    return [waves, -ratio.real, (signs[1] - signs[0]) / 2]


def _union(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for span in sorted(spans):
        if not merged or span.low.size > merged[-1].high.size * (1 + 1e-6):
            merged.append(span)
        elif span.high.size > merged[-1].high.size:
            merged[-1] = merged[-1]._replace(high=span.high)
    return merged
