"""Under long jumps of an order β below 1, u grows like r^(β−1) at a distance r from a side with a flux.

Its peak then says nothing of its size elsewhere. So values and errors count in proportion to r^(1−β).
"""

import numpy as np

from fracrd.fem.systems.problem import Problem
from fracrd.meshes.domain import bounding_box

_REACH = 1 / 8  # of the mesh's extent: the distance from which a value counts in full


def sides_with_inflow(problem: Problem, row: int) -> list[np.ndarray]:
    """The facets at which jumps carry a flux. At a closed side they carry back what a drift brings."""
    species = problem.model.species[row]
    boundaries = problem.space.domain.boundaries
    if species.transport.drifts and "all" in boundaries:
        return [boundaries["all"]]
    return [
        facets
        for name, facets in problem.boundaries[row].facets.items()
        if (flux := species.boundary[name].flux) and flux.constant != 0
    ]


def inflow_shares(problem: Problem) -> np.ndarray | None:
    """For each species and owned node, the share that counts. None if all is. Collective."""
    space = problem.space
    shares = None
    for row, term in problem.transport.long_jumps.items():
        order = term.operator.jumps.order
        sides = sides_with_inflow(problem, row)
        if order >= 1 or not sides:
            continue
        from scipy.spatial import KDTree  # slow to import

        nodes = space.nodes_on(np.unique(np.concatenate(sides)))
        places = KDTree(np.vstack(space.comm.allgather(space.points.T[nodes])))
        reach = _REACH * np.ptp(bounding_box(space.mesh), axis=0).max()
        distances = places.query(space.points.T, distance_upper_bound=reach)[0]
        spacing = np.sqrt(space.mass.getDiagonal().array / term.stiffness.getDiagonal().array)
        shares = np.ones((len(problem.names), space.owned)) if shares is None else shares
        shares[row] = np.minimum((distances + spacing) / reach, 1) ** (1 - order)
    return shares
