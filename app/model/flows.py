"""Flows that a species' gradient drives."""

import numpy as np

from fracrd.expressions.algebra import summed
from fracrd.expressions.formula import Formula
from fracrd.expressions.gradients import gradients_in, on_axes
from fracrd.expressions.parser import GRADIENTS, INSIDE, species_of
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import SOLVED, Node, symbol, symbols
from fracrd.model.species import Species
from fracrd.model.transport import Transport

_DRAWS = 16  # random states at each point; enough for every branch of a few conditions
_ROUNDING = 1e-9  # of a velocity


def drift_of(transport: Transport, axes: int) -> list[Node]:
    """The components of the velocity and the taxis together."""
    parts = [[formula.tree for formula in one] for one in (transport.velocity, transport.solved_taxis) if one]
    parts += [
        [Node("*", (chi.tree, symbol(prefix + name))) for prefix in GRADIENTS[:axes]]
        for name, chi in transport.taxis.items()
    ]
    return [on_axes(summed(terms), axes) for terms in zip(*parts, strict=True)]


def heads_of(species: Species) -> set[str]:
    """The species whose gradients stand in this one's drift."""
    transport = species.transport
    used = gradients_in(*(formula.tree for formula in (*transport.velocity, *transport.solved_taxis)))
    return {species_of(name.removeprefix(SOLVED)) for name in used}.union(transport.taxis) - {species.name}


def flow_ratio(tracer: Species, head: Species, points: np.ndarray, axes: int) -> float | None:
    """The c for which the tracer's drift is c × the head's flux −d ∇h at these (3, n) points, if any is.

    For Darcy's law it is 1, or 1 / porosity. The trees are compared at random values of all other symbols.
    """
    moves_as_u = head.steady or head.caputo or head.power_law == (1, 0)
    if (
        head.transport.fluxes.keys() != {"diffusivity"}
        or head.long_jumps
        or not moves_as_u
        or not points.size
    ):
        return None
    slopes = [symbol(prefix + head.name) for prefix in GRADIENTS[:axes]]
    tensor = head.transport.diffusivity
    if isinstance(tensor, Formula):
        flux = [Node("*", (tensor.tree, slope)) for slope in slopes]
    else:
        flux = [
            summed([Node("*", (d.tree, slope)) for d, slope in zip(row, slopes, strict=True)])
            for row in tensor
        ]
    trees = [*drift_of(tracer.transport, axes), *(on_axes(tree, axes) for tree in flux)]
    names = sorted(symbols(*trees) - {*AXES, "t"})
    random = np.random.default_rng(0)
    draws = []
    program = Program(trees, names)
    for _ in range(_DRAWS):
        values = {name.removeprefix(SOLVED): random.uniform(size=points.shape[1:]) for name in names}
        fields = [values[name.removeprefix(SOLVED)] for name in names]
        fields = [
            row.round() if name.startswith(INSIDE) else row for name, row in zip(names, fields, strict=True)
        ]
        draws.append(program(points, np.array(fields), random.lognormal(sigma=3)))
    drift, against = np.hstack(draws).reshape(2, -1)
    finite = np.isfinite(drift) & np.isfinite(against)
    drift = drift[finite]
    against = against[finite]
    if not against.any():
        return None
    ratio = drift[abs(against).argmax()] / against[abs(against).argmax()]
    return (
        float(-ratio)
        if ratio and (abs(drift - ratio * against) <= _ROUNDING * abs(drift).max()).all()
        else None
    )
