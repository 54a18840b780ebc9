"""What a computed flow carries out through open sides.

The gradient of a head is not accurate enough there: what arrives at a node, by the head's own equation, would
differ from what leaves. So the flow through the side is taken from the head's residual.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fracrd.fem.space.facets import facet_midpoints
from fracrd.fem.space.space import Fields
from fracrd.fem.space.state import State
from fracrd.fem.systems.problem import Problem
from fracrd.fem.terms.sources.choice import flux_source
from fracrd.model.flows import flow_ratio, heads_of

Solution = tuple[Problem, np.ndarray, np.ndarray]  # with its fields, and its residual before any constraint


def match_outflows(problem: Problem, solved: Sequence[Solution] = ()) -> None:
    """Give each outflow the discharge of the head whose flux it follows. Collective.

    The heads are among the problem's own species, or else those of the `solved` problems.
    """
    space = problem.space
    owners: Sequence[Solution | tuple[Problem, None, None]] = solved or [(problem, None, None)]
    for row, tracer in enumerate(problem.model.species):
        outflow = problem.transport.outflow(row)
        if not outflow or len(heads := heads_of(tracer)) != 1:
            continue
        (name,) = heads
        points = np.hstack(space.comm.allgather(facet_midpoints(space, outflow.facets).points))
        for owner, fields, residual in owners:
            for index, head in enumerate(owner.model.species):
                if head.name == name and (ratio := flow_ratio(tracer, head, points, space.mesh.geometry.dim)):
                    discharge = _discharge(owner, index, outflow.facets, ratio)
                    if fields is None or residual is None:
                        outflow.follow(discharge)
                    else:
                        outflow.follow(discharge(State(fields, fields, 0.0), residual))


def _discharge(
    problem: Problem, row: int, facets: np.ndarray, ratio: float
) -> Callable[[State, np.ndarray], np.ndarray]:
    """For each node, `ratio` × what of a species leaves through the facets, from a state and its residual."""
    space = problem.space
    sides = problem.model.species[row].boundary
    shared = {name: np.intersect1d(own, facets) for name, own in problem.boundaries[row].facets.items()}
    fluxes = [
        flux_source(space, row, flux, problem.names, shared[name])
        for name in shared
        if (flux := sides[name].flux)
    ]
    held = np.concatenate([facets[:0], *(own for name, own in shared.items() if sides[name].value)])
    nodes = space.nodes_on(np.unique(held))
    inflow = Fields(space, len(problem.names))

    def discharge(state: State, residual: np.ndarray) -> np.ndarray:
        inflow.values[row] = 0
        inflow.values[row, nodes] = residual[row, nodes]
        for flux in fluxes:
            flux.add_load(state.fields, state.t, inflow)
        return -ratio * inflow.values[row]

    return discharge
