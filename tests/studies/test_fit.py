"""Fits to data from exact solutions, against SciPy's `curve_fit` on those solutions."""

import json
from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from fit_samples import NOISE, TIMES, decay, fit
from scipy.optimize import curve_fit
from scipy.special import erf, erfcx
from scipy.stats import t as student

from fracrd import InputError
from fracrd.studies.fit.predictions.experiments import Prediction
from fracrd.studies.fit.search.coordinates import Coordinates
from fracrd.studies.fit.search.optimiser import Search
from fracrd.studies.fit.uncertainty import Uncertainty


def assert_agrees(result, values, covariance):
    errors = np.sqrt(np.diag(covariance))
    found = list(result.parameters.values())
    assert result.converged
    np.testing.assert_array_less(abs([parameter.value for parameter in found] - values), 0.05 * errors)
    np.testing.assert_allclose([parameter.error for parameter in found], errors, rtol=0.01)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), atol=0.01)


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_values_errors_and_intervals(unit):
    measured = 2 * np.exp(-0.8 * TIMES) + 0.02 * NOISE[:30]
    result = fit(decay(unit * measured), **{"parameters.A": unit})
    values, covariance = curve_fit(lambda t, k, A: A * np.exp(-k * t), TIMES, measured)
    assert_agrees(result, values * [1, unit], covariance * np.outer([1, unit], [1, unit]))
    k, squares = result.parameters["k"], np.mean((measured - values[1] * np.exp(-values[0] * TIMES)) ** 2)
    assert k.interval == pytest.approx(student.interval(0.95, 28, k.value, k.error))
    assert result.rms == pytest.approx(unit * np.sqrt(squares), rel=1e-3, abs=0)
    assert result.aic == pytest.approx(30 * np.log(squares * unit**2) + 4, abs=0.05)
    assert result.warnings == []


def test_weights_on_a_logarithmic_scale():
    share = np.linspace(0.01, 0.1, 30)
    measured = 2 * np.exp(-2 * TIMES + share * NOISE[:30])
    table = {"t": [*TIMES, 3], "c": [*measured, -1], "sd": [*(share * measured), 1]}
    result = fit(decay(table=table, scale="log", error="sd"))
    assert_agrees(result, *curve_fit(lambda t, k, A: np.log(A) - k * t, TIMES, np.log(measured), sigma=share))
    assert result.warnings == ["fit.data.0: 1 row was left out: 1 where the value has no logarithm (row 31)"]


def test_profiles_of_two_experiments_share_a_parameter():
    """At order ½, the wave cos(qx) decays as erfcx(d q² √t)."""
    x = np.tile(np.linspace(0, np.pi, 15), 2)
    q, t = np.repeat([[1, 2], [1, 0.5]], 15, axis=1)

    def exact(_, d, b):
        return b + np.cos(q * x) * erfcx(d * q**2 * np.sqrt(t))

    measured = exact(x, 0.7, 0.1) + 0.02 * NOISE[:30]
    data = [
        {"table": {"x": x[q == n], "c": measured[q == n]}, "x": "x", "time": 1 / n, "value": "c"}
        | {"model": "u + b", "set": {"parameters": {"q": n}}}
        for n in (1, 2)
    ]
    case = {
        "mesh": {"shape": "interval", "size": "pi", "cells": 24},
        "parameters": {"d": 0.1, "b": 0, "q": 1},
        "species": {"u": {"initial": "cos(q*x)", "diffusivity": "d", "alpha": 0.5}},
        "time": {"step": 0.002, "end": 1},
        "fit": {"free": {"d": [1e-3, 100], "b": [-np.inf, np.inf]}, "data": data},
    }
    result = fit(case)
    assert_agrees(result, *curve_fit(exact, x, measured))
    model, reach = result.tables[0].curves[0]
    grid = result.tables[0].layout.curves[0].grid
    assert (abs(model - 0.1 - np.cos(grid) * erfcx(0.7)) < 2 * reach).all() and reach.max() < 0.03
    assert result.warnings == []


def test_the_model_may_call_a_python_function():
    changes = {"functions.gain": lambda t: np.exp(-0.3 * t), "functions.idle": np.sin, "output.probes": [0]}
    result = fit(decay(model="A*u@0*gain(t)"), **changes)
    assert result.parameters["k"].value == pytest.approx(0.5, abs=0.02)


def test_a_scale_costs_no_runs():
    assert fit(decay(free={"A": [0, 9]}), **{"parameters.k": 0.8}).runs <= 4  # one, and the checks and curve


@pytest.mark.parametrize(
    ("case", "overrides", "warning"),
    [
        (decay(free={"k": [0, 9], "m": [0, 9], "A": [0, 9]}), {}, "cannot tell k and m apart"),
        (decay(free={"k": [0, 9], "A": [0, 9]}, model="2*u_mean"), {}, "cannot determine A"),
        (decay(free={"k": [1, 9], "A": [0, 9]}), {}, "k sits at its lower bound 1"),
        (decay(1 / (1 + 3 * TIMES)), {}, "residuals show a pattern"),
        (
            decay(np.exp(-2 * TIMES) + 1e-4 * NOISE[:30]),
            {"time.step": 0.1},
            "finer tolerance or step would move",
        ),
        (
            decay(np.exp(-TIMES) + 1e-3 * NOISE[:30], model="A*u", x=0),
            {"species.u": {"initial": "cos(pi*x)", "diffusivity": "k/10"}},
            "a finer mesh would move k",
        ),
    ],
)
def test_warnings(case, overrides, warning):
    result = fit(case, **overrides)
    assert any(warning in text for text in result.warnings), result.warnings
    assert result.converged
    json.dumps(result.as_dict(), allow_nan=False)


@pytest.mark.parametrize("from_file", [False, True])
def test_the_warning_says_how_far_a_blurred_jump_moves_the_answer(from_file, tmp_path):
    """The mean over a slab |x| < 1 that began at 1, in a long line with the diffusivity 0.8."""
    spread = np.sqrt(0.8 * TIMES)
    exact = erf(1 / spread) + spread / np.sqrt(np.pi) * np.expm1(-(spread**-2))
    case = decay(exact + 1e-4 * NOISE[:30], free={"k": [0, 9]}, model="slab")
    case["mesh"] = {"shape": "interval", "size": 8, "cells": 24}
    if from_file:
        points, cells = np.linspace([0, 0, 0], [8, 0, 0], 25), np.c_[:24, 1:25]
        meshio.write_points_cells(tmp_path / "line.vtu", points, [("line", cells)])
        case["mesh"] = {"file": tmp_path / "line.vtu"}
    case |= {
        "species": {"u": {"initial": "x < 1", "diffusivity": "k"}},
        "time": {"end": 3, "tolerance": 1e-5},
    }
    result = fit(case, **{"parameters.k": 0.8, "output.integrals.slab": "u*(x < 1)"})
    (warning,) = (text for text in result.warnings if text.startswith("a finer mesh would move k"))
    assert float(warning.split()[8].rstrip(",")) == pytest.approx(0.8 - result.parameters["k"].value, rel=0.5)


def test_a_failed_trial_does_not_end_the_fit():
    """u′ = k u² blows up within the data's times for k above 1/3."""
    case = decay(1 / (1 - 0.3 * TIMES) + 0.02 * NOISE[:30], free={"k": [0, 5]})
    result = fit(case, **{"species.u.reaction": "k*u^2", "parameters.k": 0.2})
    assert result.converged and result.parameters["k"].value == pytest.approx(0.3, abs=1e-3)
    assert "failed, and the fit went on" in result.warnings[0]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"fit.free.kk": [0, 1]}, "fit.free.kk: is not a parameter; did you mean 'k'"),
        ({"fit.free.k": [4, 5]}, "fit.free.k: the start, .* outside"),
        ({"fit.free.k": [5, 0]}, "fit.free.k: the lower bound"),
        ({"fit.data.0.scale": "sqrt"}, "fit.data.0.scale: "),
        ({"fit.data.0.value": "d"}, "fit.data.0.table: has no column 'd'"),
        ({"fit.data.0.model": "u@0"}, "fit.data.0.model: the run has no column 'u@0'"),
        ({"fit.data.0.model": "A*u"}, "fit.data.0.model: the species u needs a place"),
        ({"fit.data.0.model": "B*u_max"}, "fit.data.0.model: unknown name 'B'"),
        ({"fit.data.0.set": {"parameters.w": 1}}, "fit.data.0.set: parameters.w: "),
        ({"fit.data.0.x": 7}, "fit.data: .* outside the mesh"),
        ({"time.end": 2}, "time.end: must reach 3"),
    ],
)
def test_faults(overrides, cause):
    with pytest.raises(InputError, match=cause):
        fit(decay(), **overrides)


def column(times, d, beta, omega):
    """A pulse of length 3 in a half-infinite column with immobile water, by a Fourier series."""
    s = 0.6 + 2j * np.pi * np.arange(1500) / 20
    storage = s * (beta + omega / (s + omega / (1 - beta)))
    terms = np.exp(-2 * storage / (1 + np.sqrt(1 + 4 * d * storage))) * (1 - np.exp(-3 * s)) / s
    return (np.exp(np.outer(times, s)) @ (terms * np.r_[0.05, np.full(1499, 0.1)])).real


def test_a_breakthrough_curve_with_a_tolerance():
    times = np.linspace(0.5, 6, 36)
    measured = column(times, 0.02, 0.7, 0.8) + 0.01 * NOISE[:36]
    memory = [{"alpha": 1, "weight": "beta"}, {"rate": "omega/(1 - beta)", "weight": "1 - beta"}]
    sides = {"left": {"value": "t < 3"}, "right": {"outflow": True}}
    case = {
        "mesh": {"shape": "interval", "size": 1.6, "cells": 32},
        "model": {"form": "caputo"},
        "parameters": {"d": 0.05, "beta": 0.5, "omega": 0.3},
        "species": {
            "c": {"initial": 0, "diffusivity": "d", "velocity": 1, "memory": memory, "boundary": sides}
        },
        "time": {"end": 10, "tolerance": 1e-4},
        "output": {"probes": [1]},
        "fit": {
            "free": {"d": [1e-3, 1], "beta": [0.1, 0.99], "omega": [0.01, 100]},
            "data": {"table": {"t": times, "measured": measured}, "time": "t", "value": "measured"},
        },
    }
    result = fit(case)
    assert_agrees(result, *curve_fit(column, times, measured, [0.02, 0.7, 0.8]))
    assert result.runs <= 80 and result.warnings == []


@pytest.mark.parametrize("start", [(0.05, 0.5, 0.3), (0.15, 0.4, 2), (0.05, 0.55, 6), (0.12, 0.32, 2)])
def test_rough_starts_do_not_end_on_the_plateau_of_instant_exchange(start):
    """The exact solution stands in for the runs."""
    times = np.linspace(0.5, 6, 36)
    measured = column(times, 0.014, 0.82, 0.87) + 0.01 * NOISE[:36]
    exact = SimpleNamespace(
        predict=lambda points, *_: [Prediction([column(times, **point)], [None]) for point in points],
        residuals=lambda prediction: measured - prediction.values[0],
        choose_meshes=lambda _: False,
    )
    free = {"d": (0, np.inf), "beta": (0, 1), "omega": (0, np.inf)}
    search = Search(exact, Coordinates(free, dict(zip(free, start, strict=True))))
    search.run(lambda _: None)
    values, covariance = curve_fit(column, times, measured, [0.014, 0.82, 0.87])
    assert search.converged
    assert (abs(search.coordinates.values(search.best.z) - values) < 0.05 * np.diag(covariance) ** 0.5).all()


@pytest.mark.parametrize("start", [1e-9, 1e12])
def test_a_start_may_be_decades_off(start):
    result = fit(decay(free={"A": [1e-20, np.inf]}), **{"parameters.k": 0.8, "parameters.A": start})
    assert result.converged and result.parameters["A"].value == pytest.approx(2, abs=0.02)


def test_a_parameter_that_runs_off_is_named():
    """The data lie above the model for every m, so the cost falls all the way to m = ∞."""
    case = decay(free={"m": [0, np.inf]}, model="1.95*u_mean*m/(1 + m)")
    result = fit(case, **{"species.u.reaction": "-0.8*u"})
    assert not result.converged
    assert result.warnings[0].startswith("m ran off to") and "finite bounds" in result.warnings[0]
    assert not any("cannot" in text or "converge" in text for text in result.warnings)


def test_the_figure_is_labelled_for_a_paper():
    case = decay(free={"lambda_1": [0, 9], "beta": [0, 9], "betas": [-9, 9]}, model="beta*u_mean + betas")
    case["parameters"] = {"lambda_1": 1, "beta": 1, "betas": 0}
    figure = fit(case, **{"species.u.reaction": "-lambda_1*u"}).figures["fit"]
    assert all(part in figure.get_suptitle() for part in ("λ_1 = ", "β = ", "betas = ", "standard error"))
    assert "its 95% band" in figure.axes[0].get_legend().get_texts()[-1].get_text()
    assert figure.axes[1].get_xlim()[0] == 0


def test_a_parameter_may_move_a_switch_or_stretch_the_mesh():
    def exact(t, k, A):
        return np.exp(-k * t) * np.expm1(k * np.minimum(t, A)) / k * A

    measured = exact(TIMES, 1.5, 1.23) + 0.005 * NOISE[:30]
    changes = {"mesh.size": "A", "species.u.initial": 0, "species.u.reaction": "(t < A) - k*u"}
    changes |= {"time.tolerance": 1e-5, "output.integrals.amount": "u"}
    result = fit(decay(measured, model="amount"), **changes)
    assert_agrees(result, *curve_fit(exact, TIMES, measured, [1.5, 1.23]))


@pytest.mark.parametrize(
    ("truth", "start", "bounds"),
    [
        (2e-7, 0, (0, np.inf)),
        (2e-7, 0, (-np.inf, np.inf)),
        (2e-7, 1, (0, 1)),
        (2e-7, 1, (1e-30, 1)),
        (2e-7, 1e-30, (1e-30, 1)),
        (3e12, 0, (0, np.inf)),
        (3e12, 1, (1, np.inf)),
        (-2e-15, 0, (-1, 0)),
    ],
)
@pytest.mark.parametrize(("gain", "first_gain"), [(2, 0), (2e-12, 0), (2e-12, 1), (2e9, 0)])
def test_a_start_at_zero_or_on_a_bound_at_any_scale(truth, start, bounds, gain, first_gain):
    """The exact solution stands in for the runs."""

    def model(k, A):
        return A * np.exp(np.minimum(-k * TIMES / truth, 50))

    measured = gain * (np.exp(-TIMES) + 0.01 * NOISE[:30])
    exact = SimpleNamespace(
        predict=lambda points, *_: [Prediction([model(**point)], [None]) for point in points],
        residuals=lambda prediction: measured - prediction.values[0],
        choose_meshes=lambda _: False,
    )
    free = {"k": bounds, "A": (0, first_gain or np.inf)}
    search = Search(exact, Coordinates(free, {"k": start, "A": first_gain}))
    search.run(lambda _: None)
    found = search.coordinates.fitted(search.best.z, Uncertainty(search.jacobian, search.best.residuals))
    values, covariance = curve_fit(lambda t, k, A: A * np.exp(-k * t), TIMES, measured / gain)
    assert search.converged
    assert [one.value for one in found.values()] == pytest.approx(values * [truth, gain], rel=1e-3, abs=0)
    errors = abs(np.sqrt(np.diag(covariance)) * [truth, gain])
    assert [one.error for one in found.values()] == pytest.approx(errors, rel=0.02, abs=0)


@pytest.mark.parametrize("start", [0, 1])
def test_a_slow_rate_from_a_bound_with_a_tolerance(start):
    case = decay(table={"t": 1e7 * TIMES, "c": np.exp(-2 * TIMES) + 1e-3 * NOISE[:30]}, free={"k": [0, 1]})
    result = fit(case | {"time": {"end": 3e7}}, **{"parameters.k": start})
    assert result.converged and result.parameters["k"].value == pytest.approx(2e-7, rel=3e-3)


def test_an_error_that_outweighs_all_others_is_named():
    def with_error(error):
        table = {"t": TIMES, "c": 2 * np.exp(-0.8 * TIMES) + 0.02 * NOISE[:30], "sd": np.full(30, 0.02)}
        table["sd"][3] = error
        return decay(table=table, error="sd", model="A*exp(-k*t)") | {"species": {"u": {"initial": 1}}}

    with pytest.raises(InputError, match=r"fit\.data\.0\.error: row 4: the error 4e-16 is so small"):
        fit(with_error(4e-16))
    result = fit(with_error(1e-6))
    assert any("row 4: the error 1e-06" in text for text in result.warnings), result.warnings
    assert not any("apart" in text for text in result.warnings)
