import mpmath
import numpy as np
import pytest
from reference import at_origin, cosine_mode, line, orders, solve
from scipy.optimize import brentq

import fracrd

METHODS = [(form, scheme) for form in ("riemann-liouville", "caputo") for scheme in ("stabilized", "newton")]


def manufactured(form, scheme, step):
    """u = t³ φ with φ = 1 + x² + xy, which quadratic cells hold exactly: all error is the time step's."""
    phi, half = "(1 + x^2 + x*y)", "6/gamma(3.5)*t^2.5"  # the half derivative of t³
    rate, spread = (half, "t^3") if form == "caputo" else ("3*t^2", half)
    sides = {
        "all": {"value": f"t^3*{phi}"},
        "right": {"flux": f"{spread}*(2*x + y)"},
        "top": {"flux": f"{spread}*x + 2*(t^3*{phi} - u)"},
    }
    reaction = f"{rate}*{phi} - 2*{spread} + sin(t^3*{phi}) - sin(u)"
    return {
        "mesh": {"shape": "rectangle", "size": 1, "cells": 3, "degree": 2},
        "model": {"form": form},
        "species": {"u": {"initial": 0, "alpha": 0.5, "reaction": reaction, "boundary": sides}},
        "time": {"step": step, "end": 1, "scheme": scheme},
    }


@pytest.mark.parametrize(("form", "scheme"), METHODS)
def test_manufactured_values_and_fluxes(form, scheme):
    errors = []
    for steps in (40, 80, 160):
        (x, y, _), (u,) = solve(manufactured(form, scheme, 1 / steps))
        errors.append(abs(u - (1 + x**2 + x * y)).max())
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


@pytest.mark.parametrize(("form", "scheme"), METHODS)
@pytest.mark.parametrize("kind", ["value", "flux"])
def test_a_boundary_that_is_switched_on_at_the_start(form, scheme, kind):
    """The boundary disagrees with the initial data, and the order is still 2."""

    def transform(s):
        k = s**0.3
        return (
            1 / (s * mpmath.cosh(k))
            if kind == "value"
            else (1 if form == "caputo" else s**-0.4) / (s * k * mpmath.sinh(k))
        )

    exact = float(mpmath.invertlaplace(transform, 1))
    case = line(
        {"u": {"initial": 0, "alpha": 0.6, "boundary": {"right": {kind: 1}}}}, size=1, cells=128, degree=4
    )
    errors = [
        at_origin(case, time__step=1 / n, model__form=form, time__scheme=scheme)[0] - exact
        for n in (10, 20, 40)
    ]
    np.testing.assert_allclose(orders(errors), 2, atol=0.2)


@pytest.mark.parametrize(("form", "scheme"), METHODS)
@pytest.mark.parametrize("leak", [1, 1e4])
def test_leaky_membrane(form, scheme, leak):
    q = brentq(lambda q: q * np.tan(q) - leak, 0, np.pi / 2 - 1e-9)
    species = {"u": {"initial": f"cos({q}*x)", "alpha": 1, "boundary": {"right": {"flux": f"-{leak}*u"}}}}
    u = at_origin(line(species, size=1, step=0.005), model__form=form, time__scheme=scheme)
    assert u == pytest.approx(cosine_mode(1, q, [1]), rel=2e-4)


def test_the_total_amount_grows_by_the_inflow(tmp_path):
    species = {"u": {"initial": 1, "alpha": 0.4, "boundary": {"top": {"flux": "x^2*cos(t)"}}}}
    case = line(species, size=[2, 1], cells=4, degree=2, step=0.002)
    summary = fracrd.run(case, tmp_path, overrides={"mesh.shape": "rectangle", "output.every": 0.25}).summary
    np.testing.assert_allclose(2 * summary["u_mean"], 2 + 8 / 3 * np.sin(summary["t"]), rtol=1e-5)


def test_a_named_side_overrides_all_in_any_order():
    sides = {"Left": {"value": 1}, "all": {"value": 3}}
    points, (u,) = solve(line({"u": {"initial": 0, "boundary": sides}}, size=1, step=0.1, end=5))
    np.testing.assert_allclose(u, 1 + 2 * points[0], atol=1e-10)


def test_a_wrong_side_lists_those_that_exist():
    with pytest.raises(fracrd.InputError, match=r"species.u.boundary.top: .*left, right, all"):
        solve(line({"u": {"initial": 0, "boundary": {"top": {"value": 1}}}}))
