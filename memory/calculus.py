"""Tempered fractional derivatives and integrals of sampled data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .convolution import Convolution
from .rules import Rule
from .starting import BASES, checked_exponents, correction, starting_steps


def differintegrate(
    samples: ArrayLike,
    order: float,
    step: float,
    *,
    tempering: float = 0.0,
    rule: Rule = "gngf2",
    method: str = "fast2",
    tolerance: float | None = None,
    exponents: Sequence[float] | np.ndarray = (),
    basis: str = "tempered",
    axis: int = 0,
) -> np.ndarray:
    """The tempered Riemann–Liouville operator e^(−σt) D^order (e^(σt) u), at t = 0, step, 2·step, ….

    Sample n of the result is step^−order Σ_{k≤n} ω_{n−k} u^k, plus starting weights that make it exact
    for e^(−σt) t^γ for each γ in `exponents`, or for t^γ with ``basis="power"``. Sample 0 is the
    sum's own first term, and approximates nothing. A positive order differentiates and a negative
    one integrates. For Caputo's derivative of an order below 1, subtract the first sample first.

    `method` is "fast2", "fast1" or "direct". `tolerance` bounds the relative error of a fast method's
    weights and of their running sums; None is near the method's best.
    """
    values = checks.numbers("samples", samples, allow_complex=True)
    if values.ndim == 0 or values.size == 0:
        raise ValueError("samples must be an array with at least one entry")
    if checks.whole("axis", axis, -values.ndim) >= values.ndim:
        raise ValueError(f"axis must be below {values.ndim} for these samples, not {axis}")
    convolution = Convolution(order, step, tempering, rule, method, tolerance)
    powers, basis = checked_exponents(exponents), checks.choice("basis", basis, BASES)

    values = np.ascontiguousarray(np.moveaxis(values, int(axis), 0))
    columns = values.reshape(len(values), -1).view(float)  # real and imaginary parts side by side
    first = starting_steps(powers)
    if powers.size and first[-1] >= len(values):
        raise ValueError(f"these exponents need {first[-1] + 1} samples, and there are {len(values)}")
    with np.errstate(all="ignore"):
        result = convolution(columns)
        if powers.size:
            result += correction(convolution, powers, basis, columns[first], len(columns))
        result *= np.float64(step) ** -convolution.order
    if not np.isfinite(result).all():
        raise ValueError(f"the result overflows for these samples, order {order} and step {step}")
    return np.moveaxis(result.view(values.dtype).reshape(values.shape), 0, int(axis))
