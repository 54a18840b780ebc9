"""The dispersion relation with steady species and gradients, against closed forms."""

import numpy as np
import pytest

import fracrd


def case(species, form="caputo", shape="interval"):
    mesh = {"shape": shape, "size": 40}
    return {"mesh": mesh, "model": {"form": form}, "species": species, "time": {"end": 10}}


@pytest.mark.parametrize(("alpha", "factor"), [(1, 1), (0.6, 1), (0.6, -1e6)])
def test_cahn_hilliard(alpha, factor):
    """s^α = M q² (1 − 3u² − ε² q²), whatever factor the steady equation has."""
    species = {
        "u": {"alpha": alpha, "diffusivity": 0, "cross_diffusion": {"mu": 3}, "initial": 0.2},
        "mu": {
            "steady": True,
            "reaction": f"{factor}*(u^3 - u - mu)",
            "diffusivity": 0,
            "cross_diffusion": {"u": -0.25 * factor},
        },
    }
    result = fracrd.stability(case(species))
    assert result.steady_state == pytest.approx({"u": 0.2, "mu": 0.2**3 - 0.2})
    assert result.unstable_wavenumbers == [[0, pytest.approx(np.sqrt(0.88 / 0.25), rel=1e-4)]]
    assert result.fastest["wavenumber"] == pytest.approx(np.sqrt(0.88 / 0.5), rel=1e-4)
    assert result.fastest["growth_rate"] == pytest.approx((3 * 0.88**2) ** (1 / alpha))
    assert not fracrd.stability(case(species), overrides={"species.u.initial": 0.6}).unstable


@pytest.mark.parametrize("drift", [{"taxis": {"c": 3}}, {"velocity": ["3*grad_x(c)", "3*grad_y(c)"]}])
def test_cells_that_follow_a_steady_signal(drift):
    """s = −q² + χ u q² / (1 + d q²), which is unstable for q² < (χ u − 1) / d."""
    species = {"u": {"initial": 2} | drift, "c": {"steady": True, "reaction": "u - c", "diffusivity": 0.5}}
    result = fracrd.stability(case(species, "riemann-liouville", "rectangle"))
    assert result.unstable_wavenumbers == [[0, pytest.approx(np.sqrt(10), rel=1e-4)]]
    assert result.fastest["growth_rate"] == pytest.approx(2 * (np.sqrt(6) - 1) ** 2)
    if "taxis" in drift:
        assert result.thresholds["species.u.taxis.c"]["critical"] == pytest.approx(0.5, rel=1e-3)


def test_a_steady_inhibitor_has_turing_s_threshold():
    """s = 1 − q² − 2 / (1 + d q²) first reaches 0 at d = 3 + √8, for any order."""
    species = {
        "u": {"alpha": 0.7, "initial": 0, "reaction": "u - 2*v"},
        "v": {"steady": True, "reaction": "u - v", "diffusivity": 10},
    }
    assert fracrd.stability(case(species)).critical_diffusivity == pytest.approx(3 + np.sqrt(8), rel=1e-5)


def test_a_gradient_in_a_reaction_acts_as_the_same_drift():
    def analysed(**inhibitor):
        species = {
            "u": {"initial": 0, "reaction": "u - 2*v"},
            "v": {"initial": 0, "diffusivity": 20} | inhibitor,
        }
        return fracrd.stability(case(species))

    drifting = analysed(reaction="2*u - 3*v", velocity=5)
    written = analysed(reaction="2*u - 3*v - 5*grad_x(v) + grad2(u)")
    assert written.fastest == pytest.approx(drifting.fastest)
    assert written.direction == drifting.direction
    assert "species.v.reaction: has no finite slope" in analysed(reaction="-v + sqrt(grad2(v))").reason


def test_a_case_of_steady_species_alone_is_refused():
    with pytest.raises(fracrd.InputError, match="all steady"):
        fracrd.stability({"mesh": {"shape": "interval"}, "species": {"h": {"steady": True}}})
