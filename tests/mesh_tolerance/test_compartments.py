"""The search for a mesh and the studies, for species that live in different places."""

import numpy as np
import pytest
import tomli_w
from compartments import models
from laplace import inverse
from PIL import Image
from scipy.special import erfc
from support import cli

import fracrd

DECAY = {
    "parameters": {"k": 2},
    "species": {"a": {"initial": 1, "volume": 1}, "b": {"initial": 0, "volume": 4}},
    "reactions": [{"equation": "a -> b", "forward": "k"}],
    "time": {"end": 1},
}
# Two layers, which exchange through a membrane. Each starts with a boundary layer there.
LAYERS = {
    "mesh": {"shape": "interval", "layers": {"inner": 1, "outer": 2}},
    "parameters": {"p": 30},
    "species": {"u": {"initial": 1, "domain": "inner"}, "v": {"initial": 0, "domain": "outer"}},
    "reactions": [{"equation": "u <-> v", "forward": "p", "backward": "p", "domain": "inner-outer"}],
    "time": {"end": 1e-3},
    "output": {"times": [1e-4, 1e-3], "probes": [[0.99], [1.01]], "integrals": {"out": "v"}},
}


def passed(x, t, p=30):
    """Into the outer layer, which is half of what enters a half-space through twice that permeability."""
    depth = abs(x - 1) / (2 * np.sqrt(t))
    return (erfc(depth) - np.exp(2 * p * abs(x - 1) + 4 * p**2 * t) * erfc(depth + 2 * p * np.sqrt(t))) / 2


def test_each_side_of_a_membrane_gets_its_cells():
    results = fracrd.solve(LAYERS)
    x = np.linspace(1.002, 1.1, 50)
    for row, t in enumerate(results.times[1:], 1):
        allowed = 2e-3 * passed(1, t)
        assert results.at(x)["v"][row] == pytest.approx(passed(x, t), abs=allowed)
        assert results.at(2 - x)["u"][row] == pytest.approx(1 - passed(x, t), abs=allowed)
    given = fracrd.solve(LAYERS, overrides={"mesh.cells": 8})
    assert results.info["mesh_error"] < 1e-3 < 0.01 < given.info["mesh_error"]


def test_a_bath_gets_what_a_thin_layer_releases():
    options = {"symmetry": "spherical", "d": 1e-5}
    case = models.bath(**options) | {"mesh": {"shape": "interval", "symmetry": "spherical"}}
    results = fracrd.solve(case, overrides={"output.times": [0.1, 1]})
    right = inverse(models.bath_transform(**options), [0.1, 1])
    assert results.summary["b_mean"][1:] == pytest.approx(right, rel=1e-3)


def test_a_surface_refines_the_cells_beside_it():
    """A narrow peak spreads along a circle, while the bulk stays as it is."""
    on_rim = {"initial": "exp(-(atan2(y, x)/0.02)^2)", "domain": "all"}
    case = {
        "mesh": {"shape": "disk", "cells": 4, "tolerance": 1e-2},
        "species": {"u": {"initial": 1}, "v": on_rim},
        "time": {"end": 1e-4},
        "output": {"times": [1e-4]},
    }
    results = fracrd.solve(case)
    rim = results.compartment("v")
    angles = np.arctan2(rim.points[:, 1], rim.points[:, 0])
    assert rim.fields["v"][-1] == pytest.approx(np.exp(-(angles**2) / 8e-4) / 2**0.5, abs=5e-3)
    assert len(results.compartment("u").points) < 3000


def test_two_ranks_choose_the_same_mesh_for_a_cell(tmp_path):
    case = models.cell(cells=4, end=0.002, tolerance=1e-2)
    case["mesh"]["tolerance"] = 0.02
    case["output"] = {"times": [0.002], "pictures": False}
    (tmp_path / "cell.toml").write_text(tomli_w.dumps(case))
    cli("run", tmp_path / "cell.toml", "--out", tmp_path / "two", ranks=2)
    one = fracrd.solve(case)
    two = fracrd.load(tmp_path / "two")
    cells = [[run["cells"] for run in results.info["mesh_runs"]] for results in (one, two)]
    assert cells[0] == cells[1] != cells[0][:1] * len(cells[0])
    assert two.info["mesh_error"] == pytest.approx(one.info["mesh_error"], rel=0.05)
    assert two.summary["n_mean"] == pytest.approx(one.summary["n_mean"], rel=1e-2)


def test_a_membrane_within_one_species_is_refined_and_studied():
    u = {"initial": "inside(inner)", "interface": {"inner-outer": {"permeability": 30}}}
    case = {key: LAYERS[key] for key in ("mesh", "time")} | {"species": {"u": u}, "output": {"times": [1e-3]}}
    x = np.linspace(1.0001, 1.1, 50)
    true = abs(fracrd.solve(case).at(x)["u"][-1] - passed(x, 1e-3)).max()
    assert true < 1e-3
    estimated = fracrd.converge(case, only="space", quiet=True).errors["space"]["u"]
    assert estimated == pytest.approx(true, rel=0.2)


def test_steady_species_have_their_mesh_chosen_too():
    u = {"steady": True, "reaction": "-1e6*u", "boundary": {"left": {"value": 1}}}
    results = fracrd.solve({"mesh": {"shape": "interval"}, "species": {"u": u}})
    x = np.linspace(0, 0.01, 50)
    assert results.at(x)["u"][-1] == pytest.approx(np.exp(-1000 * x), abs=1e-3)


def test_pools_alone_have_no_search_and_no_study_in_space():
    info = fracrd.solve(DECAY).info
    assert (info["mesh_runs"], info["mesh_error"]) == ([], 0)
    errors = fracrd.converge(DECAY, quiet=True).errors
    assert list(errors) == ["time"]
    assert 0 < errors["time"]["b"] < 1e-4


def test_convergence_is_studied_where_each_species_lives():
    overrides = {"mesh.cells": 64}
    errors = fracrd.converge(LAYERS, overrides=overrides, only="space", quiet=True).errors["space"]
    outer = fracrd.solve(LAYERS, overrides=overrides).compartment("v")
    x = np.linspace(1, 1.1, 200)
    true = abs(outer.at(x)["v"][-1] - passed(x, 1e-3)).max()
    assert errors["v"] == pytest.approx(true, rel=0.5)
    assert errors["u"] == pytest.approx(errors["v"], rel=0.01)
    assert errors["out"] < 1e-4


def test_a_fit_finds_a_permeability_from_a_profile_across_both_layers():
    x = np.array([0.95, 0.98, 1.01, 1.03, 1.06])
    table = {"t": 0 * x + 1e-3, "x": x, "c": np.where(x < 1, 1 - passed(x, 1e-3), passed(x, 1e-3))}
    data = {"table": table, "time": "t", "x": "x", "value": "c", "model": "u + v"}
    case = LAYERS | {"parameters": {"p": 28}, "fit": {"free": {"p": [1, 100]}, "data": [data]}}
    assert fracrd.fit(case, quiet=True, jobs=1).parameters["p"].value == pytest.approx(30, rel=3e-3)
    data["model"] = "v"
    with pytest.raises(fracrd.InputError, match=r"v does not live at \(0.95\)"):
        fracrd.fit(case, quiet=True, jobs=1)


def test_a_kymograph_shows_each_species_where_it_lives(tmp_path):
    x = (np.arange(100) + 0.5) / 50
    times = np.linspace(0, 0.04, 5)[1:, None]
    rows = np.where(x < 1, 1 - passed(x, times, 3), passed(x, times, 3))
    Image.fromarray(np.vstack([x < 1, rows]).astype(np.float32)).save(tmp_path / "line.tif")
    data = {"file": str(tmp_path / "line.tif"), "size": 2, "interval": 0.01, "model": "u + v"}
    case = LAYERS | {"parameters": {"p": 2}, "fit": {"free": {"p": [1, 100]}, "data": [data]}}
    overrides = {"mesh.cells": 32, "time.end": 0.04}
    found = fracrd.fit(case, overrides=overrides, quiet=True, jobs=1).parameters["p"]
    assert found.value == pytest.approx(3, rel=0.01)


def test_a_fit_finds_the_volume_of_a_pool():
    times = np.linspace(0.2, 1, 5)
    data = {"table": {"t": times, "b": (1 - np.exp(-2 * times)) / 3}, "time": "t", "value": "b"}
    case = DECAY | {
        "parameters": {"k": 1, "V": 5},
        "fit": {"free": {"k": [0, 9], "V": [1, 9]}, "data": [data]},
    }
    found = fracrd.fit(case, overrides={"species.b.volume": "V"}, quiet=True, jobs=1).parameters
    assert (found["k"].value, found["V"].value) == pytest.approx((2, 3), rel=1e-3)


def test_a_sweep_has_each_variants_own_mesh_and_all_its_species(tmp_path):
    table = fracrd.sweep(
        LAYERS, {"parameters.p": [10, 30]}, tmp_path, overrides={"output.pictures": False}, jobs=1, quiet=True
    ).table
    assert table["v_max"] == pytest.approx(passed(1, 1e-3, np.array([10, 30])), rel=2e-3)


def test_stability_takes_a_list_of_reactions_as_the_equations_that_it_makes():
    species = {"u": {"initial": 2}, "v": {"initial": 1, "diffusivity": 30}}
    steps = {"-> u": 2, "u ->": 1, "u -> v": 2, "2 u + v -> 3 u": 1}
    listed = {"mesh": {"shape": "interval", "size": 100}, "species": species, "time": {"end": 1}}
    written = {"species.u.reaction": "2 - 3*u + u^2*v", "species.v.reaction": "2*u - u^2*v"}
    right = fracrd.stability(listed, overrides=written)
    found = fracrd.stability(
        listed | {"reactions": [{"equation": one, "forward": k} for one, k in steps.items()]}
    )
    assert found.unstable
    assert found.critical_diffusivity == pytest.approx(right.critical_diffusivity)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("domain", "inner"),
        ("partition", "1 + inside(inner)"),
        ("interface", {"inner-outer": {"permeability": 1}}),
        ("reaction", "1 - u*mean(u)"),
        ("reaction", "1 - mobile(u)"),
    ],
)
def test_stability_refuses_what_it_does_not_cover(key, value):
    species = {"u": {"initial": 1, "reaction": "1 - u", key: value}, "w": {"initial": 1, "reaction": "-w"}}
    with pytest.raises(fracrd.InputError, match=f"species.u.{key}: stability does not cover"):
        fracrd.stability({"mesh": LAYERS["mesh"], "species": species, "time": {"end": 1}})
