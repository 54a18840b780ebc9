"""Expressions as curves in time, and the steps in which one value a step cannot follow them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fracrd.expressions.algebra import derivative, substitute
from fracrd.expressions.enclosures.enclosure import Enclosure
from fracrd.expressions.program import Program
from fracrd.expressions.switches import jump_times
from fracrd.expressions.tree import PIECEWISE, Node, largest_parts, number, symbol, symbols, walk

BLOCK = 512  # steps that are examined at once
# The cubic's allowed error, as a share of a curve's range in the block. A Gaussian that is 3 steps wide at
# half height has about this.
_UNSEEN = 0.01
_WITHIN = np.array([(3 - 5**0.5) / 2, 0.999])  # of a step; no period that divides the step has the first
_CUBIC = np.linalg.solve(np.vander(np.arange(-1.0, 3)).T, _WITHIN ** np.arange(3, -1, -1)[:, None])
_MOST_PEAKS = 16  # in one step; beyond them it is the quadrature's own bisection that finds more


class Curves:
    """Each part that depends on t alone, and each whole expression at one place with its species at 1.

    `corners` are the sorted times at which a value or a slope may jump, and `jumps` those at which a value
    does. The expressions are `kinked` if their form allows a corner, and `vary` unless they are constant
    between jumps.
    """

    def __init__(self, trees: Sequence[Node], step: float, end: float, place: dict[str, float]) -> None:
        """Every one of the `trees` holds t."""
        others = {name: number(place.get(name, 1.0)) for name in symbols(*trees) - {"t"}}
        parts = largest_parts(trees, {"t"})
        curves = [*parts, *(substitute(tree, others) for tree in trees)]
        self._step = step
        self._program = Program([substitute(curve, {"t": symbol("x")}) for curve in curves])
        self._enclosure = Enclosure(curves, ())
        self.kinked = any(node.op in PIECEWISE for node in walk(parts))
        self.vary = not all(derivative(tree, "t").equals(0) for tree in trees)
        self.corners = jump_times(trees, end)
        self.jumps = self.corners[self._jumps_at(self.corners)]
        self.examine = lru_cache(4)(self._examine)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """A row for each curve, with 0 for what is not finite."""
        values = self._program(np.ascontiguousarray(np.broadcast_to(times.ravel(), (3, times.size))))
        return np.where(np.isfinite(values), values, 0).reshape(-1, *times.shape)

    def _examine(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Whether each step of a block is rough; and the times of the peaks that hide within steps.

        A step is rough if it hides a peak, or if the cubic through the nearest four step ends misses a curve
        in it.
        """
        first = block * BLOCK
        rough = np.zeros(BLOCK, bool)
        if not self.vary:
            return rough, np.empty(0)
        grid = self(np.arange(first - 1, first + BLOCK + 2) * self._step)
        if not first:  # nothing is known before the start
            grid[:, 0] = grid[:, 1:5] @ [4, -6, 4, -1]
        expected = np.lib.stride_tricks.sliding_window_view(grid, 4, axis=1) @ _CUBIC
        found = self(np.add.outer(np.arange(first, first + BLOCK), _WITHIN) * self._step)
        allowed = _UNSEEN * np.ptp(grid[:, 1:], axis=1) + 1e-12 * abs(grid).max(axis=1)
        rough = (abs(found - expected) > allowed[:, None, None]).any(axis=(0, 2))
        peaks = []
        stretches = [(first, first + BLOCK)] * any(self._enclosure.gated)
        while stretches:
            low, high = stretches.pop()
            if high - low > 1:
                if self._enclosure.peak(low * self._step, high * self._step) is not None:
                    stretches += [(low, (low + high) // 2), ((low + high) // 2, high)]
            elif own := self._peaks(low * self._step, high * self._step):
                values = self(np.array([low * self._step, *own, high * self._step]))
                rough[low - first] |= (
                    np.ptp(values, axis=1) - np.ptp(values[:, [0, -1]], axis=1) > allowed
                ).any()
                peaks += own
        return rough, np.sort(peaks)

    def _peaks(self, start: float, end: float) -> list[float]:
        peaks: list[float] = []
        parts = [(start, end)]
        while parts and len(peaks) < _MOST_PEAKS:
            low, high = parts.pop(0)
            if (peak := self._enclosure.peak(low, high)) is not None:
                peaks.append(peak)
                parts += [(low, peak), (peak, high)]
        return peaks

    def _jumps_at(self, times: np.ndarray) -> np.ndarray:
        """At a mere corner, the change over an interval shrinks with the interval."""
        if not times.size:
            return np.zeros(0, bool)
        near, far = (abs(self(times * (1 + shift)) - self(times * (1 - shift))) for shift in (1e-13, 1e-11))
        return ((near > 0.5 * far) & (far > 1e-14 * abs(self(times)))).any(axis=0)
