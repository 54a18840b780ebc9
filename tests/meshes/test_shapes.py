import basix
import dolfinx
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from dolfinx.fem.petsc import LinearProblem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.domain import distribute_mesh, name_boundaries
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.spaces import lagrange_space, node_coordinates
from fracrd.meshes.summary import describe, measure
from fracrd.meshes.symmetry import with_symmetry

K = scipy.special.jnp_zeros(1, 1)[0]
# Shape, size, the coarser cells, periodic axes, and an eigenfunction of −Δ with its eigenvalue.
EIGENFUNCTIONS = {
    "interval": ("interval", (np.pi,), (6,), (), lambda x, y, z: np.cos(x), 1),
    "ring": ("interval", (2 * np.pi,), (9,), (0,), lambda x, y, z: np.sin(x + 1), 1),
    "torus": ("rectangle", (2 * np.pi, np.pi), (8, 8), (0, 1), lambda x, y, z: np.sin(x + 2 * y + 1), 5),
    "box": ("box", (2 * np.pi, np.pi, 1), (6, 3, 1), (0, 2), lambda x, y, z: np.sin(x + 1) * np.cos(y), 2),
    "disk": (
        "disk",
        (1,),
        (8,),
        (),
        lambda x, y, z: scipy.special.j1(K * np.hypot(x, y)) * x / np.hypot(x, y),
        K**2,
    ),
    "sphere": ("sphere", (2,), (4,), (), lambda x, y, z: (x * y + z * x) / (x * x + y * y + z * z), 6 / 4),
}


def cell_vertices(mesh):
    """Each cell's vertices, sorted so that the partition does not show."""
    local = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    cells = np.concatenate(mesh.comm.allgather(local))
    return cells[np.argsort(np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index)))]


@pytest.mark.parametrize(
    ("name", "degree"), [(name, p) for name in EIGENFUNCTIONS for p in range(1, 3 if name == "box" else 5)]
)
def test_order_in_space(name, degree, quadrature):
    shape, size, cells, periodic, function, eigenvalue = EIGENFUNCTIONS[name]
    errors = []
    for refinement in (2, 4) if degree == 1 else (1, 2):
        domain = build_shape(
            MPI.COMM_SELF, shape, size, tuple(refinement * n for n in cells), degree, periodic
        )
        errors.append(quadrature(lagrange_space(domain, degree)).eigenfunction_error(function, eigenvalue))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize(
    ("shape", "size", "cells", "periodic", "volume", "eigenvalues"),
    [
        ("interval", (2 * np.pi,), (8,), (0,), 2 * np.pi, [0, 1, 1, 4]),
        ("rectangle", (2 * np.pi, np.pi), (7, 4), (0,), 2 * np.pi**2, [0, 1, 1, 1, 2, 2]),
        ("rectangle", (2 * np.pi, 1), (7, 1), (0, 1), 2 * np.pi, [0, 1, 1, 4]),
        ("box", (1, 2 * np.pi, 1), (1, 6, 2), (0, 1, 2), 2 * np.pi, [0, 1, 1]),
        ("disk", (2,), (8,), (), 4 * np.pi, [0, K**2 / 4, K**2 / 4]),
        ("sphere", (1,), (5,), (), 4 * np.pi, [0, 2, 2, 2, 6]),
    ],
)
def test_volume_and_spectrum(comm, quadrature, shape, size, cells, periodic, volume, eigenvalues):
    rule = quadrature(lagrange_space(build_shape(comm, shape, size, cells, 4, periodic), 4))
    assert rule.weights.sum() == pytest.approx(volume, rel=1e-5)
    assert rule.eigenvalues(len(eigenvalues)) == pytest.approx(eigenvalues, abs=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_space_on_the_ball(degree, quadrature):
    root = scipy.optimize.brentq(lambda k: scipy.special.spherical_jn(1, k, True), 1, 3)

    def mode(x, y, z):
        r = np.sqrt(x * x + y * y + z * z)
        return scipy.special.spherical_jn(1, root * r) * (x + 2 * y - z) / r

    counts = (5, 7) if degree == 1 else (2, 3) if degree == 3 else (3, 4)
    spaces = (lagrange_space(build_shape(MPI.COMM_SELF, "ball", (1,), (n,), degree), degree) for n in counts)
    coarse, fine = (quadrature(space).eigenfunction_error(mode, root**2) for space in spaces)
    assert np.log(coarse / fine) / np.log(counts[1] / counts[0]) > degree + 0.6


@pytest.mark.parametrize(("cells", "degree"), [(1, 4), (2, 3), (5, 2)])
def test_the_ball_is_round_and_whole(comm, facet_counts, cells, degree):
    domain = build_shape(comm, "ball", (2.0,), (cells,), degree)
    assert facet_counts(domain) == {"all": 8 * cells**2}
    surface = dolfinx.mesh.entities_to_geometry(domain.mesh, 2, domain.facets("all"))
    np.testing.assert_allclose(np.linalg.norm(domain.mesh.geometry.x[surface], axis=2), 2, rtol=1e-14)
    assert measure(domain) == pytest.approx(32 / 3 * np.pi, rel=0.02 / cells**2)


@pytest.mark.parametrize(("shape", "cells"), [("interval", (25_000,)), ("rectangle", (1, 21_000))])
def test_long_meshes_are_joined_across_ranks(comm, facet_counts, shape, cells):
    domain = build_shape(comm, shape, (3.0,) * len(cells), cells, 1)
    assert facet_counts(domain)["all"] == (2 if shape == "interval" else 2 * sum(cells))
    assert lagrange_space(domain, 2).dofmap.index_map.size_global == np.prod(2 * np.array(cells) + 1)
    assert f" {3 ** len(cells)}, 1 piece;" in describe(domain)


def test_descriptions(comm):
    line = build_shape(comm, "interval", (2.0,), (1,), 1)
    assert describe(line) == "1D, 1 line, length 2, 1 piece; boundaries: left, right, all; cell groups: none"
    assert f"spherical symmetry, 1 line, volume {32 / 3 * np.pi:.6g}," in describe(
        with_symmetry(line, "spherical")
    )
    assert describe(build_shape(comm, "sphere", (1.0,), (6,), 4)).startswith(
        "a surface in 3D, 288 triangles of order 4, area 12.5664, 1 piece; boundaries: none;"
    )


def test_grids_are_dolfinx_default(comm):
    references = {
        "interval": dolfinx.mesh.create_interval(MPI.COMM_SELF, 5, [0, 2]),
        "rectangle": dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 3]], [5, 3]),
        "box": dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 3, 1]], [5, 3, 2]),
    }
    for axes, (shape, reference) in enumerate(references.items(), 1):
        mesh = build_shape(comm, shape, (2.0, 3.0, 1.0)[:axes], (5, 3, 2)[:axes], 1, ()).mesh
        np.testing.assert_allclose(cell_vertices(mesh), cell_vertices(reference), atol=1e-15)


@pytest.mark.parametrize("shape", ["disk", "sphere"])
def test_round_shapes_have_the_stated_edges_on_any_ranks(comm, shape):
    cells = cell_vertices(build_shape(comm, shape, (3.0,), (12,), 3, ()).mesh)
    np.testing.assert_array_equal(
        cells, cell_vertices(build_shape(MPI.COMM_SELF, shape, (3.0,), (12,), 3, ()).mesh)
    )
    edges = np.linalg.norm(cells[:, [0, 1, 2]] - cells[:, [1, 2, 0]], axis=2) / (2 * 3 / 12)
    assert edges.mean() == pytest.approx(1, abs=0.15)
    assert 0.75 < edges.min() < edges.max() < 1.45


def test_partition_is_balanced_and_cuts_the_short_way(comm):
    # The long way in cells is the short way in length.
    mesh = build_shape(comm, "rectangle", (10.0, 1.0), (7, 61), 1, ()).mesh
    shares = comm.allgather(mesh.topology.index_map(2).size_local)
    assert max(shares) - min(shares) <= 1
    assert comm.allreduce(mesh.topology.index_map(1).num_ghosts) <= (7 + 2) * (comm.size - 1)
    assert mesh.topology.index_map(2).num_ghosts == 0


@pytest.mark.parametrize(
    ("shape", "cells", "periodic", "expected"),
    [
        ("interval", (1,), (), {"left": 1, "right": 1, "all": 2}),
        ("interval", (9,), (), {"left": 1, "right": 1, "all": 2}),
        ("interval", (9,), (0,), {}),
        ("rectangle", (1, 1), (), {"left": 1, "right": 1, "bottom": 1, "top": 1, "all": 4}),
        ("rectangle", (5, 3), (0,), {"bottom": 5, "top": 5, "all": 10}),
        ("box", (2, 3, 4), (1,), {"left": 24, "right": 24, "front": 12, "back": 12, "all": 72}),
        ("disk", (2,), (), {"all": 6}),
        ("sphere", (2,), (), {}),
    ],
)
def test_boundary_names(comm, facet_counts, shape, cells, periodic, expected):
    assert facet_counts(build_shape(comm, shape, (1.0,) * len(cells), cells, 1, periodic)) == expected


def test_a_fine_rim_is_not_a_flat_side():
    count = 8000
    rim = np.exp(2j * np.pi * np.arange(count) / count)
    fan = np.column_stack([np.full(count, count), np.arange(count), (np.arange(count) + 1) % count])
    nodes = np.append(rim, 0).view(float).reshape(-1, 2)
    assert list(
        name_boundaries(distribute_mesh(MPI.COMM_SELF, basix.CellType.triangle, 1, fan, nodes)).boundaries
    ) == ["all"]


def test_wrong_names_say_what_exists(comm):
    domain = build_shape(comm, "rectangle", (1.0, 1.0), (2, 2), 1, (0,))
    with pytest.raises(MeshError, match="no boundary 'north'; this mesh has bottom, top, all"):
        domain.facets("north")
    with pytest.raises(MeshError, match="x is periodic"):
        domain.facets("left")
    with pytest.raises(MeshError, match="disk cannot be periodic"):
        build_shape(comm, "disk", (1.0,), (2,), 1, (0,))
    with pytest.raises(MeshError, match="choose from interval"):
        build_shape(comm, "torus", (1.0,), (2,), 1, ())


def test_dolfinx_works_on_a_periodic_space(comm):
    """u = y sin(x + 1) solves −Δu = u, with a value at the bottom and a flux at the top."""
    domain = build_shape(comm, "rectangle", (2 * np.pi, 1.0), (16, 3), 3, (0,))
    mesh, space = domain.mesh, lagrange_space(domain, 3)
    u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    top = ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, domain.facets("top"), 1))(1)
    fixed = dolfinx.fem.locate_dofs_topological(space, 1, domain.facets("bottom"))
    solution = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        y * ufl.sin(x + 1) * v * ufl.dx + ufl.sin(x + 1) * v * top,
        bcs=[dolfinx.fem.dirichletbc(0.0, fixed, space)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        petsc_options_prefix="periodic_",
    ).solve()
    x, y, _ = node_coordinates(domain, space).T
    np.testing.assert_allclose(solution.x.array, y * np.sin(x + 1), atol=3e-5)


@given(data=st.data())
def test_periodic_nodes_are_merged_and_on_the_low_side(data):
    cells = data.draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))
    size = [data.draw(st.floats(1e-7, 1e7)) for _ in cells]
    periodic = data.draw(st.sets(st.integers(0, len(cells) - 1), min_size=1))
    degree = data.draw(st.integers(1, 4))
    shape = ["interval", "rectangle", "box"][len(cells) - 1]
    domain = build_shape(MPI.COMM_SELF, shape, tuple(size), tuple(cells), degree, tuple(periodic))
    space = lagrange_space(domain, degree)
    x = node_coordinates(domain, space)[:, : len(cells)] / size
    assert len(x) == np.prod([degree * n + (axis not in periodic) for axis, n in enumerate(cells)])
    assert x[:, list(periodic)].max() < 0.99

    plain = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    unmerged = plain.tabulate_dof_coordinates()[plain.dofmap.list][..., : len(cells)] / size
    shift = unmerged - x[space.dofmap.list]
    np.testing.assert_allclose(shift, np.rint(shift), atol=1e-12)
