"""Smooth borders that stay within a pixel of the traced ones, enclose the same areas, and do not touch.

The points p minimise Σ |p − traced|²/f² + ℓ⁴ Σ |second difference of p|². Each point's freedom f starts at 1,
and is lowered where the result strays or touches. With no freedom it is the traced chain, which does neither.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from fracrd.meshes.outlines.tracing import Chains, cross

_LENGTH = 3.0  # ℓ in pixels, which removes the steps of a staircase
_SHARE = 1 / 12  # the greatest ℓ as a share of a chain's length; a small loop then shrinks by 7% at most
_FARTHEST = 0.8  # pixels that a point may move; it is up to half of one from the true border
_GAP = 0.25  # pixels between two borders; traced ones have at least twice that


def smoothed(chains: Chains) -> Chains:
    count = len(chains.points)
    first = chains.starts[:-1]
    last = chains.starts[1:] - 1
    closed = chains.closed
    # A closed chain's last point is its first.
    same = np.arange(count)
    same[last[closed]] = first[closed]
    inner = np.setdiff1d(same, [first[~closed], last[~closed]])
    previous = np.arange(count) - 1
    previous[first] = last - 1
    stencil = np.column_stack([previous[inner], inner, same[inner + 1]])
    lengths = np.minimum(_LENGTH, _SHARE * (last - first))[chains.owners[inner]]
    entries = np.outer(lengths**2, [1, -2, 1]).ravel()
    bending = sparse.csc_array(
        (entries, (np.arange(len(inner)).repeat(3), stencil.ravel())), (len(inner), count)
    )
    stiffness = bending[:, inner].T @ bending[:, inner]
    forces = -bending[:, inner].T @ (bending @ chains.points)

    freedom = np.ones(len(inner))
    while True:
        points = chains.points.copy()
        points[inner] += spsolve((stiffness + sparse.diags_array(freedom**-2)).tocsc(), forces)
        strays = np.linalg.norm(points - chains.points, axis=1) > _FARTHEST
        points = _with_true_areas(chains, points[same], stencil, freedom)[same]
        faulty = strays | _touching(chains, points)
        if not faulty.any():
            return replace(chains, points=points)
        faulty[same[faulty]] = True
        freedom[faulty[stencil].any(axis=1)] /= 2


def _with_true_areas(
    chains: Chains, points: np.ndarray, stencil: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Each chain is moved along its normals, by Newton's method for the one distance that gives its area."""
    before, inner, after = stencil.T
    segments = chains.segments
    owners = chains.owners[inner]
    tangents = (points[after] - points[before]) / 2
    slopes = np.linalg.norm(tangents, axis=1)
    shifts = tangents[:, ::-1] * (1, -1) * freedom[:, None]
    rates = np.bincount(owners, freedom * slopes**2, len(chains.areas))
    moved = points.copy()
    distances = np.zeros(len(rates))
    for _ in range(4):
        areas = np.bincount(chains.owners[segments], cross(moved[segments], moved[segments + 1])) / 2
        distances = np.clip(distances + (chains.areas - areas) / rates, -_FARTHEST, _FARTHEST)
        moved[inner] = points[inner] + distances[owners, None] * shifts
        moved[chains.starts[1:][chains.closed] - 1] = moved[chains.starts[:-1][chains.closed]]
    return moved


def _touching(chains: Chains, points: np.ndarray) -> np.ndarray:
    """The ends of the segments that cross another, or come too near an end of it that they do not share."""
    segments = chains.segments
    ends = points[segments[:, None] + [0, 1]]
    longest = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max()
    pairs = KDTree(ends.mean(axis=1)).query_pairs(longest + _GAP, output_type="ndarray")
    bad = np.zeros(len(pairs), bool)
    straddling = []
    for one, other in ((ends[pairs[:, 0]], ends[pairs[:, 1]]), (ends[pairs[:, 1]], ends[pairs[:, 0]])):
        shared = (other[:, :, None] == one[:, None]).all(axis=3).any(axis=2)
        bad |= ((distances_to(one[:, None], other) < _GAP) & ~shared).any(axis=1)
        straddling.append(cross(one[:, 1:] - one[:, :1], other - one[:, :1]).prod(axis=1) < 0)
    bad |= straddling[0] & straddling[1]
    touching = np.zeros(len(points), bool)
    touching[segments[pairs[bad]][..., None] + [0, 1]] = True
    return touching


def distances_to(segments: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each point to its segment, whose two ends are on the last axis but one."""
    span = segments[..., 1, :] - segments[..., 0, :]
    offset = points - segments[..., 0, :]
    along = np.clip(np.vecdot(offset, span) / np.vecdot(span, span), 0, 1)
    return np.linalg.norm(offset - along[..., None] * span, axis=-1)
