"""Compartments that exchange with each other: exact solutions, conserved totals and refusals."""

import json
from pathlib import Path

import numpy as np
import pytest
from compartments import models
from compartments.models import amounts_at, integrate, state_at
from laplace import inverse
from scipy.integrate import solve_ivp
from support import python

import fracrd
from fracrd.errors import InputError

FORMS = ["riemann-liouville", "caputo"]
LINE = {"shape": "interval", "size": 1, "cells": 16}
LAYERS = {"shape": "interval", "layers": {"a": 1, "b": 2}, "cells": 16}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("symmetry", [None, "cylindrical", "spherical"])
def test_release_into_a_finite_bath(symmetry, form):
    run = integrate(models.bath(symmetry, form))
    for t in (0.1, 1):
        assert state_at(run, t)["b"] == pytest.approx(inverse(models.bath_transform(symmetry, form), t), 2e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_disk_with_a_rim(form):
    run = integrate(models.rim(form))
    x = run.layout.home("v").space.points[0]
    assert state_at(run, 1)["v"] == pytest.approx(x * inverse(models.rim_transform(form), 1), abs=1e-4)


def test_equal_steps_converge_at_second_order():
    exact = inverse(models.bath_transform(), 1)
    errors = [abs(state_at(integrate(models.bath(step=step)), 1)["b"][0] - exact) for step in (0.02, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_a_mean_acts_on_every_node():
    """Nonlocal competition: the mean is logistic, and a cosine decays beside it."""
    species = {"u": {"initial": "0.1 + 0.05*cos(pi*x)", "diffusivity": 0.1, "reaction": "u*(1 - mean(u))"}}
    run = integrate({"mesh": LINE, "species": species, "time": {"end": 3}})
    shape = 1 + 0.5 * np.exp(-0.3 * np.pi**2) * np.cos(np.pi * run.space.points[0])
    assert state_at(run, 3)["u"] == pytest.approx(shape / (1 + 9 * np.exp(-3)), rel=5e-4)


def test_a_pool_in_a_diffusivity():
    species = {
        "u": {"initial": "cos(pi*x)", "diffusivity": "p"},
        "p": {"initial": 0.2, "volume": 5, "reaction": "-p"},
    }
    run = integrate({"mesh": LINE, "species": species, "time": {"end": 1}})
    exact = np.exp(-0.2 * np.pi**2 * (1 - np.exp(-1))) * np.cos(np.pi * run.space.points[0])
    assert state_at(run, 1)["u"] == pytest.approx(exact, abs=2e-4)


def test_a_species_that_nothing_has_reached_costs_no_steps():
    species = {
        "u": {"initial": "exp(-400*x^2)", "diffusivity": 0.01, "boundary": {"right": {"flux": "-u^2"}}},
        "v": {"initial": 0, "domain": "right", "reaction": "u^2"},
        "p": {"initial": 0, "volume": 1, "reaction": "integral(v)"},
    }
    alone = {"u": species["u"]}
    runs = [integrate({"mesh": LINE, "species": one, "time": {"end": 1}}) for one in (species, alone)]
    for run in runs:
        state_at(run, 1)
    assert runs[0].stepper.steps < 2 * runs[1].stepper.steps


def test_growth_along_a_loop_through_two_compartments():
    """Each species decays alone, but together they leave the state 1 from a departure of 1e-7."""
    species = {
        "u": {"initial": "1 + 1e-7", "reaction": "1 - u + 2*(p - 1)"},
        "p": {"initial": 1, "volume": 1, "reaction": "1 - p + 2*(mean(u) - 1)"},
    }
    run = integrate({"mesh": LINE, "species": species, "time": {"end": 15}})
    assert state_at(run, 15)["p"] - 1 == pytest.approx(0.5e-7 * np.exp(15), rel=0.02)


@pytest.mark.parametrize("d", [1e6, 1e13])
def test_a_bulk_that_mixes_at_once_is_a_pool(d):
    case = {
        "mesh": LINE,
        "species": {"u": {"initial": "2*x", "diffusivity": d}, "v": {"initial": 0, "domain": "right"}},
        "reactions": [{"equation": "2 u <-> v", "forward": 1, "backward": 0.5}],
        "time": {"end": 2},
    }
    exact = solve_ivp(lambda t, v: (1 - 2 * v) ** 2 - 0.5 * v, (0, 2), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    amounts = amounts_at(integrate(case), 2)
    assert amounts["v"] == pytest.approx(exact, rel=3e-4)
    assert amounts["u"] + 2 * amounts["v"] == pytest.approx(1, abs=1e-10)


def test_a_dose_and_a_bleach_in_other_compartments():
    case = models.bath() | {
        "events": [{"time": 0.3, "add": {"b": 0.5}}, {"time": 0.6, "scale": {"u": 0, "b": 0.5}}]
    }
    run = integrate(case)
    before = amounts_at(run, 0.6 - 1e-9)
    assert before["u"] + 2 * before["b"] == pytest.approx(2, rel=1e-10)
    after = amounts_at(run, 1)
    assert after["u"] + 2 * after["b"] == pytest.approx(before["b"], rel=1e-7)


def test_a_cell_keeps_its_total_on_any_ranks():
    """By factors and by multigrid, with a tolerance and at equal steps."""
    script = Path(__file__).with_name("on_ranks.py")
    found = [json.loads(python(script, ranks=ranks).stdout) for ranks in (1, 3)]
    for runs in found:
        assert ["mg" in run["solver"] for run in runs] == [False, False, True]
        for run, first in zip(runs, found[0], strict=True):
            assert abs(run["drift"]) < 1e-11
            assert run["amounts"] == pytest.approx(first["amounts"], rel=1e-3)
            assert run["amounts"] == pytest.approx(found[0][0]["amounts"], rel=2e-2)


@pytest.mark.parametrize(
    ("u", "complaint"),
    [
        ({"reaction": "v"}, r"species.u.reaction: uses v on 'a', but v lives on 'b'; multiply the term"),
        ({"diffusivity": "1 + v"}, "species.u.diffusivity: uses v on 'a'"),
        ({"taxis": {"v": 1}}, "species.u.taxis: uses v on 'a'"),
        (
            {"reaction": "s"},
            "species.u.reaction: uses s on the whole mesh, but s lives on the boundary 'left'",
        ),
        ({"boundary": {"all": {"flux": "s"}}}, "species.u.boundary.all: uses s on the boundary 'right'"),
        ({"volume": 1, "reaction": "v"}, r"species.u.reaction: a pool has no place.*mean\(v\)"),
        ({"reaction": "integral(v, a)"}, "species.u.reaction: uses v on 'a'"),
        ({"reaction": "integral(u, a-c)"}, "species.u.reaction: there is no .* 'a-c'"),
    ],
)
def test_a_species_is_refused_where_it_does_not_live(u, complaint):
    others = {"v": {"initial": 1, "domain": "b"}, "s": {"initial": 1, "domain": "left"}}
    with pytest.raises(InputError, match=complaint):
        integrate({"mesh": LAYERS, "species": {"u": {"initial": 1} | u} | others, "time": {"end": 1}})


def test_inside_confines_a_term_to_where_its_species_lives():
    species = {
        "u": {"initial": 0, "reaction": "inside(b)*v/(1 + u)"},
        "v": {"initial": "x", "domain": "b", "reaction": "-v/(1 + u)"},
    }
    amounts = amounts_at(integrate({"mesh": LAYERS, "species": species, "time": {"end": 1}}), 1)
    assert amounts["u"] > 0.5
    assert amounts["u"] + amounts["v"] == pytest.approx(1.5, rel=1e-11)


def with_pools(u, **tables):
    pools = {"p": {"initial": 3, "volume": 2}, "q": {"initial": 1, "volume": 5}}
    return {"mesh": LAYERS, "species": {"u": {"initial": 0} | u} | pools, "time": {"end": 1}} | tables


@pytest.mark.parametrize(
    ("source", "value"), [("integral(p)", 6), ("integral(p*x^2)", 8), ("mean(p + q)", 4)]
)
def test_an_integral_of_pools_is_over_their_volume_unless_it_uses_the_place(source, value):
    assert state_at(integrate(with_pools({"reaction": source})), 1)["u"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("u", "tables", "complaint"),
    [
        ({"reaction": "integral(p + q)"}, {}, "species.u.reaction: the pools p and q differ in volume"),
        ({}, {"output": {"integrals": {"sum": "p + q"}}}, "output.integrals.sum: the pools p and q differ"),
        (
            {},
            {"events": [{"time": 0.5, "add": {"p": "x"}}]},
            "events.0.add.p: a well-mixed pool",
        ),
        ({"boundary": {"left": {"value": "mobile(p)"}}}, {}, r"boundary.left.value: mobile\(p\) is for"),
    ],
)
def test_a_use_of_a_pool_that_has_no_one_meaning_is_refused(u, tables, complaint):
    with pytest.raises(InputError, match=complaint):
        fracrd.solve(with_pools(u, **tables))


def test_a_side_whose_name_has_spaces_is_checked_too():
    species = {
        "u": {"initial": 1, "domain": "a", "boundary": {"a - b": {"flux": "s"}}},
        "s": {"initial": 1, "domain": "left"},
    }
    with pytest.raises(InputError, match=r"species.u.boundary.a - b: uses s on the interface"):
        integrate({"mesh": LAYERS, "species": species, "time": {"end": 1}})


def test_pools_alone_have_no_place_to_integrate_over():
    pool = {"initial": 1, "volume": 2, "reaction": "integral(x)"}
    with pytest.raises(InputError, match=r"species.p.reaction: all the species are pools"):
        integrate({"species": {"p": pool}, "time": {"end": 1}})


def test_a_python_function_of_a_mean_needs_its_range():
    with pytest.raises(InputError, match=r"functions.f: is called on mean\(…\), whose range is not known"):
        integrate(with_pools({"reaction": "f(mean(x))"}, functions={"f": np.square}))
