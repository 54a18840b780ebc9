"""Finding what belongs together: a cell, face or place that is listed twice, and the parts of a graph."""

import numpy as np


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and inverse of `np.unique(rows, axis=0)`, at a tenth of its cost."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def set_hashes(numbers: np.ndarray) -> np.ndarray:
    """A 60-bit number for each set along the last axis, in whatever order. Plain sums would often agree."""
    return (mixed(numbers.astype(np.uint64)).sum(axis=-1) >> np.uint64(4)).astype(np.int64)


def mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: each input bit flips half of the output bits."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def components(size: int, links: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected parts of a graph with these (n, 2) edges, and each vertex's part."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
