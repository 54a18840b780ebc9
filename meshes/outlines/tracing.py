"""The borders between the pixels of a label image, as chains of points.

Pixel [i, j] is the square from (i, j) to (i + 1, j + 1). A crack is a side between two pixels that differ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracrd.meshes import MeshError

OUTSIDE = 0
BEYOND = -1  # the label of what surrounds the image
MOST_CRACKS = 200_000  # which can take a million triangles
_CORNER = 4  # pixels, of two straight runs that meet; on a smooth curve one of them is a single step
# Directions are numbered anticlockwise from +x. Quadrant d of a corner is on the left of direction d.
_STEPS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
_QUADRANTS = np.array([(0, 0), (-1, 0), (-1, -1), (0, -1)])
_MARGIN = _CORNER + 1


@dataclass(frozen=True)
class Chains:
    """Chain k has the `points` from `starts[k]` to before `starts[k + 1]`, and two labels on its `sides`.

    They are the middles of its cracks, between two junctions. A `closed` chain has none, and repeats its
    first point. The left side comes first. `areas` are the integrals of (x dy − y dx)/2 along the cracks.
    """

    points: np.ndarray
    starts: np.ndarray
    closed: np.ndarray
    sides: np.ndarray
    areas: np.ndarray

    @cached_property
    def owners(self) -> np.ndarray:
        """Each point's chain."""
        return np.repeat(np.arange(len(self.closed)), np.diff(self.starts))

    @cached_property
    def segments(self) -> np.ndarray:
        """The points that another follows in their chain."""
        return np.flatnonzero(np.diff(self.owners) == 0)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def trace(labels: np.ndarray) -> Chains:
    padded = np.pad(labels, _MARGIN, constant_values=BEYOND)
    along_x = padded[:, 1:] != padded[:, :-1]
    along_y = padded[1:] != padded[:-1]
    if (count := np.count_nonzero(along_x) + np.count_nonzero(along_y)) > MOST_CRACKS:
        raise MeshError(
            f"its borders are {count:,} pixels long, and the limit is {MOST_CRACKS:,}; remove its specks, or "
            "scale it down"
        )
    ends = np.vstack([np.argwhere(along_x) + np.array([0, 1]), np.argwhere(along_y) + np.array([1, 0])])
    ends = np.vstack([ends, ends + _STEPS[(np.arange(count) >= np.count_nonzero(along_x)).astype(int)]])
    keys = np.unique(np.ravel_multi_index(tuple(ends.T), padded.shape))
    corners = np.column_stack(np.unravel_index(keys, padded.shape))
    around = _at(padded, corners[:, None] + _QUADRANTS)

    # Way 4c + d leaves corner c in direction d.
    cracks = around != np.roll(around, 1, axis=1)
    reached = np.searchsorted(keys, keys[:, None] + _STEPS @ (padded.shape[1], 1))
    back = (4 * reached + (np.arange(4) + 2) % 4).ravel()
    partners = _partners(padded, corners, around, cracks).ravel()
    ways = np.flatnonzero(cracks)
    walks = _walks([*ways[partners[ways] < 0].tolist(), *ways.tolist()], back.tolist(), partners.tolist())

    points = []
    areas = []
    firsts = np.array([walk[0] for walk in walks])
    closed = partners[firsts] >= 0
    for walk, loop in zip(map(np.array, walks), closed, strict=True):
        start = corners[walk // 4] - _MARGIN
        step = _STEPS[walk % 4]
        middles = start + step / 2
        points.append(np.vstack([middles, middles[0]] if loop else [start[0], middles, start[-1] + step[-1]]))
        areas.append(cross(start, step).sum() / 2)
    sides = around[firsts[:, None] // 4, (firsts[:, None] - [0, 1]) % 4]
    return Chains(np.vstack(points), np.cumsum([0, *map(len, points)]), closed, sides, np.array(areas))


def _at(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return image[places[..., 0], places[..., 1]]


def _partners(padded: np.ndarray, corners: np.ndarray, around: np.ndarray, cracks: np.ndarray) -> np.ndarray:
    """For each way from each corner, the other way of the same chain, or −1 at a junction."""
    directions = np.full(cracks.shape, -1)
    two = cracks.sum(axis=1) == 2
    directions[two] = (cracks[two] @ np.arange(4))[:, None] - np.arange(4)

    # Where equal pixels touch only at the corner, they are joined. Of two such pairs, that is the one that is
    # rarer nearby, as a thin line is, or else the lower label, so that objects are kept apart.
    saddles = np.flatnonzero(cracks.all(axis=1))
    nearby = _at(padded, corners[saddles, None] + np.indices((4, 4)).reshape(2, -1).T - 2)
    pairs = around[saddles, :2]
    counts = (nearby[:, None] == pairs[..., None]).sum(axis=2) + 0.5 * (pairs > pairs[:, ::-1])
    counts[pairs != around[saddles, 2:]] = np.inf
    joined = np.isfinite(counts).any(axis=1)
    directions[saddles[joined]] = np.array([(3, 2, 1, 0), (1, 0, 3, 2)])[counts[joined].argmin(axis=1)]

    # A true corner is kept, as a junction of two chains.
    straight = cracks.copy()
    for distance in range(1, _CORNER):
        ahead = corners[:, None] + distance * _STEPS
        straight &= _at(padded, ahead + _QUADRANTS) == around
        straight &= _at(padded, ahead + np.roll(_QUADRANTS, 1, axis=0)) == np.roll(around, 1, axis=1)
    sharp = (straight & np.roll(straight, 1, axis=1)).any(axis=1) | ((around == BEYOND).sum(axis=1) == 3)
    directions[two & sharp] = -1
    return np.where(cracks & (directions >= 0), 4 * np.arange(len(corners))[:, None] + directions, -1)


def _walks(firsts: list[int], back: list[int], partners: list[int]) -> list[list[int]]:
    """Follow each crack once, from the first of these ways that leads to it."""
    seen: set[int] = set()
    walks = []
    for way in firsts:
        walk = []
        while way >= 0 and way not in seen:
            walk.append(way)
            seen.update((way, back[way]))
            way = partners[back[way]]
        if walk:
            walks.append(walk)
    return walks
