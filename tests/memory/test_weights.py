import mpmath as mp
import numpy as np
import pytest

from fracrd.memory import Multistep, differintegrate, weights
from fracrd.memory.rules import NAMES, consistency

THETA = Multistep([1, -1], [0.7, 0.3])


def binomials(a, count):
    """The coefficients of (1 − z)^a."""
    values = [mp.mpf(1)]
    for k in range(1, count):
        values.append(values[-1] * (k - 1 - a) / k)
    return values


def exact_weight(rule, order, n):
    """One coefficient, from a product of binomial series in 60 digits."""
    with mp.workdps(60):
        a = mp.mpf(order)
        if rule == "trapezoidal":
            top, bottom = binomials(a, n + 1), binomials(-a, n + 1)
            return float(2**a * mp.fsum(top[n - k] * bottom[k] * (-1) ** k for k in range(n + 1)))
        p = int(rule[-1])
        if rule.startswith("gngf"):
            g = mp.taylor(lambda x: mp.fsum(x**k / (k + 1) for k in range(p)) ** a, 0, p - 1)
            return float(mp.fsum(g[k] * (-1) ** n * mp.binomial(a + k, n) for k in range(p)))
        # (Σ_{k≤p} x^k / k)^a with x = 1 − z, by the power rule on its coefficients in z
        c = [mp.fsum((-1) ** j * mp.binomial(k, j) / k for k in range(1, p + 1)) for j in range(p + 1)]
        f = [c[0] ** a]
        for m in range(1, n + 1):
            f.append(
                mp.fsum(((a + 1) * j - m) * c[j] * f[m - j] for j in range(1, min(m, p) + 1)) / (m * c[0])
            )
        return float(f[n])


@pytest.mark.parametrize("rule", NAMES)
@pytest.mark.parametrize("order", [-2.3, 0.5, 1 - 1e-9, 1.7])
def test_weights_match_mpmath_early_and_late(rule, order):
    n = [0, 1, 2, 9, 200, 1301]
    expected = [exact_weight(rule, order, k) * np.exp(-0.002 * k) for k in n]
    found = weights(order, 1302, step=0.01, tempering=0.2, rule=rule)[n]
    np.testing.assert_allclose(found[:4], expected[:4], rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(found[4:], expected[4:], rtol=1e-10, atol=1e-22)


def test_the_millionth_weight_keeps_its_digits():
    assert weights(0.3, 1_000_001)[-1] == pytest.approx(exact_weight("gngf2", 0.3, 10**6), rel=1e-14, abs=0)


def test_whole_orders_give_the_classical_formulas():
    np.testing.assert_array_equal(weights(0, 4), [1, 0, 0, 0])
    np.testing.assert_array_equal(weights(1, 5), [1.5, -2, 0.5, 0, 0])
    np.testing.assert_allclose(weights(1, 5, rule="bdf3"), [11 / 6, -3, 1.5, -1 / 3, 0], atol=1e-15)
    np.testing.assert_allclose(weights(-1, 1000, rule="trapezoidal"), [0.5] + [1] * 999)
    assert weights(0.5, 0).shape == (0,)


@pytest.mark.parametrize(
    ("own", "name"),
    [
        (Multistep([3, -4, 1], [2]), "bdf2"),
        (Multistep([11, -18, 9, -2], [6, 0, 0, 0]), "bdf3"),
        (Multistep([1, -1], [0.5, 0.5]), "trapezoidal"),
    ],
)
@pytest.mark.parametrize("order", [-1.5, 0.4])
def test_an_own_rule_equals_the_named_one(own, name, order):
    np.testing.assert_allclose(weights(order, 900, rule=own), weights(order, 900, rule=name), rtol=1e-10)
    assert consistency(own) == consistency(name)


@pytest.mark.parametrize(
    "rule", [THETA, Multistep([1, 0, -1], [1.5, 0, 0.5]), Multistep([1, 0, -1], [1.5, 0.25, 0.25])]
)
@pytest.mark.parametrize("method", ["fast2", "fast1"])
def test_own_rules_work_with_the_fast_methods(rule, method):
    samples = np.cos(np.arange(2000) / 50)
    found = differintegrate(samples, 0.6, 1, rule=rule, method=method)
    np.testing.assert_allclose(found, np.convolve(weights(0.6, 2000, rule=rule), samples)[:2000], atol=1e-9)
    half = weights(0.5, 300, rule=rule)  # its square is ρ/σ
    np.testing.assert_allclose(
        np.convolve(np.convolve(half, half), rule.sigma)[:300], np.pad(rule.rho, (0, 300))[:300], atol=1e-12
    )


@pytest.mark.parametrize("method", ["fast2", "fast1"])
def test_a_rule_with_undamped_oscillations_is_left_to_the_direct_sum(method):
    rule = Multistep([1, -1], [0.5, 0, 0.5])  # σ has the roots ±i
    with pytest.raises(ValueError, match='"direct"'):
        differintegrate(np.ones(9000), 0.5, 1, rule=rule, method=method)
    twice = differintegrate(
        differintegrate(np.ones(500), 0.5, 1, rule=rule, method="direct"), -0.5, 1, rule=rule, method="direct"
    )
    np.testing.assert_allclose(twice, 1)


@pytest.mark.parametrize(
    ("rho", "sigma", "reason"),
    [
        ([1, -1], [0, 1], "explicit"),
        ([1, -0.9], [1, 0], "not consistent"),
        ([1, -1], [2, 0], "not consistent"),
        ([1, 4, -5], [1, 3, 2], "unstable: rho has a root of modulus 5"),
        ([1, 0, -1], [1 / 3, 4 / 3, 1 / 3], "unstable: sigma"),
        ([1, 1, -1, -1], [4], "unstable: rho has a repeated root"),
        ([1, np.nan], [1], "rho must be finite"),
        ([], [1], "rho must be"),
    ],
)
def test_an_unfit_method_is_refused_with_the_reason(rho, sigma, reason):
    with pytest.raises(ValueError, match=reason):
        Multistep(rho, sigma)


@pytest.mark.parametrize(
    "bad",
    [{"order": np.nan}, {"count": -1}, {"count": 2.5}, {"step": 0}, {"tempering": -1}, {"rule": "bdf7"}],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} "):
        weights(**{"order": 0.5, "count": 4} | bad)
