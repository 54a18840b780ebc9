"""How data that vary between their jumps look from a grid of equal steps."""

import numpy as np

from fracrd.stepping.features import Features

_SAMPLES = 500  # steps, spread over the run
_BETWEEN = (3 - 5**0.5) / 2  # of a step; no period that divides the step brings the same value there
_UNSEEN = 0.2  # of a curve's size; a sine with three steps to its period differs by less from the cubic
_OFTEN = 0.25  # of the samples; a single narrow peak is found and averaged elsewhere
_GRID = np.arange(-1.0, 3)
_CUBIC = np.linalg.solve(np.vander(_GRID).T, _BETWEEN ** np.arange(3, -1, -1))


class Variation:
    """`aliased` says that the data oscillate between the steps, unseen by their values at the steps."""

    def __init__(self, features: Features, step: float, steps: int, travels: bool) -> None:
        """The data are seen at one place. For a source that `travels`, its roughest moment there counts."""
        self._features, self._step = features, step
        starts = np.unique(np.linspace(1, max(steps - 2, 1), _SAMPLES).round())
        known = np.sort(np.r_[features.corners, features.peaks[0], features.onsets]) / step
        clear = known.searchsorted(starts - 2) == known.searchsorted(starts + 3)
        values = self._curves(starts[:, None] + np.r_[_GRID, _BETWEEN])
        self._starts, self._sizes = starts, np.maximum.accumulate(abs(values).max(axis=2), axis=1) + 1e-300
        values = values[:, clear] / self._sizes[:, -1:, None]
        unseen = abs(values[..., :4] @ _CUBIC - values[..., 4]) > _UNSEEN
        self.aliased = bool(unseen.sum(axis=1).max() > _OFTEN * len(starts))
        self._least = float(abs(np.diff(values[..., :4], 3)).max(initial=0)) * travels

    def roughness(self, n: int) -> float:
        """The largest third difference around step n, as a share of its curve's size so far."""
        values = self._curves(np.arange(max(n - 6, 0), n + 4.0))
        sizes = np.maximum(
            self._sizes[:, max(int(self._starts.searchsorted(n)) - 1, 0)], abs(values).max(axis=1)
        )
        return max(float((abs(np.diff(values, 3)).max(axis=1) / sizes).max()), self._least)

    def _curves(self, steps: np.ndarray) -> np.ndarray:
        values = self._features.curves(self._step * steps.ravel())
        return np.where(np.isfinite(values), values, 0).reshape(-1, *steps.shape)
