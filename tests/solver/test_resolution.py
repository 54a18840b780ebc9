"""What the mesh cannot hold is named, and a root of a species survives the error at a front."""

import re
from math import pi, sqrt

import pytest

import fracrd

LINE = {"shape": "interval", "size": 10, "cells": 20}
PLANE = {"shape": "rectangle", "size": 10, "cells": 8}
BUMP = "exp(-((x - 5.1)/w)^2)"
INLET = {"left": {"value": 1}}


def solve(u, mesh=LINE, end=1, w=0.07, **more):
    species = {"u": {"initial": 0} | u}
    return fracrd.solve(
        {"mesh": mesh, "parameters": {"w": w}, "species": species, "time": {"end": end}} | more
    )


@pytest.mark.parametrize(
    ("key", "u", "more"),
    [
        ("species.u.initial", {"initial": BUMP}, {}),
        ("species.u.reaction", {"reaction": f"2*t*{BUMP}"}, {}),
        ("events.0.add.u", {}, {"events": [{"time": [0.5], "add": {"u": BUMP}}]}),
    ],
)
def test_a_narrow_bump_is_named_with_the_amount_that_it_loses(key, u, more):
    results = solve(u, **more)
    warning = results.info["warnings"][0]
    lost = 1 - 10 * results.summary["u_mean"][-1] / (0.07 * sqrt(pi))
    assert re.match(rf"{key}: changes too sharply .* near \(5\.[01].* about {lost:.0%}", warning)
    assert not solve(u, w=0.5, **more).info["warnings"]


@pytest.mark.parametrize(
    ("key", "u", "mesh", "narrow", "wide"),
    [
        ("initial", {"initial": f"1 - {BUMP}*exp(-((y - 5)/w)^2)"}, PLANE, 0.1, 1),
        ("removal", {"initial": 1, "removal": BUMP}, LINE, 0.05, 1),
        ("boundary.bottom", {"boundary": {"bottom": {"flux": BUMP}}}, PLANE, 0.05, 1),
        ("boundary.left", {"boundary": {"left": {"value": "abs(y - 5.3) < w"}}}, PLANE, 0.1, 3),
        ("diffusivity", {"diffusivity": "where(abs(x - 5.1) < w, 1e-3, 1)"}, LINE, 0.01, 3),
        ("diffusivity", {"diffusivity": "where(abs(y - 5.02) < w, 1e3, 1)"}, PLANE, 0.01, 3.5),
        ("boundary.left", {"diffusivity": "w", "boundary": INLET}, LINE, 1e-4, 0.1),
        ("boundary.all", {"diffusivity": "w", "boundary": {"all": {"flux": 1}}}, PLANE, 1e-4, 1),
    ],
)
def test_detail_within_a_cell_is_named(key, u, mesh, narrow, wide):
    (warning,) = solve(u, mesh, w=narrow).info["warnings"]
    assert warning.startswith(f"species.u.{key}: ")
    assert "smaller cells" in warning
    assert not solve(u, mesh, w=wide).info["warnings"]


@pytest.mark.parametrize(
    "u",
    [
        {"initial": f"{BUMP} > 0.5"},
        {"initial": "tanh((x - 5.1)/w)"},
        {"initial": "x^2 + y^2 + z^2", "diffusivity": "where(x < 5.2, 1, 0.01)"},
        {"boundary": {"left": {"value": 1}, "bottom": {"value": 0}}},
    ],
)
def test_fronts_and_corners_stay_quiet(u):
    assert not solve(u, PLANE).info["warnings"]


def test_an_axis_that_the_mesh_lacks_is_named():
    assert "y is 0 everywhere" in solve({"initial": "y < 1"}).info["warnings"][0]
    cylinder = PLANE | {"symmetry": "cylindrical"}
    assert "y the axis" in solve({"initial": "x^2 + z^2"}, cylinder).info["warnings"][0]


def test_a_half_order_reaction_leaves_a_dead_zone():
    """u″ = 3√u with u(0) = 1 has u = (1 − x/2)⁴ up to x = 2, and 0 beyond."""
    results = solve({"reaction": "-3*sqrt(u)", "boundary": INLET}, LINE | {"cells": 40}, end=5)
    assert results.at([1, 5])["u"][-1] == pytest.approx([1 / 16, 0], abs=1e-4)
    assert not results.info["warnings"]


@pytest.mark.parametrize("time", [{"end": 1}, {"end": 1, "step": 0.02}])
def test_a_hill_function_survives_the_dip_ahead_of_a_front(time):
    def mean(u):
        sides = INLET | {"right": {"flux": f"-{u}^1.5"}}
        hill = {"alpha": 0.7, "reaction": f"{u}^2.5/(0.1 + {u}^2.5)", "boundary": sides}
        return solve(hill, time=time).summary["u_mean"][-1]

    assert mean("u") == pytest.approx(mean("abs(u)"), rel=1e-4)


@pytest.mark.parametrize("time", [{"end": 1}, {"end": 1, "step": 0.01}])
def test_a_root_of_a_truly_negative_number_ends_the_run(time):
    """u′ = −1 − √u reaches 0 at t = 2 − 2 ln 2 = 0.614."""
    with pytest.raises(fracrd.RunError, match=r"species.u.reaction: is not finite at t = 0\.6.* root"):
        solve({"initial": 1, "reaction": "-1 - sqrt(u)"}, time=time)
    with pytest.raises(fracrd.InputError, match="reaction: is not finite for the initial data"):
        solve({"initial": "x - 5", "reaction": "sqrt(u)"}, time=time)
    elsewhere = {"initial": "x - 5", "boundary": {"right": {"flux": "-sqrt(u)"}}}
    assert solve(elsewhere, time=time).info["status"] == "finished"


def test_a_whole_power_of_a_negative_value_is_no_root():
    """u′ = −u³ from −1 has u = −1/√(1 + 2t)."""
    results = solve({"initial": -1, "reaction": "-u^where(t < 5, 3, 2)"})
    assert results.summary["u_mean"][-1] == pytest.approx(-1 / sqrt(3), rel=1e-3)


def test_a_simulation_that_goes_beyond_the_end_warns_of_a_layer_once(caplog):
    case = {
        "mesh": {"shape": "interval", "cells": 16},
        "species": {"u": {"diffusivity": 1e-6, "initial": 0, "boundary": {"left": {"value": 1}}}},
        "time": {"end": 1, "step": 0.1},
        "memory": {"horizon": 2},
    }
    simulation = fracrd.Simulation(case)
    for _ in range(15):
        simulation.advance()
    assert caplog.text.count("changes within a layer") == 1
