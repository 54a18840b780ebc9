"""Species that jump: at membranes, with a partition or an order, and where they do not move."""

import numpy as np
import pytest
from laplace import inverse
from layers import Layer, case_of, means
from mesh_samples import handwritten
from support import script

import fracrd
from fracrd.errors import InputError
from fracrd.fem.solvers import choice

THREE = [Layer(0.4, 0.1, 0.5, 3, 1, 0.4), Layer(0.7, 0.3, 1, 0.2), Layer(1, 0.5, 0.6, 1, 0.1)]
LINE = {"shape": "interval", "cells": 24, "layers": {"a": 0.5, "b": 1}}
STRIP = {"shape": "rectangle", "size": [1, 0.5], "cells": [6, 3], "layers": {"a": 1 / 3, "b": 2 / 3, "c": 1}}


def layer_means(case):
    results = fracrd.solve(case)
    return results, [results.summary[name][-1] for name in case["output"]["means"]]


def solved(species, mesh=LINE, end=1, tolerance=1e-5, **tables):
    return fracrd.solve(
        {"mesh": mesh, "species": species, "time": {"end": end, "tolerance": tolerance}, **tables}
    )


@pytest.mark.parametrize(
    ("power", "form", "value"),
    [
        (0, "riemann-liouville", None),
        (1, "riemann-liouville", 0.3),
        (2, "riemann-liouville", None),
        (2, "caputo", 0.3),
    ],
)
def test_layers_with_unequal_orders(power, form, value):
    case = case_of(THREE, power, form, value)
    case["mesh"]["cells"] = 40
    case["time"]["tolerance"] = 1e-5
    results, found = layer_means(case)
    np.testing.assert_allclose(found, means(THREE, 1.0, power, form, value), atol=1e-5)
    if value is None:
        assert np.ptp(results.summary["u_mean"]) < 1e-12


def test_equal_steps_keep_their_order():
    errors = []
    for step in (0.01, 0.005):
        case = case_of(THREE, 2)
        case["mesh"]["cells"] = 48
        case["time"]["step"] = step
        errors.append(abs(layer_means(case)[1] - means(THREE, 1.0, 2)).max())
    assert errors[1] < min(errors[0] / 3, 1e-6)


@pytest.mark.parametrize("alpha", [1, 0.7])
def test_a_layer_of_low_solubility_is_right_beside_its_own_size(alpha):
    layers = [Layer(0.5, alpha=alpha, partition=1e6, initial=1), Layer(1, 0.05, alpha)]
    np.testing.assert_allclose(layer_means(case_of(layers))[1], means(layers, 1.0), rtol=3e-4)


def test_the_saved_field_jumps_by_the_partition():
    """Here the order and the partition are written with x, and jump where the groups meet."""
    u = {"initial": 1, "partition": "where(x < 0.5, 3, 1)", "diffusivity": 30}
    results = solved({"u": u})
    x = results.points[:, 0]
    assert np.isclose(x, 0.5).sum() == 2
    np.testing.assert_allclose(
        results.fields["u"][-1], np.where(np.arange(len(x)) < len(x) / 2, 1.5, 0.5), atol=1e-5
    )
    layers = [Layer(0.5, alpha=0.5, initial=1), Layer(1, alpha=0.8, initial=1)]
    results = solved(
        {"u": {"initial": 1, "alpha": "where(x < 0.5, 0.5, 0.8)"}},
        output={"integrals": {"left": "2*u*(x < 0.5)"}},
    )
    assert results.summary["left"][-1] == pytest.approx(means(layers, 1.0)[0], abs=1e-5)


def test_a_permeability_follows_time_and_a_species_on_the_membrane():
    """Two well-mixed halves, whose difference falls like exp(−4 ∫ P dt)."""
    membrane = {"a-b": {"permeability": "gate*(t > 0.25)"}}
    species = {
        "u": {"initial": "inside(a)", "diffusivity": 1e5, "interface": membrane},
        "gate": {"domain": "b-a", "initial": 1, "reaction": "-2*gate"},
    }
    output = {"integrals": {"difference": "2*u*(inside(a) - inside(b))"}}
    summary = solved(species, output=output).summary
    assert summary["difference"][-1] == pytest.approx(np.exp(2 * (np.exp(-2) - np.exp(-0.5))), abs=1e-4)


def test_an_immobile_species_jumps_at_the_edge_of_its_region():
    species = {
        "u": {"initial": 1, "diffusivity": 100, "reaction": "-(3*u - v)*inside(a)"},
        "v": {"initial": 0, "diffusivity": 0, "reaction": "(3*u - v)*inside(a)"},
    }
    results = solved(species, LINE | {"cells": 4}, end=30)
    assert results.summary["u_mean"][-1] == pytest.approx(0.4, abs=1e-5)
    assert sorted(set(results.fields["v"][-1].round(3))) == [0, 1.2]


def test_a_boundary_value_follows_a_pool():
    species = {
        "u": {"initial": 0, "alpha": 0.6, "boundary": {"right": {"value": "2*bath"}}},
        "bath": {"volume": 1, "initial": 1, "reaction": "-3*bath"},
    }
    exact = inverse(lambda s: 2 / (s + 3) * np.tanh(s**0.3) / s**0.3, 1.0)
    assert solved(species).summary["u_mean"][-1] == pytest.approx(exact, abs=1e-5)


JUNCTIONS = f"""
import fracrd
u = dict(alpha="0.6 + 0.3*inside(c)", partition="1 + inside(b)")
u["interface"] = {{"a-b": dict(permeability="1 + y")}}
common = dict(mesh={STRIP}, time=dict(end=0.2, step=0.1))
sides = dict(top=dict(value="1 + x"), bottom=dict(flux="-u"))
species = dict(u=u | dict(initial=0, boundary=sides))
s = fracrd.solve(common | dict(species=species, output=dict(fluxes=list(sides)))).summary
assert abs(s["u_total@top"][-1] + s["u_total@bottom"][-1] - s["u_mean"][-1] / 2) < 1e-9
first = s["u_mean"][-1]
species = dict(u=u | dict(initial="4*x"), v=dict(domain="top", initial=0))
s = fracrd.solve(common | dict(species=species, reactions=[dict(equation="u -> v", rate="3*u^2")])).summary
assert abs(s["u_mean"] / 2 + s["v_mean"] - 1).max() < 1e-9 and s["v_mean"][-1] > 0.1
print("means", first, s["v_mean"][-1], flush=True)
"""


def test_cuts_that_meet_sides_and_surfaces_keep_the_amount_on_any_ranks():
    found = [script("-c", JUNCTIONS, ranks=ranks).stdout.split("means")[1].split() for ranks in (1, 2)]
    np.testing.assert_allclose(*np.array(found, float), rtol=1e-6)


def test_multigrid_keeps_the_contacts(monkeypatch):
    monkeypatch.setitem(choice._SMALLEST_FOR_CYCLES, 2, 0)
    case = case_of(THREE)
    case["mesh"] |= {"shape": "rectangle", "size": [1, 0.2], "cells": [20, 2], "periodic": ["y"]}
    results, found = layer_means(case)
    assert "mg" in results.info["solver"]
    np.testing.assert_allclose(found, means(THREE, 1.0), atol=1e-4)
    assert np.ptp(results.summary["u_mean"]) < 1e-12


def test_a_group_of_inner_facets_is_a_membrane(tmp_path):
    """Both of its sides are in the same cell group. A function has each side's own value on it."""
    nodes = {k + 1: (k / 16, 0, 0) for k in range(17)}
    lines = handwritten(nodes, [(1, k, k + 1) for k in range(1, 17)] + [(15, 9)]).decode()
    (tmp_path / "line.msh").write_text(lines.replace("17 15 0 9", "17 15 2 5 1 9"))
    u = {"initial": lambda x: x[0] < 0.5, "alpha": 0.7, "interface": {"5": {"permeability": 0.2}}}
    output = {"integrals": {"left": "2*u*(x < 0.5)"}}
    results = solved({"u": u}, {"file": str(tmp_path / "line.msh")}, output=output)
    exact = means([Layer(0.5, 1, 0.7, 1, 1, 0.2), Layer(1, 1, 0.7)], 1.0)
    assert results.summary["left"][-1] == pytest.approx(exact[0], abs=1e-5)


def test_stability_takes_an_immobile_species_in_layers():
    species = {"u": {"initial": "x"}, "v": {"initial": 0, "diffusivity": 0, "reaction": "u - v"}}
    case = {"species": species, "time": {"end": 1}}
    layered, plain = (
        fracrd.stability(case | {"mesh": mesh}) for mesh in (LINE, {"shape": "interval", "cells": 24})
    )
    assert str(layered) == str(plain)


def test_a_periodic_side_between_two_groups_is_an_interface():
    """The ring has two membranes, and is the same as a line of half its length with one."""
    u = {"initial": lambda x: x[0] < 0.5, "interface": {"a-b": {"permeability": 0.1}}, "diffusivity": 0.2}
    results = solved({"u": u}, LINE | {"periodic": ["x"]}, output={"integrals": {"a": "2*u*inside(a)"}})
    exact = means([Layer(0.25, 0.2, initial=1, permeability=0.1), Layer(0.5, 0.2)], 1.0)
    assert results.summary["a"][-1] == pytest.approx(exact[0], abs=1e-5)


@pytest.mark.parametrize(
    ("u", "others", "message"),
    [
        (
            {"partition": "1 + x"},
            {},
            r"u\.partition: may only jump between cell groups, but varies within 'a'",
        ),
        ({"partition": "inside(a)"}, {}, r"u\.partition: must be finite and above 0, but is 0 in 'b'"),
        ({"alpha": "where(x < 0.25, 0.5, 1)"}, {}, r"u\.alpha: .*only between cell groups"),
        (
            {"interface": {"a-c": {"permeability": 1}}},
            {},
            r"u\.interface\.a-c: there is no boundary or interface",
        ),
        (
            {"interface": {"left": {"permeability": 1}}},
            {},
            r"u\.interface\.left: a membrane needs u on both sides",
        ),
        (
            {"interface": {name: {"permeability": 1} for name in ("a-b", "b-a")}},
            {},
            r"b-a: overlaps the membrane 'a-b'",
        ),
        ({"interface": {"a-b": {"permeability": 1}}, "diffusivity": 0}, {}, "u has no transport"),
        (
            {"interface": {"a-b": {"permeability": "x - 1"}}},
            {},
            r"a-b\.permeability: must be finite and not negative",
        ),
        ({"interface": {"a-b": {"permeability": "u"}}}, {}, r"permeability: u jumps across .*either side"),
        (
            {"partition": "1 + inside(a)"},
            {"v": {"domain": "a-b", "initial": 0, "reaction": "u"}},
            r"v\.reaction: u jumps",
        ),
        (
            {"boundary": {"left": {"value": "v"}}},
            {"v": {"initial": 0}},
            r"left\.value: may use a pool, but not v",
        ),
    ],
)
def test_a_wrong_membrane_is_named(u, others, message):
    with pytest.raises(InputError, match=message):
        solved({"u": {"initial": 1} | u} | others)


@pytest.mark.parametrize(
    ("keys", "listed"),
    [({}, [{"equation": "u ->", "forward": 3, "domain": "a"}]), ({"removal": "3*(x < 0.5)"}, [])],
)
def test_a_loss_in_one_layer_makes_a_species_with_memory_jump(keys, listed):
    def mean(s):
        """In a layer û = 1/p + A cosh(q x), with p = s + loss. ĝ = p^0.4 û has no jump and no corner."""
        p = np.array([s + 3, s])
        q = p**0.3
        resistance = (1 / (q * np.tanh(q / 2))).sum(axis=0)
        flux = (p[1] ** -0.6 - p[0] ** -0.6) / resistance
        return (0.5 + flux) / p[0] + (0.5 - flux) / p[1]

    results = solved({"u": {"alpha": 0.6, "initial": 1, **keys}}, LINE | {"cells": 8}, reactions=listed)
    assert results.summary["u_mean"][-1] == pytest.approx(inverse(mean, 1.0), abs=1e-5)


def test_the_far_side_of_a_tight_membrane_is_right_beside_its_own_size():
    layers = [Layer(1, initial=1, permeability=1e-5), Layer(2, 0.1)]
    results = fracrd.solve(case_of(layers, value=0, end=10))
    expected = [means(layers, t, value=0)[1] for t in results.times[10::10]]
    np.testing.assert_allclose(results.summary["m1"][10::10], expected, rtol=1e-3)
