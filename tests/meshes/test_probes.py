import basix
import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

from fracrd.meshes import MeshError
from fracrd.meshes.domain import distribute_mesh, name_boundaries
from fracrd.meshes.location.probes import Probes
from fracrd.meshes.location.transfer import interpolate_across
from fracrd.meshes.reading.files import read_mesh
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.spaces import lagrange_space, node_coordinates

PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
MeshSize{:} = 0.4; MeshSize{1} = 0.01;
"""
BRICK = (
    PLATE.replace("0.01", "0.2")
    + "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}"
)


def polynomial(x, degree):
    return np.array([(1 + x @ (0.3, -0.7, 0.5)) ** degree, x[:, 0]])


def snapped(domain, degree, points):
    """Where the probes end up: the coordinates are fields too."""
    space = lagrange_space(domain, degree)
    return Probes(domain, space, np.array(points, float)).sample(node_coordinates(domain, space).T).T


def carry(source, source_degree, function, target, target_degree):
    """The transferred values, and the function itself at the target's nodes."""
    spaces = lagrange_space(source, source_degree), lagrange_space(target, target_degree)
    values = function(node_coordinates(source, spaces[0]))
    result = interpolate_across(source, spaces[0], values, target, spaces[1])
    return result, function(node_coordinates(target, spaces[1])[: spaces[1].dofmap.index_map.size_local])


@pytest.mark.parametrize(
    ("shape", "cells", "degree"),
    [("interval", (1,), 4), ("interval", (7,), 1), ("rectangle", (4, 3), 3), ("box", (2, 3, 2), 4)],
)
def test_probes_reproduce_polynomials(comm, shape, cells, degree):
    domain = build_shape(comm, shape, (1.0,) * len(cells), cells, degree, ())
    space = lagrange_space(domain, degree)
    points = np.vstack([np.random.default_rng(0).random((30, 3)), np.zeros(3), np.ones(3), np.full(3, 0.5)])
    points[:, len(cells) :] = 0
    samples = Probes(domain, space, points).sample(polynomial(node_coordinates(domain, space), degree))
    np.testing.assert_allclose(samples, polynomial(points, degree), atol=1e-13)


@pytest.mark.parametrize(
    ("script", "dimension", "options"), [(PLATE, 2, {}), (PLATE, 2, {"RecombineAll": 1}), (BRICK, 3, {})]
)
def test_probes_in_graded_and_skewed_cells(comm, write_msh, script, dimension, options):
    domain = read_mesh(comm, write_msh(script, dimension, RecombinationAlgorithm=3, **options))
    points = np.random.default_rng(1).random((60, 3)) ** 3 * (2, 1, dimension - 2)
    np.testing.assert_allclose(snapped(domain, 1, points), points, atol=1e-13)


def test_probes_beside_cells_that_are_alone_of_their_size(monkeypatch):
    """DOLFINx reads out of bounds in a tree of one leaf, which crashes or hangs only now and then."""
    collide = dolfinx.geometry.compute_collisions_points

    def checked(tree, points):
        assert tree.num_bboxes > 1
        return collide(tree, points)

    monkeypatch.setattr(dolfinx.geometry, "compute_collisions_points", checked)
    nodes = np.concatenate([-(3.0 ** np.arange(9, 0, -1)), np.arange(90.0), 90 + 3.0 ** np.arange(1, 9)])
    cells = np.arange(len(nodes) - 1)[:, None] + [0, 1]
    line = distribute_mesh(MPI.COMM_SELF, basix.CellType.interval, 1, cells, nodes[:, None])
    points = np.outer(np.append(nodes[:20], nodes[-20:-1]) + 0.5, (1, 0, 0))
    np.testing.assert_allclose(snapped(name_boundaries(line), 1, points), points, atol=1e-9)


def test_probes_snap_to_the_nearest_point_of_a_curve(comm):
    directions = np.vstack([np.random.default_rng(2).normal(size=(40, 3)), np.eye(3), np.ones(3)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sphere = build_shape(comm, "sphere", (2.0,), (8,), 4, ())
    for radius in (1.98, 2, 2.02):
        np.testing.assert_allclose(snapped(sphere, 4, radius * directions), 2 * directions, atol=2e-5)
    circle = np.array([(np.cos(angle), np.sin(angle), 0) for angle in np.arange(40)])
    disk = build_shape(comm, "disk", (2.0,), (8,), 4, ())
    np.testing.assert_allclose(snapped(disk, 4, 2.02 * circle), 2 * circle, atol=2e-5)
    np.testing.assert_allclose(snapped(disk, 4, 1.999 * circle), 1.999 * circle, atol=1e-13)


def test_ties_do_not_depend_on_the_ranks(comm, write_msh):
    """A point just inside a polygon's corner is equally near to two sides."""
    path = write_msh('SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13;', 1)
    points = [(0.97 * np.cos(angle), 0.97 * np.sin(angle), 0) for angle in np.arange(12) * np.pi / 6]
    together, alone = (snapped(read_mesh(ranks, path), 1, points) for ranks in (comm, MPI.COMM_SELF))
    np.testing.assert_allclose(together, alone, atol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(together - points, axis=1), 0.03 * np.cos(np.pi / 12))


def test_probes_wrap_around_periodic_axes(comm):
    domain = build_shape(comm, "rectangle", (2 * np.pi, 1.0), (20, 2), 4, (0,))
    space = lagrange_space(domain, 4)
    points = np.array([(-1e-20, 0, 0), (2 * np.pi, 1, 0), (6.2, 0.5, 0), (-7, 0.3, 0), (100, 0.9, 0)])
    samples = Probes(domain, space, points).sample(np.sin(node_coordinates(domain, space).T[:1] + 1))
    np.testing.assert_allclose(samples[0], np.sin(points[:, 0] + 1), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "cells", "point", "message"),
    [
        (
            "interval",
            (2,),
            (1.01, 0, 0),
            r"probe 1 at \(1.01\) is outside the mesh, which lies within \[0, 1\]",
        ),
        ("rectangle", (2, 2), (0.5, 0.5, 0.1), r"probe 1 at \(0.5, 0.5, 0.1\)"),
        ("rectangle", (2, 2), (np.nan, 0.5, 0), r"probe 1 at \(nan, 0.5\)"),
        ("disk", (8,), (0.8, 0.8, 0), r"probe 1 at \(0.8, 0.8\)"),
        ("sphere", (8,), (0, 0, 0), r"probe 1 at \(0, 0, 0\)"),
    ],
)
def test_a_probe_outside_is_refused(comm, shape, cells, point, message):
    with pytest.raises(MeshError, match=message):
        snapped(build_shape(comm, shape, (1.0,) * len(cells), cells, 1, ()), 1, [(1, 0, 0), point])


def test_no_probes(comm):
    assert snapped(build_shape(comm, "interval", (1.0,), (2,), 1, ()), 1, np.empty((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("shape", "cells", "periodic"),
    [("interval", (1,), ()), ("box", (2, 3, 2), (0, 2)), ("disk", (6,), ()), ("sphere", (4,), ())],
)
def test_transfer_to_the_same_mesh_is_exact(comm, shape, cells, periodic):
    domain = build_shape(comm, shape, (1.0,) * len(cells), cells, 3, periodic)
    result, exact = carry(domain, 3, lambda x: np.sin(40 * x @ (1, 2, 3))[None], domain, 3)
    np.testing.assert_allclose(result, exact, atol=1e-12)


def test_transfer_between_cell_types_keeps_polynomials(comm, write_msh):
    quadrilaterals = read_mesh(comm, write_msh(PLATE, RecombineAll=1, RecombinationAlgorithm=3))
    triangles = build_shape(comm, "rectangle", (2.0, 1.0), (5, 4), 2, ())
    for source, target in [(quadrilaterals, triangles), (triangles, quadrilaterals)]:
        np.testing.assert_allclose(*carry(source, 2, lambda x: polynomial(x, 2), target, 3), atol=1e-13)


@pytest.mark.parametrize("shape", ["disk", "sphere"])
def test_transfer_between_curved_meshes(comm, shape):
    coarse, fine = (build_shape(comm, shape, (1.0,), (cells,), 3, ()) for cells in (8, 13))
    for source, target in [(coarse, fine), (fine, coarse)]:
        np.testing.assert_allclose(*carry(source, 3, lambda x: polynomial(x, 2), target, 2), atol=2e-4)


def test_transfer_tiles_a_periodic_source(comm):
    source = build_shape(comm, "interval", (2 * np.pi,), (30,), 4, (0,))
    target = build_shape(comm, "interval", (20.0,), (11,), 2, ())
    np.testing.assert_allclose(*carry(source, 4, lambda x: np.cos(x.T[:1] - 1), target, 2), atol=1e-6)


def test_transfer_refuses_another_region(comm):
    disk, sphere = (build_shape(comm, shape, (1.0,), (8,), 1, ()) for shape in ("disk", "sphere"))
    square = build_shape(comm, "rectangle", (1.0, 1.0), (6, 6), 1, ())
    with pytest.raises(MeshError, match=r"such as \(1, 1\), are outside the earlier mesh"):
        carry(disk, 1, np.transpose, square, 1)
    with pytest.raises(MeshError, match="2D cells in 2D space, but this one has 2D cells in 3D space"):
        carry(disk, 1, np.transpose, sphere, 1)
