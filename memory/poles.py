"""A power law's transform on the positive axis as a few simple poles: K̂(z) ≈ δ + Σ_j c_j / (z + λ_j).

The λ_j are the nodes of a Gauss–Radau rule for the many modes of the kernel's `Spectrum`. That rule
interpolates K̂ once at a point z_0, and twice at each of the points z_1 … z_n. Whatever the order, its
relative error is at most about

    2 Π |√z − √z_k| / (√z + √z_k),

with a factor for each of those 2n + 1 conditions. So the points and their number do not depend on the
order, and the poles are smooth in it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np

from .compression import gauss_nodes, least_squares
from .kernel import Kernel, PowerLaw
from .spectrum import Spectrum

_BEYOND = 1e13  # the fine rule reaches this factor past both ends of the range, and is good to its inverse
_SAMPLES = 12  # of the error, between two neighbouring points
_LEVELLINGS = 60  # passes that bring the peaks of the error within a few percent of one another


@dataclass(frozen=True)
class Accuracy:
    """A relative error of `tolerance` + `slack` × (z / `high`)^`power`, for z from `low` to `high`."""

    low: float
    high: float
    tolerance: float
    slack: float = 0.0
    power: int = 1

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.tolerance + self.slack * (z / self.high) ** self.power


@dataclass(frozen=True, eq=False)
class Poles:
    """δ is `instant`, the c_j are `weights` and the λ_j are `rates`."""

    instant: float
    weights: np.ndarray
    rates: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.instant + 1 / np.add.outer(z, self.rates) @ self.weights


def simple_poles(order: float, cutoff: float, accuracy: Accuracy) -> Poles:
    """For ((z + cutoff)^order − cutoff^order) / z, with 0 < order < 1. The `accuracy` is in z + cutoff."""
    law = PowerLaw(order, cutoff=cutoff)
    spectrum = Spectrum.of(Kernel(power_laws=(law,)), _BEYOND / accuracy.low, 1 / _BEYOND)
    reach = spectrum.reach(_BEYOND * accuracy.high)
    masses = spectrum.weights(Kernel(power_laws=(law,)), reach)[0][:, 0]
    places = spectrum.scaled_rates(reach) / spectrum.horizon
    slow = spectrum.nodes.size - 1  # these act as one mode
    masses = np.r_[max(masses[: slow + 1].sum(), 0), masses[slow + 1 :]]
    places = places[slow:]

    edges = accuracy.low * np.exp(_edges(accuracy))
    *double, single = edges[1:-1]
    nodes = gauss_nodes(places, masses / (places + single), np.array(double[::-1]))
    shifted = np.exp(_samples(np.log(edges))).ravel()
    exact = _transform(law, shifted)
    columns = np.column_stack([np.ones(shifted.size), 1 / np.add.outer(shifted, nodes)])
    weights = least_squares(columns / (exact * accuracy(shifted))[:, None], 1 / accuracy(shifted))
    return Poles(float(weights[0]), weights[1:], nodes + cutoff)


def _transform(law: PowerLaw, shifted: np.ndarray) -> np.ndarray:
    """K̂ at z = shifted − cutoff, with all its digits where that is close to −cutoff or to 0."""
    if not law.cutoff:
        return law.laplace(shifted)
    logs = np.log(shifted / law.cutoff)
    logs[logs == 0] = 1e-100
    return law.cutoff ** (law.order - 1) * np.expm1(law.order * logs) / np.expm1(logs)


@lru_cache(maxsize=64)
def _edges(accuracy: Accuracy) -> np.ndarray:
    """ln(z / low) at the range's ends and, between them, at the fewest points that give the accuracy."""
    length = math.log(accuracy.high / accuracy.low)
    # Points a gap h apart leave the error exp(−2π²/h), which gives a count that is too low.
    digits = -np.log(accuracy(np.geomspace(accuracy.low, accuracy.high))).mean()
    for points in count(max(int(length * digits / (2 * math.pi**2)), 1)):
        gaps = np.ones(points + 2)
        for _ in range(_LEVELLINGS):
            edges = np.r_[0, gaps.cumsum()] * length / gaps.sum()
            peaks = _log_excess(edges, accuracy)
            gaps *= np.exp(np.clip(2 * (peaks.mean() - peaks) / (digits + 10), -0.5, 0.5))
        if peaks.max() <= 0:
            break
    return edges


def _log_excess(edges: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """Between each two edges, the logarithm of the greatest error over what is allowed."""
    logs = _samples(edges)
    factors = np.log(abs(np.tanh((logs[..., None] - edges[1:-1]) / 4)) + 1e-300)
    errors = math.log(2) + 2 * factors.sum(axis=2) - factors[..., -1]
    return (errors - np.log(accuracy(accuracy.low * np.exp(logs)))).max(axis=1)


def _samples(edges: np.ndarray) -> np.ndarray:
    """A row for each two neighbouring edges."""
    return np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1)
