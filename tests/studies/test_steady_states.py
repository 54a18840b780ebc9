import numpy as np
import pytest
from support import python

from fracrd.case.source import open_case
from fracrd.errors import InputError
from fracrd.model.uniform.steady import steady_state, steady_states


def model(reactions, form="riemann-liouville", **columns):
    species = {
        name: {"reaction": reaction, "initial": 0} | {key: values[row] for key, values in columns.items()}
        for row, (name, reaction) in enumerate(zip("uvw", reactions, strict=False))
    }
    tables = {
        "mesh": {"shape": "interval", "cells": 32},
        "model": {"form": form},
        "time": {"step": 1, "end": 1},
    }
    return open_case(tables | {"species": species}).validated().equations()


@pytest.mark.parametrize(
    ("reactions", "guess", "expected"),
    [
        (["2 - 3*u + u^2*v", "2*u - u^2*v"], [30, 0.01], [2, 1]),
        (["1 - u + 3*u^2/v", "u^2 - v"], [0, 0], [4, 16]),
        (["1e9*(2e-9 - u)", "1e-7*(u*1e15 - v)"], [1e-9, 1e6], [2e-9, 2e6]),
        (["u - u^3"], [0.45], [0]),  # Newton's method alone leaps to -1
        (["u - u^3"], [-0.6], [-1]),
        (["-u^3"], [1], [0]),
        (["(u + 0.1)*(5 - u)"], [1], [5]),  # a concentration cannot reach -0.1
        (["0"], [3], [3]),
        (["1 - u + 0*sin(t)*x"], [3], [1]),
        (["v - 3*u", "3*u - v"], [1, 1], [0.5, 1.5]),
        (["2e6*(v - u^2)", "1e6*(u^2 - v)", "1e-6*(u - w)"], [3, 0, 0], [1, 1, 1]),  # u + 2v = 3
    ],
)
def test_the_nearest_state_keeps_what_is_conserved(reactions, guess, expected):
    assert steady_state(model(reactions), np.array(guess)) == pytest.approx(expected, rel=1e-9, abs=1e-25)


def test_other_states_are_listed_once():
    assert steady_states(model(["u - u^3"]), np.array([-0.1])).ravel() == pytest.approx([0, -1, 1])


def test_tempering_ties_the_caputo_form_to_its_initial_data():
    tied = model(["1 - u"], "caputo", alpha=[0.5], tempering=[4])
    assert steady_state(tied, np.array([4.0])) == pytest.approx([3])  # 2 (u - 4) = 1 - u
    assert steady_state(model(["1 - u"], alpha=[0.5], tempering=[4]), np.array([4.0])) == pytest.approx([1])


def test_of_mixed_caputo_orders_the_lowest_keeps_its_value():
    exchange = model(["v - 3*u", "3*u - v"], "caputo", alpha=[0.5, 0.9])
    assert steady_state(exchange, np.array([1.0, 1.0])) == pytest.approx([1, 3])


def test_an_order_that_varies_matters_only_to_a_conserved_total():
    assert steady_state(model(["1 - u"], "caputo", alpha=["0.5 + t/9"]), np.array([4.0])) == pytest.approx(
        [1]
    )
    with pytest.raises(InputError, match="memory varies"):
        steady_state(model(["v - u", "u - v"], "caputo", alpha=["0.5 + x/9", 0.5]), np.array([1.0, 2.0]))


@pytest.mark.parametrize("reaction", ["1", "1 + u^2", "exp(u)", "exp(-u)", "1/u", "x - u", "sin(t) - u"])
def test_no_state_is_an_input_error(reaction):
    with pytest.raises(InputError, match=r"^species"):
        steady_state(model([reaction]), np.array([1.0]))


def test_it_needs_no_dolfinx():
    code = "import sys, fracrd.model.uniform.steady; print('dolfinx' in sys.modules)"
    assert python("-c", code).stdout.strip() == "False"
