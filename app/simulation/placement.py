"""A case's model on a mesh: where each species lives, and what that makes of its reactions."""

from dataclasses import replace

from fracrd.case.schema import Case
from fracrd.case.scheme import discontinuous_immobile, discontinuous_removal
from fracrd.fem.compartments.building import build_layout
from fracrd.fem.compartments.layout import Layout
from fracrd.fem.compartments.zones import geometry_of
from fracrd.fem.space.space import Space
from fracrd.model.compartments.integrals import has_integrals, with_integrals
from fracrd.model.compartments.mobile import check_mobile
from fracrd.model.compartments.reach import check_reach
from fracrd.model.meaning import check_determined
from fracrd.model.model import Model
from fracrd.model.reactions.lists import ANY_MESH, with_reactions
from fracrd.model.reactions.stores import with_stores


def placed_model(case: Case, space: Space) -> Model:
    """With an unknown for each integral and store. A species that is used where it does not live is refused.

    Collective.
    """
    model = replace(
        case.equations(),
        discontinuous_immobile=discontinuous_immobile(case),
        discontinuous_removal=discontinuous_removal(case),
    )
    balanced = bool(case.output.fluxes)
    if not (
        model.reactions or has_integrals(model) or any(one.domain or one.volume for one in model.species)
    ):
        check_mobile(model, ANY_MESH)
        check_determined(model)
        return with_stores(model, balanced)
    geometry = geometry_of(space.domain)
    check_mobile(case.with_list(), geometry)
    model = with_reactions(model, geometry, nodal=case.model.reaction_rule == "nodal")
    model = with_integrals(with_stores(model, balanced), geometry)
    check_reach(model, geometry)
    check_determined(model)
    return model


def layout_of(case: Case, space: Space) -> Layout:
    """Collective."""
    return build_layout(placed_model(case, space), space, measured=case.output.fluxes)
