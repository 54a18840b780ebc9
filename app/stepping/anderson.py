"""Anderson's acceleration of an iteration, which for a linear equation is as good as GMRES."""

import numpy as np
from numba import njit

from fracrd.stepping.system import IterationNorm, System


class Anderson:
    """The combination of the iterates whose combined correction is least."""

    def __init__(self, system: System, depth: int) -> None:
        """It takes up to `depth` iterates after each restart."""
        self._system = system
        self._depth = depth
        self._count = 0
        self._iterates = self._corrections = np.empty((depth, 0))
        self._products = np.empty((depth, depth))
        self._first: tuple[np.ndarray, np.ndarray] | None = None

    def restart(self) -> None:
        self._count = 0
        self._first = None

    def improve(self, iterate: np.ndarray, correction: np.ndarray, norm: IterationNorm) -> np.ndarray:
        if self._first is None:  # most solves end at the next iterate, so this one is only noted
            self._first = iterate, correction
            return iterate
        if not self._count:
            self._add(*self._first, norm)
        self._add(iterate, correction, norm)
        return _shares(self._products, self._count).dot(self._iterates[: self._count])

    def _add(self, iterate: np.ndarray, correction: np.ndarray, norm: IterationNorm) -> None:
        count = self._count
        self._count += 1
        if not count:
            self._weights = norm.weights
            if self._iterates.shape[1] != iterate.size:  # rows that are never used claim no memory
                self._iterates, self._corrections = np.empty((2, self._depth, iterate.size))
        self._iterates[count] = iterate
        weighted = np.multiply(correction, self._weights, out=self._corrections[count])
        products = self._system.total(self._corrections[: count + 1].dot(weighted))
        self._products[count, : count + 1] = self._products[: count + 1, count] = products


@njit("float64[::1](float64[:, ::1], int64)", cache=True, error_model="numpy")
def _shares(products: np.ndarray, count: int) -> np.ndarray:
    """The shares, with the sum 1, that make a combination of vectors least, from their inner products."""
    last = count - 1
    system = np.empty((last, count))
    shares = np.zeros(count)
    for i in range(last):  # the normal equations in the differences from the last vector
        for j in range(last):
            system[i, j] = products[i, j] - products[i, last] - products[last, j] + products[last, last]
        system[i, i] *= 1 + 1e-10  # the vectors may be parallel
        system[i, last] = products[last, last] - products[i, last]
    for k in range(last):
        for i in range(last):
            if i != k:
                system[i] -= system[i, k] / system[k, k] * system[k]
    for i in range(last):
        shares[i] = system[i, last] / system[i, i]
    if not np.isfinite(shares).all():
        shares[:] = 0
    shares[last] = 1 - shares.sum()
    return shares
