"""Transport on a mesh file of two layers, with triangles and with quadrilaterals in any orientation."""

import meshio
import numpy as np
import pytest

import fracrd

OUTLETS = {"right": {"outflow": True}, "top": {"outflow": True}}


def layers(folder, kind, cells):
    """The unit square, with group 1 left of x = 0.5 and group 2 right of it."""
    x, y = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2)
    corners = np.arange(x.size).reshape(x.shape)[:-1, :-1].ravel()
    quads = corners[:, None] + [0, 1, cells + 2, cells + 1]
    quads = np.array([np.roll(quad, turn) for turn, quad in enumerate(quads)])
    nodes = quads if kind == "quad" else np.vstack([quads[:, :3], quads[:, [0, 3, 2]]])
    groups = [1 + (x.ravel()[nodes].mean(axis=1) > 0.5)]
    points, data = (
        np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]),
        ["gmsh:physical", "gmsh:geometrical"],
    )
    path = folder / f"{kind}-{cells}.msh"
    meshio.Mesh(points, [(kind, nodes)], cell_data=dict.fromkeys(data, groups)).write(
        path, "gmsh22", binary=False
    )
    return path


def settled(path, degree, u, **output):
    time = {"end": 30, "tolerance": 1e-6}
    case = {"mesh": {"file": path, "degree": degree}, "species": {"u": u}, "time": time}
    return fracrd.solve(case | {"output": {"times": [30], **output}})


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_a_tensor_that_jumps_at_an_interface_is_exact_there(tmp_path, kind):
    u = {
        "diffusivity": [["where(inside(1), 1, 3)", 0], [0, "1 + u^2"]],
        "initial": 0,
        "boundary": {"left": {"value": 0}, "right": {"value": 2}},
    }
    results = settled(layers(tmp_path, kind, 4), 1, u, fluxes=["right"])
    x = results.points[:, 0]
    assert results.state()["u"] == pytest.approx(np.minimum(3 * x, 1 + x), abs=1e-7)
    assert results.summary["u_flux@right"][-1] == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_the_penalty_spares_a_solution_that_the_elements_hold(tmp_path, kind):
    exact = "(x - 2*y)^3"
    sides = {"left": {"value": exact}, "bottom": {"value": exact}} | OUTLETS
    u = {"diffusivity": 0, "velocity": [2, 1], "initial": 0, "boundary": sides}
    results = settled(layers(tmp_path, kind, 4), 3, u)
    x, y, _ = results.points.T
    assert results.state()["u"] == pytest.approx((x - 2 * y) ** 3, abs=1e-5)


@pytest.mark.parametrize("form", ["riemann-liouville", "caputo"])
@pytest.mark.parametrize("time", [{"step": 0.02}, {"tolerance": 1e-4}], ids=["step", "tolerance"])
def test_what_enters_and_leaves_balances_the_amount(tmp_path, form, time):
    u = {
        "alpha": 0.8,
        "velocity": ["1 + inside(2) + u/4", "y"],
        "diffusivity": "1e-3*(1 + u)",
        "initial": 0,
        "boundary": {"left": {"flux": "y*(1 - y)"}} | OUTLETS,
    }
    case = {"mesh": {"file": layers(tmp_path, "triangle", 6)}, "model": {"form": form}, "species": {"u": u}}
    sides = ["left", "right", "top"]
    summary = fracrd.solve(case | {"time": {"end": 1, **time}, "output": {"fluxes": sides}}).summary
    assert summary["u_total@right"][-1] < -0.01
    amount = summary["u_stored" if form == "caputo" else "u_mean"]
    assert sum(summary[f"u_total@{side}"] for side in sides) == pytest.approx(amount, abs=1e-7)
