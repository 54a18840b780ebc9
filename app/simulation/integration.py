"""From a validated case to its time integration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from fracrd.case.schema import Case
from fracrd.fem.problem import Problem
from fracrd.fem.space import Space
from fracrd.simulation.budget import check_budget, shape_size
from fracrd.simulation.domain import build_domain
from fracrd.simulation.initial import initial_fields
from fracrd.solver.stepper import Stepper as PaperStepper
from fracrd.stepping.stepper import Stepper


@dataclass(frozen=True)
class State:
    """A row of owned nodal `values` for each species, and the columns that `output.fluxes` adds."""

    time: float
    values: np.ndarray
    balances: dict[str, float]


class Integration:
    def __init__(
        self, case: Case, space: Space, start: np.ndarray | Mapping[str, np.ndarray] | None = None
    ) -> None:
        """`start` is a checkpoint's state, or initial data in place of the case's own."""
        self.case, self.space = case, space
        start = initial_fields(case, space) if start is None else start
        self.stepper: Stepper = PaperStepper(Problem(case, space), start)
        self.balance_columns: list[str] = []

    def at(self, t: float) -> State:
        """The state at a time within the last step."""
        return State(t, self.stepper.at(t).values, {})

    def report(self) -> dict[str, Any]:
        return self.stepper.report()


def build_space(case: Case, comm: MPI.Comm) -> Space:
    """The case's mesh and finite elements, which any number of integrations can share."""
    if case.mesh.shape:
        check_budget(case, *shape_size(case.mesh), comm)
    domain = build_domain(case.mesh, comm)
    if case.mesh.file:
        topology = domain.mesh.topology
        nodes = topology.index_map(0).size_global * case.mesh.degree**topology.dim
        check_budget(case, nodes, topology.dim, comm)
    return Space(domain, case.mesh.degree)
