"""The solution between equal steps. Near the start it comes from the shorter steps that began the run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracrd.ode.dense import Polynomial


class Level(NamedTuple):
    """v = y − y0 − t·dy0 at t = 0, step, 2·step, …"""

    step: float
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Levels:
    """The `levels` run from the shortest steps to the longest."""

    levels: list[Level]
    degree: int
    y0: np.ndarray
    dy0: np.ndarray

    def __call__(self, t: float) -> np.ndarray:
        """By the polynomial through the step's end and the values before it."""
        step, values = next(
            (one for one in self.levels if t <= one.step * (len(one.values) - 1)), self.levels[-1]
        )
        n = min(max(math.ceil(t / step - 1e-9), 1), len(values) - 1)
        # The solution is not smooth at t = 0, so that value is used in the first step alone.
        rows = values[max(n - self.degree, n > 1) : n + 1]
        differences = np.array([np.diff(rows, m, axis=0)[-1] for m in range(len(rows))])
        return Polynomial(0, n * step, step, differences)(t) + self.y0 + t * self.dy0
