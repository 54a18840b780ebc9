"""What a run with several compartments saves, and how it goes on from that."""

import copy

import numpy as np
import pytest
import pyvista
import tomli_w
from matplotlib import colormaps
from support import cli

import fracrd

# Each initial field is a polynomial that the elements hold, so the first state is known exactly.
CELL = {
    "mesh": {"shape": "rectangle", "size": [3, 1], "layers": {"a": 1, "b": 3}, "cells": [6, 2]},
    "species": {
        "c": {"domain": "a", "alpha": 0.7, "initial": "1 + x*y"},
        "P": {"volume": 2, "initial": 5},
        "m": {"domain": "top", "alpha": 0.8, "initial": "x^2"},
        "w": {"initial": "x + y"},
        "e": {"domain": "a-b", "initial": "2 + y"},
    },
    "reactions": [
        {"equation": "c <-> e", "forward": 1, "backward": 0.5},
        {"equation": "P <-> m", "forward": 0.1, "backward": 1},
        {"equation": "m -> w", "forward": 1},
    ],
    "time": {"end": 0.2, "step": 0.05},
    "output": {
        "probes": [[0.5, 0.5], [2, 1], [1, 0.25]],
        "integrals": {
            "of_c": "c",
            "of_P": "P",
            "shared": "c*w",
            "mixed": "m*w*P",
            "spread": "(e - mean(e))^2",
            "in_b": "integral(w, b)",
            "total": "integral(c) + integral(P) + integral(m) + integral(w) + integral(e)",
        },
        "means": {"far": {"of": "m", "over": "x > 1"}, "at_e": {"of": "c", "over": "e > 0"}},
        "pictures": False,
    },
}
NAN = np.nan


def changed(**tables):
    case = copy.deepcopy(CELL)
    for name, keys in tables.items():
        case[name] |= keys
    return case


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return fracrd.run(CELL, tmp_path_factory.mktemp("cell"), quiet=True)


def assert_alike(results, other, atol):
    assert results.times == pytest.approx(other.times)
    for name, column in (other.summary | other.probes).items():
        np.testing.assert_allclose((results.summary | results.probes)[name], column, atol=atol, err_msg=name)
    for name, field in other.fields.items():
        np.testing.assert_allclose(results.fields[name], field, atol=atol, err_msg=name)


def test_the_tables_take_each_species_where_it_lives(stored):
    ranges = {"c": (1, 1.25, 2), "P": (5, 5, 5), "m": (0, 3, 9), "w": (0, 2, 4), "e": (2, 2.5, 3)}
    for name, expected in ranges.items():
        assert [stored.summary[f"{name}_{of}"][0] for of in ("min", "mean", "max")] == pytest.approx(expected)
    exact = {
        "of_c": 1.25,
        "of_P": 10,
        "shared": 4 / 3,
        "mixed": 5 * (81 / 4 + 9),
        "spread": 1 / 12,
        "in_b": 5,
    }
    exact |= {"far": 13 / 3, "at_e": 1.5}
    assert {name: stored.summary[name][0] for name in exact} == pytest.approx(exact)
    assert stored.summary["total"] == pytest.approx(1.25 + 10 + 9 + 6 + 2.5, rel=1e-11)

    at_probes = {
        "c": (1.25, NAN, 1.25),
        "P": [NAN] * 3,
        "m": (NAN, 4, NAN),
        "w": (1, 3, 1.25),
        "e": (NAN, NAN, 2.25),
    }
    sampled = stored.at(CELL["output"]["probes"])
    for name, expected in at_probes.items():
        columns = np.transpose([stored.probes[f"{name}@{k}"] for k in range(3)])
        np.testing.assert_allclose(columns[0], expected, atol=1e-9)
        np.testing.assert_allclose(sampled[name], columns, atol=1e-9)


def test_each_species_has_its_own_points_in_memory_and_in_vtk(stored):
    assert_alike(fracrd.solve(CELL), stored, 1e-14)
    reader = pyvista.PVDReader(stored.folder / "fields.pvd")
    assert reader.time_values == pytest.approx(stored.times)
    blocks = reader.read()
    for block, name, measure in zip(blocks, "cmwe", (1, 3, 3, 1), strict=True):
        own = stored.compartment(name)
        formula = CELL["species"][name]["initial"].replace("^", "**")
        for points, values in ((own.points, own.fields[name][0]), (block.points, block[name])):
            assert values == pytest.approx(eval(formula, dict(zip("xyz", points.T, strict=True))))
        sizes = stored.grid()[name].compute_cell_sizes()
        assert (sizes["Length"] + sizes["Area"]).sum() == pytest.approx(measure)
    assert stored.fields["P"][:, 0] == pytest.approx(stored.summary["P_mean"])
    with pytest.raises(fracrd.InputError, match=r'4 meshes; choose one, as in results.compartment\("c"\)'):
        _ = stored.points
    with pytest.raises(fracrd.InputError, match="P: is a pool"):
        stored.compartment("P")


def test_a_simulation_has_a_function_on_each_mesh(stored):
    simulation = fracrd.Simulation(CELL)
    simulation.advance(4)
    for name, function in simulation.functions.items():
        assert np.sort(function.x.array) == pytest.approx(np.sort(stored.state()[name]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [("m*e", "m and e share no place"), ("integral(c, b)", "uses c on 'b', but c lives on 'a'")],
)
def test_an_integral_where_its_species_do_not_live_is_refused(formula, message):
    with pytest.raises(fracrd.InputError, match=f"output.integrals.bad: {message}"):
        fracrd.solve(changed(output={"integrals": {"bad": formula}}))


def test_a_run_goes_on_on_other_ranks_and_mends_its_files(stored, tmp_path):
    (tmp_path / "cell.toml").write_text(tomli_w.dumps(CELL))
    folder = tmp_path / "out"
    cli("run", tmp_path / "cell.toml", "--out", folder, "--set", "time.end=0.1", ranks=2)
    min(folder.glob("fields/step-000000001-mesh1-*.vtu")).write_text("")
    fracrd.resume(folder, overrides={"time.end": 0.15}, quiet=True)
    cli("resume", folder, "--set", "time.end=0.2", ranks=2)
    assert_alike(fracrd.load(folder), stored, 1e-6)


def test_an_earlier_run_and_python_functions_give_initial_data(stored, tmp_path):
    starts = {f"species.{name}.initial": {"run": stored.folder} for name in "cPme"}
    starts |= {"species.w.initial": lambda x: x[0] * x[1], "time.end": 0.05}
    first = fracrd.run(CELL, tmp_path, overrides=starts, quiet=True)
    again = fracrd.solve(tmp_path / "case.toml")
    x, y, _ = first.compartment("w").points.T
    for results in (first, again):
        for name, values in (stored.state() | {"w": x * y}).items():
            assert results.state(0)[name] == pytest.approx(values)
    pool = {"c": {"volume": 1, "initial": {"run": stored.folder}}}
    with pytest.raises(fracrd.InputError, match="has c in cells, but here it lives in a pool"):
        fracrd.solve({"species": pool, "time": {"end": 1}})


def test_pools_alone_need_no_mesh(tmp_path):
    case = {
        "species": {"A": {"volume": 1, "initial": 1}, "B": {"volume": 4, "initial": 0}},
        "reactions": [{"equation": "A -> B", "forward": 2}],
        "time": {"end": 1, "tolerance": 1e-7},
        "output": {"every": 0.25, "integrals": {"amount": "B"}},
    }
    fracrd.run(case, tmp_path, quiet=True)
    results = fracrd.resume(tmp_path, overrides={"time.end": 2}, quiet=True)
    assert results.fields["A"][:, 0] == pytest.approx(np.exp(-2 * results.times), abs=1e-6)
    assert results.summary["amount"] == pytest.approx(1 - np.exp(-2 * results.times), abs=1e-6)
    assert not results.info["warnings"] and (tmp_path / "pattern.png").exists()
    assert list(results.plot()) == ["summary", "steps"]


def test_bulk_and_surfaces_share_a_panel(stored):
    figure = stored.plot(kinds="field", times=0)["field"]
    assert [axes.get_title() for axes in figure.axes] == ["c, m, e at $t$ = 0", "w at $t$ = 0"]
    image = figure.axes[0].images[0]
    left, right, bottom, top = image.get_extent()
    pixels = np.asarray(image.get_array()) / 255

    def colour(x, y):
        return pixels[
            int((top - y) / (top - bottom) * len(pixels)), int((x - left) / (right - left) * pixels.shape[1])
        ]

    assert colour(0.5, 0.5) == pytest.approx(colormaps["viridis"](0.25)[:3], abs=0.03)
    assert colour(2, 1) == pytest.approx(colormaps["plasma"](4 / 9)[:3], abs=0.03)
    assert colour(1, 0.4) == pytest.approx(colormaps["cividis"](0.4)[:3], abs=0.03)
    assert colour(2, 0.4) == pytest.approx([0.91] * 3, abs=0.01)  # where none of them lives
