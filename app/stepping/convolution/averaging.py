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

from fracrd.expressions.algebra import derivative, substitute
from fracrd.expressions.program import Program
from fracrd.expressions.switches import find_switches
from fracrd.expressions.tree import Node, number, symbol, symbols, walk

_NARROW = 2.5  # steps; one value a step sums a Gaussian that is wider at half height to 1e-9
_REACH = 0.7 * 2.0 ** np.arange(6)  # distances from a narrow peak, in widths, at which its steps are divided
_BLOCK = 128  # steps whose rules are made at once
_ACCURACY = 1e-10  # of each piece's integral, relative to the block's largest
_MOST_PIECES = 20_000  # in a block; t^−0.9 needs about a tenth of this
_SLACK = 1e-6  # steps; a jump this near a step's end counts for the next step too
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1], [0]])) / 2  # on [0, 1]
_KINKED = {"abs", "min", "max", "lookup", "where", "<", "<=", ">", ">=", "==", "!=", "sign", "floor"}


@dataclass(frozen=True, eq=False)
class TimeRule:
    """Σ weights × g(times)."""

    times: list[float]
    weights: list[float]


class TimeAverages:
    """The rules for some expressions. Where they are smooth, a rule is None: one value a step serves."""

    def __init__(
        self, trees: Sequence[Node], step: float, steps: int, breaks: Sequence[float], place: dict[str, float]
    ) -> None:
        """`breaks` are further jumps. What depends on t and on x, y or z is examined at one `place`."""
        trees = [tree for tree in trees if "t" in symbols(tree)]
        self._step, self._block = step, lru_cache(2)(self._divide_block)
        self.jumps = self.switches = self._knots = np.empty(0)
        self.throughout, self._kinked, self._windows = False, False, np.empty((2, 0))
        if not trees:
            return
        parts = _parts_in_time(trees)
        others = {name: number(place.get(name, 1.0)) for name in symbols(*trees) - {"t"}}
        probes = [substitute(tree, others | {"t": symbol("x")}) for tree in (*parts, *trees)]
        self._program = Program(probes)
        found = find_switches(trees, (steps + 1) * step, place)
        jumps = np.union1d(found.jumps, breaks)
        peaks = found.peaks[:, found.peaks[1] < _NARROW * step]
        centres, widths = peaks[:, self._sharp_at(peaks[0])]
        around = centres[:, None] + widths[:, None] * np.r_[-_REACH, 0, _REACH]
        self._knots = np.union1d(jumps, around)
        self.jumps = np.union1d(jumps[self._jumps_at(jumps)], centres)
        """The times of true jumps and of narrow peaks. `switches` has the `breaks` too."""
        self.switches = np.union1d(self.jumps, breaks)

        self._kinked = any(node.op in _KINKED and node.args for node in walk(parts))
        slopes = Program([derivative(probe, "x") for probe in probes[: len(parts)]])
        singular = not np.isfinite(
            [*slopes(np.zeros((3, 1))), *self._curves(np.zeros(1))[: len(parts)]]
        ).all()
        varies = not all(derivative(tree, "t").equals(0) for tree in trees)
        self.throughout = varies and bool(self._kinked or singular or self._knots.size)
        """Whether a source is averaged in every step, since its smooth parts count in a pulse's amount."""

        # The steps that hold a knot are those from a window's first row to its second.
        starts = np.r_[[0.0] * (self._kinked or singular), jumps, around.min(axis=1)] / step - _SLACK
        ends = np.r_[[0.0] * (self._kinked or singular), jumps, around.max(axis=1)] / step + _SLACK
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

    def _jumps_at(self, times: np.ndarray) -> np.ndarray:
        """A table's rows are switches too, but only its slope jumps there."""
        shifts = 1e-13 * times, 1e-11 * times
        near, far = (abs(self._curves(times + shift) - self._curves(times - shift)) for shift in shifts)
        return (~(near <= 0.5 * far)).any(axis=0)

    def _sharp_at(self, times: np.ndarray) -> np.ndarray:
        """Whether an extremum bends within one step by much of what happens within eight."""
        top = self._curves(times)
        drops = [self._curves(times + shift * self._step) - top for shift in (-1, 1, -8, 8, -3, 3)]
        drops = np.nan_to_num(drops)
        return (abs(drops[0] + drops[1]) > 0.4 * abs(drops).max(axis=0) + 1e-12 * abs(top)).any(axis=0)

    def _curves(self, times: np.ndarray) -> np.ndarray:
        return self._program(np.ascontiguousarray(np.broadcast_to(times, (3, times.size))))


def _parts_in_time(trees: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on t alone."""
    names: dict[Node, frozenset[str]] = {}
    for node in walk(trees):
        own = [node.name] if node.op == "symbol" else []
        names[node] = frozenset(own).union(*(names[arg] for arg in node.args))
    mixed = (arg for node in names if names[node] != {"t"} for arg in node.args)
    return [node for node in dict.fromkeys([*trees, *mixed]) if names[node] == {"t"}]
