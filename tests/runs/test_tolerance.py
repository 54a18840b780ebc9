"""Runs whose steps follow a tolerance: their saved times, their record of steps, and resuming them."""

import json
import shutil
import signal

import numpy as np
import pytest
from reference import line
from scipy.special import erfcx
from support import cli

import fracrd
from fracrd.output.recorder import FileRecorder
from fracrd.runs.progress import logarithmic_from

DOSE = {"time": 2, "add": {"u": "cos(x)"}}


def decay(form="riemann-liouville", **output):
    """u = E_½(−√t) cos x = erfcx(√t) cos x, in both forms."""
    tables = {"time": {"tolerance": 1e-6, "end": 1}, "model": {"form": form}}
    output = {"probes": [0], "pictures": False} | output
    return line({"u": {"initial": "cos(x)", "alpha": 0.5}}, degree=4, output=output, **tables)


def assert_exact(results, rtol=1e-5):
    t = results.probes["t"]
    np.testing.assert_allclose(results.probes["u@0"], erfcx(np.sqrt(t)), rtol=rtol)
    np.testing.assert_allclose(results.fields["u"][:, 0], erfcx(np.sqrt(results.times)), rtol=rtol)
    assert np.diff(t).min() > 0
    assert len(results.steps["t"]) == results.info["steps"]
    np.testing.assert_allclose(np.cumsum(results.steps["step"]), results.steps["t"], rtol=1e-9)


def test_logarithmic_times_are_met_exactly(tmp_path):
    case = decay(times={"first": 1e-3, "per_decade": 4}, fields=5)
    results = fracrd.run(case, tmp_path, overrides={"time.end": 100})
    assert results.probes["t"][1::4].tolist() == [1e-3, 0.01, 0.1, 1, 10, 100]
    np.testing.assert_allclose(results.probes["t"], [0, *np.logspace(-3, 2, 21)], rtol=1e-14)
    assert len(results.times) == 5
    assert set(results.steps["order"]) == {1, 2, 3, 4, 5}
    assert_exact(results)
    np.testing.assert_equal(fracrd.solve(case, overrides={"time.end": 100}).steps, results.steps)


def test_many_saved_times_may_lie_in_one_step():
    results = fracrd.solve(decay(every=1e-3, fields=2))
    assert results.info["steps"] < 500
    assert results.probes["t"].tolist() == [k / 1000 for k in range(1001)]
    assert_exact(results)


def test_progress_counts_decades_where_the_saved_times_do():
    assert logarithmic_from([0, *np.logspace(-3, 2, 21)]) == 1e-3
    assert logarithmic_from(np.linspace(0, 100, 21)) is None


@pytest.mark.parametrize("form", ["riemann-liouville", "caputo"])
def test_a_run_extends_far_beyond_its_first_end(tmp_path, form):
    fracrd.run(decay(form, times={"first": 0.01, "per_decade": 2}), tmp_path)
    results = fracrd.resume(tmp_path, overrides={"time.end": 1e4, "time.max_step": 500})
    assert len(results.times) == 14
    assert results.steps["step"].max() <= 500 * (1 + 1e-12)
    assert_exact(results)


def test_the_tolerance_may_change(tmp_path):
    fracrd.run(decay(every=0.5), tmp_path / "tight")
    shutil.copytree(tmp_path / "tight", tmp_path / "loose")
    tight, loose = (
        fracrd.resume(tmp_path / name, overrides={"time.end": 50, "time.tolerance": tolerance})
        for name, tolerance in (("tight", 1e-8), ("loose", 1e-3))
    )
    assert tight.info["steps"] > loose.info["steps"] + 50
    assert_exact(tight)
    assert_exact(loose, 2e-3)


def test_a_later_event_may_be_added(tmp_path):
    fracrd.run(decay(every=0.5), tmp_path)
    later = {
        "parameters.dose": 3,
        "events": [{"time": 2, "add": {"u": "dose*cos(x)"}}],
        "time.breaks": [1, 3],
    }
    probes = fracrd.resume(tmp_path, overrides={"time.end": 4} | later).probes
    t = probes["t"]
    exact = erfcx(np.sqrt(t)) + 3 * (t >= 2) * erfcx(np.sqrt(abs(t - 2)))
    np.testing.assert_allclose(probes["u@0"], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time.step": 0.01}, "time.step: .* keep the past in different ways"),
        ({"events": []}, "events: .* only later ones"),
        ({"events": [DOSE | {"time": [2, 3]}]}, "events: .* reached t = 3"),
        ({"time.breaks": [1]}, "time.breaks: .* only later ones"),
        ({"time.end": 2.9}, "time.end: .* already reached t = 3"),
        ({"output.fluxes": ["left"]}, "output.fluxes: .* lack the new columns"),
    ],
)
def test_a_change_to_the_past_is_refused(tmp_path, change, message):
    fracrd.run(decay(every=1) | {"events": [DOSE], "time": {"tolerance": 1e-2, "end": 3}}, tmp_path)
    with pytest.raises(fracrd.InputError, match=f"^{message}"):
        fracrd.resume(tmp_path, overrides={"time.end": 4} | change)


def test_a_stopped_run_goes_on_through_other_ranks(tmp_path, monkeypatch):
    observe = FileRecorder.observe

    def interrupting(recorder, state):
        observe(recorder, state)
        if state.time == 0.5:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(FileRecorder, "observe", interrupting)
        with pytest.raises(fracrd.RunStopped, match=r"fracrd\.resume\("):
            fracrd.run(
                decay(every=0.01, fluxes=["left"]), tmp_path, overrides={"output.checkpoint_seconds": 1e-3}
            )
    assert 0.5 <= json.loads((tmp_path / "run.json").read_text())["time"] < 1
    cli("resume", tmp_path, "--set=time.end=1.5", "--set=output.checkpoint_seconds=300", ranks=2)
    results = fracrd.resume(tmp_path, overrides={"time.end": 2})
    assert results.times.tolist() == [k / 100 for k in range(201)]
    assert abs(results.summary["u_total@left"]).max() < 1e-9
    assert_exact(results)


def test_a_damaged_field_file_is_computed_again(tmp_path):
    fracrd.run(decay(every=0.1, fields=3), tmp_path)
    (tmp_path / "fields" / "state-000005.vtu").write_bytes(b"")
    assert_exact(fracrd.resume(tmp_path))


def test_a_blow_up_keeps_the_states_and_the_steps(tmp_path):
    case = decay(every=0.1) | {"species": {"u": {"initial": 1, "reaction": "u^2"}}}
    with pytest.raises(fracrd.RunError):
        fracrd.run(case, tmp_path, overrides={"time.end": 2})
    results = fracrd.load(tmp_path)
    assert results.info["status"] == "failed"
    np.testing.assert_allclose(results.probes["u@0"][:10], 1 / (1 - np.arange(10) / 10), rtol=1e-3)
    assert results.steps["t"][-1] == pytest.approx(1, abs=1e-3)
