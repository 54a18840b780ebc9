"""Expressions at quadrature points. They enter the forms as data, so no form depends on the case."""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracrd.fem.space import Space


class Quadrature:
    def __init__(self, space: Space, degree: int) -> None:
        """`degree` is that of the polynomials to integrate exactly on a straight cell."""
        mesh = space.mesh
        degree += (mesh.geometry.cmaps[0].degree - 1) * space.dimension
        element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
        self._space, self._values = space, fem.functionspace(mesh, element)
        self._slots = self._values.dofmap.list.ravel()
        self._reference = basix.make_quadrature(mesh.basix_cell(), degree)[0]
        self._basis = space.functions.element.basix_element.tabulate(0, self._reference)[0, :, :, 0].T
        self.coefficient = fem.Function(self._values)
        self.dx = ufl.dx(metadata={"quadrature_degree": degree})

    @cached_property
    def points(self) -> np.ndarray:
        return np.ascontiguousarray(self._values.tabulate_dof_coordinates()[self._slots].T)

    @cached_property
    def weights(self) -> np.ndarray:
        form = self._space.compile(ufl.TestFunction(self._values) * self.dx)
        return fem.assemble_vector(form).array[self._slots]

    def sample(self, local: np.ndarray) -> np.ndarray:
        """Rows of nodal values, ghosts included, as rows of values at the points."""
        at_points = local[:, self._space.functions.dofmap.list] @ self._basis
        return np.ascontiguousarray(at_points.reshape(len(local), self._slots.size))

    def fill(self, values: np.ndarray) -> None:
        self.coefficient.x.array[self._slots] = values

    def load(self, values: np.ndarray) -> np.ndarray:
        """∫ f w dx for each owned test function w."""
        self.fill(values)
        total = self._space.scratch.x
        total.array[:] = 0
        fem.assemble_vector(total.array, self._load_form)  # type: ignore[arg-type]
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: self._space.owned]

    def add_weighted_mass(self, matrix: PETSc.Mat, values: np.ndarray) -> None:
        """Add ∫ f u w dx."""
        self.fill(values)
        petsc.assemble_matrix(matrix, self._mass_form)  # type: ignore[arg-type]
        matrix.assemble()

    @cached_property
    def _load_form(self) -> fem.Form:
        return self._space.compile(self.coefficient * self._space.test * self.dx)

    @cached_property
    def _mass_form(self) -> fem.Form:
        return self._space.compile(self.coefficient * self._space.trial * self._space.test * self.dx)
