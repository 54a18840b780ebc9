"""Whole runs whose data, reactions and boundary conditions jump in space."""

from math import cosh, pi, sinh

import numpy as np
import pytest
from scipy.special import erf

import fracrd
from fracrd.errors import InputError

TIMES = {
    "stabilized": {"step": 0.02},
    "newton": {"step": 0.02, "scheme": "newton"},
    "tolerance": {"tolerance": 1e-6},
}
TWO_HALVES = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {0.4, 0, 0, 0.3}; Point(3) = {1, 0, 0, 0.3};
Point(4) = {1, 1, 0, 0.3}; Point(5) = {0.4, 1, 0, 0.3}; Point(6) = {0, 1, 0, 0.3};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(1) = {1}; Plane Surface(2) = {2};
Physical Surface("core") = {1}; Physical Surface("shell") = {2};
"""


def solve(mesh, species, time, end=1, rule="nodal", **output):
    case = {"mesh": mesh, "species": species, "time": TIMES[time] | {"end": end}, "output": output}
    return fracrd.solve(case | {"model": {"reaction_rule": rule}})


@pytest.mark.parametrize("cells", [24, 32, 48])
def test_a_bleached_spot_has_its_amount(cells):
    species = {"c": {"alpha": 0.7, "initial": "where(x^2 + y^2 < 2.25, 0, 1)"}}
    mesh = {"shape": "disk", "size": 10, "cells": cells}
    summary = solve(mesh, species, "stabilized", 0.1, integrals={"bleached": "1 - c"}).summary
    np.testing.assert_allclose(summary["bleached"], 2.25 * pi, rtol=1e-5)
    assert summary["c_min"][0] == 0 and summary["c_max"][0] == 1


def test_a_step_spreads_as_it_should_wherever_it_falls_in_a_cell():
    for edge in (0.5, 0.505, 0.512):
        species = {"u": {"initial": f"x < {edge}"}}
        results = solve({"shape": "interval", "cells": 40}, species, "tolerance", 0.005)
        x = np.linspace(0.3, 0.7, 9)
        exact = (1 - erf((x - edge) / (2 * 0.005**0.5))) / 2
        np.testing.assert_allclose(results.at(x[:, None])["u"][-1], exact, atol=2e-3)


@pytest.mark.parametrize("rule", ["nodal", "quadrature"])
@pytest.mark.parametrize("time", TIMES)
def test_sources_in_regions_deliver_their_amounts(time, rule):
    species = {
        "u": {"initial": 0, "alpha": 0.6, "reaction": "(x - 0.4)^2 + (y - 0.4)^2 < 0.01"},
        "v": {"initial": 0, "boundary": {"top": {"flux": "0.1 < x < 0.2"}}},
    }
    summary = solve({"shape": "rectangle", "cells": 3}, species, time, rule=rule).summary
    assert [summary["u_mean"][-1], summary["v_mean"][-1]] == pytest.approx([0.01 * pi, 0.1], rel=1e-4)


@pytest.mark.parametrize("time", TIMES)
def test_a_moving_source_delivers_its_amount(time):
    species = {"u": {"initial": 0, "reaction": "abs(x - 0.2 - t/2) < 0.01"}}
    assert solve({"shape": "interval", "cells": 4}, species, time).summary["u_mean"][-1] == pytest.approx(
        0.02
    )


@pytest.mark.parametrize("time", TIMES)
def test_a_sink_in_a_region_gives_the_exact_steady_state(time):
    """u = A cosh(kx) up to a, and from there a straight line to u(1) = 1."""
    k, a = 10, 0.33
    species = {"u": {"initial": 1, "reaction": f"-{k**2}*u*(x < {a})", "boundary": {"right": {"value": 1}}}}
    mean = solve({"shape": "interval", "cells": 20}, species, time, 4).summary["u_mean"][-1]
    height = 1 / (cosh(k * a) + k * sinh(k * a) * (1 - a))
    assert mean == pytest.approx(
        height * sinh(k * a) / k + (1 - a) * (1 + height * cosh(k * a)) / 2, rel=2e-4
    )


@pytest.mark.parametrize("time", TIMES)
def test_immobile_species_do_not_oscillate_beside_a_reaction_in_a_region(time):
    spot = "((x - 0.4)^2 + (y - 0.4)^2 < 0.09)"
    species = {
        "free": {"initial": 1, "reaction": f"20*(bound - free*{spot})"},
        "bound": {"initial": 0, "diffusivity": 0, "reaction": f"20*(free*{spot} - bound)"},
        "made": {"initial": 0, "diffusivity": 0, "reaction": spot},
    }
    summary = solve({"shape": "rectangle", "cells": 6}, species, time).summary
    np.testing.assert_allclose(summary["free_mean"] + summary["bound_mean"], 1, rtol=1e-9)
    assert summary["free_mean"][-1] == pytest.approx(1 / (1 + 0.09 * pi), rel=1e-4)
    assert summary["made_mean"][-1] == pytest.approx(0.09 * pi, rel=1e-5)
    for name in ("bound", "made"):
        assert summary[f"{name}_min"].min() > -1e-6 and summary[f"{name}_max"].max() < 1 + 1e-6


@pytest.mark.parametrize("time", ["stabilized", "tolerance"])
def test_inside_in_data_reactions_and_boundaries(time, tmp_path):
    import gmsh

    (tmp_path / "halves.geo").write_text(TWO_HALVES)
    gmsh.initialize(interruptible=False)
    gmsh.open(str(tmp_path / "halves.geo"))
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "halves.msh"))
    gmsh.finalize()
    species = {
        "u": {
            "initial": "inside(core)",
            "reaction": "2*inside(shell)",
            "boundary": {"top": {"flux": "inside(core)"}},
        },
        "v": {"initial": 0, "boundary": {"all": {"value": "inside(core) + 3*inside(shell)"}}},
    }
    results = solve({"file": tmp_path / "halves.msh"}, species, time, integrals={"area": "inside(shell)"})
    assert results.summary["u_mean"][[0, -1]] == pytest.approx([0.4, 0.4 + 1.2 + 0.4], rel=1e-6)
    assert results.summary["area"][-1] == pytest.approx(0.6)
    assert results.at([[0, 0], [0.4, 0], [1, 1]])["v"][-1] == pytest.approx([1, 2, 3])


def test_initial_data_from_a_function():
    mesh = {"shape": "rectangle", "cells": 2}
    results = solve(mesh, {"u": {"initial": lambda x: x[0] * x[1]}}, "stabilized", 0.02)
    assert results.at([[0.3, 0.7]])["u"][0] == pytest.approx(0.21)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ({"initial": lambda x: x}, r"species.u.initial: the function must return a real number for each"),
        ({"initial": lambda x: x[5]}, "species.u.initial: the function raised IndexError"),
        ({"initial": lambda x: np.nan}, "species.u.initial: is not finite at"),
        ({"initial": "inside(core)"}, "species.u.initial: there is no cell group 'core'"),
        ({"initial": 0, "reaction": "inside(core)"}, "species.u.reaction: there is no cell group 'core'"),
        ({"initial": 0, "boundary": {"left": {"value": 1}}}, "species.u.boundary.left: lies at x = 0"),
    ],
)
def test_bad_input_is_named(species, message):
    with pytest.raises(InputError, match=message):
        solve({"shape": "interval", "cells": 4, "symmetry": "spherical"}, {"u": species}, "stabilized")


@pytest.mark.parametrize(
    ("initial", "jumps"),
    [
        (lambda x: (x[0] < 0.3) * (1 + x[0]), True),
        (lambda x: np.exp(-100 * (x[0] - 0.5) ** 2), False),
        (lambda x: np.random.default_rng(0).random(x.shape[1]), False),
        (lambda x: 1.0, False),
    ],
)
def test_a_python_function_that_jumps_is_warned_of(initial, jumps, caplog):
    solve({"shape": "interval", "size": 1, "cells": 32}, {"u": {"initial": initial}}, "stabilized", end=0.1)
    assert ("the function jumps" in caplog.text) == jumps
