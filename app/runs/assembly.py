"""From a validated case to a stepper at t = 0."""

from pathlib import Path

from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.fem.problem import Problem
from fracrd.fem.space import Space, build_domain
from fracrd.runs.budget import check_budget, shape_size
from fracrd.runs.initial import initial_fields
from fracrd.solver.stepper import Stepper


def build_stepper(case: Case, comm: MPI.Comm, folder: Path | None = None) -> Stepper:
    """`folder` is where the states would go, if anywhere."""
    if case.mesh.shape:
        check_budget(case, *shape_size(case.mesh), comm, folder)
    domain = build_domain(case.mesh, comm)
    if case.mesh.file:
        topology = domain.mesh.topology
        nodes = topology.index_map(0).size_global * case.mesh.degree**topology.dim
        check_budget(case, nodes, topology.dim, comm, folder)
    space = Space(domain, case.mesh.degree)
    return Stepper(Problem(case, space), initial_fields(case, space))
