"""The coordinates in which the optimiser sees the free parameters."""

from collections.abc import Mapping

import numpy as np

from fracrd.errors import InputError

_INSIDE = 1e-3  # how far a start on a bound moves in, since the optimiser keeps strictly within them


class Coordinates:
    """z is proportional to asinh(p / knee): logarithmic above the knee, and linear through zero.

    So a change of 1 in z is a large change of any parameter, whatever its unit, and a start that is
    decades off costs few iterations. The start is at z = 1.
    """

    def __init__(self, free: Mapping[str, tuple[float, float]], start: Mapping[str, float]) -> None:
        self.names = list(free)
        for name, (low, high) in free.items():
            if not low <= start[name] <= high:
                raise InputError(
                    f"fit.free.{name}: the start, parameters.{name} = {start[name]:g}, "
                    f"lies outside the bounds [{low:g}, {high:g}]"
                )
        self.low, self.high = np.array(list(free.values())).T
        self._knees = np.array([_knee(start[name], *free[name]) for name in free])
        first, low_end, high_end = np.arcsinh(
            np.array([[start[n] for n in free], self.low, self.high]) / self._knees
        )
        self._origin, self._unit = first, np.minimum(high_end - low_end, 1)
        self.bounds = 1 + (low_end - first) / self._unit, 1 + (high_end - first) / self._unit
        self.start = np.clip(1.0, self.bounds[0] + _INSIDE, self.bounds[1] - _INSIDE)

    def values(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self._knees * np.sinh(self._origin + self._unit * (z - 1)), self.low, self.high)

    def named(self, z: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.values(z).tolist(), strict=True))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """dp/dz."""
        return self._unit * np.hypot(self._knees, self.values(z))


def _knee(start: float, low: float, high: float) -> float:
    """The size below which a parameter counts as near zero."""
    if low > 0 or high < 0:
        return min(abs(low), abs(high))
    if start:
        return abs(start) / (10 if 0 in (low, high) else 1)  # one of one sign is more often decades too large
    return (high - low) / 10 if np.isfinite(high - low) else 1.0
