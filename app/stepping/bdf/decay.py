"""The Caputo form of a species whose whole store S decays at the rate r. With K_r = e^{−rt} K,

    L = K_r ∗ ∂v/∂t = ∂S/∂t + r S,      where ∂v/∂t = ∂u/∂t + r u.

L takes the place of K ∗ ∂u/∂t. Both relations hold for the steps' BDF, so what the species loses is exactly
the r S that its products gain.
"""

import numpy as np

from fracrd.memory.kernel import Value
from fracrd.stepping.bdf.caputo import Caputo, Kernels
from fracrd.stepping.bdf.derivatives import MakeMemory
from fracrd.stepping.bdf.differences import BdfStep, Differences
from fracrd.stepping.system import StepEquation


class Decay(Caputo):
    def __init__(self, kernels: Kernels, rate: float, distance: int = 0) -> None:
        """The `kernels` are K_r. The species u is `distance` parts before this one, all of one size."""
        super().__init__(kernels)
        self._rate = rate
        self._distance = distance

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        size = part.stop - part.start
        self._unknowns = unknowns
        self._species = slice(part.start - self._distance * size, part.stop - self._distance * size)
        self._undecayed = self._carried["undecayed"] = Differences(np.zeros(size))  # v
        super().attach(index, part, unknowns, make, span)

    def _add_modes(self, differences: Differences, columns: slice, make: MakeMemory) -> None:
        super()._add_modes(self._undecayed, slice(0, columns.stop - columns.start), make)

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        self._enter(equation, self._convolved(step, until, equation))

    def _convolved(
        self, step: BdfStep, until: float, equation: StepEquation
    ) -> list[tuple[np.ndarray, Value]]:
        """For each region, L at the guess and its derivative with respect to u."""
        total_rate = self._unknowns.bdf(step, self._species) + self._rate * equation.guess[self._species]
        self._offset = (total_rate - self._undecayed.extrapolate(step)[1]) / step.slope
        self._gain = 1 + self._rate / step.slope  # v's change is the offset plus this times u's
        regions = self._prepare(step, until, equation.t)
        found = (self._modes[0].convolve(kernels[0], step.predictor) for kernels in regions)
        return [(known + factor * self._offset, factor * self._gain) for known, factor in found]

    def accept(self, step: BdfStep, change: np.ndarray) -> None:
        self._undecayed.accept(step, self._offset + self._gain * change[self._species])
        super().accept(step, change)


class StoreDerivative(Decay):
    """S as an unknown, whose reaction is u. Its rate is the value of u at which L = ∂S/∂t + r S."""

    def __init__(self, kernels: Kernels, rate: float, distance: int, filled: bool) -> None:
        """If it is `filled`, it starts with the values of u."""
        super().__init__(kernels, rate, distance)
        self._filled = filled

    def attach(self, index: int, part: slice, unknowns: Differences, make: MakeMemory, span: float) -> None:
        super().attach(index, part, unknowns, make, span)
        unknowns.rows[0, part] = unknowns.rows[0, self._species] if self._filled else 0

    def propose(self, step: BdfStep, until: float, equation: StepEquation) -> None:
        total_rate = equation.rate[self._part] + self._rate * equation.guess[self._part]
        guess = equation.guess[self._species]
        regions = [
            (guess + (total_rate - known) / slope, (step.slope + self._rate) / slope)
            for known, slope in self._convolved(step, until, equation)
        ]
        self._enter(equation, regions)
