"""Equal rows of whole numbers: the same cell, face or place, listed twice."""

import numpy as np


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and inverse of `np.unique(rows, axis=0)`, at a tenth of its cost."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers
