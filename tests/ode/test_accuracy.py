import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, sparse
from scipy.special import erfcx, gamma

from fracrd import solve_ivp
from fracrd.memory import Multistep


def decay(t, y):
    return -y


def linear_system(matrix, y0, dy0, orders, temperings, t):
    """y(t) for fun = matrix @ y, by Laplace inversion."""

    def transform(s):
        symbol = mp.diag([(s + sigma) ** a for a, sigma in zip(orders, temperings, strict=True)])
        return mp.lu_solve(symbol - mp.matrix(matrix), symbol * (mp.matrix(y0) / s + mp.matrix(dy0) / s**2))

    return np.array([float(mp.invertlaplace(lambda s, i=i: transform(s)[i], t)) for i in range(len(y0))])


def observed_order(error, steps):
    return np.log2(error(steps) / error(2 * steps))


@pytest.mark.parametrize("order", [0.5, 0.9, 1, 1.3, 1.8])
@pytest.mark.parametrize("tempering", [0, 0.7])
def test_the_default_is_second_order(order, tempering):
    slope = 0.5 * (order > 1)
    exact = linear_system([[-2]], [1], [slope], [order], [tempering], 2)

    def error(n):
        solution = solve_ivp(
            lambda t, y: -2 * y, (0, 2), 1, order=order, tempering=tempering, dy0=slope, step=2 / n
        )
        return abs(solution.y[0, -1] - exact[0])

    assert observed_order(error, 1000) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("rule", "p"),
    [("bdf1", 1), ("trapezoidal", 2), ("bdf3", 3), ("gngf4", 4), (Multistep([1, -1], [0.7, 0.3]), 1)],
)
def test_other_rules_reach_their_order(rule, p):
    exact = [linear_system([[-1]], [1], [0], [1.5], [0], t)[0] for t in (2, 4, 6, 8)]

    def error(n):
        return abs(
            solve_ivp(decay, (0, 8), 1, order=1.5, step=8 / n, rule=rule).y[0, n // 4 :: n // 4] - exact
        ).max()

    assert observed_order(error, 600) == pytest.approx(p, abs=0.2)


def test_computed_starting_values_are_as_good_as_exact_ones():
    def error(**options):
        solution = solve_ivp(decay, (0, 10), 1, order=0.5, step=2**-8, **options)
        return abs(solution.y[0] - erfcx(np.sqrt(solution.t))).max()

    assert error() == pytest.approx(error(starting_values=erfcx(np.sqrt([1, 2, 3]) / 16)), rel=0.02)
    assert error() < 7.4e-7


@pytest.mark.parametrize("order", [0.001, 0.1])
@pytest.mark.parametrize("rule", ["gngf2", "bdf5"])
def test_small_orders(order, rule):
    solution = solve_ivp(decay, (0, 1), 1, order=order, step=0.01, rule=rule)
    assert solution.y[0, -1] == pytest.approx(linear_system([[-1]], [1], [0], [order], [0], 1)[0], abs=1e-6)


@pytest.mark.parametrize("method", ["fast2", "fast1", "direct"])
def test_each_component_has_its_own_order_and_tempering(method):
    matrix = np.array([[-1, 0.5, 0, 0], [1, -2, 0.3, 0], [0, 1, -1, 0.2], [0.4, 0, 0, -3]])
    y0, dy0, orders, temperings = [1, 0, 2, -1], [0, 1, 0, 0], [0.6, 1.4, 0.6, 1], [0.5, 0, 0.5, 0.1]
    solution = solve_ivp(
        lambda t, y: matrix @ y,
        (0, 2),
        y0,
        order=orders,
        tempering=temperings,
        dy0=dy0,
        step=0.002,
        method=method,
    )
    exact = linear_system(matrix.tolist(), y0, dy0, orders, temperings, 2)
    np.testing.assert_allclose(solution.y[:, -1], exact, atol=2e-6)


def test_a_nonlinear_problem_from_a_later_start():
    def fun(t, y):
        return 2 * (t - 3) ** 1.3 / gamma(2.3) + (1 + (t - 3) ** 2) ** 2 - y**2

    solution = solve_ivp(fun, (3, 4), 1, order=0.7, step=0.001)
    np.testing.assert_allclose(solution.y[0], 1 + (solution.t - 3) ** 2, atol=1e-6)


@pytest.mark.parametrize("jac", [None, [[1j]]])
def test_a_complex_problem(jac):
    solution = solve_ivp(lambda t, y: 1j * y, (0, 3), [1 + 0j], order=0.5, step=0.002, jac=jac)
    np.testing.assert_allclose(solution.y[0], erfcx(-1j * np.sqrt(solution.t)), atol=2e-6)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_stiff_decay(rate):
    solution = solve_ivp(lambda t, y: -rate * y, (0, 10), 1, order=0.5, step=0.01)
    error = abs(solution.y[0] / erfcx(rate * np.sqrt(solution.t)) - 1)
    assert error.max() < 0.06
    assert error[-1] < 3e-4


def test_robertsons_kinetics():
    def fun(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    exact = integrate.solve_ivp(fun, (0, 40), [1, 0, 0], method="Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(
        solve_ivp(fun, (0, 40), [1, 0, 0], order=1, step=0.05).y[:, -1], exact, rtol=1e-4
    )
    fractional = solve_ivp(fun, (0, 4e4), [1, 0, 0], order=0.7, step=100).y
    np.testing.assert_allclose(fractional.sum(axis=0), 1, atol=1e-12)
    assert fractional.min() >= 0


@pytest.mark.filterwarnings("ignore:the step .* is too long")
def test_a_relaxation_oscillator_gets_past_its_folds():
    solution = solve_ivp(
        lambda t, y: [1e4 * (y[0] - y[0] ** 3 / 3 - y[1]), y[0]], (0, 5), [2, 0], order=1, step=0.002
    )
    crossings = solution.t[1:][np.diff(np.sign(solution.y[0])) != 0]
    np.testing.assert_allclose(np.diff(crossings), 1.5 - np.log(2), rtol=0.02)
    assert crossings.size >= 5


def test_components_of_very_different_sizes():
    scales = np.array([1e-12, 1, 1e12])
    solution = solve_ivp(lambda t, y: -(y**2) / scales, (0, 2), scales, order=0.6, step=0.02)
    np.testing.assert_allclose(solution.y / scales[:, None], solution.y[[1, 1, 1]], rtol=1e-11)


def test_a_given_jacobian_saves_calls_and_changes_nothing():
    matrix, calls = 1600 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (40, 40)).tocsr(), []

    def fun(t, y):
        calls.append(t)
        return matrix @ y - y**3

    plain = solve_ivp(fun, (0, 1), np.ones(40), order=0.7, step=0.02)
    without = len(calls)
    given = solve_ivp(
        fun, (0, 1), np.ones(40), order=0.7, step=0.02, jac=lambda t, y: matrix - sparse.diags(3 * y**2)
    )
    np.testing.assert_allclose(given.y, plain.y, atol=1e-11)
    assert len(calls) - without < without


def test_a_forcing_with_a_jump():
    def error(n):
        solution = solve_ivp(lambda t, y: (t > 1) - y, (0, 3), 0, order=0.5, step=3 / n)
        assert not solution.y[0, solution.t < 1].any()
        return abs(solution.y[0, -1] - 1 + erfcx(np.sqrt(2)))

    assert observed_order(error, 384) == pytest.approx(1, abs=0.2)
    assert error(3072) < 1e-4


def test_corrections_do_no_harm_in_a_long_run():
    solution = solve_ivp(decay, (0, 4e5), 1, order=0.5, step=4, tolerance=1e-8)
    assert solution.y[0, -1] == pytest.approx(erfcx(np.sqrt(4e5)), rel=2e-6)
    tempered = solve_ivp(decay, (0, 5000), 1, order=0.5, tempering=0.5, step=0.1)
    assert tempered.y[0, -1] == pytest.approx(0.5**0.5 / (1 + 0.5**0.5), abs=1e-4)
