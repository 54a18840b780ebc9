"""Each integral(…) and mean(…) as an unknown of its own, which keeps the Jacobian sparse."""

from collections.abc import Hashable
from dataclasses import replace

from fracrd.errors import InputError
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import species_of, uses_place
from fracrd.expressions.tree import NONLOCAL, Node, fingerprint, number, rewrite, symbol, symbols, walk
from fracrd.model.geometry import Geometry, Place, place_of
from fracrd.model.model import Integral, Model
from fracrd.model.species import Species, hidden_unknown


def has_integrals(model: Model) -> bool:
    return any(node.op in NONLOCAL for node in walk(formula.tree for formula in model.formulas))


def with_integrals(model: Model, geometry: Geometry) -> Model:
    """The model with a further steady pool for each distinct integral, whose `reaction` is the integrand."""
    if not has_integrals(model):
        return model
    names: dict[Hashable, str] = {}
    integrals: dict[str, Integral] = {}
    unknowns: list[Species] = []

    def lowered(formula: Formula, key: str) -> Formula:
        def rule(node: Node, args: tuple[Node, ...]) -> Node:
            if node.op not in NONLOCAL:
                return node.with_args(args)
            used = {species_of(name) for name in symbols(*args)}
            inside = [one for name, one in model.by_name.items() if name in used]
            if inside and all(one.volume for one in inside) and not (node.name or uses_place(used)):
                if node.op == "mean":
                    return args[0]
                return Node("*", (number(shared_volume(inside, key)), *args))
            place = geometry.place((node.name,), key) if node.name else shared_place(inside, geometry, key)
            identity = node.op, place, fingerprint(*args)
            if identity not in names:
                name = names[identity] = f"{node.op} {len(names) + 1} of {key}"
                integrals[name] = Integral(key, place, node.op == "mean")
                unknown = hidden_unknown(name, model.caputo)
                unknowns.append(replace(unknown, reaction=Formula(name, args[0]), volume=1.0))
            return symbol(names[identity])

        tree = rewrite(formula.tree, rule)
        return formula if tree is formula.tree else Formula(formula.text, tree)

    species = [one.rewritten(lowered) for one in model.species]
    return replace(model, species=(*species, *unknowns), integrals=integrals)


def shared_volume(pools: list[Species], key: str) -> float:
    """That over which an expression in these pools is integrated."""
    first = pools[0]
    for other in pools:
        if other.volume != first.volume:
            raise InputError(
                f"{key}: the pools {first.name} and {other.name} differ in volume, so they share none to "
                f"integrate over; take one integral for each, as in integral({first.name}) + "
                f"integral({other.name})"
            )
    assert first.volume
    return first.volume


def shared_place(species: list[Species], geometry: Geometry, key: str) -> Place:
    """Where all of them live: on the surface, if one of them does."""
    places = [place_of(one, geometry) for one in species if not one.volume] or [geometry.whole]
    places = [place for place in places if place.kind == "facets"] or places
    zones = frozenset.intersection(*(place.zones for place in places))
    if not zones:
        listed = " and ".join(one.name for one in species if not one.volume)
        raise InputError(
            f"{key}: {listed} share no place to integrate over; name a boundary or an interface as the "
            "second argument, or take one integral for each"
        )
    return Place(places[0].kind, zones)
