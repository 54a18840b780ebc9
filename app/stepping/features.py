"""What expressions do in time that one value a step cannot follow: jumps, narrow peaks and steep rises."""

from collections.abc import Sequence

import numpy as np

from fracrd.expressions.algebra import derivative, substitute
from fracrd.expressions.program import Program
from fracrd.expressions.switches import find_switches
from fracrd.expressions.tree import Node, number, symbol, symbols, walk

_NARROW = 2.5  # steps; one value a step sums a Gaussian that is wider at half height to 1e-9
_AROUND = np.array(
    [-1, 1, -8, 8, -3, 3]
)  # steps from a feature, at which it is compared with its surroundings
_SHARP, _STEEP, _SUDDEN = 0.4, 0.7, 0.15  # of that change; a smooth curve has 0.03, 0.25 and 0.06
_KINKED = {"abs", "min", "max", "lookup", "where", "<", "<=", ">", ">=", "==", "!=", "sign", "floor"}


class Features:
    """All times are sorted.

    `corners` are where a part or its slope may jump, and `jumps` where a value does. `peaks` has the centres
    of narrow peaks and of steep rises, and a row with their widths. After each of the `onsets`, which may
    include 0, a part changes much within half a step, as t^−0.4 and exp(−1000 t) do. The expressions are
    `timed` if they hold t, `kinked` if their form allows a corner, and `vary` unless they are constant
    between their jumps.
    """

    def __init__(self, trees: Sequence[Node], step: float, end: float, place: dict[str, float]) -> None:
        """What depends on t and on x, y or z is examined at one `place`."""
        trees, self._step = [tree for tree in trees if "t" in symbols(tree)], step
        self.corners = self.jumps = self.onsets = np.empty(0)
        self.peaks, self.kinked, self.vary = np.empty((2, 0)), False, False
        self.timed = bool(trees)
        if not trees:
            return
        parts = _parts_in_time(trees)
        others = {name: number(place.get(name, 1.0)) for name in symbols(*trees) - {"t"}}
        self._program = Program([substitute(tree, others | {"t": symbol("x")}) for tree in (*parts, *trees)])
        self.kinked = any(node.op in _KINKED for node in walk(parts))
        self.vary = not all(derivative(tree, "t").equals(0) for tree in trees)
        found = find_switches(trees, end, place)
        self.corners, self.jumps = found.jumps, found.jumps[self._jumps_at(found.jumps)]
        if not self.vary:
            return
        peaks = found.peaks[:, found.peaks[1] < _NARROW * step]
        drops = self._changes(peaks[0], _AROUND)
        peaks = peaks[:, (abs(drops[0] + drops[1]) > _SHARP * abs(drops).max(axis=0)).any(axis=0)]
        gentle = [part for part in parts if not any(node.op in _KINKED for node in walk([part]))]
        rises = find_switches([derivative(part, "t") for part in gentle], end).peaks
        rises = rises[:, rises[1] < _NARROW * step]
        drops = self._changes(rises[0], _AROUND)
        rises = rises[:, (abs(drops[0] - drops[1]) > 2 * _STEEP * abs(drops).max(axis=0)).any(axis=0)]
        self.peaks = np.unique(np.hstack([peaks, rises]), axis=1)
        starts = np.r_[0, self.jumps]
        drops = abs(self._changes(starts * (1 + 1e-13) + 1e-30 * step, np.array([0.5, 1, 3, 8])))
        self.onsets = starts[(drops[0] > _SUDDEN * drops.max(axis=0)).any(axis=0)]

    @property
    def switches(self) -> np.ndarray:
        """The jumps, and the peaks and rises, which a step sees as jumps."""
        return np.union1d(self.jumps, self.peaks[0])

    def curves(self, times: np.ndarray) -> np.ndarray:
        """A row for each part that depends on t alone, and for each expression with its species at 1."""
        return self._program(np.ascontiguousarray(np.broadcast_to(times, (3, times.size))))

    def _changes(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """From each time to some steps away, as (steps, curves, times). Rounding counts as none."""
        here = self.curves(times)
        changes = np.nan_to_num([self.curves(times + shift) - here for shift in steps * self._step])
        return np.where(abs(changes) > 1e-12 * abs(here), changes, 0)

    def _jumps_at(self, times: np.ndarray) -> np.ndarray:
        """At a mere corner, the change over an interval shrinks with the interval."""
        shifts = 1e-13 * times, 1e-11 * times
        near, far = (abs(self.curves(times + shift) - self.curves(times - shift)) for shift in shifts)
        return (~(near <= 0.5 * far) & ~(far <= 1e-14 * abs(self.curves(times)))).any(axis=0)


def _parts_in_time(trees: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on t alone."""
    names: dict[Node, frozenset[str]] = {}
    for node in walk(trees):
        own = [node.name] if node.op == "symbol" else []
        names[node] = frozenset(own).union(*(names[arg] for arg in node.args))
    mixed = (arg for node in names if names[node] != {"t"} for arg in node.args)
    return [node for node in dict.fromkeys([*trees, *mixed]) if names[node] == {"t"}]
