from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma

from fracrd.memory import differintegrate, weights
from fracrd.memory.convolution import METHODS
from fracrd.memory.rules import NAMES, consistency

pytestmark = pytest.mark.filterwarnings(
    "ignore:the step .* does not resolve", "ignore:.* (magnifies|alternates)"
)
orders = st.floats(-3, 3) | st.integers(-3, 3)
temperings = st.sampled_from([0, 0.001, 0.3, 20])
lengths = st.integers(1, 70) | st.integers(71, 2500)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def power_derivative(exponent, order, tempering, t):
    """D^{σ,order} t^γ by Laplace inversion."""
    with mp.workdps(30):
        return float(
            mp.invertlaplace(
                lambda s: (s + tempering) ** order * mp.gamma(exponent + 1) / s ** (exponent + 1), t
            )
        )


@pytest.mark.parametrize("rule", NAMES)
@pytest.mark.parametrize("order", [-0.6, 0.4])
def test_each_rule_has_its_order(rule, order):
    exact = power_derivative(8, order, 0.5, 1)
    errors = [
        abs(
            differintegrate(np.linspace(0, 1, n + 1) ** 8, order, 1 / n, tempering=0.5, rule=rule)[-1] - exact
        )
        for n in (64, 128)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(consistency(rule), abs=0.2)


@pytest.mark.parametrize(("method", "bound"), [("fast2", 1e-11), ("fast1", 1e-10)])
def test_example_4_1(method, bound):
    t = 0.01 * np.arange(100_001)
    samples, exact = t + t**2, weights(0.5, t.size).astype(np.longdouble)
    probes = np.geomspace(1, 100_000, 60).astype(int)
    direct = np.array([exact[n::-1] @ samples[: n + 1] / 0.1 for n in probes], dtype=float)
    np.testing.assert_allclose(differintegrate(samples, 0.5, 0.01, method=method)[probes], direct, rtol=bound)


@settings(max_examples=150)
@given(
    st.sampled_from(NAMES),
    orders,
    temperings,
    lengths,
    st.sampled_from(METHODS),
    st.sampled_from([1e-4, 1e-8, None]),
)
def test_every_method_gives_the_sum_within_the_tolerance(rule, order, tempering, length, method, tolerance):
    samples, exact = noise(length), weights(order, length, tempering=tempering, rule=rule)
    found = differintegrate(
        samples, order, 1, tempering=tempering, rule=rule, method=method, tolerance=tolerance
    )
    bound = (tolerance or (1e-9 if method == "fast1" else 1e-12)) * np.convolve(abs(exact), abs(samples))
    assert (abs(found - np.convolve(exact, samples)[:length]) <= bound[:length] + 1e-14).all()


@given(orders, temperings, st.sampled_from(METHODS))
def test_it_is_linear(order, tempering, method):
    u, v = noise(2, 200)
    du, dv, both = (
        differintegrate(x, order, 0.1, tempering=tempering, method=method, exponents=(0, 0.5))
        for x in (u, v, 2 * u - 3 * v)
    )
    np.testing.assert_allclose(both, 2 * du - 3 * dv, rtol=0, atol=1e-11 * abs(both).max())


@given(st.integers(1, 6), st.floats(-1.5, 1.5), st.floats(-1.5, 1.5), temperings)
def test_orders_add_for_the_bdf_rules(p, a, b, tempering):
    options = {"step": 0.1, "tempering": tempering, "rule": f"bdf{p}"}
    once = differintegrate(noise(400), a + b, **options)
    twice = differintegrate(differintegrate(noise(400), a, **options), b, **options)
    np.testing.assert_allclose(twice, once, rtol=0, atol=1e-8 * abs(once).max())


@pytest.mark.parametrize("rule", ["gngf2", "bdf1", "bdf4", "bdf6", "trapezoidal"])
@pytest.mark.parametrize("order", [-1.5, -1, 0.3, 1, 1.4])
@pytest.mark.parametrize("length", [5, 40, 3000])
def test_starting_weights_are_exact_for_tempered_powers(rule, order, length):
    t, exponents = np.linspace(0, 2, length)[:, None], np.array([0, 0.5, 1, 2.2])
    samples = np.exp(-0.7 * t) * t**exponents
    found = differintegrate(samples, order, t[1, 0], tempering=0.7, rule=rule, exponents=exponents)
    exact = samples[1:] * t[1:] ** -order * gamma(exponents + 1) / gamma(exponents + 1 - order)
    np.testing.assert_allclose(found[1:], exact, rtol=1e-8, atol=1e-8 * t[1, 0] ** -max(order, 0))
    np.testing.assert_allclose(found[0], weights(order, 1, rule=rule) * samples[0] / t[1] ** order)


@pytest.mark.parametrize("order", [-0.5, 0.6, 1, 2])
def test_the_papers_basis_is_exact_for_plain_powers(order):
    t, exponents = np.linspace(0, 8, 201), [0, 0.5, 1]
    found = differintegrate(
        t[:, None] ** exponents, order, 0.04, tempering=1.5, exponents=exponents, basis="power"
    )
    for n in (1, 7, 200):
        np.testing.assert_allclose(
            found[n], [power_derivative(e, order, 1.5, t[n]) for e in exponents], rtol=1e-9
        )


def test_starting_weights_do_no_harm_in_a_long_run():
    t = 0.5 * np.arange(400_001)
    found = differintegrate(np.sin(t / 5), 0.5, 0.5, exponents=(0.5, 1, 1.9), tolerance=1e-6)
    plain = differintegrate(np.sin(t / 5), 0.5, 0.5, tolerance=1e-6)
    assert abs(found - plain)[-1000:].max() < 1e-6


def test_order_0_9_of_t_with_a_tiny_step():
    t = 1e-9 * np.arange(200_001)
    np.testing.assert_allclose(
        differintegrate(t, 0.9, 1e-9)[50_000:], t[50_000:] ** 0.1 / gamma(1.1), rtol=1e-9
    )


def test_the_first_samples_of_the_derivative_of_a_cubic():
    t = np.linspace(0, 1, 101)
    exact = 6 * t**2.5 / gamma(3.5)
    assert abs(differintegrate(t**3, 0.5, 0.01) - exact)[:5].max() < 3 * 0.01**2.5
    np.testing.assert_allclose(differintegrate(t**3, 0.5, 0.01, exponents=[3]), exact, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_any_shape_and_type_and_no_state_between_calls(method):
    samples = noise(3, 90, 2) + 1j * noise(3, 90, 4)[:, :, ::2]
    samples.flags.writeable = False
    options = {"order": 0.5, "step": 0.1, "method": method, "exponents": [1]}
    found = differintegrate(samples, axis=-2, **options)
    line = samples[2, :, 1]
    expected = differintegrate(line.real, **options) + 1j * differintegrate(line.imag, **options)
    np.testing.assert_allclose(found[2, :, 1], expected, atol=1e-12)
    np.testing.assert_array_equal(differintegrate(samples, axis=1, **options), found)
    for whole in ([0, 1, 4], np.array([0, 1, 4], np.uint8), np.float32([0, 1, 4]), [Fraction(0), 1, 4]):
        np.testing.assert_array_equal(
            differintegrate(whole, **options), differintegrate([0.0, 1, 4], **options)
        )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        (
            "samples",
            [[], [1, np.nan], [np.inf], 3.0, ["a"], [[1], [1, 2]], None, np.ma.masked_equal([1, 2], 2)],
        ),
        ("order", [np.nan, "half", 1j, 1e9]),
        ("step", [0, -1, np.inf]),
        ("tempering", [-0.1, np.nan]),
        ("rule", ["gngf7", 2]),
        ("method", ["fast3"]),
        ("tolerance", [0, 1, np.nan]),
        ("exponents", [[-1], [np.nan], [1, 2, 3, 4], np.linspace(1, 1.0001, 6)]),
        ("basis", ["plain"]),
        ("axis", [1, -2, 0.5]),
    ],
)
def test_bad_input_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=name):
            differintegrate(**{"samples": [0, 1, 2, 3], "order": 0.5, "step": 0.1, name: value})


@pytest.mark.parametrize("order", [0.5, -0.5])
def test_a_tempering_that_the_step_does_not_resolve_is_named(order):
    with pytest.warns(RuntimeWarning, match="does not resolve the tempering") as caught:
        found = differintegrate(np.ones(1001), order, 0.001, tempering=1e4)[-1]
    assert f"{100 * abs(found / 1e4**order - 1):.3g}% off" in str(caught[0].message)


@pytest.mark.parametrize(
    ("order", "count", "kind", "rule"),
    [
        (3.5, 100_001, float, "gngf2"),
        (1.5, 100_001, np.float32, "gngf2"),
        (3, 100_001, float, "bdf4"),
    ],
)
def test_rounding_that_spoils_a_derivative_is_named(order, count, kind, rule):
    samples = (np.linspace(0, 1, count) ** 2.2).astype(kind)
    with pytest.warns(RuntimeWarning, match="rounding"):
        differintegrate(samples, order, 1 / (count - 1), rule=rule)


@pytest.mark.filterwarnings("error")
def test_sound_work_is_quiet():
    t = np.linspace(0, 1, 1001)
    assert differintegrate(t**2.2, 3.5, 0.001)[-1] == pytest.approx(gamma(3.2) / gamma(-0.3), rel=1e-3)
    assert differintegrate(np.ones(1001), 0.5, 0.001, tempering=100)[-1] == pytest.approx(10, rel=0.01)
    assert abs(differintegrate(1 + t, 2, 0.001)[5:]).max() < 1e-8


@pytest.mark.parametrize("order", [2.96, 2.5, 1.9])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_first_weight_is_within_the_tolerance(order, tolerance):
    found = differintegrate([1.0], order, 1, rule="trapezoidal", tolerance=tolerance)
    assert found[0] == pytest.approx(2**order, rel=tolerance)


def test_a_zigzag_of_the_trapezoidal_rule_is_named():
    with pytest.warns(RuntimeWarning, match="alternates"):
        differintegrate(np.linspace(0, 1, 1001), 1.5, 0.001, rule="trapezoidal")
