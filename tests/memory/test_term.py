import mpmath as mp
import numpy as np
import pytest
from support import ROOT, script

from fracrd.memory import FractionalTerm


def relax(steps, form, order, tempering):
    """At t = 0.5, 1, 1.5, 2: D(y − 1) = 1 + t − 2y in Caputo's form, and y′ = 1 + t − 2 D y in the other."""
    y, path = np.ones(1), []
    term = FractionalTerm(y, order, step=2 / steps, steps=steps, tempering=tempering, form=form)
    rate = FractionalTerm(y, 1, step=2 / steps, steps=steps)
    for t in 2 * np.arange(1, steps + 1) / steps:
        source = 1 + t + term.start
        if form == "caputo":
            y[:] = (source - term(0) - 2 * term.plain(0)) / (term.weight + 2)
        else:
            y[:] = (source - rate(0) - 2 * term(0)) / (rate.weight + 2 * term.weight)
        term.advance()
        rate.advance()
        path.append(y[0])
    return np.array(path[steps // 4 - 1 :: steps // 4])


@pytest.mark.parametrize(
    ("form", "order"),
    [("caputo", 0.3), ("caputo", 1), ("riemann-liouville", 0.6), ("riemann-liouville", -0.5)],
)
@pytest.mark.parametrize("tempering", [0, 0.8])
def test_both_forms_are_second_order(form, order, tempering):
    def transform(s):
        symbol, source = (s + tempering) ** order, 1 / s + 1 / s**2
        return (source + symbol / s) / (symbol + 2) if form == "caputo" else (source + 1) / (s + 2 * symbol)

    exact = [float(mp.invertlaplace(transform, t)) for t in (0.5, 1, 1.5, 2)]
    coarse, fine = (abs(relax(steps, form, order, tempering) - exact).max() for steps in (400, 800))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_a_vec_and_a_complex_array_serve_as_solutions():
    from petsc4py import PETSc

    vec, array = PETSc.Vec().createSeq(2), np.zeros(1, complex)
    terms = [FractionalTerm(solution, 0.5, step=0.1, steps=20) for solution in (vec, array)]
    for n in range(20):
        vec.array[:], array[:] = (n, n * n), n + 1j * n * n
        for term in terms:
            term.advance()
    assert terms[0].past.array.tolist() == terms[1].past.view(float).tolist()
    assert terms[0](vec).array.tolist() == pytest.approx(terms[1](array).view(float).tolist())
    with pytest.raises(ValueError, match="steps is 20"):
        terms[0].advance()


@pytest.mark.parametrize(
    "bad",
    [{"solution": [1.0]}, {"solution": np.ones(2, int)}, {"order": 1.5}, {"steps": 0}, {"form": "riesz"}],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} "):
        FractionalTerm(**{"solution": np.ones(2), "order": 0.5, "step": 0.1, "steps": 5} | bad)


def outlet(s):
    """The transform of the tracer's concentration at x = 1, where its slope is zero."""
    root = mp.sqrt(1 + 0.2 * (s + 0.5 * s**0.6))
    up, down = (1 + root) / 0.1, (1 - root) / 0.1
    return (up - down) / (up * mp.exp(-down) - down * mp.exp(-up)) / s


def test_the_tracer_matches_laplace_inversion_on_one_and_two_ranks():
    coarse, fine, parallel = (
        np.loadtxt(script(ROOT / "examples" / "tracer.py", steps, ranks=ranks).stdout.splitlines())
        for steps, ranks in ((80, 1), (160, 1), (80, 2))
    )
    exact = [float(mp.invertlaplace(outlet, t)) for t in fine[:, 0]]
    errors = [abs(run[:, 1] - exact).max() for run in (coarse, fine)]
    assert errors[1] < 2e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(parallel, coarse, atol=1e-9)
