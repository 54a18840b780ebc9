import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma

from fracrd.memory import differintegrate


def scattered(count, end=2.0):
    inner = np.random.default_rng(count).uniform(size=count - 2)
    return end * np.r_[0, np.sort(inner), 1]


def jittered(count, end=2.0):
    t = np.linspace(0, end, count + 1)
    t[1:-1] += np.random.default_rng(count).uniform(-0.4, 0.4, count - 1) * t[1]
    return t


def of_cosine(order, tempering, t):
    with mp.workdps(30):
        return float(mp.invertlaplace(lambda s: (s + tempering) ** order * s / (s * s + 4), t))


@pytest.mark.parametrize("order", [-3.3, -1, -0.5, 0.01, 0.5, 0.95, 1, 1.5, 2, 2.7])
@pytest.mark.parametrize("tempering", [0, 1.5])
def test_unequal_samples_give_second_order(order, tempering):
    def error(count):
        t = jittered(count)
        found = differintegrate(np.cos(2 * t), order, times=t + 7, tempering=tempering)
        probes = np.arange(1, 9) * count // 8
        return np.linalg.norm(found[probes] - [of_cosine(order, tempering, time) for time in t[probes]])

    coarse, fine = error(32), error(512)
    assert fine < 3e-4
    assert np.log(coarse / fine) / np.log(16) > 1.8


@given(st.floats(-6, 1), st.integers(3, 300), st.sampled_from([1e-15, 1, 1e12]))
def test_a_line_is_exact_at_any_times_and_in_any_units(order, count, unit):
    t = scattered(count)
    found = differintegrate(3 + t, order, times=t * unit)[1:] * unit**order
    exact = 3 * t[1:] ** -order / gamma(1 - order) + t[1:] ** (1 - order) / gamma(2 - order)
    np.testing.assert_allclose(found, exact, rtol=1e-8)


def test_a_graded_grid_resolves_a_root():
    t = np.linspace(0, 1, 2001) ** 4
    np.testing.assert_allclose(differintegrate(np.sqrt(t), 0.5, times=t)[200:], gamma(1.5), rtol=1e-5)


@pytest.mark.parametrize(("basis", "factor"), [("tempered", 0.7), ("power", 0)])
def test_exponents_are_exact(basis, factor):
    t = jittered(50)
    samples = np.exp(-factor * t) * (1 + t**0.3)
    found = differintegrate(samples, 0.6, times=t, tempering=0.7, exponents=[0, 0.3], basis=basis)
    for n in (1, 50):
        exact = mp.invertlaplace(
            lambda s: (s + 0.7) ** 0.6 * (1 / (s + factor) + mp.gamma(1.3) / (s + factor) ** 1.3), t[n]
        )
        assert found[n] == pytest.approx(float(exact), rel=1e-9)


def test_a_jump_between_two_close_samples_does_not_ring():
    t = np.sort(np.r_[np.linspace(0, 2, 2001), 1 + 1e-12])
    found = differintegrate(1.0 * (t > 1), 0.5, times=t)
    assert not found[t <= 1].any()
    assert found[-1] == pytest.approx(1 / gamma(0.5), rel=1e-3)


def test_any_tempering_is_resolved():
    t = np.linspace(0, 1, 1001)
    assert differintegrate(np.ones(1001), 0.5, times=t, tempering=1e4)[-1] == pytest.approx(100, rel=1e-9)


def test_any_axis_and_complex_values():
    t = scattered(40)
    found = differintegrate(np.outer([1, 2j], t**2), 0.5, times=t, axis=1)
    np.testing.assert_allclose(found, np.outer([1, 2j], 2 * t**1.5 / gamma(2.5)), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("times", {"times": [0, 1, 1]}),
        ("times", {"times": [0, 1]}),
        ("times", {"times": [0, 1, np.nan]}),
        ("times", {"times": None}),
        ("times", {"order": 2.5}),
        ("step", {"step": 0.1}),
        ("rule", {"rule": "bdf3"}),
        ("method", {"method": "direct"}),
    ],
)
def test_bad_input_is_named(name, changes):
    with pytest.raises(ValueError, match=name):
        differintegrate(**{"samples": [0, 1, 4], "order": 0.5, "times": [0, 1, 3]} | changes)
