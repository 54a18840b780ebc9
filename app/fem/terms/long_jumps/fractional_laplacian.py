"""The spectral fractional Laplacian on a mesh, as a sum of simple poles.

With A = M⁻¹K and s = β/2, the operator is φ(A) = ψ(A) A, where ψ is the transform of a memory of the order s
with the cutoff κ². So ψ(z) ≈ δ + Σ_j c_j / (z + λ_j), and

    M φ(A) g = δ K g + M Σ_j c_j y_j,      (K + λ_j M) y_j = K g.

K g includes the prescribed values and the y_j are 0 there, which lifts those values harmonically.
"""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracrd.expressions.formula import Formula
from fracrd.expressions.tree import number
from fracrd.fem.solvers.shifted import Laplacian, ShiftedSolver
from fracrd.fem.space.space import Fields, Space
from fracrd.fem.space.state import State
from fracrd.fem.terms.difference_product import DifferenceProduct
from fracrd.fem.terms.stiffness import Stiffness
from fracrd.memory.poles import Accuracy, simple_poles
from fracrd.model.long_jumps import LongJumps

# Elements of degree p miss an eigenvalue z by more than (z / the largest)^p. The poles may add this share.
_OF_MESH_ERROR = 0.03
# A kernel's far tail has about a hundred times the error of its transform. A line can be long enough for a
# front to grow from that tail, and its solves cost little.
_ON_A_LINE = 0.01
_TIGHTEST = 1e-11  # rounding leaves the poles no better
_DEEPEST = 1e-5  # of κ²; a lower z + κ² stands for distances at which e^{−κx} is below 1e-137
_TOP_POLE = 4  # times the largest eigenvalue: a further pole, with which sums can go on rising up to there
_NO_SHIFT = 1e-10  # of the least eigenvalue; it only keeps a closed piece from being singular


def unit_stiffness(space: Space) -> PETSc.Mat:
    """K. It is shared, so leave it unchanged."""
    return space.cached("unit stiffness", lambda: Stiffness(space, Formula("1", number(1))).matrix())


class FractionalLaplacian:
    """For d = 1. The `rates` are the λ_j. All methods are collective."""

    def __init__(self, space: Space, jumps: LongJumps, prescribed: np.ndarray) -> None:
        self.jumps = jumps
        key = "laplacian", prescribed.tobytes()
        laplacian = space.cached(key, lambda: Laplacian(space, unit_stiffness(space), prescribed))
        self.laplacian = laplacian
        self.poles = simple_poles(jumps.order / 2, jumps.tempering**2, _accuracy(laplacian, jumps))
        self.rates = np.r_[self.poles.rates, _TOP_POLE * laplacian.high + jumps.tempering**2]
        self._differences = DifferenceProduct(space, {0: laplacian.stiffness})
        self._loads = Fields(space, 1)

    @cached_property
    def solve(self) -> ShiftedSolver:
        """From K g to the y_j."""
        return ShiftedSolver(self.laplacian, self.rates)

    def __call__(self, moving: np.ndarray) -> np.ndarray:
        """M φ(A) g. Its rows at prescribed nodes mean nothing."""
        laplacian = self.laplacian
        self._loads.values[:] = 0
        self._differences.add_residual(State(moving[None], moving[None], 0.0), self._loads)
        loads = self._loads.values[0]
        spread = self.poles.weights @ self.solve(loads, range(len(self.poles.rates)))
        return self.conserved(self.poles.instant * loads + laplacian.times(laplacian.space.mass, spread))

    def conserved(self, loads: np.ndarray) -> np.ndarray:
        """Less the amount that rounding has added to a closed piece. A constant would swamp a tail."""
        self.laplacian.remove_sums(loads, abs(loads))
        return loads

    def inflows(self, loads: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """What enters at each prescribed node, where the operator has these `loads` at the others.

        They are K v for a potential v, whose flux this is. At the prescribed nodes v = ψ(0) g, which carries
        particles from one side to another. Untempered, ψ(0) is infinite, since ever longer jumps pass through
        the domain. So the tempering counts as at least the domain's least wavenumber.
        """
        laplacian = self.laplacian
        nodes = laplacian.prescribed
        s = self.jumps.order / 2
        potential = np.zeros(len(moving))
        potential[nodes] = s * max(self.jumps.tempering**2, laplacian.least) ** (s - 1) * moving[nodes]
        potential += self._unshifted(loads - laplacian.times(laplacian.stiffness, potential))[0]
        inflows = np.zeros(len(moving))
        inflows[nodes] = laplacian.times(laplacian.stiffness, potential)[nodes]
        return inflows

    @cached_property
    def _unshifted(self) -> ShiftedSolver:
        return ShiftedSolver(self.laplacian, [_NO_SHIFT * self.laplacian.low])


def _accuracy(laplacian: Laplacian, jumps: LongJumps) -> Accuracy:
    """In z + κ². κ enters by powers of 2, so that most of its changes leave the poles' number alone."""
    space = laplacian.space
    tolerance = max(jumps.tolerance * (_ON_A_LINE if space.dimension == 1 else 1), _TIGHTEST)

    def at_least(end: float, value: float) -> float:
        return end * 2.0 ** math.ceil(math.log2(max(value / end, 1)))

    cutoff = jumps.tempering**2
    low = at_least(laplacian.low, _DEEPEST * cutoff)
    high = at_least(laplacian.high, cutoff / tolerance ** (1 / space.degree))  # z = 0 has no mesh error
    return Accuracy(low, high, tolerance, _OF_MESH_ERROR, space.degree)
