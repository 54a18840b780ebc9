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


def start_in_pool(pool: list[np.ndarray], samples: Samples) -> int:
    """Where `samples.packed` starts once the pool's arrays are joined. It is added if it is not there."""
    start = 0
    for packed in pool:
        if packed is samples.packed:
            return start
        start += len(packed)
    pool.append(samples.packed)
    return start


def switching_points(axis: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Where the profiles, which have a row for each point of the axis, jump or have a sharp corner.

    Every corner of a short table counts. A long one samples a curve, perhaps with noise, and the
    error control follows that more cheaply than a new start at each row would.
    """
    widths = np.diff(axis)[:, None]
    rises = np.diff(profiles, axis=0)
    jumps = axis[1:][(widths[:, 0] == 0) & rises.any(axis=1)]
    slopes = np.divide(rises, widths, out=np.zeros_like(rises), where=widths > 0)
    slope_changes = abs(np.diff(np.pad(slopes, ((1, 1), (0, 0))), axis=0)).max(axis=1)
    corners = slope_changes > 1e-9 * abs(slopes).max(initial=0)  # less is the rounding of a straight line
    if corners.sum() > _MOST_CORNERS:
        corners &= slope_changes > _SHARP * np.median(
            sliding_window_view(np.pad(slope_changes, _AROUND), 2 * _AROUND + 1), axis=1
        )
    return np.unique(np.r_[jumps, axis[corners] if corners.sum() <= _MOST_CORNERS else []])


@njit(cache=True, error_model="numpy")
def interpolate(
    packed: np.ndarray, start: int, slopes: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray
) -> None:
    """The samples that begin at `packed[start]`, differentiated along each axis whose bit is in `slopes`."""

    def bracket(first: int, count: int, x: float, slope: int) -> tuple[int, int, float, float]:
        """The points of an axis on either side of x, and their weights. At a jump, the later value holds."""
        least, greatest = packed[first], packed[first + count - 1]
        if not least <= x < greatest:
            end = count - 1 if x >= greatest else 0
            return (0, 0, x, x) if np.isnan(x) else (end, end, 0.0 if slope else 1.0, 0.0)
        guess = (x - least) * ((count - 1) / (greatest - least))  # right if the points are evenly spaced
        before = int(guess) if guess < count - 1 else 0
        if not packed[first + before] <= x < packed[first + before + 1]:
            before = 0
            after = count - 1
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if packed[first + middle] <= x else (before, middle)
        low, high = packed[first + before], packed[first + before + 1]
        weight = (1.0 if slope else x - low) / (high - low)
        return before, before + 1, (0.0 if slope else 1.0) - weight, weight

    na, nb, nc = int(packed[start]), int(packed[start + 1]), int(packed[start + 2])
    axes = start + MAX_AXES
    first = axes + na + nb + nc
    for k in range(len(out)):
        if k and a[k] == a[k - 1] and b[k] == b[k - 1] and c[k] == c[k - 1]:  # as for inlet(t)
            out[k] = out[k - 1]
            continue
        ia, ja, va, wa = bracket(axes, na, a[k], slopes & 1)
        if not nb:
            low = packed[first + ia]
            out[k] = (va + wa) * low + wa * (packed[first + ja] - low)  # a level stretch stays exactly level
            continue
        ib, jb, vb, wb = bracket(axes + na, nb, b[k], slopes & 2)
        ii, ij, ji, jj = ia * nb + ib, ia * nb + jb, ja * nb + ib, ja * nb + jb
        if nc:
            ic, jc, vc, wc = bracket(axes + na + nb, nc, c[k], slopes & 4)
            p = vc * packed[first + ii * nc + ic] + wc * packed[first + ii * nc + jc]
            q = vc * packed[first + ij * nc + ic] + wc * packed[first + ij * nc + jc]
            r = vc * packed[first + ji * nc + ic] + wc * packed[first + ji * nc + jc]
            s = vc * packed[first + jj * nc + ic] + wc * packed[first + jj * nc + jc]
        else:
            p, q, r, s = packed[first + ii], packed[first + ij], packed[first + ji], packed[first + jj]
        out[k] = va * vb * p + va * wb * q + wa * vb * r + wa * wb * s
