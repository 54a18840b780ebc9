"""The totals that `fracrd check` finds, and that runs keep them."""

import numpy as np
import pytest
import tomli_w
from support import cli

import fracrd
from fracrd.model.reactions.invariants import null_vectors
from fracrd.runs.checking import check_case

LAYERS = {"shape": "interval", "cells": 6, "layers": {"a": 0.5, "b": 1}}
CELL = {
    "mesh": {"shape": "rectangle", "layers": {"nucleus": 1, "cytosol": 2}, "cells": 4, "degree": 1},
    "species": {
        "L": {"volume": 50, "initial": 1},
        "R": {"domain": "right", "initial": "1 + y/2"},
        "C": {"domain": "right", "initial": 0, "alpha": 0.7},
        "A": {"domain": "cytosol", "initial": "y > 0.3", "alpha": 0.6, "diffusivity": 0.01},
        "N": {"domain": "nucleus", "initial": 0, "alpha": 0.8},
        "W": {"initial": 1, "alpha": 0.5},
    },
    "reactions": [
        {"equation": "L + R + 2 A <-> C", "forward": 2, "backward": 0.5},
        {"equation": "A <-> N", "forward": 1, "backward": 0.2, "domain": "nucleus-cytosol"},
        {"equation": "N + 0.5 W -> L", "rate": "N*W/(1 + N)"},
    ],
    "time": {"end": 0.2, "tolerance": 0.1},
    "output": {"pictures": False, "times": [0.1], "integrals": {f"all_{name}": name for name in "RCANW"}},
}


def totals(species, reactions=(), **tables):
    case = {
        "mesh": LAYERS,
        "species": {name: {"initial": 1} | keys for name, keys in species.items()},
        "reactions": [{"equation": one, "forward": 1} for one in reactions],
        "time": {"end": 1},
    }
    return check_case(case | tables).partition("Conserved totals\n  ")[2].split("\n  ")


@pytest.mark.parametrize("seed", range(20))
def test_the_null_vectors_span_the_null_space(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 3, (rng.integers(1, 7), 8)) * (rng.random(8) < 0.9)
    matrix = matrix * (rng.random(matrix.shape) < 0.4)
    vectors = np.array(null_vectors(matrix.astype(float)))
    assert len(vectors) == np.linalg.matrix_rank(vectors) == 8 - np.linalg.matrix_rank(matrix)
    assert (vectors == vectors.round()).all()
    assert not (matrix @ vectors.T).any()


def test_weights_may_differ_by_many_decades():
    (vector,) = null_vectors(np.array([[-1e-15, 1.0]]))
    assert vector == pytest.approx([1, 1e-15], rel=1e-9, abs=0)


def test_totals_are_small_whole_numbers_and_negative_only_if_they_must_be():
    enzyme = totals({name: {} for name in "SECP"}, ["S + E -> C", "C -> E + 0.5 P"])
    assert enzyme == ["integral(S) + integral(C) + 2*integral(P)", "integral(E) + integral(C)"]
    assert totals({"A": {}, "B": {}}, ["A + 2 B ->"]) == ["2*integral(A) - integral(B)"]


@pytest.mark.parametrize(
    ("keys", "tables"),
    [
        ({"removal": 1}, {}),
        ({"reaction": "(5 < t < 5.001)*A"}, {}),
        ({"boundary": {"left": {"value": 1}}}, {}),
        ({"boundary": {"left": {"flux": "B"}}}, {}),
        ({"velocity": 1, "boundary": {"right": {"outflow": True}}}, {}),
        ({}, {"events": [{"time": 0.5, "add": {"A": 1}}]}),
        ({}, {"events": [{"time": 0.5, "scale": {"A": 0.5}}]}),
    ],
)
def test_a_total_that_something_else_changes_is_left_out(keys, tables):
    assert totals({"A": keys, "B": {}, "C": {}}, ["A -> B"], **tables) == ["integral(C)"]


def test_terms_of_the_species_own_count_where_they_cancel():
    swap = {"u": {"reaction": "-u*(v - 1)/(1 + u)"}, "v": {"reaction": "3*(u*v/(u + 1) - u/(1 + u))"}}
    assert totals(swap) == ["3*integral(u) + integral(v)"]
    bath = {"volume": 4, "reaction": "integral(u - b, right)/2"}
    assert totals({"u": {"boundary": {"right": {"flux": "2*(b - u)"}}}, "b": bath}) == ["integral(u) + 4*b"]
    assert totals({"u": {"boundary": {"left": {"flux": "2*(b - u)"}}}, "b": bath}) == ["none"]
    part = {"domain": "a", "reaction": "u"}
    assert totals({"u": {"reaction": "-u*inside(a)"}, "w": part}) == ["integral(u) + integral(w, a)"]
    assert totals({"u": {"reaction": "-u"}, "w": part}) == ["none"]


def test_a_steady_species_holds_nothing_and_the_caputo_form_conserves_what_is_stored():
    assert totals({"A": {}, "S": {"steady": True}, "B": {}}, ["A -> S", "S -> B"]) == [
        "integral(A) + integral(B)"
    ]
    caputo = {"model": {"form": "caputo"}}
    slow = {"alpha": 0.5}
    assert totals({"A": {}, "B": slow}, ["A -> B"], **caputo) == ["integral(A) + integral(stored(B))"]
    alike = {"A": slow | {"reaction": "-A"}, "B": slow | {"reaction": "A"}}
    assert totals(alike, **caputo) == ["integral(A) + integral(B)"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_run_keeps_every_total(tmp_path, ranks):
    (tmp_path / "cell.toml").write_text(tomli_w.dumps(CELL))
    cli("run", "cell.toml", "--out", "run", ranks=ranks, cwd=tmp_path)
    summary = fracrd.load(tmp_path / "run").summary
    amounts = {name: summary[f"all_{name}"] for name in "RCANW"} | {"L": 50 * summary["L_mean"]}
    assert all(np.ptp(amount) > 1e-4 for amount in amounts.values())
    for weights in ({"R": 1, "C": 1}, {"L": 1, "C": 1, "W": 2}, {"L": 1, "C": 3, "A": 1, "N": 1}):
        total = sum(weight * amounts[name] for name, weight in weights.items())
        assert np.ptp(total) < 1e-9 * total[0]


@pytest.mark.parametrize(
    ("forward", "tables"),
    [
        ("sqrt(x - 0.5)", {}),
        ("peak(x)", {"functions": {"peak": {"points": [0.6, 0.63, 0.66], "values": [1, 5, 1]}}}),
        ("1", {"species.A.reaction": "(x < 0.2 + t)*A", "species.Q.reaction": "-(x < 0.2 + t)*A"}),
        ("exp(3*x)", {"model.reaction_rule": "quadrature"}),
    ],
)
def test_compartments_that_integrate_by_different_rules_keep_the_totals(forward, tables):
    species = {"A": {"alpha": 0.7}, "Q": {}, "B": {"domain": "b"}, "P": {"volume": 2}}
    case = {
        "mesh": LAYERS,
        "species": {name: {"initial": 1} | keys for name, keys in species.items()},
        "reactions": [{"equation": "2 A + P -> B", "forward": forward}],
        "time": {"end": 0.2, "tolerance": 0.01},
    }
    summary = fracrd.solve(case, overrides=tables).summary
    assert np.ptp(summary["B_mean"]) > 0.01
    assert np.ptp(summary["A_mean"] + summary["Q_mean"] + summary["B_mean"]) < 1e-12
    assert np.ptp(2 * summary["P_mean"] + summary["B_mean"] / 2) < 1e-12


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("reactions.1.domain=wall", "reactions.1.domain: there is no"),
        ("reactions.2.rate=N*W*log(x - 0.5)", "reactions.2: is not finite"),
        ("reactions.2.rate=N*W*inside(wall)", "reactions.2: there is no cell group"),
        ("reactions.2.rate=N*W*integral(A, nucleus)", "reactions.2: uses A"),
        ("species.W.reaction=N", "species.W.reaction: uses N"),
        ("species.W.diffusivity=x-1", "species.W.diffusivity"),
        ("species.W.initial=log(x-1)", "species.W.initial: is not finite"),
        ("output.probes=[[5, 5]]", "output.probes"),
        ("mesh.cells=100000000", "mesh.cells"),
    ],
)
def test_check_refuses_what_a_run_would(tmp_path, setting, message):
    (tmp_path / "cell.toml").write_text(tomli_w.dumps(CELL))
    done = cli("check", "cell.toml", "--set", setting, status=2, cwd=tmp_path)
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["cell.toml"]
