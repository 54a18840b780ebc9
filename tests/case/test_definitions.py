"""Definitions, the functions of a species, and the keys of compartments, as a case reads them."""

import numpy as np
import pytest

from fracrd import InputError
from fracrd.case.source import open_case
from fracrd.expressions.program import Program
from fracrd.expressions.tree import walk

CASE = {
    "mesh": {"shape": "interval", "cells": 4},
    "parameters": {"k": 2},
    "species": {"u": {"initial": 1, "alpha": 0.5}},
    "time": {"step": 0.1, "end": 1},
}


def read(overrides, case=CASE):
    return open_case(case, overrides).validated()


def test_definitions_expand_in_any_order_and_keep_their_brackets():
    case = read(
        {
            "definitions": {"gain": "free*2", "free": "k - u", "span": "k + 1"},
            "parameters.T": "2*span",
            "time.end": "T - span",
            "species.u.reaction": "x*gain^2",
            "output.integrals.all": "free",
        }
    )
    assert case.time.end == 3
    program = Program([case.species["u"].reaction.tree], ["u"])
    assert program(np.full((3, 1), 0.5), np.array([[5.0]]))[0, 0] == 18
    assert case.output.integrals["all"].names == {"u"}


def test_nested_definitions_do_not_multiply_the_tree():
    doubling = {f"d{k + 1}": f"d{k}*d{k}" for k in range(60)} | {"d0": "u"}
    case = read({"definitions": doubling, "species.u.reaction": "d60"})
    assert len(list(walk([case.species["u"].reaction.tree]))) == 61


def test_the_scheme_sees_through_definitions():
    assert read({"definitions.f": "u", "species.u.reaction": "f"}).scheme == "stabilized"
    assert read({"definitions.f": "t > 0.5", "species.u.reaction": "f"}).scheme == "bdf"
    assert read({"definitions.f": "0.5 + x/4", "species.u.alpha": "f"}).scheme == "bdf"


def test_integrals_keep_their_groups_and_are_not_folded():
    case = read({"species.u.reaction": "integral(k, 'a-b') + mean(k*u)"})
    nodes = [node for node in walk([case.species["u"].reaction.tree]) if node.op in ("integral", "mean")]
    assert {(node.op, node.name) for node in nodes} == {("integral", "a-b"), ("mean", "")}
    assert case.scheme == "bdf"


def test_a_name_of_the_case_wins_over_a_newer_built_in():
    table = {"points": [0, 1], "values": [0, 4]}
    case = read(
        {"functions.mean": table, "parameters": {"mobile": 3}, "species.u.reaction": "mobile*mean(0.5)"}
    )
    assert case.species["u"].reaction.constant == 6


def test_pools_need_no_mesh_and_do_not_move():
    case = read({}, {"species": {"A": {"initial": 1, "volume": 2}}, "time": {"end": 1, "step": 0.5}})
    (pool,) = case.equations().species
    assert pool.volume == 2
    assert pool.transport.immobile
    assert case.scheme == "bdf"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"definitions": {"a": "b", "b": "2*a"}}, r"definitions\.a: a → b → a is a circular"),
        ({"definitions": {"a": "b", "b": "2*q"}}, r"definitions\.b: unknown name 'q'"),
        ({"definitions.a": "k", "parameters.k": "a"}, "circular"),
        ({"definitions.k": "1"}, r"definitions\.k: the name is already taken"),
        ({"definitions.a": "t", "species.u.initial": "a"}, r"u\.initial: the definition a uses t"),
        ({"definitions.a": "noise()"}, r"definitions\.a: noise\(\) belongs"),
        ({"species.u.reaction": "mobile(k)"}, r"mobile\(k\): there is no such species"),
        ({"species.u.reaction": "grad_x(2*u)"}, "takes the name of one species"),
        ({"species.u.initial": "mean(x)"}, r"u\.initial: mean\(…\) can stand only"),
        ({"species.u.volume": 1, "species.u.diffusivity": 1}, r"u\.diffusivity: .*well-mixed pool"),
        ({"species.u.volume": 1, "species.u.boundary.left.value": 1}, r"u\.boundary: .*well-mixed pool"),
        ({"species.u.volume": 1, "species.u.initial": "x"}, r"u\.initial: a well-mixed pool has no place"),
        ({"species.u.volume": 1, "species.u.domain": "a"}, r"u\.volume: give either"),
        ({"species.u.partition": 0}, r"u\.partition: must be above 0"),
        ({"species.u.interface.a-b.permeability": -1}, r"a-b\.permeability: must not be negative"),
        ({"species.u.domain": "a", "time.scheme": "newton"}, r"time\.scheme: .*no compartments"),
    ],
)
def test_a_fault_names_its_key(overrides, message):
    with pytest.raises(InputError, match=message):
        read(overrides)
