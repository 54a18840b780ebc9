"""Integrals of expressions in the species of any compartments, each taken where its species live."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from fracrd.expressions.algebra import derivative
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import species_of, uses_place
from fracrd.expressions.tree import NONLOCAL, Node, number, rewrite, symbol, symbols, walk
from fracrd.fem.compartments.building import compartment_of
from fracrd.fem.compartments.layout import Compartment, Layout
from fracrd.fem.compartments.trace import trace
from fracrd.fem.compartments.zones import geometry_of
from fracrd.fem.cut_cells.integrals import Integrals
from fracrd.fem.space.points import Evaluator, Nodes, check_regions
from fracrd.fem.space.space import Space
from fracrd.model.compartments.crossing import check_one_side
from fracrd.model.compartments.integrals import shared_place, shared_volume
from fracrd.model.compartments.reach import check_reach_in
from fracrd.model.geometry import POOL
from fracrd.model.model import Model
from fracrd.output.rows import Rows
from fracrd.parallel import blame


class _Integrand(NamedTuple):
    """Its `depth` is the number of integrals that lie within one another inside it."""

    tree: Node
    target: Compartment
    depth: int


class Amounts:
    """`add` the integrands, and then `prepare` them. Every method is collective.

    An integral(…) or a mean(…) within an integrand is taken first, and is then a further, uniform species.
    """

    def __init__(self, model: Model, layout: Layout) -> None:
        self._species = model.by_name
        self._layout = layout
        self._integrands: dict[str, _Integrand] = {}
        self._batches: list[tuple[list[str], _OnCompartment]] = []

    def add(self, *keyed: tuple[str, Node], group: str = "", ratio: bool = False) -> list[str]:
        """Integrate some keyed trees over one place: the `group`, or where all their species live.

        Returns the names under which a call gives the integrals. If only their `ratio` is wanted, the volume
        of pools cancels, and is left out.
        """
        lowered = [rewrite(tree, partial(self._lowered, key)) for key, tree in keyed]
        used = {species_of(name) for name in symbols(*lowered)}
        depth = max(
            (self._integrands[name].depth + 1 for name in used if name in self._integrands), default=0
        )
        target = self._target(keyed[-1][0], lowered, group)
        names = []
        for (key, _), tree in zip(keyed, lowered, strict=True):
            with blame(key):
                check_regions(target.space, tree)
            if target.place == POOL and not depth:  # an integral within it makes it an amount already
                pools = [one for name, one in self._species.items() if name in used]
                volume = 1.0 if ratio else shared_volume(pools, key)
                tree = Node("*", (number(volume), tree))
            names.append(f"integral {len(self._integrands)}")
            self._integrands[names[-1]] = _Integrand(tree, target, depth)
        return names

    def prepare(self) -> None:
        batches = defaultdict[tuple[int, Space], dict[str, _Integrand]](dict)
        for name, integrand in sorted(self._integrands.items(), key=lambda item: item[1].depth):
            batches[integrand.depth, integrand.target.space][name] = integrand
        self._batches = [
            (
                list(batch),
                _OnCompartment(self._layout, list(batch.values()), [*self._species, *self._integrands]),
            )
            for batch in batches.values()
        ]

    def __call__(self, local: Rows, t: float) -> dict[str, np.ndarray]:
        """Each ∫ f, with about ∫ |f|. `local` has a row for each species, ghosts included."""
        known: dict[str, np.ndarray] = dict(zip(self._species, local, strict=True))
        for names, integrals in self._batches:
            known.update(zip(names, integrals(known, t).T, strict=True))
        return {name: known[name] for name in self._integrands}

    def _lowered(self, key: str, node: Node, args: tuple[Node, ...]) -> Node:
        if node.op not in NONLOCAL:
            return node.with_args(args)
        if node.op == "integral":
            return symbol(*self.add((key, args[0]), group=node.name))
        parts = self.add((key, args[0]), (key, number(1)), group=node.name, ratio=True)
        return Node("/", tuple(map(symbol, parts)))

    def _target(self, key: str, trees: list[Node], group: str) -> Compartment:
        layout = self._layout
        used = {species_of(name) for name in symbols(*trees)}
        present = [one for name, one in self._species.items() if name in used]
        homes = {layout.home(one.name) for one in present if not one.volume}
        if len(homes) == 1 and not group:
            return homes.pop()
        if not (homes or group or uses_place(used)) and (present or used & set(self._integrands)):
            return compartment_of(POOL, layout.whole)
        if not (homes or group) and layout.compartments[0].space is layout.whole:
            return layout.compartments[0]
        geometry = geometry_of(layout.whole.domain)
        place = geometry.place((group,), key) if group else shared_place(present, geometry, key)
        for tree in trees:
            check_one_side(key, tree, place, layout.crossings, geometry)
            check_reach_in(
                key, tree, place, {name: layout.home(name).place for name in self._species}, geometry
            )
        return compartment_of(place, layout.whole, cuts=layout.cuts)


class _OnCompartment:
    """Integrals over one compartment, to whose nodes the species of the others are taken."""

    def __init__(self, layout: Layout, integrands: list[_Integrand], names: list[str]) -> None:
        target = integrands[0].target
        self._space = target.space
        used = {species_of(name) for name in symbols(*(integrand.tree for integrand in integrands))}
        self._names = [name for name in names if name in used]
        self._numbers = {name for name in self._names if name not in layout.names}
        guests = {name: layout.home(name) for name in self._names if name in layout.names}
        self._owned = {name: home.space.owned for name, home in guests.items()}
        self._traces = {
            name: trace(home, target) for name, home in guests.items() if home.space is not target.space
        }
        formulas = {str(k): Formula("", integrand.tree) for k, integrand in enumerate(integrands)}
        self._integrals = Integrals(self._space, formulas, self._names)
        # No quadrature is exact on a curved surface. The steps keep the amount that the mass matrix gives.
        curved = self._space.dimension < self._space.mesh.geometry.dim
        self._sums = [k for k, one in enumerate(integrands) if curved and _is_sum(one.tree, self._names)]
        if self._sums:
            self._at_nodes = Evaluator(
                [integrands[k].tree for k in self._sums], self._names, Nodes(self._space)
            )

    def __call__(self, known: Mapping[str, np.ndarray], t: float) -> np.ndarray:
        local = np.empty((len(self._names), self._space.scratch.x.array.size))
        for row, name in zip(local, self._names, strict=True):
            if name in self._traces:
                traced = self._traces[name](known[name][: self._owned[name]])
                row[:] = self._space.with_ghosts([traced])[0]
            else:
                row[:] = known[name][0] if name in self._numbers else known[name]
        totals = self._integrals.with_magnitudes(local, t)
        if self._sums:
            space = self._space
            totals[0, self._sums] = space.comm.allreduce(
                self._at_nodes(local[:, : space.owned]) @ space.nodal_volumes
            )
        return totals


def _is_sum(tree: Node, names: list[str]) -> bool:
    """Whether it only adds up constant multiples of these species."""
    arithmetic = all(node.op in ("number", "symbol", "+", "-", "neg", "*", "/") for node in walk([tree]))
    used = symbols(tree)
    return arithmetic and used <= set(names) and all(derivative(tree, name).op == "number" for name in used)
