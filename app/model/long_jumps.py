"""Long jumps: the spectral fractional Laplacian in place of a species' diffusion."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LongJumps:
    """−d ((κ² − Δ)^{β/2} − κ^β) g, where β is the `order`, below 2, and κ the `tempering`.

    A run applies it with the relative error `tolerance`.
    """

    order: float
    tempering: float
    tolerance: float

    def diffusivity(self, squared_wavenumber: np.ndarray) -> np.ndarray:
        """About that which damps a wave as the jumps do, for d = 1."""
        return (squared_wavenumber + self.tempering**2) ** (self.order / 2 - 1)
