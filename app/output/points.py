"""Each place once: the ranks' pieces overlap, and a resumed run numbers its nodes anew."""

import numpy as np

from fracrd.fem.noise import position_keys


def weld(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One point of each place, sorted by x, then y, then z; and each point's number among those."""
    return distinct(position_keys(points, np.ptp(points, axis=0).max()))


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and inverse of `np.unique(rows, axis=0)`, at a tenth of its cost."""
    order = np.lexsort(rows.T[::-1])
    new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers
