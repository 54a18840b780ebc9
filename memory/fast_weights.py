"""An approximate convolution: a few weights, then a sum of exponentials."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .modes import Modes


@dataclass(frozen=True, eq=False)
class FastWeights:
    """ω_n = weights[n] at first, and ω_{len(weights) + m} = Σ_j coefficients_j r_j^m after that.

    r_j = signs_j (1 − decay_j): rounding r_j itself would cost n epsilons after n steps.
    Weights that grow are those of a tame kernel applied to running sums v^n = r v^(n−1) + u^n;
    `sum_decay` and `sum_signs` give the r of each such summation.
    `error` is the measured relative error of the weights and their running sums up to `steps`.
    """

    weights: np.ndarray
    decay: np.ndarray
    signs: np.ndarray
    coefficients: np.ndarray
    steps: int
    error: float
    sum_decay: np.ndarray = field(default_factory=lambda: np.empty(0))
    sum_signs: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = np.array(getattr(self, entry.name), dtype=int if entry.name == "steps" else float)
            value.flags.writeable = False
            object.__setattr__(self, entry.name, value if value.ndim else value.item())

    @property
    def leading(self) -> float:
        """ω_0, without the factor step**-order."""
        return float(self.weights[0])

    @property
    def window(self) -> int:
        """The fields kept as they are. The one that leaves the window still has a weight of its own."""
        return self.weights.size - 2

    @property
    def vectors(self) -> int:
        return self.decay.size + self.window + self.sum_decay.size

    @property
    def tail(self) -> Modes:
        rates = -np.log1p(-np.minimum(self.decay, np.nextafter(1, 0)))
        return Modes(self.weights.size, rates, self.signs, self.coefficients)

    def values(self, n: np.ndarray) -> np.ndarray:
        """ω_n as this kernel has it, before any summations."""
        first = self.weights.size
        return np.where(n < first, self.weights[np.minimum(n, first - 1)], self.tail(np.maximum(n, first)))

    def running_sums(self, n: np.ndarray) -> np.ndarray:
        """ω_0 + … + ω_n."""
        last = self.weights.size - 1
        late = self.tail.geometric_sums(np.maximum(n, last)) @ self.coefficients
        return np.cumsum(self.weights)[np.minimum(n, last)] + late

    def arrays(self) -> dict[str, Any]:
        """The arguments that rebuild this kernel bit for bit."""
        return {entry.name: np.asarray(getattr(self, entry.name)) for entry in fields(self)}
