"""Gradients in expressions, dispersivity, and tracers in computed flows."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from support import script

import fracrd
from fracrd.case.source import open_case
from fracrd.fem.newton.system import FieldSystem
from fracrd.fem.systems.problem import Problem
from fracrd.simulation.integration import Integration, build_space
from fracrd.stepping.system import StepEquation

LINE = {"shape": "interval", "cells": 32}
STRIP = {"shape": "rectangle", "size": [2, 1], "cells": [8, 4]}
WELL = "((x - 1)^2 + (y - 0.5)^2 < 0.04)"


def aquifer(head, tracer, mesh=STRIP, **tables):
    flow = {"velocity": ["-K*grad_x(h)/0.5", "-2*K*grad_y(h)"], "diffusivity": 0.01, "initial": 1}
    return {
        "mesh": mesh,
        "definitions": {"K": "exp(sin(5*x)*cos(4*y))"},
        "species": {"h": {"steady": True, "diffusivity": "K"} | head, "c": flow | tracer},
        "time": {"end": 1},
        **tables,
    }


THROUGH = aquifer(
    {"reaction": f"-2*{WELL}", "boundary": {"left": {"value": 3}, "right": {"value": 0}}},
    {"removal": f"4*{WELL}", "boundary": {"left": {"value": 1}, "right": {"outflow": True}}},
    output={"fluxes": ["left", "right"], "every": 0.25},
)
PUMPED = aquifer(
    {"boundary": {"left": {"flux": 1}, "right": {"flux": "-2*h"}, "top": {"flux": "-x/10"}}},
    {"boundary": {"all": {"outflow": True}, "left": {"flux": 2}}},
)


def test_a_reaction_with_a_gradient_follows_hopf_and_cole():
    case = {
        "mesh": LINE,
        "species": {"u": {"initial": "log(2 + cos(pi*x))", "reaction": "grad2(u)"}},
        "time": {"end": 0.1},
        "output": {"integrals": {"steepness": "grad2(u)", "rise": "grad_x(u) + grad_y(u)"}},
    }
    results = fracrd.solve(case)
    exact = np.log(2 + np.cos(np.pi * results.points[:, 0]) * np.exp(-(np.pi**2) * 0.1))
    assert results.state()["u"] == pytest.approx(exact, abs=1e-4)
    assert results.summary["steepness"][0] == pytest.approx(np.pi**2 * (2 / 3**0.5 - 1), rel=1e-5)
    assert results.summary["rise"][0] == pytest.approx(-np.log(3))


def test_a_diffusivity_with_a_gradient_gives_the_p_laplacian():
    keys = {"steady": True, "diffusivity": "sqrt(grad2(u))", "reaction": 1, "boundary": {"all": {"value": 0}}}
    results = fracrd.solve({"mesh": LINE, "species": {"u": keys}})
    exact = (0.5**1.5 - abs(results.points[:, 0] - 0.5) ** 1.5) / 1.5
    assert results.state()["u"] == pytest.approx(exact, abs=3e-4)


def test_a_gradient_on_a_surface_lies_along_it():
    case = {
        "mesh": {"shape": "sphere", "cells": 6, "size": 1},
        "species": {"u": {"initial": "z"}},
        "time": {"end": 1e-6},
        "output": {"integrals": {"steepness": "grad2(u)"}, "times": [1e-6]},
    }
    results = fracrd.solve(case)
    radius = np.linalg.norm(results.points[0])
    assert results.summary["steepness"][0] == pytest.approx(8 * np.pi * radius**2 / 3, rel=1e-3)


def test_the_jacobian_of_terms_with_gradients_is_exact():
    species = {
        "u": {
            "initial": 0,
            "diffusivity": "sqrt(grad2(u))",
            "reaction": "u*(1 - v*grad_x(v))",
            "boundary": {"left": {"flux": "u*grad_x(v) - u"}},
        },
        "v": {"initial": 0},
    }
    case = open_case({"mesh": LINE, "species": species, "time": {"end": 1}}).validated()
    space = build_space(case, MPI.COMM_SELF)
    x = space.points[0]
    fields = np.array([1 + x + x**2, np.cos(3 * x)])
    system = FieldSystem(Problem(case.equations(), space), fields, {})
    values = fields.ravel()
    zero = system.begin(StepEquation(0.0, values, values, 0 * values, values, [1.0, 1.0], [1.0, 1.0]))
    system.factorise(zero, full=True)
    change = 1e-6 * np.r_[np.sin(5 * x), np.cos(2 * x)]
    response = (system.residual(change).copy() - system.residual(-change)) / 2
    assert system._factors.solve(response.reshape(2, -1)).ravel() == pytest.approx(change, abs=1e-12)


def test_dispersivity_spreads_a_pulse_along_and_across_the_flow():
    tracer = {
        "initial": "exp(-((x - 5)^2 + (y - 5)^2))",
        "velocity": [0.6, 0.8],
        "diffusivity": 0.01,
        "dispersivity": [0.2, 0.05],
        "boundary": {"all": {"flux": 0}},
    }
    offsets = {"along": "0.6*(x - 5) + 0.8*(y - 5) - t", "across": "0.8*(x - 5) - 0.6*(y - 5)"}
    case = {
        "mesh": {"shape": "rectangle", "size": 12, "cells": 20},
        "species": {"c": tracer},
        "time": {"end": 1},
        "output": {"integrals": {name: f"c*({offset})^2/pi" for name, offset in offsets.items()}, "every": 1},
    }
    summary = fracrd.solve(case).summary
    assert summary["along"][-1] - summary["along"][0] == pytest.approx(0.42, rel=2e-3)
    assert summary["across"][-1] - summary["across"][0] == pytest.approx(0.12, rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dispersivity": [1, 0.1]}, "in proportion to its velocity"),
        ({"dispersivity": 1, "velocity": [1, 0]}, "needs the longitudinal and the transverse"),
        ({"dispersivity": [1, -1], "velocity": [1, 0]}, "must not be negative"),
    ],
)
def test_a_dispersivity_without_meaning_is_refused(keys, message):
    with pytest.raises(fracrd.InputError, match=f"species.c.dispersivity: .*{message}"):
        fracrd.solve({"mesh": STRIP, "species": {"c": {"initial": 0} | keys}, "time": {"end": 1}})


@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        (THROUGH, {"species.c.dispersivity": [0.01, 0.001]}),
        (
            THROUGH,
            {
                "species.c.alpha": 0.6,
                "model.form": "riemann-liouville",
                "species.c.removal": 0,
                "species.h.reaction": 0,
            },
        ),
        (THROUGH, {"species.h.boundary.left.value": "3 + sin(5*t)"}),
        (THROUGH, {"time.step": 0.25}),
        (THROUGH, {"species.c.reaction": "mean(c) - c"}),
        (THROUGH, {"species.c.velocity": [], "species.c.taxis": {"h": "-2*K"}}),
        (PUMPED, {}),
    ],
)
def test_a_uniform_tracer_stays_uniform_in_a_computed_flow(case, overrides, caplog):
    summary = fracrd.solve(case, overrides=overrides).summary
    assert [*summary["c_min"], *summary["c_max"]] == pytest.approx([1] * 2 * len(summary["t"]), abs=1e-7)
    if case is THROUGH and "species.c.alpha" not in overrides:
        assert summary["c_flux@right"][-1] == pytest.approx(2 * summary["h_flux@right"][-1], rel=1e-6)
    assert not caplog.records


def test_a_flow_in_curved_cells_has_no_false_sources():
    head = {"reaction": "4*K", "boundary": {"all": {"value": "x/100"}}}
    tracer = {"reaction": "8*K", "boundary": {"all": {"outflow": True}}}
    summary = fracrd.solve(aquifer(head, tracer, {"shape": "disk", "cells": 3})).summary
    assert [summary["c_min"][-1], summary["c_max"][-1]] == pytest.approx([1, 1], abs=1e-9)


def test_a_steady_tracer_is_solved_after_its_flow():
    species = {
        "age": {"steady": True, "velocity": "-grad_x(h)", "diffusivity": 0, "reaction": 1},
        "h": {"steady": True, "boundary": {"left": {"value": 2}, "right": {"value": 0}}},
    }
    species["age"]["boundary"] = {"left": {"value": 0}, "right": {"outflow": True}}
    results = fracrd.solve({"mesh": LINE, "species": species})
    assert results.state()["age"] == pytest.approx(results.points[:, 0] / 2, abs=1e-9)


def test_a_steady_uniform_tracer_in_a_flow_that_disperses_it():
    tracer = {"steady": True, "initial": 0, "diffusivity": 0, "dispersivity": [0.1, 0.01]}
    case = THROUGH | {"species": THROUGH["species"] | {"c": THROUGH["species"]["c"] | tracer}}
    assert fracrd.solve(case, overrides={"output.every": 1}).state(0)["c"] == pytest.approx(1, abs=1e-7)


def test_a_closed_domain_keeps_its_amount(caplog):
    summary = fracrd.solve(aquifer({"reaction": "cos(pi*x)"}, {"initial": "x*y", "diffusivity": 0.1})).summary
    assert summary["c_mean"] == pytest.approx(0.5, abs=1e-13)
    assert not caplog.records


PULSE = {
    "species.c.initial": "exp(-20*(x - 0.5)^2)",
    "species.c.boundary.left.value": 0,
    "time.tolerance": 1e-3,
}


def test_a_head_that_never_changes_stays_out_of_the_steps():
    case = open_case(THROUGH, PULSE).validated()
    state = Integration(case, build_space(case, MPI.COMM_SELF)).state()
    assert [key for key in state if key.endswith("differences/fields")] == ["part/1/differences/fields"]
    once = fracrd.solve(THROUGH, overrides=PULSE)
    always = fracrd.solve(THROUGH, overrides=PULSE | {"species.h.boundary.left.value": "3 + 0*t"})
    for name in "hc":
        assert once.state()[name] == pytest.approx(always.state()[name], abs=1e-3)
    assert once.summary["h_total@left"] == pytest.approx(always.summary["h_total@left"])


@pytest.mark.parametrize("time", [{}, {"time.step": 0.125}])
def test_a_run_with_a_solved_head_is_extended(tmp_path, time):
    overrides = {key: value for key, value in PULSE.items() if key != "time.tolerance"} | time
    overrides |= {"output.pictures": False, **({"memory.horizon": 1} if time else {})}
    whole = fracrd.solve(THROUGH, overrides=overrides)
    fracrd.run(THROUGH, tmp_path / "run", overrides=overrides | {"time.end": 0.5}, quiet=True)
    extended = fracrd.resume(tmp_path / "run", overrides={"time.end": 1}, quiet=True)
    assert extended.state()["h"] == pytest.approx(whole.state()["h"], abs=1e-12)
    assert extended.state()["c"] == pytest.approx(whole.state()["c"], abs=1e-4)
    assert extended.summary["c_total@right"] == pytest.approx(whole.summary["c_total@right"], abs=1e-4)


def test_two_ranks_agree_with_one():
    free = aquifer({"reaction": "cos(pi*x)", "initial": "x"}, {"initial": "x*y", "reaction": "-grad2(c)/10"})
    cases = [open_case(case, {"time.end": 0.1, "output.every": 0.1}).document for case in (THROUGH, free)]
    code = (
        f"import json, fracrd; from mpi4py import MPI; found = [fracrd.solve(c).summary for c in {cases!r}]\n"
        "if MPI.COMM_WORLD.rank == 0: print(json.dumps([{k: v[-1] for k, v in s.items()} for s in found]))"
    )
    for case, found in zip(cases, json.loads(script("-c", code, ranks=2).stdout), strict=True):
        alone = {key: column[-1] for key, column in fracrd.solve(case).summary.items()}
        assert found == pytest.approx(alone, abs=1e-6)
