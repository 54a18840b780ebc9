"""Listed reactions, as terms in the equations of their species.

Each species gains its stoichiometric number times the one rate R: as a reaction where it lives, as a flux
from a surface beside it, or as R's integral in its pool. So amounts are conserved by construction.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from fracrd.errors import InputError
from fracrd.expressions.algebra import ZERO, substitute, summed, times
from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import INSIDE, MOBILE, species_of
from fracrd.expressions.program import AXES
from fracrd.expressions.quotients import quotient, vanishes
from fracrd.expressions.tree import Node, local_symbols
from fracrd.model.decay import check_decay, stored
from fracrd.model.geometry import EVERYWHERE, POOL, Geometry, Place, place_of
from fracrd.model.model import Model, Reaction
from fracrd.model.species import Species
from fracrd.model.transport import Boundary

ANY_MESH = Geometry(1, {}, (), {})  # all that a model which names no group needs to know


def names_groups(model: Model) -> bool:
    return any(one.domain for one in model.species) or any(one.domain for one in model.reactions)


def with_reactions(model: Model, geometry: Geometry) -> Model:
    """The same model with no list. Without `names_groups`, the geometry may be `ANY_MESH`."""
    if not model.reactions:
        return model
    terms = _Terms(model, geometry)
    for reaction in model.reactions:
        terms.add(reaction)
    return replace(model, species=tuple(map(terms.equation, model.species)), reactions=())


def site_of(reaction: Reaction, species: Mapping[str, Species], geometry: Geometry) -> Place:
    """Where a reaction takes place. It is refused unless all its species reach there."""
    key = reaction.key
    local = local_symbols(reaction.rate.tree)
    used = [*reaction.names, *sorted(species.keys() & set(map(species_of, local)))]
    homes = {name: place_of(species[name], geometry) for name in used if not species[name].volume}
    surfaces = [name for name, home in homes.items() if home.kind == "facets"]
    if reaction.domain:
        place = geometry.place(reaction.domain, f"{key}.domain")
    elif surfaces:
        place = homes[surfaces[0]]
    elif homes:
        place = Place("cells", frozenset.intersection(*(home.zones for home in homes.values())))
        if not place.zones:
            places = ", and ".join(f"{name} on {geometry.describe(home)}" for name, home in homes.items())
            raise InputError(
                f"{key}: its species share no cells ({places}); name the interface between them as its domain"
            )
    elif any(name in AXES or name.startswith(INSIDE) for name in local):
        raise InputError(
            f"{key}: its species are pools, so its rate has no x, y, z or inside(); give a domain"
        )
    else:
        return POOL
    for name, home in homes.items():
        if fault := _out_of_reach(name, home, place, geometry):
            raise InputError(
                f"{key}: takes place on {geometry.describe(place)}, but {name} lives on "
                f"{geometry.describe(home)}{fault}"
            )
    return place


def _out_of_reach(name: str, home: Place, place: Place, geometry: Geometry) -> str:
    """The end of a refusal, or nothing."""
    if home.kind == place.kind:
        if not place.zones <= home.zones:
            return "; give a domain in which all of its species live"
        if home.kind == "facets" and place != home:
            return "; leave domain out, and confine the rate by a condition such as (x < 1)"
    elif home.kind == "facets":
        return "; a species on a surface reacts only there"
    elif geometry.beside(place.zones, home.zones, 2):
        return f", on both sides, so {name} could mean either; make it two species, one for each side"
    elif untouched := geometry.beside(place.zones, home.zones, 0):
        return f", which does not touch {'it' if untouched == place.zones else 'all of it'}"
    return ""


class _Terms:
    """What the reactions add to each species' equation."""

    def __init__(self, model: Model, geometry: Geometry) -> None:
        self._model = model
        self._geometry = geometry
        self._species = dict(zip(model.names, model.species, strict=True))
        self._gains: dict[str, list[Node]] = defaultdict(list)
        self._removals: dict[str, list[Node]] = defaultdict(list)
        self._decays: dict[str, float] = defaultdict(float)
        self._fluxes: dict[str, dict[str, list[Node]]] = defaultdict(lambda: defaultdict(list))

    def add(self, reaction: Reaction) -> None:
        place = site_of(reaction, self._species, self._geometry)
        changes = dict(reaction.changes)
        rate = reaction.rate.tree
        for name, change in reaction.changes.items():
            species = self._species[name]
            if change > 0 or place_of(species, self._geometry).kind != place.kind:
                continue
            if not species.caputo and not species.classical:
                removal = self._removal(reaction, species)
                self._removals[name].append(self._confined(times(-change, removal), species, place))
            elif species.caputo and not species.stores_only_itself:
                constant = self._decay_constant(reaction, species, place)
                rate = times(constant, stored(species))
                if not species.classical:  # the loss is then part of the time derivative
                    self._decays[name] -= changes.pop(name) * constant
        for name, change in changes.items():
            species = self._species[name]
            if species.volume:
                amount = self._whole_rate(reaction, rate, place, species.volume)
                self._gains[name].append(times(change, amount))
            elif place_of(species, self._geometry).kind == place.kind:
                self._gains[name].append(self._confined(times(change, rate), species, place))
            else:
                self._fluxes[name][_group(place, self._geometry)].append(times(change, rate))

    def equation(self, species: Species) -> Species:
        name = species.name
        fluxes = {
            f"reactions on {group}": Boundary(flux=Formula("[[reactions]]", summed(terms)), adds_to=group)
            for group, terms in self._fluxes[name].items()
        }
        return replace(
            species,
            reaction=_extended(species.reaction, self._gains[name]),
            removal=_extended(species.removal, self._removals[name]),
            boundary={**species.boundary, **fluxes},
            decay=self._decays[name],
        )

    def _removal(self, reaction: Reaction, species: Species) -> Node:
        """R/u. A loss by mobile(u) takes only particles that jump, which have left the memory anyway."""
        name = species.name
        rate = substitute(reaction.rate.tree, {MOBILE + name: ZERO})
        if not vanishes(rate, name):
            raise InputError(
                f"{reaction.key}: the rate does not vanish with {name}, which has a memory, so the loss "
                "cannot take its trapped particles in proportion; list each direction by itself, give the "
                f"rate a factor such as {name}/(K + {name}), or write the term in species.{name}.reaction"
            )
        if name not in local_symbols(rate):
            return ZERO
        removal = quotient(rate, name)
        # Where a rate law turns negative it makes particles, and they are born mobile.
        return substitute(Node("max", (removal, ZERO)), {})

    def _decay_constant(self, reaction: Reaction, species: Species, place: Place) -> float:
        """R/u, which must be one number in the species' whole domain."""
        constant = quotient(reaction.rate.tree, species.name)
        if constant.op != "number" or constant.value < 0 or place != place_of(species, self._geometry):
            raise InputError(
                f"{reaction.key}: in the caputo form {species.name} stores more than its value, by its "
                "memory or retardation, and a listed loss must take all of that. This is known only for "
                f"first-order decay at one constant rate wherever {species.name} lives; set model.form = "
                f'"riemann-liouville", or write a loss of the mobile part in species.{species.name}.reaction'
            )
        check_decay(reaction, species, self._model.events)
        return constant.value

    def _confined(self, tree: Node, species: Species, place: Place) -> Node:
        """A choice and not a product, since a rate may be undefined beyond its place."""
        if place == place_of(species, self._geometry):
            return tree
        return Node("where", (self._geometry.indicator(place.zones), tree, ZERO))

    def _whole_rate(self, reaction: Reaction, rate: Node, place: Place, volume: float) -> Node:
        """The rate's integral over its place, per `volume`."""
        if place == POOL:
            return times((self._species[reaction.names[0]].volume or 0) / volume, rate)
        group = _group(place, self._geometry)
        if not group:
            group = EVERYWHERE
            if place != self._geometry.whole:
                rate = Node("where", (self._geometry.indicator(place.zones), rate, ZERO))
        return times(1 / volume, Node("integral", (rate,), name=group))


def _group(place: Place, geometry: Geometry) -> str:
    """The name of a group that is the place, which a surface always has."""
    groups = geometry.facet_groups if place.kind == "facets" else geometry.cell_groups
    named = [name for name, zones in groups.items() if zones == place.zones]
    return next((name for name in named if place.kind == "facets" or name not in geometry.facet_groups), "")


def _extended(formula: Formula, terms: list[Node]) -> Formula:
    if not terms:
        return formula
    return Formula(f"{formula.text} + [[reactions]]", summed([formula.tree, *terms]))
