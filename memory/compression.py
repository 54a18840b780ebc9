"""Few modes in place of many."""

import math
from dataclasses import replace

import numpy as np

from .accuracy import lags
from .modes import Modes, quadrature
from .rules import Symbol


def compress(symbol: Symbol, side: int, first: int, last: int, tolerance: float) -> Modes:
    """The fewest modes that give one cut's part of ω_first … ω_last to the tolerance, or the best found."""
    fine = guide = quadrature(symbol, side, first, last)
    if symbol.power == 1 and symbol.denominator.size == 1:
        # A polynomial R changes sign on the cut. A Gauss rule for z^degree in its place integrates it too.
        monomial = np.polynomial.polynomial.polypow([1, -1], symbol.numerator.size - 1)
        guide = quadrature(replace(symbol, numerator=monomial), side, first, last)
    n = lags(first, last, 12)
    powers = fine.powers(n)
    values = powers @ fine.coefficients
    sizes = abs(powers) @ abs(fine.coefficients)
    gain = math.pi**2 / math.log(20 * last / first)  # in ln(error) for each mode, at best
    count = max(int(-0.8 * math.log(max(tolerance, 1e-15)) / gain), 1)
    most = min(n.size, fine.rates.size)
    best = fine
    least = math.inf
    setbacks = 0
    while least > tolerance and setbacks < 6:
        count = min(count, most)
        rates = _gauss_rates(guide, last, count)
        modes = Modes(first, rates, np.full(rates.size, float(side)), np.empty(0))
        matrix = modes.powers(n) / sizes[:, None]
        coefficients = least_squares(matrix, values / sizes)
        error = float(abs(matrix @ coefficients - values / sizes).max())
        if error < least:
            best = replace(modes, coefficients=coefficients)
            least = error
        else:
            setbacks += 1
        count += max(int(math.log(max(error / max(tolerance, 1e-15), 1)) / gain), 1)
    return best


def _gauss_rates(fine: Modes, last: int, count: int) -> np.ndarray:
    """Nodes of a rational Gauss rule for the measure |c_j| at d_j = 1 − |r_j|.

    Its poles cover the time scales of the run evenly in the logarithm. The nodes then do so too,
    and crowd towards both ends as the measure requires.
    """
    decay = -np.expm1(-fine.rates)
    length = last - fine.first + 1
    density = count / math.log(2 + length)
    slowest = 0.8 * density / length
    poles = np.geomspace(max(2.5 * density / fine.first, 2 * slowest), slowest, count)
    nodes = gauss_nodes(decay, abs(fine.coefficients), poles)
    return -np.log1p(-np.minimum(nodes, 1 - 1e-15))


def gauss_nodes(places: np.ndarray, masses: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Those of the rule that is exact for 1/(x + pole) and its square, for masses at places x ≥ 0.

    There is a node for each pole, the largest first. The method is rational Arnoldi.
    """
    basis = np.empty((poles.size, places.size))
    vector = np.sqrt(masses / masses.max())
    for k, pole in enumerate(poles):
        vector = vector / (places + pole)
        for _ in range(2):
            vector -= basis[:k] @ vector @ basis[:k]
        basis[k] = vector = vector / math.sqrt(vector @ vector)
    # Singular values keep the digits of the small nodes, which eigenvalues would lose.
    return np.linalg.svd(basis * np.sqrt(places), compute_uv=False) ** 2


def least_squares(matrix: np.ndarray, right: np.ndarray, cutoff: float = 1e-15) -> np.ndarray:
    """For columns of very different sizes."""
    norms = abs(matrix).max(axis=0, initial=1e-300)
    return (np.linalg.lstsq(matrix / norms, right, rcond=cutoff)[0].T / norms).T
