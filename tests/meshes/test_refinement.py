"""Refined meshes stay conforming, and keep their groups, periodic sides and curves."""

from dataclasses import replace

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from mpi4py import MPI

from fracrd.meshes.domain import distribute_mesh, exterior_facets, name_boundaries
from fracrd.meshes.refinement import FirstMesh, Refinement
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.spaces import lagrange_space


def refined(domain, rounds, radius=None):
    rng = np.random.default_rng(1)
    first = FirstMesh(domain, radius)
    mesh = Refinement(first, first.leaves)
    for _ in range(rounds):
        mesh = mesh.refined(rng.random(len(mesh)) < 0.2)
    return mesh


def centres(mesh):
    return mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)


@pytest.mark.parametrize(("shape", "axes"), [("interval", 1), ("rectangle", 2), ("box", 3)])
def test_a_periodic_mesh_stays_a_torus(shape, axes):
    domain = build_shape(
        MPI.COMM_WORLD, shape, (0.7, 1.1, 0.9)[:axes], (7, 3, 3)[-axes:], 1, tuple(range(axes))
    )
    finer = refined(domain, 3 if axes < 3 else 2).domain()
    cells = lagrange_space(finer, 1).dofmap.list
    assert len(cells) > len(domain.mesh.geometry.dofmaps[0])
    facets = np.sort(cells[:, np.array(basix.topology(finer.mesh.basix_cell())[axes - 1])]).reshape(-1, axes)
    assert set(np.unique(facets, axis=0, return_counts=True)[1]) == {2}


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_groups_are_kept_and_no_vertex_hangs(cell):
    flat = cell in ("triangle", "quadrilateral")
    made = (create_unit_square if flat else create_unit_cube)(
        MPI.COMM_WORLD, *[2] * (3 - flat), CellType[cell]
    )
    x = made.geometry.x[:, : 3 - flat]
    mesh = distribute_mesh(MPI.COMM_WORLD, made.basix_cell(), 1, made.geometry.dofmaps[0], x)
    domain = replace(name_boundaries(mesh), regions={"west": np.flatnonzero(centres(mesh)[:, 0] < 0.5)})
    finer = refined(domain, 2).domain()
    expected = name_boundaries(finer.mesh).boundaries
    assert {name: list(one) for name, one in finer.boundaries.items()} == {
        k: list(v) for k, v in expected.items()
    }
    assert sum(len(one) for name, one in expected.items() if name != "all") == len(
        exterior_facets(finer.mesh)
    )
    assert list(finer.regions["west"]) == list(np.flatnonzero(centres(finer.mesh)[:, 0] < 0.5))


@pytest.mark.parametrize(
    ("shape", "exact"), [("disk", np.pi), ("sphere", 4 * np.pi), ("ball", 4 * np.pi / 3)]
)
def test_round_shapes_approach_their_true_measure(shape, exact):
    first = FirstMesh(build_shape(MPI.COMM_WORLD, shape, (1.0,), (2,), 2), 1.0)
    mesh = Refinement(first, first.leaves)
    errors = [
        abs(fem.assemble_scalar(fem.form(1 * ufl.dx(one.domain().mesh, degree=6))) - exact)
        for one in (mesh, mesh.refined(np.full(len(mesh), 2)))
    ]
    assert errors[1] < errors[0] / 30
