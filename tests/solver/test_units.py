"""A choice of units rescales the answer, and changes nothing else."""

import json
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import line
from support import script

import fracrd

STEPPERS = ["stabilized", "newton", "tolerance"]
POWERS = st.floats(-20, 20)


def means(stepper, form, dimension, powers):
    """Two species with every kind of term, in units of length L, time T, and amounts U and V."""
    units = dict(zip("LTUV", (10.0**power for power in powers), strict=True))
    rate = "T^0.6" if form == "caputo" else "T"
    sides = {"left": {"value": "U*(1 + (t < 0.13*T))"}, "right": {"flux": f"-L*u^2/U/{rate}"}}
    species = {
        "u": {
            "initial": "U*(2 + cos(pi*x/L))",
            "reaction": f"U*(2 - 3*u/U + (u/U)^2*v/V)/{rate}",
            "boundary": sides,
        },
        "v": {"initial": 0, "reaction": f"V*(2*u/U - (u/U)^2*v/V)/{rate}"},
    }
    for one in species.values():
        one |= {"alpha": 0.6, "tempering": "0.5/T", "diffusivity": "0.1*L^2/T^0.6"}
    steps = {"tolerance": 1e-5} if stepper == "tolerance" else {"step": "0.01*T", "scheme": stepper}
    case = {
        "parameters": units,
        "mesh": {
            "shape": ("interval", "rectangle", "box")[dimension - 1],
            "size": "L",
            "cells": 6 // dimension,
        },
        "model": {"form": form},
        "species": species,
        "time": {"end": "0.3*T", **steps},
        "output": {"every": "0.1*T"},
    }
    results = fracrd.solve(case)
    summary, warned = results.summary, len(results.info["warnings"])
    return np.r_[summary["u_mean"] / units["U"], summary["v_max"] / units["V"], warned]


def assert_alike(found, stepper, form, dimension):
    """With a tolerance, rounding may change a step's length."""
    expected = means(stepper, form, dimension, (0, 0, 0, 0))
    np.testing.assert_allclose(found, expected, rtol=1e-5 if stepper == "tolerance" else 1e-8)


@pytest.mark.parametrize("stepper", STEPPERS)
@settings(max_examples=3)
@given(st.sampled_from(["riemann-liouville", "caputo"]), st.integers(1, 3), st.tuples(*[POWERS] * 4))
@example("riemann-liouville", 3, (-20, 20, -20, 20))
@example("caputo", 2, (20, -20, 20, -20))
def test_any_units(stepper, form, dimension, powers):
    assert_alike(means(stepper, form, dimension, powers), stepper, form, dimension)


def closed_means(scheme):
    species = {"u": {"initial": "1e-9*(2 + cos(pi*x/1e-5))", "diffusivity": 1e-9, "alpha": 0.9}}
    case = line(species, size=1e-5, cells=64, degree=2, step=1e14, end=1e15)
    summary = fracrd.solve(case, overrides={"time.scheme": scheme}).summary
    return np.array([summary["u_mean"], summary["u_max"]])[:, -1]


def test_any_units_on_two_ranks():
    found = json.loads(script(__file__, ranks=2).stdout)
    for stepper in STEPPERS:
        assert_alike(found[stepper], stepper, "riemann-liouville", 2)
    np.testing.assert_allclose(found["closed"], 2e-9, rtol=1e-9)


@pytest.mark.parametrize("scheme", STEPPERS[:2])
@pytest.mark.parametrize("step", [1e2, 1e7, 1e14, 1e30])
@pytest.mark.parametrize("velocity", [0, 1e-4])
def test_a_closed_domain_keeps_its_amount_however_long_the_step(step, scheme, velocity):
    species = {
        "initial": "1e-9*(2 + cos(pi*x/1e-5))",
        "diffusivity": 1e-9,
        "alpha": 0.9,
        "velocity": velocity,
    }
    case = line({"u": species}, size=1e-5, cells=256, degree=2, step=step, end=20 * step)
    summary = fracrd.solve(case, overrides={"time.scheme": scheme}).summary
    np.testing.assert_allclose(summary["u_mean"], 2e-9, rtol=1e-9)
    assert summary["u_max"][-1] / summary["u_min"][-1] == pytest.approx(np.exp(1e4 * velocity), rel=1e-4)


def test_separate_pieces_keep_their_own_amounts(tmp_path):
    nodes = "".join(f"{k + 1} {x} 0 0\n" for k, x in enumerate([0, 0.3, 1, 2, 2.6, 3]))
    cells = "".join(f"{k + 1} 1 2 1 1 {a} {a + 1}\n" for k, a in enumerate([1, 2, 4, 5]))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}$EndNodes\n"
    text += f"$Elements\n4\n{cells}$EndElements\n"
    (tmp_path / "two.msh").write_text(text)
    case = line({"u": {"initial": "x"}}, step=1e18, end=1e19) | {"mesh": {"file": tmp_path / "two.msh"}}
    summary = fracrd.solve(case).summary
    assert (summary["u_min"][-1], summary["u_max"][-1]) == pytest.approx((0.5, 2.5), rel=1e-9)


if __name__ == "__main__":
    from mpi4py import MPI

    found = {
        stepper: means(stepper, "riemann-liouville", 2, (-17, 13, 20, -20)).tolist() for stepper in STEPPERS
    }
    found["closed"] = [closed_means(scheme).tolist() for scheme in STEPPERS[:2]]
    if MPI.COMM_WORLD.rank == 0:
        json.dump(found, sys.stdout)
