"""Reaction lists: how they are read, and the equations that they give."""

import numpy as np
import pytest

from fracrd import InputError
from fracrd.case.source import open_case
from fracrd.expressions.program import Program
from fracrd.model.geometry import OUTSIDE, Geometry
from fracrd.model.reactions.lists import with_reactions

# A line: the outside, a core, a shell, and the outside again.
CAPSULE = Geometry(
    2,
    {"core": frozenset({0}), "shell": frozenset({1})},
    ((OUTSIDE, 0), (0, 1), (OUTSIDE, 1)),
    {"left": frozenset({0}), "core-shell": frozenset({1}), "right": frozenset({2}), "all": frozenset({0, 2})},
)


def case(reactions, form="riemann-liouville", time=None, **species):
    tables = {name: {"initial": 1} | species.get(name, {}) for name in ("A", "B", "C", "E", *species)}
    document = {
        "mesh": {"shape": "interval", "cells": 2},
        "model": {"form": form},
        "parameters": {"k": 3, "n": 2},
        "species": tables,
        "reactions": reactions,
        "time": time or {"end": 1},
    }
    return open_case(document).validated()


def equations(*args, **keys):
    model = with_reactions(case(*args, **keys).equations(), CAPSULE)
    return dict(zip(model.names, model.species, strict=True))


def value(formula, **values):
    return Program([formula.tree], list(values))(
        np.zeros((3, 1)), np.array([list(values.values())], float).T
    )[0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "2 A + B <-> 0.5 C",
        "2A+B<=>.5C",
        " 2*A + B ⇌ ½ C ",
        "A + B + A <--> 1/2 C",
        "n A + B ↔ (1 - 1/n) C",
        "2\u00a0A + B <−> 5e-1C",
        "0.2e+1 A ＋ 1 B ⇄ 0.5·C",
    ],
)
def test_an_equation_reads_alike_however_it_is_typed(text):
    document = {
        "parameters": {"n": 2},
        "species": {name: {"initial": 1, "volume": 1} for name in "ABC"},
        "reactions": [{"equation": text, "forward": 1, "backward": 1}],
        "time": {"end": 1},
    }
    equation = open_case(document).validated().reactions[0].equation
    assert (equation.reactants, equation.products) == ({"A": 2, "B": 1}, {"C": 0.5})


def test_a_species_named_like_an_exponent_stays_a_species():
    assert case([{"equation": "2E+3A -> ∅", "forward": 1}]).reactions[0].equation.reactants == {
        "E": 2,
        "A": 3,
    }


def test_mass_action_takes_losses_as_removal_and_spares_a_catalyst():
    slow = {"alpha": 0.5}
    own = equations([{"equation": "2 A + E <-> 0.5 B + E", "forward": "k", "backward": 7}], A=slow, E=slow)
    at = {"A": 2, "B": 4, "E": 5}
    net = 3 * 2**2 * 5 - 7 * 4**0.5 * 5
    assert value(own["A"].reaction, **at) == -2 * net
    assert value(own["B"].reaction, **at) == 0.5 * net
    assert value(own["A"].removal, **at) == 2 * 3 * 2 * 5
    assert own["E"].removal.constant == own["E"].reaction.constant == own["B"].removal.constant == 0


@pytest.mark.parametrize(
    ("law", "at_zero"),
    [("k*A/(2 + A)", 1.5), ("A*B + A^2", 4), ("(A/2)^2/(1 + A^2)", 0), ("where(B > 1, k*A, 0)", 3)],
)
def test_a_rate_law_is_divided_on_the_tree(law, at_zero):
    removal = equations([{"equation": "A -> C", "rate": law}], A={"alpha": 0.5})["A"].removal
    assert value(removal, A=0, B=4) == at_zero


@pytest.mark.parametrize(
    "law", ["A*exp(x + B)", "-A*log(A)", "1 - exp(-A)", "1/(1 + (2/A)^3)", "min(A, B)", "A > 0"]
)
def test_any_rate_law_that_vanishes_is_a_removal(law):
    species = equations([{"equation": "A -> C", "rate": law}], A={"alpha": 0.5})["A"]
    assert value(species.removal, A=0.5, B=4) == pytest.approx(-value(species.reaction, A=0.5, B=4) / 0.5)


def test_pools_exchange_amounts_and_not_concentrations():
    reactions = [{"equation": "P <-> Q", "forward": 3, "backward": 1}]
    own = equations(reactions, P={"volume": 2}, Q={"volume": 8})
    assert value(own["P"].reaction, P=1, Q=1) == -2
    assert value(own["Q"].reaction, P=1, Q=1) == 0.5


def test_a_surface_reaction_is_a_flux_for_the_bulk_and_a_removal_for_the_surface():
    reactions = [{"equation": "A + R -> C", "forward": "k"}]
    own = equations(
        reactions,
        A={"domain": "core", "alpha": 0.5},
        R={"domain": "core-shell", "alpha": 0.5},
        C={"domain": "shell"},
    )
    fluxes = [side for name in "AC" for side in own[name].boundary.values()]
    assert [(side.adds_to, value(side.flux, A=2, R=1)) for side in fluxes] == [
        ("core-shell", -6),
        ("core-shell", 6),
    ]
    assert own["A"].removal.constant == 0
    assert value(own["R"].removal, A=2) == 6


def test_a_list_takes_the_scheme_of_its_written_out_form():
    steps = {"end": 1, "step": 0.5}
    slow = {"alpha": 0.5}
    assert case([{"equation": "A -> B", "forward": "k"}], time=steps, A=slow).scheme == "stabilized"
    assert case([{"equation": "A + B -> C", "forward": "k"}], time=steps).scheme == "stabilized"
    assert case([{"equation": "A + B -> C", "forward": "0*k"}], time=steps, A=slow).scheme == "bdf"
    assert case([{"equation": "A -> B", "forward": "t > 0.5"}], time=steps).scheme == "bdf"
    assert case([{"equation": "A ->", "forward": 1}], "caputo", steps, A=slow).scheme == "bdf"


SLOW = {"A": {"alpha": 0.5}}
APART = {"A": {"domain": "core"}, "B": {"domain": "shell"}}


@pytest.mark.parametrize(
    ("reaction", "keys", "message"),
    [
        ({"equation": "A = B"}, {}, r"equation: needs an arrow"),
        ({"equation": "A -> B -> C"}, {}, r"equation: has 2 arrows"),
        ({"equation": "A <- B"}, {}, r"equation: its arrow points backwards"),
        ({"equation": "A B -> C"}, {}, r"equation: a \+ is missing between A and B"),
        ({"equation": "A + -> C"}, {}, r"equation: a species is missing"),
        ({"equation": "A -> D"}, {}, r"equation: 'D' is not a species"),
        ({"equation": "0,5 A -> B"}, {}, r"equation: '0,5' has a decimal comma"),
        ({"equation": "A -> -1 B"}, {}, r"equation: the number of B is -1"),
        ({"equation": "A <-> B"}, {}, r"backward: is required"),
        ({"backward": 1}, {}, r"backward: the equation goes one way"),
        ({"rate": "A"}, {}, r"forward: give either"),
        ({"forward": -1}, {}, r"forward: must not be negative"),
        (
            {"forward": None, "rate": "k*(A - B)"},
            SLOW,
            r" the rate does not vanish with A.*species\.A\.reaction",
        ),
        ({"forward": None, "rate": "A + (5 < t < 5.001)"}, SLOW, r" the rate does not vanish"),
        ({"equation": "A + B -> C"}, SLOW | {"form": "caputo"}, r" in the caputo form A stores more"),
        (
            {"forward": "t"},
            {"A": {"memory": {"alpha": 1, "weight": 2}}, "form": "caputo"},
            r" .*one constant",
        ),
        ({}, SLOW | {"form": "caputo"}, r" .*infinite amount"),
        ({}, {"A": {"alpha": 1.5}, "form": "caputo"}, r" .*order above 1"),
        ({"forward": "mobile(B)"}, {}, r" mobile\(B\) is for a process that needs a jump"),
        ({"forward": "mobile(B)^2", "domain": "left"}, {}, r" .*only linearly"),
        ({"forward": None, "rate": "1/A"}, SLOW, r" the rate does not vanish"),
        ({}, APART, r" its species share no cells \(A on 'core', and B on 'shell'\)"),
        ({"domain": "core"}, APART, r" takes place on 'core', but B lives on 'shell'"),
        ({"domain": "right"}, APART, r" .*A lives on 'core', which does not touch it"),
        ({"domain": "core-shell"}, {}, r" .*both sides, so A could mean either"),
        ({"domain": "wall"}, {}, r"domain: there is no .*'wall'"),
        ({"forward": "x"}, {"A": {"volume": 1}, "B": {"volume": 1}}, r" its species are pools"),
    ],
)
def test_a_fault_names_its_reaction(reaction, keys, message):
    reactions = [{"equation": "-> E", "forward": 1}, {"equation": "A -> B", "forward": 1} | reaction]
    with pytest.raises(InputError, match=rf"^reactions\.1[.:]{message}"):
        equations(reactions, **keys)
