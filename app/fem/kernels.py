"""Each species' memory on the mesh, as a time derivative for the variable stepper."""


from petsc4py import PETSc

from fracrd.fem.problem import Problem
from fracrd.fem.projection import nodal_values
from fracrd.parallel import blame
from fracrd.stepping.derivatives import Caputo, Derivative, RiemannLiouville


class FieldMemory:
    def __init__(self, problem: Problem, row: int, end: float) -> None:
        self._problem, self._species, self._end = problem, problem.model.species[row], end
        self.region_masses: list[PETSc.Mat] = []
        self.typical = self._species.kernels()

    def derivative(self) -> Derivative:
        species, problem = self._species, self._problem
        found = species.kernels()
        if species.caputo:
            with blame(f"species.{species.name}.initial_rate"):
                initial = [nodal_values(problem.space, species.initial_rate)] if len(found) > 1 else []
            return Caputo([found], initial)
        if not found[0].remembers or not problem.model.moves(species):
            return Derivative(found[0].instant or 1.0)
        return RiemannLiouville(found[0])
