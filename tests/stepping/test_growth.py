"""Growth from a tiny departure, the tails of fronts, amounts in separate pieces, and ignitions."""

import json
import sys

import numpy as np
import pytest
from families.growth import write_pieces
from scipy.linalg import expm
from support import script

import fracrd
from fracrd.stepping.bdf.spectra import Spectra

RELAPSE = {"initial": 1, "reaction": "u*(1 - u) - 2*u*(t < 35)"}
RUNAWAY = {"initial": 300.001, "reaction": "0.1*(u - 300)*(1 - (u - 300)/100)"}
FISHER = {"initial": "exp(-x^2)", "reaction": "u*(1 - u)"}


def case(species, end, **mesh):
    return {
        "mesh": {"shape": "interval", "size": 1, "cells": 4} | mesh,
        "species": species,
        "time": {"end": end},
    }


def last_mean(problem):
    return fracrd.solve(problem).summary["u_mean"][-1]


@pytest.mark.parametrize(
    ("u", "end", "exact"),
    [
        (RUNAWAY, 200, 300 + 100 / (1 + 99_999 * np.exp(-20))),
        ({"initial": 0.500001, "reaction": "u*(1 - u)*(u - 0.5)"}, 100, 1),
        (RELAPSE, 100, 1),
        (RELAPSE | {"alpha": 0.5}, 100, 1),
    ],
)
def test_a_tiny_departure_grows(u, end, exact):
    assert last_mean(case({"u": u}, end)) == pytest.approx(exact, rel=1e-4)


def test_an_oscillation_leaves_its_steady_state():
    """LSODA at a tolerance of 1e-12 gives the limit cycle a span of 1.125."""
    species = {
        "u": {"initial": "1 + 1e-3*noise()", "reaction": "1 - 3.2*u + u^2*v"},
        "v": {"initial": 2.2, "reaction": "2.2*u - u^2*v"},
    }
    means = fracrd.solve(case(species, 150) | {"output": {"every": 0.25}}).summary["u_mean"]
    assert np.ptp(means[-200:]) == pytest.approx(1.125, rel=0.02)


@pytest.mark.parametrize(
    ("u", "first", "end", "exact"), [(RUNAWAY, 10, 115, 349.678), (RELAPSE, 33, 70, 1 / 3)]
)
def test_an_extended_run_follows_the_growth(tmp_path, u, first, end, exact):
    fracrd.run(case({"u": u}, first) | {"output": {"pictures": False}}, tmp_path, quiet=True)
    fracrd.resume(tmp_path, overrides={"time.end": end}, quiet=True)
    rise = exact - 300 * (exact > 300)
    assert fracrd.load(tmp_path).summary["u_mean"][-1] == pytest.approx(exact, abs=0.05 * rise)


def test_growth_out_of_the_rounding_of_a_memory_is_refused():
    u = {"initial": 1, "reaction": "u*(1 - u) - 2*u*(t < 60)", "alpha": 0.5}
    with pytest.raises(fracrd.RunError, match="u has fallen to the rounding of its memory"):
        fracrd.solve(case({"u": u}, 150))


def test_an_exact_equilibrium_stays_and_takes_long_steps():
    results = fracrd.solve(case({"u": RUNAWAY | {"initial": 300}}, 1e6, cells=50))
    assert (results.fields["u"] == 300).all()
    assert results.info["steps"] < 40


def test_an_error_that_is_handed_down_is_not_followed():
    species = {"a": {"initial": 1, "reaction": "-a"}, "u": {"initial": 0, "reaction": "a - exp(-t)"}}
    results = fracrd.solve(case(species, 10), overrides={"time.tolerance": 1e-6})
    assert abs(results.summary["u_mean"]).max() < 1e-5
    assert results.info["steps"] < 500


def test_a_longer_chain_takes_no_more_steps():
    steps = []
    for count in (30, 60):
        species = {"s0": {"initial": 1, "reaction": "-s0"}}
        species |= {f"s{k}": {"initial": 0, "reaction": f"s{k - 1} - s{k}"} for k in range(1, count)}
        results = fracrd.solve(case(species, 5, cells=1) | {"output": {"every": 1}})
        exact = expm(5 * (np.eye(count, k=-1) - np.eye(count)))[:20, 0]
        assert [results.summary[f"s{k}_mean"][-1] for k in range(20)] == pytest.approx(exact, rel=1e-3)
        steps.append(results.info["steps"])
    assert steps[1] < 1.1 * steps[0]


@pytest.mark.parametrize("size", [2, 3, 7])
def test_the_rate_is_that_of_the_fastest_growing_eigenvalue(size):
    matrices = np.random.default_rng(size).normal(size=(12, size, size)) - np.eye(size)
    pairs = [(i, j) for i in range(size) for j in range(size)]
    rates = Spectra(pairs, size).rates(matrices.reshape(12, -1).T.copy(), 1.0, np.ones(size))
    z = np.linalg.eigvals(matrices)
    np.testing.assert_allclose(rates[0], (abs(z) * (z.real > 0)).max(axis=1), rtol=1e-9)


def test_no_rounding_ignites_the_tail_of_a_front():
    """Finite differences give 0.46357."""
    assert last_mean(case({"u": FISHER}, 50, size=200, cells=10_000)) == pytest.approx(0.46357, abs=1e-3)


@pytest.mark.parametrize("time", [{}, {"step": 0.01}, {"step": 0.01, "scheme": "newton"}])
def test_each_piece_keeps_its_own_amount(tmp_path, time):
    write_pieces(tmp_path / "two.msh", 2)
    u = {"initial": "1 + (x > 1.5)", "diffusivity": 1e15, "reaction": "sin(t)*(x < 1.5)"}
    results = fracrd.solve(
        {"mesh": {"file": tmp_path / "two.msh"}, "species": {"u": u}, "time": {"end": 3} | time}
    )
    assert results.summary["u_min"][-1] == pytest.approx(2, rel=1e-12)
    assert results.summary["u_max"][-1] == pytest.approx(2 - np.cos(3), rel=1e-3)
    assert results.info["steps"] <= 300


def test_an_ignition_faster_than_the_time_can_tell_burns_out():
    species = {"u": {"initial": 0, "reaction": "40*c*exp(u)"}, "c": {"initial": 1, "reaction": "-c*exp(u)"}}
    assert last_mean(case(species, 1)) == pytest.approx(40, rel=1e-6)


def test_nearly_steady_species_that_drift_do_not_crawl():
    """Their penalty widens the Jacobian, to which the reactions must still be added in the right places."""
    outflow = {"right": {"outflow": True}}
    quick = {"memory": [{"alpha": 1, "weight": 1e-7}], "diffusivity": 0, "initial": 0, "boundary": outflow}
    u = {"initial": "exp(-(x - 20)^2/8)", "velocity": 1, "diffusivity": 0.1, "boundary": outflow}
    species = {
        "u": u | {"cross_diffusion": {"far": 0.4, "near": 0.1}},
        "far": quick | {"velocity": 6, "reaction": "u - far"},
        "near": quick | {"velocity": 0.1, "reaction": "u - near"},
    }
    problem = case(species, 10, size=75, cells=50) | {"model": {"form": "caputo"}}
    results = fracrd.solve(problem, overrides={"time.tolerance": 1e-3})
    assert results.summary["near_mean"][-1] == pytest.approx(np.sqrt(8 * np.pi) / 75, rel=1e-3)
    assert results.info["rejected_steps"] < 20


def test_two_ranks_agree(tmp_path):
    write_pieces(tmp_path / "three.msh", 3)
    found = json.loads(script(__file__, tmp_path, ranks=2).stdout)
    assert found == pytest.approx([49.678, 0.46357, 1, 3], rel=0.01)


if __name__ == "__main__":
    from mpi4py import MPI

    partly = RUNAWAY | {"diffusivity": 1e-9}
    u = {"initial": "1 + floor(x/2 + 0.25)", "diffusivity": 1e18, "reaction": "1e-9*sin(t)"}
    mixed = fracrd.solve(
        {"mesh": {"file": f"{sys.argv[1]}/three.msh"}, "species": {"u": u}, "time": {"end": 3}}
    )
    found = [
        last_mean(case({"u": partly}, 115)) - 300,
        last_mean(case({"u": FISHER}, 50, size=200, cells=5000, degree=1)),
        mixed.summary["u_min"][-1],
        mixed.summary["u_max"][-1],
    ]
    if MPI.COMM_WORLD.rank == 0:
        json.dump(found, sys.stdout)
