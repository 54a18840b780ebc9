"""Zones, submeshes and traces. All tests are collective, and the last runs them again on three ranks."""

from dataclasses import replace

import numpy as np
import pytest
from spaces import COMM, formula, unit_space
from support import python

from fracrd.errors import InputError
from fracrd.fem.compartments.building import compartment_of
from fracrd.fem.compartments.trace import trace
from fracrd.fem.compartments.zones import geometry_of, zones_of
from fracrd.fem.space.points import CellPoints, Evaluator
from fracrd.fem.space.space import Fields, Space
from fracrd.fem.terms.boundaries import Boundaries
from fracrd.meshes.domain import cell_facets, exterior_facets
from fracrd.meshes.refinement import FirstMesh, Refinement
from fracrd.meshes.summary import measure
from fracrd.model.geometry import POOL
from fracrd.model.transport import Boundary


def layered(*arguments, **options):
    """With the groups `core` and `shell` along x, and `low` across both."""
    space = unit_space(*arguments, **options)
    geometry = space.mesh.geometry
    x, y, _ = geometry.x[geometry.dofmaps[0]].mean(axis=1).T
    regions = {"core": x < 0.5, "shell": x > 0.5, "low": y < 0.5}
    domain = replace(space.domain, regions={name: np.flatnonzero(flags) for name, flags in regions.items()})
    return Space(domain, space.degree)


def part(space, *names):
    return compartment_of(geometry_of(space.domain).place(names, "domain"), space)


def size(compartment):
    return COMM.allreduce(compartment.space.nodal_volumes.sum())


def traced(source, target, values):
    return trace(source, target)(values)


def wave(compartment):
    return 3 + np.sin(2 * np.pi * np.array([1, 1, 2]) @ compartment.space.points + 0.3)


@pytest.mark.parametrize(
    ("shape", "degree", "options"),
    [
        ("interval", 2, {"symmetry": "spherical"}),
        ("interval", 2, {"periodic": (0,)}),
        ("rectangle", 3, {"periodic": (0, 1)}),
        ("rectangle", 2, {"symmetry": "cylindrical"}),
        ("hexahedron", 3, {}),
        ("ball", 3, {}),
    ],
)
def test_a_trace_takes_the_value_at_the_same_place(shape, degree, options):
    space = layered(shape, 2, degree, **options)
    whole, core, shell, border = (
        part(space, *names) for names in ([], ["core"], ["shell"], ["shell - core"])
    )
    assert size(core) + size(shell) == pytest.approx(
        measure(space.domain), rel=1e-3 if shape == "ball" else 1e-12
    )
    for source, target in [(whole, core), (whole, shell), (whole, border), (core, border), (shell, border)]:
        np.testing.assert_allclose(traced(source, target, wave(source)), wave(target), atol=1e-12)
    back = traced(border, shell, wave(border))
    assert COMM.allreduce(np.count_nonzero(back)) == border.space.dofs
    np.testing.assert_array_equal(back > 0, traced(core, shell, 1))
    pool = compartment_of(POOL, space)
    assert (pool.space.dofs, size(pool)) == (1, pytest.approx(1))
    np.testing.assert_array_equal(traced(pool, border, 7), 7)

    # A flux on the interface gives the surface's area to a species on one side of it, or on both.
    for bulk in (whole, core):
        for text, share in (("1", 1), ("2*(x > -9)", 2)):
            sides = Boundaries(
                bulk.space, {"label": Boundary(flux=formula(text), adds_to="core-shell")}, 0, "u"
            )
            load = Fields(bulk.space, 1)
            sides.fluxes[0].add_load(load.values.copy(), 0.0, load)
            assert COMM.allreduce(load.values.sum()) == pytest.approx(share * size(border), rel=1e-3)
    areas = {"spherical": np.pi, "cylindrical": np.pi}
    if shape in ("interval", "rectangle"):
        assert size(border) == pytest.approx(areas.get(options.get("symmetry"), 2))


def test_the_boundaries_of_a_part():
    space = layered("rectangle", 2, 2, symmetry="cylindrical")

    def counts(name):
        boundaries = part(space, name).space.domain.boundaries
        return {side: COMM.allreduce(len(boundaries[side])) for side in boundaries if "low" not in side}

    assert counts("core") == {"left": 2, "bottom": 1, "top": 1, "all": 4, "core-shell": 2, "shell-core": 2}
    assert counts("core-shell") == {"bottom": 1, "top": 1, "all": 2}
    assert counts("top") == {"right": 1, "all": 1}
    for names, side, cause in [
        (["core"], "right", "does not bound 'core'"),
        ([], "core-shell", "both sides"),
    ]:
        with pytest.raises(InputError, match=f"species.u.boundary.{side}: .*{cause}"):
            Boundaries(part(space, *names).space, {side: Boundary(value=formula("1"))}, 0, "u")
    with pytest.raises(InputError, match="has no area"):
        part(space, "left")


def test_indicators_and_names():
    space = layered("rectangle", 2, 2, symmetry="cylindrical")
    zones = zones_of(space.domain)
    geometry = zones.geometry
    centres = CellPoints(space, np.arange(len(zones.cells)), np.full((1, 1, 2), 1 / 3))
    for chosen in range(2**geometry.cell_zones):
        wanted = [zone for zone in range(geometry.cell_zones) if chosen >> zone & 1]
        values = Evaluator([geometry.indicator(wanted)], (), centres)()[0]
        np.testing.assert_array_equal(values, np.isin(zones.cells, wanted))
    assert geometry.place(["core", "shell"], "key") == geometry.whole
    assert geometry.describe(geometry.place(["shell-core"], "key")).startswith("the interface")
    for names, cause in [
        (
            ["bath"],
            "there is no cell group, boundary or interface 'bath'; this mesh has the cell groups core,",
        ),
        (["core", "top"], "mixes cells with facets"),
        (["core-core"], "there is no interface 'core-core'"),
        (["top", "right"], "takes a list of cell groups, but only one"),
    ]:
        with pytest.raises(InputError, match=f"key: {cause}"):
            geometry.place(names, "key")


def test_a_group_of_inner_facets_survives_refinement():
    domain = unit_space("rectangle", 2, 2).domain
    inner = np.setdiff1d(cell_facets(domain.mesh), exterior_facets(domain.mesh))
    first = FirstMesh(replace(domain, interfaces={"cracks": inner}))
    finer = Refinement(first, first.leaves).refined(np.ones(8)).domain()
    assert size(part(Space(finer, 2), "cracks")) == pytest.approx(2 + 2 * np.sqrt(2))


def test_on_three_ranks():
    options = [
        "-xq",
        "-n0",
        "-k",
        "options1 or options2 or boundaries",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",
    ]
    assert python("-m", "mpi4py", "-m", "pytest", *options, __file__, ranks=3).stdout.count(" passed") == 3
