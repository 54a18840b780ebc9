"""Newton's method on any ranks, on large meshes, and under a user's PETSc options."""

from pathlib import Path

import numpy as np
import pytest
from reference import adaptive, brusselator, in_memory
from scipy.integrate import solve_ivp
from support import script

import fracrd

SCRIPT = Path(__file__).with_name("on_ranks.py")


@pytest.mark.parametrize(
    ("ranks", "solvers"),
    [
        (
            2,
            {
                "orders": "",
                "events": "",
                "plane": "a species a rank",
                "alone": "gmres+bjacobi",
                "stiff": "gmres+",
                "box": "preonly+mg",
            },
        ),
        (3, {"tiny": ""}),
    ],
)
def test_ranks_agree(tmp_path, ranks, solvers):
    for count in (1, ranks):
        script(SCRIPT, tmp_path / str(count), *solvers, ranks=count)
    for name, solver in solvers.items():
        one, several = (fracrd.load(tmp_path / str(count) / name) for count in (1, ranks))
        assert solver in several.info["solver"]
        allowed = 1e-6 if one.case.mesh.shape == "interval" else (one.case.time.tolerance or 1e-7) / 10
        for species, values in one.fields.items():
            np.testing.assert_allclose(several.fields[species], values, atol=allowed)


@pytest.mark.parametrize(
    ("shape", "cells", "solver"), [("rectangle", 30, "preonly+lu"), ("box", 18, "gmres+ilu")]
)
def test_stiff_reactions_on_a_large_mesh_are_solved_coupled(shape, cells, solver):
    species = {
        "free": {"initial": 1, "reaction": "1e6*(bound - free^2) - free"},
        "bound": {"initial": 1, "reaction": "1e6*(free^2 - bound)", "diffusivity": 0},
    }
    case = adaptive(species, cells=cells, degree=1, end=0.01, tolerance=0.01, times=[0.01])
    results = in_memory(case, mesh__shape=shape, output__probes=[])
    exact = solve_ivp(lambda t, u: -u / (1 + 2 * u), (0, 0.01), [1.0], rtol=1e-10).y[0, -1]
    np.testing.assert_allclose(results.fields["free"][-1], exact, rtol=1e-4)
    assert results.info["solver"] == f"newton+{solver}"


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "hypre"},
        {"ksp_type": "cgs"},
        {"ksp_type": "tfqmr", "pc_type": "ilu"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1},
        {"ksp_atol": 1e30},
        {"snes_rtol": 0.5},
        {"snes_type": "ms"},
        {"snes_type": "fas"},
        {"snes_type": "newtontrdc"},
        {"snes_type": "newtonal"},
        {"snes_mf_operator": True},
        {"snes_error_if_not_converged": True, "snes_max_it": 0},
    ],
    ids=str,
)
def test_no_option_gives_a_wrong_answer(options):
    case = adaptive(
        brusselator(initial="cos(x)/5"), form="caputo", cells=4, end=0.2, tolerance=1e-3, times=[0.2]
    )
    try:
        own = in_memory(case | {"petsc": options})
    except fracrd.InputError as refusal:
        assert str(refusal).startswith("petsc")
        assert "snes_type" in options or "snes_mf_operator" in options
    else:
        np.testing.assert_allclose(own.fields["u"], in_memory(case).fields["u"], atol=1e-4)


def test_an_option_that_nothing_reads_is_refused():
    with pytest.raises(fracrd.InputError, match=r"petsc\.ksp_tpye"):
        in_memory(adaptive(brusselator(), petsc={"ksp_tpye": "cg"}))
