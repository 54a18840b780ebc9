"""The dispersion relation's roots and thresholds, against methods that share nothing with ours."""

import itertools
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from fracrd.studies.stability.dispersion import Dispersion
from fracrd.studies.stability.roots import find_roots
from fracrd.studies.stability.thresholds import critical_diffusivity, stability_map, unstable_spans
from fracrd.studies.stability.waves import Curve, dispersion_curve, fastest_wave, log_squares, unstable_bands

BRUSSELATOR = [[1, 4], [-2, -4]]
GIERER_MEINHARDT = [[0.5, -3 / 16], [8, -1]]


def relation(jacobian, diffusivity, alpha, tempering=0, caputo=False):
    columns = (
        np.broadcast_to(values, len(jacobian)).astype(float) for values in (diffusivity, alpha, tempering)
    )
    return Dispersion(np.array(jacobian, float), *columns, caputo)


def roots_at(relation, q):
    return find_roots(relation, log_squares(np.array([q], float))).s


def curve_of(relation):
    return dispersion_curve(relation, np.array([k for span in unstable_spans(relation) for k in span[2:]]))


def polynomial_roots(relation, q, denominator):
    """With one σ and rational orders, the determinant is a polynomial in w = (s + σ)^(1/denominator)."""
    w, sigma, count = Polynomial([0, 1]), relation.tempering[0], len(relation.alpha)
    diagonal = [
        w**power + q**2 * d
        if relation.caputo
        else w**denominator - sigma + q**2 * d * w ** (denominator - power)
        for power, d in zip(
            (relation.alpha * denominator).round().astype(int), relation.diffusivity, strict=True
        )
    ]
    determinant = 0 * w
    for order in itertools.permutations(range(count)):
        term = w**0 * round(np.linalg.det(np.eye(count)[list(order)]))
        for i, j in enumerate(order):
            term *= diagonal[i] * int(i == j) - relation.jacobian[i, j]
        determinant += term
    found = determinant.roots().astype(complex)
    return found[(found.imag >= 0) & (np.angle(found) < np.pi / denominator - 1e-9)] ** denominator - sigma


@pytest.mark.parametrize("caputo", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_every_root_of_random_models(count, caputo):
    random, total = np.random.default_rng(count), 0
    for _ in range(15):
        alpha = np.r_[random.integers(1, 5), random.integers(1, 6, count - 1)] / 5
        d = np.exp(random.normal(size=count)) * np.r_[1, random.random(count - 1) > 0.2]
        model = relation(random.normal(size=(count, count)), d, alpha, random.choice([0, 0.3]), caputo)
        for q in (0.1, 0.6, 1.5):
            expected = np.sort_complex(polynomial_roots(model, q, 5))
            assert np.sort_complex(roots_at(model, q)) == pytest.approx(expected, rel=1e-6, abs=1e-12)
            total += len(expected)
    assert total > 10


def test_irrational_orders_and_unequal_tempering():
    alpha, sigma, d, q = [1 / np.sqrt(2), np.pi / 4, 1 / np.e], [0.5, 0.02, 2], [1, 9, 0.2], 0.7
    jacobian = [[0.6, -2, 0.3], [1.5, -1, 1], [-0.4, 0.8, 0.7]]

    def determinant(s):
        x = [s + q**2 * d[i] * (s + sigma[i]) ** (1 - alpha[i]) for i in range(3)]
        return mpmath.fp.det(mpmath.fp.diag(x) - mpmath.fp.matrix(jacobian))

    expected = set()
    for start in itertools.product(np.linspace(-4, 2, 7), (0.01, 0.5, 2)):
        s = mpmath.fp.findroot(determinant, complex(*start), solver="muller", verify=False)
        if abs(determinant(s)) < 1e-10 and (abs(s.imag) > 1e-8 or s.real > -0.02):
            expected.add(complex(round(s.real, 8), round(abs(s.imag), 8)))
    found = roots_at(relation(jacobian, d, alpha, sigma), q)
    assert len(expected) >= 2
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(list(expected)), abs=1e-7)


@pytest.mark.parametrize(("gap", "count"), [(1e-3, 1), (1e-7, 1), (-1e-7, 0)])
def test_a_root_next_to_the_branch_cut(gap, count):
    alpha = 1 / np.sqrt(3)
    s = 2 * np.exp(1j * (np.pi - gap))
    value = 2**alpha * np.exp(1j * alpha * (np.pi - gap))  # the eigenvalue that s^α meets
    model = relation([[value.real, -value.imag], [value.imag, value.real]], 1, alpha, caputo=True)
    assert roots_at(model, 0) == pytest.approx([s] * count, abs=1e-10)


def test_identical_copies_give_multiple_roots():
    (single,) = roots_at(relation(BRUSSELATOR, [1, 17], 0.5), 1.2)
    copies = relation(np.kron(np.eye(6), BRUSSELATOR), [1, 17] * 6, 0.5)
    assert roots_at(copies, 1.2) == pytest.approx([single] * 6, rel=1e-7)


@pytest.mark.parametrize(
    ("jacobian", "values"),
    [
        (GIERER_MEINHARDT, [4.6716, 11.6569, 18.2530, 19.7980]),
        (BRUSSELATOR, [7.3514, 14.9282, 21.7360, 23.3137]),
    ],
)
def test_the_eight_critical_diffusivities(jacobian, values):
    found = [
        critical_diffusivity(unstable_spans(relation(jacobian, [1, 5], a)), 5) for a in (0.2, 0.5, 0.8, 1)
    ]
    assert found == pytest.approx(values, abs=5e-5)


def test_the_map_follows_the_closed_form():
    for alpha, (span,) in stability_map(relation(BRUSSELATOR, [1, 17], 0.5)).items():
        exact = max(np.roots([1, -8 - 16 * np.sin(np.pi * alpha / 2) ** 2, 16]))
        assert span[:2] == pytest.approx((exact, np.inf), rel=1e-3)


@pytest.mark.parametrize(("rate", "length", "unit"), [(1, 1, 1), (1e-9, 1e5, 1e8), (1e7, 1e-9, 1e-12)])
def test_the_fastest_wave_in_any_units(rate, length, unit):
    jacobian = rate * np.multiply(BRUSSELATOR, [[1, unit], [1 / unit, 1]])
    model = relation(jacobian, np.array([1, 17]) * length**2 * rate**0.5, 0.5)
    wave = fastest_wave(curve_of(model))
    assert wave.wavenumber * length == pytest.approx(1.253, abs=5e-4)
    assert (wave.growth_rate / rate, wave.frequency / rate) == pytest.approx((0.00849, 0.07059), abs=5e-6)


@pytest.mark.parametrize(
    "settings", [(1, 0), (0.5, 0), (0.99, 0), ([1, 0.5], 0), (0.4, 0.01), ([0.5, 0.8], [0.01, 0.1], True)]
)
def test_stability_changes_at_the_critical_diffusivity(settings):
    model = relation(BRUSSELATOR, [1, 5], *settings)
    critical = critical_diffusivity(unstable_spans(model), 5)
    sides = [
        curve_of(model.with_last_diffusivity(critical * factor)).growing.any() for factor in (0.9999, 1.0001)
    ]
    assert sides == [False, True]


def test_spans_agree_with_the_roots_of_random_models():
    random, verdicts = np.random.default_rng(5), []
    for trial in range(24):
        jacobian = random.normal(size=(3, 3)) - 0.8 * np.eye(3)
        model = relation(jacobian, np.exp(random.normal(size=3)), random.uniform(0.3, 1, 3), trial % 3 / 10)
        spans = unstable_spans(model := replace(model, caputo=trial % 2 == 0))
        for d in (0.02, 50):
            grid = model.wavenumber_grid(0.1, 14)
            verdicts.append(Curve.at(model.with_last_diffusivity(d), np.r_[-np.inf, grid]).growing.any())
            assert verdicts[-1] == any(span.low < d < span.high for span in spans)
    assert 10 < sum(verdicts) < 38


def test_a_conserved_total_is_neutral():
    for alpha in (0.2, 0.5, 1):
        exchange = relation(np.array([[1, 2], [-1, -2]]) / 3, [1, 1.9], alpha)
        assert unstable_spans(exchange)[0].low == pytest.approx(2, rel=1e-4)
        assert not curve_of(exchange).growing.any()
        exchange = exchange.with_last_diffusivity(10)
        ((low, high),) = unstable_bands(exchange, curve_of(exchange))
        assert (low, high) == (0, pytest.approx((0.8 / 3) ** 0.5, rel=1e-4) if alpha == 1 else np.inf)


def test_neutral_models_are_not_unstable():
    for jacobian, alpha in itertools.product(([[0]], [[0, -1], [1, 0]]), (0.5, 1)):
        assert not curve_of(relation(jacobian, 1, alpha)).growing.any()
        assert not curve_of(relation(jacobian, 1, alpha, caputo=True)).growing.any()


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_with_an_immobile_activator_the_shortest_waves_win(alpha):
    wave = fastest_wave(curve_of(relation(BRUSSELATOR, [0, 1], alpha)))
    assert (wave.wavenumber, wave.growth_rate) == (np.inf, pytest.approx(1, rel=1e-4))
