"""The totals that `fracrd check` finds, and that runs keep them."""

import numpy as np
import pytest
import tomli_w
from support import cli

from fracrd.model.invariants import null_vectors
from fracrd.runs.checking import check_case

LAYERS = {"shape": "interval", "cells": 6, "layers": {"a": 0.5, "b": 1}}
CELL = {
    "mesh": {"shape": "disk", "layers": {"nucleus": 1, "cytosol": 2}, "cells": 4, "degree": 1},
    "species": {
        "L": {"volume": 50, "initial": 1},
        "R": {"domain": "all", "initial": "1 + x/2"},
        "C": {"domain": "all", "initial": 0, "alpha": 0.7},
        "A": {"domain": "cytosol", "initial": "y > 0.3", "alpha": 0.6, "diffusivity": 0.01},
        "N": {"domain": "nucleus", "initial": 0, "alpha": 0.8},
        "W": {"initial": 1, "alpha": 0.5},
    },
    "reactions": [
        {"equation": "L + R + 2 A <-> C", "forward": 2, "backward": 0.5},
        {"equation": "A <-> N", "forward": 1, "backward": 0.2, "domain": "nucleus-cytosol"},
        {"equation": "N + 0.5 W -> L", "rate": "N*W/(1 + N)"},
    ],
    "time": {"end": 0.2, "tolerance": 0.03},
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


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("reactions.1.domain=wall", "reactions.1.domain: there is no"),
        ("species.W.reaction=N", "species.W.reaction: uses N"),
        ("species.W.diffusivity=x", "species.W.diffusivity"),
        ("species.W.initial=log(x)", "species.W.initial: is not finite"),
        ("output.probes=[[5, 5]]", "output.probes"),
        ("mesh.cells=100000000", "mesh.cells"),
    ],
)
def test_check_refuses_what_a_run_would(tmp_path, setting, message):
    (tmp_path / "cell.toml").write_text(tomli_w.dumps(CELL))
    done = cli("check", "cell.toml", "--set", setting, status=2, cwd=tmp_path)
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["cell.toml"]
