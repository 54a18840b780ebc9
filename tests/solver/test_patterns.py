import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import brusselator, line, solve

import fracrd
from fracrd.fem.space.noise import noise


@settings(max_examples=10)
@given(st.floats(0.05, 1), st.floats(0, 3), st.sampled_from(["stabilized", "newton"]), st.integers(1, 4))
def test_the_total_amount_is_conserved(alpha, sigma, scheme, degree):
    species = {"u": {"initial": "1 + noise()", "alpha": alpha, "tempering": sigma, "diffusivity": "1 + x"}}
    means = fracrd.solve(line(species, degree=degree), overrides={"time.scheme": scheme}).summary["u_mean"]
    np.testing.assert_allclose(means, means[0], rtol=1e-10)


@pytest.mark.parametrize(("d", "grows"), [(12, False), (19, True)])
def test_noise_grows_only_above_the_turing_threshold(d, grows):
    """The threshold is d = 14.93."""
    case = line(brusselator(d, initial="1e-4*noise()"), size=50, cells=64, step=0.05)
    early, late = (solve(case, time__end=end)[1][0].std() for end in (100, 500))
    assert late > 10 * early if grows else late < early / 3


# The last column is the range of u at the end, from a run with half the step.
VARIANTS = [
    ("gierer-meinhardt-1d", 0.2, 7, 0, 2.64),
    ("gierer-meinhardt-1d", 0.2, 7, 0.4, 0.8763),
    ("gierer-meinhardt-1d", 0.2, 7, 5, 0.5924),
    ("gierer-meinhardt-1d", 0.5, 14, 0, 0.07941),
    ("gierer-meinhardt-1d", 0.5, 14, 0.4, 0.03705),
    ("gierer-meinhardt-1d", 0.5, 14, 5, 0.01318),
    ("gierer-meinhardt-1d", 0.8, 21, 0, 0.8695),
    ("gierer-meinhardt-1d", 0.8, 21, 0.4, 1.13),
    ("gierer-meinhardt-1d", 0.8, 21, 5, 0.243),
    ("brusselator-1d", 0.2, 9, 0, 0.06387),
    ("brusselator-1d", 0.2, 9, 0.5, 0.008949),
    ("brusselator-1d", 0.2, 9, 5, 0.01246),
    ("brusselator-1d", 0.5, 17, 0, 0.09338),
    ("brusselator-1d", 0.5, 17, 0.5, 0.03787),
    ("brusselator-1d", 0.5, 17, 5, 0.01943),
    ("brusselator-1d", 0.8, 23, 0, 0.03271),
    ("brusselator-1d", 0.8, 23, 0.5, 0.02312),
    ("brusselator-1d", 0.8, 23, 5, 0.006939),
]


@pytest.mark.parametrize(("name", "alpha", "d", "q", "spread"), VARIANTS)
def test_the_papers_variants_at_a_long_step(name, alpha, d, q, spread, caplog):
    settings = {"parameters__alpha": alpha, "parameters__d": d, "parameters__q": q}
    assert np.ptp(solve(name, time__step=0.05, **settings)[1][0]) == pytest.approx(spread, rel=0.25)
    assert all("time.step is too long" in record.getMessage() for record in caplog.records)


@pytest.mark.parametrize(
    ("name", "peak"), [("brusselator-mixed-1d", 10.9), ("gierer-meinhardt-mixed-1d", 15.8)]
)
def test_the_default_stabilization_follows_the_spikes(name, peak, caplog):
    assert solve(name, time__step=0.05)[1][0].max() == pytest.approx(peak, rel=0.02)
    assert not caplog.records


def test_a_users_own_stabilization_that_lets_the_solution_flip_is_named():
    own = {"species__u__stabilization": 5, "species__v__stabilization": 6}
    with pytest.raises(
        fracrd.RunError, match=r"the step is unstable.*leave out species\.[uv]\.stabilization"
    ):
        solve("brusselator-mixed-1d", time__step=0.05, **own)


def test_a_flip_that_explodes_ends_the_run():
    species = {"u": {"initial": 1, "reaction": "-400*t^4*u + 1", "stabilization": 0}}
    with pytest.raises(fracrd.RunError, match="the step is unstable"):
        solve(line(species, cells=2, end=1.5))


def test_a_step_too_long_for_the_tempering_is_reported(caplog):
    solve(line({"u": {"initial": "cos(x)", "alpha": 0.5, "tempering": 100}}))
    assert "species.u.tempering" in caplog.text


def test_tempering_carries_subdiffusion_into_normal_diffusion(tmp_path):
    summary = fracrd.run("tempered-spreading", tmp_path, overrides={"output.pictures": False}).summary
    slopes = np.diff(np.log(summary["msd"][1:])) / np.diff(np.log(summary["t"][1:]))
    assert slopes[0] == pytest.approx(0.5, abs=0.02)
    assert slopes[-1] == pytest.approx(1, abs=0.04)
    assert (np.diff(slopes) > 0).all()


def test_noise_is_uniform_independent_and_blind_to_the_last_bit():
    points = np.array(np.meshgrid(np.linspace(0, 64, 257), np.linspace(-1, 1, 257), [0.0])).reshape(3, -1)
    draws = noise(points, 64, 0, "u")
    np.testing.assert_allclose(np.histogram(draws, 10, (-1, 1))[0] / draws.size, 0.1, atol=0.005)
    others = [np.roll(draws, 1), np.roll(draws, 257), noise(points, 64, 1, "u"), noise(points, 64, 0, "v")]
    assert abs(np.corrcoef([draws, *others])[0, 1:]).max() < 0.015
    for direction in (-np.inf, np.inf):
        assert np.array_equal(
            noise(np.nextafter(points, direction), np.nextafter(64, direction), 0, "u"), draws
        )
