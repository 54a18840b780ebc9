"""The finite element space that all species share, and its matrices."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from fracrd.errors import InputError
from fracrd.fem.forms import assemble, compile_form
from fracrd.meshes.domain import Domain
from fracrd.meshes.spaces import lagrange_space, node_coordinates
from fracrd.parallel import together


class Fields:
    """One row of owned nodal values for each species, and a PETSc Vec on the memory of each row."""

    def __init__(self, space: "Space", rows: int) -> None:
        self.values = np.zeros((rows, space.owned))
        self.vecs = [
            PETSc.Vec().createWithArray(row, (space.owned, space.dofs), comm=space.comm)
            for row in self.values
        ]

    @cached_property
    def columns(self) -> PETSc.Mat:
        """The same memory as a dense matrix, so that one pass over a sparse one multiplies every species."""
        sizes = self.vecs[0].getSizes(), (PETSc.DECIDE, len(self.vecs))
        matrix = PETSc.Mat().createDense(sizes, array=self.values.ravel(), comm=self.vecs[0].comm)
        matrix.assemble()
        return matrix

    def touch(self) -> None:
        """Tell PETSc that the rows were written through NumPy, or it reuses the norms it remembers."""
        for vec in self.vecs:
            vec.stateIncrease()


class Space:
    def __init__(self, domain: Domain, degree: int, functions: fem.FunctionSpace | None = None) -> None:
        self.domain, self.degree = domain, degree
        self.mesh, self.comm = domain.mesh, domain.mesh.comm
        self.functions = functions or lagrange_space(domain, degree)
        layout = self.functions.dofmap.index_map
        self.owned, self.dofs = layout.size_local, layout.size_global
        self.dimension = self.mesh.topology.dim
        self.points = np.ascontiguousarray(node_coordinates(domain, self.functions)[: self.owned].T)
        self.trial, self.test = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        self.scratch = fem.Function(self.functions)
        self.mass = assemble(self.compile(self.trial * self.test * ufl.dx))

    def compile(self, form: ufl.Form) -> fem.Form:
        return compile_form(form, self.comm)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Rows of owned values, extended by those that other ranks own in this rank's cells."""
        local = np.empty((len(values), self.scratch.x.array.size))
        for row, owned in zip(local, values, strict=True):
            self.scratch.x.array[: self.owned] = owned
            self.scratch.x.scatter_forward()
            row[:] = self.scratch.x.array
        return local

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        """The owned nodes of some facets, whichever rank holds the facet."""
        nodes = fem.locate_dofs_topological(self.functions, self.dimension - 1, facets)
        return nodes[nodes < self.owned]

    def boundary_mass(self, facets: np.ndarray) -> PETSc.Mat:
        tags = mesh.meshtags(self.mesh, self.dimension - 1, facets, np.ones(len(facets), np.int32))
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=tags)
        return assemble(self.compile(self.trial * self.test * ds(1)))

    def require(self, holds: np.ndarray, points: np.ndarray, complaint: str) -> None:
        """Refuse the input on all ranks if a condition fails at any rank's points."""
        with together(self.comm):
            if not holds.all():
                place = points[: self.mesh.geometry.dim, np.argmin(holds)]
                raise InputError(f"{complaint} at ({', '.join(f'{x:.6g}' for x in place)})")
