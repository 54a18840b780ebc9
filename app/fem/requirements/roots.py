"""Roots of the species in reactions and boundary fluxes, as in Hill's u^2.5 / (K + u^2.5).

Ahead of a front the computed u dips below 0, so the solvers take the root of a negative number to be 0.
`RootCheck` ends the run if that number is more negative than the discretisation's error can explain.
"""

from collections.abc import Mapping

import numpy as np

from fracrd.errors import InputError, RunError
from fracrd.expressions.formula import Formula
from fracrd.expressions.roots import real_roots
from fracrd.expressions.tree import walk
from fracrd.fem.requirements.requirement import Requirement
from fracrd.fem.space.points import Evaluator, Nodes
from fracrd.fem.space.space import Space
from fracrd.fem.terms.boundaries import side_facets
from fracrd.model.model import Model


def with_real_roots(model: Model) -> Model:
    return model.with_rates(lambda tree, _: real_roots(tree, model.names))


def root_checks(model: Model, space: Space) -> list["RootCheck"]:
    checks = []
    for species in model.species:
        key = f"species.{species.name}"
        sources = [(species.key_of("reaction"), species.reaction, None)] + [
            (f"{key}.boundary.{name}", species.boundary[name].flux, facets)
            for name, facets in side_facets(space, species.boundary).items()
        ]
        checks += [
            RootCheck(space, model.names, where, formula, facets)
            for where, formula, facets in sources
            if formula and real_roots(formula.tree, model.names) is not formula.tree
        ]
    return checks


class RootCheck:
    """Calling it with a state raises an InputError if t is 0, and a RunError later. Collective."""

    def __init__(
        self, space: Space, names: list[str], key: str, formula: Formula, facets: np.ndarray | None
    ) -> None:
        self._space = space
        self._names = names
        self._key = key
        own = set(walk([formula.tree]))
        clipped = (node for node in walk([real_roots(formula.tree, names)]) if node not in own)
        arguments = [node.args[0] for node in clipped if node.op == "max"]
        self._arguments = Evaluator(arguments, names, Nodes(space))
        chosen = np.zeros((1, space.owned))
        chosen[0, slice(None) if facets is None else space.nodes_on(facets)] = 1
        where = space.with_ghosts(chosen)[0] > 0
        exact = {name: np.zeros_like(where) for name in names}
        self._finite = Requirement(
            space, [formula], names, lambda rows: np.zeros(rows[0].shape), exact, where
        )

    def restore_peaks(self, peaks: Mapping[str, float]) -> None:
        self._finite.restore_peaks(peaks)

    def __call__(self, values: np.ndarray, t: float) -> None:
        local = self._space.with_ghosts(values)
        nodal = {name: local[self._names.index(name)] for name in self._finite.fields}
        self._finite.ranges(nodal)
        if not self._space.comm.allreduce(bool((self._arguments(values, t) < 0).any())):
            return
        with np.errstate(all="ignore"):
            found = self._finite.violation(nodal, t)
        if found and t > 0:
            raise RunError(
                f"{self._key}: is not finite at t = {t:.6g}, at {found[1]}, where it takes a root of a "
                "negative number"
            )
        if found:
            raise InputError(f"{self._key}: is not finite for the initial data at {found[1]}")
