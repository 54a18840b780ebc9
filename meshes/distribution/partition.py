"""Sharing cells among ranks by recursive coordinate bisection.

Unlike the graph partitioners it has no random choices, gives equal shares to within one cell, cuts a
grid along its grid lines, and accepts more ranks than cells.
"""

import numpy as np
from mpi4py import MPI

_BITS = 30  # Positions are rounded to this many bits, so that a grid line's cells tie exactly.
_DIGIT = 6  # bits of a cutting plane's position found in each round of communication


def assign_ranks(comm: MPI.Comm, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The rank that gets each of this rank's cells, from the corners of the cells' bounding boxes."""
    origin = np.min(comm.allgather(low.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(comm.allgather(high.max(axis=0, initial=-np.inf)), axis=0) - origin
    scale = (2**_BITS - 1) / np.where(extent > 0, extent, 1.0)
    low, high = (np.rint((corner - origin) * scale).astype(np.int64) for corner in (low, high))

    # Group g is the cells bound for ranks bounds[g] to bounds[g + 1].
    quota = comm.allreduce(len(low)) * np.arange(comm.size + 1) // comm.size
    bounds = np.array([0, comm.size])
    ranks = np.zeros(len(low), np.int32)
    while len(bounds) <= comm.size:
        group = np.searchsorted(bounds, ranks, side="right") - 1
        middle = (bounds[:-1] + bounds[1:]) // 2
        counts = quota[middle] - quota[bounds[:-1]]
        cuts = [_cut(comm, group, counts, low[:, axis], high[:, axis]) for axis in range(low.shape[1])]
        best_axis = np.argmin([crossed for _, crossed in cuts], axis=0)
        beyond = np.choose(best_axis[group], [beyond for beyond, _ in cuts])
        ranks[beyond] = middle[group[beyond]]
        bounds = np.union1d(bounds, middle)
    return ranks


def _cut(
    comm: MPI.Comm, group: np.ndarray, counts: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each group after its first `counts` cells along one axis.

    Returns which cells lie beyond their group's plane, and how many cells each plane crosses.
    """
    keys = (group << _BITS) + (low + high) // 2
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    base = np.arange(len(counts)) << _BITS
    starts = np.searchsorted(keys, base)

    # Digit by digit, the farthest plane with no more than `counts` cells before it.
    plane = np.zeros_like(base)
    for shift in reversed(range(0, _BITS, _DIGIT)):
        trials = base + plane + (np.arange(1, 2**_DIGIT)[:, None] << shift)
        plane += (_total(comm, np.searchsorted(keys, trials) - starts) <= counts).sum(axis=0) << shift

    # Cells centred on the plane make up the count, in the order of their numbers.
    before = np.searchsorted(keys, base + plane)
    ties = np.searchsorted(keys, base + plane, side="right") - before
    earlier_ties = MPI.Intracomm(comm).scan(ties) - ties
    stops = before + np.clip(counts - _total(comm, before - starts) - earlier_ties, 0, ties)
    beyond = np.empty(len(keys), bool)
    beyond[order] = np.arange(len(keys)) >= stops[group[order]]
    crossed = (low <= plane[group]) & (plane[group] <= high)
    return beyond, _total(comm, np.bincount(group[crossed], minlength=len(counts)))


def _total(comm: MPI.Comm, counts: np.ndarray) -> np.ndarray:
    comm.Allreduce(MPI.IN_PLACE, counts)
    return counts
