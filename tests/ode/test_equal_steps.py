"""Equal steps where they are hard pressed: they are right, or they say that they are not."""

import numpy as np
import pytest
from laplace import relaxation
from scipy.special import gamma

from fracrd import solve_ivp


@pytest.mark.filterwarnings("ignore:the step")
@pytest.mark.parametrize("rule", ["gngf2", "bdf4"])
@pytest.mark.parametrize("order", [0.1, 0.9])
@pytest.mark.parametrize(
    ("rate", "switch"), [(10, 0), (100, 0), (1e4, 0), (0, 0.015), (0, 0.025), (0, 0.045)]
)
def test_the_default_corrections_are_better_than_none(rule, order, rate, switch):
    def errors(**options):
        solution = solve_ivp(
            lambda t, y: (t < switch) - rate * y, (0, 1), 1, order=order, step=0.01, rule=rule, **options
        )
        t = solution.t
        pulse = (t**order - np.maximum(t - switch, 0) ** order) / gamma(1 + order)
        error = abs(solution.y[0] - relaxation(order, t, rate) - pulse)
        return np.array([error.max(), error[-1]])

    assert (errors() < errors(exponents=()) / (1.5, 3)).all()


@pytest.mark.filterwarnings("error")
def test_a_stiff_and_a_switched_problem_are_right_and_quiet():
    stiff = solve_ivp(lambda t, y: -1e4 * y, (0, 1), [1], order=0.9, step=0.01)
    assert stiff.y[0, -1] == pytest.approx(1.05131e-5, rel=1e-3)
    for options in ({}, {"rule": "bdf4"}, {"breaks": [0.025]}):
        switched = solve_ivp(lambda t, y: [1.0 * (t < 0.025)], (0, 1), [0], order=0.1, step=0.01, **options)
        assert switched.y[0, -1] == pytest.approx(0.00266, rel=0.02)


@pytest.mark.parametrize("step", [0.05, 0.002])
def test_a_step_too_long_for_van_der_pol_is_named(step):
    with pytest.warns(RuntimeWarning, match=f"the step {step} is too long.*rtol"):
        solve_ivp(
            lambda t, y: [y[1], 200 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 20), [1, 0], order=0.9, step=step
        )


@pytest.mark.parametrize("options", [{"order": 0.5}, {"memory": [{"alpha": 0.5}]}])
def test_small_errors_that_add_up_are_named(options):
    with pytest.warns(RuntimeWarning, match="is too long"):
        solve_ivp(lambda t, y: (10 + 10j) * y, (0, 1), [1 + 0j], step=4e-4, **options)


@pytest.mark.parametrize("steps", [2, 10, 100])
def test_few_steps_are_checked_too(steps):
    with pytest.warns(RuntimeWarning, match="is too long"):
        solve_ivp(lambda t, y: np.cos(40 * steps * t), (0, 1), 0, order=0.7, step=1 / steps)


def test_a_tempering_that_the_step_does_not_resolve_is_named():
    problem = {"fun": lambda t, y: 1, "t_span": (0, 1), "y0": 0, "order": 0.5, "tempering": 1e4}
    with pytest.warns(RuntimeWarning, match="does not resolve the tempering"):
        solve_ivp(**problem, step=0.001)
    assert solve_ivp(**problem).y[0, -1] == pytest.approx(0.01, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [0.4, 2.5])
def test_doses_between_equal_steps_keep_the_second_order(order):
    def error(steps):
        solution = solve_ivp(lambda t, y: -y, (0, 2), 1, order=order, step=2 / steps, jumps=[(0.777, 1)])
        np.testing.assert_array_equal(solution.t, np.linspace(0, 2, steps + 1))
        return abs(solution.y[0, -1] - relaxation(order, [2, 2 - 0.777]).sum())

    assert np.log2(error(100) / error(400)) / 2 > 1.75


@pytest.mark.parametrize("options", [{"order": 0.8}, {"memory": [{"alpha": 0.8}]}])
@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda t, y: [-y[0], -np.sign(y[1])], r"y\[1\] chatters"),
        (lambda t, y: [0.3 - (y[0] > 0.5), y[0] - y[1]], r"y\[0\] chatters"),
        (lambda t, y: [y[0] ** 2, 100 * (1 - y[1])], "blows? up"),
    ],
)
def test_a_switch_is_told_from_a_blow_up(fun, cause, options):
    with pytest.warns(RuntimeWarning, match=cause):
        assert not solve_ivp(fun, (0, 3), [1, 1], step=0.01, **options).success


@pytest.mark.parametrize("given", [{"rtol": 1e-6}, {"atol": 1e-9}])
def test_a_tolerance_is_refused_even_at_its_default_value(given):
    with pytest.raises(ValueError, match="not both"):
        solve_ivp(lambda t, y: -y, (0, 1), 1, order=0.5, step=0.1, **given)
