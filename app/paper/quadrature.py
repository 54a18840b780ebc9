"""The paper's two quadratures for the gngf2 weights, with its own numbers of points.

The library picks its points from a tolerance, so Figures 1, 2 and 4 evaluate the printed formulas.
"""

import numpy as np

WINDOW = 50  # n0
BASE = 5  # B
CUTOFF = 1e-20  # ε


def integrand(x: float | np.ndarray, n: int | np.ndarray, order: float, step: float) -> np.ndarray:
    """φ_n(x) = −(sin πa / π) e^{(1+a)x} (1 − aτe^x/2) (1 + τe^x)^{−1−n}."""
    mu = step * np.exp(x)
    decay = np.exp((1 + order) * x - (1 + n) * np.log1p(mu))
    return -np.sin(np.pi * order) / np.pi * (1 - order * mu / 2) * decay


def support(n: int, order: float, step: float) -> tuple[float, float]:
    """The ends of the range in which |φ_n| is at least ε times its peak."""
    x = np.linspace(-80, 20, 10_001)
    size = abs(integrand(x, n, order, step))
    inside = x[size >= CUTOFF * size.max()]
    return inside[0], inside[-1]


def trapezoidal_weights(
    n: np.ndarray, order: float, step: float, tempering: float, points: int
) -> np.ndarray:
    """Method II's ω_n for n > n0, from Q points."""
    ends = [*support(WINDOW, order, step), *support(n.max(), order, step)]
    nodes, spacing = np.linspace(min(ends), max(ends), points, retstep=True)
    total = sum((integrand(x, n, order, step) for x in nodes), np.zeros(len(n)))
    return step ** (1 + order) * np.exp(-n * tempering * step) * spacing * total


def talbot_weights(n: np.ndarray, order: float, step: float, tempering: float, points: int) -> np.ndarray:
    """Method I's ω_n for n > n0, from N points on the first contour that reaches n."""
    theta = (2 * np.arange(points) + 1) * np.pi / (2 * points)
    contour = points * (-0.4814 + 0.6443 * (theta / np.tan(theta) + 0.5653j * theta))
    slope = 0.6443 * (1 / np.tan(theta) - theta / np.sin(theta) ** 2 + 0.5653j)
    spans = 2 * BASE ** np.arange(1, 20) - 2 + WINDOW
    span = spans[np.searchsorted(spans, n)]
    total = np.zeros(len(n))
    for point, tangent in zip(contour, slope, strict=True):
        z = point / span  # τλ
        logarithm = np.log1p(abs(z) ** 2 - 2 * z.real) / 2 + 1j * np.angle(1 - z)  # of 1 − z, for tiny z too
        total += (tangent / span * z**order * (1 + order * z / 2) * np.exp(-(n + 1) * logarithm)).imag
    return np.exp(-n * tempering * step) * total
