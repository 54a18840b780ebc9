"""A function given by its values on a grid: linear between them, and constant beyond its ends."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import sliding_window_view

from fracrd.errors import InputError

MAX_AXES = 3
_SHARP = 30  # how many times more the slope changes at a sharp corner than at the points around it
_AROUND = 4  # points on each side
_MOST_CORNERS = 64  # each costs the steps of a new start


class Samples:
    """`values[i, j]` belongs to `axes[0][i]` and `axes[1][j]`. A point that is given twice is a jump.

    `packed` holds the axes' lengths, the axes and the values, for `interpolate`. `notes` are what a user
    should hear about the file that they came from.
    """

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, notes: Sequence[str] = ()) -> None:
        self.notes = tuple(notes)
        lengths = tuple(map(len, axes))
        if not 1 <= len(axes) <= MAX_AXES or values.shape != lengths or not values.size:
            raise InputError(f"the values have the shape {values.shape}, and the points need {lengths}")
        if not all(np.isfinite(part).all() for part in (*axes, values)):
            raise InputError("every point and value must be finite")
        ordered = []
        for k, axis in enumerate(axes):
            order = np.argsort(axis, kind="stable")
            if (np.diff(axis) <= 0).all() and axis[0] > axis[-1]:
                order = np.arange(len(axis))[::-1]  # which keeps the two sides of a jump
            ordered.append(axis[order])
            values = values.take(order, k)
        self.packed = np.concatenate([lengths, [0] * (MAX_AXES - len(axes)), *ordered, values.ravel()])
        *self.axes, flat = np.split(self.packed[MAX_AXES:], np.cumsum(lengths))
        self.values = flat.reshape(lengths)

    @cached_property
    def digest(self) -> bytes:
        return hashlib.blake2b(self.packed.data).digest()


def switching_points(axis: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Where the profiles, which have a row for each point of the axis, jump or have a sharp corner.

    Every corner of a short table counts. A long one samples a curve, perhaps with noise, and the
    error control follows that more cheaply than a new start at each row would.
    """
    widths, rises = np.diff(axis)[:, None], np.diff(profiles, axis=0)
    jumps = axis[1:][(widths[:, 0] == 0) & rises.any(axis=1)]
    slopes = np.divide(rises, widths, out=np.zeros_like(rises), where=widths > 0)
    bends = abs(np.diff(np.pad(slopes, ((1, 1), (0, 0))), axis=0)).max(axis=1)
    corners = bends > 1e-9 * abs(slopes).max(initial=0)  # less is the rounding of a straight line
    if corners.sum() > _MOST_CORNERS:
        corners &= bends > _SHARP * np.median(
            sliding_window_view(np.pad(bends, _AROUND), 2 * _AROUND + 1), axis=1
        )
    return np.unique(np.r_[jumps, axis[corners] if corners.sum() <= _MOST_CORNERS else []])


@njit(cache=True, error_model="numpy")
def interpolate(packed: np.ndarray, start: int, slopes: int, a: float, b: float, c: float) -> float:
    """The samples that begin at `packed[start]`, differentiated along each axis whose bit is in `slopes`."""
    na, nb, nc = int(packed[start]), int(packed[start + 1]), int(packed[start + 2])
    first = start + MAX_AXES
    ia, ja, va, wa = _bracket(packed, first, na, a, slopes & 1)
    ib, jb, vb, wb = _bracket(packed, first + na, nb, b, slopes & 2)
    ic, jc, vc, wc = _bracket(packed, first + na + nb, nc, c, slopes & 4)
    first += na + nb + nc
    if not nb:
        low = packed[first + ia]
        return (va + wa) * low + wa * (packed[first + ja] - low)  # a level stretch stays exactly level
    total = 0.0
    for i, along_a in ((ia, va), (ja, wa)):
        for j, along_b in ((ib, vb), (jb, wb)):
            line = first + (i * nb + j) * max(nc, 1)
            total += along_a * along_b * (vc * packed[line + ic] + wc * packed[line + jc])
    return total


@njit(cache=True, error_model="numpy")
def _bracket(
    packed: np.ndarray, first: int, count: int, x: float, slope: int
) -> tuple[int, int, float, float]:
    """The points of an axis on either side of x, and their weights. At a jump, the later value holds."""
    if count and np.isnan(x):
        return 0, 0, x, x
    after = int(np.searchsorted(packed[first : first + count], x, side="right"))
    if after in (0, count):
        end = max(after - 1, 0)
        return end, end, 0.0 if slope else 1.0, 0.0
    low, high = packed[first + after - 1], packed[first + after]
    weight = (1.0 if slope else x - low) / (high - low)
    return after - 1, after, (0.0 if slope else 1.0) - weight, weight
