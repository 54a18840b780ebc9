"""The equations of one compartment. What they use of other compartments enters as *guests*."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from fracrd.expressions.formula import Formula
from fracrd.expressions.parser import MOBILE, species_of
from fracrd.expressions.tree import Node, number, symbol, symbols
from fracrd.model.model import Model
from fracrd.model.species import Species, hidden_unknown


def local_model(
    model: Model, own: Collection[str], hosted: Collection[str], scales: Mapping[str, float]
) -> Model:
    """The `own` species, and then their guests.

    An integral I has the equation c I = ∫ f, with c among the `scales`. The pools' compartment has the term
    c I, and the compartment in which it is `hosted` has f as the reaction of its guest.
    """
    species = [
        _pool_side(model.by_name[name], scales[name]) if name in scales else model.by_name[name]
        for name in own
    ]
    # A membrane has a problem of its own.
    species = [replace(one, interfaces={}) if one.interfaces else one for one in species]
    species += [replace(model.by_name[name], guest=True) for name in hosted]
    present = {one.name for one in species}
    used = symbols(*(formula.tree for one in species for formula in one.formulas))
    used |= {name for one in species for name in one.transport.partners}
    needed = {name if name.startswith(MOBILE) else species_of(name) for name in used} - present
    for name in (*model.names, *(MOBILE + name for name in model.names)):
        if name in needed:
            species.append(replace(hidden_unknown(name, model.caputo), guest=True))
    events = [
        replace(event, add=_only(event.add, own), scale=_only(event.scale, own)) for event in model.events
    ]
    return replace(
        model, species=tuple(species), events=tuple(events), integrals={}, whole=model.whole or model
    )


def _pool_side(integral: Species, scale: float) -> Species:
    tree = Node("*", (number(-scale), symbol(integral.name)))
    return replace(integral, reaction=Formula(integral.name, tree))


def _only(table: Mapping[str, Formula], names: Collection[str]) -> dict[str, Formula]:
    return {name: formula for name, formula in table.items() if name in names}
