"""Small spaces of every kind, on any number of ranks."""

from dataclasses import replace
from functools import cache

import basix
import numpy as np
from mpi4py import MPI

from fracrd.expressions.formula import Formula
from fracrd.fem.space.space import Space
from fracrd.meshes.domain import distribute_mesh, name_boundaries
from fracrd.meshes.shapes.building import build_shape
from fracrd.meshes.symmetry import with_symmetry

COMM = MPI.COMM_WORLD
DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3, "quadrilateral": 2, "hexahedron": 3}


@cache
def unit_space(shape, cells, degree, periodic=(), symmetry=None, size=1.0):
    """The cell group `core` is where x < size/2, if the cells allow that."""
    dimension = DIMENSIONS.get(shape, 1)
    if shape in ("quadrilateral", "hexahedron"):
        domain = name_boundaries(_distorted_grid(basix.CellType[shape], cells, dimension))
    else:
        domain = build_shape(COMM, shape, (size,) * dimension, (cells,) * dimension, degree, periodic)
    geometry = domain.mesh.geometry
    core = np.flatnonzero(geometry.x[geometry.dofmaps[0], 0].mean(axis=1) < size / 2)
    domain = replace(domain, regions={"core": core})
    return Space(with_symmetry(domain, symmetry) if symmetry else domain, degree)


def formula(text, **functions):
    return Formula.read(text, {}, ["x", "y", "z", "t", "u", "v"], noisy=True, functions=functions)


def amount(space, values):
    """∫ u dx, by the mass matrix."""
    field, weighted = space.mass.createVecs()
    field.array[:] = values
    space.mass.mult(field, weighted)
    return weighted.sum()


def extremes(values):
    return COMM.allreduce(values.min(initial=np.inf), MPI.MIN), COMM.allreduce(
        values.max(initial=-np.inf), MPI.MAX
    )


def _distorted_grid(cell, count, dimension):
    shape = (count + 1,) * dimension
    nodes = np.indices(shape).reshape(dimension, -1).T / count
    nodes += 0.05 * np.prod(np.sin(np.pi * nodes), axis=1, keepdims=True)
    firsts = np.ravel_multi_index(np.indices((count,) * dimension).reshape(dimension, -1), shape)
    cells = firsts[:, None] + np.ravel_multi_index(basix.geometry(cell).T.astype(int), shape)
    return distribute_mesh(COMM, cell, 1, *(rows[: len(rows) * (COMM.rank == 0)] for rows in (cells, nodes)))
