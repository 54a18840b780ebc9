"""Projections keep the amount that the equation conserves, and a mean needs a weight that does not cancel."""

import numpy as np
import pytest
from scipy.integrate import quad

import fracrd
from fracrd.errors import InputError

LINE = {"shape": "interval", "size": 1.1, "cells": 22}


def solve(species, mesh=LINE, end=10, events=(), **output):
    case = {"mesh": mesh, "model": {"form": "caputo"}, "species": {"c": species}, "events": list(events)}
    return fracrd.solve(case | {"time": {"end": end}, "output": {"times": [end]} | output}).summary


@pytest.mark.parametrize(("edge", "alpha"), [(1, 1), (0.98, 1), (0.98, 0.6)])
def test_initial_data_beside_a_heavy_region(edge, alpha):
    weight = f"where(x < {edge}, 1, 1000)"
    species = {
        "memory": [{"alpha": alpha, "weight": weight}],
        "diffusivity": "where(x < 1, 1, 1e5)",
        "initial": f"x < {edge}",
    }
    summary = solve(species, integrals={"amount": f"c*{weight}"})
    np.testing.assert_allclose(summary["amount"], edge, rtol=1e-6)


def test_a_dose_and_a_bleach_in_a_plane():
    spot = "((x - 0.4)^2 + (y - 0.45)^2 < 0.09)"
    weight = f"(1 + 99*{spot})"
    events = [{"time": 1, "scale": {"c": f"1 - {spot}"}}, {"time": 2, "add": {"c": f"1 - {spot}"}}]
    species = {"memory": [{"alpha": 1, "weight": weight}], "initial": 1}
    mesh = {"shape": "rectangle", "cells": 4}
    summary = solve(species, mesh, 3, events, times=[1.5, 3], integrals={"amount": f"c*{weight}"})
    outside = 1 - 0.09 * np.pi
    np.testing.assert_allclose(summary["amount"][-2:], [outside, 2 * outside], rtol=1e-4)


def test_a_smooth_weight_and_traps_end_at_the_exact_level():
    weight = "exp(20*x)"
    species = {"memory": [{"alpha": 1, "weight": weight}], "diffusivity": 1e9, "initial": "x < 0.93"}
    exact = quad(lambda x: np.exp(20 * x), 0, 0.93)[0] / quad(lambda x: np.exp(20 * x), 0, 1.1)[0]
    for degree, tolerance in ((1, 1e-2), (2, 1e-4)):  # the weight grows e-fold in each cell
        level = solve(species, LINE | {"degree": degree})["c_mean"][-1]
        assert level == pytest.approx(exact, rel=tolerance)
    traps = [{"alpha": 1}, {"rate": 1, "weight": "1000*(x > 1)"}]
    level = solve({"memory": traps, "initial": "x < 1"}, end=1e3, times=[1, 1e3])["c_mean"][-1]
    assert level == pytest.approx(1 / 101.1, rel=1e-3)


@pytest.mark.parametrize("weight", ["x < 0.52", "x - 0.5", "sqrt(x - 0.5)", "1 + inside(rim)"])
def test_a_bad_weight_is_not_blamed_on_the_initial_data(weight):
    with pytest.raises(InputError, match=r"^species\.c\.memory"):
        solve({"memory": [{"alpha": 1, "weight": weight}], "initial": "x < 0.53"})


def test_a_weight_that_cancels_gives_no_mean():
    mesh = {"shape": "interval", "cells": 8}
    with pytest.raises(InputError, match=r"output.means.m.over: 'cos\(pi\*x\)' integrates to 0"):
        solve({"initial": "x"}, mesh, means={"m": {"of": "c", "over": "cos(pi*x)"}})
    means = {"m": {"of": "x", "over": "cos(pi*x) + t"}}
    summary = solve({"initial": "x"}, mesh, end=1, means=means)
    assert np.isnan(summary["m"][0])
    assert summary["m"][1] == pytest.approx(0.5 - 2 / np.pi**2)


def test_a_species_as_a_weight_is_not_followed_as_a_jump(monkeypatch):
    monkeypatch.setattr("fracrd.fem.cut_cells.rules.subdivide", lambda *_: pytest.fail("a cell was cut"))
    case = {
        "mesh": {"shape": "interval", "size": 40, "cells": 40},
        "species": {"c": {"initial": "exp(-(x - 18)^2/4)", "velocity": 2}},
        "time": {"end": 1, "tolerance": 1e-3},
        "output": {"means": {"centre": {"of": "x", "over": "c"}}},
    }
    results = fracrd.solve(case)
    np.testing.assert_allclose(results.summary["centre"], 18 + 2 * results.times, atol=1e-2)


def test_a_mean_on_a_curved_surface_keeps_the_amount():
    case = {
        "mesh": {"shape": "disk", "cells": 2},
        "species": {"m": {"domain": "all", "initial": "exp(2*x)"}},
        "time": {"end": 1, "tolerance": 1e-2},
        "output": {"means": {"level": {"of": "m"}}, "integrals": {"amount": "m"}},
    }
    summary = fracrd.solve(case).summary
    assert max(np.ptp(summary["level"]), np.ptp(summary["amount"])) < 1e-12
