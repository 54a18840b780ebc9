"""Transport that makes no sense is named, with its time and place, on any number of ranks."""

import re

import pytest
import tomli_w
from support import cli

import fracrd
from fracrd import InputError, RunError

STEPPING = pytest.mark.parametrize("time", [{"step": 0.01}, {"tolerance": 1e-4}], ids=["step", "tolerance"])


def case(shape="interval", time=None, **keys):
    return {
        "mesh": {"shape": shape, "cells": 8},
        "species": {"u": {"initial": "x", **keys}, "c": {"initial": "x^2"}},
        "time": {"end": 1, **(time or {"step": 0.01})},
        "output": {"pictures": False},
    }


@pytest.mark.parametrize(
    ("shape", "keys", "message"),
    [
        ("interval", {"velocity": [1, 0]}, "velocity: needs 1 component on this mesh, for x, but has 2"),
        ("rectangle", {"velocity": 1}, "velocity: needs 2 components"),
        ("sphere", {"velocity": [0, 0]}, "velocity: needs 3 components"),
        ("interval", {"velocity": "sqrt(x - 0.5)"}, r"velocity: is not finite at \(0\)"),
        ("interval", {"velocity": "inside(core)"}, "velocity: there is no cell group 'core'"),
        ("interval", {"diffusivity": "1 + inside(core)"}, "diffusivity: there is no cell group 'core'"),
        ("interval", {"diffusivity": "x - 0.5", "velocity": 1}, r"diffusivity: is negative at \(0\)"),
        ("interval", {"diffusivity": "0.99 - u"}, r"diffusivity: is negative at \(1\) at the start"),
        ("interval", {"diffusivity": "log(u - 2)"}, "diffusivity: is not finite"),
        ("rectangle", {"diffusivity": [1, 2]}, "diffusivity: a tensor is a list of rows"),
        ("rectangle", {"diffusivity": [[1]]}, "diffusivity: a tensor is 2 × 2 on this mesh, not 1 × 1"),
        ("rectangle", {"diffusivity": [[1, 0.5], [0, 1]]}, "diffusivity: is not symmetric"),
        ("rectangle", {"diffusivity": [[1e-30, 2e-30], [2e-30, 1e-30]]}, "diffusivity: is not positive semi"),
        (
            "box",
            {"diffusivity": [[1, -0.6, -0.6], [-0.6, 1, -0.6], [-0.6, -0.6, 1]]},
            "diffusivity: is not pos",
        ),
        ("interval", {"taxis": {"C": 1}}, "taxis.C: there is no such species; did you mean 'c'"),
        ("interval", {"taxis": "c"}, "taxis: needs a table from a species"),
        ("interval", {"taxis": {"u": 1}}, "taxis.u: must name another species"),
        ("interval", {"cross_diffusion": {"u": 1}}, "cross_diffusion.u: must name another species"),
        ("interval", {"boundary": {"left": {"outflow": True, "value": 0}}}, "boundary.left: give either"),
        ("interval", {"velocity": 1, "boundary": {"end": {"outflow": True}}}, "boundary.end: there is no"),
        ("interval", {"drift": 1}, "drift: unknown key; did you mean 'velocity'"),
    ],
)
def test_bad_input(shape, keys, message):
    with pytest.raises(InputError, match=f"species.u.{message}"):
        fracrd.solve(case(shape, **keys))


@STEPPING
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"diffusivity": "0.5 - t*x"}, "is negative"),
        ({"diffusivity": "1 - u", "initial": 0.5, "reaction": 1}, "is negative"),
        ({"diffusivity": "sqrt(1 - u)", "initial": 0.5, "reaction": 1}, "is not finite"),
        ({"diffusivity": "1 - u", "initial": 0, "boundary": {"left": {"value": "2*t"}}}, "is negative"),
        ({"diffusivity": [[1, "2*t"], ["2*t", 1]], "shape": "rectangle"}, "is not positive semi-definite"),
    ],
)
def test_a_diffusivity_that_goes_wrong_at_half_time(time, keys, cause):
    with pytest.raises(RunError, match=rf"species.u.diffusivity: {cause} at t = \S+, at \(") as caught:
        fracrd.solve(case(time=time, **keys))
    assert 0.5 <= float(re.search(r"at t = ([\d.]+)", str(caught.value))[1]) < 0.53


@STEPPING
@pytest.mark.parametrize(
    "keys", [{"diffusivity": "u"}, {"diffusivity": "u*(1 - u)"}, {"diffusivity": "u^1.5"}]
)
def test_the_ripples_of_a_front_do_not_end_a_run(time, keys):
    overrides = {"mesh.cells": 20, "mesh.size": 4}
    results = fracrd.solve(case(time=time, initial="x < 1.1", **keys), overrides=overrides)
    assert results.summary["u_mean"][-1] == pytest.approx(results.summary["u_mean"][0], rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "keys", "warning"),
    [
        ("interval", {"velocity": 1}, r"velocity: the flow meets a closed side at \(1\),"),
        ("interval", {"velocity": "max(t - 0.495, 0)"}, r"closed side at \(1\) at t = 0.(5|49)"),
        ("interval", {"velocity": 1, "boundary": {"all": {"outflow": True}}}, r"enters .* at \(0\)"),
        ("interval", {"boundary": {"left": {"outflow": True}}}, "boundary.left: only drift leaves"),
        ("interval", {"velocity": 1, "boundary": {"right": {"flux": 0}}}, None),
        ("interval", {"velocity": 1, "boundary": {"right": {"value": 0}}}, None),
        (
            "interval",
            {"velocity": 900, "boundary": {"right": {"flux": 0}}},
            r"layer at \(1\) that is thinner",
        ),
        ("interval", {"velocity": 1, "diffusivity": 1e-3, "boundary": {"all": {"value": 0}}}, "is thinner"),
        ("interval", {"velocity": 1, "diffusivity": 0, "boundary": {"all": {"value": "x - t"}}}, None),
        ("interval", {"velocity": "sin(pi*x)"}, None),
        ("disk", {"velocity": ["-y", "x"]}, None),
    ],
)
@STEPPING
def test_warnings(time, shape, keys, warning):
    heard = fracrd.solve(case(shape, time, **keys)).info["warnings"]
    heard = [text for text in heard if re.search("velocity|boundary|cross_diffusion", text)]
    assert len(heard) == (warning is not None)
    assert warning is None or re.search(warning, heard[0])


def test_two_populations_that_press_on_each_other_stay_apart():
    """The ripples at their contact keep one sign over several cells."""
    species = {
        "u": {"diffusivity": "u", "cross_diffusion": {"w": "u"}, "initial": "x < 0.3"},
        "w": {"diffusivity": "w", "cross_diffusion": {"u": "w"}, "initial": "x > 0.7"},
    }
    results = fracrd.solve(
        {"mesh": {"shape": "interval", "cells": 50}, "species": species, "time": {"end": 1}}
    )
    assert results.at([0.2, 0.8])["u"][-1] == pytest.approx([0.6, 0], abs=0.01)


@pytest.mark.parametrize(("back", "warned"), [(0.4, False), (-3, False), (0.6, True)])
def test_cross_diffusion_that_runs_backward_is_named(back, warned):
    overrides = {"species.c.cross_diffusion": {"u": back}, "time.step": 1e-5, "time.end": 1e-4}
    heard = fracrd.solve(case(cross_diffusion={"c": 2}), overrides=overrides).info["warnings"]
    assert any("species.c.cross_diffusion.u: " in text for text in heard) == warned


def test_a_root_in_a_velocity_is_not_cut_off_in_silence():
    with pytest.raises(RunError, match=r"species.u.velocity: is not finite at t = 0\.5"):
        fracrd.solve(
            case(velocity="sin(pi*x)*sqrt(1 - c)"), overrides={"species.c": {"initial": 0.5, "reaction": 1}}
        )


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ("interval", {"velocity": 1, "boundary": {"left": {"value": 1}, "right": {"outflow": True}}}),
        ("rectangle", {"boundary": {"left": {"flux": "y < 0.1"}, "right": {"value": 0}}}),
    ],
    ids=["outflow", "patch"],
)
def test_fluxes_through_sides_that_only_some_ranks_can_tell_apart(tmp_path, shape, keys):
    document = case(shape, **keys)
    if shape == "rectangle":
        document["mesh"] |= {"size": [8, 1], "cells": [16, 3]}  # so that one rank holds the whole left side
    document["output"]["fluxes"] = ["right", "all"]
    path = tmp_path / "column.toml"
    path.write_text(tomli_w.dumps(document))
    cli("run", path, "--out", tmp_path / "run", ranks=2, timeout=120)
    alone, shared = fracrd.solve(path).summary, fracrd.load(tmp_path / "run").summary
    for column in ("u_total@right", "u_total@all"):
        assert shared[column] == pytest.approx(alone[column], abs=1e-8)


def test_ranks_agree_on_a_front_and_on_a_failure(tmp_path):
    keys = {
        "diffusivity": "1e-4*(0.205 - t*x*y)",
        "velocity": ["1 + u/4", 0.3],
        "taxis": {"c": 0.2},
        "alpha": 0.8,
        "boundary": {"right": {"outflow": True}, "top": {"outflow": True}},
    }
    path = tmp_path / "front.toml"
    path.write_text(tomli_w.dumps(case("rectangle", **keys)))
    with pytest.raises(RunError, match=r"is negative at t = 0.21, at \(1, 1\)") as caught:
        fracrd.solve(path)
    assert str(caught.value) in cli("run", path, "--out", tmp_path / "run", ranks=3, status=1).stderr
    alone, shared = caught.value.results, fracrd.load(tmp_path / "run")
    assert shared.fields["u"][15] == pytest.approx(alone.fields["u"][15], abs=1e-6)
