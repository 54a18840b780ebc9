"""How a threshold moves with the order α."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracrd.studies.stability.analysis import Growth, Threshold
from fracrd.studies.stability.directions import first_directions, special_directions
from fracrd.studies.stability.linearization import Linearization
from fracrd.studies.stability.thresholds import Span, spans_along, thresholds


class OrderMap(NamedTuple):
    """For each threshold, its spans at each value of the `order` of some `species`.

    Where the memories have no single order to vary, there are no species, and the one order is NaN.
    """

    order: float
    species: list[int]
    spans: list[dict[float, list[Span]]]


def order_map(growth: Growth) -> OrderMap:
    """It varies the lowest order of the species whose memory has an effect."""
    linear = growth.relation.linear
    felt = linear.diffusivity.any(axis=(1, 2)) | linear.cross_diffusion.any(axis=0) | linear.caputo
    felt |= linear.velocity.any(axis=1) | linear.taxis.any(axis=1)
    felt[-1] = True
    orders = [  # in a sum of terms, the order 1 is plain storage
        (float(term.alpha), row)
        for row, terms in enumerate(linear.memories)
        for term in terms
        if felt[row] and isinstance(term.alpha, float | int) and (term.alpha != 1 or len(terms) == 1)
    ]
    if not orders:
        return OrderMap(math.nan, [], [{math.nan: threshold.spans} for threshold in growth.thresholds])
    lowest = min((order for order, _ in orders if order != 1), default=1.0)
    species = sorted({row for order, row in orders if order == lowest})
    return OrderMap(lowest, species, [_curve(linear, one, species, lowest) for one in growth.thresholds])


def _curve(
    linear: Linearization, threshold: Threshold, species: list[int], own: float
) -> dict[float, list[Span]]:
    """In rising order. Orders are added where the spans change their kind."""
    spans, directions = {own: threshold.spans}, first_directions(linear)
    if not linear.isotropic:  # the special ones, and those that set the case's own thresholds
        edges = {edge.direction for edge in thresholds(threshold.spans)}
        directions = np.array([*special_directions(linear), *edges])
    orders = [order for order in (np.arange(1, 40 if own > 1 else 21) / 20).tolist() if order != own]
    for _ in range(5):
        for order in orders:
            changed = linear.with_order(species, own, order)
            if not changed.unsteady_memory:
                spans[order] = spans_along(changed, threshold.coefficient, directions, zooms=4)
        orders = [(a + b) / 2 for a, b in pairwise(sorted(spans)) if not alike(spans[a], spans[b])][:6]
    return dict(sorted(spans.items()))


def alike(first: list[Span], second: list[Span]) -> bool:
    """Whether two lists of spans have the same open and closed ends."""
    kinds = [[(span.low.size == 0, span.high.size == np.inf) for span in spans] for spans in (first, second)]
    return kinds[0] == kinds[1]
