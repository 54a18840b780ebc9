import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracrd.memory import weights
from fracrd.memory.blocks import BlockHistory
from fracrd.memory.convolution import convolve
from fracrd.memory.fitting import fit_kernel, paper_kernel
from fracrd.memory.history import ModeHistory
from fracrd.memory.rules import NAMES
from fracrd.memory.talbot import fit_talbot


def errors(history, exact):
    """Relative errors of the weights and of their running sums, at every step, rounding aside."""
    inputs = np.column_stack([np.arange(exact.size) == 0, np.ones(exact.size)])
    expected = np.column_stack([exact, np.cumsum(exact, dtype=np.longdouble)])
    rounding = 8 * np.finfo(float).eps * abs(exact).sum()
    return ((abs(convolve(history, inputs) - expected) - rounding) / (abs(expected) + 1e-300)).max(axis=0)


@pytest.mark.parametrize("order", [-0.9, 1e-9, 0.2, 0.5, 0.8, 0.99, 1 - 1e-9])
@pytest.mark.parametrize(("tempering", "tolerance"), [(0, 1e-8), (0.5, 1e-8), (0, 1e-4), (0.001, 1e-11)])
def test_the_tolerance_holds_at_every_step(order, tempering, tolerance):
    kernel = fit_kernel(order, 50_000, step=0.01, tempering=tempering, tolerance=tolerance)
    found = errors(ModeHistory(kernel, 2), weights(order, 50_001, step=0.01, tempering=tempering)).max()
    assert found <= tolerance
    assert found <= 1.1 * kernel.error + 1e-12


@given(st.floats(0, 1))
def test_few_vectors_serve_a_long_run(order):
    short, long = (fit_kernel(order, steps, step=0.01).vectors for steps in (50_000, 500_000))
    assert short <= 36
    assert long <= 1.3 * short


@settings(max_examples=120)
@given(
    st.sampled_from(NAMES),
    st.floats(-6, 6)
    | st.builds(float.__add__, st.integers(-3, 3).map(float), st.sampled_from([0.0, 1e-12, -1e-7])),
    st.integers(0, 9),
    st.sampled_from([0, 1e-6, 0.01, 50]),
)
def test_no_named_rule_is_refused(rule, order, digits, tempering):
    assert fit_kernel(order, 10**digits, step=1, tempering=tempering, rule=rule).error <= 1e-8


def test_an_order_with_a_vanishing_weight_is_not_refused():
    order = (57**0.5 - 3) / 2
    assert abs(weights(order, 8)[7]) < 1e-16
    assert fit_kernel(order, 1000, step=1).error <= 1e-8


def test_a_billion_steps_match_the_closed_form():

    n = np.geomspace(100, 1e9, 57).astype(int)
    with mp.workdps(40):
        exact = [float((-1) ** int(k) * (mp.binomial(0.25, k) + mp.binomial(1.25, k) / 8)) for k in n]
    np.testing.assert_allclose(fit_kernel(0.25, 10**9, step=1).values(n), exact, rtol=1e-8)


@pytest.mark.parametrize("order", [1.5, 2.4])
def test_high_derivatives_of_low_powers_stay_accurate(order):
    n = np.arange(3001.0)
    found = convolve(ModeHistory(fit_kernel(order, 3000, step=1, tolerance=1e-4), 1), n[:, None])[:, 0]
    exact = np.cumsum(np.cumsum(weights(order, 3000), dtype=np.longdouble))
    np.testing.assert_allclose(found[10:], exact[9:].astype(float), rtol=1e-4, atol=1e-10)


def test_whole_orders_need_no_modes():
    assert fit_kernel(0, 10**6, step=1).vectors == paper_kernel(0, 10**6, step=1).vectors == 0
    assert fit_kernel(1, 10**6, step=1).vectors == 1


def test_an_unmeetable_tolerance_is_refused():
    with pytest.raises(ValueError, match=r'tolerance 1e-18 is out of reach.*"direct"'):
        fit_kernel(-0.5, 10**6, step=1, tolerance=1e-18)
    with pytest.raises(ValueError, match=r'tolerance 1e-15 is out of reach.*"fast2"'):
        fit_talbot(-0.5, 10**5, step=1, tolerance=1e-15)


@pytest.mark.parametrize("order", [0.5, 1.5])
@pytest.mark.parametrize("tempering", [0, 0.5])
def test_the_papers_rule_is_good_to_rounding(order, tempering):
    kernel = paper_kernel(order, 20_000, step=0.01, tempering=tempering)
    assert kernel.vectors == 306
    assert (
        errors(ModeHistory(kernel, 2), weights(order, 20_001, step=0.01, tempering=tempering)).max() < 1e-11
    )


def test_the_papers_rule_reports_the_error_of_too_few_modes():
    kernel = paper_kernel(0.5, 5000, step=0.01, modes=40, window=20)
    assert kernel.error > 1e-5
    assert errors(ModeHistory(kernel, 2), weights(0.5, 5001)).max() == pytest.approx(kernel.error, rel=0.05)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-11])
def test_talbot_weights_meet_their_tolerance(tolerance):
    n = np.arange(10_001)
    kernel = fit_talbot(0.5, 10_000, step=0.01, tolerance=tolerance)
    error = abs(kernel.values(n) / weights(0.5, n.size) - 1).max()
    assert error < tolerance


def test_method_one_counts_each_field_once():
    samples = np.random.default_rng(5).normal(size=(3000, 1))
    history = BlockHistory(fit_talbot(-0.4, 2999, step=1), 1)
    expected = np.convolve(weights(-0.4, 3000), samples[:, 0])[:3000]
    np.testing.assert_allclose(convolve(history, samples)[:, 0], expected, rtol=0, atol=1e-10)


def test_method_one_stores_a_logarithm_of_the_past():
    for k in (5, 7, 9):  # k levels, of 4 complex sums for each of at most 44 nodes
        assert BlockHistory(fit_talbot(0.5, 5**k, step=1), 1).vectors < 8 * 44 * k + 200
