"""The dispersion relation's roots and thresholds, against methods that share nothing with ours."""

import itertools
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from fracrd.memory.kernel import Term
from fracrd.studies.stability.analysis import analyse
from fracrd.studies.stability.bounds import wavenumber_grid
from fracrd.studies.stability.dispersion import Dispersion
from fracrd.studies.stability.linearization import Coefficient, Linearization
from fracrd.studies.stability.roots import find_roots
from fracrd.studies.stability.thresholds import nearest_threshold, thresholds, unstable_spans
from fracrd.studies.stability.waves import GrowthCurve, dispersion_curve, log_squares

BRUSSELATOR = [[1, 4], [-2, -4]]
GIERER_MEINHARDT = [[0.5, -3 / 16], [8, -1]]


def relation(jacobian, diffusivity, alpha, tempering=0, caputo=False, **others):
    count = len(jacobian)
    d, alpha, sigma = (
        np.broadcast_to(values, count).astype(float) for values in (diffusivity, alpha, tempering)
    )
    fields = dict.fromkeys(["cross_diffusion", "taxis", "removal_jacobian"], np.zeros((count, count))) | {
        "memories": tuple(
            (Term(a, tempering=s),) for a, s in zip(alpha.tolist(), sigma.tolist(), strict=True)
        ),
        "jacobian": np.array(jacobian, float),
        "diffusivity": d[:, None, None],
        "velocity": np.zeros((count, 1)),
        "velocity_jacobian": np.zeros((count, count, 1)),
        "velocity_by_gradient": np.zeros((count, count, 1, 1)),
        "reaction_by_gradient": np.zeros((count, count, 1)),
        "steady": np.zeros(count, bool),
        "removal": np.zeros(count),
        "space_order": np.full(count, 2.0),
        "space_tempering": np.zeros(count),
    }
    return Linearization(np.ones(count), caputo, **fields | others)


def roots_at(model, q):
    return find_roots(Dispersion(model), log_squares(np.array([q], float))).s


def growth_of(model):
    return analyse(model, np.empty(0))


def last_diffusivity(model):
    return Coefficient("diffusivity", len(model.state) - 1, len(model.state) - 1)


def spans_of(model):
    return unstable_spans(model, last_diffusivity(model))


def with_last_diffusivity(model, d):
    return model.with_size(last_diffusivity(model), d)


def polynomial_roots(relation, q, denominator):
    """With one σ and rational orders, the determinant is a polynomial in w = (s + σ)^(1/denominator)."""
    alpha = np.array([term.alpha for (term,) in relation.memories])
    w, sigma, count = Polynomial([0, 1]), relation.memories[0][0].tempering, len(alpha)
    diagonal = [
        w**power + q**2 * d
        if relation.caputo
        else w**denominator - sigma + q**2 * d * w ** (denominator - power)
        for power, d in zip(
            (alpha * denominator).round().astype(int), relation.diffusivity.ravel(), strict=True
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
    found = [nearest_threshold(spans_of(relation(jacobian, [1, 5], a)), 5).size for a in (0.2, 0.5, 0.8, 1)]
    assert found == pytest.approx(values, abs=5e-5)


@pytest.mark.parametrize(("rate", "length", "unit"), [(1, 1, 1), (1e-9, 1e5, 1e8), (1e7, 1e-9, 1e-12)])
def test_the_fastest_wave_in_any_units(rate, length, unit):
    jacobian = rate * np.multiply(BRUSSELATOR, [[1, unit], [1 / unit, 1]])
    model = relation(jacobian, np.array([1, 17]) * length**2 * rate**0.5, 0.5)
    wave = growth_of(model).fastest
    assert wave.wavenumber * length == pytest.approx(1.253, abs=5e-4)
    assert (wave.growth_rate / rate, wave.frequency / rate) == pytest.approx((0.00849, 0.07059), abs=5e-6)


@pytest.mark.parametrize(
    "settings", [(1, 0), (0.5, 0), (0.99, 0), ([1, 0.5], 0), (0.4, 0.01), ([0.5, 0.8], [0.01, 0.1], True)]
)
def test_stability_changes_at_the_critical_diffusivity(settings):
    model = relation(BRUSSELATOR, [1, 5], *settings)
    critical = nearest_threshold(spans_of(model), 5).size
    sides = [
        growth_of(with_last_diffusivity(model, critical * factor)).curve.growing.any()
        for factor in (0.9999, 1.0001)
    ]
    assert sides == [False, True]


def test_spans_agree_with_the_roots_of_random_models():
    random, verdicts = np.random.default_rng(5), []
    for trial in range(24):
        jacobian = random.normal(size=(3, 3)) - 0.8 * np.eye(3)
        model = relation(jacobian, np.exp(random.normal(size=3)), random.uniform(0.3, 1, 3), trial % 3 / 10)
        spans = spans_of(model := replace(model, caputo=trial % 2 == 0))
        for d in (0.02, 50):
            grid = wavenumber_grid(Dispersion(model), 0.1, 14)
            verdicts.append(
                GrowthCurve.at(
                    Dispersion(with_last_diffusivity(model, d)), np.r_[-np.inf, grid]
                ).growing.any()
            )
            assert verdicts[-1] == any(span.low.size < d < span.high.size for span in spans)
    assert 10 < sum(verdicts) < 38


def test_a_conserved_total_is_neutral():
    for alpha in (0.2, 0.5, 1):
        exchange = relation(np.array([[1, 2], [-1, -2]]) / 3, [1, 1.9], alpha)
        assert spans_of(exchange)[0].low.size == pytest.approx(2, rel=1e-4)
        assert not growth_of(exchange).curve.growing.any()
        exchange = with_last_diffusivity(exchange, 10)
        ((low, high),) = growth_of(exchange).bands
        assert (low, high) == (0, pytest.approx((0.8 / 3) ** 0.5, rel=1e-4) if alpha == 1 else np.inf)


def test_neutral_models_are_not_unstable():
    for jacobian, alpha in itertools.product(([[0]], [[0, -1], [1, 0]]), (0.5, 1)):
        assert not growth_of(relation(jacobian, 1, alpha)).curve.growing.any()
        assert not growth_of(relation(jacobian, 1, alpha, caputo=True)).curve.growing.any()


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_with_an_immobile_activator_the_shortest_waves_win(alpha):
    wave = growth_of(relation(BRUSSELATOR, [0, 1], alpha)).fastest
    assert (wave.wavenumber, wave.growth_rate) == (np.inf, pytest.approx(1, rel=1e-4))


def random_transport(random, count):
    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.5)

    drifts = random.random() < 0.6
    return {
        "cross_diffusion": 0.4 * sparse(count, count) * (1 - np.eye(count)),
        "taxis": sparse(count, count) * (1 - np.eye(count)),
        "velocity": sparse(count, 1) * drifts,
        "velocity_jacobian": sparse(count, count, 1) * drifts,
    }


def random_memory(random, caputo):
    a, b = np.sort(random.uniform(0.2, 0.95, 2)).tolist()
    choices = [
        (Term(1.0, weight=2.0),),
        (Term(a, cutoff=0.4),),
        (Term(b, tempering=0.2),),
        (Term(1.0), Term(rate=0.7, weight=1.5)),
        (Term(1.0), Term(a, weight=0.5, tempering=0.3), Term(rate=2.0)),
        *[((Term((a, b)),), (Term(1 + a), Term(b, weight=0.3)))[random.integers(2)]] * caputo,
    ]
    return choices[random.integers(len(choices))]


def plain_determinant(model, s, q):
    """F for an array of s, written as the equations stand, from the steppers' own transforms."""
    time, moving, steady = [], [], []
    for row, (levels, unit) in enumerate(zip(model.kernels, np.eye(len(model.state)), strict=True)):
        memory = sum(s**level * kernel.laplace(s) for level, kernel in enumerate(levels))
        time.append(np.outer(s * memory if model.caputo else s, unit))
        if model.caputo:
            steady.append(model.state[row])
            moving.append(np.outer(s**0, unit))
        else:
            whole = levels[0].laplace(np.zeros(1))[0]
            steady.append(model.state[row] / whole)
            thinned = np.outer(steady[-1] * (whole - memory) / s, model.removal_jacobian[row])
            moving.append((unit + thinned) / memory[:, None])
    on_g = q**2 * (np.diag(model.diffusivity.ravel()) + model.cross_diffusion)
    on_g = on_g + 1j * q * np.diag(model.velocity.ravel())
    on_u = np.array(steady)[:, None] * (1j * q * model.velocity_jacobian[..., 0] - q**2 * model.taxis)
    return np.linalg.det(np.stack(time, 1) - model.jacobian + on_g @ np.stack(moving, 1) + on_u)


def random_model(seed):
    random, count, caputo = np.random.default_rng(seed), 2 + seed % 2, seed % 3 == 0
    others = random_transport(random, count)
    others["memories"] = tuple(random_memory(random, caputo) for _ in range(count))
    if seed % 3 == 1:
        others |= {"removal": random.random(count), "removal_jacobian": random.normal(size=(count, count))}
    jacobian = random.normal(size=(count, count)) - 1.5 * np.eye(count)
    return relation(jacobian, np.exp(random.normal(size=count)), 1, 0, caputo, **others)


@given(st.integers(0, 10**6), st.sampled_from([0.2, 0.7, 2]))
@settings(max_examples=60, deadline=None, derandomize=True)
def test_roots_with_any_flux_and_any_memory(seed, q):
    """Each root is one, and there are as many to the right of a line as F winds round 0 there."""
    model = random_model(seed)
    found = roots_at(model, q)
    if not model.drifts:
        found = np.r_[found, found[found.imag > 0].conj()]
    found = found[(found.real > -0.01) & (abs(found) < 1e3)]
    beside = plain_determinant(model, found + 1e-3 * abs(found), q)
    assert (abs(plain_determinant(model, found, q)) <= 1e-3 * abs(beside)).all()
    heights = np.geomspace(1e-5, 1e3, 4000)
    border = np.r_[1j * heights[::-1], -1j * heights, 1e3 * np.exp(1j * np.linspace(-1, 1, 200) * np.pi / 2)]
    phases = np.unwrap(np.angle(plain_determinant(model, border + 1e-3, q)))
    assert (found.real > 1e-3).sum() == round((phases[-1] - phases[0]) / (2 * np.pi))


def test_thresholds_with_any_flux_and_any_memory():
    verdicts = []
    for seed in range(12):
        model = random_model(seed)
        places = np.argwhere(model.taxis)
        coefficient = Coefficient("taxis", *places[0]) if len(places) else last_diffusivity(model)
        spans = unstable_spans(model, coefficient)
        edges = [edge.size * factor for edge in thresholds(spans) for factor in (0.9, 1.1)]
        for size in edges or [1]:
            changed = Dispersion(model.with_size(coefficient, size))
            curve = dispersion_curve(changed, np.array([edge.log_k for span in spans for edge in span]), 0)
            verdicts.append(curve.growing.any())
            assert verdicts[-1] == any(span.low.size < size < span.high.size for span in spans), seed
    assert 3 < sum(verdicts) < len(verdicts) - 3


def test_cross_diffusion_between_unequal_orders():
    """For the shortest waves, one species' column outweighs the others by factors such as e^1000."""
    cross = np.array([[0, 0, 0.3], [-0.1, 0, 0], [0.4, 0.3, 0]])
    jacobian = [[-1.1, 1.3, -0.9], [1.4, -1.9, -0.4], [-2.2, -2.4, -0.8]]
    model = relation(jacobian, [0.3, 2.2, 1], [0.2, 0.8, 0.4], cross_diffusion=cross)
    z, log_k = np.array([-2000 + 1j]), np.array([6000.0])
    exact = 3 * log_k + (0.8 + 0.2 + 0.6) * z + np.log(np.linalg.det(np.diag([0.3, 2.2, 1]) + cross))
    assert np.exp(Dispersion(model)(z, log_k, 0.0).log - exact) == pytest.approx([1])
    growth = growth_of(model)
    assert bool(growth.bands) == any(span.low.size < 1 < span.high.size for span in spans_of(model))
