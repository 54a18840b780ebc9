"""Runs of listed reactions in the Riemann–Liouville form, against exact solutions."""

import numpy as np
import pytest
from laplace import inverse

import fracrd
from fracrd.pictures.threshold import reference_levels

TIMES = np.array([0.05, 2])


def line(species, reactions, **mesh):
    return {
        "mesh": {"shape": "interval", "cells": 16, "degree": 3} | mesh,
        "species": species,
        "reactions": reactions,
        "time": {"end": 2},
        "output": {"times": TIMES, "probes": [[0]]},
    }


def test_fast_binding_takes_trapped_particles_in_few_steps():
    species = {
        "A": {"initial": "cos(pi*x)", "alpha": 0.6, "diffusivity": 0.005},
        "C": {"initial": 0, "diffusivity": 0},
    }
    results = fracrd.solve(line(species, [{"equation": "A <-> C", "forward": 1e3, "backward": 1e3}]))
    exact = inverse(lambda s: (s + 1e3) / (s * (s + 2e3) + 0.005 * np.pi**2 * (s + 1e3) ** 1.4), TIMES)
    assert results.probes["A@0"][1:] == pytest.approx(exact, abs=1e-4)
    assert results.info["steps"] < 400


@pytest.mark.parametrize("law", ["A", "mobile(A)"])
def test_a_wall_adsorbs_and_passes_on_to_a_pool(law):
    """The wall takes 2 A, or 2 g, where ĝ = s^0.4 Â. It returns R, and passes 3 R to a pool of volume 4."""
    species = {
        "A": {"initial": 1, "alpha": 0.6},
        "R": {"initial": 0, "domain": "right", "alpha": 0.8},
        "P": {"initial": 0, "volume": 4},
    }
    reactions = [
        {"equation": "A -> R", "rate": f"2*{law}"},
        {"equation": "R -> A", "forward": 1},
        {"equation": "R -> P", "forward": 3},
    ]

    def pool(s):
        uptake = 2 * (s**0.4 if law != "A" else 1)
        net = uptake * (1 - 1 / (s + 4))
        wall = 1 / s / (1 + net / (s**0.7 * np.tanh(s**0.3)))
        return 3 * uptake * wall / (s + 4) / (4 * s)

    results = fracrd.solve(line(species, reactions))
    assert results.summary["P_mean"][1:] == pytest.approx(inverse(pool, TIMES), rel=3e-4)


def test_a_list_at_equal_steps_is_the_written_out_case():
    species = {"A": {"initial": "1 + x", "alpha": 0.6}, "B": {"initial": 0}}
    steps = {"time.step": 0.05}
    listed = fracrd.solve(line(species, [{"equation": "A -> 2 B", "forward": 0.5}]), overrides=steps)
    own = steps | {"species.A.removal": 0.5, "species.B.reaction": "A"}
    written = fracrd.solve(line(species, []), overrides=own)
    assert listed.info["scheme"] == "stabilized"
    assert listed.probes["B@0"] == pytest.approx(written.probes["B@0"], abs=1e-13)


def test_a_reaction_takes_place_on_a_part_of_a_surface():
    species = {"R": {"initial": 1, "domain": "all"}, "P": {"initial": 0, "volume": 2}}
    results = fracrd.solve(line(species, [{"equation": "R -> P", "forward": 1, "domain": "left"}]))
    assert results.summary["R_max"] == pytest.approx(1)
    assert results.summary["P_mean"][1:] == pytest.approx((1 - np.exp(-TIMES)) / 2, abs=1e-4)


def test_a_loss_of_half_order_uses_a_species_up():
    species = {"A": {"initial": 0.25, "alpha": 0.7}, "B": {"initial": 0}}
    case = line(species, [{"equation": "A -> B", "rate": "sqrt(A)"}], cells=2, degree=1)
    results = fracrd.solve(case)
    assert results.probes["A@0"][1:] == pytest.approx(np.maximum(0.5 - TIMES / 2, 0) ** 2, abs=1e-4)


def test_a_fit_finds_parameters_in_equations_and_definitions():
    t = np.linspace(0.2, 2, 6)
    columns = {"time": "t", "value": "c"}
    case = {
        "parameters": {"Y": 0.5, "k": 1, "g": 1},
        "definitions": {"twice": "2*k", "gain": "2*g"},
        "species": {"A": {"initial": 1, "volume": 1}, "B": {"initial": 0, "volume": 1}},
        "reactions": [{"equation": "A -> Y B", "forward": "twice"}],
        "time": {"end": 2},
        "fit": {
            "free": {name: [0, 5] for name in "Ykg"},
            "data": [
                columns | {"table": {"t": t, "c": 0.8 * (1 - np.exp(-3 * t))}, "model": "B_mean"},
                columns | {"table": {"t": t, "c": 5 * np.exp(-3 * t)}, "model": "gain*A_mean"},
            ],
        },
    }
    found = fracrd.fit(case, quiet=True).parameters
    assert [found[name].value for name in "Ykg"] == pytest.approx([0.8, 1.5, 2.5], rel=2e-3)


@pytest.mark.parametrize(
    ("u", "reaction", "form"),
    [
        ({"reaction": "mean(u) - u^2"}, {}, "riemann-liouville"),
        ({"reaction": "1 - u"}, {"domain": "right"}, "riemann-liouville"),
        ({"reaction": 1, "alpha": 0.7}, {}, "caputo"),
    ],
)
def test_a_threshold_picture_takes_no_steady_state_from_a_part_of_the_reactions(u, reaction, form):
    species = {"u": {"initial": 0} | u, "v": {"initial": 0, "reaction": "-v"}}
    case = line(species, [{"equation": "u -> v", "forward": 5} | reaction], cells=2)
    results = fracrd.solve(case, overrides={"model.form": form, "time.tolerance": 0.1})
    assert reference_levels(results)["u"] == {"the initial mean": 0}


def test_what_moves_may_be_integrated_in_a_listed_rate_but_is_no_output():
    """A uniform A = 1 has g = t^(α−1)/Γ(α), whose integral is t^α/Γ(1 + α)."""
    species = {"A": {"initial": 1, "alpha": 0.5}, "P": {"initial": 0, "volume": 1}}
    case = line(species, [{"equation": "-> P", "rate": "integral(mobile(A), right)"}], cells=2)
    assert fracrd.solve(case).summary["P_mean"][-1] == pytest.approx(np.sqrt(8 / np.pi), rel=1e-3)
    with pytest.raises(fracrd.InputError, match=r"output.integrals.g: mobile\(\) is not saved"):
        fracrd.solve(case, overrides={"output.integrals.g": "mobile(A)"})
