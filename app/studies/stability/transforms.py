"""The kernels' Laplace transforms and their derivatives, in logarithms, at z = log(s + shift).

`Kernel.laplace` gives the same values where s is a floating-point number. The slowest waves are not, such as
s = q^{−200} at α = 0.99.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from fracrd.memory.kernel import Kernel


class Monomial(NamedTuple):
    """weight × s^level × p^power, with p = s + offset.

    With a cutoff c, the last factor is ((p + c)^{power+1} − c^{power+1}) / p, which is the same for large p.
    """

    weight: float
    level: int = 0
    offset: float = 0.0
    power: float = 0.0
    cutoff: float = 0.0

    @property
    def degree(self) -> float:
        return self.level + self.power

    @property
    def singularity(self) -> float:
        """Its pole or branch point is at minus this, which is infinite for a polynomial."""
        polynomial = self.power >= 0 and self.power == round(self.power) and not self.cutoff
        return math.inf if polynomial else self.offset + self.cutoff


Transform = list[Monomial]  # their sum


def kernel_transform(kernel: Kernel, level: int = 0) -> Transform:
    """s^level K̂(s)."""
    parts = [Monomial(float(kernel.instant), level)]
    parts += [
        Monomial(float(law.weight), level, law.tempering, float(law.order) - 1, law.cutoff)
        for law in kernel.power_laws
    ]
    parts += [Monomial(float(mode.weight), level, mode.rate, -1) for mode in kernel.exponentials]
    return [
        part if part.offset or part.cutoff else Monomial(part.weight, power=part.degree)
        for part in parts
        if part.weight
    ]


def derivative_transform(kernels: Sequence[Kernel]) -> Transform:
    """Σ_l s^{l+1} K̂_l(s), the Caputo form's time derivative.

    A tempered one has the parts (s + σ)^α − σ^α and σ^α, which are joined, or they would cancel at s = −σ.
    """
    total = []
    for level, kernel in enumerate(kernels):
        parts = kernel_transform(kernel, level + 1)
        constant = sum(part.weight for part in parts if part == Monomial(part.weight, power=level))
        rounding = 1e-12 * constant
        for part in parts:
            order = part.power + 1
            if part == Monomial(part.weight, power=level):
                continue
            if part.cutoff and constant + rounding >= part.weight * part.cutoff**order:
                constant -= part.weight * part.cutoff**order
                part = Monomial(part.weight, level, part.cutoff, order)
            elif len(parts) == 2 and constant and part == Monomial(part.weight, power=level + 1):
                part = Monomial(part.weight, level, constant / part.weight, 1)
                constant = 0
            total.append(part)
        total += [Monomial(constant, power=level)] * (constant > rounding)
    return total


def leading(transform: Transform) -> Monomial:
    """The part that outweighs the others for large s."""
    return max(transform, key=lambda part: (part.degree, part.weight))


class TransformTable:
    """Several transforms, evaluated together."""

    def __init__(self, transforms: Sequence[Transform]) -> None:
        self._parts = np.array([part for transform in transforms for part in transform], float)
        self._parts[:, 0] = np.log(self._parts[:, 0])
        self._starts = np.cumsum([0, *map(len, transforms)])

    def __call__(self, z: np.ndarray, shift: float) -> np.ndarray:
        """The logarithms and their derivatives by z, with the axes (2, transform, point)."""
        return _evaluate(np.asarray(z, complex), float(shift), self._parts, self._starts)


@njit(cache=True, error_model="numpy")
def _evaluate(z: np.ndarray, shift: float, parts: np.ndarray, starts: np.ndarray) -> np.ndarray:
    out = np.empty((2, len(starts) - 1, len(z)), np.complex128)
    each = np.empty((2, len(parts)), np.complex128)
    for point in range(len(z)):
        for row in range(len(parts)):
            log_weight, level, offset, power, cutoff = parts[row]
            value = log_weight + 0j
            derivative = 0j
            if level:
                base, inner = _log_sum(z[point], -shift)
                value = value + level * base
                derivative = level * inner
            if cutoff:
                base, inner = _log_sum(z[point], offset + cutoff - shift)
                ratio, outer = _log_ratio(base - math.log(cutoff), power + 1)
                value = value + power * math.log(cutoff) + ratio
                derivative = derivative + outer * inner
            elif power:
                base, inner = _log_sum(z[point], offset - shift)
                value = value + power * base
                derivative = derivative + power * inner
            each[0, row] = value
            each[1, row] = derivative
        for index in range(len(starts) - 1):
            first, last = starts[index], starts[index + 1]
            if last == first + 1:
                out[0, index, point], out[1, index, point] = each[0, first], each[1, first]
                continue
            top = each[0, first:last].real.max()
            total = 1e-150 + 0j
            change = 0j
            for row in range(first, last):
                share = cmath.exp(each[0, row] - top)
                total = total + share
                change = change + share * each[1, row]
            out[0, index, point] = top + cmath.log(total)
            out[1, index, point] = change / total
    return out


@njit(cache=True, error_model="numpy")
def _log_sum(z: complex, offset: float) -> tuple[complex, complex]:
    """log(e^z + offset), and its derivative."""
    if offset == 0:
        return z, 1 + 0j
    top = max(z.real, math.log(abs(offset)))
    own = cmath.exp(z - top)
    total = own + offset * math.exp(-top) + 1e-150
    return top + cmath.log(total), own / total


@njit(cache=True, error_model="numpy")
def _log_ratio(x: complex, a: float) -> tuple[complex, complex]:
    """log((e^{ax} − 1) / (e^x − 1)), and its derivative."""
    if abs(x) < 1e-3:  # the series, whose next term is x⁴/2880
        return math.log(a) + (a - 1) * x / 2 + (a * a - 1) * x * x / 24, (a - 1) / 2 + (a * a - 1) * x / 12
    if x.real > 0:
        above = 1 - cmath.exp(-a * x)
        below = 1 - cmath.exp(-x)
        return (a - 1) * x + cmath.log(above / below), a / above - 1 / below
    above = cmath.exp(a * x)
    below = cmath.exp(x)
    return cmath.log((1 - above) / (1 - below)), below / (1 - below) - a * above / (1 - above)
