"""A field's spectrum on any mesh: how its variance spreads over the eigenfunctions of −∇².

An eigenfunction with eigenvalue q² is a wave of wavenumber q: a cosine on a line or a rectangle, a
spherical harmonic on a sphere. No eigenfunction is computed. The spread follows from the field's
Chebyshev moments (the kernel polynomial method), each of which costs one sparse product or solve.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.sparse.linalg import splu

from fracrd.output.points import weld
from fracrd.pictures.cells import Cells

_BLUR = 0.03  # the width of a pure wave's peak, relative to its wavenumber
_SMALL_CELLS = {1: 8000, 2: 40_000, 3: 60_000}
_MOST_MOMENTS = 4000


@dataclass(frozen=True)
class PowerSpectrum:
    """`density` is the variance per unit wavenumber."""

    wavenumbers: np.ndarray
    density: np.ndarray

    @property
    def peak(self) -> float:
        """The centre of the highest peak's upper half, which two rival waves do not toss to and fro."""
        excess = self.density - self.density.max() / 2
        hills = np.cumsum(excess < 0)
        weights = excess.clip(0) * (hills == hills[np.argmax(excess)]) * np.gradient(self.wavenumbers)
        return float(np.average(self.wavenumbers, weights=weights))

    def quantile(self, share: float) -> float:
        """The wavenumber below which this share of the variance lies."""
        total = np.cumsum(self.density * np.gradient(self.wavenumbers))
        return float(np.interp(share * total[-1], total, self.wavenumbers))


class Waves:
    """−∇² by linear elements with lumped mass on the cut cells. `periods` gives each wrapped axis' length."""

    def __init__(self, cells: Cells, periods: Mapping[int, float]) -> None:
        self._dimension = cells.dimension
        parts = cells.parts_for(_SMALL_CELLS[cells.dimension], most=256, always=True)
        self._simplices = cells.cut(max(parts, min(cells.degree, cells.parts_for(3e5))))
        points = self._simplices.points
        self._extent = np.ptp(points, axis=0).max()

        edges = points[self._simplices.corners[:, 1:]] - points[self._simplices.corners[:, :1]]
        metric = (edges / self._extent) @ (edges / self._extent).transpose(0, 2, 1)
        volumes = np.sqrt(np.linalg.det(metric).clip(0))
        sound = volumes > 1e-12 * volumes.max()
        if cells.symmetry:  # the volume of a ring or a shell
            radii = points[self._simplices.corners, 0].mean(axis=1) / self._extent
            volumes *= radii ** (2 if cells.symmetry == "spherical" else 1)
        gradients = np.vstack([-np.ones(self._dimension), np.eye(self._dimension)])
        blocks = volumes[sound, None, None] * (gradients @ np.linalg.inv(metric[sound]) @ gradients.T)

        wrapped = points.copy()
        for axis, period in periods.items():
            start = points[:, axis].min()
            wrapped[wrapped[:, axis] - start > period * (1 - 1e-9), axis] = start
        self._kept, numbers = weld(wrapped)
        corners = numbers[self._simplices.corners[sound]]
        count = self._dimension + 1
        mass = np.bincount(corners.ravel(), np.repeat(volumes[sound], count), len(self._kept)) / count
        places = np.repeat(corners, count, axis=1).ravel(), np.tile(corners, count).ravel()
        stiffness = sparse.csr_array((blocks.ravel(), places), shape=(len(mass), len(mass)))
        self._weights = np.sqrt(mass / mass.sum())
        scaling = sparse.diags_array(np.where(mass > 0, mass, np.inf) ** -0.5)
        self._laplacian = (scaling @ stiffness @ scaling).tocsr()

    def spectrum(self, field: np.ndarray) -> PowerSpectrum | None:
        """Of the field less its mean, scaled to a variance of 1. None if it is uniform."""
        values = self._simplices.sample(field / (abs(field).max() or 1))[self._kept]
        vector = self._weights * (values - self._weights**2 @ values)
        if np.linalg.norm(vector) < 1e-11:
            return None
        vector /= np.linalg.norm(vector)
        # The resolution is best near a chosen wavenumber: first the root mean square, then the peak itself.
        focus = math.sqrt(max(vector @ (self._laplacian @ vector), 1e-2))
        for _ in range(4):
            found = self._near(vector, focus)
            if 0.6 < found.peak / focus < 1.6:
                break
            focus = max(found.peak, focus / 30)
        return PowerSpectrum(found.wavenumbers / self._extent, found.density * self._extent)

    def _near(self, vector: np.ndarray, focus: float) -> PowerSpectrum:
        laplacian = self._laplacian
        if self._dimension == 3:  # too large to factorise, but seldom strongly graded
            top = math.sqrt(abs(laplacian).sum(axis=1).max())
            count = int(np.clip(np.pi / 2 / _BLUR * top / focus, 50, _MOST_MOMENTS))
            angles, density = _density(lambda v: v - 2 / top**2 * (laplacian @ v), vector, count)
            wavenumbers = top * np.sin(angles / 2)
        else:  # the resolvent, to which the smallest cell makes no difference
            shifted = (sparse.eye_array(len(vector)) + laplacian / focus**2).tocsc()
            factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            angles, density = _density(lambda v: 2 * factor.solve(v) - v, vector, int(np.pi / _BLUR))
            wavenumbers = focus * np.tan(angles / 2)
        # Each wavenumber's share over the width of its bin, which is 0 nowhere.
        return PowerSpectrum(wavenumbers, density / np.maximum(np.gradient(wavenumbers), wavenumbers[0]))


def _density(
    operator: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Angles θ, and the share of a unit vector in the operator's eigenvalues near each cos θ."""
    before = vector
    now = operator(vector)
    moments = [1.0, vector @ now]
    while len(moments) < count:  # T_2n = 2 T_n² − 1 and T_2n+1 = 2 T_n+1 T_n − T_1
        before, now = now, 2 * operator(now) - before
        moments += [2 * before @ before - 1, 2 * now @ before - moments[1]]
    n = np.arange(len(moments))
    angle = np.pi / (len(moments) + 1)
    jackson = (1 - n * angle / np.pi) * np.cos(n * angle) + np.sin(n * angle) * angle / np.pi / np.tan(angle)
    bins = 32 * len(moments)
    return np.pi * (np.arange(bins) + 0.5) / bins, dct(jackson * moments, type=3, n=bins).clip(0) / bins
