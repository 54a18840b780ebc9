"""The values of one compartment's species at the nodes of another."""

import numpy as np

from fracrd.fem.compartments.layout import Compartment
from fracrd.fem.space.selection import Selection
from fracrd.meshes.distribution.exchange import rows_by_key


def trace(source: Compartment, target: Compartment, side: int | None = None) -> Selection:
    """From the source's nodal values to the target's, with 0 where the source does not live. Collective.

    Of a node's copies along a cut, that on the target's own side counts. A membrane has a `side` 0 and 1.
    """
    return Selection(target.space.comm, _source_nodes(source, target, side), source.space.owned)


def _source_nodes(source: Compartment, target: Compartment, side: int | None) -> np.ndarray:
    """For each of the target's owned nodes, the global number of the source's node there, or −1."""
    count = target.space.owned
    if source.place.kind == "pool":
        return np.zeros(count, int)
    if target.place.kind == "pool":
        return np.full(count, -1)
    first = source.space.functions.dofmap.index_map.local_range[0]
    offered = np.column_stack([first + np.arange(source.space.owned), source.copies])
    found = rows_by_key(target.space.comm, source.whole_nodes, offered, target.whole_nodes)
    wanted = target.copies[:, [0, 1] if side is None else [side]]
    shared = (found[:, :, 1:, None] == wanted[:, None, None]).sum(axis=(2, 3))
    return found[np.arange(count), shared.argmax(axis=1), 0]
