"""Flows that a species' gradient drives, and species that are solved once for the whole run."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from fracrd.expressions.algebra import substitute
from fracrd.expressions.formula import Formula
from fracrd.expressions.gradients import gradients_in, on_axes
from fracrd.expressions.parser import GRADIENTS, INSIDE, MOBILE, species_of
from fracrd.expressions.program import AXES, Program
from fracrd.expressions.tree import SOLVED, Node, number, symbol, symbols
from fracrd.model.model import Model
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
    return [on_axes(_sum(list(terms)), axes) for terms in zip(*parts, strict=True)]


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
    if head.transport.fluxes.keys() != {"diffusivity"} or head.jumps or not moves_as_u or not points.size:
        return None
    slopes = [symbol(prefix + head.name) for prefix in GRADIENTS[:axes]]
    tensor = head.transport.diffusivity
    if isinstance(tensor, Formula):
        flux = [Node("*", (tensor.tree, slope)) for slope in slopes]
    else:
        flux = [
            _sum([Node("*", (d.tree, slope)) for d, slope in zip(row, slopes, strict=True)]) for row in tensor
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


def unchanging(model: Model, homes: Mapping[str, object]) -> list[str]:
    """The steady species that depend on nothing that changes, and that can leave the steps.

    `homes` tells the compartments apart. Whatever uses such a species must be in its compartment, and take
    its values or its gradient as a coefficient.
    """
    uses = {one.name: {species_of(name) for name in one.uses} for one in model.species}
    crossed = {name for one in model.species for name in symbols(*(p.tree for p in one.interfaces.values()))}
    crossed |= {
        name.removeprefix(MOBILE) for one in model.species for name in one.uses if name.startswith(MOBILE)
    }
    found = {one.name for one in model.species if one.steady and "t" not in uses[one.name]}
    found -= {*model.integrals, *crossed, *(one.name for one in model.species if one.interfaces)}

    def stays(name: str) -> bool:
        users = [model.by_name[other] for other in model.by_name.keys() - found if name in uses[other]]
        return not found.issuperset(uses[name] & model.by_name.keys()) or any(
            homes[user.name] != homes[name] or name in user.transport.cross_diffusion for user in users
        )

    while staying := set(filter(stays, found)):
        found -= staying
    return [name for name in model.names if name in found]


def steady_stages(model: Model) -> list[list[str]]:
    """The steady species in groups, each of which uses only itself and the earlier ones."""
    names = {one.name for one in model.species if one.steady}
    reach = {one.name: {one.name, *map(species_of, one.uses)} & names for one in model.species if one.steady}
    for through in names:  # Warshall's closure
        for reached in reach.values():
            if through in reached:
                reached |= reach[through]
    stages = []
    while names:
        stages.append(
            sorted(one for one in names if all(one in reach[other] for other in reach[one] & names))
        )
        names.difference_update(stages[-1])
    return stages


def only(model: Model, names: Collection[str]) -> Model:
    """The equations of some species that use no others."""
    species = tuple(one for one in model.species if one.name in names)
    return replace(model, species=species, events=(), integrals={}, whole=model)


def with_solved(model: Model, solved: Mapping[str, np.ndarray], axes: int) -> Model:
    """The other species' equations, in which these have their nodal values, ghosts included."""
    leaves = {
        prefix + name: Node("symbol", name=SOLVED + prefix + name, nodal=nodal)
        for name, nodal in solved.items()
        for prefix in ("", *GRADIENTS)
    }

    def rule(formula: Formula, _: str) -> Formula:
        used = not formula.names.isdisjoint(solved)
        return replace(formula, tree=substitute(formula.tree, leaves)) if used else formula

    species = [_with_solved_taxis(one, solved, axes) for one in model.species if one.name not in solved]
    return replace(model, species=tuple(one.rewritten(rule) for one in species), whole=model)


def _with_solved_taxis(species: Species, solved: Collection[str], axes: int) -> Species:
    taxis = species.transport.taxis
    fixed = {name: chi for name, chi in taxis.items() if name in solved}
    if not fixed:
        return species
    drift = tuple(Formula("taxis", tree) for tree in drift_of(Transport({"taxis": fixed}), axes))
    rest = {name: chi for name, chi in taxis.items() if name not in solved}
    coefficients = {**species.transport.coefficients, "taxis": rest, "solved_taxis": drift}
    return replace(species, transport=replace(species.transport, coefficients=coefficients))


def _sum(terms: list[Node]) -> Node:
    return reduce(lambda a, b: Node("+", (a, b)), terms) if terms else number(0)
