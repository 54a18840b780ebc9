"""How a step samples data that jump in time, or that are too narrow or too singular for one value a step.

A source g enters step n as BDF2 of its exact antiderivative: 3/2 of its mean over this step, less 1/2 of its
mean over the last. The amount delivered is then exact after every step. The corrected start is the case of a
jump at t = 0.

A boundary value enters as its mean under the hat function around t_n. That keeps its integral and its mean
time, and never leaves the data's range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fracrd.stepping.features import Features

_REACH = 0.7 * 2.0 ** np.arange(6)  # distances from a narrow peak, in widths, at which its steps are divided
_BLOCK = 128  # steps whose rules are made at once
_ACCURACY = 1e-10  # of each piece's integral, relative to the block's largest
_MOST_PIECES = 20_000  # in a block; t^−0.9 needs about a tenth of this
_SLACK = 1e-6  # steps; a jump this near a step's end counts for the next step too
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1], [0]])) / 2  # on [0, 1]
_ONSET = 4.0 ** -np.arange(-1, 20)  # steps after a sudden onset, likewise


@dataclass(frozen=True, eq=False)
class TimeRule:
    """Σ weights × g(times)."""

    times: list[float]
    weights: list[float]


class TimeAverages:
    """The rules for some expressions. Where they are smooth, a rule is None: one value a step serves."""

    def __init__(self, features: Features, step: float, breaks: Sequence[float]) -> None:
        """`breaks` are further jumps."""
        self._step, self._block, self._curves = step, lru_cache(2)(self._divide_block), features.curves
        corners = np.union1d(features.corners, breaks if features.timed else [])
        around = features.peaks[0, :, None] + features.peaks[1, :, None] * np.r_[-_REACH, 0, _REACH]
        after = features.onsets[:, None] + step * _ONSET
        self._knots = np.unique(np.r_[corners, around.ravel(), after.ravel()])
        self.switches = np.union1d(features.switches, np.intersect1d(corners, breaks))
        self.throughout = features.vary and bool(features.kinked or self._knots.size)
        """Whether a source is averaged in every step, since its smooth parts count in a pulse's amount."""

        # The steps that hold a knot are those from a window's first row to its second.
        points = np.r_[[0.0] * features.kinked, corners]
        starts = np.r_[points, around.min(axis=1), features.onsets] / step - _SLACK
        ends = np.r_[points, around.max(axis=1), after.max(axis=1)] / step + _SLACK
        order = np.argsort(starts)
        self._windows = np.array([starts[order], np.maximum.accumulate(ends[order])])

    @property
    def smooth(self) -> bool:
        return not self._windows.size

    def source(self, n: int) -> TimeRule | None:
        if not (self.throughout or self._touches(n - 2, n)):
            return None
        times, weights = self._mean(n)
        earlier, earlier_weights = self._mean(n - 1)
        return TimeRule([*times.tolist(), *earlier.tolist()], [*(1.5 * weights), *(-0.5 * earlier_weights)])

    def value(self, n: int) -> TimeRule | None:
        """For n = 0 the hat is cut in half, so its weights add up to 1/2."""
        if not self._touches(n - 1, n + 1):
            return None
        times, weights = np.hstack([self._mean(n), self._mean(n + 1)])
        return TimeRule(times.tolist(), (weights * (1 - abs(times / self._step - n))).tolist())

    def _touches(self, first: int, last: int) -> bool:
        index = self._windows[0].searchsorted(last, "right")
        return bool(index and self._windows[1, index - 1] >= first)

    def _mean(self, n: int) -> np.ndarray:
        """The times and the weights for the mean over step n."""
        if n < 1:
            return np.empty((2, 0))
        lows, highs = self._block((n - 1) // _BLOCK)
        chosen = slice(*lows.searchsorted([(n - 1) * self._step, n * self._step]))
        lengths = (highs[chosen] - lows[chosen])[:, None]
        return np.array([lows[chosen, None] + lengths * _NODES, lengths / self._step * _WEIGHTS]).reshape(
            2, -1
        )

    def _divide_block(self, block: int) -> np.ndarray:
        """The starts and the ends of pieces on which Gauss's rule is accurate, found by bisection."""
        grid = np.arange(block * _BLOCK, (block + 1) * _BLOCK + 1) * self._step
        ends = np.union1d(grid, self._knots[slice(*self._knots.searchsorted(grid[[0, -1]]))])
        lows, highs, pieces, count = ends[:-1], ends[1:], [], 0
        whole = self._integrals(lows, highs)
        allowed = _ACCURACY * abs(whole).max(axis=1, keepdims=True)
        while lows.size:
            middles = (lows + highs) / 2
            left, right = self._integrals(lows, middles), self._integrals(middles, highs)
            split = (abs(left + right - whole) > allowed).any(axis=0) & (count < _MOST_PIECES)
            split &= highs - lows > 1e-12 * highs + 1e-250  # beyond this the nodes would fall on the ends
            pieces.append([lows[~split], highs[~split]])
            lows, highs = np.r_[lows[split], middles[split]], np.r_[middles[split], highs[split]]
            whole, count = np.hstack([left[:, split], right[:, split]]), count + split.sum()
        found = np.hstack(pieces)
        found = found[
            :, found[1] - found[0] > 1e-14 * found[1]
        ]  # a knot that misses a step's end by rounding
        return found[:, np.argsort(found[0])]

    def _integrals(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        values = self._curves((lows[:, None] + (highs - lows)[:, None] * _NODES).ravel())
        values = np.where(np.isfinite(values), values, 0).reshape(len(values), len(lows), len(_NODES))
        return values @ _WEIGHTS * (highs - lows)
