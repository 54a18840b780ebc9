"""Neither a stiffness that has switched off nor terms that cancel may loosen the tests of a step."""

import numpy as np
import pytest
from scipy.special import erf

import fracrd

TIMES = np.arange(1, 13) / 2
# u′ = cos t under a ceiling of 1, from 0.9: it rises to the ceiling, and leaves it at π/2.
CEILING = np.sin(np.maximum(TIMES, np.pi / 2))
pytestmark = pytest.mark.filterwarnings("ignore:.*(began non-negative|step)")


def run(species, time, *, cells=4, end=6):
    mesh = {"shape": "rectangle" if np.ndim(cells) else "interval", "cells": cells, "degree": 1}
    case = {"mesh": mesh | {"size": 1}, "species": species, "time": time | {"end": end}}
    results = fracrd.solve(case | {"output": {"every": end / TIMES.size, "pictures": False}})
    return np.array([results.state(index + 1)["u"] for index in range(TIMES.size)])


def steps(species, tolerance):
    mesh = {"shape": "interval", "size": 1, "cells": 32, "degree": 2}
    time, output = {"end": 6, "tolerance": tolerance}, {"every": 1.5, "pictures": False}
    return fracrd.solve({"mesh": mesh, "species": species, "time": time, "output": output}).steps["t"].size


@pytest.mark.parametrize("stiffness", [1e8, 1e12])
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rtol": 1e-4}, 1e-3),
        ({"rtol": 1e-6}, 1e-5),
        ({"step": 0.01}, 1e-3),
        ({"step": 0.01, "breaks": [5]}, 1e-3),
    ],
)
def test_an_ode_leaves_a_penalty(stiffness, options, error):
    def fun(t, y):
        return np.cos(t) - stiffness * np.maximum(y - 1, 0)

    solution = fracrd.solve_ivp(fun, (0, 6), 0.9, order=1, t_eval=TIMES, **options)
    assert solution.y[0] == pytest.approx(CEILING, abs=error)


@pytest.mark.parametrize("cells", [4, [40, 40]])
@pytest.mark.parametrize("time", [{"tolerance": 1e-4}, {"step": 0.025, "scheme": "newton"}])
def test_a_field_leaves_a_penalty(cells, time):
    found = run({"u": {"initial": 0.9, "reaction": "cos(t) - 1e12*max(u - 1, 0)"}}, time, cells=cells)
    assert abs(found - CEILING[:, None]).max() < 2e-3


def test_a_penalty_at_some_nodes_does_not_loosen_the_tolerance():
    species = {"initial": 0.9, "diffusivity": 1e-9, "reaction": "cos(t + 3*x) - 1e8*max(u - 1, 0)"}
    times = np.linspace(0, 6, 6001)[:, None]
    free = 0.9 + np.sin(times + 3 * np.linspace(0, 1, 5)) - np.sin(3 * np.linspace(0, 1, 5))
    exact = (free - np.maximum.accumulate(np.maximum(free - 1, 0)))[500::500]
    found = run({"u": species}, {"tolerance": 1e-4})
    assert abs(np.sort(found) - np.sort(exact)).max() < 2e-3


def test_a_stiff_oscillator_at_rest_still_follows_a_later_source():
    """u is the source over 1e4, but for terms of the order 1e-4."""
    species = {"u": {"reaction": "-1e4*v"}, "v": {"reaction": "1e4*u - 10*v - (1 + erf(4*(t - 3)))"}}
    found = run({name: one | {"initial": 0} for name, one in species.items()}, {"tolerance": 1e-4})
    assert abs(1e4 * found[:, 0] - 1 - erf(4 * (TIMES - 3))).max() < 2e-3


@pytest.mark.parametrize(("frequency", "tolerance"), [(1e3, 1e-4), (1e4, 1e-4), (1e4, 1e-6)])
def test_a_stiff_oscillator_at_rest_takes_long_steps(frequency, tolerance):
    reactions = {"u": f"-{frequency}*v", "v": f"{frequency}*u - 10*v - (1 + erf(4*(t - 3)))"}
    assert steps({name: {"initial": 0, "reaction": one} for name, one in reactions.items()}, tolerance) < 500


def test_the_rounding_of_a_source_is_not_taken_for_pulses():
    source = "(t^3*(2 + cos(t*x + 1e-6)) - t^3*(2 + cos(t*x - 1e-6)))/2e-6"
    assert steps({"u": {"initial": 1, "reaction": source}}, 1e-4) < 200


@pytest.mark.parametrize(
    ("reaction", "partner", "exact"),
    [
        ("a + cos(3*t) - 1e5", {"initial": 1e5, "reaction": 0}, np.sin(3 * TIMES) / 3),
        ("100*(a - 300)", {"initial": 300.01, "reaction": "300 - a"}, 1 - np.exp(-TIMES)),
        ("10*(a - 1000)", {"initial": 1000.1, "reaction": "-u/10"}, np.sin(TIMES)),
        ("1 + a*u - 10001*u", {"initial": 1e4, "reaction": 0}, 1 - np.exp(-TIMES)),
    ],
)
def test_large_terms_that_cancel_do_not_loosen_the_tolerance(reaction, partner, exact):
    found = run({"u": {"initial": 0, "reaction": reaction}, "a": partner}, {"tolerance": 1e-4})
    assert abs(found - exact[:, None]).max() < 2e-3


def test_a_net_flux_at_equilibrium_is_not_followed_into_rounding():
    flux, common = "3e4*a - 7e4*b", {"alpha": 0.5, "diffusivity": 0.01, "initial": 0}
    species = {
        "a": common | {"initial": "1 + cos(pi*x)", "reaction": f"-({flux})"},
        "b": common | {"diffusivity": 10, "reaction": flux},
        "q": common | {"reaction": f"{flux} - 100*q"},
    }
    assert steps(species, 1e-6) < 1000


@pytest.mark.filterwarnings("ignore:.*blows up")
@pytest.mark.parametrize(("order", "steepness"), [(0.3, 20), (0.8, 40), (1, 40)])
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6])
def test_an_ignition_too_fast_for_the_time_ends_burnt_or_fails(order, steepness, rtol):
    solution = fracrd.solve_ivp(
        lambda t, y: (1 - y) * np.exp(steepness * y) / 100, (0, 50), 0, order=order, rtol=rtol
    )
    assert (
        solution.y[0, -1] == pytest.approx(1, abs=1e-3) if solution.success else "blows" in solution.message
    )
