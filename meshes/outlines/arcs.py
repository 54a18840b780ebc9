"""Smooth chains cut into parabolic arcs, which become the edges of cells and enclose the same areas."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fracrd.meshes.outlines.smoothing import distances_to
from fracrd.meshes.outlines.tracing import Chains, cross

_ERROR = 0.3  # pixels between an arc and its chain, which is about what the image knows of the border
_BULGE = 0.08  # of an arc's length, so that it turns by 35° at most
_CLEARANCE = 0.3  # of an arc's length, within which no other border lies, so that no cell is a sliver
_ROOM = 5  # times the distance of a chain from an arc's chord is also kept clear, so that no chords cross


class Arcs(NamedTuple):
    """Each arc's two `ends` among the `vertices`, its left and right labels, and its middle's offset."""

    vertices: np.ndarray
    ends: np.ndarray
    sides: np.ndarray
    bulges: np.ndarray


def cut_into_arcs(chains: Chains, longest: float, pixel: np.ndarray) -> Arcs:
    """Arcs are halved until they fit. `longest` and the result have the units of the `pixel`'s sides."""
    points = chains.points
    cuts = np.zeros(len(points), bool)
    for first, after in itertools.pairwise(chains.starts):
        steps = np.linalg.norm(np.diff(points[first:after], axis=0) * pixel, axis=1)
        # Fewer arcs could have both ends in common with another.
        least = 4 if (points[first] == points[after - 1]).all() else 2
        count = max(least, int(np.ceil(steps.sum() / longest)))
        walked = np.cumsum([0, *steps])
        places = np.interp(np.linspace(0, walked[-1], count + 1), walked, np.arange(len(walked)))
        cuts[first + np.rint(places).astype(int)] = True
    numbers = np.unique(points, axis=0, return_inverse=True)[1]
    tree = KDTree(points[chains.segments])
    while True:
        marks = np.flatnonzero(cuts)
        spans = np.column_stack([marks[:-1], marks[1:]])[np.diff(chains.owners[marks]) == 0]
        bulges, misfits = _fit(chains, spans, numbers[spans], tree)
        misfits &= spans[:, 1] - spans[:, 0] > 1
        if not misfits.any():
            break
        cuts[spans[misfits].sum(axis=1) // 2] = True
    _, kept, ends = np.unique(numbers[spans], return_index=True, return_inverse=True)
    vertices = points[spans.ravel()[kept]]
    arcs = Arcs(vertices * pixel, ends, chains.sides[chains.owners[spans[:, 0]]], bulges * pixel)
    return _no_longer_than(1.5 * longest, arcs)


def _no_longer_than(longest: float, arcs: Arcs) -> Arcs:
    """Cells may be smaller than the pixels. Half a parabola has a quarter of its bulge."""
    vertices, ends, sides, bulges = arcs
    long = np.linalg.norm(np.ptp(vertices[ends], axis=1), axis=1) > longest
    if not long.any():
        return arcs
    middles = len(vertices) + np.arange(np.count_nonzero(long))
    halves = [np.column_stack(pair) for pair in ((ends[long, 0], middles), (middles, ends[long, 1]))]
    divided = Arcs(
        np.vstack([vertices, vertices[ends[long]].mean(axis=1) + bulges[long]]),
        np.vstack([ends[~long], *halves]),
        np.vstack([sides[~long], sides[long], sides[long]]),
        np.vstack([bulges[~long], bulges[long] / 4, bulges[long] / 4]),
    )
    return _no_longer_than(longest, divided)


def _fit(chains: Chains, spans: np.ndarray, ends: np.ndarray, tree: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each arc's middle, and whether it is too long. `spans` are its first and last points."""
    counts = spans[:, 1] - spans[:, 0]
    firsts = np.cumsum(counts) - counts
    arc = np.repeat(np.arange(len(spans)), counts)  # of each segment
    chords = chains.points[spans]
    direction = chords[:, 1] - chords[:, 0]
    lengths = np.linalg.norm(direction, axis=1)
    direction /= lengths[:, None]
    start, end = (chains.points[chains.segments + k] - chords[arc, 0] for k in (0, 1))
    # A parabola encloses 2/3 of its length times its height, which is positive to the left.
    heights = 0.75 * np.add.reduceat(cross(end, start), firsts) / lengths
    along = np.vecdot(start, direction[arc]) / lengths[arc]
    errors = abs(cross(direction[arc], start) - 4 * heights[arc] * along * (1 - along))
    misfits = (np.maximum.reduceat(errors, firsts) > _ERROR) | (abs(heights) > _BULGE * lengths)

    departures = np.maximum.reduceat(distances_to(chords[arc], chains.points[chains.segments]), firsts)
    clear = np.maximum(_CLEARANCE * lengths, _ROOM * departures)
    asking = np.flatnonzero(~misfits & (counts > 1))
    found = tree.query_ball_point(chords[asking].mean(axis=1), (lengths / 2 + clear)[asking])
    own = np.repeat(asking, list(map(len, found)))
    near = np.fromiter(itertools.chain.from_iterable(found), int)
    apart = (ends[own, :, None] != ends[arc[near], None]).all(axis=(1, 2))
    misfits[own[apart & (distances_to(chords[own], tree.data[near]) < clear[own])]] = True
    return heights[:, None] * direction[:, ::-1] * (-1, 1), misfits
