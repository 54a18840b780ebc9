"""Each node once: the ranks' pieces overlap, and a resumed run numbers its nodes anew."""

import numpy as np

from fracrd.fem.space.noise import position_keys
from fracrd.meshes.rows import distinct


def weld(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One point of each place, sorted by its coordinates in turn; and each point's number among those."""
    return distinct(position_keys(points, np.ptp(points, axis=0).max() or 1.0))


def weld_nodes(
    points: np.ndarray, cells: np.ndarray, numbers: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `weld`, but points with different `numbers` stay apart, as on the two sides of a membrane.

    Those at one place are sorted by the centres of their cells, which do not depend on the ranks.
    """
    if numbers is None:
        return weld(points)
    nodes = np.unique(numbers, return_inverse=True)[1]
    ranks = weld(points[cells].mean(axis=1))[1]
    first_cells = np.full(nodes.max() + 1, len(cells))
    np.minimum.at(first_cells, nodes[cells], ranks[:, None])
    return distinct(np.column_stack([weld(points)[1], first_cells[nodes]]))
