"""No step passes over a pulse or a window, and singular terms and switches run as they are written."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import script

import fracrd

ROOT_PI = np.sqrt(np.pi)
TENT = {"f": {"points": [0, 4, 5, 6, 10], "values": [0, 0, 1, 0, 0]}}
CLOCK = {"c": {"initial": 0, "reaction": 1}}


def case(u, end, others=(), mesh=(), **tables):
    return {
        "mesh": {"shape": "interval", "size": 1, "cells": 8} | dict(mesh),
        "functions": TENT,
        "species": {"u": {"initial": 0} | u} | dict(others),
        "time": {"end": end},
    } | tables


def mean(*args, **tables):
    return fracrd.solve(case(*args, **tables)).summary["u_mean"][-1]


@pytest.mark.parametrize(
    ("u", "end", "others", "exact"),
    [
        ({"reaction": "10*exp(-((t - 0.787)/0.01)^2)"}, 1, {}, 0.1 * ROOT_PI),
        (
            {
                "alpha": 0.8,
                "initial": 1,
                "reaction": "0.1*sin(t) + exp(-((t - 15.13)/0.02)^2)/(0.02*sqrt(pi))",
            },
            30,
            {},
            2.1 - 0.1 * np.cos(30),
        ),
        ({"reaction": "(x < 0.2)*(t > 5 + x)*(t < 6 + x)"}, 100, {}, 0.2),
        ({"initial": 1, "boundary": {"left": {"flux": "100*(abs(t - 5 - x) < 0.01)"}}}, 10, {}, 3),
        ({"reaction": "(4 < c < 5)"}, 10, CLOCK, 1),
        ({"reaction": "f(c)"}, 10, CLOCK, 1),
        ({"initial": 1, "reaction": "-0.2*u*exp(-((c - 50)/2)^2)"}, 100, CLOCK, np.exp(-0.4 * ROOT_PI)),
        # Between two nodes; small beside its background; and over before the first saved time.
        ({"initial": 1, "reaction": "1e5*(0.51 < x < 0.52)*exp(-((t - 7)/1e-3)^2)"}, 10, {}, 1 + ROOT_PI),
        ({"initial": 1, "reaction": "u*log(1 + 0.1*exp(-((t - 70)/0.1)^8))"}, 100, {}, 1.018186),
        ({"initial": 1, "reaction": "1e6*exp(-1e6*t)"}, 1e6, {}, 2),
        ({"reaction": "1e4*max(0, 1 - abs(c - 300.4)/1e-4)"}, 0.6, {"c": {"initial": 300, "reaction": 1}}, 1),
        # A faint kick ends an unstable steady state.
        ({"initial": 0.5, "reaction": "u*(1 - u)*(u - 0.5) + 1e-5*exp(-((t - 20)/0.01)^2)"}, 200, {}, 1),
    ],
)
def test_nothing_is_passed_over(u, end, others, exact):
    assert mean(u, end, others) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("radius", "height"), [(0.1, 0.2), (0.03, 0.3125)])
def test_a_spot_that_moves_even_between_the_nodes(radius, height):
    spot = {
        "initial": 1,
        "diffusivity": 0.01,
        "reaction": f"((x - (t - 5))^2 + (y - {height})^2 < {radius**2})",
    }
    found = mean(spot, 10, mesh={"shape": "rectangle", "cells": 4}, time={"end": 10, "tolerance": 1e-2})
    assert found - 1 == pytest.approx(np.pi * radius**2, rel=0.05)


def test_a_fast_exchange_keeps_the_amount_whatever_the_first_saved_time():
    u = {"initial": "x < 1", "memory": [{"alpha": 1}, {"rate": 1, "weight": "1000*(x > 1)"}]}
    stated = case(u, 1e4, mesh={"size": 1.1, "cells": 22}, model={"form": "caputo"}, output={"times": [1e4]})
    assert fracrd.solve(stated).summary["u_mean"][-1] == pytest.approx(1 / 101.1, rel=1e-3)


def test_at_equal_steps_a_state_just_before_a_jump_does_not_feel_it():
    u = {"initial": 1, "reaction": "31*(1 - u)", "removal": "1507*(sin(2*pi*t/0.05233) > 0.9998016492221865)"}
    results = fracrd.solve(
        case(u, 0, mesh={"cells": 3, "degree": 1}, time={"end": 0.1864, "step": 0.0001864})
    )
    assert results.summary["u_mean"][63] == pytest.approx(0.91279, abs=1e-3)


def test_a_source_that_is_switched_off_costs_no_steps():
    results = fracrd.solve(case({"initial": 1, "reaction": "(t < 0.1)*sin(100*t)"}, 1000))
    assert results.summary["u_mean"][-1] == pytest.approx(1 + (1 - np.cos(10)) / 100, rel=1e-3)
    assert results.info["steps"] < 150


@pytest.mark.parametrize(("half", "cells", "exact"), [(0.001, 200, 0.30838), (0.01, 50, 0.32363)])
def test_monod_uptake_from_a_side(half, cells, exact):
    """The values are from finite volumes."""
    u = {"reaction": f"-0.1*u/({half} + u)", "boundary": {"left": {"value": 1}}}
    results = fracrd.solve(case(u, 200, mesh={"size": 10, "cells": cells}, output={"probes": [[2]]}))
    assert results.probes["u@0"][-1] == pytest.approx(exact, abs=1e-4)


def test_recombination_at_a_wall_follows_the_time_lag_formula():
    u = {"boundary": {"left": {"value": 1}, "right": {"flux": "-1e12*u^2"}}}
    summary = fracrd.solve(case(u, 1000, mesh={"size": 9, "cells": 32}, output={"fluxes": ["right"]})).summary
    assert summary["u_total@right"][-1] == pytest.approx(-(1000 - 81 / 6) / 9, rel=1e-3)
    assert summary["u_flux@right"][-1] == pytest.approx(-1 / 9, rel=1e-3)


def test_gompertz_growth_invades_an_empty_region():
    found = mean({"initial": "x < 0.2", "diffusivity": 0.01, "reaction": "-u*log(u)"}, 30, mesh={"cells": 16})
    assert found == pytest.approx(1, abs=1e-3)


def test_gompertz_growth_of_a_species_that_is_named_like_an_argument_in_the_code():
    species = {"tree": {"initial": 0.5, "reaction": "-tree*log(tree)"}}
    results = fracrd.solve(
        {"mesh": {"shape": "interval", "cells": 4}, "species": species, "time": {"end": 1}}
    )
    assert results.summary["tree_mean"][-1] == pytest.approx(0.5 ** np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("time", [{}, {"step": 0.05}])
def test_zero_order_uptake_leaves_a_dead_core(time):
    u = {"initial": 1, "diffusivity": 0.05, "reaction": "-0.5*(u > 0)", "boundary": {"left": {"value": 1}}}
    assert mean(u, 10, mesh={"cells": 32}, time={"end": 10} | time) == pytest.approx(0.2**0.5 / 3, abs=1e-3)


def test_a_thermostat_never_exceeds_its_set_point():
    u = {"diffusivity": 0.05, "reaction": "(u < 0.5) - 0.1*u", "boundary": {"left": {"value": 0}}}
    highest = fracrd.solve(case(u, 10, mesh={"cells": 32})).summary["u_max"]
    assert 0.4995 < highest[-1] <= highest.max() < 0.5005


def test_a_thermostat_follows_a_set_point_that_moves():
    results = fracrd.solve(case({"reaction": "5*(u < 0.5 + 0.2*sin(t)) - u"}, 4, mesh={"cells": 1}))
    assert results.summary["u_mean"][-1] == pytest.approx(0.5 + 0.2 * np.sin(4), abs=5e-4)


@pytest.mark.parametrize(("time", "allowed"), [({}, 1e-3), ({"step": 0.002, "scheme": "bdf"}, 1e-2)])
def test_a_front_from_a_side_makes_its_product_in_a_window(time, allowed):
    """The side jumps across the window at t = 0. The reference has the same two linear elements."""
    mass = np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 12
    stiffness = np.array([[4, -2], [-2, 2]])

    def rates(t, y):
        made = np.exp(-(((y[:2] - 0.6) / 0.02) ** 2)) @ [0.5, 0.25]
        return [*np.linalg.solve(mass[1:, 1:], stiffness @ (1 - y[:2])), made]

    start = [*np.linalg.solve(mass[1:, 1:], -mass[1:, 0]), 0]
    exact = solve_ivp(rates, (0, 2), start, rtol=1e-8, atol=1e-12, max_step=0.01).y[2, -1]
    front = {"c": {"initial": 0, "boundary": {"left": {"value": 1}}}}
    u = {"reaction": "exp(-((c - 0.6)/0.02)^2)", "diffusivity": 0.01}
    found = mean(u, 2, front, mesh={"cells": 2, "degree": 1}, time={"end": 2} | time)
    assert found == pytest.approx(exact, rel=allowed)


def test_a_switch_that_acts_back_through_another_species_settles():
    heater = {"h": {"initial": 0, "reaction": "5*((u < 0.5) - h)"}}
    assert mean({"reaction": "h - u"}, 8, heater, mesh={"cells": 1}) == pytest.approx(0.5, abs=1e-3)


def test_a_guard_at_which_no_rate_jumps_leaves_a_front_alone():
    """A ramp would cut off the front's tail, and slow it."""
    plain, guarded = (
        mean({"initial": "exp(-x^2)", "reaction": reaction}, 25, mesh={"size": 80, "cells": 120})
        for reaction in ("u*(1 - u)", "where(u > 0, u*(1 - u), 0)")
    )
    assert guarded == pytest.approx(plain, rel=1e-3)


def test_a_species_with_a_sign_keeps_its_terms():
    exact = solve_ivp(lambda t, u: -1 - u / (1 + u), (0, 0.9), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert mean({"reaction": "-1 - u/(1 + u)"}, 0.9) == pytest.approx(exact, abs=1e-3)
    assert mean({"initial": -0.9, "reaction": "-u/(1 + u)"}, 0.01) == pytest.approx(-0.83481, abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "start", "exact"),
    [
        ("0.1*(v + 40)/(1 - exp(-(v + 40)/10))", -40, lambda d: d / 10 / -np.expm1(-d / 10)),
        ("(2.3 - 0.1*v)/(exp(2.3 - 0.1*v) - 1)", 23, lambda d: d / 10 / -np.expm1(-d / 10)),
        ("(1 - cos(v))/v^2", 0, lambda d: np.sinc(d / 2 / np.pi) ** 2 / 2),
        ("v*(w - 2*exp(-v))/(1 - exp(-v))", 0, lambda d: d * (3 - 2 * np.exp(-d)) / -np.expm1(-d)),
        ("(v - w)/(log(v) - log(w))", 3, lambda d: d / np.log1p(d / 3)),
    ],
)
@pytest.mark.parametrize("distance", [0, 2])
def test_a_quotient_takes_its_limit_where_it_is_zero_over_zero(rate, start, exact, distance):
    """v starts at that value, or decays to it."""
    others = {"v": {"initial": start + distance, "reaction": f"3*({start} - v)"}, "w": {"initial": 3}}
    amount = quad(lambda t: exact(distance * np.exp(-3 * t) + 1e-100), 0, 20)[0]
    assert mean({"reaction": rate}, 20, others, mesh={"cells": 1}) == pytest.approx(amount, rel=1e-3)


def test_running_into_a_pole_is_named():
    with pytest.raises(fracrd.RunError, match=r"u at .* t = 0\.(49|50)"):
        mean({"reaction": "-1/(1 + u)"}, 2)


def test_two_ranks_find_what_only_one_of_them_holds(tmp_path):
    species = {"u": {"initial": 1, "reaction": "100*(x > 0.8)*(4 < c < 4.05) - (u > 5)"}} | CLOCK
    code = (
        f"import fracrd; print(fracrd.solve({case({}, 10) | {'species': species}!r}).summary['u_mean'][-1])"
    )
    printed = script("-c", code.replace("print(", "print(round(").removesuffix(")") + ", 2))", ranks=2).stdout
    assert printed.count("2.0") == 2
