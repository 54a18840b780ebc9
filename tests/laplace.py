"""Exact solutions of linear equations, from their Laplace transforms."""

import numpy as np


def inverse(transform, t):
    """By Weideman's Talbot contour, to about 1e-13, if the singularities lie near the negative axis."""
    count, t = 28, np.asarray(t, float)
    theta = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    cot = 1 / np.tan(0.6407 * theta)
    z = count * (0.5017 * theta * cot - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j
    return 2 * (np.exp(z) * slope * transform(z / t[..., None])).imag.sum(axis=-1) / t


def relaxation(order, t, rate=1.0):
    """E_order(−rate t^order) from t = 0 on, and 0 before."""
    t = np.asarray(t, float)
    after = inverse(lambda s: 1 / (s * (1 + rate * s**-order)), np.where(t > 0, t, 1))
    return np.where(t > 0, after, t == 0)
